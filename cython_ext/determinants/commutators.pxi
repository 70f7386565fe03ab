# NEVPT2's amplitudes on a determinant K: x = <K|tau|Psi> and w = <K|[H, tau]|Psi>, for tau = a+_c a_u a_t with u < t,
# or the same without c or without t. With C for a+_c or 1, and A for the annihilators,
#
#   w[c, u, t] = f[c, u, t] - f[c, t, u] + g[u, t, c]          w[c, u] = g[u, c] - f[c, u]
#   f[c, t, u] = h_uq <C a_q a_t> + <uq||rs> <C a+_q a_s a_r a_t> + <ut||rs> <C a_r a_s> / 2
#   g[A, c]    = h_pc <a+_p A> + <pq||cr> <a+_p a+_q a_r A>
#
# summed over repeated spin orbitals, with r < s and p < q. No density matrix is formed.
#
# Uses: tasks, neighbours
# Provides: Commutators

cdef enum:
    BRAS_AT_ONCE = 8

cdef cppclass CommutatorScratch:
    Vector[double] x, f, g  # x is laid out like f
    Vector[int] touched  # the operators with an x, if there is no w


@cython.final
cdef class Commutators(NeighbourSweep):
    """For operators of one spin and irrep. With `projection`, the amplitudes are contracted with its columns.

    Without integrals it gives x alone, which costs far less.
    """
    cdef const double[:, ::1] one, projection
    cdef const double[:, :, :, ::1] two
    cdef const i64[:, ::1] operators  # as in DrawJob
    cdef const int[::1] operator_at  # by the place in x
    cdef const double[::1] rates
    cdef bint has_creator, has_pair, with_w
    cdef i64 m, seconds  # spin orbitals, and values of t
    cdef PerThread[CommutatorScratch] scratch
    cdef int threads
    cdef const u64[:, ::1] bras
    cdef double[:, :, ::1] out
    cdef double[::1] intensities

    def __init__(self, kets, one, two, operators, projection, int threads):
        self.has_creator, self.has_pair = operators[0, 0] >= 0, operators[0, 2] >= 0
        self.with_w = two is not None
        self.prepare(kets, 1 + self.with_w + self.has_pair, 1 + self.has_pair)
        self.one, self.two, self.operators, self.projection = one, two, operators, projection
        self.m, self.seconds, self.threads = 2 * self.n, 2 * self.n if self.has_pair else 1, threads
        self.scratch.resize(threads)
        c, u, t = np.maximum(operators, 0).T
        operator_at = np.zeros(self.row(self.m, 0), np.int32)
        operator_at[(c * self.seconds + t) * self.m + u] = np.arange(len(operators))
        self.operator_at = operator_at

    cdef inline i64 row(self, i64 first, i64 second) noexcept nogil:
        return (first * self.seconds + second) * self.m

    cdef inline void add_bare(self, double* row, int q, double value) noexcept nogil:
        """row[u] += value h_uq"""
        cdef int start = self.n * (q >= self.n)
        axpy(value, &self.one[q - start, 0], row + start, self.n)

    cdef inline void add_repulsion(self, double* row, int q, int r, int s, double value) noexcept nogil:
        """row[u] += value <uq||rs>"""
        cdef int of_q = self.n * (q >= self.n), of_r = self.n * (r >= self.n), of_s = self.n * (s >= self.n)
        if of_q == of_s:
            axpy(value, &self.two[q - of_q, s - of_s, r - of_r, 0], row + of_r, self.n)
        if of_q == of_r:
            axpy(-value, &self.two[q - of_q, r - of_r, s - of_s, 0], row + of_s, self.n)

    cdef void add_product(
        self, const int* created, int n_created, const int* removed, int n_removed, double value, int thread
    ) noexcept nogil:
        cdef CommutatorScratch* own = &self.scratch[thread]
        cdef double* f = own.f.data()
        cdef double signed_value
        cdef int c = created[0] if self.has_creator else 0, at, first, second, t
        if n_removed == self.fewest_removed:
            self.add_amplitude(own, c, removed[0], removed[1] if self.has_pair else 0, value)
            return
        # Each annihilator in turn is moved to the end, for f, or to the front, for g.
        for at in range(n_removed):
            first, second = removed[at == 0], removed[2 - (at == 2)] if self.has_pair else 0
            signed_value = -value if at & 1 else value
            if self.has_creator:
                self.add_repulsion(own.g.data() + self.row(first, second), removed[at], c, created[1], signed_value)
            if not self.has_pair:
                if at:
                    break
                first, second = removed[0], removed[1]
            t = removed[at] if self.has_pair else 0
            self.add_repulsion(f + self.row(c, t), created[n_created - 1], first, second, -signed_value)
            if self.has_creator:
                self.add_repulsion(f + self.row(created[1], t), c, first, second, signed_value)

    cdef void add_amplitude(self, CommutatorScratch* own, int c, int u, int t, double value) noexcept nogil:
        cdef double* f = own.f.data()
        cdef int other
        own.x[self.row(c, t) + u] = value
        if not self.with_w:
            own.touched.push_back(self.operator_at[self.row(c, t) + u])
            return
        self.add_bare(f + self.row(c, t), u, value)
        if self.has_creator:
            self.add_bare(own.g.data() + self.row(u, t), c, value)
        if self.has_pair:
            self.add_bare(f + self.row(c, u), t, -value)
            for other in range(self.m):
                self.add_repulsion(f + self.row(c, other), other, u, t, 0.5 * value)

    cdef void collect(self, i64 bra, CommutatorScratch* own) noexcept nogil:
        """Clears what it reads. The rest of the scratch is never read."""
        cdef double amplitudes[2]
        cdef double* f = own.f.data()
        cdef i64 number, at, c, u, t, place
        cdef int kind
        for number in range(self.operators.shape[0] if self.with_w else <i64>own.touched.size()):
            at = number if self.with_w else own.touched[number]
            c, u, t = max(self.operators[at, 0], 0), self.operators[at, 1], max(self.operators[at, 2], 0)
            place = self.row(c, t) + u
            amplitudes[0], amplitudes[1] = own.x[place], -f[place]
            own.x[place] = f[place] = 0
            if self.has_pair:
                amplitudes[1] += f[self.row(c, u) + t]
                f[self.row(c, u) + t] = 0
            if self.has_creator:
                amplitudes[1] += own.g[self.row(u, t) + c]
                own.g[self.row(u, t) + c] = 0
            self.intensities[bra] += self.rates[at] * amplitudes[0] * amplitudes[0]
            for kind in range(2):
                if self.projection is None:
                    self.out[kind, bra, at] = amplitudes[kind]
                elif amplitudes[kind] != 0:
                    axpy(amplitudes[kind], &self.projection[at, 0], &self.out[kind, bra, 0], self.out.shape[2])
        own.touched.clear()

    cdef void evaluate_some(self, i64 task, int thread) noexcept nogil:
        cdef CommutatorScratch* own = &self.scratch[thread]
        cdef i64 bra, size = self.row(self.m if self.has_creator else 1, 0)
        own.x.resize(size)
        own.f.resize(size)
        own.g.resize(size)
        for bra in range(task * BRAS_AT_ONCE, min((task + 1) * BRAS_AT_ONCE, self.bras.shape[0])):
            self.visit_kets(&self.bras[bra, 0], 1, thread)
            self.collect(bra, own)

    def evaluate(self, bras, rates):
        """[(x, w), determinant, operator or column], and for each determinant the sum of rate x^2."""
        width = self.operators.shape[0] if self.projection is None else self.projection.shape[1]
        self.bras, self.rates = bras, rates
        self.out, self.intensities = result = np.zeros((2, len(bras), width)), np.zeros(len(bras))
        run_tasks(<Task>Commutators.evaluate_some, <void*>self, pieces_of(len(bras), BRAS_AT_ONCE), self.threads)
        return result
