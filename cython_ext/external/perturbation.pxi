# The Epstein-Nesbet sum over classes of externals, for all roots at once.
#
# Uses: couplings, excitations, amplitudes, externals
# Provides: Perturbation

cdef enum:
    ENERGY = 0
    RAISING = 1  # the part of it with a wrong-sign denominator
    LARGEST_COEFFICIENT = 2
    PAIRS = 3
    N_SUMS = 4


cdef inline void add_externals(const External* externals, int count, double energy, double* sums) noexcept nogil:
    cdef double gap, coefficient, term, total = 0, raising = 0, largest = sums[LARGEST_COEFFICIENT]
    cdef int at
    for at in range(count):
        gap = energy - externals[at].diagonal
        # An exact degeneracy must give a finite number; the intruder warning then names it.
        coefficient = externals[at].amplitude / (gap if fabs(gap) > 1e-8 else -1e-8)
        term = coefficient * externals[at].amplitude
        total += term
        raising += term + fabs(term)
        largest = max(largest, fabs(coefficient))
    sums[ENERGY] += total
    sums[RAISING] += raising / 2
    sums[LARGEST_COEFFICIENT] = largest


@cython.final
cdef class Perturbation(ExternalSweep):
    cdef double[:, :, ::1] sums, unfinished  # by class
    cdef Mutex lock
    cdef double[:, :, ::1] running  # by thread, padded so that threads share no cache line

    def __init__(self, Excitations excitations, Couplings couplings, energies, i64 max_bytes):
        self.attach(excitations, couplings, energies, max_bytes)
        self.double_bound = 0.5  # typical: only the loose sweep drops a parent's CSFs

    def evaluate(
        self, classes, *, double cutoff, double csf_cutoff, double child_cutoff, double floor, double term_cutoff=0
    ):
        """[class, root, (energy, raising part, largest coefficient, pairs)]; NaN if interrupted."""
        self.cutoff, self.csf_cutoff, self.child_cutoff, self.floor = cutoff, csf_cutoff, child_cutoff, floor
        self.term_cutoff = term_cutoff
        self.sums = result = np.full((len(classes), self.n_roots, N_SUMS), np.nan)
        self.unfinished = np.zeros_like(result)
        self.running = np.zeros((self.excitations.threads, self.n_roots + 4, N_SUMS))
        self.sweep(classes)
        return result

    cdef void visit(self, int thread, int shells, const External* externals, int count) noexcept nogil:
        cdef double* sums = &self.running[thread, 0, 0]
        cdef int at
        if self.n_roots == 1:
            add_externals(externals, count, self.energies[0], sums)
            return
        for at in range(count):
            add_externals(externals + at, 1, self.energies[externals[at].root], sums + N_SUMS * externals[at].root)

    cdef void finish_bucket(self, i64 index, int thread) noexcept nogil:
        cdef double* sums
        cdef const double* added
        cdef int root
        self.lock.lock()
        for root in range(self.n_roots):
            sums, added = &self.unfinished[index, root, 0], &self.running[thread, root, 0]
            sums[ENERGY] += added[ENERGY]
            sums[RAISING] += added[RAISING]
            sums[LARGEST_COEFFICIENT] = max(sums[LARGEST_COEFFICIENT], added[LARGEST_COEFFICIENT])
        self.lock.unlock()
        memset(&self.running[thread, 0, 0], 0, 8 * N_SUMS * self.n_roots)

    cdef void finish_class(self, i64 index) noexcept nogil:
        cdef int root
        for root in range(self.n_roots):
            self.unfinished[index, root, PAIRS] = self.pair_counts[index]
        memcpy(&self.sums[index, 0, 0], &self.unfinished[index, 0, 0], 8 * N_SUMS * self.n_roots)
