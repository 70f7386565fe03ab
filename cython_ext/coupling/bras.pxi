# What a walk is used for: the elements to given bras, all bras whose element is large, and density matrices.
#
# Uses: spin_paths, segments, walks
# Provides: Met, has_fixed_steps, meet_bras, add_slopes, begin_search, next_bras, fixed_steps_id,
#   find_spin_correlations, weighted_product, four_spin_energies

# A given bra that a walk reaches.
cdef struct Met:
    double value[2]  # their sum is the element; for a double they are its channels
    u32 index  # among the given


cdef inline bint has_fixed_steps(FixedSteps fixed, const u32* paths, int* start, int end) noexcept nogil:
    """Moves `start` on to the first of the ascending paths that has the fixed steps, if any does."""
    cdef u32 top = fixed.bits & ~low_bits(fixed.high)
    if end - start[0] > 16:
        start[0] = lower_bound(<u32*>paths + start[0], <u32*>paths + end, top) - paths
    top |= low_bits(fixed.high)
    while start[0] < end and paths[start[0]] <= top:
        if paths[start[0]] & fixed.mask == fixed.bits:
            return True
        start[0] += 1
    return False


cdef int meet_bras(const Walk* walk, const u32* paths, int start, int end, const u8* wanted, Met* out) noexcept nogil:
    """Among ascending paths, of which `wanted` may mark some. Each goes on from the tail that it shares with the one
    before, and is passed over at once if that tail has failed.
    """
    cdef Tail tails[MAX_STAGES]
    cdef const Stage* stage
    cdef FixedSteps fixed = walk.fixed
    cdef u32 bra, previous = 0, top = fixed.bits | low_bits(fixed.high)
    cdef int at, left, step, entry, count = 0, fewest = -1
    tails[walk.count] = walk.last
    for at in range(start, end):
        bra = paths[at]
        if bra > top:
            break
        if bra & fixed.mask != fixed.bits or (wanted != NULL and not wanted[at]):
            continue
        left = walk.count if fewest < 0 else walk.stage_of[highest_bit(bra ^ previous)] + 1
        if left < fewest:
            continue
        while left:
            stage = &walk.stages[left - 1]
            step = bra & stage.bit != 0
            entry = 2 * tails[left].gap + 4 + step
            # By the factors and not the values, which may cancel where a density matrix has its element.
            if fabs(stage.keep[entry]) + fabs(stage.turn[entry]) + fabs(stage.carry[entry]) == 0:
                break
            extend_tail(stage, &tails[left], step, &tails[left - 1])
            left -= 1
        previous, fewest = bra, left
        if left == 0:
            out[count].index = at
            out[count].value[0] = walk.first[0] * tails[0].value[0]
            out[count].value[1] = walk.first[1] * tails[0].value[1]
            count += 1
    return count


cdef void add_slopes(const Walk* walk, u32 bra, double factor, double* sums) noexcept nogil:
    """Adds `factor` times each integral's part of the element to a bra that is met, to sums[which]."""
    cdef double served[MAX_STAGES]
    cdef int entries[MAX_STAGES]
    cdef const Stage* stage
    cdef int at, step, gap = walk.last.gap
    served[walk.count] = walk.last.value[1]
    for at in range(walk.count - 1, -1, -1):
        stage = &walk.stages[at]
        step = bra & stage.bit != 0
        entries[at] = 2 * gap + 4 + step
        served[at] = stage.carry[entries[at]] * served[at + 1]
        gap += stage.shift + 2 * step
    factor *= walk.first[0]
    for at in range(walk.count):
        stage = &walk.stages[at]
        sums[stage.which] += factor * stage.weight * stage.turn[entries[at]] * served[at + 1]
        factor *= stage.keep[entries[at]]


cdef inline bint begin_search(Walk* walk, double least) noexcept nogil:
    """Prepares next_bras; false if no element can exceed `least`."""
    cdef double awaiting = fabs(walk.first[0]), served = fabs(walk.first[1])
    cdef Stage* stage
    cdef int at
    for at in range(walk.count):
        stage, walk.waiting[at] = &walk.stages[at], 0
        stage.bounds[0], stage.bounds[1] = awaiting, served
        served = served * stage.carry[LARGEST_FACTOR] + awaiting * fabs(stage.weight) * stage.turn[LARGEST_FACTOR]
        awaiting *= stage.keep[LARGEST_FACTOR]
    walk.last.path_id = 0
    walk.tails[walk.count][0], walk.waiting[walk.count], walk.level = walk.last, 1, walk.count
    return awaiting * walk.last.value[0] + served * walk.last.value[1] > least


cdef inline int next_bras(Walk* walk, double least) noexcept nogil:
    """Leaves some more bras in tails[0], and returns their number: 0 at the end.

    A tail is dropped once its bound is down to `least`, so all elements above that are found, and few others.
    """
    cdef const Tail* tails
    cdef Tail* longer
    cdef Stage stage
    cdef int at, step, taken, count, level = walk.level
    while level <= walk.count:
        taken = min(walk.waiting[level], BRANCH_CHUNK if level else 2 * BRANCH_CHUNK)
        if taken == 0:
            level += 1
            continue
        walk.waiting[level] -= taken
        if level == 0:
            walk.level = 1
            return taken
        stage, count = walk.stages[level - 1], 0
        tails, longer = walk.tails[level] + walk.waiting[level], walk.tails[level - 1]
        for at in range(taken):
            for step in range(2):
                extend_tail(&stage, tails + at, step, longer + count)
                longer[count].path_id = tails[at].path_id + (stage.skipped[tails[at].gap] if step else 0)
                count += (
                    stage.bounds[0] * fabs(longer[count].value[0]) + stage.bounds[1] * fabs(longer[count].value[1])
                ) > least
        level -= 1
        walk.waiting[level] = count
    return 0


cdef inline u32 fixed_steps_id(FixedSteps fixed, int spin) noexcept nogil:
    """What the fixed steps add to the path id of a bra with that spin."""
    cdef u32 path_id = 0, downs = fixed.bits
    cdef int shell, so_far = 0, n_downs = (fixed.shells - spin) >> 1
    while downs:
        shell = lowest_bit(downs)
        downs &= downs - 1
        so_far = so_far + 1 if shell < fixed.low else n_downs - popcount(downs)
        path_id += path_count(shell, shell - 2 * so_far)
    return path_id


cdef void find_spin_correlations(
    Walk* walk, const u32* paths, int count, int shells, const double* coefficients, const double* weights,
    int n_roots, Met* met, double* out,
) noexcept nogil:
    """<-2 s_k . s_l> as in spin_correlations, of one configuration's `coefficients`, which are [CSF, root]."""
    cdef double ending[MAX_BRA_OPEN]
    cdef double passed[MAX_BRA_OPEN]
    cdef double same, other, product
    cdef const double* passing
    cdef int ket, shell, k, step, start, end, found
    memset(out, 0, 8 * padded_shell_pairs(shells))
    for ket in range(count):
        plan_recouplings(walk, paths[ket], shells)
        for shell in range(shells):
            walk.stages[shell].weight, passed[shell] = 1, 0
        product = weighted_product(coefficients, weights, n_roots, ket, ket)
        for shell in range(shells):
            step, start, end = (paths[ket] >> shell) & 1, 0, ket
            memset(ending, 0, sizeof(ending))
            if step and end_recoupling(walk, shell) and has_fixed_steps(walk.fixed, paths, &start, end):
                for found in range(meet_bras(walk, paths, start, end, NULL, met)):
                    start = met[found].index
                    add_slopes(
                        walk, paths[start], 2 * weighted_product(coefficients, weights, n_roots, start, ket), ending
                    )
            same, other = closing_factor(walk, shell, step), closing_factor(walk, shell, 1 - step)
            passing = walk.stages[shell].carry + 4
            for k in range(shell):
                out[shell * (shell - 1) // 2 + k] += same * passed[k] + other * ending[k]
                passed[k] = passing[step] * passed[k] + passing[1 - step] * ending[k]
            passed[shell] = product * walk.first[0] * walk.stages[shell].turn[4 + step]


cdef inline double weighted_product(
    const double* coefficients, const double* weights, int n_roots, i64 bra, i64 ket
) noexcept nogil:
    cdef double total = 0
    cdef int root
    for root in range(n_roots):
        total += weights[root] * coefficients[bra * n_roots + root] * coefficients[ket * n_roots + root]
    return total


cdef void four_spin_energies(
    const u32* path_ids, int shells, int spin, const double* exchange, double* out
) noexcept nogil:
    """The diagonal of a recoupling for four CSFs at once, which fills the SIMD lanes."""
    cdef double factors[MAX_BRA_OPEN][3][4]  # of s_k, of a shell between, and of s_l
    cdef u32 left[4]
    cdef int spins[4]
    cdef int shell, lane, step
    cdef u32 from_below
    for lane in range(4):
        left[lane], spins[lane] = path_ids[lane], spin
    for shell in range(shells - 1, -1, -1):
        for lane in range(4):
            from_below = path_count(shell, spins[lane] - 1)
            step = left[lane] >= from_below
            left[lane] -= step * from_below
            spins[lane] += 2 * step - 1
            factors[shell][0][lane] = 2 * sqrt(3.0) * BACKWARD[SPIN][0][2][spins[lane]][step][4 + step]
            factors[shell][1][lane] = BACKWARD[SPECTATOR][2][2][spins[lane]][step][4 + step]
            factors[shell][2][lane] = BACKWARD[SPIN][2][0][spins[lane]][step][4 + step]
    sum_over_shell_pairs(&factors[0][0][0], exchange, shells, out)
