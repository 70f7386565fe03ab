# The two-electron integrals in other orbitals. Each of two halves turns one pair of indices, C^T M C, in the
# blocks of irreps that symmetry allows.
#
# Uses: tasks
# Provides: PairBasis, list_lines, transform_integrals

cdef enum:
    N_IRREPS = 8
    ROW_GROUP = 8  # rows of the first half, which fill a cache line in each row of the second


@cython.final
cdef class PairBasis:
    """Orbitals sorted by irrep, and their pairs sorted by theirs."""
    cdef const i64[::1] orbitals, orbital_start
    cdef const i64[::1] pairs, pair_start  # each as `triangle` of its orbitals
    cdef const u8[::1] pair_irreps
    cdef const i64[:, ::1] place  # of two sorted orbitals, among the pairs of their irrep

    def __init__(self, irreps):
        every, (high, low) = np.arange(N_IRREPS + 1), np.tril_indices(len(irreps))
        self.orbitals = orbitals = np.argsort(irreps, kind="stable")
        self.pairs = pairs = np.argsort(irreps[high] ^ irreps[low], kind="stable")
        high, low = high[pairs], low[pairs]
        self.pair_irreps = pair_irreps = irreps[high] ^ irreps[low]
        self.orbital_start = np.searchsorted(irreps[orbitals], every)
        self.pair_start = pair_start = np.searchsorted(pair_irreps, every)
        place = np.empty((len(irreps), len(irreps)), np.int64)
        place[high, low] = place[low, high] = np.arange(len(pairs)) - pair_start[pair_irreps]
        self.place = place.take(orbitals, axis=0).take(orbitals, axis=1)

    cdef inline i64 n_orbitals(self, int irrep) noexcept nogil:
        return self.orbital_start[irrep + 1] - self.orbital_start[irrep]

    cdef inline i64 n_pairs(self, int irrep) noexcept nogil:
        return self.pair_start[irrep + 1] - self.pair_start[irrep]


cdef cppclass TurnScratch:
    Vector[double] row, turned  # by pair
    Vector[double] first, second  # blocks
    Vector[const double*] lines


cdef inline void list_lines(Vector[const double*]* lines, const double* block, i64 rows, i64 length) noexcept nogil:
    cdef i64 row
    lines.resize(rows)
    for row in range(rows):
        lines.data()[row] = block + row * length


@cython.final
cdef class Transformation:
    cdef PairBasis old, new
    cdef const double[::1] packed, weights  # the blocks of C^T, irrep by irrep
    cdef double[::1] halfway, result  # the first is [irrep][new pair, old pair]
    cdef const i64[::1] weight_start, halfway_start, group_start
    cdef bint interruptible
    cdef PerThread[TurnScratch] scratch

    cdef void multiply(self, int irrep, TurnScratch* scratch, i64 length) noexcept nogil:
        """second = C^T first, within one irrep."""
        list_lines(&scratch.lines, scratch.first.data(), self.old.n_orbitals(irrep), length)
        combine_rows(
            &self.weights[self.weight_start[irrep]], self.new.n_orbitals(irrep), scratch.lines.data(),
            scratch.lines.size(), scratch.second.data(), length, 0, length, False,
        )

    cdef void turn(self, int irrep, const double* row, double* out, TurnScratch* scratch) noexcept nogil:
        """From the old pairs of one irrep to the new ones."""
        cdef i64 a, b, size = max(self.old.orbitals.shape[0], self.new.orbitals.shape[0])
        cdef i64 old_rows, old_columns, rows, columns
        cdef const i64* places
        cdef int left, right
        scratch.first.resize(size * size)
        scratch.second.resize(size * size)
        cdef double* first = scratch.first.data()
        cdef const double* second = scratch.second.data()
        for left in range(N_IRREPS):
            right = left ^ irrep
            old_rows, old_columns = self.old.n_orbitals(left), self.old.n_orbitals(right)
            rows, columns = self.new.n_orbitals(left), self.new.n_orbitals(right)
            if right > left or rows * columns == 0:
                continue
            for a in range(old_rows):
                places = &self.old.place[self.old.orbital_start[left] + a, self.old.orbital_start[right]]
                for b in range(old_columns):
                    first[a * old_columns + b] = row[places[b]]
            self.multiply(left, scratch, old_columns)
            for a in range(rows):
                for b in range(old_columns):
                    first[b * rows + a] = second[a * old_columns + b]
            self.multiply(right, scratch, rows)
            for b in range(columns):
                places = &self.new.place[self.new.orbital_start[right] + b, self.new.orbital_start[left]]
                for a in range(b + 1 if left == right else rows):
                    out[places[a]] = second[b * rows + a]

    cdef void first_half(self, i64 group, int thread) noexcept nogil:
        cdef TurnScratch* scratch = &self.scratch[thread]
        cdef i64 row, at, start = self.group_start[group], count = self.group_start[group + 1] - start
        cdef int irrep = self.old.pair_irreps[start]
        cdef i64 n_old = self.old.n_pairs(irrep), n_new = self.new.n_pairs(irrep)
        cdef const i64* pairs = &self.old.pairs[self.old.pair_start[irrep]]
        if n_new == 0 or (self.interruptible and stopping()):
            return
        scratch.row.resize(count * n_old)
        scratch.turned.resize(count * n_new)
        for at in range(n_old):
            for row in range(count):
                scratch.row[row * n_old + at] = self.packed[triangle(self.old.pairs[start + row], pairs[at])]
        for row in range(count):
            self.turn(irrep, &scratch.row[row * n_old], &scratch.turned[row * n_new], scratch)
        cdef double* out = &self.halfway[self.halfway_start[irrep] + start - self.old.pair_start[irrep]]
        for at in range(n_new):
            for row in range(count):
                out[at * n_old + row] = scratch.turned[row * n_new + at]

    cdef void second_half(self, i64 pair, int thread) noexcept nogil:
        cdef TurnScratch* scratch = &self.scratch[thread]
        cdef int irrep = self.new.pair_irreps[pair]
        cdef i64 at, first = self.new.pair_start[irrep]
        if self.interruptible and stopping():
            return
        scratch.turned.resize(self.new.n_pairs(irrep))
        self.turn(
            irrep, &self.halfway[self.halfway_start[irrep] + (pair - first) * self.old.n_pairs(irrep)],
            scratch.turned.data(), scratch,
        )
        for at in range(first, pair + 1):
            self.result[triangle(self.new.pairs[pair], self.new.pairs[at])] = scratch.turned[at - first]


def transform_integrals(packed, rotation, old_irreps, new_irreps, team, bint interruptible):
    """Each column of `rotation` must lie within its irrep."""
    cdef Transformation job = Transformation()
    job.old, job.new, job.packed = PairBasis(old_irreps), PairBasis(new_irreps), packed
    job.interruptible = interruptible
    blocks = [rotation[old_irreps == irrep][:, new_irreps == irrep].T.ravel() for irrep in range(N_IRREPS)]
    job.weights, job.weight_start = np.concatenate(blocks), np.cumsum([0] + [len(block) for block in blocks])
    job.halfway_start = np.append(0, np.cumsum(np.diff(job.old.pair_start) * np.diff(job.new.pair_start)))
    starts = [np.arange(job.old.pair_start[at], job.old.pair_start[at + 1], ROW_GROUP) for at in range(N_IRREPS)]
    job.group_start = np.append(np.concatenate(starts), job.old.pairs.shape[0])
    job.halfway = team.zeros(job.halfway_start[N_IRREPS], float)
    job.result = result = team.zeros(triangle(job.new.pairs.shape[0], 0), float)
    job.scratch.resize(default_threads)
    run_in_team(<Task>Transformation.first_half, <void*>job, job.group_start.shape[0] - 1, default_threads, team)
    run_in_team(<Task>Transformation.second_half, <void*>job, job.new.pairs.shape[0], default_threads, team)
    return result
