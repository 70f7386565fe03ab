# H between configurations two moves apart, as an interaction of electron pairs. With A_jl the normalized operator
# that takes out a singlet (x = 0) or a triplet (x = 1) pair,
#
#   H = sum over i <= k, j <= l and x of V_x(ik, jl) A+_ik . A_jl
#   V_0 = ((ij|kl) + (il|kj)) / sqrt((1 + delta_ik) (1 + delta_jl)),   V_1 = (ij|kl) - (il|kj)
#
# What A leaves of a CSF is its image. V is set to zero where the pairs share an orbital, as that is no double.
#
# Uses: tasks, spin_paths, columns, couplings, integrals
# Provides: image_size, PairTables

cdef enum:
    # Images up to this size are all tabulated beforehand: for singlets and triplets, those of eight open shells.
    # Of longer ones few are used, and the table of columns makes them on demand.
    TABULATED_IMAGE = 96
    SLOT_PAIRS = 1 << 12  # j | l << 6; the last stands for the two electrons of one orbital


def image_size(int shells, int spin):
    """Of a residue with that many open shells."""
    return image_start(shells, spin, 4)


@cython.final
cdef class PairTables:
    cdef IntegralTables tables
    cdef Couplings couplings
    cdef double[::1] interactions  # V_0 and V_1, laid out like the blocked integrals
    cdef const i64[:, ::1] orbitals  # of the pair at each place, the higher first
    cdef const i64[::1] block_start  # for each pair, the first one of its irrep
    # By the open shells of the residue: the images of all path ids, and where those of each two slots begin.
    cdef PagedArray[double] images[MAX_BRA_OPEN + 1]
    cdef Vector[u32] image_starts[MAX_BRA_OPEN + 1]
    cdef double[::1] row_largest
    cdef double largest  # bounds every element

    def __init__(self, IntegralTables tables, Couplings couplings, int threads, team):
        self.tables, self.couplings = tables, couplings
        high, low = np.tril_indices(tables.n_orbitals)
        self.orbitals = orbitals = np.transpose([high, low])[np.argsort(np.asarray(tables.pair_place)[high, low])]
        irreps = np.bitwise_xor.reduce(np.asarray(tables.irreps)[orbitals], axis=1)
        self.block_start = np.searchsorted(irreps, irreps)
        self.interactions = team.zeros(2 * tables.blocked.shape[0], float)
        self.row_largest = team.zeros(len(orbitals), float)
        run_in_team(<Task>PairTables.fill_row, <void*>self, len(orbitals), threads, team)
        run_tasks(<Task>PairTables.tabulate_images, <void*>self, MAX_KET_OPEN - 1, threads)
        self.largest = 4 * np.max(self.row_largest)

    cdef void fill_row(self, i64 pair, int thread) noexcept nogil:
        cdef double* row = &self.interactions[0] + 2 * self.tables.row_start[pair]
        cdef int k = self.orbitals[pair, 0], i = self.orbitals[pair, 1], j, l
        cdef double direct, exchange, largest = 0
        cdef i64 other
        for other in range(self.block_start[pair], pair):
            l, j = self.orbitals[other, 0], self.orbitals[other, 1]
            if i != j and i != l and k != j and k != l:
                direct, exchange = self.tables.eri(i, j, k, l), self.tables.eri(i, l, k, j)
                row[2 * other] = (direct + exchange) / sqrt((1.0 + (i == k)) * (1.0 + (j == l)))
                row[2 * other + 1] = direct - exchange
                largest = max(largest, fabs(row[2 * other]), fabs(row[2 * other + 1]))
        self.row_largest[pair] = largest

    cdef void tabulate_images(self, i64 shells, int thread) noexcept nogil:
        cdef int spin = self.couplings.spin, size = image_start(shells, spin, 4), slots, j, l, ket
        cdef ColumnScratch scratch
        cdef const Column* column
        cdef double* image
        cdef u32 path_id, end = 0
        if not 0 < size <= TABULATED_IMAGE:
            return
        self.image_starts[shells].resize(SLOT_PAIRS + 1)
        cdef u32* starts = self.image_starts[shells].data()
        for slots in range(SLOT_PAIRS):
            j, l = slots & 63, slots >> 6
            ket = shells - shells_opened(j, l)
            if ket >= 0 and (slots == SLOT_PAIRS - 1 or j + (j & 1) <= l <= 2 * ket):
                end += size * path_count(ket, spin)
            starts[slots + 1] = end
        self.images[shells].allocate(end)
        for slots in range(SLOT_PAIRS):
            j, l = slots & 63, slots >> 6
            ket = shells - shells_opened(j, l)
            for path_id in range((starts[slots + 1] - starts[slots]) // size):
                column = compute_column(image_pattern(ket, j, l) | path_of_id(path_id, ket, spin), &scratch)
                image = self.images[shells].data() + starts[slots] + path_id * size
                memcpy(image, column_values(column), 8 * size * column.count)
