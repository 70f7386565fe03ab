# Coupling without columns, for configurations with many spin functions, of which few are used.
#
# A walk is one operator on one ket CSF, with its integrals already in it, as a product of 2 x 2 matrices: one for
# each shell that the operator spans. The matrix depends on the bra's step there, and on the gap, which is the bra's
# spin so far less the ket's. For a double it is diagonal, and holds the two channels. For a sum over shells k, as in
# a single or a recoupling, channel 0 still awaits s_k and channel 1 has had it, so that all k cost one walk:
#
#   element = first . product of | keep   weight * turn | . last
#                                | 0      carry         |
#
# Walks run from the last shell to the first, because sorted paths share their last steps.
#
# Uses: spin_paths, segments, columns
# Provides: Stage, Tail, FixedSteps, Walk, low_bits, fixed_steps_of, plan_excitation, plan_recouplings, closing_factor,
#   end_recoupling, weigh_recoupling, extend_tail, element_of

cdef enum:
    LARGEST_FACTOR = 10  # its place after the factors of the five gaps
    FACTOR_ROW = 12
    MAX_STAGES = MAX_BRA_OPEN + 4
    BRANCH_CHUNK = 64  # this many branches go on at once, which bounds a walk's memory

# SEGMENTS by the gap after a shell: [operator][carried before][carried after][ket spin][ket step][gap + 2, bra step]
cdef double BACKWARD[4][3][3][MAX_SPIN][2][FACTOR_ROW]


cdef inline int gap_shift(int kind, int ket_step) noexcept nogil:
    """The gap before a shell is that after it, plus this, plus twice the bra's step."""
    return (kind != OPENS) * (1 - 2 * ket_step) - (kind != CLOSES)


cdef void tabulate_backward() noexcept nogil:
    cdef int kind, carried, ket, ket_step, entry, gap
    cdef double* row
    for kind in range(4):
        for carried in range(9):
            for ket in range(MAX_SPIN):
                for ket_step in range(2):
                    row = BACKWARD[kind][carried // 3][carried % 3][ket][ket_step]
                    for entry in range(LARGEST_FACTOR):
                        gap = (entry >> 1) + gap_shift(kind, ket_step) + 2 * (entry & 1)
                        if 0 <= gap < 5 and not (kind == CLOSES and entry & 1):
                            row[entry] = SEGMENTS[kind][carried // 3][carried % 3][ket][ket_step][gap][entry & 1]
                            row[LARGEST_FACTOR] = max(row[LARGEST_FACTOR], fabs(row[entry]))


tabulate_backward()

# The matrix of one shell.
cdef struct Stage:
    const double* keep  # rows of BACKWARD
    const double* turn
    const double* carry
    double weight
    double bounds[2]  # by channel: on `first` times all earlier stages, for any bra
    const u32* skipped  # by gap: what a step down adds to the bra's path id
    u32 bit  # of the bra's path; 0 where it has no open shell
    int shift  # as in gap_shift
    int which  # of the operator's integrals is in `weight`

# The last steps of a bra.
cdef struct Tail:
    double value[2]  # by channel: its stages times `last`
    int gap
    u32 path_id  # what its steps add to it

# The bra's shells from `low` to before `high` have stages. Its other steps are fixed.
cdef struct FixedSteps:
    u32 mask, bits  # of those
    int low, high, shells

cdef cppclass Walk:
    FixedSteps fixed
    Stage stages[MAX_STAGES]
    int count  # of stages
    u8 stage_of[MAX_STAGES]  # by the bra's shell
    double first[2]
    Tail last
    u32 path  # the ket's
    int shell, bra_shell, spin  # of the ket and the bra, after the newest stage
    double later[MAX_BRA_OPEN]  # in a recoupling: by k, the sum over the l that are passed
    Tail tails[MAX_STAGES][2 * BRANCH_CHUNK + 1]  # by the stages that they have left
    int waiting[MAX_STAGES]  # how many of each
    int level  # the fewest stages that a tail may have left


cdef inline u32 low_bits(int count) noexcept nogil:
    return (1ULL << count) - 1


cdef inline FixedSteps fixed_steps_of(u64 key) noexcept nogil:
    """Of a double or a single. A single's s_k can stand anywhere, so it fixes no step."""
    cdef FixedSteps fixed
    cdef u64 path = key_path(key)
    cdef int at, slot, end = 0, opened = 0
    for at in range(4):
        slot = key_slot(key, at)
        if slot != NO_SLOT:
            end, opened = (slot + 1) >> 1, opened + 1 - 2 * (slot & 1)
    fixed.low, fixed.shells = min(key_slot(key, 0) >> 1, end), key_shells(key) + opened
    if key_kind(key) == SINGLE:
        fixed.low, end = 0, key_shells(key)
    fixed.high = end + opened
    fixed.mask = low_bits(fixed.low) | ~low_bits(fixed.high)
    fixed.bits = (path & low_bits(fixed.low)) | path >> end << fixed.high
    return fixed


cdef inline void begin_walk(Walk* walk, u32 path, int shell) noexcept nogil:
    walk.path, walk.count, walk.last.gap = path, 0, 0
    walk.shell, walk.bra_shell, walk.spin = shell, shell, shell - 2 * popcount(path & low_bits(shell))


cdef inline Stage* add_stage(Walk* walk, int kind, const int* before, const int* after) noexcept nogil:
    """`before` and `after` are the spins that the two channels carry."""
    cdef Stage* stage = &walk.stages[walk.count]
    cdef int step = 0 if kind == OPENS else (walk.path >> walk.shell) & 1
    stage.keep = BACKWARD[kind][before[0]][after[0]][walk.spin][step]
    stage.turn = BACKWARD[SPIN if kind == SPECTATOR else kind][before[0]][after[1]][walk.spin][step]
    stage.carry = BACKWARD[kind][before[1]][after[1]][walk.spin][step]
    stage.weight, stage.which, stage.shift = 0, 0, gap_shift(kind, step)
    stage.bit = 0 if kind == CLOSES else 1U << walk.bra_shell
    walk.stage_of[walk.bra_shell] = walk.count
    if kind != OPENS:
        walk.spin += 1 - 2 * step
        walk.shell += 1
    stage.skipped = &PATH_COUNTS[walk.bra_shell][walk.spin]
    walk.bra_shell += kind != CLOSES
    walk.count += 1
    return stage


cdef void plan_double(Walk* walk, u64 key, const double* weights) noexcept nogil:
    """The weights are those of the column with that key."""
    cdef Tensor chain[4]
    cdef int carried[2]
    cdef double sign
    cdef int at, length = double_chain(key, chain, &sign)
    walk.fixed = fixed_steps_of(key)
    begin_walk(walk, key_path(key), walk.fixed.low)
    carried[0] = carried[1] = 0
    for at in range(length):
        while walk.shell < chain[at].slot >> 1:
            add_stage(walk, SPECTATOR, carried, carried)
        add_stage(walk, chain[at].kind, carried, chain[at].carried_after)
        carried[0], carried[1] = chain[at].carried_after[0], chain[at].carried_after[1]
    walk.first[0], walk.first[1] = sign * weights[0], sign * weights[1]
    walk.last.value[0], walk.last.value[1] = 1, length == 4


# By channel: what a single carries before, between and after its two orbitals. A recoupling has only the first.
cdef int CARRIED[3][2]
CARRIED[:] = [[0, 2], [1, 1], [2, 0]]


cdef void plan_single(Walk* walk, u64 key, const double* weights) noexcept nogil:
    """The weights are those of the column with that key, and the factors those of collect_single."""
    cdef Tensor ends[2]
    cdef Stage* stage
    cdef int place
    cdef double factor, sign = set_fermion(&ends[0], key_slot(key, 0)) * set_fermion(&ends[1], key_slot(key, 1))
    walk.fixed = fixed_steps_of(key)
    begin_walk(walk, key_path(key), 0)
    for place in range(3):
        factor = sqrt(6.0) if place == 1 else -sqrt(6.0)
        while walk.shell < (ends[place].slot >> 1 if place < 2 else key_shells(key)):
            stage = add_stage(walk, SPECTATOR, CARRIED[place], CARRIED[place])
            stage.which, stage.weight = walk.shell, factor * weights[walk.shell]
        if place < 2:
            stage = add_stage(walk, ends[place].kind, CARRIED[place], CARRIED[place + 1])
            stage.weight = -sqrt(2.0) * weights[0] if place else 0
    walk.first[0], walk.first[1] = sign, 0
    walk.last.value[0], walk.last.value[1] = 0, 1


cdef inline void plan_excitation(Walk* walk, u64 key, const double* weights) noexcept nogil:
    if key_kind(key) == SINGLE:
        plan_single(walk, key, weights)
    else:
        plan_double(walk, key, weights)


cdef void plan_recouplings(Walk* walk, u32 path, int shells) noexcept nogil:
    """The sum of -2 K_kl s_k . s_l = 2 sqrt(3) K_kl [s_k s_l]0 takes one walk for each shell: see end_recoupling."""
    cdef int shell
    begin_walk(walk, path, 0)
    for shell in range(shells):
        add_stage(walk, SPECTATOR, CARRIED[0], CARRIED[0]).which = shell
        walk.later[shell] = 0
    walk.first[0], walk.first[1] = 2 * sqrt(3.0), 0
    walk.last.value[0], walk.last.value[1] = 0, 1
    walk.fixed.low, walk.fixed.shells = 0, shells


cdef inline double closing_factor(const Walk* walk, int shell, int bra_step) noexcept nogil:
    """Of s_l, where the bra's later steps are the ket's."""
    cdef int spin = shell - 2 * popcount(walk.path & low_bits(shell))
    return BACKWARD[SPIN][2][0][spin][(walk.path >> shell) & 1][4 + bra_step]


cdef inline bint end_recoupling(Walk* walk, int shell) noexcept nogil:
    """Restricts the walk to the bras whose last step unlike the ket's is at that shell; false if there is none.

    Then k comes before the shell and l does not, so the sum over l can be taken first, into the weights.
    """
    cdef int step = (walk.path >> shell) & 1
    walk.count = walk.fixed.high = shell
    walk.fixed.mask = ~low_bits(shell)
    walk.fixed.bits = (walk.path ^ 1U << shell) & walk.fixed.mask
    walk.last.gap = 2 - 4 * step
    return closing_factor(walk, shell, 1 - step) != 0


cdef inline void weigh_recoupling(Walk* walk, int shell, const double* exchange) noexcept nogil:
    """Must be called for every shell, the last first. `exchange` is laid out like spin_correlations."""
    cdef const double* row = exchange + shell * (shell - 1) // 2
    cdef const double* passing = walk.stages[shell].carry + 4
    cdef int k, step = (walk.path >> shell) & 1
    cdef double same = closing_factor(walk, shell, step), other = closing_factor(walk, shell, 1 - step)
    cdef double same_passing = passing[step], other_passing = passing[1 - step]
    for k in range(shell):
        walk.stages[k].weight = other_passing * walk.later[k] + other * row[k]
        walk.later[k] = same_passing * walk.later[k] + same * row[k]


cdef inline void extend_tail(const Stage* stage, const Tail* tail, int step, Tail* longer) noexcept nogil:
    cdef int entry = 2 * tail.gap + 4 + step
    cdef double awaiting = tail.value[0], served = tail.value[1]
    longer.value[0] = stage.keep[entry] * awaiting + stage.weight * stage.turn[entry] * served
    longer.value[1] = stage.carry[entry] * served
    longer.gap = tail.gap + stage.shift + 2 * step


cdef inline double element_of(const Walk* walk, const Tail* whole) noexcept nogil:
    return walk.first[0] * whole.value[0] + walk.first[1] * whole.value[1]
