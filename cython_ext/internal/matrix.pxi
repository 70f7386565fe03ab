# The off-diagonal part of H in a space, and its products.
# What fits in memory is stored, the strong part first; the rest is recomputed in each product.
#
# Uses: tasks, tiles, rows, products, doubles
# Provides: SparseMatrix

@cython.final
cdef class SparseMatrix(RowReceiver):
    """This process's share. As a receiver it stores the rows."""
    cdef Rows planned  # None once all is stored
    cdef Vector[Tile] tiles[2]  # STRONG and WEAK
    cdef u8[::1] missing  # by task: the parts that are not stored
    cdef readonly bint complete
    cdef readonly i64 stored_bytes
    cdef i64 max_bytes
    cdef bint extending  # whether older tiles, which no task could recompute, are among the stored ones
    cdef Mutex lock
    cdef PerThread[TileScratch] scratch
    cdef VectorViews views
    cdef int threads
    # The arguments of the tasks in progress.
    cdef int wanted_parts
    cdef const int[::1] new_index

    def __init__(self, int threads):
        self.threads, self.views, self.complete = threads, VectorViews(), True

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
        self.views.release()
        self.planned, self.complete = None, True

    def renumber(self, const int[::1] new_index):
        """Keep the stored elements among the CSFs whose new index is not -1."""
        self.new_index = new_index
        self.views.release()
        run_tasks(<Task>SparseMatrix.renumber_task, <void*>self, self.n_tiles(), self.threads, DIVIDED)
        note_bytes(2 * self.stored_bytes)
        self.stored_bytes = part_bytes(self.tiles, True, True)

    cdef inline i64 n_tiles(self) noexcept nogil:
        return self.tiles[STRONG].size() + self.tiles[WEAK].size()

    cdef inline Tile* tile_at(self, size_t index) noexcept nogil:
        cdef size_t strong = self.tiles[STRONG].size()
        return &self.tiles[STRONG][index] if index < strong else &self.tiles[WEAK][index - strong]

    cdef void renumber_task(self, i64 index, int thread) noexcept nogil:
        renumber_tile(self.tile_at(index), &self.new_index[0])

    def plan(self, Rows rows):
        """Adds these elements to the matrix. Until they are stored, each product computes them."""
        missing = np.zeros(rows.n_tasks(), np.uint8)
        missing[rows.offset::rows.stride] = BOTH_PARTS
        self.planned, self.missing, self.complete = rows, missing, False

    def store(self, i64 max_bytes, bint extending):
        """Compute the planned elements and keep what fits.

        An extension that does not fit leaves the matrix unusable until it is cleared.
        """
        cdef int part
        cdef i64 before = self.stored_bytes
        self.max_bytes, self.extending, self.complete = max_bytes, extending, True
        for part in range(2):
            self.tiles[part].reserve(self.tiles[part].size() + self.planned.n_tasks())
        self.scratch.resize(self.threads)
        try:
            self.planned.send_to(self)
            note_bytes(2 * max(self.stored_bytes - before, 0))
        finally:
            self.scratch.clear()
        if self.complete:
            self.planned = None

    cdef bint begin(self, i64 task, int thread) noexcept nogil:
        self.scratch[thread].parts = BOTH_PARTS
        return self.complete or not self.extending

    cdef bint take(self, u32 row, RowScratch* built, int thread) noexcept nogil:
        cdef TileScratch* scratch = &self.scratch[thread]
        cdef int part
        for part in range(2):
            if scratch.parts & (1 << part):
                pack_row(&scratch.tile[part], row, built.row[part].data(), built.length[part])
                # Tiles in the making, which max_bytes does not count, are kept to a small share of it.
                if <i64>scratch.tile[part].size() * 8 > self.max_bytes // (32 * self.threads):
                    scratch.parts &= ~(1 << part)
        return scratch.parts != 0

    cdef void end(self, i64 task, int thread) noexcept nogil:
        cdef TileScratch* scratch = &self.scratch[thread]
        cdef int part
        for part in range(2):
            if scratch.parts & (1 << part):
                self.keep_tile(task, part, &scratch.tile[part])
            scratch.tile[part].clear()
        if self.missing[task]:
            self.complete = False

    cdef void keep_tile(self, i64 task, int part, Vector[u64]* words) noexcept nogil:
        cdef Tile tile
        tile.size, tile.task = words.size(), task
        tile.words = <u64*>malloc(8 * tile.size) if tile.size else <u64*>NULL
        if tile.words != NULL:
            memcpy(tile.words, words.data(), 8 * tile.size)
        self.lock.lock()
        while part == STRONG and self.stored_bytes + 8 * tile.size > self.max_bytes and not self.tiles[WEAK].empty():
            if self.tiles[WEAK].back().task < self.missing.shape[0]:
                self.missing[self.tiles[WEAK].back().task] |= 1 << WEAK
            self.complete = False
            self.drop_last_tile(WEAK)
        if self.stored_bytes + 8 * tile.size > self.max_bytes:
            free(tile.words)
            tile.words = NULL
        if tile.words != NULL:
            self.tiles[part].push_back(tile)
            self.stored_bytes += 8 * tile.size
        if tile.words != NULL or tile.size == 0:
            self.missing[task] &= ~(1 << part)
        self.lock.unlock()

    def multiply(self, const double[:, ::1] vectors, bint strong, bint weak, Doubles doubles=None):
        """The product of the chosen parts, and of those of `doubles`, with each row of `vectors`."""
        cdef ProductReceiver receiver
        if vectors.shape[0] == 0:
            return np.empty((0, vectors.shape[1]))
        self.wanted_parts = strong << STRONG | weak << WEAK
        cdef int threads = self.threads
        if self.complete and doubles is None:
            threads = threads_for(vectors.shape[0] * part_bytes(self.tiles, strong, weak), threads)
        self.views.load(vectors, threads)
        run_tasks(<Task>SparseMatrix.multiply_task, <void*>self, self.n_tiles(), threads, DIVIDED)
        note_bytes(part_bytes(self.tiles, strong, weak) + 2 * self.views.n_bytes())
        if not self.complete:
            receiver = ProductReceiver()
            receiver.views, receiver.parts = self.views, np.asarray(self.missing) & self.wanted_parts
            receiver.scratch.resize(self.threads)
            self.planned.send_to(receiver)
        if doubles is not None:
            doubles.add_product(self.views, strong, weak)
        return self.views.unload()

    cdef void multiply_task(self, i64 index, int thread) noexcept nogil:
        cdef Tile* tile = self.tile_at(index)
        if self.wanted_parts >> (<size_t>index >= self.tiles[STRONG].size()) & 1 and not stopping():
            multiply_tile(tile.words, tile.size, self.views.of(thread))
