# Operators of three and more particles, which the keys of the CSFs cannot hold. A determinant has a bit for each
# spin orbital, the n of alpha first, and stands for its creators in ascending order. For one bra, a scan finds the
# kets that are close, and every product of creators and annihilators that leads from each of them to it.
#
# Uses: nothing
# Provides: MAX_DETERMINANT_ORBITALS, one_bit, NeighbourSweep

cdef extern from *:
    ctypedef unsigned long long u128 "unsigned __int128"

MAX_DETERMINANT_ORBITALS = 64


cdef inline u128 one_bit(int place) noexcept nogil:
    return (<u128>1) << place


cdef inline int count_wide(u128 bits) noexcept nogil:
    return popcount(<u64>bits) + popcount(<u64>(bits >> 64))


cdef inline int list_wide(u128 bits, u128 within, int* out, int* swaps) noexcept nogil:
    """The set places in ascending order. Each adds the electrons of `within` below it to `swaps`."""
    cdef int count = 0
    while bits:
        out[count] = lowest_bit(<u64>bits) if <u64>bits else 64 + lowest_bit(<u64>(bits >> 64))
        swaps[0] += count_wide(within & (one_bit(out[count]) - 1))
        bits &= bits - 1
        count += 1
    return count


cdef class NeighbourSweep:
    cdef const u64[::1] alphas, betas  # the kets' distinct alpha strings, and each ket's beta string
    cdef const i64[::1] starts  # of the kets of each alpha string
    cdef const double[::1] values
    cdef int n  # orbitals
    cdef int most_removed, fewest_removed  # annihilators in a product

    cdef int prepare(self, kets, int most_removed, int fewest_removed) except -1:
        alphas, starts = np.unique(kets.strings[:, 0], return_index=True)
        self.alphas, self.starts, self.betas = alphas, np.append(starts, len(kets.values)), kets.strings[:, 1].copy()
        self.values, self.n = kets.values, kets.n_orbitals
        self.most_removed, self.fewest_removed = most_removed, fewest_removed
        return 0

    cdef void add_product(
        self, const int* created, int n_created, const int* removed, int n_removed, double value, int thread
    ) noexcept nogil:
        """`value` is the ket's coefficient times <bra|a+_c1 a+_c2 ... a_r1 a_r2 ...|ket>, with both lists ascending."""

    cdef void visit_kets(self, u64 alpha, u64 beta, double factor, int thread) noexcept nogil:
        cdef u128 ket, bra = alpha | (<u128>beta) << self.n
        cdef const u64* betas = &self.betas[0]
        cdef i64 string, at
        cdef int room, size, lost
        for string in range(self.alphas.shape[0]):
            room = self.most_removed - popcount(self.alphas[string] & ~alpha)
            if room < 0:
                continue
            for at in range(self.starts[string], self.starts[string + 1]):
                if popcount(betas[at] & ~beta) <= room:
                    ket = self.alphas[string] | (<u128>betas[at]) << self.n
                    lost = count_wide(ket & ~bra)
                    for size in range(max(lost, self.fewest_removed), self.most_removed + 1):
                        self.spread(bra, ket, 0, bra & ket, size - lost, factor * self.values[at], thread)

    cdef void spread(
        self, u128 bra, u128 ket, u128 idle, u128 spare, int more, double value, int thread
    ) noexcept nogil:
        """`idle` electrons are taken out and put back, and `more` are still to be chosen from `spare`."""
        cdef int created[4]
        cdef int removed[4]
        cdef int swaps = 0, n_created, n_removed
        cdef u128 rest
        if more == 0:
            n_created = list_wide((bra & ~ket) | idle, bra, created, &swaps)
            n_removed = list_wide((ket & ~bra) | idle, ket, removed, &swaps)
            swaps += n_created * (n_created - 1) // 2
            self.add_product(created, n_created, removed, n_removed, -value if swaps & 1 else value, thread)
            return
        while spare:
            rest = spare & (spare - 1)
            self.spread(bra, ket, idle | (spare ^ rest), rest, more - 1, value, thread)
            spare = rest
