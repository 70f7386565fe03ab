# The off-diagonal part of H in a space, and its products.
# What fits in memory is stored, the strong part first; the rest is recomputed in each product.

cdef enum:
    BOTH_PARTS = 3  # as a set: bit STRONG and bit WEAK

cdef enum Destination:
    TO_TILES
    TO_PRODUCT
    TO_DENSE
    TO_CENSUS

cdef cppclass TileScratch:
    Vector[u64] tile[2]
    int parts  # those that the current task still wants


@cython.final
cdef class SparseMatrix(RowSweep):
    """This process holds every `stride`-th task from `offset`, and products are its share only."""
    cdef object side_masks
    cdef i64 offset, stride, max_bytes
    cdef readonly i64 stored_bytes
    cdef Vector[Tile] tiles[2]
    cdef u8[::1] missing  # by task: the parts that are not stored
    cdef readonly bint complete
    cdef Mutex lock
    cdef Vector[TileScratch] scratch
    cdef Destination destination
    cdef int wanted_parts
    cdef const int[::1] new_index
    cdef const double[:, ::1] inputs
    cdef double[:, ::1] outputs
    cdef PagedArray[double] pairs  # a copy for each thread
    cdef int width

    def __init__(
        self, IntegralTables tables, Couplings couplings, side_masks, double threshold,
        int threads, int offset, int stride,
    ):
        self.tables, self.couplings, self.side_masks, self.threshold = tables, couplings, side_masks, threshold
        self.threads, self.offset, self.stride = threads, offset, stride
        self.complete = True

    def __dealloc__(self):
        self.drop_tiles()

    cdef void drop_tiles(self) noexcept nogil:
        cdef int part
        for part in range(2):
            while not self.tiles[part].empty():
                self.drop_last_tile(part)

    cdef void drop_last_tile(self, int part) noexcept nogil:
        self.stored_bytes -= 8 * self.tiles[part].back().size
        free(self.tiles[part].back().words)
        self.tiles[part].pop_back()

    def clear(self):
        self.drop_tiles()
        self.forget()
        self.pairs.release()
        self.complete = True

    def renumber(self, const int[::1] new_index):
        """Keep the stored elements among the CSFs whose new index is not -1."""
        cdef int part
        cdef size_t at
        self.new_index = new_index
        self.pairs.release()
        run_tasks(<Task>SparseMatrix.renumber_task, <void*>self, self.n_tiles(), self.threads)
        self.stored_bytes = 0
        for part in range(2):
            for at in range(self.tiles[part].size()):
                self.stored_bytes += 8 * self.tiles[part][at].size

    cdef inline i64 n_tiles(self) noexcept nogil:
        return self.tiles[STRONG].size() + self.tiles[WEAK].size()

    cdef inline Tile* tile_at(self, size_t index) noexcept nogil:
        cdef size_t strong = self.tiles[STRONG].size()
        return &self.tiles[STRONG][index] if index < strong else &self.tiles[WEAK][index - strong]

    cdef void renumber_task(self, i64 index, int thread) noexcept nogil:
        renumber_tile(self.tile_at(index), &self.new_index[0])

    def plan(self, space, fresh):
        """Find the work for the elements that involve a fresh CSF; until stored, all is recomputed."""
        self.prepare(space, self.side_masks, fresh, 2)
        missing = np.zeros(self.connections.tasks.size(), np.uint8)
        missing[self.offset::self.stride] = BOTH_PARTS
        self.missing = missing
        self.complete = False

    def store(self, i64 max_bytes, bint extending):
        """Compute the planned elements and keep what fits.

        An extension that does not fit leaves the matrix unusable until it is cleared, because
        the older tiles belong to no task that could recompute them.
        """
        cdef int part
        self.max_bytes = max_bytes
        for part in range(2):
            self.tiles[part].reserve(self.tiles[part].size() + self.connections.tasks.size())
        self.complete = True
        self.sweep(TO_TILES, BOTH_PARTS, <Task>SparseMatrix.extend_task if extending else <Task>SparseMatrix.store_task)
        if self.complete:
            self.forget()

    cdef int sweep(self, Destination destination, int parts, Task task) except -1:
        self.destination, self.wanted_parts = destination, parts
        self.scratch.resize(self.threads)
        self.rows.resize(self.threads)
        try:
            run_tasks(task, <void*>self, self.connections.tasks.size(), self.threads)
        finally:
            self.scratch.clear()
            self.rows.clear()
        return 0

    cdef void compute_task(self, i64 index, int thread) noexcept nogil:
        self.scratch[thread].parts = self.missing[index] & self.wanted_parts
        if self.scratch[thread].parts:
            self.sweep_task(index, thread)

    cdef void extend_task(self, i64 index, int thread) noexcept nogil:
        if self.complete:
            self.store_task(index, thread)

    cdef void store_task(self, i64 index, int thread) noexcept nogil:
        cdef TileScratch* scratch = &self.scratch[thread]
        cdef int part
        self.compute_task(index, thread)
        for part in range(2):
            if scratch.parts & (1 << part):
                self.keep_tile(index, part, &scratch.tile[part])
            scratch.tile[part].clear()
        if self.missing[index]:
            self.complete = False

    cdef void keep_tile(self, i64 task, int part, Vector[u64]* words) noexcept nogil:
        cdef Tile tile
        tile.words = NULL
        tile.size, tile.task = words.size(), task
        self.lock.lock()
        while part == STRONG and self.stored_bytes + 8 * tile.size > self.max_bytes and not self.tiles[WEAK].empty():
            if self.tiles[WEAK].back().task < self.missing.shape[0]:
                self.missing[self.tiles[WEAK].back().task] |= 1 << WEAK
            self.complete = False
            self.drop_last_tile(WEAK)
        if tile.size and self.stored_bytes + 8 * tile.size <= self.max_bytes:
            tile.words = <u64*>malloc(8 * tile.size)
        if tile.words != NULL:
            memcpy(tile.words, words.data(), 8 * tile.size)
            self.tiles[part].push_back(tile)
            self.stored_bytes += 8 * tile.size
        if tile.words != NULL or tile.size == 0:
            self.missing[task] &= ~(1 << part)
        self.lock.unlock()

    cdef bint wants_rows(self, int thread) noexcept nogil:
        return self.scratch[thread].parts != 0

    cdef void finish_row(self, u32 row, int thread) noexcept nogil:
        cdef RowScratch* built = &self.rows[thread]
        cdef TileScratch* scratch = &self.scratch[thread]
        cdef Vector[u64]* tile
        cdef int part, exponent
        cdef size_t at
        for part in range(2):
            tile = &scratch.tile[part]
            if self.destination == TO_DENSE:
                for at in range(built.length[part]):
                    self.outputs[row, built.row[part][at].column] = built.row[part][at].value
            elif self.destination == TO_CENSUS:
                for at in range(built.length[part]):
                    frexp(built.row[part][at].value, &exponent)
                    self.outputs[thread, min(max(1 - exponent, 0), 63)] += 1
            elif scratch.parts & (1 << part):
                # A recomputed row is packed too, so that the memory limit does not change its rounding.
                pack_row(tile, row, built.row[part].data(), built.length[part])
                if self.destination == TO_PRODUCT:
                    multiply_tile(tile.data(), tile.size(), self.pairs_of(thread), self.width)
                    tile.clear()
                elif <i64>tile.size() * 8 > self.tile_limit():
                    scratch.parts &= ~(1 << part)

    cdef inline i64 tile_limit(self) noexcept nogil:
        """Keeps the tiles in the making, which max_bytes does not count, to a small share of it."""
        return self.max_bytes // (32 * self.threads)

    def lower_dense(self):
        """The planned elements in full precision, each on one side of the diagonal."""
        self.outputs = result = np.zeros((self.space.n_csfs, self.space.n_csfs))
        self.sweep(TO_DENSE, BOTH_PARTS, <Task>SparseMatrix.compute_task)
        return result

    def census(self):
        """Item k counts the planned elements from 2^-k up to twice that."""
        self.outputs = result = np.zeros((self.threads, 64))
        self.sweep(TO_CENSUS, BOTH_PARTS, <Task>SparseMatrix.compute_task)
        return result.sum(axis=0)

    def multiply(self, const double[:, ::1] vectors, bint strong, bint weak):
        """The product of the chosen parts with each row of `vectors`."""
        cdef i64 count = vectors.shape[0], length = vectors.shape[1], slabs = (length + SLAB - 1) // SLAB
        if count == 0:
            return np.empty((0, length))
        self.width = padded_width(count)
        self.inputs, self.wanted_parts = vectors, strong << STRONG | weak << WEAK
        run_tasks(<Task>SparseMatrix.reserve_pairs, <void*>self, 1, 1)
        self.outputs = result = np.empty((count, length))
        run_tasks(<Task>SparseMatrix.spread_task, <void*>self, slabs, self.threads)
        run_tasks(<Task>SparseMatrix.multiply_task, <void*>self, self.n_tiles(), self.threads)
        if not self.complete:
            self.sweep(TO_PRODUCT, self.wanted_parts, <Task>SparseMatrix.compute_task)
        run_tasks(<Task>SparseMatrix.gather_task, <void*>self, slabs, self.threads)
        self.inputs = self.outputs = None
        return result

    cdef inline double* pairs_of(self, int thread) noexcept nogil:
        return self.pairs.data() + 2 * self.width * self.inputs.shape[1] * thread

    cdef void reserve_pairs(self, i64 unused, int thread) noexcept nogil:
        cdef size_t size = 2 * self.width * self.inputs.shape[1] * self.threads
        if self.pairs.capacity() < size:
            self.pairs.allocate(size)

    cdef void spread_task(self, i64 slab, int thread) noexcept nogil:
        cdef i64 csf, vector, start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        cdef i64 copy, stride = 2 * self.width
        cdef double* pairs = self.pairs_of(0)
        memset(pairs + stride * start, 0, 8 * stride * (end - start))
        for vector in range(self.inputs.shape[0]):
            for csf in range(start, end):
                pairs[stride * csf + vector] = self.inputs[vector, csf]
        for copy in range(1, self.threads):
            memcpy(self.pairs_of(copy) + stride * start, pairs + stride * start, 8 * stride * (end - start))

    cdef void multiply_task(self, i64 index, int thread) noexcept nogil:
        cdef Tile* tile = self.tile_at(index)
        if self.wanted_parts >> (<size_t>index >= self.tiles[STRONG].size()) & 1 and not stopping():
            multiply_tile(tile.words, tile.size, self.pairs_of(thread), self.width)

    cdef void gather_task(self, i64 slab, int thread) noexcept nogil:
        cdef i64 csf, vector, start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        cdef i64 copy, stride = 2 * self.width
        cdef double* pairs = self.pairs_of(0)
        for copy in range(1, self.threads):
            axpy(1, self.pairs_of(copy) + stride * start, pairs + stride * start, stride * (end - start))
        for vector in range(self.inputs.shape[0]):
            for csf in range(start, end):
                self.outputs[vector, csf] = pairs[stride * csf + self.width + vector]
