# The listed moves, sorted for screening and split into classes.
#
# Each orbital has a pseudo-random weight, and a configuration's class is the sum of its electrons'
# weights modulo the number of classes. Like an irrep, the class of a child is that of its parent
# plus that of the move, so one class of externals is enumerated at its share of the cost.
#
# Uses: tasks, arrays, configurations, sorting, columns, integrals, move_lists
# Provides: Move, SortKey, key_precedes, MoveTable

cdef enum:
    COMMON_SHARE = 2  # a source is common if one parent in this many has an electron there
    MOVE_SLAB = 4096  # moves in one task
    CLASS_SLAB = 32
    KIND_BITS = 5  # the low bits of an identity are left for half the number of open shells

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


@cython.final
cdef class MoveTable(MoveLists):
    cdef readonly int n_classes
    cdef Vector[u32] class_weights
    cdef Vector[u64] identity_weights
    # `split` lays them out by class, then by list, the largest move first. A double's list is that of its less
    # occupied source if that is rare, so most parents skip it. The others share list n, and n + 1 has the singles.
    cdef u32* starts
    cdef float* largest  # the first estimate of each list
    cdef MoveTest* tests
    cdef Move* moves
    cdef Bound* bounds
    cdef u64 rare[MAX_CONFIG_WORDS]  # the sources with lists of their own
    cdef int n_lists
    cdef i64 fullest_class
    # While this process lays out its range of the classes.
    cdef i64 first_class, end_class, first_move, n_own
    cdef i64[:, ::1] own_counts  # [couple, (moves in the range, moves before it)]
    cdef Keyed* own

    def split(self, int n_classes, int threads, team):
        """Lay the moves out for enumeration, in arrays that the team shares. It can be done once."""
        cdef int orbital
        cdef i64 at, size = <i64>n_classes * (self.tables.n_orbitals + 2)
        cdef list temporary = []
        if self.n_classes:
            raise RuntimeError("the moves are split already")
        self.n_classes, self.n_lists = n_classes, self.tables.n_orbitals + 2
        for orbital in range(self.tables.n_orbitals):
            self.identity_weights.push_back(scramble(2 * MAX_ORBITAL_COUNT + orbital) << KIND_BITS)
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

    cdef void fill_moves(self, i64 slab, int thread) noexcept nogil:
        cdef Excitation move
        cdef double* weights
        cdef i64 at
        for at in range(slab * MOVE_SLAB, min((slab + 1) * MOVE_SLAB, self.n_own)):
            self.tests[self.first_move + at] = test_of(self.own[at], self.space.words)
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
