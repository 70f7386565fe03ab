# Coupling coefficients from one ket CSF to every bra CSF that it reaches: one sparse column.
#
# A pattern holds all that the coefficients depend on. From the top: a set bit, the order of
# i, k, j, l (6 bits), their four slots (6 bits each) and the ket's open shells (5 bits).
# The low 28 bits are left for the ket's path, which completes the key of a column.
#
#   double    two values:  e_ij,kl and e_il,kj, to multiply (ij|kl) and (il|kj)
#   single    1 + shells:  E_ij, then -2 T_ij . s_k for each open shell k, to multiply (ik|kj)
#   exchange  one value:   -2 s_k . s_l within a configuration, to multiply (kl|lk)

cdef enum:
    SINGLE_MARK = 63  # in place of the slot of l
    EXCHANGE_MARK = 62
    I_BELOW_J = 1
    I_BELOW_L = 2
    K_BELOW_J = 4
    K_BELOW_L = 8
    I_IS_K = 16
    J_IS_L = 32

# Followed in memory by `count` ranks, padded to 8 bytes, and `count * width` values.
cdef struct Column:
    u64 mask  # bit (rank mod 64) of each entry
    int count, width

cdef struct Coefficient:
    u32 rank
    int which
    double value

cdef cppclass ColumnScratch:
    Branches branches
    Vector[Coefficient] found
    Vector[u64] packed, present
    Vector[u32] before


cdef inline u32* column_ranks(const Column* column) noexcept nogil:
    return <u32*>(column + 1)


cdef inline double* column_values(const Column* column) noexcept nogil:
    return <double*>(column + 1) + ((column.count + 1) >> 1)


cdef inline u64 pack_pattern(u64 shells, u64 i, u64 k, u64 j, u64 l, u64 order) noexcept nogil:
    return (1ULL << 63) | order << 57 | l << 51 | j << 45 | k << 39 | i << 33 | shells << 28


cdef inline u64 pattern_of(const u64* ket, int words, int shells, Excitation move) noexcept nogil:
    # A constant word count lets the compiler drop the loops.
    return read_pattern(ket, 1, shells, move) if words == 1 else read_pattern(ket, words, shells, move)


cdef inline u64 read_pattern(const u64* ket, int words, int shells, Excitation move) noexcept nogil:
    if move.k == NO_ORBITAL:
        return pack_pattern(
            shells, slot_of(ket, words, move.i), 0, slot_of(ket, words, move.j), SINGLE_MARK, move.i < move.j
        )
    return pack_pattern(
        shells, slot_of(ket, words, move.i), slot_of(ket, words, move.k),
        slot_of(ket, words, move.j), slot_of(ket, words, move.l),
        (move.i < move.j) * I_BELOW_J + (move.i < move.l) * I_BELOW_L + (move.k < move.j) * K_BELOW_J
        + (move.k < move.l) * K_BELOW_L + (move.i == move.k) * I_IS_K + (move.j == move.l) * J_IS_L,
    )


cdef inline u64 exchange_pattern(int shells, int k, int l) noexcept nogil:
    return pack_pattern(shells, 2 * k + 1, 0, 2 * l + 1, EXCHANGE_MARK, 0)


cdef inline void set_tensor(Tensor* tensor, int slot, int kind, int rank_after) noexcept nogil:
    tensor.slot, tensor.kind = slot, kind
    tensor.rank_after[0] = tensor.rank_after[1] = rank_after


cdef inline double set_fermion(Tensor* tensor, int slot, bint removes) noexcept nogil:
    """Returns the operator's sign: -1 for each open shell below it, as closed shells commute.

    Annihilators enter as the tensor (a_down, -a_up), which opens a closed shell with one more -1.
    """
    set_tensor(tensor, slot, CLOSES if slot & 1 else OPENS, 1)
    return -1 if ((slot >> 1) + (removes and not slot & 1)) & 1 else 1


cdef void collect(ColumnScratch* scratch, int which, double first, double second) noexcept nogil:
    cdef Coefficient entry
    cdef size_t index
    cdef const Branch* branches = scratch.branches.current.data()
    for index in range(scratch.branches.count):
        entry.rank, entry.which = branches[index].rank, which
        entry.value = first * branches[index].value[0] + second * branches[index].value[1]
        if fabs(entry.value) > 1e-14:
            scratch.found.push_back(entry)


cdef void collect_double(ColumnScratch* scratch, u32 path, int shells, const int* slots, int order) noexcept nogil:
    """E_ij E_kl = 2 [t_i t_j]0 [t_k t_l]0, recoupled to the channels C_x = [[t1 t2]x [t3 t4]x]0.

    By the partner of the lowest orbital the pairings are C_0, -(C_0 + sqrt(3) C_1) / 2 and
    -(C_0 - sqrt(3) C_1) / 2. Their sum vanishes, so filling one orbital twice gives
    -[t_i t_i]0 [t_j t_l]0, where [t_i t_i]0 is sqrt(2); emptying one gives -sqrt(2) likewise.
    """
    cdef Tensor chain[4]
    cdef int place[4]
    cdef int length = 0, at, which, partner
    cdef double sign = 1
    place[0] = (not order & I_BELOW_J) + (not order & I_BELOW_L)
    place[1] = (not order & K_BELOW_J) + (not order & K_BELOW_L) + 1
    place[2] = (order & I_BELOW_J != 0) + (order & K_BELOW_J != 0)
    place[3] = (order & I_BELOW_L != 0) + (order & K_BELOW_L != 0) + 1
    for at in range(4):
        for which in range(4):
            if place[which] == at and not order & (I_IS_K if which < 2 else J_IS_L):
                sign *= set_fermion(&chain[length], slots[which], which >= 2)
                length += 1
    if length:
        chain[length - 1].rank_after[0] = chain[length - 1].rank_after[1] = 0
    if length == 4:
        chain[1].rank_after[0], chain[1].rank_after[1] = 0, 2
    walk_chain(chain, length, path, shells, &scratch.branches)
    if length < 4:
        collect(scratch, 0, 1 if length == 0 else sign * (-sqrt(2.0) if order & I_IS_K else sqrt(2.0)), 0)
        return
    for which in range(2):
        # Places 0..3 pair up as XOR 1, 2 or 3, so either pair names the pairing.
        partner = place[0] ^ place[2 + which]
        if partner == 1:
            collect(scratch, which, 2 * sign, 0)
        else:
            collect(scratch, which, -sign, sign * (-sqrt(3.0) if partner == 2 else sqrt(3.0)))


cdef void collect_single(ColumnScratch* scratch, u32 path, int shells, int i, int j, bint i_first) noexcept nogil:
    """E_ij = -sqrt(2) [t_i t_j]0, and -2 T_ij . s_k = -sqrt(6) [[t_i t_j]1 s_k]0.

    The latter changes sign if j comes first, and again if k lies between the two.
    """
    cdef Tensor ends[2]
    cdef Tensor chain[3]
    cdef int k, place
    cdef double sign = set_fermion(&ends[not i_first], i, False) * set_fermion(&ends[i_first], j, True)
    ends[1].rank_after[0] = ends[1].rank_after[1] = 0
    walk_chain(ends, 2, path, shells, &scratch.branches)
    collect(scratch, 0, -sqrt(2.0) * sign, 0)
    for k in range(shells):
        if 2 * k + 1 == i or 2 * k + 1 == j:
            continue
        place = (i < 2 * k + 1) + (j < 2 * k + 1)
        set_tensor(&chain[place == 0], ends[0].slot, ends[0].kind, 1)
        set_tensor(&chain[1 + (place < 2)], ends[1].slot, ends[1].kind, 2 if place == 2 else 0)
        set_tensor(&chain[place], 2 * k + 1, SPIN, 2 - place)
        walk_chain(chain, 3, path, shells, &scratch.branches)
        collect(scratch, 1 + k, sign * (-sqrt(6.0) if i_first != (place == 1) else sqrt(6.0)), 0)


cdef void collect_exchange(ColumnScratch* scratch, u32 path, int shells, int k, int l) noexcept nogil:
    """-2 s_k . s_l = 2 sqrt(3) [s_k s_l]0."""
    cdef Tensor chain[2]
    set_tensor(&chain[0], k, SPIN, 2)
    set_tensor(&chain[1], l, SPIN, 0)
    walk_chain(chain, 2, path, shells, &scratch.branches)
    collect(scratch, 0, 2 * sqrt(3.0), 0)


cdef const Column* pack_column(ColumnScratch* scratch, int width) noexcept nogil:
    """Turn scratch.found into scratch.packed. A bit set of the ranks orders them without a sort."""
    cdef const Coefficient* entries = scratch.found.data()
    cdef size_t index, words = 0, place
    cdef u32 rank, count = 0
    for index in range(scratch.found.size()):
        words = max(words, 1 + <size_t>(entries[index].rank >> 6))
    scratch.present.assign(words, 0)
    scratch.before.resize(words)
    cdef u64* present = scratch.present.data()
    for index in range(scratch.found.size()):
        present[entries[index].rank >> 6] |= 1ULL << (entries[index].rank & 63)
    for index in range(words):
        scratch.before[index] = count
        count += popcount(present[index])
    scratch.packed.assign(2 + (count + 1) // 2 + <size_t>count * width, 0)
    cdef Column* column = <Column*>scratch.packed.data()
    column.count, column.width = count, width
    for index in range(words):
        column.mask |= present[index]
    cdef u32* ranks = column_ranks(column)
    cdef double* values = column_values(column)
    for index in range(scratch.found.size()):
        rank = entries[index].rank
        place = scratch.before[rank >> 6] + popcount(present[rank >> 6] & ((1ULL << (rank & 63)) - 1))
        ranks[place] = rank
        values[place * width + entries[index].which] += entries[index].value
    return column


cdef const Column* compute_column(u64 key, ColumnScratch* scratch) noexcept nogil:
    """The result lives in scratch.packed."""
    cdef u32 path = key & ((1U << 28) - 1)
    cdef int shells = (key >> 28) & 31, order = (key >> 57) & 63, which, width = 2
    cdef int slots[4]
    for which in range(4):
        slots[which] = (key >> (33 + 6 * which)) & 63
    scratch.found.clear()
    if slots[3] == SINGLE_MARK:
        width = 1 + shells
        collect_single(scratch, path, shells, slots[0], slots[2], order & I_BELOW_J)
    elif slots[3] == EXCHANGE_MARK:
        width = 1
        collect_exchange(scratch, path, shells, slots[0], slots[2])
    else:
        collect_double(scratch, path, shells, slots, order)
    return pack_column(scratch, width)
