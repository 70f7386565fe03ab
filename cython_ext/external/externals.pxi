# From pairs to <I mu|H|Psi> and diagonal elements, one external configuration at a time.
# Selection and PT2 differ only in what they do with these.
#
# Uses: configurations, spin_paths, columns, walks, couplings, integrals, batches, excitations, schedule, children,
#   amplitudes
# Provides: ExternalSweep

cdef enum:
    # A term is queued, looked up and applied this many terms apart. Each stage fetches what the next reads.
    # The gap must cover a trip to memory, and its columns must still be in the first cache when they are used.
    STAGE_GAP = 8
    RING = 4 * STAGE_GAP
    SMALLEST_WINDOW = 1024  # path ids

# One CSF of a parent acting through one pair. A term without a CSF ends a child, and one without a pair is idle.
cdef struct Term:
    u64 key  # of its column; without TABULATED for a walk, and only the path if the pair leads to its parent
    const Column* column  # NULL until it is looked up, and if the table lacks it
    const Pair* pair
    const ParentCsf* csf
    double least  # what a walk drops

cdef cppclass ExternalScratch:
    CouplingScratch coupling
    Children grouped  # those of one bucket
    Amplitudes amplitudes  # of the current child
    Vector[External] externals  # its large ones, with their diagonal elements
    double spin_energies[NARROW_IDS]  # by path id, where all are computed at once
    Term terms[RING]  # the queue
    u32 n_terms  # queued so far
    const Parent* itself  # the current child, if it is a parent too
    const Pair* weights_of  # the pair that `weights` belong to
    double weights[MAX_SHELL_PAIRS]  # the integrals that multiply a single's column, or a recoupling
    u64 child[MAX_CONFIG_WORDS]  # the current child's configuration


cdef class ExternalSweep(ClassSweep):
    """Estimates decide what is dropped: doubles below `cutoff`, a parent's CSFs below `csf_cutoff`, and
    children whose pairs add up to less than `child_cutoff`. Amplitudes up to `floor` are dropped too,
    and in walks the terms up to `term_cutoff`.
    With `largest_term` an amplitude is its largest term instead of their sum.
    """
    cdef Couplings couplings
    cdef const double[::1] energies
    cdef double csf_cutoff, child_cutoff, term_cutoff, floor, smallest_parent
    cdef double double_bound  # a double's element counts as this times a strict bound
    cdef bint largest_term
    cdef int n_roots, words
    cdef u32 window
    cdef PerThread[ExternalScratch] scratch

    cdef int attach(self, Excitations excitations, Couplings couplings, energies, i64 max_bytes) except -1:
        self.excitations, self.couplings, self.energies = excitations, couplings, energies
        self.n_roots, self.words = excitations.n_roots, excitations.words
        self.threads = excitations.threads
        cdef i64 each = max_bytes // self.threads
        cdef i64 id_bytes = amplitude_bytes(self.n_roots)
        self.window = self.window_for(min(each // 2, 1 << 30) // id_bytes)
        self.max_pairs = max(1 << 14, min(1 << 27, (each - self.window * id_bytes) * self.threads // 2 // PAIR_BYTES))
        couplings.prepare_diagonals(excitations.max_shells + 4)
        return 0

    cdef u32 window_for(self, i64 affordable):
        """A child of a parent that takes columns always fits."""
        cdef int spin = self.couplings.spin, most = self.excitations.max_shells + 4
        cdef i64 least = max(SMALLEST_WINDOW, path_count(min(self.couplings.walk_from + 2, most), spin))
        return max(1, min(max(least, affordable), path_count(most, spin)))

    cdef int sweep(self, classes) except -1:
        self.scratch.resize(self.threads)
        try:
            return ClassSweep.sweep(self, classes)
        finally:
            self.scratch.clear()

    cdef void visit(self, int thread, int shells, const External* externals, int count) noexcept nogil:
        """Called for each window of each child, in scratch[thread].child. The roots of a path id stand together."""

    cdef double least_term(self, const Pair* pair, int thread) noexcept nogil:
        """Terms that are bounded below this are of no use to the child that the pair leads to."""
        return self.csf_cutoff

    cdef void finish_bucket(self, i64 index, int thread) noexcept nogil:
        """`index` is that of its class in the sweep."""

    cdef void read_bucket(self, i64 index, Portion* portion, u32 bucket, int thread) noexcept nogil:
        cdef ExternalScratch* scratch = &self.scratch[thread]
        scratch.amplitudes.window, scratch.amplitudes.n_roots = self.window, self.n_roots
        scratch.amplitudes.largest_term = self.largest_term
        copy_bucket(portion, bucket, &scratch.grouped.pairs)
        if not scratch.grouped.pairs.empty():
            group_pairs(&scratch.grouped, self.double_bound, self.child_cutoff)
            widen_amplitudes(&scratch.amplitudes, self.ids_of_kind(scratch.grouped.most_kind))
            self.expand_pairs(scratch.grouped.pairs.data(), thread)
            self.finish_bucket(index, thread)

    @cython.final
    cdef inline u32 ids_of_kind(self, int kind) noexcept nogil:
        return path_count(2 * kind + (self.couplings.spin & 1), self.couplings.spin)

    @cython.final
    cdef void expand_pairs(self, Pair* pairs, int thread) noexcept nogil:
        """Terms are queued, so that their cache misses overlap with the arithmetic of earlier ones."""
        cdef ExternalScratch* scratch = &self.scratch[thread]
        cdef Pair* pair = NULL
        cdef const Parent* parent
        cdef const ParentCsf* csf
        cdef size_t child = 0
        cdef const int* order = scratch.grouped.order.data()
        cdef int at = 0, first, index, last = scratch.grouped.order.size() - 1
        cdef u64 pattern
        cdef double bound, sign, least
        cdef u32 n_terms, covered = 0
        scratch.weights_of = NULL
        while child < scratch.grouped.child_end.size():
            least, n_terms, first = self.least_term(pairs + order[at], thread), scratch.n_terms, at
            while at < scratch.grouped.child_end[child]:
                prefetch(pairs + order[min(at + 20, last)])
                prefetch(self.excitations.parent_at(pairs[order[min(at + 12, last)]].parent))
                parent = self.excitations.parent_at(pairs[order[min(at + 5, last)]].parent)
                prefetch(self.excitations.csf_of(parent, min(parent.n_csfs - 1, 4)))
                pair = pairs + order[at]
                parent = self.excitations.parent_at(pair.parent)
                at += 1
                if pair.move.i == NO_ORBITAL:
                    pattern, bound = 0, INFINITY
                else:
                    bound = size_of(pair, self.double_bound)
                    if bound * pair.weight < least:
                        continue
                    pattern = pattern_of(parent_config(parent), self.words, parent.shells, pair.move, &sign)
                    pattern ^= TABULATED * (parent.shells >= self.couplings.walk_from)
                    if not covered:
                        pair.weights[0] *= sign
                        pair.weights[1] *= sign
                for index in range(parent.n_csfs):
                    csf = self.excitations.csf_of(parent, index)
                    if pattern and (bound * csf.weight < least or csf.weight < self.smallest_parent):
                        break
                    self.queue(pattern | csf.path, pair, csf, least, scratch, thread)
            if scratch.n_terms != n_terms:
                self.queue(0, pair, NULL, 0, scratch, thread)
                covered += self.window
                if covered < self.ids_of_kind(pair.identity & DROPPED):
                    at = first
                    continue
            child, covered = child + 1, 0
        for at in range(RING):
            self.queue(0, NULL, NULL, 0, scratch, thread)

    @cython.final
    cdef inline void queue(
        self, u64 key, const Pair* pair, const ParentCsf* csf, double least, ExternalScratch* scratch, int thread
    ) noexcept nogil:
        """Takes one term in, and moves two earlier ones on by a stage. The call that queues term 20:

            term 20    prefetches the slot where its key would be in the coupling table
            term 12    reads its slot, which has arrived, and prefetches the column
            term 4     adds its column, which has arrived, to the amplitudes; or finishes its child

        So a child with two pairs of one CSF each is queued as: term, term, end of child.
        """
        cdef u32 newest = scratch.n_terms
        cdef Term* term = &scratch.terms[newest % RING]
        cdef const ColumnSlot* slot
        cdef int line
        scratch.n_terms += 1
        term.key, term.pair, term.csf, term.least = key, pair, csf, least
        self.couplings.prefetch_slot(key)

        term = &scratch.terms[(newest - STAGE_GAP) % RING]
        slot = self.couplings.stored(term.key) if term.key & TABULATED else NULL
        term.column = NULL
        if slot != NULL:
            term.column = column_of(slot)
            for line in range(0, min((4 + 8 * slot.header.width) * slot.header.count + 80, 1024), 64):
                prefetch(<const char*>term.column + line)

        term = &scratch.terms[(newest - 2 * STAGE_GAP) % RING]
        if term.csf == NULL:
            if term.pair != NULL:
                self.finish_child(term.pair, thread)
        elif not term.key & TABULATED:
            self.apply_walk(term, scratch)
        else:
            if term.column == NULL:
                term.column = self.couplings.column(term.key, &scratch.coupling)
            if term.pair.move.k == NO_ORBITAL:
                self.weigh(term.pair, scratch)
                add_column(&scratch.amplitudes, term.column, scratch.weights, term.column.width, csf_values(term.csf))
            else:
                add_column(&scratch.amplitudes, term.column, term.pair.weights, 2, csf_values(term.csf))

    @cython.final
    cdef inline void weigh(self, const Pair* pair, ExternalScratch* scratch) noexcept nogil:
        """For a single, or the recoupling of a parent's own spins."""
        cdef const u64* config = parent_config(self.excitations.parent_at(pair.parent))
        if scratch.weights_of != pair and pair.move.i == NO_ORBITAL:
            self.excitations.tables.gather_exchange(config, scratch.weights)
        elif scratch.weights_of != pair:
            self.excitations.tables.single_weights(config, pair.move.i, pair.move.j, scratch.weights)
        scratch.weights_of = pair

    @cython.final
    cdef void apply_walk(self, const Term* term, ExternalScratch* scratch) noexcept nogil:
        cdef const Parent* parent = self.excitations.parent_at(term.pair.parent)
        cdef Walk* walk = &scratch.coupling.walk
        cdef const double* weights = &term.pair.weights[0]
        cdef int shell, spin = self.couplings.spin
        # Where only the largest term counts, one below `least` changes nothing.
        cdef double least = term.least if self.largest_term else 0
        if term.pair.move.i == NO_ORBITAL:
            scratch.itself = parent
        if term.csf.weight == 0 or term.csf.weight < self.smallest_parent:
            return
        least = max(least, self.term_cutoff if parent.shells >= self.couplings.walk_from else 0) / term.csf.weight
        if term.pair.move.k == NO_ORBITAL:
            self.weigh(term.pair, scratch)
            weights = scratch.weights
        if term.pair.move.i != NO_ORBITAL:
            plan_excitation(walk, term.key, weights)
            add_walk(&scratch.amplitudes, walk, spin, least, csf_values(term.csf))
            return
        plan_recouplings(walk, term.csf.path, parent.shells)
        for shell in range(parent.shells - 1, 0, -1):
            weigh_recoupling(walk, shell, weights)
            if end_recoupling(walk, shell):
                add_walk(&scratch.amplitudes, walk, spin, least, csf_values(term.csf))

    @cython.final
    cdef void finish_child(self, const Pair* pair, int thread) noexcept nogil:
        cdef ExternalScratch* scratch = &self.scratch[thread]
        cdef double exchange[MAX_SHELL_PAIRS]
        cdef int at, count, shells = 2 * (pair.identity & DROPPED) + (self.couplings.spin & 1)
        cdef u32 path, n_ids = self.ids_of_kind(pair.identity & DROPPED)
        cdef double energy
        if scratch.itself != NULL:
            for at in range(scratch.itself.n_csfs):
                path = self.excitations.csf_of(scratch.itself, at).path
                forget_amplitude(&scratch.amplitudes, id_of_path(path, shells))
            scratch.itself = NULL
        count = list_large(&scratch.amplitudes, n_ids, self.floor)
        if count:
            if scratch.externals.size() < <size_t>count:
                scratch.externals.reserve(count)
                scratch.externals.resize(count)
            excite(parent_config(self.excitations.parent_at(pair.parent)), self.words, pair.move, scratch.child)
            energy = self.excitations.tables.configuration_energy(scratch.child)
            self.excitations.tables.gather_exchange(scratch.child, exchange)
            describe_externals(&scratch.amplitudes, count, scratch.externals.data())
            self.add_diagonals(count, shells, energy, exchange, scratch)
            self.visit(thread, shells, scratch.externals.data(), count)
        clear_amplitudes(&scratch.amplitudes, n_ids)

    @cython.final
    cdef inline void add_diagonals(
        self, int count, int shells, double energy, const double* exchange, ExternalScratch* scratch
    ) noexcept nogil:
        cdef External* externals = scratch.externals.data()
        cdef double diagonal = 0
        cdef int at
        if self.couplings.correlations[shells].empty():
            walk_diagonals(externals, count, shells, self.couplings.spin, energy, exchange)
        elif self.couplings.all_spin_energies(shells, count, exchange, scratch.spin_energies):
            for at in range(count):
                externals[at].diagonal = energy + scratch.spin_energies[externals[at].path_id]
        else:
            for at in range(count):
                if at == 0 or externals[at].path_id != externals[at - 1].path_id:
                    diagonal = energy + self.couplings.spin_energy(externals[at].path_id, shells, exchange)
                externals[at].diagonal = diagonal
