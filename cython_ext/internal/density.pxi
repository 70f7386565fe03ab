# Spin-free density matrices. Each two connected CSFs are visited once, so the results are halves that
# the caller completes: one + its transpose in roots and orbitals, two + its three images.
#
# Uses: tasks, configurations, spin_paths, columns, couplings, blocks
# Provides: half_densities

@cython.final
cdef class DensitySweep(BlockSweep):
    cdef const double[:, ::1] coefficients  # [csf, root]
    cdef const double[::1] weights
    cdef double[:, :, :, :, ::1] one  # [thread, i, j, bra root, ket root]
    cdef double[:, :, :, ::1] two
    cdef bint with_two
    cdef int n_orbitals, n_roots
    cdef i64 offset, stride

    cdef void task(self, i64 index, int thread) noexcept nogil:
        if index % self.stride == self.offset:
            self.sweep_task(index, thread)

    cdef inline double averaged(self, u32 bra, u32 ket) noexcept nogil:
        cdef double total = 0
        cdef int root
        for root in range(self.n_roots):
            total += self.weights[root] * self.coefficients[bra, root] * self.coefficients[ket, root]
        return total

    cdef inline void add_one(self, int thread, int i, int j, u32 bra, u32 ket, double value) noexcept nogil:
        cdef int root
        for root in range(self.n_roots):
            axpy(
                value * self.coefficients[bra, root], &self.coefficients[ket, 0],
                &self.one[thread, i, j, root, 0], self.n_roots,
            )

    cdef void visit_row(self, int config, bint with_own_block, int thread) noexcept nogil:
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef const Selected* own = &self.selected[config]
        cdef const Link* link
        cdef const Column* column
        cdef const double* values
        cdef Match* matches = block.matches.data()
        cdef double sums[MAX_BRA_OPEN + 1]
        cdef const u64* ket = self.space.config(config)
        cdef double generator
        cdef size_t at
        cdef u32 csf
        cdef int found, words = self.space.words
        for at in range(block.links.size()):
            link = &block.links[at]
            memset(sums, 0, 16 if link.move.k != NO_ORBITAL else sizeof(sums))
            for csf in range(own.first, own.first + own.count):
                column = self.couplings.column(link.pattern | self.space.paths[csf], &block.coupling)
                for found in range(self.match(column, column.mask, &link.bra, link.narrow, False, matches)):
                    values = column_values(column) + matches[found].entry * column.width
                    axpy(link.sign * self.averaged(matches[found].csf, csf), values, sums, column.width)
                    if link.move.k == NO_ORBITAL:
                        generator = values[0]
                        orient_single(ket, words, link.move.i, link.move.j, &generator, 1)
                        self.add_one(thread, link.move.i, link.move.j, matches[found].csf, csf, generator)
            if self.with_two:
                self.add_two(ket, link.move, sums)
        if with_own_block:
            self.visit_own_block(config, thread)

    cdef void add_two(self, const u64* ket, Excitation move, double* sums) noexcept nogil:
        """For a single, e_ij,kk = n_k E_ij and e_ik,kj = -n_k E_ij / 2 - 2 T_ij . s_k."""
        cdef int k, others, shell = 0
        if move.k != NO_ORBITAL:
            if sums[0] != 0 or sums[1] != 0:
                atomic_add(&self.two[move.i, move.j, move.k, move.l], dot(channels_of(move, False), sums, 2))
                atomic_add(&self.two[move.i, move.l, move.k, move.j], dot(channels_of(move, True), sums, 2))
            return
        orient_single(ket, self.space.words, move.i, move.j, sums, 1 + count_open(ket, self.space.words))
        for k in range(self.n_orbitals):
            others = occupation(ket, self.space.words, k)
            shell += others == 1
            if others - (k == move.j):
                atomic_add(&self.two[move.i, move.j, k, k], (others - (k == move.j)) * sums[0])
            if others and k != move.i and k != move.j:
                atomic_add(&self.two[move.i, k, k, move.j], sums[shell] - 0.5 * sums[0] if others == 1 else -sums[0])

    cdef void visit_own_block(self, int config, int thread) noexcept nogil:
        cdef const u64* ket = self.space.config(config)
        cdef const Selected* own = &self.selected[config]
        cdef int p, q, n_p, n_q, words = self.space.words
        cdef double weight = 0
        cdef u32 csf
        for csf in range(own.first, own.first + own.count):
            weight += self.averaged(csf, csf)
        for p in range(self.n_orbitals):
            n_p = occupation(ket, words, p)
            if n_p == 0:
                continue
            for csf in range(own.first, own.first + own.count):
                self.add_one(thread, p, p, csf, csf, 0.5 * n_p)
            if not self.with_two:
                continue
            atomic_add(&self.two[p, p, p, p], 0.5 * weight * (n_p - 1))
            for q in range(p):
                n_q = occupation(ket, words, q)
                if n_q:
                    atomic_add(&self.two[p, p, q, q], 0.5 * weight * n_p * n_q)
                    atomic_add(&self.two[p, q, q, p], -0.25 * weight * n_p * n_q)
        if self.with_two:
            self.add_spin_exchange(ket, own, &self.block_scratch[thread])

    cdef void add_spin_exchange(self, const u64* ket, const Selected* own, BlockScratch* block) noexcept nogil:
        cdef u16 opens[MAX_BRA_OPEN]
        cdef int k, l, found, shells = list_open(ket, self.space.words, opens)
        cdef const Column* column
        cdef Match* matches = block.matches.data()
        cdef double total
        cdef u32 csf
        for l in range(shells):
            for k in range(l):
                total = 0
                for csf in range(own.first, own.first + own.count):
                    column = self.couplings.column(
                        exchange_pattern(shells, k, l) | self.space.paths[csf], &block.coupling
                    )
                    for found in range(self.match(column, column.mask, own, False, False, matches)):
                        total += self.averaged(matches[found].csf, csf) * column_values(column)[matches[found].entry]
                atomic_add(&self.two[opens[k], opens[l], opens[l], opens[k]], 0.5 * total)


def half_densities(
    Couplings couplings, space, side_masks, coefficients, weights, int threads, int offset, int stride
):
    """This process's share: one[i, j, bra, ket] for all roots and, given weights, their average two."""
    cdef DensitySweep sweep = DensitySweep()
    n, roots = space.n_orbitals, len(coefficients)
    sweep.couplings, sweep.threads, sweep.offset, sweep.stride = couplings, threads, offset, stride
    sweep.n_orbitals, sweep.n_roots, sweep.with_two = n, roots, weights is not None
    sweep.coefficients = np.ascontiguousarray(coefficients.T)
    sweep.weights = np.zeros(roots) if weights is None else weights
    sweep.one = one = np.zeros((threads, n, n, roots, roots))
    sweep.two = two = np.zeros((n if sweep.with_two else 0,) * 4)
    sweep.prepare(space, side_masks, np.ones(len(space.paths), bool), 2 if sweep.with_two else 1)
    run_tasks(<Task>DensitySweep.task, <void*>sweep, sweep.connections.tasks.size(), threads)
    return one.sum(axis=0), two
