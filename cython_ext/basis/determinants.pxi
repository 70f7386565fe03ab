# The expansion of CSFs in determinants.
#
# Uses: tasks, configurations, spaces
# Provides: expand_in_determinants, spin_overlaps

@cython.final
cdef class DeterminantJob:
    cdef Space space
    cdef const double[:, ::1] coefficients
    cdef int excess  # 2M
    cdef double threshold
    cdef Vector[i64] configs
    cdef Vector[u32] downs
    cdef Vector[double] values

    cdef void expand(self, i64 unused, int thread) noexcept nogil:
        cdef i64 config
        cdef int shells, n_down
        cdef u64 downs, carry
        for config in range(self.space.n_configs):
            shells = count_open(self.space.config(config), self.space.words)
            n_down = (shells - self.excess) // 2
            downs = (1ULL << n_down) - 1
            while downs < 1ULL << shells:
                self.add_determinant(config, shells, downs)
                if n_down == 0:
                    break
                # The next larger number with as many set bits: 0b0110 gives 0b1001.
                carry = downs + (downs & (~downs + 1))
                downs = carry | ((downs ^ carry) >> (2 + lowest_bit(downs)))

    cdef void add_determinant(self, i64 config, int shells, u32 downs) noexcept nogil:
        cdef size_t start = self.values.size()
        cdef i64 csf, root, n_roots = self.coefficients.shape[0]
        cdef double overlap, largest = 0
        self.values.resize(start + n_roots)
        for csf in range(self.space.offsets[config], self.space.offsets[config + 1] if n_roots else 0):
            overlap = spin_overlap(self.space.paths[csf], downs, shells)
            for root in range(n_roots):
                self.values[start + root] += overlap * self.coefficients[root, csf]
        for root in range(n_roots):
            largest = max(largest, fabs(self.values[start + root]))
        if largest > self.threshold:
            self.configs.push_back(config)
            self.downs.push_back(downs)
        else:
            self.values.resize(start)


cdef double spin_overlap(u32 path, u32 downs, int shells) noexcept nogil:
    """The product of Clebsch-Gordan coefficients along a path, for one string of spins."""
    cdef int shell, sign, spin = 0, projection = 0
    cdef double square = 1, phase = 1
    for shell in range(shells):
        sign = -1 if (downs >> shell) & 1 else 1
        projection += sign
        if (path >> shell) & 1:
            square *= (spin + 1 - sign * projection) / (2.0 * spin + 2)
            phase *= -sign
            spin -= 1
        else:
            square *= (spin + 1 + sign * projection) / (2.0 * spin + 2)
            spin += 1
        if square == 0:
            return 0
    return phase * sqrt(square)


def expand_in_determinants(space, coefficients, double threshold, excess=None):
    """For each determinant above the threshold: its configuration, a bit for each open shell
    that holds a down spin, and its coefficients, with spin orbitals ordered 1a 1b 2a 2b. `excess` is 2M, by default 2S.
    """
    cdef DeterminantJob job = DeterminantJob()
    job.space, job.coefficients, job.threshold = Space(space), coefficients, threshold
    job.excess = space.spin if excess is None else excess
    run_tasks(<Task>DeterminantJob.expand, <void*>job, 1, 1)
    cdef i64 count = job.configs.size()
    cdef i64[::1] configs = np.empty(count, np.int64)
    cdef u32[::1] downs = np.empty(count, np.uint32)
    cdef double[:, ::1] values = np.empty((count, len(coefficients)))
    if count:
        memcpy(&configs[0], job.configs.data(), 8 * count)
        memcpy(&downs[0], job.downs.data(), 4 * count)
    if job.values.size():
        memcpy(&values[0, 0], job.values.data(), 8 * job.values.size())
    return np.asarray(configs), np.asarray(downs), np.asarray(values)


def spin_overlaps(const u32[::1] paths, const u32[::1] downs, const i64[::1] shells):
    cdef double[::1] overlaps = np.empty(len(paths))
    cdef i64 at
    for at in range(len(paths)):
        overlaps[at] = spin_overlap(paths[at], downs[at], shells[at])
    return np.asarray(overlaps)
