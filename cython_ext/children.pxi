# Grouping a bucket's records by the configuration that they lead to, the child.

cdef enum:
    DROPPED = (1 << SHELL_PAIR_BITS) - 1  # in place of a child's open shells

cdef struct Child:
    u64 identity
    double size  # bounds its amplitudes; in single precision the order of the records would matter
    int records  # their number, and then the place of the next

# The c-th child that is kept has the records order[child_end[c - 1]:child_end[c]].
cdef cppclass Children:
    Vector[Record] records
    Vector[int] order, child_end
    int most_shell_pairs
    Vector[Child] children
    Vector[int] slots, child_of


cdef inline double size_of(const Record* record, double double_bound) noexcept nogil:
    """No E_ij E_kl exceeds 2, so |C_0| <= 1 and |C_1| <= 2 / sqrt(3)."""
    cdef double bound = fabs(record.weights[0]) + 1.155 * fabs(record.weights[1])
    return bound * (1 if record.move.k == NO_ORBITAL else double_bound)


cdef void order_records(Children* grouped, int n_children, double smallest) noexcept nogil:
    """Children go by their number of open shells, which fixes the length of most later loops."""
    cdef Child* children = grouped.children.data()
    cdef int next_record[DROPPED + 2]
    cdef int next_child[DROPPED + 2]
    cdef int at, kind, size, count = grouped.records.size()
    memset(next_record, 0, sizeof(next_record))
    memset(next_child, 0, sizeof(next_child))
    for at in range(1, n_children + 1):
        kind = children[at].identity & DROPPED | DROPPED * (children[at].size < smallest)
        children[at].identity = kind
        next_record[kind + 1] += children[at].records
        next_child[kind + 1] += 1
    grouped.most_shell_pairs = 0
    for kind in range(DROPPED):
        if next_child[kind + 1]:
            grouped.most_shell_pairs = kind
        next_record[kind + 1] += next_record[kind]
        next_child[kind + 1] += next_child[kind]
    cdef int kept_records = next_record[DROPPED], kept_children = next_child[DROPPED]
    grouped.order.resize(count)
    grouped.child_end.resize(n_children)
    cdef int* order = grouped.order.data()
    cdef int* child_end = grouped.child_end.data()
    cdef const int* child_of = grouped.child_of.data()
    for at in range(1, n_children + 1):
        kind, size = children[at].identity, children[at].records
        children[at].records = next_record[kind]
        next_record[kind] += size
        child_end[next_child[kind]] = next_record[kind]
        next_child[kind] += 1
    for at in range(count):
        order[children[child_of[at]].records] = at
        children[child_of[at]].records += 1
    grouped.child_end.resize(kept_children)
    grouped.order.resize(kept_records)


cdef void group_records(Children* grouped, double double_bound, double smallest) noexcept nogil:
    """Numbers the children in the order they are met, and adds up their records."""
    cdef const Record* records = grouped.records.data()
    cdef int at, child, n_children = 0, count = grouped.records.size()
    cdef u64 identity, position, last = 15
    while last < 4 * <u64>count:
        last = 2 * last + 1
    grouped.slots.resize(last + 1)
    grouped.child_of.resize(count)
    grouped.children.resize(count + 1)
    cdef Child* children = grouped.children.data()
    cdef int* slots = grouped.slots.data()
    cdef int* child_of = grouped.child_of.data()
    memset(slots, 0, 4 * (last + 1))
    memset(children, 0, sizeof(Child) * (count + 1))
    # An empty slot names child 0, which is made to match: a new child then needs no branch.
    for at in range(count):
        identity = children[0].identity = records[at].identity
        position = (identity >> 24) & last
        while children[slots[position]].identity != identity:
            position = (position + 1) & last
        n_children += slots[position] == 0
        child = slots[position] | n_children * (slots[position] == 0)
        slots[position] = child_of[at] = child
        children[child].identity = identity
        children[child].records += 1
        children[child].size += size_of(records + at, double_bound) * records[at].weight
    order_records(grouped, n_children, smallest)
