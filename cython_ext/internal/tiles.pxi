# Storage for half of a symmetric matrix. A tile is a run of rows, each element in one of them:
#
#   row:      word (row index, element count), word (scale), elements
#   element:  a 36-bit signed multiple of the scale above a 28-bit partner index
#
# That is 8 bytes an element, like single precision with an index, but good to 2e-11 of the largest.
#
# Uses: outboxes
# Provides: MAX_CSFS, Tile, Element, part_bytes, pack_row, padded_width, multiply_tile, renumber_tile

cdef enum:
    INDEX_BITS = 28
    FETCH_AHEAD = 24  # elements; enough to cover a trip to the last cache
    INDEX_MASK = (1 << INDEX_BITS) - 1

MAX_CSFS = 1 << INDEX_BITS

cdef struct Tile:
    u64* words  # its rows, one after another
    i64 size  # in words
    i64 task  # of the connection search, which could compute it again

cdef struct Element:
    double value
    u32 partner  # the other CSF's index


cdef i64 part_bytes(Vector[Tile]* parts, bint first, bint second) noexcept nogil:
    """What is stored of two lists of tiles, such as the strong and the weak ones."""
    cdef size_t part, at
    cdef i64 words = 0
    for part in range(not first, 1 + second):
        for at in range(parts[part].size()):
            words += max(parts[part][at].size, 0)
    return 8 * words


cdef void pack_row(Vector[u64]* tile, u32 row, const Element* elements, size_t count) noexcept nogil:
    cdef double largest = 0, scale
    cdef int exponent
    cdef size_t at, start = tile.size()
    if count == 0:
        return
    for at in range(count):
        largest = max(largest, fabs(elements[at].value))
    frexp(largest, &exponent)
    scale = ldexp(1.0, exponent - 62)
    cdef double inverse = 1 / scale
    tile.resize(start + 2 + count)
    cdef u64* words = tile.data() + start
    words[0] = row | <u64>count << 32
    memcpy(words + 1, &scale, 8)
    for at in range(count):
        words[2 + at] = (
            (<i64>(elements[at].value * inverse) + (1 << (INDEX_BITS - 1))) & ~<i64>INDEX_MASK
        ) | elements[at].partner


cdef inline int padded_width(int count) noexcept nogil:
    return 1 if count == 1 else (count + 3) & ~3


cdef void post_row(const u64* words, const u64* end, u32 row, i64 length, double scale, VectorView view) noexcept nogil:
    cdef double value, x = scale * view.x[row], total = 0
    cdef i64 at
    if view.width > 1:
        for at in range(length):
            post_element(view, row, words[at] & INDEX_MASK, scale * (<i64>words[at] & ~<i64>INDEX_MASK))
        return
    for at in range(length):
        prefetch(view.x + (min(words + at + FETCH_AHEAD, end - 1)[0] & INDEX_MASK))
        value = <i64>words[at] & ~<i64>INDEX_MASK
        total += value * view.x[words[at] & INDEX_MASK]
        post(view.outbox, words[at] & INDEX_MASK, 0, value * x)
    post(view.outbox, row, 0, scale * total)


cdef void multiply_tile(const u64* words, i64 size, VectorView view) noexcept nogil:
    """y += (T + T^t) x for a padded_width of vectors."""
    cdef double* views = view.x
    cdef const u64* end = words + size
    cdef double scale, value, x, total
    cdef double* other
    cdef i64 at, row, length
    while words < end:
        row, length = words[0] & 0xFFFFFFFFU, words[0] >> 32
        memcpy(&scale, words + 1, 8)
        words += 2
        if view.outbox != NULL:
            post_row(words, end, row, length, scale, view)
        elif view.width == 1:
            x, total = scale * views[2 * row], 0
            for at in range(length):
                # Past the end of the row this reads a header, and fetches a line to no purpose.
                prefetch(views + 2 * (min(words + at + FETCH_AHEAD, end - 1)[0] & INDEX_MASK))
                other, value = views + 2 * (words[at] & INDEX_MASK), <i64>words[at] & ~<i64>INDEX_MASK
                total += value * other[0]
                other[1] += value * x
            views[2 * row + 1] += scale * total
        else:
            multiply_wide_row(words, length, INDEX_MASK, scale, views, row, view.width)
        words += length


cdef void renumber_tile(Tile* tile, const int* new_index) noexcept nogil:
    """Drop the rows and partners whose new index is -1."""
    cdef u64* words = tile.words
    cdef i64 read = 0, write = 0, at, length, kept
    cdef int row, partner
    while read < tile.size:
        row, length = new_index[words[read] & 0xFFFFFFFFU], words[read] >> 32
        if row >= 0:
            words[write + 1], kept = words[read + 1], 0
            for at in range(read + 2, read + 2 + length):
                partner = new_index[words[at] & INDEX_MASK]
                words[write + 2 + kept] = (words[at] & ~<u64>INDEX_MASK) | <u32>partner
                kept += partner >= 0
            words[write] = row | <u64>kept << 32
            write += 2 + kept if kept else 0
        read += 2 + length
    tile.size = write
    words = <u64*>realloc(words, 8 * max(write, 1))
    if words != NULL:
        tile.words = words
