# How threads share a sweep over classes, however few these are. One parallel loop writes the pairs of a wave,
# slice by slice of the parents, and reads the buckets of the wave before. The small buckets come last, and fill
# the gaps that the slices leave:
#
#   loop 1   slices of wave 1
#   loop 2   slices of wave 2, buckets of wave 1
#   loop 3                     buckets of wave 2
#
# Uses: tasks, waves, excitations
# Provides: ClassSweep

cdef enum:
    # A wave has whole classes up to this many pairs for each thread, and for no fewer threads than the second.
    WAVE_PAIRS = 24_000
    FEWEST_THREADS = 32
    WAVE_CLASSES = 16  # at most, for each thread
    SLICES = 4  # for each thread
    SLICE_PAIRS = 65536  # a larger class has more slices

cdef i64 PAIR_BYTES = sizeof(Pair) + 2  # with its share of a chunk's table


cdef class ClassSweep:
    cdef Excitations excitations
    cdef double cutoff
    cdef i64 max_pairs  # of a wave
    cdef int threads
    cdef dict class_sizes  # in pairs, by cutoff
    cdef PerThread[PairWriter] writers
    cdef Wave waves[2]
    # The sweep in progress.
    cdef const int[::1] classes
    cdef i64[::1] unread, pair_counts  # for each class: its portions that are not read yet, and the others' pairs
    cdef i64 next_class, slices
    cdef double class_size  # negative until it is known
    cdef Vector[Portion] overflowed
    cdef Wave* written
    cdef Wave* read
    cdef Vector[i64] bucket_ends  # by portion of the wave that is read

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
        self.written, self.read = &self.waves[0], &self.waves[1]
        self.writers.resize(self.threads)
        try:
            while not stopping():
                run_once(<Task>ClassSweep.next_wave, <void*>self)
                count = self.slices * self.written.portions.size() + self.bucket_ends.back()
                if count == 0:
                    break
                run_tasks(<Task>ClassSweep.wave_task, <void*>self, count, self.threads, len(classes))
                # A pair is written and read once, and then fetches a line of its parent.
                note_bytes(2 * self.written.used + self.read.used * (PAIR_BYTES + 64) // PAIR_BYTES)
        finally:
            self.writers.clear()
            self.overflowed.clear()
            for count in range(2):
                self.waves[count].portions.clear()
                self.waves[count].arena.release()
                self.waves[count].used = 0
        self.class_sizes[self.cutoff] = self.class_size
        return 0

    @cython.final
    cdef void next_wave(self, i64 unused, int thread) noexcept nogil:
        cdef Portion* portion
        cdef size_t at
        for at in range(self.read.portions.size()):
            portion = &self.read.portions[at]
            if not portion.overflowed:
                self.pair_counts[portion.index] += portion.count
                self.unread[portion.index] -= 1
                if self.unread[portion.index] == 0:
                    self.finish_class(portion.index)
        self.read, self.written = self.written, self.read
        self.number_buckets()
        self.plan_wave()

    @cython.final
    cdef void number_buckets(self) noexcept nogil:
        """What overflowed is enumerated again, alone and then in halves: slower, in the same memory."""
        cdef Portion* portion
        cdef size_t at, count = self.read.portions.size()
        cdef double pairs = 0
        self.bucket_ends.assign(1, 0)
        for at in range(count):
            portion = &self.read.portions[at]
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
    cdef void plan_wave(self) noexcept nogil:
        cdef Wave* wave = self.written
        cdef i64 count = 1, halvings = 0
        cdef i64 pairs = min(WAVE_PAIRS * max(self.threads, FEWEST_THREADS), self.max_pairs // 2)
        wave.portions.clear()
        wave.used = 0
        if not self.overflowed.empty():
            wave.portions.push_back(self.overflowed.back())
            halvings = popcount(self.overflowed.back().mask)
            self.overflowed.pop_back()
        else:
            if self.class_size >= 0:
                count = max(1, min(<i64>(pairs / (self.class_size + 1)), WAVE_CLASSES * self.threads))
            while self.next_class < self.classes.shape[0] and <i64>wave.portions.size() < count:
                add_portion(&wave.portions, self.next_class, 0, 0)
                self.next_class += 1
        if wave.portions.empty():
            return
        # One child's pairs cannot be halved, so after ten halvings the limit gives way.
        wave.limit = PAIR_BYTES * self.max_pairs << max(0, halvings - 10)
        if <i64>wave.arena.capacity() < wave.limit:
            wave.arena.allocate(wave.limit)
        self.slices = max(pieces_of(SLICES * self.threads, wave.portions.size()), <i64>self.class_size // SLICE_PAIRS)
        self.slices = min(self.slices, self.excitations.n_runs)

    @cython.final
    cdef void wave_task(self, i64 task, int thread) noexcept nogil:
        cdef i64 at, bucket = task - self.slices * self.written.portions.size()
        cdef Portion* portion
        if stopping():
            return
        if bucket < 0:
            portion, at = &self.written.portions[task // self.slices], task % self.slices
            open_writer(&self.writers[thread], self.written, portion)
            self.excitations.generate(
                self.classes[portion.index], self.cutoff, self.excitations.n_runs * at // self.slices,
                self.excitations.n_runs * (at + 1) // self.slices, &self.writers[thread],
            )
            write_chunk(&self.writers[thread])
            return
        at = upper_bound(self.bucket_ends.data(), &self.bucket_ends.back(), bucket) - self.bucket_ends.data() - 1
        portion = &self.read.portions[at]
        self.read_bucket(portion.index, portion, bucket - self.bucket_ends[at], thread)


cdef void add_portion(Vector[Portion]* portions, i64 index, u32 part, u32 mask) noexcept nogil:
    portions.resize(portions.size() + 1)
    cdef Portion* portion = &portions.back()
    portion.index, portion.part, portion.mask, portion.count, portion.overflowed = index, part, mask, 0, 0
