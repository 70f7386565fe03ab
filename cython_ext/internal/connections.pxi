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
# Uses: tasks, configurations, spaces, integrals
# Provides: SearchScratch, SearchTask, ConnectionSearch

# A configuration in a grouping.
cdef struct Member:
    u64 own, other  # the hashes of the grouping string and of the other one
    int length  # of the grouping string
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
    Vector[Member] members  # by the length of the grouping string, then by its hash
    Vector[int] group_of, group_start  # a group is a run of members with one string
    Vector[JoinSlot] groups  # string hash to group
    # The other string of each member, stored in member order because it is streamed.
    Vector[i64] quanta_start
    Vector[u16] quanta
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


cdef inline JoinSlot* find_slot(Vector[JoinSlot]* slots, u64 key) noexcept nogil:
    """The key's slot, or the empty one (head -1) where it belongs."""
    cdef u64 last = slots.size() - 1, at = (key >> 20) & last
    cdef JoinSlot* data = slots.data()
    while data[at].head >= 0 and data[at].key != key:
        at = (at + 1) & last
    return data + at


cdef void clear_slots(Vector[JoinSlot]* slots, size_t at_least) noexcept nogil:
    cdef JoinSlot empty
    cdef size_t size = 16
    empty.key, empty.head = 0, -1
    while size < at_least:
        size *= 2
    slots.assign(size, empty)


cdef bint member_precedes(const Member& a, const Member& b) noexcept nogil:
    if a.length != b.length:
        return a.length < b.length
    return a.own < b.own if a.own != b.own else a.config < b.config


@cython.final
cdef class ConnectionSearch:
    cdef Space space
    cdef const u64[:, ::1] side_masks
    cdef const u8[::1] changed  # by configuration: a connection needs one that is
    cdef Grouping groupings[2]
    cdef Vector[u64] keys
    cdef Vector[SearchTask] tasks
    cdef int max_moves

    def __init__(self, Space space, side_masks, changed, int max_moves, int threads):
        self.space, self.side_masks, self.changed, self.max_moves = space, side_masks, changed, max_moves
        cdef int orbital
        for orbital in range(64 * space.words):
            self.keys.push_back(scramble(orbital))
        run_tasks(<Task>ConnectionSearch.group, <void*>self, max_moves, threads)
        run_tasks(<Task>ConnectionSearch.cut_tasks, <void*>self, 1, 1)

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

    cdef void group(self, i64 side, int thread) noexcept nogil:
        cdef Grouping* grouping = &self.groupings[side]
        cdef u16 quanta[2 * MAX_ORBITAL_COUNT + 1]
        cdef int index, at, n_configs = self.space.n_configs
        cdef JoinSlot* slot
        grouping.members.resize(n_configs)
        cdef Member* members = grouping.members.data()
        for index in range(n_configs):
            members[index].config = index
            members[index].length = self.list_quanta(index, side, quanta)
            members[index].own = self.hash_of(quanta, members[index].length)
            members[index].other = self.hash_of(quanta, self.list_quanta(index, 1 - side, quanta))
        sort(members, members + n_configs, member_precedes)
        grouping.group_of.resize(n_configs)
        grouping.quanta_start.assign(n_configs + 1, 0)
        for index in range(n_configs):
            if index == 0 or members[index].own != members[index - 1].own:
                grouping.group_start.push_back(index)
            grouping.group_of[index] = grouping.group_start.size() - 1
            for at in range(self.list_quanta(members[index].config, 1 - side, quanta)):
                grouping.quanta.push_back(quanta[at])
            grouping.quanta_start[index + 1] = grouping.quanta.size()
        clear_slots(&grouping.groups, 2 * grouping.group_start.size())
        for index in range(<int>grouping.group_start.size()):
            slot = find_slot(&grouping.groups, members[grouping.group_start[index]].own)
            slot.key, slot.head = members[grouping.group_start[index]].own, index
        grouping.group_start.push_back(n_configs)
        for index in range(64 * self.space.words):
            if bit_at(&self.side_masks[side, 0], index):
                grouping.orbitals.push_back(index)

    cdef void cut_tasks(self, i64 unused, int thread) noexcept nogil:
        """Long tasks stream each neighbouring group less often; short ones need less memory."""
        cdef i64 wanted = max(32, min(4096, self.space.n_csfs // 256)), size
        cdef SearchTask task
        cdef int side, index
        for side in range(self.max_moves):
            task.side, task.start, size = side, 0, 0
            for index in range(self.space.n_configs):
                size += self.space.size_of(self.groupings[side].members[index].config)
                if size >= wanted or index + 1 == self.space.n_configs:
                    task.end = index + 1
                    self.tasks.push_back(task)
                    task.start, size = index + 1, 0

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
            grouping.members[member].other, grouping.quanta.data() + start, count, order, scratch.residues.data()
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
                        slot = find_slot(&scratch.slots, scratch.residues[at])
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
        cdef const Member* members = grouping.members.data()
        cdef const JoinEntry* entries = scratch.entries.data()
        cdef const u64* configs = self.space.config(0)
        cdef const u8* changed = &self.changed[0]
        for member in range(grouping.group_start[group], min(end, grouping.group_start[group + 1])):
            connection.config = members[member].config
            for at in range(self.other_residues(grouping, member, order, scratch)):
                link = find_slot(&scratch.slots, scratch.residues[at]).head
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
        cdef int moves, group = find_slot(&grouping.groups, string).head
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
