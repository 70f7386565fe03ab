# Operators of three and more particles, which the keys of the CSFs cannot hold. A determinant is the words of its
# alpha string and then those of its beta string, and stands for its creators in that order. Spin orbitals have places:
# the n of alpha, and then the n of beta. For one bra, a scan finds the kets that are close, and every product of
# creators and annihilators that leads from each of them to it.
#
# Uses: integrals
# Provides: NeighbourSweep

# a+_c1 a+_c2 ... a_r1 a_r2 ..., with the places of both lists ascending.
cdef struct OperatorProduct:
    int created[4]
    int removed[4]
    int n_created, n_removed
    int swaps  # the electrons that its operators pass


cdef inline int count_missing(const u64* own, const u64* other, int words) noexcept nogil:
    """The electrons of one string that the other lacks."""
    cdef int word, count = 0
    for word in range(words):
        count += popcount(own[word] & ~other[word])
    return count


cdef inline void insert_place(int* places, int count, int place) noexcept nogil:
    while count and places[count - 1] > place:
        places[count] = places[count - 1]
        count -= 1
    places[count] = place


cdef class NeighbourSweep:
    cdef const u64[:, ::1] kets, alphas  # the latter are the distinct alpha strings
    cdef const u64[::1] betas  # the first word of each ket's beta string, which turns most kets away
    cdef const i64[::1] starts  # of the kets of each alpha string
    cdef const double[::1] values
    cdef int n, words  # orbitals, and words in a string
    cdef int most_removed, fewest_removed  # annihilators in a product

    cdef int prepare(self, kets, int most_removed, int fewest_removed) except -1:
        self.kets, self.values, self.n, self.words = kets.strings, kets.values, kets.n_orbitals, kets.n_words
        alphas = kets.strings[:, :self.words]
        starts = np.append(0, 1 + np.flatnonzero(np.diff(alphas, axis=0).any(axis=1)))
        self.alphas, self.starts = np.ascontiguousarray(alphas[starts]), np.append(starts, len(kets.values))
        self.betas = kets.strings[:, self.words].copy()
        self.most_removed, self.fewest_removed = most_removed, fewest_removed
        return 0

    cdef void add_product(
        self, const int* created, int n_created, const int* removed, int n_removed, double value, int thread
    ) noexcept nogil:
        """`value` is the ket's coefficient times <bra|a+_c1 a+_c2 ... a_r1 a_r2 ...|ket>, with both lists ascending."""

    @cython.final
    cdef void visit_kets(self, const u64* bra, double factor, int thread) noexcept nogil:
        cdef const u64* betas = &self.betas[0]
        cdef u64 beta = bra[self.words]
        cdef i64 string, at
        cdef int room
        for string in range(self.alphas.shape[0]):
            room = self.most_removed - count_missing(&self.alphas[string, 0], bra, self.words)
            if room < 0:
                continue
            for at in range(self.starts[string], self.starts[string + 1]):
                if popcount(betas[at] & ~beta) <= room:
                    self.visit_ket(bra, &self.kets[at, 0], factor * self.values[at], thread)

    @cython.final
    cdef inline int first_place(self, int word) noexcept nogil:
        return 64 * word if word < self.words else self.n + 64 * (word - self.words)

    @cython.final
    cdef inline int list_missing(self, const u64* own, const u64* other, int* out, int* swaps) noexcept nogil:
        """The places that only `own` has. Each adds the electrons below it to `swaps`."""
        cdef int word, count = 0, below = 0
        cdef u64 bits
        for word in range(2 * self.words):
            bits = own[word] & ~other[word]
            while bits:
                out[count] = self.first_place(word) + lowest_bit(bits)
                swaps[0] += below + popcount(own[word] & (bits - 1) & ~bits)
                bits &= bits - 1
                count += 1
            below += popcount(own[word])
        return count

    @cython.final
    cdef void visit_ket(self, const u64* bra, const u64* ket, double value, int thread) noexcept nogil:
        cdef int shared[2 * MAX_ORBITAL_COUNT]  # twice the place, plus 1 if an odd number of places below it differ
        cdef OperatorProduct product
        cdef int word, size, n_shared = 0, below = 0, lost = count_missing(ket, bra, 2 * self.words)
        cdef u64 bits
        if lost > self.most_removed:
            return
        product.swaps = 0
        product.n_created = self.list_missing(bra, ket, product.created, &product.swaps)
        product.n_removed = self.list_missing(ket, bra, product.removed, &product.swaps)
        for word in range(2 * self.words if lost < self.most_removed else 0):
            bits = bra[word] & ket[word]
            while bits:
                shared[n_shared] = 2 * (self.first_place(word) + lowest_bit(bits))
                shared[n_shared] += (below + popcount((bra[word] ^ ket[word]) & (bits - 1) & ~bits)) & 1
                bits &= bits - 1
                n_shared += 1
            below += popcount(bra[word] ^ ket[word])
        for size in range(max(lost, self.fewest_removed), self.most_removed + 1):
            self.spread(&product, shared, n_shared, size - lost, value, thread)

    @cython.final
    cdef void spread(
        self, const OperatorProduct* product, const int* shared, int n_shared, int more, double value, int thread
    ) noexcept nogil:
        """Adds the products that take out and put back so many `more` of the shared electrons."""
        cdef OperatorProduct longer
        cdef int at, swaps = product.swaps + product.n_created * (product.n_created - 1) // 2
        if more == 0:
            value = -value if swaps & 1 else value
            self.add_product(product.created, product.n_created, product.removed, product.n_removed, value, thread)
            return
        for at in range(n_shared):
            longer = product[0]
            insert_place(longer.created, longer.n_created, shared[at] >> 1)
            insert_place(longer.removed, longer.n_removed, shared[at] >> 1)
            longer.n_created, longer.n_removed = product.n_created + 1, product.n_removed + 1
            longer.swaps += shared[at] & 1
            self.spread(&longer, shared + at + 1, n_shared - at - 1, more - 1, value, thread)
