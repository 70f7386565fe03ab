# Two or more spaces side by side: their union, and where the CSFs of one stand in another.
#
# Uses: tasks, configurations, spaces
# Provides: unite, locate

cdef enum:
    # Every so many configurations of each space are sampled, and every so many samples begin a range of the union.
    SAMPLE_STEP = 256
    RANGE_SAMPLES = 16

cdef struct SpaceView:
    const u64* configs
    const i64* offsets
    const u32* paths
    i64 n_configs

# Of the union, between two splitters.
cdef cppclass MergedRange:
    Vector[u64] configs
    Vector[i64] ends  # of each one's paths
    Vector[u32] paths
    i64 first_config, first_csf  # in the union


cdef inline SpaceView view_of(Space space) noexcept nogil:
    cdef SpaceView view
    view.n_configs, view.offsets = space.n_configs, &space.offsets[0]
    view.configs = space.config(0) if space.n_configs else <const u64*>NULL
    view.paths = &space.paths[0] if space.n_configs else <const u32*>NULL
    return view


cdef inline i64 count_before(const SpaceView* view, const u64* config, int words) noexcept nogil:
    cdef i64 middle, low = 0, high = view.n_configs
    while low < high:
        middle = (low + high) // 2
        if compare(view.configs + 2 * words * middle, config, words) < 0:
            low = middle + 1
        else:
            high = middle
    return low


@cython.final
cdef class Union:
    cdef Vector[SpaceView] views
    cdef Vector[ConfigRef] samples
    cdef Vector[MergedRange] ranges
    cdef int words
    cdef u64[:, ::1] configs
    cdef i64[::1] offsets
    cdef u32[::1] paths

    cdef void take_samples(self, i64 unused, int thread) noexcept nogil:
        cdef ConfigRef sample
        cdef size_t each
        sample.words = self.words
        for each in range(self.views.size()):
            sample.index = scramble(each) % SAMPLE_STEP
            while sample.index < self.views[each].n_configs:
                sample.config = self.views[each].configs + 2 * self.words * sample.index
                self.samples.push_back(sample)
                sample.index += SAMPLE_STEP
        sort(self.samples.data(), self.samples.data() + self.samples.size(), config_precedes)
        self.ranges.resize(max(1, self.samples.size() // RANGE_SAMPLES))

    cdef inline i64 range_start(self, size_t index, const SpaceView* view) noexcept nogil:
        if index == 0 or index == self.ranges.size():
            return view.n_configs if index else 0
        return count_before(view, self.samples[index * RANGE_SAMPLES].config, self.words)

    cdef void list_range(self, i64 index, Vector[ConfigRef]* refs) noexcept nogil:
        """In order, with the number of its space in the high half of each one's index."""
        cdef Vector[size_t] starts
        cdef ConfigRef ref
        cdef size_t each, width = 1, count = self.views.size()
        cdef i64 at
        ref.words = self.words
        for each in range(count):
            starts.push_back(refs.size())
            for at in range(self.range_start(index, &self.views[each]), self.range_start(index + 1, &self.views[each])):
                ref.config, ref.index = self.views[each].configs + 2 * self.words * at, each << 32 | at
                refs.push_back(ref)
        starts.push_back(refs.size())
        while width < count:
            each = 0
            while each + width < count:
                inplace_merge(
                    refs.data() + starts[each], refs.data() + starts[each + width],
                    refs.data() + starts[min(each + 2 * width, count)], config_precedes,
                )
                each += 2 * width
            width *= 2

    cdef void merge_range(self, i64 index, int thread) noexcept nogil:
        cdef MergedRange* merged = &self.ranges[index]
        cdef Vector[ConfigRef] refs
        cdef const SpaceView* view
        cdef u32* paths
        cdef size_t at
        cdef i64 each, config, start = 0
        self.list_range(index, &refs)
        merged.configs.reserve(2 * self.words * refs.size())
        merged.ends.reserve(refs.size())
        for at in range(refs.size()):
            view, config = &self.views[refs[at].index >> 32], refs[at].index & 0xFFFFFFFFU
            for each in range(view.offsets[config], view.offsets[config + 1]):
                merged.paths.push_back(view.paths[each])
            if at and compare(refs[at - 1].config, refs[at].config, self.words) == 0:
                paths = merged.paths.data()
                sort(paths + start, paths + merged.paths.size())
                merged.paths.resize(unique(paths + start, paths + merged.paths.size()) - paths)
                merged.ends[merged.ends.size() - 1] = merged.paths.size()
                continue
            start = merged.ends.back() if at else 0
            merged.ends.push_back(merged.paths.size())
            for each in range(2 * self.words):
                merged.configs.push_back(refs[at].config[each])

    cdef void copy_range(self, i64 index, int thread) noexcept nogil:
        cdef MergedRange* merged = &self.ranges[index]
        cdef MergedRange emptied
        cdef size_t at
        if not merged.ends.empty():
            memcpy(&self.configs[merged.first_config, 0], merged.configs.data(), 8 * merged.configs.size())
            memcpy(&self.paths[merged.first_csf], merged.paths.data(), 4 * merged.paths.size())
        for at in range(merged.ends.size()):
            self.offsets[merged.first_config + at + 1] = merged.first_csf + merged.ends[at]
        merged.configs.swap(emptied.configs)
        merged.ends.swap(emptied.ends)
        merged.paths.swap(emptied.paths)


def unite(spaces):
    """The configs, offsets and paths of their union."""
    cdef Union job = Union()
    cdef Space space
    cdef i64 n_configs = 0, n_csfs = 0
    cdef size_t at
    typed = [Space(each) for each in spaces]
    for space in typed:
        job.views.push_back(view_of(space))
        job.words = space.words
    run_once(<Task>Union.take_samples, <void*>job)
    run_tasks(<Task>Union.merge_range, <void*>job, job.ranges.size(), default_threads)
    for at in range(job.ranges.size()):
        job.ranges[at].first_config, job.ranges[at].first_csf = n_configs, n_csfs
        n_configs += job.ranges[at].ends.size()
        n_csfs += job.ranges[at].paths.size()
    job.configs = configs = np.empty((n_configs, 2 * job.words), np.uint64)
    job.offsets = offsets = np.empty(n_configs + 1, np.int64)
    job.paths = paths = np.empty(n_csfs, np.uint32)
    job.offsets[0] = 0
    run_tasks(<Task>Union.copy_range, <void*>job, job.ranges.size(), default_threads)
    return configs, offsets, paths


@cython.final
cdef class Locating:
    cdef Space wanted, within
    cdef int[::1] found

    cdef void locate_slab(self, i64 slab, int thread) noexcept nogil:
        cdef SpaceView a = view_of(self.wanted), b = view_of(self.within)
        cdef int order, words = self.wanted.words
        cdef i64 x, y, in_a = slab * CONFIG_SLAB, end = min(in_a + CONFIG_SLAB, a.n_configs)
        cdef i64 in_b = count_before(&b, a.configs + 2 * words * in_a, words)
        for x in range(a.offsets[in_a], a.offsets[end]):
            self.found[x] = -1
        while in_a < end and in_b < b.n_configs:
            order = compare(a.configs + 2 * words * in_a, b.configs + 2 * words * in_b, words)
            if order == 0:
                y = b.offsets[in_b]
                for x in range(a.offsets[in_a], a.offsets[in_a + 1]):
                    while y < b.offsets[in_b + 1] and b.paths[y] < a.paths[x]:
                        y += 1
                    if y < b.offsets[in_b + 1] and b.paths[y] == a.paths[x]:
                        self.found[x] = y
            in_a += order <= 0
            in_b += order >= 0


def locate(wanted, within):
    """For each CSF of `wanted` its index in `within`, or -1."""
    cdef Locating job = Locating()
    job.wanted, job.within = Space(wanted), Space(within)
    job.found = result = np.empty(job.wanted.n_csfs, np.int32)
    run_tasks(<Task>Locating.locate_slab, <void*>job, job.wanted.n_slabs(), default_threads)
    return result
