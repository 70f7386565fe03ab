# Grouping a bucket's pairs by the configuration that they lead to, the child.
#
# Uses: configurations, moves, batches
# Provides: Children, size_of, group_pairs

cdef enum:
    DROPPED = (1 << KIND_BITS) - 1  # in place of a child's open shells

cdef struct Child:
    u64 identity  # as in Pair; order_pairs leaves only its kind
    double size  # estimates its largest amplitude; in single precision the order of the pairs would matter
    int pairs  # their number, and then the place of the next

# The c-th child that is kept has the pairs order[child_end[c - 1]:child_end[c]].
cdef cppclass Children:
    Vector[Pair] pairs  # of one bucket
    Vector[int] order, child_end
    int most_kind  # the largest kind, half the open shells, of a kept child
    Vector[Child] children  # from 1, in the order they were met
    Vector[int] slots  # a hash table from identity to child
    Vector[int] child_of  # by pair


cdef inline double size_of(const Pair* pair, double double_bound) noexcept nogil:
    """No E_ij E_kl exceeds 2, so |C_0| <= 1 and |C_1| <= 2 / sqrt(3)."""
    cdef double bound = fabs(pair.weights[0]) + 1.155 * fabs(pair.weights[1])
    return bound * (1 if pair.move.k == NO_ORBITAL else double_bound)


cdef void order_pairs(Children* grouped, int n_children, double smallest) noexcept nogil:
    """Children go by their number of open shells, which fixes the length of most later loops.

    It is a counting sort of the children by kind, half their open shells, and then of the pairs by child.
    Let five pairs lead to the children A B A C B, of kinds 2, 1 and 1, with C too small to keep:

        kind            1     2     DROPPED
        children        B     A     C
        first place     0     2     4          next_pair, and then each child's `pairs`
        order           1 4   0 2   (3)        child_end is 2, 4, and the rest is cut off
    """
    cdef Child* children = grouped.children.data()
    cdef int next_pair[DROPPED + 2]
    cdef int next_child[DROPPED + 2]
    cdef int at, kind, size, count = grouped.pairs.size()
    memset(next_pair, 0, sizeof(next_pair))
    memset(next_child, 0, sizeof(next_child))
    for at in range(1, n_children + 1):
        kind = children[at].identity & DROPPED | DROPPED * (children[at].size < smallest)
        children[at].identity = kind
        next_pair[kind + 1] += children[at].pairs
        next_child[kind + 1] += 1
    grouped.most_kind = 0
    for kind in range(DROPPED):
        if next_child[kind + 1]:
            grouped.most_kind = kind
        next_pair[kind + 1] += next_pair[kind]
        next_child[kind + 1] += next_child[kind]
    cdef int kept_pairs = next_pair[DROPPED], kept_children = next_child[DROPPED]
    grouped.order.resize(count)
    grouped.child_end.resize(n_children)
    cdef int* order = grouped.order.data()
    cdef int* child_end = grouped.child_end.data()
    cdef const int* child_of = grouped.child_of.data()
    for at in range(1, n_children + 1):
        kind, size = children[at].identity, children[at].pairs
        children[at].pairs = next_pair[kind]
        next_pair[kind] += size
        child_end[next_child[kind]] = next_pair[kind]
        next_child[kind] += 1
    for at in range(count):
        order[children[child_of[at]].pairs] = at
        children[child_of[at]].pairs += 1
    grouped.child_end.resize(kept_children)
    grouped.order.resize(kept_pairs)


cdef void group_pairs(Children* grouped, double double_bound, double smallest) noexcept nogil:
    """Numbers the children in the order they are met, and adds up their pairs."""
    cdef const Pair* pairs = grouped.pairs.data()
    cdef int at, child, n_children = 0, count = grouped.pairs.size()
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
        identity = children[0].identity = pairs[at].identity
        position = (identity >> 24) & last
        while children[slots[position]].identity != identity:
            position = (position + 1) & last
        n_children += slots[position] == 0
        child = slots[position] | n_children * (slots[position] == 0)
        slots[position] = child_of[at] = child
        children[child].identity = identity
        children[child].pairs += 1
        children[child].size += size_of(pairs + at, double_bound) * pairs[at].weight
    order_pairs(grouped, n_children, smallest)
