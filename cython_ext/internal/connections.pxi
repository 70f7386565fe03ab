# The particle-hole search for connected configurations within a space.
#
# Orbitals are split into a hole side and a particle side, and a configuration into two strings:
# its holes on the one side and its electrons on the other. If m electrons move between I and J, and
# on one side I has a quanta that J lacks and J has b that I lacks, then on the other side I less
# m - b quanta equals J less m - a. So the search groups configurations by one string, visits the few
# groups with a close string, and joins the other strings on their residues. Every hit is a
# connection: nothing is scanned. Grouping by holes finds the connections with a + b <= 2; the rest have
# a + b <= 1 on the particle side. Each is found once, from the longer string.
#
# Strings are known by additive 64-bit hashes, so a residue costs a subtraction.
#
# Uses: tasks, arrays, configurations, sorting, spaces, integrals
# Provides: SearchScratch, SearchTask, ConnectionSearch

cdef enum:
    LENGTH_BITS = 11  # of a string's length, which leads its hash in the key that members are sorted by

# A configuration in a grouping.
cdef struct Member:
    u64 own, other  # the hashes of the grouping string and of the other one
    int config  # its index in the space

cdef struct Connection:
    int row  # a member
    int config  # its partner, by index in the space

# Of a hash table, whose keys are strings or residues.
cdef struct JoinSlot:
    u64 key
    int head  # the first entry with that key, or the group; -1 in an empty slot

# A row that has a residue.
cdef struct JoinEntry:
    int row, config  # as a member, and in the space
    int following  # the next entry with the same residue, or -1
    bint changed  # whether it has a fresh CSF

cdef cppclass Grouping:
    Member* members  # by the length of the grouping string, then by its hash
    int* group_of  # a group is a run of members with one string
    int* group_start
    JoinSlot* groups  # string hash to group
    u64 n_slots
    # The other string of each member, stored in member order because it is streamed.
    i64* quanta_start
    u16* quanta
    Vector[u16] orbitals  # those of the grouping side

cdef cppclass SearchScratch:
    Vector[JoinSlot] slots  # residue to entries, for the rows of one group
    Vector[JoinEntry] entries
    Vector[u64] residues  # of one member
    Vector[Connection] found  # in the order they were met
    Vector[int] row_start, partners  # the same, sorted by row

# A stretch of one grouping's members.
cdef struct SearchTask:
    int side  # 0 groups by holes, 1 by particles
    int start, end


cdef inline JoinSlot* find_slot(JoinSlot* slots, u64 size, u64 key) noexcept nogil:
    """The key's slot, or the empty one (head -1) where it belongs."""
    cdef u64 last = size - 1, at = (key >> 20) & last
    while slots[at].head >= 0 and slots[at].key != key:
        at = (at + 1) & last
    return slots + at


cdef void clear_slots(Vector[JoinSlot]* slots, size_t at_least) noexcept nogil:
    cdef JoinSlot empty
    cdef size_t size = 16
    empty.key, empty.head = 0, -1
    while size < at_least:
        size *= 2
    slots.assign(size, empty)


@cython.final
cdef class ConnectionSearch:
    cdef Space space
    cdef const u64[:, ::1] side_masks
    cdef const u8[::1] changed  # by configuration: a connection needs one that is
    cdef Grouping groupings[2]
    cdef Vector[u64] keys
    cdef Vector[SearchTask] tasks
    cdef int max_moves
    cdef list keeper
    # While one side is being grouped.
    cdef int side
    cdef Keyed* keyed
    cdef i64[:, ::1] before  # [slab, (groups, quanta, CSFs)] in the slabs of members before it
    cdef int[::1] task_ends  # by CSFs so far, in units of task_size; 0 where none ends
    cdef i64 task_size

    def __init__(self, Space space, side_masks, changed, int max_moves, int threads, int workers):
        self.space, self.side_masks, self.changed, self.max_moves = space, side_masks, changed, max_moves
        cdef int orbital
        for orbital in range(64 * space.words):
            self.keys.push_back(scramble(orbital))
        # Long tasks stream each neighbouring group less often; short ones need less memory in each thread.
        self.task_size = max(32, min(4096, space.n_csfs // 256, max(128, 32768 // workers)))
        self.keeper = []
        for self.side in range(max_moves):
            self.group(threads)

    cdef inline int list_quanta(self, i64 index, int side, u16* out) noexcept nogil:
        """Holes on side 0, electrons on side 1. Twins are neighbours in the list."""
        cdef const u64* config = self.space.config(index)
        cdef int word, count = 0, words = self.space.words
        cdef u64 once, twice
        for word in range(words):
            once = (config[word] if side else ~config[words + word]) & self.side_masks[side, word]
            twice = config[words + word] if side else ~config[word]
            while once:
                out[count] = out[count + 1] = 64 * word + lowest_bit(once)
                count += 1 + ((twice >> lowest_bit(once)) & 1)
                once &= once - 1
        return count

    cdef inline u64 hash_of(self, const u16* quanta, int count) noexcept nogil:
        cdef u64 total = 0
        cdef int at
        for at in range(count):
            total += self.keys[quanta[at]]
        return total

    cdef int group(self, int threads) except -1:
        cdef Grouping* grouping = &self.groupings[self.side]
        cdef i64 at, count = self.space.n_configs, slabs = self.space.n_slabs()
        cdef list temporary = []
        cdef Keyed* unsorted = <Keyed*>allocate(temporary, count * sizeof(Keyed))
        cdef SearchTask task
        self.keyed = unsorted
        run_tasks(<Task>ConnectionSearch.key_slab, <void*>self, slabs, threads)
        self.keyed = <Keyed*>allocate(temporary, count * sizeof(Keyed))
        sort_keyed(unsorted, self.keyed, count, threads)
        del temporary[0]
        grouping.members = <Member*>allocate(self.keeper, count * sizeof(Member))
        self.before = before = np.zeros((slabs + 1, 3), np.int64)
        run_tasks(<Task>ConnectionSearch.describe_slab, <void*>self, slabs, threads)
        n_groups, n_quanta, _ = np.cumsum(before, axis=0, out=before)[slabs].tolist()
        grouping.n_slots = 2 << n_groups.bit_length()
        grouping.groups = <JoinSlot*>allocate(self.keeper, grouping.n_slots * sizeof(JoinSlot))
        grouping.group_of = <int*>allocate(self.keeper, 4 * count)
        grouping.group_start = <int*>allocate(self.keeper, 4 * (n_groups + 1))
        grouping.quanta_start = <i64*>allocate(self.keeper, 8 * (count + 1))
        grouping.quanta = <u16*>allocate(self.keeper, 2 * n_quanta)
        grouping.group_start[n_groups], grouping.quanta_start[count] = count, n_quanta
        self.task_ends = np.zeros(self.space.n_csfs // self.task_size + 2, np.intc)
        run_tasks(<Task>ConnectionSearch.fill_slab, <void*>self, slabs, threads)
        run_tasks(<Task>ConnectionSearch.enter_groups, <void*>self, slabs, threads)
        self.task_ends[self.task_ends.shape[0] - 1] = count
        task.side, task.end = self.side, 0
        for at in range(self.task_ends.shape[0]):
            if self.task_ends[at] > task.end:
                task.start, task.end = task.end, self.task_ends[at]
                self.tasks.push_back(task)
        for at in range(64 * self.space.words):
            if bit_at(&self.side_masks[self.side, 0], at):
                grouping.orbitals.push_back(at)
        return 0

    cdef void key_slab(self, i64 slab, int thread) noexcept nogil:
        """The 128 bits are the string's length, its hash, and the configuration in the lowest 32."""
        cdef u16 quanta[2 * MAX_ORBITAL_COUNT + 1]
        cdef u64 index, length, own
        for index in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            length = self.list_quanta(index, self.side, quanta)
            own = self.hash_of(quanta, length)
            self.keyed[index].key = length << (64 - LENGTH_BITS) | own >> LENGTH_BITS
            self.keyed[index].tie = own << (64 - LENGTH_BITS) | index

    cdef inline u64 own_hash(self, i64 member) noexcept nogil:
        return self.keyed[member].key << LENGTH_BITS | self.keyed[member].tie >> (64 - LENGTH_BITS)

    cdef inline bint starts_group(self, i64 member) noexcept nogil:
        return member == 0 or self.own_hash(member) != self.own_hash(member - 1)

    cdef void describe_slab(self, i64 slab, int thread) noexcept nogil:
        cdef u16 quanta[2 * MAX_ORBITAL_COUNT + 1]
        cdef Member* members = self.groupings[self.side].members
        cdef i64 at, length, n_groups = 0, n_quanta = 0, n_csfs = 0
        for at in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            members[at].config = <u32>self.keyed[at].tie
            length = self.list_quanta(members[at].config, 1 - self.side, quanta)
            members[at].other, members[at].own = self.hash_of(quanta, length), self.own_hash(at)
            n_groups += self.starts_group(at)
            n_quanta += length
            n_csfs += self.space.size_of(members[at].config)
        self.before[slab + 1, 0], self.before[slab + 1, 1], self.before[slab + 1, 2] = n_groups, n_quanta, n_csfs

    cdef void fill_slab(self, i64 slab, int thread) noexcept nogil:
        cdef Grouping* grouping = &self.groupings[self.side]
        cdef u16 quanta[2 * MAX_ORBITAL_COUNT + 1]
        cdef i64 at, length, size, slabs = self.space.n_slabs()
        cdef i64 n_groups = self.before[slab, 0], n_quanta = self.before[slab, 1], n_csfs = self.before[slab, 2]
        for at in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            if self.starts_group(at):
                grouping.group_start[n_groups] = at
                n_groups += 1
            grouping.group_of[at], grouping.quanta_start[at] = n_groups - 1, n_quanta
            length = self.list_quanta(grouping.members[at].config, 1 - self.side, quanta)
            memcpy(grouping.quanta + n_quanta, quanta, 2 * length)
            size = self.space.size_of(grouping.members[at].config)
            if (n_csfs + size) // self.task_size > n_csfs // self.task_size:
                self.task_ends[(n_csfs + size) // self.task_size] = at + 1
            n_quanta, n_csfs = n_quanta + length, n_csfs + size
        for at in range(grouping.n_slots * slab // slabs, grouping.n_slots * (slab + 1) // slabs):
            grouping.groups[at].head = -1

    cdef void enter_groups(self, i64 slab, int thread) noexcept nogil:
        """Their keys all differ, so each needs only an empty slot."""
        cdef Grouping* grouping = &self.groupings[self.side]
        cdef u64 key, at
        cdef int group
        for group in range(self.before[slab, 0], self.before[slab + 1, 0]):
            key = grouping.members[grouping.group_start[group]].own
            at = (key >> 20) & (grouping.n_slots - 1)
            while not replace_if(&grouping.groups[at].head, <int>-1, group):
                at = (at + 1) & (grouping.n_slots - 1)
            grouping.groups[at].key = key

    cdef inline int list_residues(self, u64 whole, const u16* quanta, int count, int order, u64* out) noexcept nogil:
        """The hashes of the distinct strings left by removing `order` quanta."""
        cdef int first, second, found = 0
        cdef const u64* keys = self.keys.data()
        if order == 0:
            out[0] = whole
            return 1
        for first in range(count):
            if first and quanta[first] == quanta[first - 1]:
                continue
            if order == 1:
                out[found] = whole - keys[quanta[first]]
                found += 1
                continue
            for second in range(first + 1, count):
                out[found] = whole - keys[quanta[first]] - keys[quanta[second]]
                found += second == first + 1 or quanta[second] != quanta[second - 1]
        return found

    cdef inline int other_residues(
        self, Grouping* grouping, int member, int order, SearchScratch* scratch
    ) noexcept nogil:
        cdef i64 start = grouping.quanta_start[member]
        cdef size_t count = grouping.quanta_start[member + 1] - start
        if scratch.residues.size() <= count * count:
            scratch.residues.resize(count * count + 1)
        return self.list_residues(
            grouping.members[member].other, grouping.quanta + start, count, order, scratch.residues.data()
        )

    cdef void index_rows(self, Grouping* grouping, int start, int end, SearchScratch* scratch) noexcept nogil:
        """Changed rows go in last and so lead each chain: an unchanged partner needs only them."""
        cdef int changed, member, order, at
        cdef size_t total = 0, count
        cdef JoinEntry entry
        cdef JoinSlot* slot
        for member in range(start, end):
            count = grouping.quanta_start[member + 1] - grouping.quanta_start[member]
            total += 1 + count * (count + 1) // 2
        clear_slots(&scratch.slots, 4 * total if total < 4096 else total + total // 2)
        scratch.entries.clear()
        for changed in range(2):
            for member in range(start, end):
                if self.changed[grouping.members[member].config] != changed:
                    continue
                for order in range(self.max_moves + 1):
                    for at in range(self.other_residues(grouping, member, order, scratch)):
                        slot = find_slot(scratch.slots.data(), scratch.slots.size(), scratch.residues[at])
                        entry.row, entry.following = member, slot.head
                        entry.config, entry.changed = grouping.members[member].config, changed
                        slot.key, slot.head = scratch.residues[at], scratch.entries.size()
                        scratch.entries.push_back(entry)

    cdef void join(
        self, Grouping* grouping, int group, int end, int moves, int order, SearchScratch* scratch
    ) noexcept nogil:
        """Match the indexed rows with a group's members below `end`, each less `order` quanta."""
        cdef int member, at, link, row, words = self.space.words
        cdef Connection connection
        cdef const Member* members = grouping.members
        cdef const JoinEntry* entries = scratch.entries.data()
        cdef const u64* configs = self.space.config(0)
        cdef const u8* changed = &self.changed[0]
        for member in range(grouping.group_start[group], min(end, grouping.group_start[group + 1])):
            connection.config = members[member].config
            for at in range(self.other_residues(grouping, member, order, scratch)):
                link = find_slot(scratch.slots.data(), scratch.slots.size(), scratch.residues[at]).head
                while link >= 0 and (changed[connection.config] or entries[link].changed):
                    connection.row, row, link = entries[link].row, entries[link].config, entries[link].following
                    if connection.row > member and 2 * moves == distance(
                        configs + 2 * words * <i64>row, configs + 2 * words * <i64>connection.config, words
                    ):
                        scratch.found.push_back(connection)

    cdef void join_string(
        self, int side, u64 string, int end, int surplus, SearchScratch* scratch
    ) noexcept nogil:
        """Join with the group of that string, which lacks `surplus` of the rows' quanta."""
        cdef Grouping* grouping = &self.groupings[side]
        cdef int moves, group = find_slot(grouping.groups, grouping.n_slots, string).head
        if group >= 0:
            # Singles are all found on the hole side.
            for moves in range(max(1 + side, surplus), self.max_moves + 1):
                self.join(grouping, group, end, moves, moves - surplus, scratch)

    cdef void search_group(self, int side, int start, int end, SearchScratch* scratch) noexcept nogil:
        cdef Grouping* grouping = &self.groupings[side]
        cdef u16 quanta[2 * MAX_ORBITAL_COUNT + 1]
        cdef Vector[u64] shorter
        cdef u64 own = grouping.members[start].own, moved
        cdef int at, count = self.list_quanta(grouping.members[start].config, side, quanta)
        cdef size_t orbital
        shorter.resize(count * count + 1)
        self.index_rows(grouping, start, end, scratch)
        self.join_string(side, own, end, 0, scratch)
        for at in range(self.list_residues(own, quanta, count, 1, shorter.data())):
            self.join_string(side, shorter[at], end, 1, scratch)
            for orbital in range(grouping.orbitals.size() if side == 0 else 0):
                moved = shorter[at] + self.keys[grouping.orbitals[orbital]]
                if moved < own:
                    self.join_string(side, moved, end, 1, scratch)
        if side == 0 and self.max_moves == 2:
            for at in range(self.list_residues(own, quanta, count, 2, shorter.data())):
                self.join_string(side, shorter[at], end, 2, scratch)

    cdef void search(self, SearchTask task, SearchScratch* scratch) noexcept nogil:
        """The partners of the task's r-th member end up in partners[row_start[r]:row_start[r + 1]]."""
        cdef Grouping* grouping = &self.groupings[task.side]
        cdef int start = task.start, end, row
        cdef size_t at
        scratch.found.clear()
        while start < task.end:
            end = min(task.end, grouping.group_start[grouping.group_of[start] + 1])
            self.search_group(task.side, start, end, scratch)
            start = end
        scratch.row_start.assign(task.end - task.start + 2, 0)
        for at in range(scratch.found.size()):
            scratch.row_start[scratch.found[at].row - task.start + 2] += 1
        for row in range(task.end - task.start):
            scratch.row_start[row + 2] += scratch.row_start[row + 1]
        scratch.partners.resize(scratch.found.size())
        for at in range(scratch.found.size()):
            row = scratch.found[at].row - task.start + 1
            scratch.partners[scratch.row_start[row]] = scratch.found[at].config
            scratch.row_start[row] += 1
