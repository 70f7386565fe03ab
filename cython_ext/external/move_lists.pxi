# The moves that can pass a cutoff from some configuration of a wave function, by the orbitals that they empty.
#
# Uses: tasks, arrays, configurations, sorting, spaces, integrals
# Provides: MoveTest, is_allowed, orbitals_of, listed_estimate, test_of, MoveLists

cdef enum:
    SURVEY_PARTS = 128  # at most; each has a table of the couples

# The part of a double that is scanned. The four bit indices point into a configuration.
cdef struct MoveTest:
    float estimate  # of its largest element
    u16 needs_j, needs_l  # must be set: the electrons to move
    u16 blocked_i, blocked_k  # must be clear: no room there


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


cdef inline MoveTest test_of(Keyed move, int words) noexcept nogil:
    cdef Excitation orbitals = orbitals_of(move)
    cdef int doubly = 64 * words
    cdef MoveTest test
    test.estimate, test.needs_j = listed_estimate(move), orbitals.j
    test.blocked_i = orbitals.i + (0 if orbitals.i == orbitals.k else doubly)
    if orbitals.k == NO_ORBITAL:
        test.needs_l, test.blocked_k = test.needs_j, test.blocked_i
    else:
        test.needs_l = orbitals.l + (doubly if orbitals.j == orbitals.l else 0)
        test.blocked_k = orbitals.k + doubly
    return test


cdef class MoveLists:
    """If there are more than `max_moves`, they are only counted and the lists are of no use."""
    cdef IntegralTables tables
    cdef Space space
    cdef const double[::1] config_weights
    cdef Keyed* by_weight  # the configurations as `tie`, the heaviest first
    cdef double cutoff
    cdef Vector[Vector[Keyed]] listed  # the doubles by `triangle` of their two sources, and last the singles
    cdef readonly i64 n_moves
    cdef i64 max_moves
    cdef Mutex lock
    cdef list keeper
    # By part of the survey, and then in part 0 for all: in how many configurations an orbital is occupied, and
    # the largest weight of one that has those two electrons, or room in that orbital.
    cdef i64[:, ::1] popularity
    cdef double[:, :, ::1] couple_weight
    cdef double[:, ::1] room_weight

    def __init__(self, IntegralTables tables, space, config_weights, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.config_weights, self.cutoff = tables, Space(space), config_weights, cutoff
        cdef int n = tables.n_orbitals
        self.max_moves, self.keeper = max_moves, []
        self.rank_by_weight(threads)
        parts = max(1, min(self.space.n_slabs(), SURVEY_PARTS))
        self.popularity = np.zeros((parts, 8 + n), np.int64)
        self.room_weight, self.couple_weight = np.empty((parts, 64 * self.space.words)), np.empty((parts, n, n))
        run_tasks(<Task>MoveLists.survey, <void*>self, parts, threads)
        self.popularity = np.sum(self.popularity, axis=0, keepdims=True)
        self.room_weight = np.max(self.room_weight, axis=0, keepdims=True)
        self.couple_weight = np.max(self.couple_weight, axis=0, keepdims=True)
        self.listed.resize(triangle(n, 0) + 1)
        run_once(<Task>MoveLists.list_singles, <void*>self)
        run_tasks(<Task>MoveLists.list_doubles, <void*>self, n * n, threads)
        if self.n_moves >> 32:
            raise MemoryError("there are too many excitations to list")

    cdef int rank_by_weight(self, int threads) except -1:
        cdef list temporary = []
        cdef Keyed* unsorted = <Keyed*>allocate(temporary, self.space.n_configs * sizeof(Keyed))
        self.by_weight = unsorted
        run_tasks(<Task>MoveLists.key_weights, <void*>self, self.space.n_slabs(), threads)
        self.by_weight = <Keyed*>allocate(self.keeper, self.space.n_configs * sizeof(Keyed))
        return sort_keyed(unsorted, self.by_weight, self.space.n_configs, threads)

    cdef void key_weights(self, i64 slab, int thread) noexcept nogil:
        cdef i64 config
        for config in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            self.by_weight[config].key, self.by_weight[config].tie = falling_key(self.config_weights[config]), config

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
                    test, level = test_of(listed.data()[at], self.space.words), 0
                    if test.estimate >= least and is_allowed(&test, config):
                        while test.estimate < smallest.data()[level]:
                            level += 1
                        counts[level] += 1
