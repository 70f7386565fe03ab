# TUGA's table: columns are computed on first use and shared by all threads and all stages.
# Reading takes no lock. Once the table reaches its memory limit, further columns are recomputed.
#
# Uses: spin_paths, columns, walks
# Provides: ColumnSlot, CouplingScratch, slot_values, Couplings

cdef enum:
    ARENA_BYTES = 2 << 20  # one huge page
    BLOCK_HEADER = 64
    FIRST_SLOTS_LOG2 = 12  # the index doubles whenever it is half full
    # Correlations are tabulated while a table stays near the last cache: for singlets, up to 16 open shells.
    CORRELATION_TABLE_BYTES = 8 << 20
    # Up to this many spin functions, correlations are also stored with blocks of path ids side by side.
    NARROW_IDS = 304
    ID_BLOCK = 16
    # A ket whose configuration has more spin functions takes walks: its columns are long, and seldom used twice.
    MOST_TABULATED_IDS = 300

# The header is repeated here, as it often shows that the column need not be fetched.
cdef struct ColumnSlot:
    u64 key  # pattern | ket path; 0 in an empty slot
    const Column* column
    Column header  # a copy of column[0]

# Followed in memory by its slots. Outgrown indices stay alive, as a reader may still be in one.
cdef struct ColumnIndex:
    u64 last  # the number of slots less one, a mask
    u64 shift  # takes a 64-bit hash to a slot
    u64 padding[2]  # no slot straddles a cache line

cdef cppclass CouplingScratch:
    ColumnScratch column  # for one that the table lacks
    ColumnSlot slot  # describes `column`
    Walk walk


cdef inline ColumnSlot* slots_of(ColumnIndex* index) noexcept nogil:
    return <ColumnSlot*>(index + 1)


cdef inline u64 home_slot(const ColumnIndex* index, u64 key) noexcept nogil:
    return ((key ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL) >> index.shift


cdef inline const double* slot_values(const ColumnSlot* slot) noexcept nogil:
    return <const double*>(slot.column + 1) + ((slot.header.count + 1) >> 1)


cdef void place_column(ColumnIndex* index, const ColumnSlot* slot) noexcept nogil:
    cdef u64 at = home_slot(index, slot.key)
    while slots_of(index)[at].key:
        at = (at + 1) & index.last
    slots_of(index)[at].column, slots_of(index)[at].header = slot.column, slot.header
    store_release(&slots_of(index)[at].key, slot.key)


@cython.final
cdef class Couplings:
    """Coupling coefficients of one total spin, given doubled."""
    cdef readonly int spin
    cdef public int walk_from  # open shells of the ket
    cdef public i64 max_bytes
    cdef readonly i64 used_bytes
    cdef ColumnIndex* index
    cdef u64 n_columns
    cdef void* newest_block  # a block starts with the one before it and its own size
    cdef char* arena  # where the next column goes
    cdef i64 arena_left
    cdef Mutex lock
    cdef Vector[double] correlations[MAX_BRA_OPEN + 1]  # by open shells: spin_correlations of every path
    cdef Vector[double] correlation_blocks[MAX_BRA_OPEN + 1]  # the same, ID_BLOCK paths side by side

    def __init__(self, int spin, i64 max_bytes):
        self.spin, self.max_bytes = spin, max(max_bytes, 2 * ARENA_BYTES)
        self.walk_from = spin
        while self.walk_from <= MAX_KET_OPEN and path_count(self.walk_from, spin) <= MOST_TABULATED_IDS:
            self.walk_from += 2
        self.clear()

    def __dealloc__(self):
        self.free_blocks()

    def clear(self):
        """Forget all columns. No kernel may be running."""
        self.free_blocks()
        self.index = self.new_index(FIRST_SLOTS_LOG2)
        if self.index == NULL:
            raise MemoryError("no memory for coupling coefficients")

    cdef void free_blocks(self) noexcept nogil:
        cdef void* block
        while self.newest_block != NULL:
            block = self.newest_block
            self.newest_block = (<void**>block)[0]
            unmap_pages(block, (<size_t*>block)[1])
        self.used_bytes = self.arena_left = self.n_columns = 0

    cdef void* allocate(self, i64 size) noexcept nogil:
        cdef void** block = NULL
        size = mapped_size(size + BLOCK_HEADER)
        if self.used_bytes == 0 or self.used_bytes + size <= self.max_bytes:
            block = <void**>map_pages(size)
        if block == NULL:
            return NULL
        block[0], self.newest_block = self.newest_block, block
        (<size_t*>block)[1] = size
        self.used_bytes += size
        return <char*>block + BLOCK_HEADER

    cdef ColumnIndex* new_index(self, int log2) noexcept nogil:
        cdef ColumnIndex* index = <ColumnIndex*>self.allocate(sizeof(ColumnIndex) + (sizeof(ColumnSlot) << log2))
        if index != NULL:
            index.last, index.shift = (1ULL << log2) - 1, 64 - log2
        return index

    cdef bint make_room(self, i64 size) noexcept nogil:
        cdef ColumnIndex* larger
        cdef u64 at
        if 2 * self.n_columns > self.index.last:
            larger = self.new_index(65 - self.index.shift)
            if larger == NULL:
                return False
            for at in range(self.index.last + 1):
                if slots_of(self.index)[at].key:
                    place_column(larger, slots_of(self.index) + at)
            store_release(&self.index, larger)
        if size > self.arena_left:
            self.arena_left = max(size, ARENA_BYTES - BLOCK_HEADER)
            self.arena = <char*>self.allocate(self.arena_left)
            if self.arena == NULL:
                self.arena_left = 0
        return size <= self.arena_left

    cdef inline void expect(self, u64 key) noexcept nogil:
        cdef ColumnIndex* index = load_acquire(&self.index)
        prefetch(slots_of(index) + home_slot(index, key))

    cdef inline const ColumnSlot* stored(self, u64 key) noexcept nogil:
        cdef ColumnIndex* index = load_acquire(&self.index)
        cdef u64 at = home_slot(index, key), seen
        while True:
            seen = load_acquire(&slots_of(index)[at].key)
            if seen == key:
                return slots_of(index) + at
            if seen == 0:
                return NULL
            at = (at + 1) & index.last

    cdef const ColumnSlot* compute(self, u64 key, CouplingScratch* scratch) noexcept nogil:
        """Valid until the next call with this scratch."""
        cdef ColumnSlot* slot = &scratch.slot
        slot.key, slot.column = key, compute_column(key, &scratch.column)
        slot.header = slot.column[0]
        cdef i64 size = 8 * scratch.column.packed.size()
        if size > self.arena_left and self.used_bytes + ARENA_BYTES > self.max_bytes:
            return slot
        self.lock.lock()
        if self.stored(key) == NULL and self.make_room(size):
            memcpy(self.arena, slot.column, size)
            slot.column = <const Column*>self.arena
            place_column(self.index, slot)
            self.arena += size
            self.arena_left -= size
            self.n_columns += 1
        self.lock.unlock()
        return slot

    cdef inline const Column* column(self, u64 key, CouplingScratch* scratch) noexcept nogil:
        """Valid until the next call with this scratch."""
        cdef const ColumnSlot* slot = self.stored(key)
        if slot == NULL:
            slot = self.compute(key, scratch)
        return slot.column

    cdef void tabulate_correlations(self, i64 max_shells, int thread) noexcept nogil:
        cdef int shells, stride
        cdef i64 path_id, count
        for shells in range(max(2, self.spin), min(max_shells, MAX_BRA_OPEN) + 1):
            count, stride = path_count(shells, self.spin), padded_shell_pairs(shells)
            if self.correlations[shells].empty() and 8 * count * stride <= min(
                CORRELATION_TABLE_BYTES, self.max_bytes // 4
            ):
                self.correlations[shells].resize(count * stride)
                for path_id in range(count):
                    spin_correlations(
                        path_of_id(path_id, shells, self.spin), shells, &self.correlations[shells][path_id * stride]
                    )
                if count <= NARROW_IDS:
                    self.transpose_correlations(shells, count, stride)

    cdef void transpose_correlations(self, int shells, int count, int stride) noexcept nogil:
        cdef int path_id, pair
        self.correlation_blocks[shells].resize((count + ID_BLOCK - 1) // ID_BLOCK * ID_BLOCK * stride)
        for path_id in range(count):
            for pair in range(stride):
                self.correlation_blocks[shells][
                    (path_id // ID_BLOCK * stride + pair) * ID_BLOCK + path_id % ID_BLOCK
                ] = self.correlations[shells][path_id * stride + pair]

    cdef inline bint all_spin_energies(
        self, int shells, int wanted, const double* exchange, double* out
    ) noexcept nogil:
        """Those of every path id at once; false if it is quicker to take the wanted ones singly."""
        cdef int block, stride = padded_shell_pairs(shells), count = path_count(shells, self.spin)
        if self.correlation_blocks[shells].empty() or 4 * wanted < count + 4:
            return False
        for block in range((count + ID_BLOCK - 1) // ID_BLOCK):
            weigh_sixteen(
                self.correlation_blocks[shells].data() + block * stride * ID_BLOCK, exchange, stride,
                out + block * ID_BLOCK,
            )
        return True

    cdef inline double spin_energy(self, u32 path_id, int shells, const double* exchange) noexcept nogil:
        """The part of a diagonal element that depends on the spin path, where correlations are tabulated."""
        cdef int stride = padded_shell_pairs(shells)
        return dot_padded(self.correlations[shells].data() + <i64>path_id * stride, exchange, stride)

    cdef int prepare_diagonals(self, int max_shells) except -1:
        if not survives_allocation(<Task>Couplings.tabulate_correlations, <void*>self, max_shells, 0):
            raise MemoryError("no memory for coupling coefficients")
        return 0
