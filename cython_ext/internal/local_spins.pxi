# The correlations of the orbitals' spins, which change no configuration and so need no search for links.
#
# Uses: tasks, configurations, spaces, spin_paths, walks, bras
# Provides: group_spin_correlations

cdef enum:
    LOCAL_SPIN_PARTS = 64  # summed apart, so that the result does not depend on the threads


@cython.final
cdef class LocalSpinJob:
    cdef Space space
    cdef const double[::1] coefficients
    cdef const i64[::1] group_of
    cdef double[:, :, ::1] parts
    cdef Vector[Walk] walks

    cdef void add_part(self, i64 part, int thread) noexcept nogil:
        cdef double correlations[MAX_SHELL_PAIRS]
        cdef u16 opens[MAX_BRA_OPEN]
        cdef Vector[Met] met
        cdef double one = 1, weight
        cdef i64 config = part, first, count, a, b
        cdef int shells, at
        while config < self.space.n_configs:
            first, count = self.space.offsets[config], self.space.size_of(config)
            shells = list_open(self.space.config(config), self.space.words, opens)
            met.resize(count)
            find_spin_correlations(
                &self.walks[thread], &self.space.paths[first], count, shells, &self.coefficients[first], &one, 1,
                met.data(), correlations,
            )
            weight = dot(&self.coefficients[first], &self.coefficients[first], count)
            for at in range(shells):
                self.parts[part, self.group_of[opens[at]], self.group_of[opens[at]]] += 0.375 * weight
            for at in range(shells * (shells - 1) // 2):
                a, b = self.group_of[opens[SHELL_PAIRS[at][0]]], self.group_of[opens[SHELL_PAIRS[at][1]]]
                self.parts[part, a, b] -= 0.5 * correlations[at]
            config += LOCAL_SPIN_PARTS


def group_spin_correlations(space, coefficients, group_of, int threads):
    """<S_A . S_B> of one vector, where orbital p is in group group_of[p]."""
    cdef LocalSpinJob job = LocalSpinJob()
    job.space, job.coefficients, job.group_of = Space(space), coefficients, group_of
    job.parts = parts = np.zeros((LOCAL_SPIN_PARTS, group_of.max() + 1, group_of.max() + 1))
    job.walks.resize(threads)
    run_tasks(<Task>LocalSpinJob.add_part, <void*>job, LOCAL_SPIN_PARTS, threads)
    half = parts.sum(axis=0)
    return half + half.T
