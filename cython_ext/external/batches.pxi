# The pairs of a few classes, which all threads write together and then read back bucket by bucket.
#
# A thread stages its pairs in cache and writes them as a chunk, sorted by the top bits of their identity. Those
# bits are the bucket, so a bucket is a short run in every chunk. Memory thus follows the pairs, not the threads.
#
# Uses: configurations
# Provides: Pair, Portion, ClassBatch, PairWriter, open_writer, write_chunk, add_pair, bucket_bits, copy_bucket

cdef enum:
    CHUNK_PAIRS = 8192
    CHUNK_BITS = 11
    # A bucket of this many pairs is grouped within the second cache. One that has more bits than a chunk must sift
    # its runs, so it may be larger.
    BUCKET_PAIRS = 2048
    SIFTED_BUCKET_PAIRS = 16384
    PART_SHIFT = 5  # the bits of an identity from here on tell the parts of a class apart

# A parent and a move that it allows.
cdef struct Pair:
    u64 identity  # of the child: an additive hash, with half its open shells in the low KIND_BITS
    u32 parent  # in cache lines from the start of the parents
    float weight  # the parent's
    Excitation move
    double weights[2]  # of a double's channels; for a single, the first is a bound on its element

cdef struct Chunk:
    const Pair* pairs
    const u16* starts  # for each value of the top bits, and past the last
    int bits

# A class, or if that does not fit, its children with (identity >> PART_SHIFT) & mask == part.
cdef cppclass Portion:
    i64 index  # of the class in its sweep
    u32 part, mask
    Vector[Chunk] chunks
    i64 count
    int overflowed
    int bits  # pick the bucket

cdef cppclass ClassBatch:
    Vector[Portion] portions
    PagedArray[char] arena
    i64 used, limit  # in bytes
    Mutex lock

cdef cppclass PairWriter:
    PagedArray[Pair] staged
    int count
    u32 part, mask  # the portion's, whose own cache line other threads write to
    ClassBatch* batch
    Portion* portion
    Vector[u32] allowed  # the moves of the current parent


cdef inline u32 top_bits(u64 identity, int bits) noexcept nogil:
    return identity >> 32 >> (32 - bits)


cdef void open_writer(PairWriter* writer, ClassBatch* batch, Portion* portion) noexcept nogil:
    if writer.staged.capacity() == 0:
        writer.staged.allocate(CHUNK_PAIRS)
    writer.batch, writer.portion, writer.count = batch, portion, 0
    writer.part, writer.mask = portion.part, portion.mask


cdef char* claim_chunk(PairWriter* writer, int bits, int count) noexcept nogil:
    """NULL if the batch is full."""
    cdef ClassBatch* batch = writer.batch
    cdef i64 size = (count * sizeof(Pair) + 2 * ((1 << bits) + 1) + 63) & ~63
    cdef char* place = NULL
    cdef Chunk chunk
    hold(batch.lock)
    if batch.used + size > batch.limit:
        store_release(&writer.portion.overflowed, <int>1)
        return NULL
    place = batch.arena.data() + batch.used
    chunk.pairs, chunk.starts, chunk.bits = <Pair*>place, <u16*>(<Pair*>place + count), bits
    writer.portion.chunks.push_back(chunk)
    writer.portion.count += count
    batch.used += size
    return place


cdef void write_chunk(PairWriter* writer) noexcept nogil:
    cdef int at, count = writer.count, bits = min(CHUNK_BITS, highest_bit(count | 2) - 1)
    cdef const Pair* staged = writer.staged.data()
    cdef u16 tops[CHUNK_PAIRS]
    cdef u16 order[CHUNK_PAIRS]
    cdef u16 cursors[(1 << CHUNK_BITS) + 1]
    cdef Pair* pairs = <Pair*>claim_chunk(writer, bits, count) if count else <Pair*>NULL
    writer.count = 0
    if pairs == NULL:
        return
    memset(cursors, 0, 2 * ((1 << bits) + 1))
    for at in range(count):
        tops[at] = top_bits(staged[at].identity, bits)
        cursors[tops[at] + 1] += 1
    for at in range(1 << bits):
        cursors[at + 1] += cursors[at]
    memcpy(pairs + count, cursors, 2 * ((1 << bits) + 1))
    for at in range(count):
        order[cursors[tops[at]]] = at
        cursors[tops[at]] += 1
    for at in range(count):
        pairs[at] = staged[order[at]]


cdef inline void add_pair(PairWriter* writer, const Pair* pair) noexcept nogil:
    writer.staged.data()[writer.count] = pair[0]
    writer.count += (pair.identity >> PART_SHIFT) & writer.mask == writer.part
    if writer.count == CHUNK_PAIRS:
        write_chunk(writer)


cdef int bucket_bits(i64 count) noexcept nogil:
    cdef int bits = 0
    while count >> bits > (BUCKET_PAIRS if bits < CHUNK_BITS else SIFTED_BUCKET_PAIRS):
        bits += 1
    return bits


cdef inline const u16* run_of(const Chunk* chunk, u64 identity) noexcept nogil:
    return chunk.starts + top_bits(identity, chunk.bits)


cdef void copy_bucket(Portion* portion, u32 bucket, Vector[Pair]* out) noexcept nogil:
    cdef const Chunk* chunks = portion.chunks.data()
    cdef const Chunk* ahead
    cdef const Pair* pair
    cdef const Pair* end
    cdef int at, line, bits = portion.bits, last = portion.chunks.size() - 1
    cdef u64 lowest = <u64>bucket << (32 - bits) << 32, highest = lowest | ~0ULL >> bits
    cdef size_t count = 0
    for at in range(last + 1):
        prefetch(run_of(chunks + min(at + 16, last), lowest))
        ahead = chunks + min(at + 8, last)
        for line in range(4):
            prefetch(<const char*>(ahead.pairs + run_of(ahead, lowest)[0]) + 64 * line)
        pair = chunks[at].pairs + run_of(chunks + at, lowest)[0]
        end = chunks[at].pairs + run_of(chunks + at, highest)[1]
        if out.size() < count + (end - pair):
            out.resize(count + (end - pair) + 256)
        while pair < end:
            out.data()[count] = pair[0]
            count += top_bits(pair.identity, bits) == bucket
            pair += 1
    out.resize(count)
