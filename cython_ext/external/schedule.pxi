# How threads share a sweep over classes, however few these are. A class is one of the disjoint sets of external
# configurations, and a pair is a parent with a move that leads into it. A few classes form a batch.
#
# One parallel loop writes the pairs of a batch, slice by slice of the parents, and reads the buckets of the batch
# before. The small buckets come last, and fill the gaps that the slices leave:
#
#   loop 1   slices of batch 1
#   loop 2   slices of batch 2, buckets of batch 1
#   loop 3                     buckets of batch 2
#
# Uses: tasks, batches, excitations
# Provides: ClassSweep

cdef enum:
    # A batch holds whole classes, up to BATCH_PAIRS * max(threads, FEWEST_THREADS) pairs.
    BATCH_PAIRS = 24_000
    FEWEST_THREADS = 32
    BATCH_CLASSES = 16  # at most, for each thread
    SLICES = 4  # for each thread
    SLICE_PAIRS = 65536  # a larger class has more slices

cdef i64 PAIR_BYTES = sizeof(Pair) + 2  # with its share of a chunk's table


cdef class ClassSweep:
    cdef Excitations excitations
    cdef double cutoff
    cdef i64 max_pairs  # of a batch
    cdef int threads
    cdef dict class_sizes  # in pairs, by cutoff
    cdef PerThread[PairWriter] writers
    cdef ClassBatch batches[2]
    # The sweep in progress.
    cdef const int[::1] classes
    cdef i64[::1] unread, pair_counts  # for each class: its portions that are not read yet, and the pairs read
    cdef i64 next_class, slices
    cdef double class_size  # negative until it is known
    cdef Vector[Portion] overflowed
    cdef ClassBatch* writing
    cdef ClassBatch* reading
    cdef Vector[i64] bucket_ends  # by portion of the batch that is read

    cdef void read_bucket(self, i64 index, Portion* portion, u32 bucket, int thread) noexcept nogil:
        """`index` is that of its class in the sweep."""

    cdef void finish_class(self, i64 index) noexcept nogil:
        """Called only if the whole class was visited."""

    cdef int sweep(self, classes) except -1:
        cdef i64 count
        if self.class_sizes is None:
            self.class_sizes = {}
        self.classes, self.next_class = np.asarray(classes, np.intc), 0
        self.unread, self.pair_counts = np.ones(len(classes), np.int64), np.zeros(len(classes), np.int64)
        self.class_size = self.class_sizes.get(self.cutoff, -1)
        self.writing, self.reading = &self.batches[0], &self.batches[1]
        self.writers.resize(self.threads)
        try:
            while not stopping():
                run_once(<Task>ClassSweep.next_batch, <void*>self)
                count = self.slices * self.writing.portions.size() + self.bucket_ends.back()
                if count == 0:
                    break
                run_tasks(<Task>ClassSweep.batch_task, <void*>self, count, self.threads, len(classes))
                # A pair is written and read once, and then fetches a line of its parent.
                note_bytes(2 * self.writing.used + self.reading.used * (PAIR_BYTES + 64) // PAIR_BYTES)
        finally:
            self.writers.clear()
            self.overflowed.clear()
            for count in range(2):
                self.batches[count].portions.clear()
                self.batches[count].arena.release()
                self.batches[count].used = 0
        self.class_sizes[self.cutoff] = self.class_size
        return 0

    @cython.final
    cdef void next_batch(self, i64 unused, int thread) noexcept nogil:
        cdef Portion* portion
        cdef size_t at
        for at in range(self.reading.portions.size()):
            portion = &self.reading.portions[at]
            if not portion.overflowed:
                self.pair_counts[portion.index] += portion.count
                self.unread[portion.index] -= 1
                if self.unread[portion.index] == 0:
                    self.finish_class(portion.index)
        self.reading, self.writing = self.writing, self.reading
        self.number_buckets()
        self.plan_batch()

    @cython.final
    cdef void number_buckets(self) noexcept nogil:
        """Number the buckets to be read, and update the size of a class.

        What overflowed is queued to be written again, alone and then in halves: slower, in the same memory.
        """
        cdef Portion* portion
        cdef size_t at, count = self.reading.portions.size()
        cdef double pairs = 0
        self.bucket_ends.assign(1, 0)
        for at in range(count):
            portion = &self.reading.portions[at]
            portion.bits = bucket_bits(portion.count)
            self.bucket_ends.push_back(self.bucket_ends.back() + (<i64>(not portion.overflowed) << portion.bits))
            pairs += (self.max_pairs if portion.overflowed else portion.count) * (portion.mask + 1.0)
            if portion.overflowed and count > 1:
                add_portion(&self.overflowed, portion.index, 0, 0)
            elif portion.overflowed:
                add_portion(&self.overflowed, portion.index, portion.part, 2 * portion.mask + 1)
                add_portion(&self.overflowed, portion.index, portion.part + portion.mask + 1, 2 * portion.mask + 1)
                self.unread[portion.index] += 1
        if count:
            self.class_size = pairs / count

    @cython.final
    cdef void plan_batch(self) noexcept nogil:
        cdef ClassBatch* batch = self.writing
        cdef i64 count = 1, halvings = 0
        cdef i64 pairs = min(BATCH_PAIRS * max(self.threads, FEWEST_THREADS), self.max_pairs // 2)
        batch.portions.clear()
        batch.used = 0
        if not self.overflowed.empty():
            batch.portions.push_back(self.overflowed.back())
            halvings = popcount(self.overflowed.back().mask)
            self.overflowed.pop_back()
        else:
            if self.class_size >= 0:
                count = max(1, min(<i64>(pairs / (self.class_size + 1)), BATCH_CLASSES * self.threads))
            while self.next_class < self.classes.shape[0] and <i64>batch.portions.size() < count:
                add_portion(&batch.portions, self.next_class, 0, 0)
                self.next_class += 1
        if batch.portions.empty():
            return
        # One child's pairs cannot be halved, so after ten halvings the limit gives way.
        batch.limit = PAIR_BYTES * self.max_pairs << max(0, halvings - 10)
        if <i64>batch.arena.capacity() < batch.limit:
            batch.arena.allocate(batch.limit)
        self.slices = max(pieces_of(SLICES * self.threads, batch.portions.size()), <i64>self.class_size // SLICE_PAIRS)
        self.slices = min(self.slices, self.excitations.n_runs)

    @cython.final
    cdef void batch_task(self, i64 task, int thread) noexcept nogil:
        cdef i64 at, bucket = task - self.slices * self.writing.portions.size()
        cdef Portion* portion
        if stopping():
            return
        if bucket < 0:
            portion, at = &self.writing.portions[task // self.slices], task % self.slices
            open_writer(&self.writers[thread], self.writing, portion)
            self.excitations.generate(
                self.classes[portion.index], self.cutoff, self.excitations.n_runs * at // self.slices,
                self.excitations.n_runs * (at + 1) // self.slices, &self.writers[thread],
            )
            write_chunk(&self.writers[thread])
            return
        at = upper_bound(self.bucket_ends.data(), &self.bucket_ends.back(), bucket) - self.bucket_ends.data() - 1
        portion = &self.reading.portions[at]
        self.read_bucket(portion.index, portion, bucket - self.bucket_ends[at], thread)


cdef void add_portion(Vector[Portion]* portions, i64 index, u32 part, u32 mask) noexcept nogil:
    portions.resize(portions.size() + 1)
    cdef Portion* portion = &portions.back()
    portion.index, portion.part, portion.mask, portion.count, portion.overflowed = index, part, mask, 0, 0
