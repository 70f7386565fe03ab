# The amplitudes <I|H|Psi> of one child, added up from columns or from walks.
#
# Uses: columns, walks, bras
# Provides: External, Amplitudes, amplitude_bytes, widen_amplitudes, add_column, add_walk, forget_amplitude,
#   list_large, describe_externals, walk_diagonals, clear_amplitudes

# An external CSF with an amplitude above the floor.
cdef struct External:
    u32 path_id
    int root
    double amplitude  # <I|H|Psi>, or its largest term
    double diagonal  # H_II

# A child with more spin functions than `window` is gone through several times, for that many path ids each.
cdef cppclass Amplitudes:
    Vector[double] values  # [path id - start, root]; all zero between children
    Vector[u8] seen  # by path id - start: whether it is in `touched`
    Vector[u32] touched  # by walks
    Vector[u32] large  # places in `values`
    u32 n_touched, start, window
    int n_roots
    bint largest_term  # an amplitude is its largest term instead of their sum
    bint untracked  # a column was added, so any value may be touched


cdef inline i64 amplitude_bytes(int n_roots) noexcept nogil:
    """For each path id of the window."""
    return 5 + (12 + sizeof(External)) * n_roots


cdef inline void widen_amplitudes(Amplitudes* amplitudes, u32 n_ids) noexcept nogil:
    cdef size_t size = min(n_ids, amplitudes.window)
    if amplitudes.seen.size() < size:
        # Reserved first, as growing by itself may double a vector.
        amplitudes.values.reserve(size * amplitudes.n_roots)
        amplitudes.large.reserve(size * amplitudes.n_roots + 1)
        amplitudes.touched.reserve(size + 1)
        amplitudes.values.resize(size * amplitudes.n_roots)
        amplitudes.large.resize(size * amplitudes.n_roots + 1)
        amplitudes.touched.resize(size + 1)
        amplitudes.seen.resize(size)


cdef inline void add_term(Amplitudes* amplitudes, u32 place, double element, const double* coefficients) noexcept nogil:
    cdef double* target = amplitudes.values.data() + <size_t>place * amplitudes.n_roots
    cdef int root
    for root in range(amplitudes.n_roots):
        if amplitudes.largest_term:
            target[root] = max(target[root], fabs(element * coefficients[root]))
        else:
            target[root] += element * coefficients[root]


cdef inline void add_column(
    Amplitudes* amplitudes, const Column* column, const double* weights, int width, const double* coefficients
) noexcept nogil:
    """Its child must fit the window."""
    cdef const u32* path_ids = column_ids(column)
    cdef const double* values = column_values(column)
    cdef int entry, count = column.count
    cdef double element, first, second
    cdef double* sums = amplitudes.values.data()
    amplitudes.untracked = True
    if width == 2 and amplitudes.n_roots == 1:
        first, second = weights[0] * coefficients[0], weights[1] * coefficients[0]
        if amplitudes.largest_term:
            for entry in range(count):
                element = fabs(first * values[2 * entry] + second * values[2 * entry + 1])
                sums[path_ids[entry]] = max(sums[path_ids[entry]], element)
            return
        for entry in range(count):
            sums[path_ids[entry]] += first * values[2 * entry] + second * values[2 * entry + 1]
        return
    for entry in range(count):
        if width == 2:
            element = weights[0] * values[2 * entry] + weights[1] * values[2 * entry + 1]
        else:
            element = dot(weights, values + <size_t>entry * width, width)
        add_term(amplitudes, path_ids[entry], element, coefficients)


cdef void add_walk(
    Amplitudes* amplitudes, Walk* walk, int spin, double least, const double* coefficients
) noexcept nogil:
    """Its elements above `least`."""
    cdef int at, count = next_bras(walk, least) if begin_search(walk, least) else 0
    cdef u32 place, first = fixed_steps_id(walk.fixed, spin) - amplitudes.start if count else 0
    cdef double element
    while count:
        for at in range(count):
            place, element = first + walk.tails[0][at].path_id, element_of(walk, &walk.tails[0][at])
            if place < amplitudes.window:
                amplitudes.touched[amplitudes.n_touched] = place
                amplitudes.n_touched += not amplitudes.seen[place]
                amplitudes.seen[place] = True
                add_term(amplitudes, place, element, coefficients)
        count = next_bras(walk, least)


cdef inline void forget_amplitude(Amplitudes* amplitudes, u32 path_id) noexcept nogil:
    cdef u32 place = path_id - amplitudes.start
    if place < amplitudes.window:
        memset(amplitudes.values.data() + <size_t>place * amplitudes.n_roots, 0, 8 * amplitudes.n_roots)


cdef inline int list_large(Amplitudes* amplitudes, u32 n_ids, double floor) noexcept nogil:
    """Fills `large`, in which the roots of a path id stand together."""
    cdef const double* values = amplitudes.values.data()
    cdef u32* large = amplitudes.large.data()
    cdef u32 at, place
    cdef int root, count = 0
    if amplitudes.untracked:
        return find_large(values, <size_t>n_ids * amplitudes.n_roots, floor, large)
    for at in range(amplitudes.n_touched):
        for root in range(amplitudes.n_roots):
            large[count] = place = amplitudes.touched[at] * amplitudes.n_roots + root
            count += fabs(values[place]) > floor
    return count


cdef inline void describe_externals(Amplitudes* amplitudes, int count, External* externals) noexcept nogil:
    """Those in `large`, as yet without their diagonal elements."""
    cdef const u32* large = amplitudes.large.data()
    cdef const double* values = amplitudes.values.data()
    cdef u32 n_roots = amplitudes.n_roots, start = amplitudes.start
    cdef int at
    for at in range(count):
        externals[at].amplitude = values[large[at]]
        externals[at].path_id, externals[at].root = start + large[at], 0
    for at in range(count if n_roots > 1 else 0):
        externals[at].path_id, externals[at].root = start + large[at] // n_roots, large[at] % n_roots


cdef void walk_diagonals(
    External* externals, int count, int shells, int spin, double energy, const double* exchange
) noexcept nogil:
    """Without a table, four path ids at a time. `energy` is the configuration's."""
    cdef u32 path_ids[4]
    cdef double energies[4]
    cdef int lane, at = 0, end = 0
    while at < count:
        for lane in range(4):
            path_ids[lane] = externals[min(end, count - 1)].path_id
            while end < count and externals[end].path_id == path_ids[lane]:
                end += 1
        four_spin_energies(path_ids, shells, spin, exchange, energies)
        for lane in range(4):
            while at < end and externals[at].path_id == path_ids[lane]:
                externals[at].diagonal = energy + energies[lane]
                at += 1


cdef inline void clear_amplitudes(Amplitudes* amplitudes, u32 n_ids) noexcept nogil:
    """And move on to the child's next window, or back to the first."""
    cdef u32 at, place
    cdef int root
    if amplitudes.untracked and n_ids:
        memset(amplitudes.values.data(), 0, 8 * <size_t>n_ids * amplitudes.n_roots)
    for at in range(amplitudes.n_touched):
        place = amplitudes.touched[at]
        amplitudes.seen[place] = False
        for root in range(amplitudes.n_roots):
            amplitudes.values[<size_t>place * amplitudes.n_roots + root] = 0
    amplitudes.n_touched, amplitudes.untracked = 0, False
    amplitudes.start = amplitudes.start + amplitudes.window if n_ids - amplitudes.start > amplitudes.window else 0
