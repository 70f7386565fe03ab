# The doubles of H, kept as families instead of elements, and their products.
#
# What fits in memory is stored, the strong elements first; the rest is found again in each product.
#
# Uses: tasks, electron_pairs, tiles, rows, products, families, images, strong
# Provides: Doubles

cdef enum:
    FAMILIES = WEAK  # beside STRONG: what is stored in place of the weak elements
    # The threshold is set on one task in SAMPLE_STRIDE, and on no more than MOST_SAMPLED.
    SAMPLE_STRIDE = 24
    MOST_SAMPLED = 256

cdef cppclass DoublesScratch:
    FamilyScratch search
    Batch batch
    StrongScratch strong


@cython.final
cdef class Doubles:
    """About `strong_share` of the elements are strong. This process has every `stride`-th task from `offset`."""
    cdef PairTables pairs
    cdef FamilySearch search
    cdef StrongElements elements
    cdef Vector[Tile] tiles[2]  # STRONG and FAMILIES, by task; the size of one that is not stored is -1
    cdef readonly i64 stored_bytes
    cdef readonly bint complete
    cdef i64 max_bytes, offset, stride
    cdef i64 next_dropped  # the first task whose families could make room for strong elements
    cdef double threshold
    cdef i64 n_sampled
    cdef i64[:, ::1] counts  # [thread, bin of importance], of the sampled elements
    cdef Mutex lock
    cdef PerThread[DoublesScratch] scratch
    cdef int threads
    # The arguments of the product in progress.
    cdef Lanes lanes
    cdef bint strong, weak

    def __init__(self, PairTables pairs, space, weights, double strong_share, int threads, int offset, int stride):
        cdef Tile absent
        self.pairs, self.threads, self.offset, self.stride = pairs, threads, offset, stride
        self.search = FamilySearch(pairs.tables, space, threads)
        self.elements = StrongElements(pairs, self.search, weights)
        absent.words, absent.size = <u64*>NULL, -1
        n_tasks = self.search.tasks.size()
        self.tiles[STRONG].assign(n_tasks, absent)
        self.tiles[FAMILIES].assign(n_tasks, absent)
        self.scratch.resize(threads)
        self.n_sampled = min(1 + n_tasks // SAMPLE_STRIDE, MOST_SAMPLED, n_tasks)
        self.counts = counts = np.zeros((threads, IMPORTANCE_BINS), np.int64)
        run_tasks(<Task>Doubles.count_task, <void*>self, self.n_sampled, threads)
        below = counts.sum(axis=0).cumsum()
        top = np.searchsorted(below, (1 - strong_share) * below[IMPORTANCE_BINS - 1])
        self.threshold = least_above(top) if below.any() else INFINITY

    def __dealloc__(self):
        cdef size_t task
        for task in range(self.tiles[FAMILIES].size()):
            free(self.tiles[STRONG][task].words)
            free(self.tiles[FAMILIES][task].words)

    def store(self, i64 max_bytes):
        self.max_bytes, self.complete = max_bytes, True
        self.run(<Task>Doubles.store_task)
        self.scratch.clear()
        self.scratch.resize(self.threads)

    cdef int run(self, Task task) except -1:
        return run_tasks(task, <void*>self, self.search.tasks.size(), self.threads, DIVIDED, self.offset, self.stride)

    cdef Tile make_tile(self, i64 task, int part, const Tile* families, int thread) noexcept nogil:
        """Made in this thread's scratch, the strong part from `families`."""
        cdef DoublesScratch* scratch = &self.scratch[thread]
        cdef Tile tile
        if part == STRONG:
            self.elements.find(
                families.words, families.words + families.size, self.threshold, &scratch.batch, &scratch.strong
            )
            tile.words, tile.size = scratch.strong.words.data(), scratch.strong.count
        else:
            self.search.search(task, &scratch.search)
            tile.words, tile.size = scratch.search.words.data(), scratch.search.words.size()
        tile.task = task
        return tile

    cdef void count_task(self, i64 sample, int thread) noexcept nogil:
        """The threshold is still zero."""
        cdef i64 task = (2 * sample + 1) * self.search.tasks.size() // (2 * self.n_sampled)
        cdef Tile families = self.make_tile(task, FAMILIES, NULL, thread)
        self.scratch[thread].strong.census = &self.counts[thread, 0]
        self.make_tile(task, STRONG, &families, thread)
        self.scratch[thread].strong.census = NULL

    cdef void store_task(self, i64 task, int thread) noexcept nogil:
        cdef Tile families
        if not stopping():
            families = self.make_tile(task, FAMILIES, NULL, thread)
            self.keep(STRONG, self.make_tile(task, STRONG, &families, thread))
            self.keep(FAMILIES, families)

    cdef void keep(self, int part, Tile tile) noexcept nogil:
        """Once anything is missing no more families are kept, as later strong elements would only drop them."""
        cdef Tile* dropped
        cdef u64* words = NULL
        self.lock.lock()
        while part == STRONG and self.stored_bytes + 8 * tile.size > self.max_bytes and self.next_dropped < tile.task:
            dropped = &self.tiles[FAMILIES][self.next_dropped]
            self.next_dropped += 1
            if dropped.size > 0:
                free(dropped.words)
                self.stored_bytes -= 8 * dropped.size
                dropped.words, dropped.size, self.complete = <u64*>NULL, -1, False
        if self.stored_bytes + 8 * tile.size <= self.max_bytes and (part == STRONG or self.complete):
            words = <u64*>malloc(8 * max(tile.size, 1))
        if words == NULL:
            self.complete = False
        else:
            self.stored_bytes += 8 * tile.size
        self.lock.unlock()
        if words != NULL:
            memcpy(words, tile.words, 8 * tile.size)
            tile.words = words
            self.lock.lock()
            self.tiles[part][tile.task] = tile
            self.lock.unlock()

    cdef int add_product(self, Lanes lanes, bint strong, bint weak) except -1:
        self.lanes, self.strong, self.weak = lanes, strong, weak
        try:
            return self.run(<Task>Doubles.multiply_task)
        finally:
            self.lanes = None

    cdef void multiply_task(self, i64 task, int thread) noexcept nogil:
        cdef Tile families = self.tiles[FAMILIES][task], strong = self.tiles[STRONG][task]
        cdef bint with_strong = self.strong != self.weak
        if stopping():
            return
        if families.size < 0 and (self.weak or (with_strong and strong.size < 0)):
            families = self.make_tile(task, FAMILIES, NULL, thread)
        if self.weak:
            contract_families(
                self.pairs, self.search, families.words, families.words + families.size, &self.scratch[thread].batch,
                self.lanes.of(thread), self.lanes.inputs.shape[0],
            )
        if with_strong:
            if strong.size < 0:
                strong = self.make_tile(task, STRONG, &families, thread)
            self.elements.multiply(strong.words, strong.size, -1 if self.weak else 1, self.lanes.of(thread))
