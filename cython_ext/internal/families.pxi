# A residue is a configuration less two electrons, and its family is all configurations of a space that have it.
# Two configurations that are two moves apart share exactly one residue: 2 1 1 0 0 and 1 1 0 1 1 meet in 1 1 0 0 0.
#
# The space is sorted by its lowest orbitals, so the configurations that agree in those form a run. A residue's
# occupations there are its prefix: the run's, less two, one or no electrons. Only runs with equal prefixes can share a
# residue, so families are found one prefix at a time, in cache, and the CSFs that they touch lie close together.
#
# A family is a word (size, open shells of the residue), followed by a word for each member. From the top:
#
#   the place of the two orbitals' pair (18 bits), their slots (6 + 6), its CSFs less one (6), its first CSF (28)
#
# An orbital's slot is its place among the open shells, from slot_of. A configuration with more than 64 CSFs makes
# several members. Residues with equal 64-bit hashes are taken to be equal.
#
# Uses: tasks, arrays, vectors, configurations, sorting, spaces, spin_paths, columns, integrals, electron_pairs, tiles
# Provides: FamilyScratch, first_csf, csf_count, slots_in, FamilySearch

cdef enum:
    COUNT_SHIFT = INDEX_BITS
    SLOTS_SHIFT = COUNT_SHIFT + 6
    PAIR_SHIFT = SLOTS_SHIFT + 12
    MEMBER_CSFS = 64
    # The prefix is as long as leaves this many configurations in an average run. Shorter runs have more prefixes
    # to sort, and longer ones more residues for each prefix than the cache holds.
    RUN_LENGTH = 48
    TASK_REMOVALS = 1 << 16  # a prefix with more than twice this is split by the residues' hashes
    RUN_SLAB = 256  # runs whose prefixes one task lists
    PREFIX_SLAB = 1 << 14  # prefixes that one task cuts into the tasks of the search
    SIZE_CLASSES = 5  # families of 2, 3, 4, 5, and 6 or more members are kept apart, for branch prediction
    FAMILY_KINDS = SIZE_CLASSES * (1 + (MAX_BRA_OPEN >> 1))

# A run, or one configuration, with electrons taken from orbitals j <= l. It sorts as a Keyed.
cdef struct Removal:
    u64 key  # the hash of the prefix, or of the residue
    u16 j, l  # or NO_ORBITAL, while they are yet to be taken
    u32 index  # of the run, or of the configuration

# A stretch of the sorted prefixes.
cdef struct FamilyTask:
    u32 start, end
    u32 part, parts  # of the residues, where one prefix is too large

cdef cppclass FamilyScratch:
    Vector[Removal] removals  # of one prefix
    Vector[u32] table  # a hash table from residue to its first removal, counted from 1
    Vector[u32] following  # the next removal with the same residue, or 0
    Vector[u32] shared  # the first removals of the residues that have several
    Vector[Removal] family
    Vector[u64] by_kind[FAMILY_KINDS]  # finished families, by open shells and size
    Vector[u64] words  # all of these in a row


cdef inline u32 first_csf(u64 member) noexcept nogil:
    return member & INDEX_MASK


cdef inline int csf_count(u64 member) noexcept nogil:
    return 1 + ((member >> COUNT_SHIFT) & (MEMBER_CSFS - 1))


cdef inline int slots_in(u64 member) noexcept nogil:
    return (member >> SLOTS_SHIFT) & (SLOT_PAIRS - 1)


cdef inline bint has_double_excitation(const Removal* family, size_t count) noexcept nogil:
    cdef size_t a, b
    for a in range(count):
        for b in range(a):
            if (
                (family[a].j != family[b].j) & (family[a].j != family[b].l)
                & (family[a].l != family[b].j) & (family[a].l != family[b].l)
            ):
                return True
    return False


@cython.final
cdef class FamilySearch:
    cdef IntegralTables tables
    cdef Space space
    cdef Vector[u64] keys  # by orbital: a configuration's hash is their sum over its electrons
    cdef u64[::1] hashes
    cdef u16[::1] differs_at  # the lowest orbital in which a configuration differs from the one before
    cdef u32[::1] path_ids  # by CSF, with some to spare at the end
    cdef const i64[::1] run_start
    cdef u64 suffix[MAX_CONFIG_WORDS]  # the mask of the orbitals after the prefix
    cdef i64[::1] prefix_start  # for each slab of runs
    cdef Removal* prefixes
    cdef i64 n_prefixes
    cdef list keeper
    cdef Vector[Vector[FamilyTask]] slab_tasks
    cdef Vector[FamilyTask] tasks

    def __init__(self, IntegralTables tables, space, int threads):
        self.tables, self.space = tables, Space(space)
        cdef int orbital, n = tables.n_orbitals
        for orbital in range(n):
            self.keys.push_back(scramble(orbital))
        self.hashes = np.empty(self.space.n_configs, np.uint64)
        self.differs_at = differs_at = np.zeros(self.space.n_configs, np.uint16)
        self.path_ids = np.zeros(self.space.n_csfs + 4, np.uint32)
        run_tasks(<Task>FamilySearch.describe_strip, <void*>self, (self.space.n_configs + STRIP - 1) // STRIP, threads)
        counts = in_slabs(lambda part: np.bincount(differs_at[part], minlength=n), len(differs_at))
        runs = np.cumsum(np.sum(counts, axis=0))
        length = max(1, np.searchsorted(runs, self.space.n_configs // RUN_LENGTH, side="right"))
        self.run_start = np.append(np.flatnonzero(differs_at < length), self.space.n_configs)
        for orbital in range(length, n):
            self.suffix[orbital >> 6] |= 1ULL << (orbital & 63)
        self.sort_prefixes(threads)
        self.slab_tasks.resize(pieces_of(self.n_prefixes, PREFIX_SLAB))
        run_tasks(<Task>FamilySearch.cut_tasks, <void*>self, self.slab_tasks.size(), threads)
        run_once(<Task>FamilySearch.join_tasks, <void*>self)

    cdef int sort_prefixes(self, int threads) except -1:
        """They are listed twice, the first time only to count them."""
        cdef i64 slabs = pieces_of(self.run_start.shape[0] - 1, RUN_SLAB)
        cdef list temporary = []
        self.prefix_start = starts = np.zeros(slabs + 1, np.int64)
        run_tasks(<Task>FamilySearch.list_prefixes, <void*>self, slabs, threads)
        self.n_prefixes, self.keeper = np.cumsum(starts, out=starts)[slabs], []
        cdef Removal* unsorted = <Removal*>allocate(temporary, self.n_prefixes * sizeof(Removal))
        self.prefixes = unsorted
        run_tasks(<Task>FamilySearch.list_prefixes, <void*>self, slabs, threads)
        self.prefixes = <Removal*>allocate(self.keeper, self.n_prefixes * sizeof(Removal))
        return sort_keyed(<Keyed*>unsorted, <Keyed*>self.prefixes, self.n_prefixes, threads)

    cdef void describe_strip(self, i64 strip, int thread) noexcept nogil:
        cdef u16 electrons[2 * MAX_ORBITAL_COUNT]
        cdef const u64* config
        cdef const u64* before
        cdef int word, count, words = self.space.words
        cdef u64 differs
        cdef i64 index, at
        for index in range(strip * STRIP, min((strip + 1) * STRIP, self.space.n_configs)):
            config, before = self.space.config(index), self.space.config(max(index - 1, 0))
            count, self.hashes[index] = list_electrons(config, words, electrons), 0
            for word in range(words - 1, -1, -1):
                differs = (config[word] ^ before[word]) | (config[words + word] ^ before[words + word])
                if differs:
                    self.differs_at[index] = 64 * word + lowest_bit(differs)
            for at in range(count):
                self.hashes[index] += self.keys[electrons[at]]
            count = count_open(config, words)
            for at in range(self.space.offsets[index], self.space.offsets[index + 1]):
                self.path_ids[at] = id_of_path(self.space.paths[at], count)

    cdef inline int list_occupied(self, const u64* config, bint in_prefix, u16* out) noexcept nogil:
        cdef int word, count = 0
        cdef u64 side
        for word in range(self.space.words):
            side = ~self.suffix[word] if in_prefix else self.suffix[word]
            count = append_bits(config[word] & side, word, out, count)
        return count

    cdef void list_prefixes(self, i64 slab, int thread) noexcept nogil:
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef const u64* config
        cdef const u64* keys = self.keys.data()
        cdef int a, b, count, words = self.space.words
        cdef u64 whole
        cdef Removal prefix
        cdef Vector[Removal] listed
        for prefix.index in range(slab * RUN_SLAB, min((slab + 1) * RUN_SLAB, self.run_start.shape[0] - 1)):
            config = self.space.config(self.run_start[prefix.index])
            count, whole = self.list_occupied(config, True, occupied), 0
            for a in range(count):
                whole += keys[occupied[a]] * occupation(config, words, occupied[a])
            prefix.key, prefix.j, prefix.l = whole, NO_ORBITAL, NO_ORBITAL
            listed.push_back(prefix)
            for a in range(count):
                prefix.key, prefix.j, prefix.l = whole - keys[occupied[a]], occupied[a], NO_ORBITAL
                listed.push_back(prefix)
                for b in range(a + 1 - bit_at(config + words, occupied[a]), count):
                    prefix.key, prefix.l = whole - keys[occupied[a]] - keys[occupied[b]], occupied[b]
                    listed.push_back(prefix)
        if self.prefixes == NULL:
            self.prefix_start[slab + 1] = listed.size()
        else:
            memcpy(self.prefixes + self.prefix_start[slab], listed.data(), listed.size() * sizeof(Removal))

    cdef inline i64 removals_of(self, const Removal* prefix) noexcept nogil:
        """About how many, going by the run's last configuration."""
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef i64 end = self.run_start[prefix.index + 1], each = 1
        if prefix.l == NO_ORBITAL:
            each = self.list_occupied(self.space.config(end - 1), False, occupied)
        return (end - self.run_start[prefix.index]) * (each * (each + 1) // 2 if prefix.j == NO_ORBITAL else each)

    cdef inline u32 end_of_prefix(self, u32 start) noexcept nogil:
        cdef u32 end = start + 1
        while end < self.n_prefixes and self.prefixes[end].key == self.prefixes[start].key:
            end += 1
        return end

    cdef inline u32 first_prefix(self, i64 slab) noexcept nogil:
        return self.end_of_prefix(min(slab * PREFIX_SLAB, self.n_prefixes) - 1) if slab else 0

    cdef void cut_tasks(self, i64 slab, int thread) noexcept nogil:
        cdef FamilyTask task
        cdef i64 size, waiting = 0
        cdef u32 at, end, start = self.first_prefix(slab), last = self.first_prefix(slab + 1)
        task.start = start
        while start < last:
            end, size = self.end_of_prefix(start), 0
            for at in range(start, end):
                size += self.removals_of(&self.prefixes[at])
            task.part, task.parts, waiting = 0, 1, waiting + size
            if size > 2 * TASK_REMOVALS:
                task.end = start
                self.slab_tasks[slab].push_back(task)
                task.start, task.parts = start, size // TASK_REMOVALS
            if waiting >= TASK_REMOVALS or end == last:
                task.end = end
                for task.part in range(task.parts):
                    self.slab_tasks[slab].push_back(task)
                task.start, waiting = end, 0
            start = end

    cdef void join_tasks(self, i64 unused, int thread) noexcept nogil:
        cdef size_t slab, at
        for slab in range(self.slab_tasks.size()):
            for at in range(self.slab_tasks[slab].size()):
                self.tasks.push_back(self.slab_tasks[slab][at])
        self.slab_tasks.clear()

    cdef void search(self, i64 index, FamilyScratch* scratch) noexcept nogil:
        """Leaves the task's families, those that hold a double, in scratch.words."""
        cdef FamilyTask task = self.tasks[index]
        cdef u32 start = task.start, end, at
        cdef size_t count, kind
        while start < task.end:
            end, count = self.end_of_prefix(start), 0
            # With both electrons taken from the prefix, one run alone cannot form a family.
            if end > start + 1 or self.prefixes[start].l == NO_ORBITAL:
                for at in range(start, end):
                    count = self.take_electrons(&self.prefixes[at], task, scratch, count)
                self.gather_families(count, scratch)
            start = end
        scratch.words.clear()
        for kind in range(FAMILY_KINDS):
            count = scratch.words.size()
            if not scratch.by_kind[kind].empty():
                scratch.words.resize(count + scratch.by_kind[kind].size())
                memcpy(scratch.words.data() + count, scratch.by_kind[kind].data(), 8 * scratch.by_kind[kind].size())
                scratch.by_kind[kind].clear()

    cdef size_t take_electrons(
        self, const Removal* prefix, FamilyTask task, FamilyScratch* scratch, size_t count
    ) noexcept nogil:
        """Takes from the suffix what the prefix has left to take. Returns the new count of removals."""
        cdef u16 occupied[MAX_ORBITAL_COUNT]
        cdef const u64* keys = self.keys.data()
        cdef const u64* config
        cdef Removal* out
        cdef Removal removal = prefix[0]
        cdef int a, b, listed = 0, words = self.space.words
        cdef u64 taken = (
            (0 if prefix.j == NO_ORBITAL else keys[prefix.j]) + (0 if prefix.l == NO_ORBITAL else keys[prefix.l])
        )
        cdef u64 whole
        cdef size_t at, start
        for removal.index in range(self.run_start[prefix.index], self.run_start[prefix.index + 1]):
            config, whole, start = self.space.config(removal.index), self.hashes[removal.index] - taken, count
            if prefix.l == NO_ORBITAL:
                listed = self.list_occupied(config, False, occupied)
            if scratch.removals.size() <= count + listed * listed:
                scratch.removals.resize(2 * count + listed * listed + 1)
            out = scratch.removals.data()
            if prefix.l != NO_ORBITAL:
                removal.key = whole
                out[count] = removal
                count += 1
            elif prefix.j != NO_ORBITAL:
                for b in range(listed):
                    out[count] = removal
                    out[count].key, out[count].l = whole - keys[occupied[b]], occupied[b]
                    count += 1
            else:
                for a in range(listed):
                    for b in range(a + 1 - bit_at(config + words, occupied[a]), listed):
                        out[count].key, out[count].index = whole - keys[occupied[a]] - keys[occupied[b]], removal.index
                        out[count].j, out[count].l = occupied[a], occupied[b]
                        count += 1
            if task.parts > 1:
                for at in range(start, count):
                    out[start] = out[at]
                    start += (out[at].key & 0xFFFFFFFFU) * task.parts >> 32 == task.part
                count = start
        return count

    cdef void gather_families(self, size_t count, FamilyScratch* scratch) noexcept nogil:
        cdef const Removal* removals = scratch.removals.data()
        cdef u64 place, mask = 15
        cdef u32 at, head, n_shared = 0
        while mask < 4 * count:
            mask = 2 * mask + 1
        scratch.table.assign(mask + 1, 0)
        if scratch.following.size() <= count:
            scratch.following.resize(count + 1)
            scratch.shared.resize(count + 1)
        cdef u32* table = scratch.table.data()
        cdef u32* following = scratch.following.data()
        cdef u32* shared = scratch.shared.data()
        for at in range(1, count + 1):
            place = (removals[at - 1].key >> 32) & mask
            while table[place] and removals[table[place] - 1].key != removals[at - 1].key:
                place = (place + 1) & mask
            head = table[place]
            if head:
                shared[n_shared] = head
                n_shared += following[head] == 0
                following[at], following[head] = following[head], at
            else:
                table[place], following[at] = at, 0
        for head in range(n_shared):
            scratch.family.clear()
            at = shared[head]
            while at:
                scratch.family.push_back(removals[at - 1])
                at = following[at]
            if has_double_excitation(scratch.family.data(), scratch.family.size()):
                self.pack_family(scratch)

    cdef void pack_family(self, FamilyScratch* scratch) noexcept nogil:
        cdef const Removal* removal = scratch.family.data()
        cdef int slots = self.slots_of_removal(removal), opened = shells_opened(slots & 63, slots >> 6)
        cdef u64 member, shells = count_open(self.space.config(removal.index), self.space.words) + opened
        cdef Vector[u64]* out = &scratch.by_kind[
            shells // 2 * SIZE_CLASSES + min(scratch.family.size() - 2, SIZE_CLASSES - 1)
        ]
        cdef size_t at, start = out.size()
        cdef i64 first, end
        out.push_back(0)
        for at in range(scratch.family.size()):
            removal = &scratch.family[at]
            member = <u64>self.tables.pair_place[removal.j, removal.l] << PAIR_SHIFT
            member |= <u64>self.slots_of_removal(removal) << SLOTS_SHIFT
            first, end = self.space.offsets[removal.index], self.space.offsets[removal.index + 1]
            while first < end:
                out.push_back(member | (min(end - first, MEMBER_CSFS) - 1) << COUNT_SHIFT | first)
                first += MEMBER_CSFS
        out.data()[start] = (out.size() - start - 1) | shells << 32
        sort(out.data() + start + 1, out.data() + out.size())

    cdef inline int slots_of_removal(self, const Removal* removal) noexcept nogil:
        cdef const u64* config = self.space.config(removal.index)
        cdef int words = self.space.words
        cdef int slots = slot_of(config, words, removal.j) | slot_of(config, words, removal.l) << 6
        return SLOT_PAIRS - 1 if removal.j == removal.l else slots
