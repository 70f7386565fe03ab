# Coupling coefficients from one ket CSF to every bra CSF that it reaches: one sparse column.
#
# Filling an empty orbital and half emptying a full one are the same tensor up to a sign, and so are
# their inverses. So a pattern holds only the slots that operators act on, in ascending order, and six
# orders of i, k, j, l share one column. From the top: a set bit, the kind, four slots of 6 bits and
# the ket's open shells (5 bits). The low 28 bits are left for the ket's path, which completes the key.
#
#   DOUBLE    two values:  the channels C_x = [[t1 t2]x [t3 t4]x]0, for x = 0 and 1
#   SINGLE    1 + shells:  E_ij, then -2 T_ij . s_k for each open shell k, as if i < j and j were open
#   IMAGE     one entry:   all that is left when two electrons are taken out, laid out as in image_start
#
# Uses: configurations, spin_paths, segments
# Provides: Column, ColumnScratch, column_ids, column_values, key_path, key_shells, key_slot, key_kind, pattern_of,
#   channels_of, channel_weights, orient_single, set_fermion, collect, double_chain, image_start, image_pattern,
#   shells_opened, compute_column

cdef enum:
    DOUBLE = 0
    SINGLE = 1
    IMAGE = 2
    NO_SLOT = 63

cdef extern from *:
    const u64 TABULATED "(1ULL << 63)"  # set in every key of the table

# Followed in memory by `count` path ids, padded to 8 bytes, and `count * width` values.
cdef struct Column:
    u64 mask  # bit (path id mod 64) of each entry
    int count  # of entries: the bra CSFs that it reaches
    int width  # values in each entry

# One value of a column, before they are sorted.
cdef struct Coefficient:
    u32 path_id  # of the bra
    int which  # of the entry's values
    double value

cdef cppclass ColumnScratch:
    Branches branches
    Vector[Coefficient] found
    Vector[u64] packed  # the finished column
    Vector[u64] present  # a bit for each path id that was found
    Vector[u32] before  # for each word of `present`, the bits set in earlier words


cdef inline u32* column_ids(const Column* column) noexcept nogil:
    return <u32*>(column + 1)


cdef inline double* column_values(const Column* column) noexcept nogil:
    return <double*>(column + 1) + ((column.count + 1) >> 1)


cdef inline u64 pack_pattern(u64 kind, u64 shells, u64 a, u64 b, u64 c, u64 d) noexcept nogil:
    return TABULATED | kind << 57 | d << 51 | c << 45 | b << 39 | a << 33 | shells << 28


cdef inline u32 key_path(u64 key) noexcept nogil:
    return key & ((1U << 28) - 1)


cdef inline int key_shells(u64 key) noexcept nogil:
    return (key >> 28) & 31


cdef inline int key_slot(u64 key, int which) noexcept nogil:
    return (key >> (33 + 6 * which)) & 63


cdef inline int key_kind(u64 key) noexcept nogil:
    return (key >> 57) & 3


cdef inline u64 pattern_of(const u64* ket, int words, int shells, Excitation move, double* sign) noexcept nogil:
    """`sign` is what a double's column must be multiplied by: -1 for each closed shell that it opens."""
    # A constant word count lets the compiler drop the loops.
    if words == 1:
        return read_pattern(ket, 1, shells, move, sign)
    return read_pattern(ket, words, shells, move, sign)


cdef inline u64 read_pattern(const u64* ket, int words, int shells, Excitation move, double* sign) noexcept nogil:
    cdef u64 i = widened(move.i), j = widened(move.j), k = widened(move.k), l = widened(move.l), high, low
    # An electron pair that enters or leaves one orbital is a scalar, and has no slot.
    cdef u64 entering = NO_SLOT * (i == k), leaving = NO_SLOT * (j == l)
    i, j = slot_of(ket, words, i), slot_of(ket, words, j)
    if k == NO_ORBITAL:
        sign[0] = 1
        return pack_pattern(SINGLE, shells, min(i, j), max(i, j), NO_SLOT, NO_SLOT)
    k, l = slot_of(ket, words, k), slot_of(ket, words, l)
    sign[0] = 1 - 2 * <int>((j ^ l) & 1)
    i, k, j, l = i | entering, k | entering, j | leaving, l | leaving
    high, low = max(i, j), min(k, l)
    return pack_pattern(DOUBLE, shells, min(i, j), min(high, low), max(high, low), max(k, l))


# E_ij E_kl = 2 [t_i t_j]0 [t_k t_l]0. Where the lowest orbital pairs with the second, third or
# fourth, that is 2 C_0, -C_0 - sqrt(3) C_1 or -C_0 + sqrt(3) C_1. These sum to zero, so filling one
# orbital twice gives -[t_i t_i]0 [t_j t_l]0 with [t_i t_i]0 = sqrt(2), and emptying one the opposite.
cdef double CHANNELS[7][2]
CHANNELS[:] = [[0, 0], [2, 0], [-1, -sqrt(3.0)], [-1, sqrt(3.0)], [-sqrt(2.0), 0], [sqrt(2.0), 0], [1, 0]]


cdef inline const double* channels_of(Excitation move, bint exchanged) noexcept nogil:
    """The operator that multiplies (ij|kl), or (il|kj), in terms of the two channels.

    Number the four orbitals 0 to 3 in coupling order. E_ij E_kl pairs i with j, and the XOR of their places
    is 1, 2 or 3 as the lowest goes with the second, third or fourth: a row of CHANNELS. Electrons that move from
    orbitals 2 and 5 to 7 and 9 have the places j l i k = 0 1 2 3. So (ij|kl) has 2 XOR 0 = 2, or
    -C_0 - sqrt(3) C_1, and (il|kj) has 2 XOR 1 = 3, or -C_0 + sqrt(3) C_1. With i = k or j = l there is one
    operator only, in rows 4 to 6, and nothing for the exchanged integral.
    """
    cdef int doubled = (move.i == move.k) + 2 * (move.j == move.l), partner = move.l if exchanged else move.j
    # The place of an orbital is the number of the others below it.
    cdef int pairing = ((move.j < move.i) + (move.l < move.i)) ^ (exchanged + (move.i < partner) + (move.k < partner))
    return CHANNELS[(0 if exchanged else 3 + doubled) if doubled else pairing]


cdef inline void channel_weights(Excitation move, double direct, double exchange, double* out) noexcept nogil:
    cdef const double* first = channels_of(move, False)
    cdef const double* second = channels_of(move, True)
    out[0] = direct * first[0] + exchange * second[0]
    out[1] = direct * first[1] + exchange * second[1]


cdef inline void orient_single(const u64* ket, int words, int i, int j, double* values, int width) noexcept nogil:
    """Give a single's weights, or its coefficients, the signs that its column leaves out."""
    cdef double sign = 1 - 2 * <int>bit_at(ket + words, j)
    cdef int at
    values[0] *= sign
    sign *= 1 if i < j else -1
    for at in range(1, width):
        values[at] *= sign


cdef inline void set_tensor(Tensor* tensor, int slot, int kind, int carried_after) noexcept nogil:
    tensor.slot, tensor.kind = slot, kind
    tensor.carried_after[0] = tensor.carried_after[1] = carried_after


cdef inline double set_fermion(Tensor* tensor, int slot) noexcept nogil:
    """Returns the operator's sign: -1 for each open shell below it, as closed shells commute.

    Annihilators enter as the tensor (a_down, -a_up), which opens a closed shell with one more -1.
    """
    set_tensor(tensor, slot, CLOSES if slot & 1 else OPENS, 1)
    return -1 if slot & 2 else 1


cdef void collect(ColumnScratch* scratch, int which, int channel, double factor) noexcept nogil:
    cdef const Branch* branches = scratch.branches.current.data()
    cdef Coefficient entry
    cdef size_t index
    for index in range(scratch.branches.count):
        entry.path_id, entry.which = branches[index].path_id, which
        entry.value = factor * branches[index].value[channel]
        if entry.value != 0:
            scratch.found.push_back(entry)


cdef inline int double_chain(u64 key, Tensor* chain, double* sign) noexcept nogil:
    """Returns its length: 4, or less where an electron pair enters or leaves one orbital."""
    cdef int length = 0
    sign[0] = 1
    while length < 4 and key_slot(key, length) != NO_SLOT:
        sign[0] *= set_fermion(&chain[length], key_slot(key, length))
        length += 1
    if length:
        chain[length - 1].carried_after[0] = chain[length - 1].carried_after[1] = 0
    if length == 4:
        chain[1].carried_after[0], chain[1].carried_after[1] = 0, 2
    return length


cdef void collect_double(ColumnScratch* scratch, u64 key) noexcept nogil:
    cdef Tensor chain[4]
    cdef double sign
    cdef int length = double_chain(key, chain, &sign)
    walk_chain(chain, length, key_path(key), key_shells(key), &scratch.branches)
    collect(scratch, 0, 0, sign)
    if length == 4:
        collect(scratch, 1, 1, sign)


cdef void collect_single(ColumnScratch* scratch, u32 path, int shells, int i, int j) noexcept nogil:
    """E_ij = -sqrt(2) [t_i t_j]0, and -2 T_ij . s_k = -sqrt(6) [[t_i t_j]1 s_k]0.

    The latter changes sign if k lies between i and j.
    """
    cdef Tensor ends[2]
    cdef Tensor chain[3]
    cdef int k, place
    cdef double sign = set_fermion(&ends[0], i) * set_fermion(&ends[1], j)
    ends[1].carried_after[0] = ends[1].carried_after[1] = 0
    walk_chain(ends, 2, path, shells, &scratch.branches)
    collect(scratch, 0, 0, -sqrt(2.0) * sign)
    for k in range(shells):
        if 2 * k + 1 == i or 2 * k + 1 == j:
            continue
        place = (i < 2 * k + 1) + (j < 2 * k + 1)
        set_tensor(&chain[place == 0], i, ends[0].kind, 1)
        set_tensor(&chain[1 + (place < 2)], j, ends[1].kind, 2 if place == 2 else 0)
        set_tensor(&chain[place], 2 * k + 1, SPIN, 2 - place)
        walk_chain(chain, 3, path, shells, &scratch.branches)
        collect(scratch, 1 + k, 0, sign * (sqrt(6.0) if place == 1 else -sqrt(6.0)))


cdef inline int image_start(int shells, int spin, int block) noexcept nogil:
    """An image has a place for each spin function of its residue, which has that many open shells.

    Block 0 is reached by taking out a singlet pair, and has the ket's spin S. Blocks 1, 2 and 3 are reached by a
    triplet pair, and have S - 1, S and S + 1. Block 4 is the end. The part of each pair is padded for SIMD: for
    S = 0 and four shells, two singlets stand at 0 and three triplets at 4, and the end is 8.
    """
    cdef int same = path_count(shells, spin), start = (same + 3) & ~3 if block else 0
    start += path_count(shells, spin - 2) if block > 1 and spin > 1 else 0
    start += same if block > 2 and spin > 0 else 0
    return (start + path_count(shells, spin + 2) + 3) & ~3 if block > 3 else start


cdef inline u64 image_pattern(int shells, int j, int l) noexcept nogil:
    """j and l are slots, or both NO_SLOT for the two electrons of one orbital."""
    return pack_pattern(IMAGE, shells, j, l, NO_SLOT, NO_SLOT)


cdef inline int shells_opened(int j, int l) noexcept nogil:
    """By taking electrons out of these slots."""
    return 0 if j == NO_SLOT else 2 - 2 * ((j & 1) + (l & 1))


cdef int collect_image(ColumnScratch* scratch, u32 path, int shells, int j, int l) noexcept nogil:
    """The reduced elements of [t_j t_l]x, scaled so that a sum over all projections is a plain dot product.

    Returns the size of the image.
    """
    cdef Tensor chain[2]
    cdef Coefficient entry
    cdef const Branch* branch
    cdef int channel, change, spin = shells - 2 * popcount(path), left = shells + shells_opened(j, l)
    cdef size_t index
    cdef double sign = -1  # of emptying one orbital, as in CHANNELS
    if j != NO_SLOT:
        sign = set_fermion(&chain[0], j) * set_fermion(&chain[1], l) * (1 - 2 * ((j ^ l) & 1))
        chain[1].carried_after[0], chain[1].carried_after[1] = 0, 2
    walk_chain(chain, 2 * (j != NO_SLOT), path, shells, &scratch.branches)
    entry.path_id = 0
    for index in range(scratch.branches.count):
        branch = &scratch.branches.current[index]
        for channel in range(1 + (j != NO_SLOT)):
            if branch.value[channel] != 0:
                change = channel * (branch.spin - spin)
                entry.which = branch.path_id + image_start(left, spin, 2 * channel + change // 2)
                entry.value = sign * branch.value[channel] * sqrt(1 + change / (spin + 1.0))
                scratch.found.push_back(entry)
    return image_start(left, spin, 4)


cdef const Column* pack_column(ColumnScratch* scratch, int width) noexcept nogil:
    """Turn scratch.found into scratch.packed. A bit set of the path ids orders them without a sort."""
    cdef const Coefficient* entries = scratch.found.data()
    cdef size_t index, words = 0, place
    cdef u32 path_id, count = 0
    for index in range(scratch.found.size()):
        words = max(words, 1 + <size_t>(entries[index].path_id >> 6))
    scratch.present.assign(words, 0)
    scratch.before.resize(words)
    cdef u64* present = scratch.present.data()
    for index in range(scratch.found.size()):
        present[entries[index].path_id >> 6] |= 1ULL << (entries[index].path_id & 63)
    for index in range(words):
        scratch.before[index] = count
        count += popcount(present[index])
    scratch.packed.assign(2 + (count + 1) // 2 + <size_t>count * width, 0)
    cdef Column* column = <Column*>scratch.packed.data()
    column.count, column.width = count, width
    for index in range(words):
        column.mask |= present[index]
    cdef u32* path_ids = column_ids(column)
    cdef double* values = column_values(column)
    for index in range(scratch.found.size()):
        path_id = entries[index].path_id
        place = scratch.before[path_id >> 6] + popcount(present[path_id >> 6] & ((1ULL << (path_id & 63)) - 1))
        path_ids[place] = path_id
        values[place * width + entries[index].which] += entries[index].value
    return column


cdef const Column* compute_column(u64 key, ColumnScratch* scratch) noexcept nogil:
    """The result lives in scratch.packed."""
    cdef int shells = key_shells(key), width = 2
    scratch.found.clear()
    if key_kind(key) == SINGLE:
        width = 1 + shells
        collect_single(scratch, key_path(key), shells, key_slot(key, 0), key_slot(key, 1))
    elif key_kind(key) == IMAGE:
        width = collect_image(scratch, key_path(key), shells, key_slot(key, 0), key_slot(key, 1))
    else:
        collect_double(scratch, key)
    return pack_column(scratch, width)
