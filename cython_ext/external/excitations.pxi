# The excitation generator: all pairs of a parent and a move that lead into one class of configurations,
# written to buckets small enough to be grouped in cache.
#
# Uses: tasks, configurations, spaces, spin_paths, integrals, moves
# Provides: Parent, ParentCsf, Pair, Buckets, parent_config, csf_values, copy_bucket, Excitations

cdef enum:
    # A bucket of this many pairs is grouped within the second cache. The open pages of all buckets must stay in
    # that too while they fill, which limits their number.
    BUCKET_PAIRS = 2048
    MAX_BUCKET_BITS = 11
    N_BUCKETS = 1 << MAX_BUCKET_BITS
    PAGE = 64  # pairs; buckets grow a page at a time
    LINE = 8  # words in a cache line

# A configuration of the wave function. It starts a cache line, and is followed by its words and its
# CSFs, the largest first. So most pairs cost one line of it.
cdef struct Parent:
    u32 hash  # additive; it picks the bucket
    float weight  # the largest coefficient
    int n_csfs  # the selected ones
    u16 shells  # the open ones
    u16 changes  # open shells, plus electrons and holes that the reference lacks

# Followed in memory by one coefficient for each root.
cdef struct ParentCsf:
    u32 path
    float weight  # its largest coefficient in any root

# A parent and a move that it allows.
cdef struct Pair:
    u64 identity  # of the child: a second additive hash, with half its open shells in the low KIND_BITS
    u32 parent  # in cache lines from the start of the parents
    float weight  # the parent's
    Excitation move
    double weights[2]  # of a double's channels; for a single, the first is a bound on its element

# Where a class of parents begins.
cdef struct ClassStart:
    i64 line  # in cache lines
    i64 ordinal  # in parents

cdef cppclass Buckets:
    PagedArray[Pair] pairs
    Vector[u32] pages[N_BUCKETS]  # the first pair of each
    u32 ends[N_BUCKETS]  # past the newest pair
    i64 n_used  # of `pairs`, in whole pages
    i64 count
    int bits  # of the hash pick the bucket
    Vector[u32] allowed  # the moves of the current parent
    # When a class does not fit, only children with hash & part_mask == part are kept.
    u32 part, part_mask


cdef inline const u64* parent_config(const Parent* parent) noexcept nogil:
    return <const u64*>(parent + 1)


cdef inline const double* csf_values(const ParentCsf* csf) noexcept nogil:
    return <const double*>(csf + 1)


cdef inline void add_pair(Buckets* buckets, u32 hash, const Pair* pair) noexcept nogil:
    cdef u32 bucket = hash >> (32 - buckets.bits), end = buckets.ends[bucket]
    if hash & buckets.part_mask != buckets.part:
        return
    if end % PAGE == 0:
        end = buckets.n_used
        buckets.n_used += PAGE
        buckets.pages[bucket].push_back(end)
    buckets.pairs.data()[end] = pair[0]
    buckets.ends[bucket] = end + 1
    buckets.count += 1
    prefetch(buckets.pairs.data() + end + 3)


cdef void copy_bucket(Buckets* buckets, int bucket, Vector[Pair]* out) noexcept nogil:
    cdef Vector[u32]* pages = &buckets.pages[bucket]
    cdef size_t page, count = (pages.size() - 1) * PAGE + buckets.ends[bucket] - pages.back()
    out.resize(count)
    for page in range(pages.size()):
        memcpy(
            out.data() + page * PAGE, buckets.pairs.data() + pages.data()[page],
            sizeof(Pair) * min(<size_t>PAGE, count - page * PAGE),
        )


@cython.final
cdef class Excitations:
    """A wave function packed for enumerating what H makes of it, down to `cutoff`."""
    cdef IntegralTables tables
    cdef MoveTable moves
    cdef Space space
    cdef const double[:, ::1] coefficients
    cdef const double[::1] csf_weights, config_weights
    cdef PagedArray[u64] parents
    cdef Vector[ClassStart] class_start
    cdef Vector[u64] identities
    cdef int spin, n_roots, words, threads, max_shells, max_changes
    cdef double cutoff
    # The arguments of count_pairs.
    cdef const i64[::1] sampled
    cdef const double[::1] sampled_cutoffs
    cdef i64[:, ::1] sampled_counts

    def __init__(self, IntegralTables tables, space, coefficients, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.coefficients, self.spin = tables, Space(space), coefficients, space.spin
        self.n_roots, self.words, self.threads, self.cutoff = len(coefficients), self.space.words, threads, cutoff
        self.csf_weights = weights = np.abs(coefficients).max(axis=0)
        self.config_weights = np.maximum.reduceat(weights, space.offsets[:self.space.n_configs])
        self.moves = MoveTable(tables, space, self.config_weights, cutoff, max_moves, threads)

    @property
    def n_moves(self):
        return self.moves.n_moves

    def split(self, int n_classes):
        """Must come before any enumeration, and after estimate_pairs."""
        self.moves.split(n_classes, self.threads)
        run_tasks(<Task>Excitations.pack_parents, <void*>self, 1, 1)

    def estimate_pairs(self, cutoffs):
        """Roughly how many pairs all classes hold at each of some falling cutoffs, from a fixed sample of parents.

        One parent stands for each run of them by weight, and each run is a quarter as long as all before it.
        """
        ends = [0]
        while ends[len(ends) - 1] < self.space.n_configs:
            ends.append(min(ends[len(ends) - 1] * 5 // 4 + 1, self.space.n_configs))
        lengths = np.diff(ends)
        self.sampled = np.asarray(self.moves.by_weight)[ends[:len(lengths)] + lengths // 2]
        self.sampled_cutoffs = np.array(cutoffs, float)
        self.sampled_counts = counts = np.zeros((len(lengths), len(cutoffs)), np.int64)
        run_tasks(<Task>Excitations.count_pairs, <void*>self, len(lengths), self.threads)
        return self.space.n_configs + lengths @ counts.cumsum(axis=1).astype(float)

    cdef void count_pairs(self, i64 task, int thread) noexcept nogil:
        cdef i64 at, config = self.sampled[task]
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
        return <const Parent*>(self.parents.data() + LINE * line)

    cdef void pack_parents(self, i64 unused, int thread) noexcept nogil:
        """By class, as the parents of one class share their lists of moves, and within it by weight."""
        cdef Vector[Sums] sums
        cdef Vector[ClassStart] cursor
        cdef Vector[SortKey] order
        cdef ClassStart* start
        cdef i64 at, config, n_classes = self.moves.n_classes
        sums.resize(self.space.n_configs)
        self.class_start.resize(n_classes + 1)
        for config in range(self.space.n_configs):
            sums[config] = self.moves.sums_of(self.space.config(config))
            start = &self.class_start[sums[config].of_class + 1]
            start.line += self.lines_for(self.space.size_of(config))
            start.ordinal += 1
        for at in range(n_classes):
            self.class_start[at + 1].line += self.class_start[at].line
            self.class_start[at + 1].ordinal += self.class_start[at].ordinal
        self.parents.allocate(LINE * self.class_start[n_classes].line)
        self.identities.resize(self.space.n_configs)
        cursor = self.class_start
        for at in range(self.space.n_configs):
            config = self.moves.by_weight[at]
            start = &cursor[sums[config].of_class]
            self.pack_parent(config, sums[config].hash, <Parent*>self.parent_at(start.line), &order)
            self.identities[start.ordinal] = sums[config].identity
            start.line += self.lines_for(self.space.size_of(config))
            start.ordinal += 1

    cdef void pack_parent(self, i64 config, u32 hash, Parent* parent, Vector[SortKey]* order) noexcept nogil:
        cdef i64 first = self.space.offsets[config]
        cdef int at, root
        cdef ParentCsf* packed
        parent.hash, parent.weight, parent.n_csfs = hash, self.config_weights[config], self.space.size_of(config)
        parent.shells = count_open(self.space.config(config), self.words)
        parent.changes = parent.shells + distance(self.space.config(config), &self.tables.reference[0], self.words)
        self.max_shells = max(self.max_shells, parent.shells)
        self.max_changes = max(self.max_changes, parent.changes)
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

    cdef bint generate(self, int target, double cutoff, i64 max_pairs, Buckets* buckets) noexcept nogil:
        """Fill the buckets for one class; false if they overflow or the run is stopping.

        Each parent of the class also gets a pair that leads to itself. It brings in the other
        spin couplings, and marks the child as one that has CSFs in the variational space.
        """
        cdef int parent_class, move_class, bucket, n_classes = self.moves.n_classes
        cdef const Parent* parent
        cdef i64 line, ordinal, visited = 0
        cdef float largest
        # Room for the limit, a page in each bucket, and the moves of the parent that passes the limit.
        cdef size_t room = max_pairs + (N_BUCKETS + 1) * PAGE + self.moves.fullest_class
        if buckets.pairs.capacity() < room:
            buckets.pairs.allocate(room)
        buckets.allowed.resize(self.moves.fullest_class + 1)
        # Classes are of similar size, so the one before tells how many buckets this one needs.
        buckets.bits = 1 if buckets.count else 8
        while buckets.bits < MAX_BUCKET_BITS and buckets.count >> buckets.bits > BUCKET_PAIRS:
            buckets.bits += 1
        for bucket in range(1 << buckets.bits):
            buckets.pages[bucket].clear()
            buckets.ends[bucket] = 0
        buckets.count = buckets.n_used = 0
        for parent_class in range(n_classes):
            move_class = (target + n_classes - parent_class) % n_classes
            largest = self.moves.largest_in(move_class, self.max_changes) if move_class else INFINITY
            line = self.class_start[parent_class].line
            for ordinal in range(self.class_start[parent_class].ordinal, self.class_start[parent_class + 1].ordinal):
                parent = self.parent_at(line)
                prefetch(self.parent_at(line + 6))
                if largest < self.smallest_estimate(cutoff, parent.weight):
                    break
                self.excite_parent(line, self.identities[ordinal], move_class, cutoff, buckets)
                line += self.lines_for(parent.n_csfs)
                visited += 1
                if buckets.count > max_pairs or (visited & 4095 == 1 and stopping()):
                    return False
        return True

    cdef inline void excite_parent(
        self, u32 line, u64 identity, int move_class, double cutoff, Buckets* buckets
    ) noexcept nogil:
        cdef const Parent* parent = self.parent_at(line)
        cdef const u64* config = parent_config(parent)
        cdef float smallest = self.smallest_estimate(cutoff, parent.weight)
        cdef double weights[MAX_BRA_OPEN + 1]
        cdef const Move* moves = self.moves.moves.data()
        cdef const Move* move
        cdef u32* allowed = buckets.allowed.data()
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
            add_pair(buckets, parent.hash, &pair)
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
                add_pair(buckets, parent.hash + move.hash, &pair)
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
            add_pair(buckets, parent.hash + move.hash, &pair)

    cdef inline u64 identity_change(self, const u64* config, u32 target, u32 source) noexcept nogil:
        """Leaving a full orbital adds two open shells, and entering an occupied one takes two away."""
        cdef const u64* weights = self.moves.identity_weights.data()
        return weights[target] - weights[source] + bit_at(config + self.words, source) - bit_at(config, target)
