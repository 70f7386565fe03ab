# The excitation generator: all pairs of a parent and a move that lead into one class of configurations.
#
# Uses: tasks, arrays, configurations, sorting, spaces, spin_paths, integrals, moves, batches
# Provides: Parent, ParentCsf, parent_config, csf_values, Excitations

cdef enum:
    FEWEST_RUNS = 1024  # that the parents of a large space stand in, so that many threads can share one class
    RUN_PARENTS = 64  # fewer are not worth a run
    LINE = 8  # words in a cache line

# A configuration of the wave function. It starts a cache line, and is followed by its words and its
# CSFs, the largest first. So most pairs cost one line of it.
cdef struct Parent:
    float weight  # the largest coefficient
    int n_csfs  # the selected ones
    u16 shells  # the open ones
    u16 changes  # open shells, plus electrons and holes that the reference lacks
    u32 padding

# Followed in memory by one coefficient for each root.
cdef struct ParentCsf:
    u32 path
    float weight  # its largest coefficient in any root

# Where a run of parents begins.
cdef struct RunStart:
    i64 line  # in cache lines
    i64 ordinal  # in parents


cdef inline const u64* parent_config(const Parent* parent) noexcept nogil:
    return <const u64*>(parent + 1)


cdef inline const double* csf_values(const ParentCsf* csf) noexcept nogil:
    return <const double*>(csf + 1)


@cython.final
cdef class Excitations:
    """A wave function packed for enumerating what H makes of it, down to `cutoff`."""
    cdef IntegralTables tables
    cdef MoveTable moves
    cdef Space space
    cdef const double[:, ::1] coefficients
    cdef const double[::1] csf_weights, config_weights
    # The parents of one class share their lists of moves. They stand in one or more runs, each the heaviest first.
    cdef u64* parents
    cdef RunStart* run_start
    cdef u64* identities
    cdef i64 n_runs, runs_per_class
    cdef list keeper
    cdef int spin, n_roots, words, threads, max_shells, max_changes
    cdef double cutoff
    # While the parents are packed: each one's run and its rank by weight, and the first line of each slab of them.
    cdef Keyed* order
    cdef i64[::1] slab_lines
    # The arguments of count_pairs.
    cdef const i64[::1] sampled  # by rank in weight
    cdef const double[::1] sampled_cutoffs
    cdef i64[:, ::1] sampled_counts

    def __init__(self, IntegralTables tables, space, coefficients, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.coefficients, self.spin = tables, Space(space), coefficients, space.spin
        self.n_roots, self.words, self.threads, self.cutoff = len(coefficients), self.space.words, threads, cutoff
        self.csf_weights, self.config_weights = largest_sizes(space, coefficients)
        self.moves = MoveTable(tables, space, self.config_weights, cutoff, max_moves, threads)

    @property
    def n_moves(self):
        return self.moves.n_moves

    @property
    def parent_bytes(self):
        """About what `split` packs the wave function into."""
        return 8 * LINE * self.space.n_configs * self.lines_for(pieces_of(self.space.n_csfs, self.space.n_configs or 1))

    def split(self, int n_classes, team):
        """Must come before any enumeration, and after estimate_pairs."""
        cdef i64 run, count = self.space.n_configs, slabs = self.space.n_slabs()
        cdef list temporary = []
        self.moves.split(n_classes, self.threads, team)
        self.runs_per_class = pieces_of(min(FEWEST_RUNS, 1 + count // RUN_PARENTS), n_classes)
        self.n_runs, self.keeper = self.runs_per_class * n_classes, []
        cdef Keyed* unsorted = <Keyed*>allocate(temporary, count * sizeof(Keyed))
        self.order = unsorted
        run_tasks(<Task>Excitations.assign_runs, <void*>self, slabs, self.threads)
        self.order = <Keyed*>allocate(temporary, count * sizeof(Keyed))
        sort_keyed(unsorted, self.order, count, self.threads)
        del temporary[0]
        self.slab_lines = lines = np.zeros(slabs + 1, np.int64)
        run_tasks(<Task>Excitations.count_lines, <void*>self, slabs, self.threads)
        np.cumsum(lines, out=lines)
        self.parents = <u64*>allocate_in_team(self.keeper, 8 * LINE * self.slab_lines[slabs], team)
        self.identities = <u64*>allocate_in_team(self.keeper, 8 * count, team)
        self.run_start = <RunStart*>allocate_in_team(self.keeper, (self.n_runs + 1) * sizeof(RunStart), team)
        run_in_team(<Task>Excitations.pack_parents, <void*>self, slabs, self.threads, team)
        for run in range(self.order[count - 1].key + 1 if count else 0, self.n_runs + 1):
            self.run_start[run].line, self.run_start[run].ordinal = self.slab_lines[slabs], count

    def estimate_pairs(self, cutoffs):
        """Roughly how many pairs all classes hold at each of some falling cutoffs, from a fixed sample of parents.

        One parent stands for each run of them by weight, and each run is a quarter as long as all before it.
        """
        ends = [0]
        while ends[len(ends) - 1] < self.space.n_configs:
            ends.append(min(ends[len(ends) - 1] * 5 // 4 + 1, self.space.n_configs))
        lengths = np.diff(ends)
        self.sampled = ends[:len(lengths)] + lengths // 2
        self.sampled_cutoffs = np.array(cutoffs, float)
        self.sampled_counts = counts = np.zeros((len(lengths), len(cutoffs)), np.int64)
        run_tasks(<Task>Excitations.count_pairs, <void*>self, len(lengths), self.threads)
        return self.space.n_configs + lengths @ counts.cumsum(axis=1).astype(float)

    cdef void count_pairs(self, i64 task, int thread) noexcept nogil:
        cdef i64 at, config = self.moves.by_weight[self.sampled[task]].tie
        cdef Vector[float] smallest
        for at in range(self.sampled_cutoffs.shape[0]):
            smallest.push_back(self.smallest_estimate(self.sampled_cutoffs[at], self.config_weights[config]))
        self.moves.count_doubles(self.space.config(config), &smallest, &self.sampled_counts[task, 0])

    cdef inline i64 lines_for(self, i64 n_csfs) noexcept nogil:
        return (sizeof(Parent) // 8 + 2 * self.words + n_csfs * (1 + self.n_roots) + LINE - 1) // LINE

    cdef inline float smallest_estimate(self, double cutoff, float weight) noexcept nogil:
        return cutoff / weight if cutoff > 0 else 0

    cdef inline const ParentCsf* csf_of(self, const Parent* parent, i64 index) noexcept nogil:
        return <const ParentCsf*>(parent_config(parent) + 2 * self.words + index * (1 + self.n_roots))

    cdef inline const Parent* parent_at(self, i64 line) noexcept nogil:
        return <const Parent*>(self.parents + LINE * line)

    cdef void assign_runs(self, i64 slab, int thread) noexcept nogil:
        cdef u64 rank, config
        for rank in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            config = self.moves.by_weight[rank].tie
            self.order[rank].key = self.moves.class_of(self.space.config(config)) * self.runs_per_class
            self.order[rank].key += rank % self.runs_per_class
            self.order[rank].tie = rank << 32 | config

    cdef void count_lines(self, i64 slab, int thread) noexcept nogil:
        cdef i64 at, lines = 0
        cdef int shells, most_shells = 0, most_changes = 0
        cdef const u64* config
        for at in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            lines += self.lines_for(self.space.size_of(<u32>self.order[at].tie))
            config = self.space.config(at)
            shells = count_open(config, self.words)
            most_shells = max(most_shells, shells)
            most_changes = max(most_changes, shells + distance(config, &self.tables.reference[0], self.words))
        raise_to(&self.max_shells, most_shells)
        raise_to(&self.max_changes, most_changes)
        self.slab_lines[slab + 1] = lines

    cdef void pack_parents(self, i64 slab, int thread) noexcept nogil:
        cdef Vector[SortKey] order
        cdef i64 at, run, config, line = self.slab_lines[slab]
        for at in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            for run in range(self.order[at - 1].key + 1 if at else 0, self.order[at].key + 1):
                self.run_start[run].line, self.run_start[run].ordinal = line, at
            config = <u32>self.order[at].tie
            self.pack_parent(config, <Parent*>self.parent_at(line), &order)
            self.identities[at] = self.moves.identity_of(self.space.config(config))
            line += self.lines_for(self.space.size_of(config))

    cdef void pack_parent(self, i64 config, Parent* parent, Vector[SortKey]* order) noexcept nogil:
        cdef i64 first = self.space.offsets[config]
        cdef int at, root
        cdef ParentCsf* packed
        parent.weight, parent.n_csfs = self.config_weights[config], self.space.size_of(config)
        parent.shells = count_open(self.space.config(config), self.words)
        parent.changes = parent.shells + distance(self.space.config(config), &self.tables.reference[0], self.words)
        memcpy(parent + 1, self.space.config(config), 16 * self.words)
        order.resize(parent.n_csfs)
        cdef SortKey* keys = order.data()
        for at in range(parent.n_csfs):
            keys[at].group, keys[at].size, keys[at].index = 0, self.csf_weights[first + at], at
        sort(keys, keys + parent.n_csfs, key_precedes)
        for at in range(parent.n_csfs):
            packed = <ParentCsf*>self.csf_of(parent, at)
            packed.path, packed.weight = self.space.paths[first + keys[at].index], keys[at].size
            for root in range(self.n_roots):
                (<double*>(packed + 1))[root] = self.coefficients[root, first + keys[at].index]

    cdef void generate(self, int target, double cutoff, i64 first_run, i64 end_run, PairWriter* writer) noexcept nogil:
        """The pairs from some runs of parents into one class, until they overflow or the job is stopping.

        Each parent of the class also gets a pair that leads to itself. It brings in the other
        spin couplings, and marks the child as one that has CSFs in the variational space.
        """
        cdef int move_class, n_classes = self.moves.n_classes
        cdef const Parent* parent
        cdef i64 run, line, ordinal, visited = 0
        cdef float largest
        writer.allowed.resize(self.moves.fullest_class + 1)
        for run in range(first_run, end_run):
            move_class = (target + n_classes - <int>run // <int>self.runs_per_class) % n_classes
            largest = self.moves.largest_in(move_class, self.max_changes) if move_class else INFINITY
            line = self.run_start[run].line
            for ordinal in range(self.run_start[run].ordinal, self.run_start[run + 1].ordinal):
                parent = self.parent_at(line)
                prefetch(self.parent_at(line + 6))
                if largest < self.smallest_estimate(cutoff, parent.weight):
                    break
                self.excite_parent(line, self.identities[ordinal], move_class, cutoff, writer)
                line += self.lines_for(parent.n_csfs)
                visited += 1
                if visited & 255 == 1 and (load_acquire(&writer.portion.overflowed) or stopping()):
                    return

    cdef inline void excite_parent(
        self, u32 line, u64 identity, int move_class, double cutoff, PairWriter* writer
    ) noexcept nogil:
        cdef const Parent* parent = self.parent_at(line)
        cdef const u64* config = parent_config(parent)
        cdef float smallest = self.smallest_estimate(cutoff, parent.weight)
        cdef double weights[MAX_BRA_OPEN + 1]
        cdef const Move* moves = self.moves.moves
        cdef const Move* move
        cdef u32* allowed = writer.allowed.data()
        cdef Pair pair
        cdef size_t at, count
        cdef int shell
        pair.parent, pair.weight, pair.weights[0], pair.weights[1] = line, parent.weight, 0, 0
        identity += parent.shells >> 1
        if move_class == 0:
            pair.identity = identity
            pair.move.i = pair.move.k = pair.move.j = pair.move.l = NO_ORBITAL
            if <u32>parent.n_csfs == path_count(parent.shells, self.spin):
                # The child has no external CSF. A size of minus infinity drops it with all its pairs.
                pair.weight, pair.weights[0] = -INFINITY, 1
            add_pair(writer, &pair)
            pair.weight, pair.weights[0] = parent.weight, 0
        for at in range(self.moves.allowed_singles(move_class, config, allowed)):
            move = moves + allowed[at]
            if move.weights[0] + parent.changes * move.weights[1] < 0.999 * smallest:
                continue
            self.tables.single_weights(config, move.orbitals.i, move.orbitals.j, weights)
            pair.weights[0] = sqrt(2.0) * fabs(weights[0])
            for shell in range(parent.shells):
                pair.weights[0] += 1.5 * fabs(weights[1 + shell])
            if pair.weights[0] > 0 and pair.weights[0] >= smallest:
                pair.move = move.orbitals
                pair.identity = identity + self.identity_change(config, move.orbitals.i, move.orbitals.j)
                add_pair(writer, &pair)
        count = self.moves.allowed_doubles(move_class, config, smallest, allowed)
        for at in range(count):
            prefetch(moves + allowed[at])
        for at in range(count):
            move = moves + allowed[at]
            pair.move, pair.weights[0], pair.weights[1] = move.orbitals, move.weights[0], move.weights[1]
            pair.identity = (
                identity + self.identity_change(config, move.orbitals.i, move.orbitals.j)
                + self.identity_change(config, move.orbitals.k, move.orbitals.l)
                - (move.orbitals.i == move.orbitals.k) - (move.orbitals.j == move.orbitals.l)
            )
            add_pair(writer, &pair)

    cdef inline u64 identity_change(self, const u64* config, u32 target, u32 source) noexcept nogil:
        """Leaving a full orbital adds two open shells, and entering an occupied one takes two away."""
        cdef const u64* weights = self.moves.identity_weights.data()
        return weights[target] - weights[source] + bit_at(config + self.words, source) - bit_at(config, target)
