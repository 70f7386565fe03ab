# Excitations sorted for screening, and split into classes.
#
# Each orbital has a pseudo-random weight, and a configuration's class is the sum of its electrons'
# weights modulo the number of classes. Like an irrep, the class of a child is that of its parent
# plus that of the move, so one class of externals is enumerated at its share of the cost.
#
# Uses: tasks, configurations, spaces, columns, integrals
# Provides: Sums, Move, SortKey, key_precedes, MoveTable

cdef enum:
    COMMON_SHARE = 2  # a source is common if one parent in this many has an electron there
    KIND_BITS = 5  # the low bits of an identity are left for half the number of open shells

# Sums of pseudo-random weights over the electrons of a configuration.
cdef struct Sums:
    u64 identity  # tells the children in a bucket apart
    u32 hash  # picks the bucket
    u32 of_class

# The part of a double that is scanned. The four bit indices point into a configuration.
cdef struct MoveTest:
    float estimate  # of its largest element
    u16 needs_j, needs_l  # must be set: the electrons to move
    u16 blocked_i, blocked_k  # must be clear: no room there

cdef struct Move:
    u32 hash  # what it adds to a parent's
    float estimate  # of a double's largest element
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


@cython.final
cdef class MoveTable:
    """The moves that can pass `cutoff` from some configuration of a wave function.

    If there are more than `max_moves`, they are only counted and the table is of no use.
    """
    cdef IntegralTables tables
    cdef Space space
    cdef const double[::1] config_weights
    cdef const i64[::1] by_weight  # the configurations, the heaviest first
    cdef double cutoff
    cdef readonly int n_classes
    cdef Vector[u32] class_weights, hash_weights
    cdef Vector[u64] identity_weights
    # By source orbital, the doubles in which it is the less occupied of the two, and last the singles.
    cdef Vector[Vector[Move]] unsorted
    # `split` lays them out by class, then by list, the largest move first. A rarely occupied source has a list
    # of its own, which most parents skip. The others share list n, and list n + 1 has the singles.
    cdef PagedArray[u32] starts
    cdef Vector[u32] cursors  # [source, class]: where its next move goes, while they are laid out
    cdef PagedArray[float] largest  # the first estimate of each list
    cdef PagedArray[MoveTest] tests
    cdef PagedArray[Move] moves
    cdef Vector[Bound] bounds
    cdef u64 rare[MAX_CONFIG_WORDS]  # the sources with lists of their own
    cdef int n_lists
    cdef readonly i64 n_moves
    cdef i64 max_moves, fullest_class
    cdef Mutex lock
    cdef i64[::1] popularity  # in how many configurations an orbital is occupied
    # The largest weight of a configuration that has those two electrons, or room in that orbital.
    cdef double[:, ::1] couple_weight
    cdef double[::1] room_weight

    def __init__(self, IntegralTables tables, space, config_weights, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.config_weights, self.cutoff = tables, Space(space), config_weights, cutoff
        n = tables.n_orbitals
        self.popularity, self.room_weight = np.zeros(n, np.int64), np.full(64 * self.space.words, -1.0)
        self.couple_weight = np.full((n, n), -1.0)
        self.n_classes, self.n_lists, self.max_moves = 0, n + 2, max_moves
        self.by_weight = np.argsort(-np.asarray(config_weights), kind="stable")
        run_tasks(<Task>MoveTable.survey, <void*>self, 1, 1)
        run_tasks(<Task>MoveTable.list_singles, <void*>self, 1, 1)
        run_tasks(<Task>MoveTable.list_doubles, <void*>self, n, threads)
        if self.n_moves >> 32:
            raise MemoryError("there are too many excitations to list")

    def split(self, int n_classes, int threads):
        """Lay the moves out for enumeration. It can be done once."""
        cdef int orbital
        if self.n_classes:
            raise RuntimeError("the moves are split already")
        self.n_classes = n_classes
        for orbital in range(self.tables.n_orbitals):
            self.class_weights[orbital] = scramble(3 * MAX_ORBITAL_COUNT + orbital) % n_classes
            self.rare[orbital >> 6] |= <u64>(self.list_of(orbital) == orbital) << (orbital & 63)
        run_tasks(<Task>MoveTable.clear_cursors, <void*>self, 1, 1)
        run_tasks(<Task>MoveTable.count_moves, <void*>self, self.unsorted.size(), threads)
        run_tasks(<Task>MoveTable.lay_out, <void*>self, 1, 1)
        run_tasks(<Task>MoveTable.place_moves, <void*>self, self.unsorted.size(), threads)
        run_tasks(<Task>MoveTable.sort_class, <void*>self, n_classes, threads)
        self.cursors.clear()
        self.cursors.shrink_to_fit()

    cdef void survey(self, i64 unused, int thread) noexcept nogil:
        """The heaviest configurations come first, so only a couple or a vacancy not yet seen sets a weight."""
        cdef int a, b, count, word, n = self.tables.n_orbitals, words = self.space.words
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef Vector[u64] seen
        cdef const u64* config
        cdef double weight
        cdef i64 index
        seen.assign((n + 1) * words, 0)
        for index in range(self.space.n_configs):
            config, weight = self.space.config(self.by_weight[index]), self.config_weights[self.by_weight[index]]
            count = 0
            for word in range(words):
                count = append_bits(config[word], word, occupied, count)
                mark_unseen(~config[words + word], &seen[n * words + word], &self.room_weight[64 * word], weight)
            for b in range(count):
                a = occupied[b]
                self.popularity[a] += 1
                for word in range(words):
                    mark_unseen(
                        config[word] ^ <u64>(word == a >> 6 and not bit_at(config + words, a)) << (a & 63),
                        &seen[a * words + word], &self.couple_weight[a, 64 * word], weight,
                    )

    cdef void list_singles(self, i64 unused, int thread) noexcept nogil:
        cdef int a, b, n = self.tables.n_orbitals
        cdef Move move
        self.unsorted.resize(n + 1)
        self.class_weights.resize(n)
        for a in range(n):
            self.hash_weights.push_back(scramble(MAX_ORBITAL_COUNT + a))
            self.identity_weights.push_back(scramble(2 * MAX_ORBITAL_COUNT + a) << KIND_BITS)
        memset(&move, 0, sizeof(move))
        move.orbitals.k = move.orbitals.l = NO_ORBITAL
        for a in range(n):
            for b in range(n):
                if a != b and self.tables.irreps[a] == self.tables.irreps[b] and self.popularity[b]:
                    move.orbitals.i, move.orbitals.j = a, b
                    move.hash = self.hash_weights[a] - self.hash_weights[b]
                    self.tables.bound_single(a, b, move.weights)
                    self.unsorted[n].push_back(move)
                    self.n_moves += 1

    cdef void list_doubles(self, i64 source, int thread) noexcept nogil:
        cdef int other, i, k, j, l, n = self.tables.n_orbitals
        cdef const u8* irreps = &self.tables.irreps[0]
        cdef const u32* hashes = self.hash_weights.data()
        cdef double weight, direct, exchange
        cdef Move move
        for other in range(n):
            j, l = min(source, other), max(source, other)
            if self.couple_weight[l, j] < 0 or source != (j if self.popularity[j] < self.popularity[l] else l):
                continue
            for k in range(n):
                for i in range(k + 1):
                    if irreps[i] ^ irreps[k] != irreps[j] ^ irreps[l] or i == j or i == l or k == j or k == l:
                        continue
                    move.orbitals.i, move.orbitals.k, move.orbitals.j, move.orbitals.l = i, k, j, l
                    direct, exchange = self.tables.eri(i, j, k, l), self.tables.eri(i, l, k, j)
                    move.estimate = estimate_of(move.orbitals, direct, exchange)
                    weight = min(self.couple_weight[l, j], self.room_weight[i], self.room_weight[k])
                    if move.estimate > 0 and move.estimate * weight >= 0.999 * self.cutoff:
                        channel_weights(move.orbitals, direct, exchange, move.weights)
                        move.hash = hashes[i] + hashes[k] - hashes[j] - hashes[l]
                        self.unsorted[source].push_back(move)
        self.lock.lock()
        self.n_moves += self.unsorted[source].size()
        if self.n_moves > self.max_moves:
            self.unsorted[source].clear()
        self.lock.unlock()
        self.unsorted[source].shrink_to_fit()

    cdef inline u32 class_of_move(self, Excitation move) noexcept nogil:
        cdef const u32* weights = self.class_weights.data()
        cdef u32 total = 2 * self.n_classes + weights[move.i] - weights[move.j]
        if move.k != NO_ORBITAL:
            total += weights[move.k] - weights[move.l]
        return total % self.n_classes

    cdef Sums sums_of(self, const u64* config) noexcept nogil:
        cdef int word, orbital
        cdef u64 bits, total = 0
        cdef Sums sums
        sums.identity, sums.hash = 0, 0
        for word in range(2 * self.space.words):
            bits = config[word]
            while bits:
                orbital = 64 * (word - self.space.words * (word >= self.space.words)) + lowest_bit(bits)
                sums.identity += self.identity_weights[orbital]
                sums.hash += self.hash_weights[orbital]
                total += self.class_weights[orbital]
                bits &= bits - 1
        sums.of_class = total % self.n_classes
        return sums

    cdef inline int list_of(self, int source) noexcept nogil:
        cdef int n = self.tables.n_orbitals
        return n + 1 if source == n else n if COMMON_SHARE * self.popularity[source] >= self.space.n_configs else source

    cdef void lay_out(self, i64 unused, int thread) noexcept nogil:
        cdef i64 at, source, move_class, size = <i64>self.n_classes * self.n_lists
        self.starts.allocate(size + self.n_lists + 1)
        self.largest.allocate(size + 64)
        self.tests.allocate(self.n_moves)
        self.moves.allocate(self.n_moves)
        self.bounds.resize(self.n_classes)
        cdef u32* starts = self.starts.data()
        cdef u32* cursor
        cdef u32* end
        cdef u32 count
        for source in range(<i64>self.unsorted.size()):
            for move_class in range(self.n_classes):
                cursor = &self.cursors[source * self.n_classes + move_class]
                end = starts + move_class * self.n_lists + self.list_of(source) + 1
                count, cursor[0] = cursor[0], end[0]
                end[0] += count
        for at in range(size):
            starts[at + 1] += starts[at]
        for at in range(self.n_classes):
            self.fullest_class = max(self.fullest_class, starts[(at + 1) * self.n_lists] - starts[at * self.n_lists])

    cdef void clear_cursors(self, i64 unused, int thread) noexcept nogil:
        self.cursors.assign(self.unsorted.size() * self.n_classes, 0)

    cdef void count_moves(self, i64 source, int thread) noexcept nogil:
        cdef size_t at
        for at in range(self.unsorted[source].size()):
            self.cursors[source * self.n_classes + self.class_of_move(self.unsorted[source][at].orbitals)] += 1

    cdef void place_moves(self, i64 source, int thread) noexcept nogil:
        cdef Vector[Move] unsorted
        unsorted.swap(self.unsorted[source])
        cdef const u32* starts = self.starts.data() + self.list_of(source)
        cdef u32* cursors = &self.cursors[source * self.n_classes]
        cdef size_t at, move_class
        for at in range(unsorted.size()):
            move_class = self.class_of_move(unsorted[at].orbitals)
            self.moves.data()[starts[move_class * self.n_lists] + cursors[move_class]] = unsorted[at]
            cursors[move_class] += 1

    cdef inline MoveTest test_of(self, const Move* move) noexcept nogil:
        cdef Excitation orbitals = move.orbitals
        cdef int doubly = 64 * self.space.words
        cdef MoveTest test
        test.estimate, test.needs_j = move.estimate, orbitals.j
        test.blocked_i = orbitals.i + (0 if orbitals.i == orbitals.k else doubly)
        if orbitals.k == NO_ORBITAL:
            test.needs_l, test.blocked_k = test.needs_j, test.blocked_i
        else:
            test.needs_l = orbitals.l + (doubly if orbitals.j == orbitals.l else 0)
            test.blocked_k = orbitals.k + doubly
        return test

    cdef void sort_class(self, i64 move_class, int thread) noexcept nogil:
        cdef const u32* starts = self.starts.data() + move_class * self.n_lists
        cdef Move* moves = self.moves.data()
        cdef Bound* bound = &self.bounds[move_class]
        cdef u32 at
        cdef int each
        for each in range(self.n_lists):
            if starts[each] < starts[each + 1]:
                sort(moves + starts[each], moves + starts[each + 1], LargerMove())
                self.largest.data()[move_class * self.n_lists + each] = moves[starts[each]].estimate
                bound.constant = max(bound.constant, moves[starts[each]].estimate)
        for at in range(starts[0], starts[self.n_lists]):
            self.tests.data()[at] = self.test_of(moves + at)
        for at in range(starts[self.n_lists - 1], starts[self.n_lists]):
            bound.constant = max(bound.constant, moves[at].weights[0])
            bound.per_change = max(bound.per_change, moves[at].weights[1])

    cdef void count_doubles(self, const u64* config, Vector[float]* smallest, i64* counts) noexcept nogil:
        """Before the split. Each allowed move counts for the first of the falling estimates that it reaches."""
        cdef size_t at, level
        cdef int source
        cdef const Move* move
        cdef MoveTest test
        cdef float least = smallest.back()
        for source in range(self.tables.n_orbitals):
            for at in range(self.unsorted[source].size() if bit_at(config, source) else 0):
                move = &self.unsorted[source][at]
                if move.estimate >= least:
                    test, level = self.test_of(move), 0
                    if is_allowed(&test, config):
                        while move.estimate < smallest.data()[level]:
                            level += 1
                        counts[level] += 1

    cdef inline float largest_in(self, int move_class, int changes) noexcept nogil:
        return 1.002 * (self.bounds[move_class].constant + changes * self.bounds[move_class].per_change)

    cdef inline size_t scan_list(
        self, const u32* start, const u64* config, float smallest, u32* out
    ) noexcept nogil:
        """Branch-free, since whether a move is blocked is a coin toss. Needs one spare place in out."""
        cdef const MoveTest* tests = self.tests.data()
        cdef size_t count = 0
        cdef u32 at, end = start[1]
        for at in range(start[0], end):
            if tests[at].estimate < smallest:
                break
            out[count] = at
            count += is_allowed(tests + at, config)
        return count

    cdef inline size_t allowed_singles(self, int move_class, const u64* config, u32* out) noexcept nogil:
        return self.scan_list(self.starts.data() + <i64>(move_class + 1) * self.n_lists - 1, config, 0, out)

    cdef size_t allowed_doubles(self, int move_class, const u64* config, float smallest, u32* out) noexcept nogil:
        cdef const u32* starts = self.starts.data() + <i64>move_class * self.n_lists
        cdef const float* largest = self.largest.data() + <i64>move_class * self.n_lists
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
