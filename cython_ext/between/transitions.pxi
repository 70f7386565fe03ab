# One-particle densities between two spaces over the same orbitals. Two configurations are one move apart if they
# share a residue of one electron, so both spaces list their residues and a sort brings the partners together.
# The residues are taken in portions by their hash, which bounds the memory and is how ranks divide the work.
#
# Uses: tasks, arrays, configurations, sorting, spaces, elements
# Provides: transition_densities, hopping_amplitudes

cdef enum:
    RESIDUE_SLAB = 2048  # sorted residues in one task
    # A residue's tie is, from the top: whether it is the ket's, its configuration, and the orbital that it lacks.
    KET_BIT = 62
    ORBITAL_BITS = 16
    PAIR_HOP = 4  # after the four kinds of move, which are 2 n_p + n_q - 1 in the ket


@cython.final
cdef class TransitionJob:
    cdef Space bra, ket
    cdef const double[:, ::1] bra_values, ket_values  # [csf, root]
    cdef int bra_spin, ket_spin
    cdef bint hopping  # each root with itself, by kind of move, and with residues of electron pairs too
    cdef u64 portion, n_portions
    cdef i64[::1] starts  # of each slab's residues
    cdef Keyed* residues
    cdef i64 count
    cdef double[:, :, :, :, ::1] out  # [thread, p, q, channel or kind, bra root and ket root]
    cdef double[:, ::1] sums  # [thread, as in Descent]

    cdef void list_slab(self, i64 slab, int thread) noexcept nogil:
        """Counts the portion's residues, or writes them once there is room."""
        cdef u64 is_ket = slab >= self.bra.n_slabs(), whole, key
        cdef i64 own = slab - self.bra.n_slabs() if is_ket else slab, index, at = self.starts[slab]
        cdef int words = self.bra.words, electron, count, taken
        cdef const u64* config
        cdef u16 orbitals[1024]
        for index in range(own * CONFIG_SLAB, self.ket.slab_end(own) if is_ket else self.bra.slab_end(own)):
            config = self.ket.config(index) if is_ket else self.bra.config(index)
            count, whole = list_electrons(config, words, orbitals), 0
            for electron in range(count):
                whole += scramble(orbitals[electron])
            count = 0
            for electron in range(words):
                count = append_bits(config[electron], electron, orbitals, count)
            for electron in range(count):
                for taken in range(1, 1 + (occupation(config, words, orbitals[electron]) if self.hopping else 1)):
                    key = whole - taken * scramble(orbitals[electron])
                    if (key >> 32) % self.n_portions == self.portion:
                        if self.residues != NULL:
                            self.residues[at].key = key
                            self.residues[at].tie = is_ket << KET_BIT | index << ORBITAL_BITS | orbitals[electron]
                        at += 1
        if self.residues == NULL:
            self.starts[slab] = at

    cdef void join_slab(self, i64 slab, int thread) noexcept nogil:
        """Each ket in the slab, with the bras that stand before it under the same key."""
        cdef i64 ket, bra, first = slab * RESIDUE_SLAB
        if stopping():
            return
        while first and self.residues[first - 1].key == self.residues[first].key:
            first -= 1
        for ket in range(slab * RESIDUE_SLAB, min((slab + 1) * RESIDUE_SLAB, self.count)):
            if self.residues[ket].key != self.residues[first].key:
                first = ket
            bra = first
            while self.residues[ket].tie >> KET_BIT and not self.residues[bra].tie >> KET_BIT:
                self.add_link(self.residues[bra].tie, self.residues[ket].tie ^ (1ULL << KET_BIT), thread)
                bra += 1

    cdef void add_link(self, u64 bra_tie, u64 ket_tie, int thread) noexcept nogil:
        cdef i64 bra = bra_tie >> ORBITAL_BITS, ket = ket_tie >> ORBITAL_BITS
        cdef int p = <u16>bra_tie, q = <u16>ket_tie, words = self.ket.words
        cdef const u64* config = self.ket.config(ket)
        cdef int held = occupation(config, words, q), moved = occupation(self.bra.config(bra), words, p)
        cdef Descent descent
        moved -= occupation(config, words, p)
        if distance(self.bra.config(bra), config, words) != 2 * moved:  # their hashes collide
            return
        if p != q:
            if moved == 1:
                plan_move(&descent, config, words, p, q)
                self.add_block(&descent, bra, ket, p, q, 2 * occupation(config, words, p) + held - 1, thread)
            else:
                plan_overlap(&descent, config, words)
                self.add_block(&descent, bra, ket, p, q, PAIR_HOP, thread)
        elif not self.hopping:
            if self.bra_spin == self.ket_spin:
                plan_overlap(&descent, config, words)
                descent.factor[0] = held
                self.add_block(&descent, bra, ket, p, p, 0, thread)
            if held == 1:
                plan_spin(&descent, config, words, p)
                self.add_block(&descent, bra, ket, p, p, 0, thread)

    cdef void add_block(self, Descent* descent, i64 bra, i64 ket, int p, int q, int kind, int thread) noexcept nogil:
        cdef int root, channel, n_bras = self.bra_values.shape[1], n_kets = self.ket_values.shape[1]
        cdef u32* paths = <u32*>&self.bra.paths[0]
        cdef double* sums = &self.sums[thread, 0]
        cdef i64 csf
        descent.bra_paths, descent.bra_values = paths, &self.bra_values[0, 0]
        descent.n_roots, descent.sums = n_bras, sums
        for csf in range(self.ket.offsets[ket], self.ket.offsets[ket + 1]):
            memset(sums, 0, 16 * n_bras)
            descent.ket_path = self.ket.paths[csf]
            descend(
                descent, descent.length, self.ket_spin, self.bra_spin, 0, paths + self.bra.offsets[bra],
                paths + self.bra.offsets[bra + 1], descent.factor[0], 0 if self.hopping else descent.factor[1],
            )
            for root in range(n_bras):
                if self.hopping:
                    self.out[thread, p, q, kind, root] += sums[root] * self.ket_values[csf, root]
                    continue
                for channel in range(2):
                    if sums[channel * n_bras + root] != 0:
                        axpy(
                            sums[channel * n_bras + root], &self.ket_values[csf, 0],
                            &self.out[thread, p, q, channel, root * n_kets], n_kets,
                        )

    cdef object run(self, bra, ket, shape, portions, int n_portions, int threads):
        cdef list keeper
        cdef Keyed* unsorted
        self.bra, self.bra_spin, self.bra_values = Space(bra.space), bra.space.spin, bra.coefficients.T.copy()
        self.ket, self.ket_spin, self.ket_values = Space(ket.space), ket.space.spin, ket.coefficients.T.copy()
        self.out = out = np.zeros((threads, bra.space.n_orbitals, bra.space.n_orbitals, *shape))
        self.sums, self.n_portions = np.zeros((threads, 2 * bra.n_roots + 16)), n_portions
        for portion in portions:
            self.portion, keeper = portion, []
            self.residues = NULL
            self.starts = counts = np.zeros(self.bra.n_slabs() + self.ket.n_slabs(), np.int64)
            run_tasks(<Task>TransitionJob.list_slab, <void*>self, len(counts), threads)
            self.starts, self.count = counts.cumsum() - counts, counts.sum()
            unsorted = <Keyed*>allocate(keeper, self.count * sizeof(Keyed))
            self.residues = unsorted
            run_tasks(<Task>TransitionJob.list_slab, <void*>self, len(counts), threads)
            self.residues = <Keyed*>allocate(keeper, self.count * sizeof(Keyed))
            sort_keyed(unsorted, self.residues, self.count, threads)
            run_tasks(<Task>TransitionJob.join_slab, <void*>self, pieces_of(self.count, RESIDUE_SLAB), threads, DIVIDED)
        return out.sum(axis=0)


def transition_densities(bra, ket, portions, int n_portions, int threads):
    """These portions' share of [p, q, channel, bra root and ket root]."""
    cdef TransitionJob job = TransitionJob()
    return job.run(bra, ket, (2, bra.n_roots * ket.n_roots), portions, n_portions, threads)


def hopping_amplitudes(wave, portions, int n_portions, int threads):
    """These portions' share of [p, q, kind, root]: <E_pq> by the ket's occupations, then <E_pq E_pq> / 2."""
    cdef TransitionJob job = TransitionJob()
    job.hopping = True
    return job.run(wave, wave, (PAIR_HOP + 1, wave.n_roots), portions, n_portions, threads)
