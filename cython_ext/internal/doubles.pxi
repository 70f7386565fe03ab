# The doubles of H, kept as families instead of elements, and their products.
#
# What fits in memory is stored, the strong elements first; the rest is found again in each product.
#
# The search's tasks have equal numbers of members, but a family costs the square of its size. So for many threads
# a task with large families is cut into pieces, which are stored and multiplied apart.
#
# Uses: tasks, electron_pairs, tiles, rows, products, families, images, strong
# Provides: Doubles

cdef enum:
    FAMILIES = WEAK  # beside STRONG: what is stored in place of the weak elements
    # The threshold is set on one task in SAMPLE_STRIDE, and on no more than MOST_SAMPLED.
    SAMPLE_STRIDE = 24
    MOST_SAMPLED = 256

# Some whole families of one task of the search: its words from `start` to `end`.
cdef struct Piece:
    i64 task, start, end

cdef cppclass DoublesScratch:
    FamilyScratch search
    Batch batch
    StrongScratch strong


@cython.final
cdef class Doubles:
    """About `strong_share` of the elements are strong. This process has every `stride`-th task from `offset`.

    `add_up` sums an array over all processes. A piece ends with the family that brings its pairs of terms to
    `piece_pairs`.
    """
    cdef PairTables pairs
    cdef FamilySearch search
    cdef StrongElements elements
    cdef Vector[Piece] pieces  # the first of each of this process's tasks, and then the others
    cdef Vector[Piece] cut_off  # the latter, while they are being found
    cdef double piece_pairs
    cdef Vector[Tile] tiles[2]  # STRONG and FAMILIES, by piece; the size of one that is not stored is -1
    cdef readonly i64 stored_bytes
    cdef readonly bint complete
    cdef i64 max_bytes
    cdef i64 next_dropped  # the first piece whose families could make room for strong elements
    cdef double threshold
    cdef i64[:, ::1] counts  # [thread, bin of importance], of the sampled elements
    cdef Mutex lock
    cdef PerThread[DoublesScratch] scratch
    cdef int threads
    # The arguments of the product in progress.
    cdef VectorViews views
    cdef bint strong, weak

    def __init__(
        self, PairTables pairs, space, weights, double strong_share, int threads, int offset, int stride, add_up,
        double piece_pairs=INFINITY,
    ):
        self.pairs, self.threads, self.piece_pairs = pairs, threads, piece_pairs
        self.search = FamilySearch(pairs.tables, space, threads)
        self.elements = StrongElements(pairs, self.search, weights)
        self.scratch.resize(threads)
        n_tasks = self.search.tasks.size()
        n_sampled = min(1 + n_tasks // SAMPLE_STRIDE, MOST_SAMPLED, n_tasks)
        self.begin_with([(2 * at + 1) * n_tasks // (2 * n_sampled) for at in range(offset, n_sampled, stride)])
        self.counts = counts = np.zeros((threads, IMPORTANCE_BINS), np.int64)
        self.run_in_pieces(<Task>Doubles.count_piece)
        below = add_up(counts.sum(axis=0).astype(float)).cumsum()
        top = np.searchsorted(below, (1 - strong_share) * below[IMPORTANCE_BINS - 1])
        self.threshold = least_above(top) if below.any() else INFINITY
        self.begin_with(range(offset, n_tasks, stride))

    def __dealloc__(self):
        cdef size_t task
        for task in range(self.tiles[FAMILIES].size()):
            free(self.tiles[STRONG][task].words)
            free(self.tiles[FAMILIES][task].words)

    @property
    def n_pieces(self):
        return self.pieces.size()

    def store(self, i64 max_bytes):
        self.max_bytes, self.complete = max_bytes, True
        self.run_in_pieces(<Task>Doubles.store_piece)
        self.scratch.clear()
        self.scratch.resize(self.threads)

    cdef int begin_with(self, tasks) except -1:
        """Each task is one piece, which has no end yet."""
        cdef Piece piece
        piece.start, piece.end = 0, -1
        self.pieces.clear()
        self.tiles[STRONG].clear()
        self.tiles[FAMILIES].clear()
        for task in tasks:
            piece.task = task
            self.pieces.push_back(piece)
        return 0

    cdef int run_in_pieces(self, Task task) except -1:
        """Runs it on the first piece of each task of the search, and then on those that were cut off."""
        cdef size_t at, n_first = self.pieces.size()
        self.run_from(task, 0)
        for at in range(self.cut_off.size()):
            self.pieces.push_back(self.cut_off[at])
        self.cut_off.clear()
        return self.run_from(task, n_first)

    cdef int run_from(self, Task task, i64 first) except -1:
        cdef Tile absent
        cdef i64 before = self.stored_bytes
        absent.words, absent.size = <u64*>NULL, -1
        while self.tiles[FAMILIES].size() < self.pieces.size():
            self.tiles[STRONG].push_back(absent)
            self.tiles[FAMILIES].push_back(absent)
        run_tasks(task, <void*>self, self.pieces.size(), self.threads, DIVIDED, first, 1, True)
        return note_bytes(2 * max(self.stored_bytes - before, 0))

    cdef Tile families_of(self, Piece piece, int thread) noexcept nogil:
        """Found in this thread's scratch. A piece that has no end yet is its whole task."""
        cdef FamilyScratch* scratch = &self.scratch[thread].search
        cdef Tile tile
        self.search.search(piece.task, scratch)
        tile.words = scratch.words.data() + piece.start
        tile.size = <i64>scratch.words.size() if piece.end < 0 else piece.end - piece.start
        return tile

    cdef Tile strong_among(self, Tile families, int thread) noexcept nogil:
        """Found in this thread's scratch."""
        cdef DoublesScratch* scratch = &self.scratch[thread]
        cdef Tile tile
        self.elements.find(
            families.words, families.words + families.size, self.threshold, &scratch.batch, &scratch.strong
        )
        tile.words, tile.size = scratch.strong.words.data(), scratch.strong.count
        return tile

    cdef Tile families_after_cut(self, i64 index, int thread) noexcept nogil:
        cdef Piece* piece = &self.pieces[index]
        cdef Tile families = self.families_of(piece[0], thread)
        if piece.end < 0:
            piece.end = families.size = self.cut(piece[0], families)
        return families

    cdef void count_piece(self, i64 index, int thread) noexcept nogil:
        """The threshold is still zero."""
        self.scratch[thread].strong.histogram = &self.counts[thread, 0]
        self.strong_among(self.families_after_cut(index, thread), thread)
        self.scratch[thread].strong.histogram = NULL

    cdef i64 end_of_piece(self, Tile families, i64 start) noexcept nogil:
        cdef double pairs = 0, terms
        cdef i64 at, end = start
        if self.piece_pairs == INFINITY:
            return families.size
        while end < families.size and pairs < self.piece_pairs:
            terms = 0
            for at in range(end + 1, end + 1 + family_size(families.words + end)):
                terms += csf_count(families.words[at])
            pairs, end = pairs + terms * terms / 2, end + 1 + family_size(families.words + end)
        return end

    cdef i64 cut(self, Piece piece, Tile families) noexcept nogil:
        """Notes a task's pieces but the first, and returns where that ends."""
        cdef i64 first_end = self.end_of_piece(families, 0)
        hold(self.lock)
        piece.end = first_end
        while piece.end < families.size:
            piece.start, piece.end = piece.end, self.end_of_piece(families, piece.end)
            self.cut_off.push_back(piece)
        return first_end

    cdef void store_piece(self, i64 index, int thread) noexcept nogil:
        cdef Tile families, strong
        if stopping():
            return
        families = self.families_after_cut(index, thread)
        strong = self.strong_among(families, thread)
        strong.task = families.task = index
        self.keep(STRONG, strong)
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

    cdef int add_product(self, VectorViews views, bint strong, bint weak) except -1:
        self.views, self.strong, self.weak = views, strong, weak
        try:
            self.run_from(<Task>Doubles.multiply_piece, 0)
            return note_bytes(part_bytes(self.tiles, strong != weak, weak) + 2 * views.n_bytes())
        finally:
            self.views = None

    cdef void multiply_piece(self, i64 index, int thread) noexcept nogil:
        cdef Tile families = self.tiles[FAMILIES][index], strong = self.tiles[STRONG][index]
        cdef bint with_strong = self.strong != self.weak
        if stopping():
            return
        if families.size < 0 and (self.weak or (with_strong and strong.size < 0)):
            families = self.families_of(self.pieces[index], thread)
        if self.weak:
            contract_families(
                self.pairs, self.search, families.words, families.words + families.size, &self.scratch[thread].batch,
                self.views.of(thread), self.views.inputs.shape[0],
            )
        if with_strong:
            if strong.size < 0:
                strong = self.strong_among(families, thread)
            self.elements.multiply(strong.words, strong.size, -1 if self.weak else 1, self.views.of(thread))
