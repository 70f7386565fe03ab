# Spin-free density matrices. Each two connected CSFs are visited once, which gives halves. Two then gains its
# three images here, and the caller adds to one its transpose in roots and orbitals.
#
# Uses: tasks, configurations, spin_paths, columns, bras, couplings, blocks
# Provides: half_densities

cdef enum:
    SWAP_TILE = 32


@cython.final
cdef class DensitySweep(BlockSweep):
    cdef const double[:, ::1] coefficients  # [csf, root]
    cdef const double[::1] weights, ones
    cdef double[:, :, :, :, ::1] one  # [thread, i, j, bra root, ket root]
    cdef double[:, :, :, ::1] two
    cdef double[::1] folded  # in place of two
    cdef bint with_two, folds
    cdef int n_orbitals, n_roots

    cdef inline double averaged(self, u32 bra, u32 ket) noexcept nogil:
        return weighted_product(&self.coefficients[0, 0], &self.weights[0], self.n_roots, bra, ket)

    cdef inline void add_one(self, int thread, int i, int j, u32 bra, u32 ket, double value) noexcept nogil:
        cdef int root
        for root in range(self.n_roots):
            axpy(
                value * self.coefficients[bra, root], &self.coefficients[ket, 0],
                &self.one[thread, i, j, root, 0], self.n_roots,
            )

    cdef inline void add_term(self, i64 p, i64 q, i64 r, i64 s, double value) noexcept nogil:
        if self.folds:
            atomic_add(&self.folded[triangle(triangle(p, q), triangle(r, s))], value)
        else:
            atomic_add(&self.two[p, q, r, s], value)

    cdef void visit_row(self, int config, bint with_own_block, int thread) noexcept nogil:
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef const Selected* own = &self.selected[config]
        cdef const Link* link
        cdef double sums[MAX_BRA_OPEN + 1]
        cdef const u64* ket = self.space.config(config)
        cdef size_t at
        cdef u32 csf
        cdef bint walked = count_open(ket, self.space.words) >= self.couplings.walk_from
        for at in range(block.links.size()):
            link = &block.links[at]
            memset(sums, 0, 16 if link.move.k != NO_ORBITAL else sizeof(sums))
            for csf in range(own.first, own.first + own.count):
                if walked:
                    self.add_walked(ket, link, csf, sums, thread)
                else:
                    self.add_tabulated(ket, link, csf, sums, thread)
            if self.with_two:
                self.add_two(ket, link.move, sums)
        if with_own_block:
            self.visit_own_block(config, thread)

    cdef inline void add_tabulated(
        self, const u64* ket, const Link* link, u32 csf, double* sums, int thread
    ) noexcept nogil:
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef const Column* column = self.couplings.column(link.pattern | self.space.paths[csf], &block.coupling)
        cdef Match* matches = block.matches.data()
        cdef const double* values
        cdef int found
        for found in range(self.match(column, column.mask, &link.bra, link.narrow, False, matches)):
            values = column_values(column) + matches[found].entry * column.width
            self.add_entry(ket, link, matches[found].csf, csf, values, column.width, sums, thread)

    cdef void add_walked(self, const u64* ket, const Link* link, u32 csf, double* sums, int thread) noexcept nogil:
        """With all its integrals 1, a walk's slopes are the values of a column."""
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef double values[MAX_BRA_OPEN + 1]
        cdef const Met* met = block.met.data()
        cdef int found
        for found in range(self.meet(link, self.space.paths[csf], &self.ones[0], False, block)):
            if link.move.k != NO_ORBITAL:
                self.add_entry(ket, link, met[found].index, csf, met[found].value, 2, sums, thread)
                continue
            memset(values, 0, sizeof(values))
            add_slopes(&block.coupling.walk, self.space.paths[met[found].index], 1, values)
            self.add_entry(ket, link, met[found].index, csf, values, 1 + key_shells(link.pattern), sums, thread)

    cdef inline void add_entry(
        self, const u64* ket, const Link* link, u32 bra, u32 csf, const double* values, int width, double* sums,
        int thread,
    ) noexcept nogil:
        cdef double generator = values[0]
        axpy(link.sign * self.averaged(bra, csf), values, sums, width)
        if link.move.k == NO_ORBITAL:
            orient_single(ket, self.space.words, link.move.i, link.move.j, &generator, 1)
            self.add_one(thread, link.move.i, link.move.j, bra, csf, generator)

    cdef void add_two(self, const u64* ket, Excitation move, double* sums) noexcept nogil:
        """For a single, e_ij,kk = n_k E_ij and e_ik,kj = -n_k E_ij / 2 - 2 T_ij . s_k."""
        cdef int k, others, shell = 0
        if move.k != NO_ORBITAL:
            if sums[0] != 0 or sums[1] != 0:
                self.add_term(move.i, move.j, move.k, move.l, dot(channels_of(move, False), sums, 2))
                self.add_term(move.i, move.l, move.k, move.j, dot(channels_of(move, True), sums, 2))
            return
        orient_single(ket, self.space.words, move.i, move.j, sums, 1 + count_open(ket, self.space.words))
        for k in range(self.n_orbitals):
            others = occupation(ket, self.space.words, k)
            shell += others == 1
            if others - (k == move.j):
                self.add_term(move.i, move.j, k, k, (others - (k == move.j)) * sums[0])
            if others and k != move.i and k != move.j:
                self.add_term(move.i, k, k, move.j, sums[shell] - 0.5 * sums[0] if others == 1 else -sums[0])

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
            self.add_term(p, p, p, p, 0.5 * weight * (n_p - 1))
            for q in range(p):
                n_q = occupation(ket, words, q)
                if n_q:
                    self.add_term(p, p, q, q, 0.5 * weight * n_p * n_q)
                    self.add_term(p, q, q, p, -0.25 * weight * n_p * n_q)
        if self.with_two:
            self.add_spin_exchange(ket, own, &self.block_scratch[thread])

    cdef void add_spin_exchange(self, const u64* ket, const Selected* own, BlockScratch* block) noexcept nogil:
        cdef u16 opens[MAX_BRA_OPEN]
        cdef double correlations[MAX_SHELL_PAIRS]
        cdef int pair, k, l, shells = list_open(ket, self.space.words, opens)
        find_spin_correlations(
            &block.coupling.walk, &self.space.paths[own.first], own.count, shells, &self.coefficients[own.first, 0],
            &self.weights[0], self.n_roots, block.met.data(), correlations,
        )
        for pair in range(shells * (shells - 1) // 2):
            k, l = opens[SHELL_PAIRS[pair][0]], opens[SHELL_PAIRS[pair][1]]
            self.add_term(k, l, l, k, 0.5 * correlations[pair])

    cdef void swap_electrons(self, i64 band, int thread) noexcept nogil:
        """two_pqrs += two_rspq, in tiles of the matrix over orbital pairs."""
        cdef double* two = &self.two[0, 0, 0, 0]
        cdef i64 tile, row, column, size = self.n_orbitals * self.n_orbitals
        for tile in range(band + 1):
            for row in range(band * SWAP_TILE, min((band + 1) * SWAP_TILE, size)):
                for column in range(tile * SWAP_TILE, min((tile + 1) * SWAP_TILE, row + 1)):
                    two[row * size + column] += two[column * size + row]
                    two[column * size + row] = two[row * size + column]

    cdef void swap_sides(self, i64 pair, int thread) noexcept nogil:
        """two_pqrs += two_qpsr"""
        cdef int r, s, p = pair // self.n_orbitals, q = pair % self.n_orbitals
        for r in range(self.n_orbitals if q <= p else 0):
            for s in range(self.n_orbitals if q < p else r + 1):
                self.two[p, q, r, s] += self.two[q, p, s, r]
                self.two[q, p, s, r] = self.two[p, q, r, s]


def half_densities(
    Couplings couplings, space, side_masks, coefficients, weights, int threads, int offset, int stride, int workers,
    bint folded=False,
):
    """This process's share: one[i, j, bra, ket] for all roots and, given weights, their average two.

    A `folded` two is packed as the integrals are, and holds a quarter of the sum of the elements that meet each.
    """
    cdef DensitySweep sweep = DensitySweep()
    n, roots = space.n_orbitals, len(coefficients)
    sweep.couplings, sweep.threads = couplings, threads
    sweep.n_orbitals, sweep.n_roots, sweep.with_two = n, roots, weights is not None
    sweep.coefficients = np.ascontiguousarray(coefficients.T)
    sweep.weights = np.zeros(roots) if weights is None else weights
    sweep.ones = np.ones(MAX_BRA_OPEN + 1)
    sweep.one = one = np.zeros((threads, n, n, roots, roots))
    sweep.two = two = np.zeros((n if sweep.with_two and not folded else 0,) * 4)
    sweep.folds, sweep.folded = folded, np.zeros(triangle(triangle(n, 0), 0) if folded else 0)
    sweep.prepare(space, side_masks, np.ones(len(space.paths), bool), 2 if sweep.with_two else 1, workers)
    run_tasks(
        <Task>BlockSweep.sweep_task, <void*>sweep, sweep.connections.tasks.size(), threads, DIVIDED, offset, stride
    )
    run_tasks(<Task>DensitySweep.swap_electrons, <void*>sweep, pieces_of(len(two) ** 2, SWAP_TILE), threads)
    run_tasks(<Task>DensitySweep.swap_sides, <void*>sweep, len(two) ** 2, threads)
    return one.sum(axis=0), np.asarray(sweep.folded) if folded else two
