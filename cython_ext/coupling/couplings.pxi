# TUGA's table: columns are computed on first use and shared by all threads and stages, and by the ranks of a node.
# Reading takes no lock. Once the table reaches its memory limit, further columns are recomputed.
#
# Each process maps the table at another address, so it holds distances in place of pointers.
#
# Uses: spin_paths, columns, walks
# Provides: ColumnSlot, CouplingScratch, column_of, slot_values, Couplings

cdef enum:
    CLAIMED_BYTES = 2 << 20  # the table grows by so many: one huge page
    HEAD_BYTES = 256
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
    i64 distance  # in bytes, from the slot to its column
    Column header  # a copy of the column's

# Followed in memory by its slots. Outgrown indices stay alive, as a reader may still be in one.
cdef struct ColumnIndex:
    u64 last  # the number of slots less one, a mask
    u64 shift  # takes a 64-bit hash to a slot
    u64 padding[2]  # no slot straddles a cache line

# The start of the table. Places count in bytes from here.
cdef cppclass TableHead:
    i64 index  # the place of the newest ColumnIndex
    i64 padding[7]  # readers keep its line while writers change the next
    i64 used, claimed
    u64 n_columns
    SharedMutex lock

cdef cppclass CouplingScratch:
    ColumnScratch column  # for one that the table lacks
    ColumnSlot slot  # describes `column`
    Walk walk


cdef inline ColumnSlot* slots_of(ColumnIndex* index) noexcept nogil:
    return <ColumnSlot*>(index + 1)


cdef inline u64 home_slot(const ColumnIndex* index, u64 key) noexcept nogil:
    return ((key ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL) >> index.shift


cdef inline const Column* column_of(const ColumnSlot* slot) noexcept nogil:
    return <const Column*>(<size_t>slot + slot.distance)


cdef inline void point_to(ColumnSlot* slot, const Column* column) noexcept nogil:
    slot.distance = <size_t>column - <size_t>slot


cdef inline const double* slot_values(const ColumnSlot* slot) noexcept nogil:
    return <const double*>(column_of(slot) + 1) + ((slot.header.count + 1) >> 1)


cdef void place_column(ColumnIndex* index, const ColumnSlot* slot) noexcept nogil:
    cdef u64 at = home_slot(index, slot.key)
    while slots_of(index)[at].key:
        at = (at + 1) & index.last
    point_to(slots_of(index) + at, column_of(slot))
    slots_of(index)[at].header = slot.header
    store_release(&slots_of(index)[at].key, slot.key)


@cython.final
cdef class Couplings:
    """Coupling coefficients of one total spin, given doubled.

    With a `file` of `max_bytes`, open and empty, the members of the `team` share the table.
    """
    cdef readonly int spin
    cdef public int walk_from  # kets with at least this many open shells take walks, not columns
    cdef readonly i64 max_bytes
    cdef TableHead* head
    cdef object file
    cdef int descriptor  # of the file, or -1
    cdef Vector[double] correlations[MAX_BRA_OPEN + 1]  # by open shells: spin_correlations of every path
    cdef Vector[double] correlation_blocks[MAX_BRA_OPEN + 1]  # the same, ID_BLOCK paths side by side

    def __init__(self, int spin, i64 max_bytes, file=None, team=None):
        self.spin, self.max_bytes = spin, max(max_bytes, 2 * CLAIMED_BYTES)
        self.walk_from = spin
        while self.walk_from <= MAX_KET_OPEN and path_count(self.walk_from, spin) <= MOST_TABULATED_IDS:
            self.walk_from += 2
        self.file, self.descriptor = file, -1 if file is None else file.fileno()
        self.head = <TableHead*>(
            map_pages(self.max_bytes) if file is None else map_shared(self.descriptor, self.max_bytes)
        )
        if self.head == NULL or not (file is not None and team.rank or self.start()):
            raise MemoryError("no memory for coupling coefficients")
        if file is not None:
            team.wait()

    def __dealloc__(self):
        if self.head != NULL:
            unmap_pages(self.head, self.max_bytes)

    @property
    def claimed_bytes(self):
        return self.head.claimed

    cdef bint start(self) noexcept nogil:
        if self.descriptor >= 0 and not claim_pages(self.head, self.descriptor, 0, CLAIMED_BYTES):
            return False
        self.head.used, self.head.claimed = HEAD_BYTES, CLAIMED_BYTES
        self.head.lock.start(self.descriptor >= 0)
        return self.grow_index(FIRST_SLOTS_LOG2)

    cdef inline ColumnIndex* newest_index(self) noexcept nogil:
        return <ColumnIndex*>(<char*>self.head + load_acquire(&self.head.index))

    cdef char* allocate(self, i64 size, i64 alignment) noexcept nogil:
        """Zeroed; NULL if the table is full."""
        cdef TableHead* head = self.head
        cdef i64 start = (head.used + alignment - 1) & -alignment
        cdef i64 end = (start + size + CLAIMED_BYTES - 1) & -CLAIMED_BYTES
        if end > head.claimed:
            if end > self.max_bytes or (
                self.descriptor >= 0 and not claim_pages(head, self.descriptor, head.claimed, end - head.claimed)
            ):
                return NULL
            head.claimed = end
        head.used = start + size
        return <char*>head + start

    cdef bint grow_index(self, int log2) noexcept nogil:
        cdef ColumnIndex* index = self.newest_index()
        cdef ColumnIndex* larger = <ColumnIndex*>self.allocate(sizeof(ColumnIndex) + (sizeof(ColumnSlot) << log2), 64)
        cdef u64 at
        if larger == NULL:
            return False
        larger.last, larger.shift = (1ULL << log2) - 1, 64 - log2
        for at in range(index.last + 1 if self.head.index else 0):
            if slots_of(index)[at].key:
                place_column(larger, slots_of(index) + at)
        store_release(&self.head.index, <i64>(<char*>larger - <char*>self.head))
        return True

    cdef void keep(self, ColumnSlot* slot, i64 size) noexcept nogil:
        """Copies a column into the table if there is room. The lock must be held."""
        cdef ColumnIndex* index = self.newest_index()
        if 2 * self.head.n_columns > index.last and not self.grow_index(65 - index.shift):
            return
        cdef char* place = self.allocate(size, 8)
        if place != NULL:
            memcpy(place, column_of(slot), size)
            point_to(slot, <const Column*>place)
            place_column(self.newest_index(), slot)
            self.head.n_columns += 1

    cdef inline void prefetch_slot(self, u64 key) noexcept nogil:
        cdef ColumnIndex* index = self.newest_index()
        prefetch(slots_of(index) + home_slot(index, key))

    cdef inline const ColumnSlot* stored(self, u64 key) noexcept nogil:
        cdef ColumnIndex* index = self.newest_index()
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
        point_to(slot, compute_column(key, &scratch.column))
        slot.key, slot.header = key, column_of(slot)[0]
        cdef i64 size = 8 * scratch.column.packed.size()
        if self.head.used + size > self.head.claimed and self.head.claimed + CLAIMED_BYTES > self.max_bytes:
            return slot
        self.head.lock.lock()
        if self.stored(key) == NULL:
            self.keep(slot, size)
        self.head.lock.unlock()
        return slot

    cdef inline const Column* column(self, u64 key, CouplingScratch* scratch) noexcept nogil:
        """Valid until the next call with this scratch."""
        cdef const ColumnSlot* slot = self.stored(key)
        if slot == NULL:
            slot = self.compute(key, scratch)
        return column_of(slot)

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
        """Writes the spin energy of every path id; false if it is quicker to take the wanted ones singly."""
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
