# Integrals arranged for the kernels, and the matrix elements that need no coupling column.
#
# Uses: tasks, vectors, configurations, spaces, spin_paths, columns
# Provides: MAX_ORBITALS, triangles, IntegralTables, diagonal

cdef enum:
    MAX_ORBITAL_COUNT = 512
    MAX_CONFIG_WORDS = 16

MAX_ORBITALS = MAX_ORBITAL_COUNT


def triangles(const i64[::1] a, const i64[::1] b):
    """`triangle` of each two indices."""
    cdef i64[::1] places = np.empty(a.shape[0], np.int64)
    cdef i64 at
    for at in range(a.shape[0]):
        places[at] = triangle(a[at], b[at])
    return np.asarray(places)


@cython.final
cdef class IntegralTables:
    """With g_pq = (pp|qq) - (pq|qp) / 2 and g_pp = (pp|pp), the spin-averaged energy of a
    configuration is sum n_p (h_pp - g_pp / 2) + sum n_p g_pq n_q / 2. It and the Fock elements
    are updated from a reference configuration, whose choice affects only the speed.
    """
    cdef readonly int n_orbitals
    cdef int words
    cdef const u8[::1] irreps
    cdef const u64[::1] reference
    cdef double reference_energy
    cdef const double[::1] orbital_energy
    cdef const double[:, ::1] repulsion, exchange, fock
    # [pair ij, k]: what an electron in k adds to F_ij, and (ik|kj).
    cdef double[:, ::1] screening, spin_exchange
    # Pairs are sorted by irrep, so that only symmetry-allowed integrals take up cache.
    cdef int[:, ::1] pair_place
    cdef i64[::1] row_start
    cdef double[::1] blocked
    # The arguments of block_rows.
    cdef const double[::1] packed
    cdef const i64[::1] pairs, block_start

    def __init__(self, integrals, occupations, reference, team):
        n = self.n_orbitals = integrals.n_orbitals
        self.words = (n + 63) // 64
        self.irreps = integrals.irreps
        self.reference = reference
        self.block_by_symmetry(integrals.irreps, integrals.two_electron, team)
        self.screening = np.zeros((n * (n + 1) // 2, n))
        self.spin_exchange = np.zeros((n * (n + 1) // 2, n))
        run_tasks(<Task>IntegralTables.fill_single_tables, <void*>self, n, default_threads)
        repulsion = integrals.mean_repulsion
        self.repulsion = np.pad(repulsion, (0, 1))
        self.exchange = integrals.exchange
        bare = np.diag(integrals.one_electron) - np.diag(repulsion) / 2
        self.orbital_energy = np.pad(bare + repulsion @ occupations, (0, 1))
        self.reference_energy = integrals.core_energy + occupations @ (bare + repulsion @ occupations / 2)
        self.fock = integrals.one_electron + (np.asarray(self.screening) @ occupations)[integrals.pair_index]

    cdef int block_by_symmetry(self, irreps, const double[::1] packed, team) except -1:
        high, low = np.tril_indices(self.n_orbitals)
        pair_irreps = irreps[high] ^ irreps[low]
        by_irrep = np.argsort(pair_irreps, kind="stable")
        places = np.arange(len(by_irrep))
        first = np.searchsorted(pair_irreps[by_irrep], pair_irreps[by_irrep])
        ends = np.cumsum(places - first + 1)
        pair_place = np.empty((self.n_orbitals, self.n_orbitals), np.intc)
        pair_place[high[by_irrep], low[by_irrep]] = pair_place[low[by_irrep], high[by_irrep]] = places
        self.pair_place = pair_place
        self.row_start = ends - places - 1
        self.blocked = team.zeros(ends[len(ends) - 1], float)
        self.packed, self.pairs, self.block_start = packed, by_irrep, first
        run_in_team(<Task>IntegralTables.block_rows, <void*>self, pieces_of(len(ends), 32), default_threads, team)
        self.packed = None
        return 0

    cdef void block_rows(self, i64 group, int thread) noexcept nogil:
        cdef i64 row, other
        for row in range(32 * group, min(32 * (group + 1), self.pairs.shape[0])):
            for other in range(self.block_start[row], row + 1):
                self.blocked[self.row_start[row] + other] = self.packed[triangle(self.pairs[row], self.pairs[other])]

    cdef void fill_single_tables(self, i64 i, int thread) noexcept nogil:
        cdef int j, k
        cdef i64 pair
        for j in range(i):
            if self.irreps[i] == self.irreps[j]:
                pair = triangle(i, j)
                for k in range(self.n_orbitals):
                    if k != i and k != j:
                        self.spin_exchange[pair, k] = self.eri(i, k, k, j)
                    self.screening[pair, k] = self.eri(i, j, k, k) - 0.5 * self.spin_exchange[pair, k]

    cdef inline const double* eri_address(self, int i, int j, int k, int l) noexcept nogil:
        """(ij|kl), which must be allowed by symmetry."""
        cdef int a = self.pair_place[i, j], b = self.pair_place[k, l]
        return &self.blocked[self.row_start[max(a, b)] + min(a, b)]

    cdef inline double eri(self, int i, int j, int k, int l) noexcept nogil:
        return self.eri_address(i, j, k, l)[0]

    cdef double configuration_energy(self, const u64* config) noexcept nogil:
        """Electrons and holes pair up into moves from the reference. Any without a partner get a null orbital."""
        cdef const u64* reference = &self.reference[0]
        cdef u16 gained[2 * MAX_ORBITAL_COUNT]
        cdef u16 lost[2 * MAX_ORBITAL_COUNT]
        cdef int a, b, at, word, count = 0, n_lost = 0, words = self.words
        cdef double total = 0
        cdef const double* plus
        cdef const double* minus
        for at in range(2 * words):
            word = at - words * (at >= words)
            count = append_bits(config[at] & ~reference[at], word, gained, count)
            n_lost = append_bits(reference[at] & ~config[at], word, lost, n_lost)
        for a in range(count, n_lost):
            gained[a] = self.n_orbitals
        for a in range(n_lost, count):
            lost[a] = self.n_orbitals
        for a in range(max(count, n_lost)):
            plus, minus = &self.repulsion[gained[a], 0], &self.repulsion[lost[a], 0]
            total += self.orbital_energy[gained[a]] - self.orbital_energy[lost[a]]
            total += 0.5 * (plus[gained[a]] + minus[lost[a]]) - plus[lost[a]]
            for b in range(a):
                total += (plus[gained[b]] - minus[gained[b]]) - (plus[lost[b]] - minus[lost[b]])
        return self.reference_energy + total

    cdef inline int gather_exchange(self, const u64* config, double* out) noexcept nogil:
        """Lays out (kl|lk) of the open shells like spin_correlations; returns their number."""
        cdef u16 opens[MAX_BRA_OPEN]
        cdef int at, shells = list_open(config, self.words, opens), pairs = shells * (shells - 1) // 2
        cdef const double* exchange = &self.exchange[0, 0]
        for at in range(pairs):
            out[at] = exchange[opens[SHELL_PAIRS[at][1]] * self.n_orbitals + opens[SHELL_PAIRS[at][0]]]
        for at in range(pairs, padded_shell_pairs(shells)):
            out[at] = 0
        return shells

    cdef void single_weights(self, const u64* ket, int i, int j, double* out) noexcept nogil:
        """What multiplies a single's column: F_ij without the moving electron, then (ik|kj)."""
        cdef const double* screening = &self.screening[triangle(i, j), 0]
        cdef const double* exchange = &self.spin_exchange[triangle(i, j), 0]
        cdef const u64* reference = &self.reference[0]
        cdef double fock = self.fock[i, j] - screening[j]
        cdef u64 bits
        cdef int word, level, at, shells = 0, words = self.words
        for word in range(words):
            for level in range(2):
                at = level * words + word
                bits = ket[at] ^ reference[at]
                while bits:
                    fock += screening[64 * word + lowest_bit(bits)] * (
                        2.0 * <int>((ket[at] >> lowest_bit(bits)) & 1) - 1.0
                    )
                    bits &= bits - 1
            bits = ket[word] ^ ket[words + word]
            while bits:
                shells += 1
                out[shells] = exchange[64 * word + lowest_bit(bits)]
                bits &= bits - 1
        out[0] = fock
        orient_single(ket, words, i, j, out, 1 + shells)

    cdef void bound_single(self, int i, int j, double* out) noexcept nogil:
        """As in Move.weights. It is strict, because |E_ij| <= sqrt(2) and |2 T_ij . s_k| <= 3/2."""
        cdef i64 pair = triangle(i, j)
        cdef int k
        out[0], out[1] = sqrt(2.0) * fabs(self.fock[i, j] - self.screening[pair, j]), 0
        for k in range(self.n_orbitals):
            out[1] = max(out[1], sqrt(2.0) * fabs(self.screening[pair, k]), 1.5 * fabs(self.spin_exchange[pair, k]))


@cython.final
cdef class DiagonalJob:
    cdef IntegralTables tables
    cdef Space space
    cdef double[::1] out
    cdef i64 start, end

    cdef void fill_strip(self, i64 strip, int thread) noexcept nogil:
        cdef double exchange[MAX_SHELL_PAIRS]
        cdef double correlations[MAX_SHELL_PAIRS]
        cdef double energy
        cdef i64 index, csf, first, last
        cdef int shells
        for index in range(strip * STRIP, min((strip + 1) * STRIP, self.space.n_configs)):
            first, last = max(self.space.offsets[index], self.start), min(self.space.offsets[index + 1], self.end)
            if first >= last:
                continue
            energy = self.tables.configuration_energy(self.space.config(index))
            shells = self.tables.gather_exchange(self.space.config(index), exchange)
            for csf in range(first, last):
                spin_correlations(self.space.paths[csf], shells, correlations)
                self.out[csf - self.start] = energy + dot_padded(correlations, exchange, padded_shell_pairs(shells))


def diagonal(IntegralTables tables, space, i64 start, i64 end, int threads):
    """The diagonal elements of H from `start` to `end`, core energy included."""
    cdef DiagonalJob job = DiagonalJob()
    job.tables, job.space, job.start, job.end = tables, Space(space), start, end
    job.out = result = np.empty(end - start)
    run_tasks(<Task>DiagonalJob.fill_strip, <void*>job, pieces_of(job.space.n_configs, STRIP), threads, DIVIDED)
    return result
