# Segment values. A spin-free operator is a chain of one-orbital tensors coupled in orbital order,
# T' = [T x t]. Each orbital multiplies the reduced matrix element of the chain by one factor, which
# depends on the two carried spins, the spins of bra and ket so far, and their two steps.
# Reduced elements follow <S' M'|T_q|S M> = <S M, k q|S' M'> R. Spins are doubled.
#
# Uses: spin_paths
# Provides: Tensor, Branch, Branches, walk_chain

cdef enum:
    SPECTATOR = 0  # an open shell of both bra and ket
    SPIN = 1  # its spin vector
    OPENS = 2  # a fermion operator that leaves the orbital singly occupied
    CLOSES = 3  # one that finds it singly occupied
    MAX_SPIN = MAX_BRA_OPEN + 2

# [operator][carried before][carried after][ket spin][ket step][bra spin - ket spin + 2][bra step]
cdef double SEGMENTS[4][3][3][MAX_SPIN][2][5][2]
cdef double FACTORIALS[2 * MAX_SPIN + 8]


cdef inline double half_factorial(int doubled) noexcept nogil:
    return FACTORIALS[doubled >> 1]


cdef double clebsch_gordan(int a, int ma, int b, int mb, int c) noexcept nogil:
    """<a ma, b mb|c ma + mb> by Racah's sum."""
    cdef int mc = ma + mb, z
    if ma > a or -ma > a or mb > b or -mb > b or mc > c or -mc > c:
        return 0
    if c > a + b or a > b + c or b > a + c or (a + b + c) & 1 or (a + ma) & 1 or (b + mb) & 1:
        return 0
    cdef double total = 0
    for z in range(max(0, b - c - ma, a - c + mb), min(a + b - c, a - ma, b + mb) + 1, 2):
        total += (-1.0 if z & 2 else 1.0) / (
            half_factorial(z) * half_factorial(a + b - c - z) * half_factorial(a - ma - z)
            * half_factorial(b + mb - z) * half_factorial(c - b + ma + z) * half_factorial(c - a - mb + z)
        )
    return total * sqrt(
        (c + 1) * half_factorial(a + b - c) * half_factorial(a - b + c) * half_factorial(b - a + c)
        / half_factorial(a + b + c + 2) * half_factorial(a + ma) * half_factorial(a - ma)
        * half_factorial(b + mb) * half_factorial(b - mb) * half_factorial(c + mc) * half_factorial(c - mc)
    )


cdef double segment_value(
    int kind, int carried, int new_carried, int ket, int ket_step, int bra, int bra_step
) noexcept nogil:
    """Contract the Clebsch-Gordan coefficients between the states of highest projection."""
    cdef int ket_site = kind != OPENS, bra_site = kind != CLOSES
    cdef int site_spin = 0 if kind == SPECTATOR else 2 if kind == SPIN else 1
    cdef int new_ket = ket + ket_site * (1 - 2 * ket_step), new_bra = bra + bra_site * (1 - 2 * bra_step)
    cdef double norm = clebsch_gordan(new_ket, new_ket, new_carried, new_bra - new_ket, new_bra)
    if norm == 0:
        return 0
    # The signs make <up|a+_up|0> and <2|a+_up|down> both +1.
    cdef double reduced = sqrt(0.75) if kind == SPIN else -sqrt(2.0) if kind == CLOSES else 1.0
    cdef double total = 0
    cdef int m_ket, m_bra, q
    for m_ket in range(-ket_site, ket_site + 1, 2):
        for m_bra in range(-bra_site, bra_site + 1, 2):
            q = (new_bra - m_bra) - (new_ket - m_ket)
            total += (
                clebsch_gordan(bra, new_bra - m_bra, bra_site, m_bra, new_bra)
                * clebsch_gordan(ket, new_ket - m_ket, ket_site, m_ket, new_ket)
                * clebsch_gordan(carried, q, site_spin, m_bra - m_ket, new_carried)
                * clebsch_gordan(ket, new_ket - m_ket, carried, q, bra)
                * clebsch_gordan(ket_site, m_ket, site_spin, m_bra - m_ket, bra_site)
            )
    return reduced * total / norm if fabs(total) > 1e-13 else 0


cdef void tabulate_segments() noexcept nogil:
    cdef int n, kind, carried, new_carried, ket, steps, bra
    FACTORIALS[0] = 1
    for n in range(1, 2 * MAX_SPIN + 8):
        FACTORIALS[n] = n * FACTORIALS[n - 1]
    for kind in range(4):
        for carried in range(3):
            for new_carried in range(3):
                for ket in range(MAX_SPIN):
                    for bra in range(max(0, ket - carried), ket + carried + 1):
                        for steps in range(4):
                            SEGMENTS[kind][carried][new_carried][ket][steps >> 1][bra - ket + 2][steps & 1] = (
                                segment_value(kind, carried, new_carried, ket, steps >> 1, bra, steps & 1)
                            )


tabulate_segments()

# One tensor of a chain. A chain runs in two channels at once, which differ in the spin (0 or 1) that is carried
# between its second and third tensor.
cdef struct Tensor:
    int slot  # of its orbital, as in slot_of
    int kind  # SPIN, OPENS or CLOSES
    int carried_after[2]  # by channel: the spin of the chain up to and including it

# A bra path in the making.
cdef struct Branch:
    int spin  # of the bra so far
    u32 path_id  # what its steps so far add to it
    double value[2]  # by channel: the product of the segment values so far

cdef cppclass Branches:
    Vector[Branch] current, spare  # each orbital reads the one and writes the other
    size_t count  # in `current`


cdef inline u32 follow_path(u32 path, int start, int end, int bra_shell, int* spin) noexcept nogil:
    """Outside the chain the bra takes the ket's steps, with segment value 1. Returns the path id gained."""
    cdef u32 path_id = 0, down
    cdef int shell
    for shell in range(start, end):
        down = (path >> shell) & 1
        spin[0] += 1 - 2 * <int>down
        path_id += down * path_count(bra_shell + shell - start, spin[0] - 1)
    return path_id


cdef void walk_chain(const Tensor* chain, int length, u32 path, int shells, Branches* branches) noexcept nogil:
    """Leave in `branches` each bra that the chain reaches from the ket path, by ascending path id.

    A chain that is no scalar carries its spin to the last shell, and its bras differ in their total spin.
    """
    cdef const Branch* old
    cdef Branch* new
    cdef const double* factors[2]
    cdef int carried[2]
    cdef int shell = chain[0].slot >> 1 if length else 0, bra_shell = shell
    cdef int ket = 0, at = 0, kind, ket_step, bra_step, channel, new_carried, entry
    cdef size_t index, count
    cdef u32 gained
    if branches.current.empty():
        branches.current.resize(64)
    new, branches.count = branches.current.data(), 1
    new.path_id = follow_path(path, 0, shell, 0, &ket)
    new.spin, new.value[0], new.value[1] = ket, 1, 1
    carried[0] = carried[1] = 0
    while at < length or (carried[1] and shell < shells):
        kind = chain[at].kind if at < length and chain[at].slot >> 1 == shell else SPECTATOR
        ket_step = 0 if kind == OPENS else (path >> shell) & 1
        for channel in range(2):
            new_carried = carried[channel] if kind == SPECTATOR else chain[at].carried_after[channel]
            factors[channel] = &SEGMENTS[kind][carried[channel]][new_carried][ket][ket_step][0][0]
            carried[channel] = new_carried
        if branches.spare.size() <= 2 * branches.count:
            branches.spare.resize(4 * branches.count + 1)
        old, new, count = branches.current.data(), branches.spare.data(), 0
        for bra_step in range(1 if kind == CLOSES else 2):
            for index in range(branches.count):
                entry = 2 * (old[index].spin - ket + 2) + bra_step
                new[count].value[0] = old[index].value[0] * factors[0][entry]
                new[count].value[1] = old[index].value[1] * factors[1][entry]
                new[count].spin = old[index].spin + (0 if kind == CLOSES else 1 - 2 * bra_step)
                new[count].path_id = old[index].path_id + bra_step * path_count(bra_shell, max(new[count].spin - 1, -1))
                count += fabs(new[count].value[0]) + fabs(new[count].value[1]) > 0
        branches.current.swap(branches.spare)
        branches.count = count
        at += kind != SPECTATOR
        bra_shell += kind != CLOSES
        if kind != OPENS:
            ket += 1 - 2 * ket_step
            shell += 1
    gained = follow_path(path, shell, shells, bra_shell, &ket)
    for index in range(branches.count):
        branches.current[index].path_id += gained
