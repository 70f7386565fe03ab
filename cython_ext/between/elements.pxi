# One-particle operators between the CSFs of two configurations, whose total spins may differ. Channel 0 is the
# spin-free E_pq, and channel 1 the reduced element of T_pq = sum s_st a+_ps a_qt. A ket CSF goes down the bra's
# sorted paths from the last shell, so that only the selected bras cost anything.
#
# Uses: configurations, spin_paths, segments, columns
# Provides: Rung, Descent, plan_move, plan_spin, plan_overlap, descend

# One orbital of the product of segment values.
cdef struct Rung:
    int kind
    int carried_before[2]  # by channel
    int carried_after[2]
    int ket_shell, bra_shell  # its place among the open shells of each, or -1

cdef struct Descent:
    Rung rungs[MAX_BRA_OPEN + 2]  # from the operator's lowest orbital to the last shell
    int length
    int shared  # the shells below the operator, in which the bra takes the ket's steps
    double factor[2]  # by channel
    u32 ket_path
    const u32* bra_paths  # of the whole space
    const double* bra_values  # [csf, root]
    int n_roots
    double* sums  # [channel, bra root]


cdef void lay_rungs(Descent* descent, const Tensor* chain, int length, int shells) noexcept nogil:
    cdef int shell = chain[0].slot >> 1 if length else shells, bra_shell = shell, at = 0, channel
    cdef Rung* rung = descent.rungs
    descent.shared, descent.length = shell, 0
    while at < length or shell < shells:
        rung.kind = chain[at].kind if at < length and chain[at].slot >> 1 == shell else SPECTATOR
        for channel in range(2):
            rung.carried_before[channel] = chain[at - 1].carried_after[channel] if at else 0
            rung.carried_after[channel] = chain[at - (rung.kind == SPECTATOR)].carried_after[channel]
        rung.ket_shell = -1 if rung.kind == OPENS else shell
        rung.bra_shell = -1 if rung.kind == CLOSES else bra_shell
        at += rung.kind != SPECTATOR
        shell += rung.kind != OPENS
        bra_shell += rung.kind != CLOSES
        rung += 1
        descent.length += 1


cdef void plan_move(Descent* descent, const u64* ket, int words, int p, int q) noexcept nogil:
    """E_pq = -sqrt(2) [t_p t_q]0 and T_pq = -[t_p t_q]1 / sqrt(2), with the signs of `orient_single`."""
    cdef Tensor chain[2]
    cdef double sign = set_fermion(&chain[0], slot_of(ket, words, min(p, q)))
    sign *= set_fermion(&chain[1], slot_of(ket, words, max(p, q)))
    chain[1].carried_after[0], chain[1].carried_after[1] = 0, 2
    descent.factor[0], descent.factor[1] = -sqrt(2.0) * sign, -sqrt(0.5) * sign
    orient_single(ket, words, p, q, descent.factor, 2)
    lay_rungs(descent, chain, 2, count_open(ket, words))


cdef void plan_spin(Descent* descent, const u64* ket, int words, int p) noexcept nogil:
    """T_pp is the spin of the open shell p."""
    cdef Tensor spin
    set_tensor(&spin, slot_of(ket, words, p), SPIN, 2)
    descent.factor[0], descent.factor[1] = 0, 1
    lay_rungs(descent, &spin, 1, count_open(ket, words))


cdef void plan_overlap(Descent* descent, const u64* ket, int words) noexcept nogil:
    """For what leaves all open shells alone."""
    descent.factor[0], descent.factor[1] = 1, 0
    lay_rungs(descent, NULL, 0, count_open(ket, words))


cdef void descend(
    Descent* descent, int above, int ket, int bra, u32 path, u32* first, u32* last, double scalar, double vector
) noexcept nogil:
    """Adds to `sums` the bras from `first` to `last`, which share the steps `path` from rung `above` up.

    `ket` and `bra` are the spins below that rung, and `scalar` and `vector` the two channels' products so far.
    """
    cdef const double* values
    if above == 0:
        path |= descent.ket_path & ((1U << descent.shared) - 1)
        first = lower_bound(first, last, path)
        if ket == bra and first != last and first[0] == path:
            values = descent.bra_values + (first - descent.bra_paths) * descent.n_roots
            axpy(scalar, values, descent.sums, descent.n_roots)
            axpy(vector, values, descent.sums + descent.n_roots, descent.n_roots)
        return
    cdef const Rung* rung = &descent.rungs[above - 1]
    cdef int step, lower, ket_step = 0, has_step = rung.bra_shell >= 0
    cdef u32 down = 1U << rung.bra_shell if has_step else 0
    cdef u32* bounds[3]
    cdef double factors[2]
    if rung.ket_shell >= 0:
        ket_step = (descent.ket_path >> rung.ket_shell) & 1
        ket -= 1 - 2 * ket_step
    bounds[0], bounds[1], bounds[2] = first, lower_bound(first, last, path | down) if has_step else last, last
    for step in range(2):
        lower = bra - has_step * (1 - 2 * step)
        if bounds[step] == bounds[step + 1] or lower - ket > 2 or ket - lower > 2:
            continue
        factors[0] = scalar * SEGMENTS[rung.kind][rung.carried_before[0]][rung.carried_after[0]][ket][ket_step][
            lower - ket + 2
        ][step]
        factors[1] = vector * SEGMENTS[rung.kind][rung.carried_before[1]][rung.carried_after[1]][ket][ket_step][
            lower - ket + 2
        ][step]
        if factors[0] != 0 or factors[1] != 0:
            descend(
                descent, above - 1, ket, lower, path | step * down, bounds[step], bounds[step + 1], factors[0],
                factors[1],
            )
