# Excitations sorted for screening, and split into classes.
#
# Each orbital has a pseudo-random weight, and a configuration's class is the sum of its electrons'
# weights modulo the number of classes. Like an irrep, the class of a child is that of its parent
# plus that of the move, so one class of externals is enumerated at its share of the cost.
#
# Uses: tasks, configurations, sorting, spaces, columns, integrals
# Provides: Move, SortKey, key_precedes, MoveTable

cdef enum:
    COMMON_SHARE = 2  # a source is common if one parent in this many has an electron there
    SURVEY_PARTS = 128  # at most; each has a table of the couples
    MOVE_SLAB = 4096  # moves in one task
    CLASS_SLAB = 32
    KIND_BITS = 5  # the low bits of an identity are left for half the number of open shells

# The part of a double that is scanned. The four bit indices point into a configuration.
cdef struct MoveTest:
    float estimate  # of its largest element
    u16 needs_j, needs_l  # must be set: the electrons to move
    u16 blocked_i, blocked_k  # must be clear: no room there

cdef struct Move:
    Excitation orbitals
    # Of a double's two channels. For a single, a bound on its element: a constant, and a part for each
    # open shell of the ket and each electron or hole that the reference lacks.
    double weights[2]

# On the moves of a class, in the form of a single's.
cdef struct Bound:
    float constant
    float per_change  # for each of Parent.changes

cdef struct SortKey:
    u32 group  # ascending,
    float size  # then descending,
    u32 index  # then as they stood


cdef bint key_precedes(const SortKey& a, const SortKey& b) noexcept nogil:
    if a.group != b.group:
        return a.group < b.group
    return a.size > b.size if a.size != b.size else a.index < b.index


cdef inline u64 is_allowed(const MoveTest* test, const u64* config) noexcept nogil:
    cdef u64 blocked = bit_at(config, test.blocked_i) | bit_at(config, test.blocked_k)
    return bit_at(config, test.needs_j) & bit_at(config, test.needs_l) & ~blocked


cdef inline double estimate_of(Excitation move, double direct, double exchange) noexcept nogil:
    """The paper's estimate of the largest element of a double."""
    if move.i == move.k or move.j == move.l:
        return fabs(direct) * (1 if move.i == move.k and move.j == move.l else 2)
    return max(fabs(direct + exchange), sqrt(3.0) * fabs(direct - exchange))


cdef inline void mark_unseen(u64 bits, u64* seen, double* weights, double weight) noexcept nogil:
    bits &= ~seen[0]
    seen[0] |= bits
    while bits:
        weights[lowest_bit(bits)] = weight
        bits &= bits - 1


cdef inline Keyed listed_move(Excitation orbitals, float estimate) noexcept nogil:
    """Sorts from the largest down. The high half of the key is left for the move's list."""
    cdef Keyed move
    cdef u32 bits
    memcpy(&bits, &estimate, 4)
    memcpy(&move.tie, &orbitals, 8)
    move.key = <u32>~bits
    return move


cdef inline Excitation orbitals_of(Keyed move) noexcept nogil:
    cdef Excitation orbitals
    memcpy(&orbitals, &move.tie, 8)
    return orbitals


cdef inline float listed_estimate(Keyed move) noexcept nogil:
    cdef u32 bits = ~<u32>move.key
    cdef float estimate
    memcpy(&estimate, &bits, 4)
    return estimate


@cython.final
cdef class MoveTable:
    """The moves that can pass `cutoff` from some configuration of a wave function.

    If there are more than `max_moves`, they are only counted and the table is of no use.
    """
    cdef IntegralTables tables
    cdef Space space
    cdef const double[::1] config_weights
    cdef Keyed* by_weight  # the configurations as `tie`, the heaviest first
    cdef double cutoff
    cdef readonly int n_classes
    cdef Vector[u32] class_weights
    cdef Vector[u64] identity_weights
    cdef Vector[Vector[Keyed]] listed  # the doubles by `triangle` of their two sources, and last the singles
    # `split` lays them out by class, then by list, the largest move first. A double's list is that of its less
    # occupied source if that is rare, so most parents skip it. The others share list n, and n + 1 has the singles.
    cdef u32* starts
    cdef float* largest  # the first estimate of each list
    cdef MoveTest* tests
    cdef Move* moves
    cdef Bound* bounds
    cdef list keeper
    cdef u64 rare[MAX_CONFIG_WORDS]  # the sources with lists of their own
    cdef int n_lists
    cdef readonly i64 n_moves
    cdef i64 max_moves, fullest_class
    cdef Mutex lock
    # By part of the survey, and then in part 0 for all: in how many configurations an orbital is occupied, and
    # the largest weight of one that has those two electrons, or room in that orbital.
    cdef i64[:, ::1] popularity
    cdef double[:, :, ::1] couple_weight
    cdef double[:, ::1] room_weight
    # While this process lays out its range of the classes.
    cdef i64 first_class, end_class, first_move, n_own
    cdef i64[:, ::1] own_counts  # [couple, (moves in the range, moves before it)]
    cdef Keyed* own

    def __init__(self, IntegralTables tables, space, config_weights, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.config_weights, self.cutoff = tables, Space(space), config_weights, cutoff
        cdef int orbital, n = tables.n_orbitals
        self.n_classes, self.n_lists, self.max_moves, self.keeper = 0, n + 2, max_moves, []
        self.rank_by_weight(threads)
        parts = max(1, min(self.space.n_slabs(), SURVEY_PARTS))
        self.popularity = np.zeros((parts, 8 + n), np.int64)
        self.room_weight, self.couple_weight = np.empty((parts, 64 * self.space.words)), np.empty((parts, n, n))
        run_tasks(<Task>MoveTable.survey, <void*>self, parts, threads)
        self.popularity = np.sum(self.popularity, axis=0, keepdims=True)
        self.room_weight = np.max(self.room_weight, axis=0, keepdims=True)
        self.couple_weight = np.max(self.couple_weight, axis=0, keepdims=True)
        for orbital in range(n):
            self.identity_weights.push_back(scramble(2 * MAX_ORBITAL_COUNT + orbital) << KIND_BITS)
        self.listed.resize(triangle(n, 0) + 1)
        run_once(<Task>MoveTable.list_singles, <void*>self)
        run_tasks(<Task>MoveTable.list_doubles, <void*>self, n * n, threads)
        if self.n_moves >> 32:
            raise MemoryError("there are too many excitations to list")

    cdef int rank_by_weight(self, int threads) except -1:
        cdef list temporary = []
        cdef Keyed* unsorted = <Keyed*>allocate(temporary, self.space.n_configs * sizeof(Keyed))
        self.by_weight = unsorted
        run_tasks(<Task>MoveTable.key_weights, <void*>self, self.space.n_slabs(), threads)
        self.by_weight = <Keyed*>allocate(self.keeper, self.space.n_configs * sizeof(Keyed))
        return sort_keyed(unsorted, self.by_weight, self.space.n_configs, threads)

    cdef void key_weights(self, i64 slab, int thread) noexcept nogil:
        cdef i64 config
        for config in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            self.by_weight[config].key, self.by_weight[config].tie = falling_key(self.config_weights[config]), config

    def split(self, int n_classes, int threads, team):
        """Lay the moves out for enumeration, in arrays that the team shares. It can be done once."""
        cdef int orbital
        cdef i64 at, size = <i64>n_classes * self.n_lists
        cdef list temporary = []
        if self.n_classes:
            raise RuntimeError("the moves are split already")
        self.n_classes = n_classes
        for orbital in range(self.tables.n_orbitals):
            self.class_weights.push_back(scramble(3 * MAX_ORBITAL_COUNT + orbital) % n_classes)
            self.rare[orbital >> 6] |= <u64>(self.list_of(orbital) == orbital) << (orbital & 63)
        self.first_class = n_classes * team.rank // team.size
        self.end_class = n_classes * (team.rank + 1) // team.size
        self.sort_own_moves(temporary, threads)
        self.starts = <u32*>allocate_in_team(self.keeper, 4 * (size + 1), team)
        self.largest = <float*>allocate_in_team(self.keeper, 4 * size, team)
        self.bounds = <Bound*>allocate_in_team(self.keeper, n_classes * sizeof(Bound), team)
        self.tests = <MoveTest*>allocate_in_team(self.keeper, self.n_moves * sizeof(MoveTest), team)
        self.moves = <Move*>allocate_in_team(self.keeper, self.n_moves * sizeof(Move), team)
        self.starts[size] = self.n_moves
        run_tasks(<Task>MoveTable.fill_moves, <void*>self, pieces_of(self.n_own, MOVE_SLAB), threads)
        at = pieces_of(self.end_class - self.first_class, CLASS_SLAB)
        run_tasks(<Task>MoveTable.index_classes, <void*>self, at, threads)
        team.wait()
        for at in range(n_classes):
            size = self.starts[(at + 1) * self.n_lists] - self.starts[at * self.n_lists]
            self.fullest_class = max(self.fullest_class, size)

    cdef int sort_own_moves(self, list keeper, int threads) except -1:
        cdef i64 couples = self.listed.size()
        cdef list temporary = []
        self.own_counts = counts = np.zeros((couples + 1, 2), np.int64)
        run_tasks(<Task>MoveTable.classify, <void*>self, couples, threads if self.n_moves > MOVE_SLAB else 1)
        self.n_own, self.first_move = np.cumsum(counts, axis=0, out=counts)[couples]
        cdef Keyed* unsorted = <Keyed*>allocate(temporary, self.n_own * sizeof(Keyed))
        self.own = unsorted
        run_tasks(<Task>MoveTable.collect, <void*>self, couples, threads if self.n_moves > MOVE_SLAB else 1)
        self.own = <Keyed*>allocate(keeper, self.n_own * sizeof(Keyed))
        return sort_keyed(unsorted, self.own, self.n_own, threads)

    cdef void survey(self, i64 part, int thread) noexcept nogil:
        """The heaviest configurations come first, so only a couple or a vacancy not yet seen sets a weight."""
        cdef int a, b, count, word, n = self.tables.n_orbitals, words = self.space.words
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef Vector[u64] seen
        cdef const u64* config
        cdef double weight
        cdef i64 index, total = self.space.n_configs, parts = self.popularity.shape[0]
        seen.assign((n + 1) * words, 0)
        self.room_weight[part, :] = -1
        self.couple_weight[part, :, :] = -1
        for index in range(total * part // parts, total * (part + 1) // parts):
            prefetch(self.space.config(self.by_weight[min(index + 8, total - 1)].tie))
            config = self.space.config(self.by_weight[index].tie)
            weight = self.config_weights[self.by_weight[index].tie]
            count = 0
            for word in range(words):
                count = append_bits(config[word], word, occupied, count)
                mark_unseen(~config[words + word], &seen[n * words + word], &self.room_weight[part, 64 * word], weight)
            for b in range(count):
                a = occupied[b]
                self.popularity[part, a] += 1
                for word in range(words):
                    mark_unseen(
                        config[word] ^ <u64>(word == a >> 6 and not bit_at(config + words, a)) << (a & 63),
                        &seen[a * words + word], &self.couple_weight[part, a, 64 * word], weight,
                    )

    cdef void list_singles(self, i64 unused, int thread) noexcept nogil:
        cdef int n = self.tables.n_orbitals
        cdef Excitation move
        move.k = move.l = NO_ORBITAL
        for move.i in range(n):
            for move.j in range(n):
                if move.i != move.j and self.tables.irreps[move.i] == self.tables.irreps[move.j]:
                    if self.popularity[0, move.j]:
                        self.listed.back().push_back(listed_move(move, 0))
        self.n_moves = self.listed.back().size()

    cdef void list_doubles(self, i64 couple, int thread) noexcept nogil:
        cdef int i, k, n = self.tables.n_orbitals, j = couple % n, l = couple // n
        cdef const u8* irreps = &self.tables.irreps[0]
        cdef const double* room = &self.room_weight[0, 0]
        cdef double weight = self.couple_weight[0, l, j]
        cdef float estimate
        cdef Excitation move
        if j > l or weight < 0:
            return
        cdef Vector[Keyed]* listed = &self.listed[triangle(l, j)]
        for k in range(n):
            for i in range(k + 1):
                if irreps[i] ^ irreps[k] != irreps[j] ^ irreps[l] or i == j or i == l or k == j or k == l:
                    continue
                move.i, move.k, move.j, move.l = i, k, j, l
                estimate = estimate_of(move, self.tables.eri(i, j, k, l), self.tables.eri(i, l, k, j))
                if estimate > 0 and estimate * min(weight, room[i], room[k]) >= 0.999 * self.cutoff:
                    listed.push_back(listed_move(move, estimate))
        self.lock.lock()
        self.n_moves += listed.size()
        if self.n_moves > self.max_moves:
            listed.clear()
        self.lock.unlock()
        listed.shrink_to_fit()

    cdef inline u32 class_of_move(self, Excitation move) noexcept nogil:
        cdef const u32* weights = self.class_weights.data()
        cdef u32 total = 2 * self.n_classes + weights[move.i] - weights[move.j]
        if move.k != NO_ORBITAL:
            total += weights[move.k] - weights[move.l]
        return total % self.n_classes

    cdef inline u32 class_of(self, const u64* config) noexcept nogil:
        cdef u16 electrons[2 * MAX_ORBITAL_COUNT]
        cdef u64 total = 0
        cdef int at
        for at in range(list_electrons(config, self.space.words, electrons)):
            total += self.class_weights[electrons[at]]
        return total % self.n_classes

    cdef inline u64 identity_of(self, const u64* config) noexcept nogil:
        cdef u16 electrons[2 * MAX_ORBITAL_COUNT]
        cdef u64 total = 0
        cdef int at
        for at in range(list_electrons(config, self.space.words, electrons)):
            total += self.identity_weights[electrons[at]]
        return total

    cdef inline int list_of(self, int source) noexcept nogil:
        return self.tables.n_orbitals if COMMON_SHARE * self.popularity[0, source] >= self.space.n_configs else source

    cdef inline int list_of_move(self, Excitation move) noexcept nogil:
        if move.k == NO_ORBITAL:
            return self.n_lists - 1
        return self.list_of(move.j if self.popularity[0, move.j] < self.popularity[0, move.l] else move.l)

    cdef void classify(self, i64 couple, int thread) noexcept nogil:
        """Keeps the moves in this process's range, with their class and list in the key."""
        cdef Keyed* moves = self.listed[couple].data()
        cdef i64 move_class, kept = 0, before = 0
        cdef size_t at
        for at in range(self.listed[couple].size()):
            move_class = self.class_of_move(orbitals_of(moves[at]))
            moves[kept] = moves[at]
            moves[kept].key |= <u64>(move_class * self.n_lists + self.list_of_move(orbitals_of(moves[at]))) << 32
            kept += self.first_class <= move_class < self.end_class
            before += move_class < self.first_class
        self.own_counts[couple + 1, 0], self.own_counts[couple + 1, 1] = kept, before

    cdef void collect(self, i64 couple, int thread) noexcept nogil:
        cdef Vector[Keyed] moves
        cdef i64 start = self.own_counts[couple, 0]
        moves.swap(self.listed[couple])
        if not moves.empty():
            memcpy(self.own + start, moves.data(), (self.own_counts[couple + 1, 0] - start) * sizeof(Keyed))

    cdef inline MoveTest test_of(self, Keyed move) noexcept nogil:
        cdef Excitation orbitals = orbitals_of(move)
        cdef int doubly = 64 * self.space.words
        cdef MoveTest test
        test.estimate, test.needs_j = listed_estimate(move), orbitals.j
        test.blocked_i = orbitals.i + (0 if orbitals.i == orbitals.k else doubly)
        if orbitals.k == NO_ORBITAL:
            test.needs_l, test.blocked_k = test.needs_j, test.blocked_i
        else:
            test.needs_l = orbitals.l + (doubly if orbitals.j == orbitals.l else 0)
            test.blocked_k = orbitals.k + doubly
        return test

    cdef void fill_moves(self, i64 slab, int thread) noexcept nogil:
        cdef Excitation move
        cdef double* weights
        cdef i64 at
        for at in range(slab * MOVE_SLAB, min((slab + 1) * MOVE_SLAB, self.n_own)):
            self.tests[self.first_move + at] = self.test_of(self.own[at])
            move = self.moves[self.first_move + at].orbitals = orbitals_of(self.own[at])
            weights = self.moves[self.first_move + at].weights
            if move.k == NO_ORBITAL:
                self.tables.bound_single(move.i, move.j, weights)
            else:
                channel_weights(
                    move, self.tables.eri(move.i, move.j, move.k, move.l),
                    self.tables.eri(move.i, move.l, move.k, move.j), weights,
                )

    cdef inline i64 start_of_list(self, u64 place, i64 earliest) noexcept nogil:
        """Among this process's moves."""
        cdef Keyed bound
        if earliest == self.n_own or self.own[earliest].key >> 32 >= place:
            return earliest
        bound.key, bound.tie = (place << 32) - 1, ~0ULL
        return earliest + count_up_to(self.own + earliest, self.n_own - earliest, bound)

    cdef void index_classes(self, i64 slab, int thread) noexcept nogil:
        cdef i64 at, place, start, first = self.first_class + slab * CLASS_SLAB
        cdef i64 end = self.start_of_list(first * self.n_lists, 0)
        cdef Bound* bound
        for place in range(first * self.n_lists, min(first + CLASS_SLAB, self.end_class) * self.n_lists):
            start, end, bound = end, self.start_of_list(place + 1, end), self.bounds + place // self.n_lists
            self.starts[place] = self.first_move + start
            if start < end:
                self.largest[place] = listed_estimate(self.own[start])
                bound.constant = max(bound.constant, self.largest[place])
            for at in range(start, end if place % self.n_lists == self.n_lists - 1 else start):
                bound.constant = max(bound.constant, self.moves[self.first_move + at].weights[0])
                bound.per_change = max(bound.per_change, self.moves[self.first_move + at].weights[1])

    cdef void count_doubles(self, const u64* config, Vector[float]* smallest, i64* counts) noexcept nogil:
        """Before the split. Each allowed move counts for the first of the falling estimates that it reaches."""
        cdef size_t at, level
        cdef int j, l
        cdef Vector[Keyed]* listed
        cdef MoveTest test
        cdef float least = smallest.back()
        for l in range(self.tables.n_orbitals):
            for j in range(l + 1 if bit_at(config, l) else 0):
                listed = &self.listed[triangle(l, j)]
                for at in range(listed.size() if bit_at(config, j) else 0):
                    test, level = self.test_of(listed.data()[at]), 0
                    if test.estimate >= least and is_allowed(&test, config):
                        while test.estimate < smallest.data()[level]:
                            level += 1
                        counts[level] += 1

    cdef inline float largest_in(self, int move_class, int changes) noexcept nogil:
        return 1.002 * (self.bounds[move_class].constant + changes * self.bounds[move_class].per_change)

    cdef inline size_t scan_list(
        self, const u32* start, const u64* config, float smallest, u32* out
    ) noexcept nogil:
        """Branch-free, since whether a move is blocked is a coin toss. Needs one spare place in out."""
        cdef const MoveTest* tests = self.tests
        cdef size_t count = 0
        cdef u32 at, end = start[1]
        for at in range(start[0], end):
            if tests[at].estimate < smallest:
                break
            out[count] = at
            count += is_allowed(tests + at, config)
        return count

    cdef inline size_t allowed_singles(self, int move_class, const u64* config, u32* out) noexcept nogil:
        return self.scan_list(self.starts + <i64>(move_class + 1) * self.n_lists - 1, config, 0, out)

    cdef size_t allowed_doubles(self, int move_class, const u64* config, float smallest, u32* out) noexcept nogil:
        cdef const u32* starts = self.starts + <i64>move_class * self.n_lists
        cdef const float* largest = self.largest + <i64>move_class * self.n_lists
        cdef size_t count = self.scan_list(starts + self.n_lists - 2, config, smallest, out)
        cdef u64 bits
        cdef int word, source
        for word in range(self.space.words):
            bits = config[word] & self.rare[word]
            while bits:
                source = 64 * word + lowest_bit(bits)
                if largest[source] >= smallest:
                    count += self.scan_list(starts + source, config, smallest, out + count)
                bits &= bits - 1
        return count
