# The strong elements among the doubles of families: those whose importance, which is their size times the larger
# weight of their two configurations, passes a threshold.
#
# They only steer the eigensolver and need not be exact, since the weak part is whatever they leave of the whole.
# So each is one word: two CSFs of 28 bits, and on top 8 bits for its sign and its size on a logarithmic scale.
#
# Uses: electron_pairs, outboxes, tiles, families, images
# Provides: StrongScratch, least_above, StrongElements

cdef enum:
    CODE_SHIFT = 2 * INDEX_BITS
    SIZE_CODES = 128
    # The codes are the low four bits of a double's exponent and the top three of its mantissa: sixteen octaves down
    # from the largest element, each good to 6%.
    CODE_BIT = 49
    IMPORTANCE_BINS = 1 << 13  # quarters of an octave
    STRONG_AHEAD = 16  # elements, whose CSFs are being fetched

# Bounds on the norms of an image's singlet and triplet part: by how many of the two orbitals are open, and then
# for the two electrons of one orbital.
cdef double IMAGE_NORMS[4][2]
IMAGE_NORMS[:] = np.sqrt([[1, 3], [0.5, 1.5], [1, 1], [1, 0]]).tolist()

# One member of a family.
cdef struct Candidate:
    const ImageTerm* terms
    u32 count  # of its terms
    u32 column  # in a row of interactions
    double weight
    double norms[2]

cdef cppclass StrongScratch:
    Vector[Candidate] candidates  # of one family
    Vector[u32] partners  # of one member: the earlier ones whose bound passes
    Vector[u64] words  # the elements, and room for more
    size_t count  # of the elements
    i64* histogram  # if set, they are only counted in it, by importance


cdef inline i64 size_code(double value) noexcept nogil:
    cdef u64 bits
    memcpy(&bits, &value, 8)
    return bits << 1 >> 1 + CODE_BIT


cdef inline double least_above(i64 importance_bin) noexcept nogil:
    cdef i64 bits = importance_bin + 1 << CODE_BIT + 1
    cdef double value
    memcpy(&value, &bits, 8)
    return value


@cython.final
cdef class StrongElements:
    cdef PairTables pairs
    cdef FamilySearch search
    cdef const float[::1] weights  # by CSF, and the same within a configuration
    cdef i64 lowest_code
    cdef double values[2 * SIZE_CODES]  # by code

    def __init__(self, PairTables pairs, FamilySearch search, weights):
        cdef int code
        self.pairs, self.search, self.weights = pairs, search, weights
        self.lowest_code = max(size_code(pairs.largest) + 1 - SIZE_CODES, 0)
        middles = (2 * (self.lowest_code + np.arange(SIZE_CODES)) + 1 << CODE_BIT - 1).view(float)
        for code in range(SIZE_CODES):
            self.values[code], self.values[SIZE_CODES + code] = middles[code], -middles[code]

    cdef void find(
        self, const u64* words, const u64* end, double threshold, Batch* batch, StrongScratch* scratch
    ) noexcept nogil:
        """Leaves those of these families in `scratch`."""
        cdef const u64* family
        cdef const u64* fetched = words
        cdef const ImageTerm* terms
        scratch.count = 0
        while words < end:
            words = open_batch(self.pairs, self.search, words, end, batch)
            while fetched < min(words + MEMBERS_AHEAD, end):
                prefetch(&self.weights[0] + first_csf(fetched[0]))
                prefetch(&self.search.path_ids[0] + first_csf(fetched[0]))
                fetched += 1
            family, terms = batch.start, batch.terms.data()
            while family < words:
                terms = self.find_in_family(family + 1, family_size(family), terms, threshold, batch, scratch)
                family += 1 + family_size(family)

    cdef inline const ImageTerm* find_in_family(
        self, const u64* members, u32 count, const ImageTerm* terms, double threshold, Batch* batch,
        StrongScratch* scratch,
    ) noexcept nogil:
        """Returns the terms of the next family."""
        cdef const double* row
        cdef Candidate own
        cdef Candidate* other
        cdef u32 a, b, found, slots
        if scratch.candidates.size() < count:
            scratch.candidates.resize(count)
            scratch.partners.resize(count)
        cdef Candidate* candidates = scratch.candidates.data()
        cdef u32* partners = scratch.partners.data()
        for a in range(count):
            own.terms, own.count, own.column = terms, csf_count(members[a]), 2 * (members[a] >> PAIR_SHIFT)
            own.weight, slots = self.weights[first_csf(members[a])], slots_in(members[a])
            own.norms = IMAGE_NORMS[(slots & 1) + (slots >> 6 & 1) + (slots == SLOT_PAIRS - 1)]
            candidates[a], row, found = own, interactions_of(self.pairs, members[a]), 0
            terms += own.count
            for b in range(a):
                other, partners[found] = candidates + b, b
                found += max(own.weight, other.weight) * (
                    fabs(row[other.column]) * own.norms[0] * other.norms[0]
                    + fabs(row[other.column + 1]) * own.norms[1] * other.norms[1]
                ) > threshold
            for b in range(found):
                other = candidates + partners[b]
                self.list_block(
                    candidates + a, other, row + other.column, threshold / max(own.weight, other.weight), batch, scratch
                )
            if scratch.histogram != NULL:
                self.take_census(scratch)
        return terms

    cdef inline void list_block(
        self, const Candidate* a, const Candidate* b, const double* interaction, double least, Batch* batch,
        StrongScratch* scratch,
    ) noexcept nogil:
        cdef double* weighted = batch.images.data()
        cdef double value
        cdef size_t count = scratch.count
        cdef int singlet = batch.singlet, size = batch.size
        cdef u32 row, partner
        cdef i64 code
        if scratch.words.size() <= count + MEMBER_CSFS * MEMBER_CSFS:
            scratch.words.resize(2 * count + MEMBER_CSFS * MEMBER_CSFS + 1)
        cdef u64* out = scratch.words.data()
        if a.count > b.count:
            a, b = b, a
        for row in range(a.count):
            scale_padded(interaction[0], a.terms[row].column, weighted, singlet)
            scale_padded(interaction[1], a.terms[row].column + singlet, weighted + singlet, size - singlet)
            for partner in range(b.count):
                value = dot_padded(b.terms[partner].column, weighted, size)
                code = size_code(value) - self.lowest_code
                out[count] = (
                    <u64>(code + SIZE_CODES * (value < 0)) << CODE_SHIFT
                    | (a.terms[row].place & INDEX_MASK) << INDEX_BITS | b.terms[partner].place & INDEX_MASK
                )
                count += (fabs(value) > least) & (code >= 0)
        scratch.count = count

    cdef void take_census(self, StrongScratch* scratch) noexcept nogil:
        cdef u64 element
        cdef double weight
        while scratch.count:
            scratch.count -= 1
            element = scratch.words[scratch.count]
            weight = max(self.weights[element >> INDEX_BITS & INDEX_MASK], self.weights[element & INDEX_MASK])
            scratch.histogram[size_code(weight * self.values[element >> CODE_SHIFT]) >> 1] += 1

    cdef void multiply(self, const u64* words, i64 size, double sign, VectorView view) noexcept nogil:
        cdef double* views = view.x
        cdef double* row
        cdef double* partner
        cdef double value
        cdef i64 at, width = view.width
        cdef u64 ahead
        if view.outbox != NULL:
            self.post_all(words, size, sign, view)
            return
        for at in range(size):
            ahead = words[min(at + STRONG_AHEAD, size - 1)]
            prefetch(views + 2 * width * (ahead & INDEX_MASK))
            prefetch(views + 2 * width * (ahead >> INDEX_BITS & INDEX_MASK))
            row = views + 2 * width * (words[at] >> INDEX_BITS & INDEX_MASK)
            partner = views + 2 * width * (words[at] & INDEX_MASK)
            value = sign * self.values[words[at] >> CODE_SHIFT]
            if width == 1:
                row[1], partner[1] = row[1] + value * partner[0], partner[1] + value * row[0]
            else:
                add_padded(value, partner, row + width, width)
                add_padded(value, row, partner + width, width)

    cdef void post_all(self, const u64* words, i64 size, double sign, VectorView view) noexcept nogil:
        cdef i64 at
        cdef u64 ahead
        for at in range(size):
            ahead = words[min(at + STRONG_AHEAD, size - 1)]
            prefetch(view.x + view.width * (ahead & INDEX_MASK))
            prefetch(view.x + view.width * (ahead >> INDEX_BITS & INDEX_MASK))
            post_element(
                view, words[at] >> INDEX_BITS & INDEX_MASK, words[at] & INDEX_MASK,
                sign * self.values[words[at] >> CODE_SHIFT],
            )
