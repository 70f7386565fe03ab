# Sorted sets of CSFs: configurations in `compare` order, each with its spin paths ascending.
#
# Uses: configurations
# Provides: Space, ConfigRef, sort_configs, configuration_order, unite, locate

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


def unite(first, second):
    """The configs, offsets and paths of the union of two spaces."""
    cdef Space a = Space(first), b = Space(second)
    configs_array = np.empty((a.n_configs + b.n_configs, 2 * a.words), np.uint64)
    offsets_array = np.zeros(a.n_configs + b.n_configs + 1, np.int64)
    paths_array = np.empty(a.n_csfs + b.n_csfs, np.uint32)
    cdef u64[:, ::1] configs = configs_array
    cdef i64[::1] offsets = offsets_array
    cdef u32[::1] paths = paths_array
    cdef i64 in_a = 0, in_b = 0, x = 0, y = 0, n_configs = 0, n_csfs = 0
    cdef int order
    with nogil:
        while in_a < a.n_configs or in_b < b.n_configs:
            if in_a == a.n_configs or in_b == b.n_configs:
                order = 1 if in_a == a.n_configs else -1
            else:
                order = compare(a.config(in_a), b.config(in_b), a.words)
            memcpy(&configs[n_configs, 0], a.config(in_a) if order <= 0 else b.config(in_b), 16 * a.words)
            in_a += order <= 0
            in_b += order >= 0
            while x < a.offsets[in_a] or y < b.offsets[in_b]:
                if y == b.offsets[in_b] or (x < a.offsets[in_a] and a.paths[x] <= b.paths[y]):
                    paths[n_csfs] = a.paths[x]
                    y += y < b.offsets[in_b] and a.paths[x] == b.paths[y]
                    x += 1
                else:
                    paths[n_csfs] = b.paths[y]
                    y += 1
                n_csfs += 1
            n_configs += 1
            offsets[n_configs] = n_csfs
    return configs_array[:n_configs].copy(), offsets_array[:n_configs + 1].copy(), paths_array[:n_csfs].copy()


def locate(wanted, within):
    """For each CSF of `wanted` its index in `within`, or -1."""
    cdef Space a = Space(wanted), b = Space(within)
    result = np.full(a.n_csfs, -1, np.int32)
    cdef int[::1] found = result
    cdef i64 in_a = 0, in_b = 0, x, y
    cdef int order
    with nogil:
        while in_a < a.n_configs and in_b < b.n_configs:
            order = compare(a.config(in_a), b.config(in_b), a.words)
            if order == 0:
                y = b.offsets[in_b]
                for x in range(a.offsets[in_a], a.offsets[in_a + 1]):
                    while y < b.offsets[in_b + 1] and b.paths[y] < a.paths[x]:
                        y += 1
                    if y < b.offsets[in_b + 1] and b.paths[y] == a.paths[x]:
                        found[x] = y
            in_a += order <= 0
            in_b += order >= 0
    return result
