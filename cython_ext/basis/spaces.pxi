# Sorted sets of CSFs: configurations in `compare` order, each with its spin paths ascending.
#
# Uses: tasks, configurations
# Provides: Space, ConfigRef, config_precedes, sort_configs, configuration_order, subset, largest_sizes

cdef enum:
    CONFIG_SLAB = 4096  # configurations in one task of a pass over a space


@cython.final
cdef class Space:
    """A typed view of a CsfSpace."""
    cdef const u64[:, ::1] configs
    cdef const i64[::1] offsets  # of each configuration's first CSF
    cdef const u32[::1] paths
    cdef i64 n_configs, n_csfs
    cdef int words  # in one mask of orbitals

    def __init__(self, space):
        self.configs, self.offsets, self.paths = space.configs, space.offsets, space.paths
        self.n_configs = self.configs.shape[0]
        self.n_csfs = self.paths.shape[0]
        self.words = self.configs.shape[1] // 2

    cdef inline const u64* config(self, i64 index) noexcept nogil:
        return &self.configs[index, 0]

    cdef inline i64 size_of(self, i64 index) noexcept nogil:
        return self.offsets[index + 1] - self.offsets[index]

    cdef inline i64 n_slabs(self) noexcept nogil:
        return pieces_of(self.n_configs, CONFIG_SLAB)

    cdef inline i64 slab_end(self, i64 slab) noexcept nogil:
        return min((slab + 1) * CONFIG_SLAB, self.n_configs)


# A configuration in a list that is being sorted.
cdef struct ConfigRef:
    const u64* config
    int words  # in each of its two masks
    i64 index  # where it stood before


cdef bint config_precedes(const ConfigRef& a, const ConfigRef& b) noexcept nogil:
    return compare(a.config, b.config, a.words) < 0


cdef void sort_configs(const u64* configs, i64 count, int words, Vector[ConfigRef]* order) noexcept nogil:
    cdef i64 index
    order.resize(count)
    cdef ConfigRef* refs = order.data()
    for index in range(count):
        refs[index].config = configs + 2 * words * index
        refs[index].words = words
        refs[index].index = index
    sort(refs, refs + count, config_precedes)


def configuration_order(const u64[:, ::1] configs):
    """The permutation that puts configurations in the order of a space."""
    cdef Vector[ConfigRef] order
    cdef i64 index, count = configs.shape[0]
    cdef i64[::1] result = np.empty(count, np.int64)
    if count:
        sort_configs(&configs[0, 0], count, configs.shape[1] // 2, &order)
    for index in range(count):
        result[index] = order[index].index
    return np.asarray(result)


@cython.final
cdef class Subset:
    cdef Space space
    cdef const u8[::1] keep
    cdef i64[:, ::1] starts  # [slab, (configurations, CSFs)] that are kept before it
    cdef u64[:, ::1] configs
    cdef i64[::1] offsets
    cdef u32[::1] paths
    cdef int[::1] kept

    cdef void count_slab(self, i64 slab, int thread) noexcept nogil:
        cdef i64 config, csf, count, n_configs = 0, n_csfs = 0
        for config in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            count = 0
            for csf in range(self.space.offsets[config], self.space.offsets[config + 1]):
                count += self.keep[csf]
            n_configs, n_csfs = n_configs + (count > 0), n_csfs + count
        self.starts[slab + 1, 0], self.starts[slab + 1, 1] = n_configs, n_csfs

    cdef void fill_slab(self, i64 slab, int thread) noexcept nogil:
        cdef i64 config, csf, before, n_configs = self.starts[slab, 0], n_csfs = self.starts[slab, 1]
        for config in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            before = n_csfs
            for csf in range(self.space.offsets[config], self.space.offsets[config + 1]):
                if self.keep[csf]:
                    self.paths[n_csfs], self.kept[n_csfs] = self.space.paths[csf], csf
                    n_csfs += 1
            if n_csfs > before:
                memcpy(&self.configs[n_configs, 0], self.space.config(config), 16 * self.space.words)
                n_configs += 1
                self.offsets[n_configs] = n_csfs


def subset(space, keep):
    """The configs, offsets and paths of the marked CSFs, and their indices."""
    cdef Subset job = Subset()
    job.space, job.keep = Space(space), np.ascontiguousarray(keep, bool).view(np.uint8)
    if job.keep.shape[0] != job.space.n_csfs:
        raise ValueError("the marks do not match the space")
    job.starts = starts = np.zeros((job.space.n_slabs() + 1, 2), np.int64)
    run_tasks(<Task>Subset.count_slab, <void*>job, job.space.n_slabs(), default_threads)
    n_configs, n_csfs = np.cumsum(starts, axis=0, out=starts)[job.space.n_slabs()]
    job.configs = configs = np.empty((n_configs, 2 * job.space.words), np.uint64)
    job.offsets = offsets = np.empty(n_configs + 1, np.int64)
    job.paths = paths = np.empty(n_csfs, np.uint32)
    job.kept = kept = np.empty(n_csfs, np.int32)
    job.offsets[0] = 0
    run_tasks(<Task>Subset.fill_slab, <void*>job, job.space.n_slabs(), default_threads)
    return configs, offsets, paths, kept


@cython.final
cdef class Weighing:
    cdef Space space
    cdef const double[:, ::1] coefficients
    cdef double[::1] of_csfs, of_configs

    cdef void weigh_slab(self, i64 slab, int thread) noexcept nogil:
        cdef i64 config, csf, root
        for config in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            self.of_configs[config] = 0
            for csf in range(self.space.offsets[config], self.space.offsets[config + 1]):
                self.of_csfs[csf] = 0
                for root in range(self.coefficients.shape[0]):
                    self.of_csfs[csf] = max(self.of_csfs[csf], fabs(self.coefficients[root, csf]))
                self.of_configs[config] = max(self.of_configs[config], self.of_csfs[csf])


def largest_sizes(space, coefficients):
    """The largest |c| in any root: of each CSF, and of each configuration."""
    cdef Weighing job = Weighing()
    job.space, job.coefficients = Space(space), np.ascontiguousarray(coefficients)
    job.of_csfs, job.of_configs = result = np.empty(job.space.n_csfs), np.empty(job.space.n_configs)
    run_tasks(<Task>Weighing.weigh_slab, <void*>job, job.space.n_slabs(), default_threads)
    return result
