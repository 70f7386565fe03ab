# The doubles within families, from the images of their members. No element of H is ever formed:
#
#   image of a member       u = sum over its CSFs of x A|CSF>
#   response                v = sum over the other members of V u
#   each of its CSFs gains  y = v . A|CSF>
#
# A family of m members with n CSFs each costs 2 m n columns, where its elements would take m^2 n / 2.
#
# Uses: columns, couplings, electron_pairs, outboxes, families
# Provides: Batch, family_size, open_batch, interactions_of, contract_families

cdef enum:
    # Most families are small. Several form a batch, whose cache misses overlap, up to this many places in all
    # images: with the responses they stay in the first cache.
    BATCH_PLACES = 1024
    MEMBERS_AHEAD = 64  # whose CSFs are being fetched
    FETCHED_FAMILY = 6  # up to this size a family's interactions are fetched beforehand

# Successive families whose residues have the same number of open shells.
cdef cppclass Batch:
    const u64* start
    const u64* end
    int singlet, size  # of an image's singlet part, and of all of it
    size_t places  # in the images of all members
    size_t n_terms
    Vector[ImageTerm] terms  # member by member
    Vector[Vector[double]] copies  # of the columns that no table has
    PagedArray[double] images  # and after them the responses
    Vector[double] projections  # by term, on their way to an outbox
    CouplingScratch coupling


cdef inline u32 family_size(const u64* family) noexcept nogil:
    return family[0] & 0xFFFFFFFFU


cdef const u64* open_batch(
    PairTables pairs, FamilySearch search, const u64* words, const u64* end, Batch* batch
) noexcept nogil:
    """Lists the terms of some families from `words` on, and returns the family after them."""
    cdef u64 shells = words[0] >> 32
    cdef u32 count
    batch.start, batch.places, batch.n_terms = words, 0, 0
    batch.singlet = image_start(shells, pairs.couplings.spin, 1)
    batch.size = image_start(shells, pairs.couplings.spin, 4)
    batch.copies.clear()
    while words < end and words[0] >> 32 == shells and batch.places < BATCH_PLACES:
        count = family_size(words)
        if batch.terms.size() < batch.n_terms + <size_t>count * MEMBER_CSFS:
            batch.terms.resize(2 * batch.n_terms + <size_t>count * MEMBER_CSFS)
        if count <= FETCHED_FAMILY:
            fetch_interactions(pairs, words + 1, count)
        if pairs.image_starts[shells].empty():
            look_up_terms(pairs.couplings, &search.space.paths[0], shells, words + 1, count, batch)
        else:
            list_tabulated_terms(
                pairs.images[shells].data(), pairs.image_starts[shells].data(), &search.path_ids[0], words + 1, count,
                batch,
            )
        batch.places += <size_t>count * batch.size
        words += 1 + count
    if batch.images.capacity() < 2 * batch.places:
        batch.images.allocate(4 * batch.places)
    batch.end = words
    return words


cdef inline const double* interactions_of(PairTables pairs, u64 member) noexcept nogil:
    """Its row of V_0 and V_1."""
    return &pairs.interactions[0] + 2 * pairs.tables.row_start[member >> PAIR_SHIFT]


cdef inline void fetch_interactions(PairTables pairs, const u64* members, int count) noexcept nogil:
    cdef const double* row
    cdef int a, b
    for a in range(1, count):
        row = interactions_of(pairs, members[a])
        for b in range(a):
            prefetch(row + 2 * (members[b] >> PAIR_SHIFT))


cdef inline void list_tabulated_terms(
    const double* table, const u32* starts, const u32* path_ids, const u64* members, u32 n_members, Batch* batch
) noexcept nogil:
    """Four terms are written whatever their number, since a branch on it would be a coin toss."""
    cdef ImageTerm* term = batch.terms.data() + batch.n_terms
    cdef const double* columns
    cdef size_t member, at, step, first, count, size = batch.size, image = batch.places
    for member in range(n_members):
        first, count = first_csf(members[member]), csf_count(members[member])
        columns, at = table + starts[slots_in(members[member])], 0
        while True:
            for step in range(4):
                term[at + step].column = columns + path_ids[first + at + step] * size
                term[at + step].place = first + at + step | image << 32
            at += 4
            if at >= count:
                break
        term += count
        image += size
    batch.n_terms = term - batch.terms.data()


cdef void look_up_terms(
    Couplings couplings, const u32* paths, int shells, const u64* members, u32 n_members, Batch* batch
) noexcept nogil:
    cdef ImageTerm* term = batch.terms.data() + batch.n_terms
    cdef const ColumnSlot* slot
    cdef int j, l
    cdef u64 member, csf, first, pattern
    for member in range(n_members):
        j, l = slots_in(members[member]) & 63, slots_in(members[member]) >> 6
        pattern, first = image_pattern(shells - shells_opened(j, l), j, l), first_csf(members[member])
        for csf in range(first, first + csf_count(members[member])):
            slot = couplings.stored(pattern | paths[csf])
            if slot == NULL:  # a column that is computed now may not last
                batch.copies.resize(batch.copies.size() + 1)
                batch.copies.back().resize(batch.size)
                slot = couplings.compute(pattern | paths[csf], &batch.coupling)
                memcpy(batch.copies.back().data(), slot_values(slot), 8 * batch.size * slot.header.count)
                term.column = batch.copies.back().data()
            else:
                term.column = slot_values(slot)
            term.place = csf | (batch.places + member * batch.size) << 32
            term += 1
    batch.n_terms = term - batch.terms.data()


cdef inline void contract_batch(PairTables pairs, Batch* batch, VectorView view, int vector) noexcept nogil:
    cdef const ImageTerm* terms = batch.terms.data()
    cdef size_t at, n_terms = batch.n_terms
    cdef double* images = batch.images.data()
    cdef const u64* family = batch.start
    memset(images, 0, 8 * batch.places)
    add_images(terms, batch.n_terms, view.x + vector, stride_of(view), images, batch.size)
    while family < batch.end:
        interact(
            family + 1, family_size(family), PAIR_SHIFT, &pairs.tables.row_start[0], &pairs.interactions[0],
            images, images + batch.places, batch.singlet, batch.size,
        )
        images += <size_t>family_size(family) * batch.size
        family += 1 + family_size(family)
    if view.outbox == NULL:
        project_images(terms, batch.n_terms, images, batch.size, view.x + view.width + vector, stride_of(view))
        return
    if batch.projections.size() < n_terms:
        batch.projections.resize(2 * n_terms)
    cdef double* projections = batch.projections.data()
    list_projections(terms, n_terms, images, batch.size, projections)
    for at in range(n_terms):
        post(view.outbox, <u32>terms[at].place, ONE_VECTOR + vector, projections[at])


cdef void contract_families(
    PairTables pairs, FamilySearch search, const u64* words, const u64* end, Batch* batch,
    VectorView view, int n_vectors,
) noexcept nogil:
    """y += the doubles of these families times x."""
    cdef const u64* fetched = words
    cdef const u32* path_ids = &search.path_ids[0]
    cdef int vector
    while words < end:
        words = open_batch(pairs, search, words, end, batch)
        # A family's own word names a CSF too, and fetches a line to no purpose.
        while fetched < min(words + MEMBERS_AHEAD, end):
            prefetch(view.x + stride_of(view) * first_csf(fetched[0]))
            prefetch(path_ids + first_csf(fetched[0]))
            fetched += 1
        for vector in range(n_vectors):
            contract_batch(pairs, batch, view, vector)
