# Excitations sorted for screening, and split into classes.
#
# Each orbital has a pseudo-random weight, and a configuration's class is the sum of its electrons'
# weights modulo the number of classes. Like an irrep, the class of a child is that of its parent
# plus that of the move, so one class of externals is enumerated at its share of the cost.

# The part of a double that is scanned. The three bit indices point into a configuration.
cdef struct MoveTest:
    float estimate
    u16 needs, blocked_i, blocked_k

cdef struct Move:
    u32 hash
    float estimate
    Excitation orbitals
    double direct, exchange

# The doubles whose less occupied source orbital is one given orbital: by class, the largest first.
cdef cppclass MoveList:
    Vector[u32] starts
    Vector[MoveTest] tests
    Vector[Move] moves

cdef struct SortKey:
    u32 group
    float size
    u32 index


cdef bint key_precedes(const SortKey& a, const SortKey& b) noexcept nogil:
    if a.group != b.group:
        return a.group < b.group
    return a.size > b.size if a.size != b.size else a.index < b.index


cdef inline double estimate_of(Excitation move, double direct, double exchange) noexcept nogil:
    """The paper's estimate of the largest element of a double."""
    if move.i == move.k or move.j == move.l:
        return fabs(direct) * (1 if move.i == move.k and move.j == move.l else 2)
    return max(fabs(direct + exchange), sqrt(3.0) * fabs(direct - exchange))


@cython.final
cdef class MoveTable:
    """The moves that can pass `cutoff` from some configuration of a wave function."""
    cdef IntegralTables tables
    cdef Space space
    cdef const double[::1] config_weights
    cdef double cutoff
    cdef readonly int n_classes
    cdef Vector[u32] class_weights, hash_weights
    cdef Vector[MoveList] doubles
    cdef MoveList singles
    cdef i64[::1] popularity  # in how many configurations an orbital is occupied
    # The largest weight of a configuration that has that pair of electrons, or room in that orbital.
    cdef double[:, ::1] pair_weight
    cdef double[::1] room_weight

    def __init__(self, IntegralTables tables, space, config_weights, double cutoff, int threads):
        self.tables, self.space, self.config_weights, self.cutoff = tables, Space(space), config_weights, cutoff
        n = tables.n_orbitals
        self.popularity, self.room_weight = np.zeros(n, np.int64), np.full(n, -1.0)
        self.pair_weight = np.full((n, n), -1.0)
        self.n_classes = 1
        run_tasks(<Task>MoveTable.survey, <void*>self, 1, 1)
        run_tasks(<Task>MoveTable.list_doubles, <void*>self, n, threads)
        self.split(1, threads)

    def split(self, int n_classes, int threads):
        cdef int orbital
        self.n_classes = n_classes
        for orbital in range(self.tables.n_orbitals):
            self.class_weights[orbital] = scramble(3 * MAX_ORBITAL_COUNT + orbital) % n_classes
        run_tasks(<Task>MoveTable.sort_list, <void*>self, self.tables.n_orbitals + 1, threads)

    cdef void survey(self, i64 unused, int thread) noexcept nogil:
        cdef int a, b, count, word, n = self.tables.n_orbitals, words = self.space.words
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef const u64* config
        cdef double weight
        cdef double* row
        cdef i64 index
        cdef Move move
        for index in range(self.space.n_configs):
            config, weight, count = self.space.config(index), self.config_weights[index], 0
            for word in range(words):
                count = append_bits(config[word], word, occupied, count)
            for a in range(count):
                self.popularity[occupied[a]] += 1
                row = &self.pair_weight[occupied[a], 0]
                for b in range(a + <int>bit_at(config + words, occupied[a])):
                    if weight > row[occupied[b]]:
                        row[occupied[b]] = weight
            for a in range(n):
                if weight > self.room_weight[a] and not bit_at(config + words, a):
                    self.room_weight[a] = weight
        self.doubles.resize(n)
        self.class_weights.resize(n)
        for a in range(n):
            self.hash_weights.push_back(scramble(MAX_ORBITAL_COUNT + a))
        memset(&move, 0, sizeof(move))
        move.orbitals.k = move.orbitals.l = NO_ORBITAL
        for a in range(n):
            for b in range(n):
                if a != b and self.tables.irreps[a] == self.tables.irreps[b] and self.popularity[b]:
                    move.orbitals.i, move.orbitals.j = a, b
                    move.hash = self.hash_weights[a] - self.hash_weights[b]
                    self.singles.moves.push_back(move)

    cdef void list_doubles(self, i64 source, int thread) noexcept nogil:
        cdef int other, i, k, j, l, n = self.tables.n_orbitals
        cdef const u8* irreps = &self.tables.irreps[0]
        cdef const u32* hashes = self.hash_weights.data()
        cdef double weight
        cdef Move move
        for other in range(n):
            j, l = min(source, other), max(source, other)
            if self.pair_weight[l, j] < 0 or source != (j if self.popularity[j] < self.popularity[l] else l):
                continue
            for k in range(n):
                for i in range(k + 1):
                    if irreps[i] ^ irreps[k] != irreps[j] ^ irreps[l] or i == j or i == l or k == j or k == l:
                        continue
                    move.orbitals.i, move.orbitals.k, move.orbitals.j, move.orbitals.l = i, k, j, l
                    move.direct, move.exchange = self.tables.eri(i, j, k, l), self.tables.eri(i, l, k, j)
                    move.estimate = estimate_of(move.orbitals, move.direct, move.exchange)
                    weight = min(self.pair_weight[l, j], self.room_weight[i], self.room_weight[k])
                    if move.estimate > 0 and move.estimate * weight >= 0.999 * self.cutoff:
                        move.hash = hashes[i] + hashes[k] - hashes[j] - hashes[l]
                        self.doubles[source].moves.push_back(move)
        self.doubles[source].moves.shrink_to_fit()

    cdef inline u32 class_of_move(self, Excitation move) noexcept nogil:
        cdef const u32* weights = self.class_weights.data()
        cdef u32 total = 2 * self.n_classes + weights[move.i] - weights[move.j]
        if move.k != NO_ORBITAL:
            total += weights[move.k] - weights[move.l]
        return total % self.n_classes

    cdef void sort_list(self, i64 source, int thread) noexcept nogil:
        cdef MoveList* moves = &self.doubles[source] if source < self.tables.n_orbitals else &self.singles
        cdef Vector[SortKey] order
        cdef Vector[Move] unsorted
        cdef Excitation move
        cdef int group, doubly = 64 * self.space.words
        cdef size_t at, count = moves.moves.size()
        order.resize(count)
        moves.starts.assign(self.n_classes + 1, 0)
        for at in range(count):
            order[at].group, order[at].index = self.class_of_move(moves.moves[at].orbitals), at
            order[at].size = moves.moves[at].estimate
            moves.starts[order[at].group + 1] += 1
        sort(order.data(), order.data() + count, key_precedes)
        for group in range(self.n_classes):
            moves.starts[group + 1] += moves.starts[group]
        unsorted.swap(moves.moves)
        moves.moves.resize(count)
        moves.tests.resize(count)
        for at in range(count):
            moves.moves[at] = unsorted[order[at].index]
            move = moves.moves[at].orbitals
            moves.tests[at].estimate = moves.moves[at].estimate
            moves.tests[at].blocked_i = move.i + (0 if move.i == move.k else doubly)
            if move.k == NO_ORBITAL:
                moves.tests[at].needs, moves.tests[at].blocked_k = move.j, moves.tests[at].blocked_i
            else:
                moves.tests[at].needs = move.j + move.l - source + (doubly if move.j == move.l else 0)
                moves.tests[at].blocked_k = move.k + doubly

    cdef inline size_t allowed_moves(
        self, MoveList* moves, int move_class, const u64* config, float smallest, const Move** out
    ) noexcept nogil:
        """Branch-free, since whether a move is blocked is a coin toss. Needs one spare place in out."""
        cdef const MoveTest* tests = moves.tests.data()
        cdef const Move* listed = moves.moves.data()
        cdef size_t count = 0
        cdef u32 at
        for at in range(moves.starts[move_class], moves.starts[move_class + 1]):
            if tests[at].estimate < smallest:
                break
            out[count] = listed + at
            count += bit_at(config, tests[at].needs) & ~(
                bit_at(config, tests[at].blocked_i) | bit_at(config, tests[at].blocked_k)
            )
        return count

    cdef size_t allowed_doubles(
        self, int move_class, const u64* config, float smallest, Vector[const Move*]* out
    ) noexcept nogil:
        cdef size_t count = 0, needed
        cdef MoveList* moves
        cdef u64 bits
        cdef int word
        for word in range(self.space.words):
            bits = config[word]
            while bits:
                moves = &self.doubles[64 * word + lowest_bit(bits)]
                needed = count + moves.starts[move_class + 1] - moves.starts[move_class] + 1
                if out.size() < needed:
                    out.resize(2 * needed)
                count += self.allowed_moves(moves, move_class, config, smallest, out.data() + count)
                bits &= bits - 1
        return count
