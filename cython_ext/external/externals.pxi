# From pairs to <I mu|H|Psi> and diagonal elements, one external configuration at a time.
# Selection and PT2 differ only in what they do with these.
#
# Uses: tasks, configurations, spin_paths, columns, couplings, integrals, excitations, children
# Provides: External, ExternalSweep

cdef enum:
    # A term is queued, looked up and applied this many terms apart. Each stage fetches what the next reads.
    # The gap must cover a trip to memory, and its columns must still be in the first cache when they are used.
    STAGE_GAP = 8
    RING = 4 * STAGE_GAP

# One CSF of a parent acting through one pair. A term without a CSF ends a child, and one without a pair is idle.
cdef struct Term:
    u64 key  # of its column; only the path if the pair leads from a parent to itself
    const Column* column  # NULL until it is looked up, and if the table lacks it
    const Pair* pair
    const ParentCsf* csf

# An external CSF with an amplitude above the floor.
cdef struct External:
    u32 path_id
    int root
    double amplitude  # <I|H|Psi>, or its largest term
    double diagonal  # H_II

cdef cppclass ExternalScratch:
    Buckets buckets  # the pairs of one class
    CouplingScratch coupling
    Children grouped  # those of one bucket
    Vector[double] amplitudes  # [path id, root] of the current child; all zero between children
    Vector[u32] above_floor  # places in `amplitudes`
    Vector[External] externals  # the same, with their diagonal elements
    double spin_energies[NARROW_IDS]  # by path id, where all are computed at once
    Term terms[RING]  # the queue
    u32 n_terms  # queued so far
    const Parent* itself  # the current child, if it is a parent too
    const Pair* weights_of  # the pair that `weights` belong to
    double weights[MAX_SHELL_PAIRS]  # the integrals that multiply a single's column, or a recoupling
    double exchange_sum  # bounds an element within the configuration
    u64 child[MAX_CONFIG_WORDS]  # the current child's configuration
    i64 n_pairs  # of the class so far


cdef class ExternalSweep:
    """Estimates decide what is dropped: doubles below `cutoff`, a parent's CSFs below `csf_cutoff`, and
    children whose pairs add up to less than `child_cutoff`. Amplitudes up to `floor` are dropped too.
    With `largest_term` an amplitude is its largest term instead of their sum.
    """
    cdef Excitations excitations
    cdef Couplings couplings
    cdef const double[::1] energies
    cdef double cutoff, csf_cutoff, child_cutoff, floor, smallest_parent
    cdef double double_bound  # a double's element counts as this times a strict bound
    cdef bint largest_term
    cdef int n_roots, words
    cdef i64 max_pairs
    cdef const int[::1] classes
    cdef Vector[ExternalScratch] scratch

    cdef int attach(self, Excitations excitations, Couplings couplings, energies, i64 max_bytes) except -1:
        self.excitations, self.couplings, self.energies = excitations, couplings, energies
        self.n_roots, self.words = excitations.n_roots, excitations.words
        self.max_pairs = max(1 << 14, min(1 << 26, max_bytes // (excitations.threads * (sizeof(Pair) + 2))))
        couplings.prepare_diagonals(excitations.max_shells + 4)
        self.scratch.resize(excitations.threads)
        return 0

    cdef int sweep(self, classes) except -1:
        self.classes = np.asarray(classes, np.intc)
        run_tasks(<Task>ExternalSweep.sweep_class, <void*>self, len(classes), self.excitations.threads)
        return 0

    cdef void visit(self, i64 task, int thread, int shells, const External* externals, int count) noexcept nogil:
        """Called for each child, in scratch[thread].child, with its externals by ascending path id."""

    cdef double least_term(self, const Pair* pair, int thread) noexcept nogil:
        """Terms that are bounded below this are of no use to the child that the pair leads to."""
        return self.csf_cutoff

    cdef void finish_class(self, i64 task, int thread) noexcept nogil:
        """Called only if the whole class was visited."""

    cdef void sweep_class(self, i64 task, int thread) noexcept nogil:
        cdef ExternalScratch* scratch = &self.scratch[thread]
        scratch.n_pairs = 0
        self.sweep_part(task, thread, 0, 0)
        if not stopping():
            self.finish_class(task, thread)

    @cython.final
    cdef inline i64 limit_for(self, u32 mask) noexcept nogil:
        """One child's pairs cannot be halved, so after ten halvings the limit gives way."""
        return self.max_pairs << max(0, popcount(mask) - 10)

    @cython.final
    cdef void sweep_part(self, i64 task, int thread, u32 part, u32 mask) noexcept nogil:
        """What overflows the buckets is halved and enumerated again: slower, in the same memory."""
        cdef ExternalScratch* scratch = &self.scratch[thread]
        cdef int bucket
        scratch.buckets.part, scratch.buckets.part_mask = part, mask
        if not self.excitations.generate(self.classes[task], self.cutoff, self.limit_for(mask), &scratch.buckets):
            if not stopping():
                self.sweep_part(task, thread, part, 2 * mask + 1)
                self.sweep_part(task, thread, part + mask + 1, 2 * mask + 1)
            return
        scratch.n_pairs += scratch.buckets.count
        for bucket in range(1 << scratch.buckets.bits):
            if stopping():
                return
            if not scratch.buckets.pages[bucket].empty():
                copy_bucket(&scratch.buckets, bucket, &scratch.grouped.pairs)
                group_pairs(&scratch.grouped, self.double_bound, self.child_cutoff)
                self.make_room(2 * scratch.grouped.most_kind + (self.couplings.spin & 1), scratch)
                self.expand_pairs(scratch.grouped.pairs.data(), task, thread)

    @cython.final
    cdef inline void make_room(self, int shells, ExternalScratch* scratch) noexcept nogil:
        cdef size_t size = <size_t>path_count(shells, self.couplings.spin) * self.n_roots
        if scratch.amplitudes.size() < size:
            scratch.amplitudes.resize(size)
            scratch.above_floor.resize(size + 1)

    @cython.final
    cdef void expand_pairs(self, Pair* pairs, i64 task, int thread) noexcept nogil:
        """Terms are queued, so that their cache misses overlap with the arithmetic of earlier ones."""
        cdef ExternalScratch* scratch = &self.scratch[thread]
        cdef Pair* pair = NULL
        cdef const Parent* parent
        cdef const ParentCsf* csf
        cdef size_t child
        cdef const int* order = scratch.grouped.order.data()
        cdef int at = 0, index, last = scratch.grouped.order.size() - 1
        cdef u64 pattern
        cdef double bound, sign, least
        cdef u32 n_terms
        scratch.weights_of = NULL
        for child in range(scratch.grouped.child_end.size()):
            least, n_terms = self.least_term(pairs + order[at], thread), scratch.n_terms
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
                    pair.weights[0] *= sign
                    pair.weights[1] *= sign
                for index in range(parent.n_csfs):
                    csf = self.excitations.csf_of(parent, index)
                    if pattern and (bound * csf.weight < least or csf.weight < self.smallest_parent):
                        break
                    self.queue(pattern | csf.path, pair, csf, scratch, task, thread)
            if scratch.n_terms != n_terms:
                self.queue(0, pair, NULL, scratch, task, thread)
        for at in range(RING):
            self.queue(0, NULL, NULL, scratch, task, thread)

    @cython.final
    cdef inline void queue(
        self, u64 key, const Pair* pair, const ParentCsf* csf, ExternalScratch* scratch, i64 task, int thread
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
        term.key, term.pair, term.csf = key, pair, csf
        self.couplings.expect(key)

        term = &scratch.terms[(newest - STAGE_GAP) % RING]
        slot = self.couplings.stored(term.key) if term.key >> 63 else NULL
        term.column = NULL
        if slot != NULL:
            term.column = slot.column
            for line in range(0, min((4 + 8 * slot.header.width) * slot.header.count + 80, 1024), 64):
                prefetch(<const char*>slot.column + line)

        term = &scratch.terms[(newest - 2 * STAGE_GAP) % RING]
        if term.csf == NULL:
            if term.pair != NULL:
                self.finish_child(term.pair, task, thread)
        elif term.pair.move.k == NO_ORBITAL:
            self.apply_single(term, scratch)
        else:
            if term.column == NULL:
                term.column = self.couplings.column(term.key, &scratch.coupling)
            self.add_column(term.column, term.pair.weights, 2, term.csf, scratch)

    @cython.final
    cdef void apply_single(self, const Term* term, ExternalScratch* scratch) noexcept nogil:
        """A single, or the recoupling of a parent's own spins."""
        cdef const Parent* parent = self.excitations.parent_at(term.pair.parent)
        cdef Excitation move = term.pair.move
        cdef const Column* column
        cdef double one = 1
        cdef int at
        if move.i == NO_ORBITAL:
            scratch.itself = parent
            if scratch.weights_of != term.pair:
                self.excitations.tables.gather_exchange(parent_config(parent), scratch.weights)
                scratch.weights_of, scratch.exchange_sum = term.pair, 0
                for at in range(padded_shell_pairs(parent.shells)):
                    scratch.exchange_sum += fabs(scratch.weights[at])
            if (
                term.csf.weight < self.smallest_parent or term.csf.weight * scratch.exchange_sum < self.csf_cutoff
                or path_count(parent.shells, self.couplings.spin) == <u32>parent.n_csfs
            ):
                return
            column = self.couplings.recoupling(term.csf.path, parent.shells, scratch.weights, &scratch.coupling)
            self.add_column(column, &one, 1, term.csf, scratch)
        else:
            if scratch.weights_of != term.pair:
                self.excitations.tables.single_weights(parent_config(parent), move.i, move.j, scratch.weights)
            column = term.column if term.column != NULL else self.couplings.column(term.key, &scratch.coupling)
            self.add_column(column, scratch.weights, column.width, term.csf, scratch)
        scratch.weights_of = term.pair

    @cython.final
    cdef inline void add_column(
        self, const Column* column, const double* weights, int width, const ParentCsf* csf, ExternalScratch* scratch
    ) noexcept nogil:
        cdef const u32* path_ids = column_ids(column)
        cdef const double* values = column_values(column)
        cdef const double* coefficients = <const double*>(csf + 1)
        cdef int entry, root, n_roots = self.n_roots, count = column.count
        cdef double element, first, second
        cdef double* target
        cdef double* amplitudes = scratch.amplitudes.data()
        if width == 2 and n_roots == 1:
            first, second = weights[0] * coefficients[0], weights[1] * coefficients[0]
            if self.largest_term:
                for entry in range(count):
                    element = fabs(first * values[2 * entry] + second * values[2 * entry + 1])
                    amplitudes[path_ids[entry]] = max(amplitudes[path_ids[entry]], element)
                return
            for entry in range(count):
                amplitudes[path_ids[entry]] += first * values[2 * entry] + second * values[2 * entry + 1]
            return
        for entry in range(count):
            if width == 2:
                element = weights[0] * values[2 * entry] + weights[1] * values[2 * entry + 1]
            else:
                element = dot(weights, values + <size_t>entry * width, width)
            target = amplitudes + <size_t>path_ids[entry] * n_roots
            for root in range(n_roots):
                if self.largest_term:
                    target[root] = max(target[root], fabs(element * coefficients[root]))
                else:
                    target[root] += element * coefficients[root]

    @cython.final
    cdef void finish_child(self, const Pair* pair, i64 task, int thread) noexcept nogil:
        cdef ExternalScratch* scratch = &self.scratch[thread]
        cdef double* amplitudes = scratch.amplitudes.data()
        cdef double exchange[MAX_SHELL_PAIRS]
        cdef int at, count, n_roots = self.n_roots
        cdef size_t index
        cdef double energy
        excite(parent_config(self.excitations.parent_at(pair.parent)), self.words, pair.move, scratch.child)
        cdef int shells = count_open(scratch.child, self.words)
        cdef size_t size = <size_t>path_count(shells, self.couplings.spin) * n_roots
        if scratch.itself != NULL:
            for at in range(scratch.itself.n_csfs):
                index = <size_t>id_of_path(self.excitations.csf_of(scratch.itself, at).path, shells) * n_roots
                memset(amplitudes + index, 0, 8 * n_roots)
            scratch.itself = NULL
        count = find_large(amplitudes, size, self.floor, scratch.above_floor.data())
        if count:
            if scratch.externals.size() < <size_t>count:
                scratch.externals.resize(count)
            energy = self.excitations.tables.configuration_energy(scratch.child)
            self.excitations.tables.gather_exchange(scratch.child, exchange)
            self.describe_externals(count, shells, energy, exchange, scratch)
            self.visit(task, thread, shells, scratch.externals.data(), count)
        if size:
            memset(amplitudes, 0, 8 * size)

    @cython.final
    cdef inline void describe_externals(
        self, int count, int shells, double energy, const double* exchange, ExternalScratch* scratch
    ) noexcept nogil:
        cdef External* externals = scratch.externals.data()
        cdef const u32* above_floor = scratch.above_floor.data()
        cdef const double* amplitudes = scratch.amplitudes.data()
        cdef u32 n_roots = self.n_roots
        cdef int at
        for at in range(count):
            externals[at].amplitude = amplitudes[above_floor[at]]
            externals[at].path_id, externals[at].root = above_floor[at], 0
        for at in range(count if n_roots > 1 else 0):
            externals[at].path_id, externals[at].root = above_floor[at] // n_roots, above_floor[at] % n_roots
        if self.couplings.all_spin_energies(shells, count, exchange, scratch.spin_energies):
            for at in range(count):
                externals[at].diagonal = energy + scratch.spin_energies[externals[at].path_id]
            return
        for at in range(count):
            if at and externals[at].path_id == externals[at - 1].path_id:
                externals[at].diagonal = externals[at - 1].diagonal
            else:
                externals[at].diagonal = energy + self.couplings.spin_energy(externals[at].path_id, shells, exchange)
