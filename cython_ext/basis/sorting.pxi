# A sample sort on all threads. Splitters from a sample cut the items into parts that are sorted in cache.
# The items must differ, so that their order does not depend on the threads.
#
# Uses: tasks, arrays, configurations
# Provides: falling_key, sort_keyed

cdef enum:
    PART_ITEMS = 4096
    MOST_PARTS = 1024
    MOST_BLOCKS = 256  # of the unsorted items; each has a cursor in every part
    OVERSAMPLING = 8


cdef inline u64 falling_key(double size) noexcept nogil:
    """Sorts sizes, which are not negative, from the largest down."""
    cdef u64 bits
    memcpy(&bits, &size, 8)
    return ~bits


@cython.final
cdef class SortJob:
    cdef const Keyed* items
    cdef Keyed* out
    cdef Keyed* splitters
    cdef u16* part_of
    cdef i64[:, ::1] cursors  # [block, part]
    cdef i64 count

    cdef inline i64 block_start(self, i64 block) noexcept nogil:
        return self.count * block // self.cursors.shape[0]

    cdef void count_block(self, i64 block, int thread) noexcept nogil:
        cdef i64 at
        for at in range(self.block_start(block), self.block_start(block + 1)):
            self.part_of[at] = count_up_to(self.splitters, self.cursors.shape[1] - 1, self.items[at])
            self.cursors[block, self.part_of[at]] += 1

    cdef void place_cursors(self) noexcept nogil:
        cdef i64 part, block, size, total = 0
        for part in range(self.cursors.shape[1]):
            for block in range(self.cursors.shape[0]):
                size, self.cursors[block, part] = self.cursors[block, part], total
                total += size

    cdef void move_block(self, i64 block, int thread) noexcept nogil:
        cdef i64* cursors = &self.cursors[block, 0]
        cdef i64 at
        for at in range(self.block_start(block), self.block_start(block + 1)):
            self.out[cursors[self.part_of[at]]] = self.items[at]
            cursors[self.part_of[at]] += 1

    cdef void sort_part(self, i64 part, int thread) noexcept nogil:
        cdef const i64* ends = &self.cursors[self.cursors.shape[0] - 1, 0]
        sort(self.out + (ends[part - 1] if part else 0), self.out + ends[part])


cdef int sort_keyed(const Keyed* items, Keyed* out, i64 count, int threads) except -1:
    cdef i64 at, parts = min(count // PART_ITEMS, MOST_PARTS)
    if parts < 2:
        memcpy(out, items, count * sizeof(Keyed))
        sort(out, out + count)
        return 0
    cdef SortJob job = SortJob()
    cdef list keeper = []
    job.items, job.out, job.count = items, out, count
    job.splitters = <Keyed*>allocate(keeper, OVERSAMPLING * parts * sizeof(Keyed))
    job.part_of = <u16*>allocate(keeper, 2 * count)
    for at in range(OVERSAMPLING * parts):
        job.splitters[at] = items[scramble(at) % count]
    sort(job.splitters, job.splitters + OVERSAMPLING * parts)
    for at in range(parts - 1):
        job.splitters[at] = job.splitters[OVERSAMPLING * (at + 1)]
    job.cursors = np.zeros((min(parts, MOST_BLOCKS), parts), np.int64)
    run_tasks(<Task>SortJob.count_block, <void*>job, job.cursors.shape[0], threads)
    job.place_cursors()
    run_tasks(<Task>SortJob.move_block, <void*>job, job.cursors.shape[0], threads)
    return run_tasks(<Task>SortJob.sort_part, <void*>job, parts, threads)
