# The excitation generator: all (parent, move) pairs that lead into one class of configurations,
# written to buckets small enough to be grouped in cache.

cdef enum:
    BUCKET_BITS = 9
    N_BUCKETS = 1 << BUCKET_BITS
    PAGE = 64  # records; buckets grow a page at a time

# A configuration of the wave function. In memory it is followed by its words and its CSFs,
# the largest first, so that a record costs one or two cache lines of it.
cdef struct Parent:
    u64 identity  # additive, like `hash`; together they tell children apart
    u32 hash
    float weight  # the largest coefficient
    int n_csfs
    u16 shells
    u16 changes  # open shells, plus electrons and holes that the reference lacks

# Followed in memory by one coefficient for each root.
cdef struct ParentCsf:
    u32 path
    float weight

cdef struct Record:
    u32 parent  # in words from the start of the parents
    u32 hash
    Excitation move
    double weights[2]  # of a double's channels; for a single, the first is a bound on its element

cdef cppclass Buckets:
    PagedArray[Record] records
    Vector[u32] pages[N_BUCKETS]  # the first record of each
    u32 ends[N_BUCKETS]  # past the newest record
    i64 n_used, count
    Vector[u32] allowed
    # When a class does not fit, only children with hash & part_mask == part are kept.
    u32 part, part_mask


cdef inline const u64* parent_config(const Parent* parent) noexcept nogil:
    return <const u64*>(parent + 1)


cdef inline void add_record(Buckets* buckets, const Record* record) noexcept nogil:
    cdef u32 bucket = record.hash >> (32 - BUCKET_BITS), end = buckets.ends[bucket]
    if record.hash & buckets.part_mask != buckets.part:
        return
    if end % PAGE == 0:
        end = buckets.n_used
        buckets.n_used += PAGE
        buckets.pages[bucket].push_back(end)
    buckets.records.data()[end] = record[0]
    buckets.ends[bucket] = end + 1
    buckets.count += 1
    prefetch(buckets.records.data() + end + 3)


cdef void copy_bucket(Buckets* buckets, int bucket, Vector[Record]* out) noexcept nogil:
    cdef Vector[u32]* pages = &buckets.pages[bucket]
    cdef size_t page, count = (pages.size() - 1) * PAGE + buckets.ends[bucket] - pages.back()
    out.resize(count)
    for page in range(pages.size()):
        memcpy(
            out.data() + page * PAGE, buckets.records.data() + pages.data()[page],
            sizeof(Record) * min(<size_t>PAGE, count - page * PAGE),
        )


@cython.final
cdef class Excitations:
    """A wave function packed for enumerating what H makes of it, down to `cutoff`."""
    cdef IntegralTables tables
    cdef MoveTable moves
    cdef Space space
    cdef const double[:, ::1] coefficients
    cdef const double[::1] csf_weights, config_weights
    cdef u64[::1] parents
    cdef Vector[i64] class_start
    cdef Vector[u64] identity_weights
    cdef int n_roots, words, threads, max_shells
    cdef double cutoff

    def __init__(self, IntegralTables tables, space, coefficients, double cutoff, i64 max_moves, int threads):
        self.tables, self.space, self.coefficients = tables, Space(space), coefficients
        self.n_roots, self.words, self.threads, self.cutoff = len(coefficients), self.space.words, threads, cutoff
        self.csf_weights = weights = np.abs(coefficients).max(axis=0)
        self.config_weights = np.maximum.reduceat(weights, space.offsets[:self.space.n_configs])
        self.moves = MoveTable(tables, space, self.config_weights, cutoff, max_moves, threads)
        size = self.packed_words(self.space.n_configs, self.space.n_csfs)
        if size >> 32:
            raise MemoryError("the wave function takes more than 32 GB")
        self.parents = np.empty(size, np.uint64)

    @property
    def n_moves(self):
        return self.moves.n_moves

    def split(self, int n_classes):
        """Must come before any enumeration, and after estimate_pairs."""
        self.moves.split(n_classes, self.threads)
        run_tasks(<Task>Excitations.pack_parents, <void*>self, 1, 1)

    def estimate_pairs(self, double cutoff):
        """Roughly how many records all classes hold together, from a fixed sample of parents."""
        cdef const i64[::1] by_weight = np.argsort(-np.asarray(self.config_weights), kind="stable")
        cdef i64 index = 0, config, stride
        cdef double total = self.space.n_configs
        while index < self.space.n_configs:
            stride = min(1 + index // 2, self.space.n_configs - index)
            config = by_weight[index + stride // 2]
            total += stride * self.moves.count_doubles(
                self.space.config(config), self.smallest_estimate(cutoff, self.config_weights[config])
            )
            index += stride
        return total

    cdef inline i64 packed_words(self, i64 n_configs, i64 n_csfs) noexcept nogil:
        return n_configs * (sizeof(Parent) // 8 + 2 * self.words) + n_csfs * (1 + self.n_roots)

    cdef inline float smallest_estimate(self, double cutoff, float weight) noexcept nogil:
        return cutoff / weight if cutoff > 0 else 0

    cdef inline const ParentCsf* csf_of(self, const Parent* parent, i64 index) noexcept nogil:
        return <const ParentCsf*>(parent_config(parent) + 2 * self.words + index * (1 + self.n_roots))

    cdef inline const Parent* parent_at(self, i64 word) noexcept nogil:
        return <const Parent*>&self.parents[word]

    cdef void sum_weights(self, i64 config, Parent* parent, u32* parent_class) noexcept nogil:
        cdef const u64* bits = self.space.config(config)
        cdef u16 electrons[2 * MAX_ORBITAL_COUNT]
        cdef int word, at, count = 0
        cdef u64 total = 0
        parent.identity, parent.hash = 0, 0
        for word in range(self.words):
            count = append_bits(bits[word], word, electrons, count)
            count = append_bits(bits[self.words + word], word, electrons, count)
        for at in range(count):
            parent.identity += self.identity_weights[electrons[at]]
            parent.hash += self.moves.hash_weights[electrons[at]]
            total += self.moves.class_weights[electrons[at]]
        parent_class[0] = total % self.moves.n_classes

    cdef void pack_parents(self, i64 unused, int thread) noexcept nogil:
        """By class: the parents of one class share their lists of moves."""
        cdef Vector[Parent] headers
        cdef Vector[u32] classes
        cdef Vector[i64] cursor
        cdef Vector[SortKey] order
        cdef i64 config, csf, first
        cdef int root, at
        cdef Parent* parent
        cdef ParentCsf* packed
        self.identity_weights.resize(self.tables.n_orbitals)
        for at in range(self.tables.n_orbitals):
            self.identity_weights[at] = scramble(2 * MAX_ORBITAL_COUNT + at)
        headers.resize(self.space.n_configs)
        classes.resize(self.space.n_configs)
        self.class_start.assign(self.moves.n_classes + 1, 0)
        for config in range(self.space.n_configs):
            self.sum_weights(config, &headers[config], &classes[config])
            self.class_start[classes[config] + 1] += self.packed_words(1, self.space.size_of(config))
        for at in range(self.moves.n_classes):
            self.class_start[at + 1] += self.class_start[at]
        cursor = self.class_start
        for config in range(self.space.n_configs):
            parent, first = <Parent*>self.parent_at(cursor[classes[config]]), self.space.offsets[config]
            parent[0] = headers[config]
            parent.weight, parent.n_csfs = self.config_weights[config], self.space.size_of(config)
            parent.shells = count_open(self.space.config(config), self.words)
            parent.changes = parent.shells + distance(self.space.config(config), &self.tables.reference[0], self.words)
            self.max_shells = max(self.max_shells, parent.shells)
            memcpy(parent + 1, self.space.config(config), 16 * self.words)
            order.resize(parent.n_csfs)
            for at in range(parent.n_csfs):
                order[at].group, order[at].size, order[at].index = 0, self.csf_weights[first + at], at
            sort(order.data(), order.data() + parent.n_csfs, key_precedes)
            for at in range(parent.n_csfs):
                packed, csf = <ParentCsf*>self.csf_of(parent, at), first + order[at].index
                packed.path, packed.weight = self.space.paths[csf], order[at].size
                for root in range(self.n_roots):
                    (<double*>(packed + 1))[root] = self.coefficients[root, csf]
            cursor[classes[config]] = <const u64*>self.csf_of(parent, parent.n_csfs) - &self.parents[0]

    cdef inline u64 identity_of(self, const Record* record) noexcept nogil:
        cdef const u64* weights = self.identity_weights.data()
        cdef u64 identity = self.parent_at(record.parent).identity
        if record.move.i != NO_ORBITAL:
            identity += weights[record.move.i] - weights[record.move.j]
        if record.move.k != NO_ORBITAL:
            identity += weights[record.move.k] - weights[record.move.l]
        return identity

    cdef bint generate(self, int target, double cutoff, i64 max_records, Buckets* buckets) noexcept nogil:
        """Fill the buckets for one class; false if they overflow or the run is stopping.

        Each parent of the class also gets a record that leads to itself. It brings in the other
        spin couplings, and marks the child as one that has CSFs in the variational space.
        """
        cdef int parent_class, move_class, bucket, n_classes = self.moves.n_classes
        cdef const Parent* parent
        cdef i64 word, visited = 0
        # Room for the limit, a page in each bucket, and the moves of the parent that passes the limit.
        cdef size_t room = max_records + (N_BUCKETS + 1) * PAGE + self.moves.fullest_class
        if buckets.records.capacity() < room:
            buckets.records.allocate(room)
        buckets.allowed.resize(self.moves.fullest_class + 1)
        for bucket in range(N_BUCKETS):
            buckets.pages[bucket].clear()
            buckets.ends[bucket] = 0
        buckets.count = buckets.n_used = 0
        for parent_class in range(n_classes):
            move_class = (target + n_classes - parent_class) % n_classes
            word = self.class_start[parent_class]
            while word < self.class_start[parent_class + 1]:
                parent = self.parent_at(word)
                self.excite_parent(parent, word, move_class, cutoff, buckets)
                word = <const u64*>self.csf_of(parent, parent.n_csfs) - &self.parents[0]
                visited += 1
                if buckets.count > max_records or (visited & 4095 == 1 and stopping()):
                    return False
        return True

    cdef inline void excite_parent(
        self, const Parent* parent, u32 word, int move_class, double cutoff, Buckets* buckets
    ) noexcept nogil:
        cdef const u64* config = parent_config(parent)
        cdef float smallest = self.smallest_estimate(cutoff, parent.weight)
        cdef double weights[MAX_BRA_OPEN + 1]
        cdef const Move* moves = self.moves.moves.data()
        cdef const Move* move
        cdef u32* allowed = buckets.allowed.data()
        cdef Record record
        cdef size_t at, count
        cdef int shell
        record.parent, record.weights[0], record.weights[1] = word, 0, 0
        if move_class == 0:
            record.hash = parent.hash
            record.move.i = record.move.k = record.move.j = record.move.l = NO_ORBITAL
            add_record(buckets, &record)
        for at in range(self.moves.allowed_singles(move_class, config, allowed)):
            move = moves + allowed[at]
            if move.weights[0] + parent.changes * move.weights[1] < 0.999 * smallest:
                continue
            self.tables.single_weights(config, move.orbitals.i, move.orbitals.j, weights)
            record.weights[0] = sqrt(2.0) * fabs(weights[0])
            for shell in range(parent.shells):
                record.weights[0] += 1.5 * fabs(weights[1 + shell])
            if record.weights[0] > 0 and record.weights[0] >= smallest:
                record.hash, record.move = parent.hash + move.hash, move.orbitals
                add_record(buckets, &record)
        count = self.moves.allowed_doubles(move_class, config, smallest, allowed)
        for at in range(count):
            prefetch(moves + allowed[at])
        for at in range(count):
            move = moves + allowed[at]
            record.hash, record.move = parent.hash + move.hash, move.orbitals
            record.weights[0], record.weights[1] = move.weights[0], move.weights[1]
            add_record(buckets, &record)
