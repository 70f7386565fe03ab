# The off-diagonal part of H in a space, split into strong and weak elements at a threshold.
# What fits in memory is stored, the strong part first; the rest is recomputed in each product.

cdef enum:
    STRONG = 0
    WEAK = 1
    BOTH_PARTS = 3  # as a set: bit STRONG and bit WEAK

cdef double SMALLEST_ELEMENT = 1e-14

cdef enum Destination:
    TO_TILES
    TO_PRODUCT
    TO_DENSE
    TO_CENSUS

# An element in the making: coupling coefficients, which are on their way from memory, and their integrals.
cdef struct Product:
    const double* values
    const double* weights
    u32 column
    int width

cdef cppclass MatrixScratch:
    Vector[double] weights
    Vector[Product] products
    Vector[Element] row[2]
    size_t row_length[2]
    Vector[u64] tile[2]
    int parts  # those that the current task still wants


@cython.final
cdef class SparseMatrix(BlockSweep):
    """This process holds every `stride`-th task from `offset`, and products are its share only."""
    cdef IntegralTables tables
    cdef object side_masks
    cdef readonly double threshold
    cdef i64 offset, stride, max_bytes
    cdef readonly i64 stored_bytes
    cdef Vector[Tile] tiles[2]
    cdef u8[::1] missing  # by task: the parts that are not stored
    cdef readonly bint complete
    cdef Mutex lock
    cdef Vector[MatrixScratch] scratch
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
        try:
            run_tasks(task, <void*>self, self.connections.tasks.size(), self.threads)
        finally:
            self.scratch.clear()
        return 0

    cdef void compute_task(self, i64 index, int thread) noexcept nogil:
        self.scratch[thread].parts = self.missing[index] & self.wanted_parts
        if self.scratch[thread].parts:
            self.sweep_task(index, thread)

    cdef void extend_task(self, i64 index, int thread) noexcept nogil:
        if self.complete:
            self.store_task(index, thread)

    cdef void store_task(self, i64 index, int thread) noexcept nogil:
        cdef MatrixScratch* scratch = &self.scratch[thread]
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

    cdef void weigh_links(self, const u64* ket, int shells, int thread) noexcept nogil:
        """Lay out the integrals that multiply each link's columns."""
        cdef Vector[Link]* links = &self.block_scratch[thread].links
        cdef Excitation move
        cdef double sign
        cdef size_t at
        if self.scratch[thread].weights.size() < links.size() * (shells + 2):
            self.scratch[thread].weights.resize(links.size() * (shells + 2))
        cdef double* weights = self.scratch[thread].weights.data()
        for at in range(links.size()):
            move = links.data()[at].move
            if move.k == NO_ORBITAL:
                self.tables.single_weights(ket, move.i, move.j, weights)
                weights += 1 + shells
            else:
                sign = links.data()[at].sign
                channel_weights(
                    move, sign * self.tables.eri(move.i, move.j, move.k, move.l),
                    sign * self.tables.eri(move.i, move.l, move.k, move.j), weights,
                )
                weights += 2

    cdef void visit_row(self, int config, bint with_own_block, int thread) noexcept nogil:
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef MatrixScratch* scratch = &self.scratch[thread]
        cdef const u64* ket = self.space.config(config)
        cdef const Selected* own = &self.selected[config]
        cdef double exchange[MAX_PAIRS]
        cdef int shells = self.tables.gather_exchange(ket, exchange)
        cdef size_t at, longest = own.count
        cdef u32 csf
        self.weigh_links(ket, shells, thread)
        for at in range(block.links.size()):
            longest += block.links[at].bra.count
        if scratch.products.size() < longest:
            scratch.products.resize(longest)
            scratch.row[STRONG].resize(longest)
            scratch.row[WEAK].resize(longest)
        for csf in range(own.first, own.first + own.count):
            if not scratch.parts or (csf & 63 == 0 and stopping()):
                return
            self.add_linked_elements(csf, block, scratch)
            if with_own_block and csf > own.first:
                self.add_own_elements(csf, own, shells, exchange, block, scratch)
            self.finish_row(csf, thread)

    cdef void add_linked_elements(self, u32 csf, BlockScratch* block, MatrixScratch* scratch) noexcept nogil:
        """All matches are listed before any is evaluated, so that their cache misses overlap."""
        cdef const double* weights = scratch.weights.data()
        cdef Product* product = scratch.products.data()
        cdef Match* matches = block.matches.data()
        cdef const ColumnSlot* slot
        cdef const Link* link
        cdef u32 path = self.space.paths[csf]
        cdef bint only_fresh = not self.fresh[csf]
        cdef size_t at
        cdef int found
        self.look_up_columns(path, block)
        for at in range(block.links.size()):
            link, slot = &block.links[at], self.column_of(at, path, block)
            for found in range(self.match(slot.column, slot.header.mask, &link.bra, link.narrow, only_fresh, matches)):
                product.values = slot_values(slot) + matches[found].entry * slot.header.width
                product.weights, product.column, product.width = weights, matches[found].csf, slot.header.width
                prefetch(product.values)
                product += 1
            weights += slot.header.width
            if block.columns[at] == NULL:  # a recomputed column does not last
                product = self.add_products(scratch, product)
        self.add_products(scratch, product)

    cdef void add_own_elements(
        self, u32 csf, const Selected* own, int shells, const double* exchange,
        BlockScratch* block, MatrixScratch* scratch,
    ) noexcept nogil:
        """Those to the earlier CSFs of its own configuration."""
        cdef const Column* column = self.couplings.recoupling(self.space.paths[csf], shells, exchange, &block.coupling)
        cdef Product* product = scratch.products.data()
        cdef Match* matches = block.matches.data()
        cdef double one = 1
        cdef int found
        for found in range(self.match(column, column.mask, own, False, not self.fresh[csf], matches)):
            product.values, product.weights = column_values(column) + matches[found].entry, &one
            product.column, product.width = matches[found].csf, 1
            product += matches[found].csf < csf
        self.add_products(scratch, product)

    cdef inline Product* add_products(self, MatrixScratch* scratch, const Product* end) noexcept nogil:
        cdef const Product* product = scratch.products.data()
        cdef Element* strong = scratch.row[STRONG].data() + scratch.row_length[STRONG]
        cdef Element* weak = scratch.row[WEAK].data() + scratch.row_length[WEAK]
        cdef double value, threshold = self.threshold
        while product < end:
            if product.width == 2:
                value = product.weights[0] * product.values[0] + product.weights[1] * product.values[1]
            else:
                value = dot(product.weights, product.values, product.width)
            # Written to both parts and kept by one, as a branch would be a coin toss.
            strong.column = weak.column = product.column
            strong.value = weak.value = value
            strong += fabs(value) >= max(threshold, SMALLEST_ELEMENT)
            weak += (fabs(value) < threshold) & (fabs(value) >= SMALLEST_ELEMENT)
            product += 1
        scratch.row_length[STRONG] = strong - scratch.row[STRONG].data()
        scratch.row_length[WEAK] = weak - scratch.row[WEAK].data()
        return scratch.products.data()

    cdef void finish_row(self, u32 row, int thread) noexcept nogil:
        cdef MatrixScratch* scratch = &self.scratch[thread]
        cdef Vector[u64]* tile
        cdef int part, exponent
        cdef size_t at
        for part in range(2):
            tile = &scratch.tile[part]
            if self.destination == TO_DENSE:
                for at in range(scratch.row_length[part]):
                    self.outputs[row, scratch.row[part][at].column] = scratch.row[part][at].value
            elif self.destination == TO_CENSUS:
                for at in range(scratch.row_length[part]):
                    frexp(scratch.row[part][at].value, &exponent)
                    self.outputs[thread, min(max(1 - exponent, 0), 63)] += 1
            elif scratch.parts & (1 << part):
                # A recomputed row is packed too, so that the memory limit does not change its rounding.
                pack_row(tile, row, scratch.row[part].data(), scratch.row_length[part])
                if self.destination == TO_PRODUCT:
                    multiply_tile(tile.data(), tile.size(), self.pairs_of(thread), self.width)
                    tile.clear()
                elif <i64>tile.size() * 8 > self.tile_limit():
                    scratch.parts &= ~(1 << part)
            scratch.row_length[part] = 0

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
