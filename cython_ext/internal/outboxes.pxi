# How many threads add to one y. Each posts its terms in an outbox of fixed size, sorted by the stripe of y that
# they go to, and delivers a full bin while it owns that stripe. Stripes alternate, so that neighbouring CSFs
# share a bin and the busy ones at the head of a space do not all wait for one lock.
#
# Uses: nothing
# Provides: SharedLanes, Outbox, Lane, stride_of, deliver, post, post_element

cdef enum:
    STRIPES = 128
    STRIPE_BITS = 7  # so many CSFs in a row, as a power of two, are in one stripe
    BIN_LETTERS = 124  # no power of two, or all bins would begin in the same sets of the cache
    ONE_VECTOR = 1 << 30

# y[target] += value x[source] in all vectors. Or, if source is ONE_VECTOR + v, y[target] += value in vector v.
cdef struct Letter:
    u32 target, source
    double value

cdef cppclass SharedLanes:
    double* x  # [CSF, vector]
    double* y
    i64 width
    Mutex locks[STRIPES]

cdef cppclass Outbox:
    SharedLanes* shared
    u32 counts[STRIPES]
    Letter letters[STRIPES][BIN_LETTERS]

# One thread's way to the vectors. With an outbox, x is that of SharedLanes. Without, it is the thread's own copy,
# which holds the x and then the y of each CSF, so that an element misses the cache only once.
cdef struct Lane:
    double* x
    i64 width
    Outbox* outbox


cdef inline i64 stride_of(Lane lane) noexcept nogil:
    return lane.width if lane.outbox != NULL else 2 * lane.width


cdef void deliver(Outbox* outbox, int stripe) noexcept nogil:
    cdef SharedLanes* shared = outbox.shared
    cdef const Letter* letters = outbox.letters[stripe]
    cdef double* y = shared.y
    cdef i64 at, width = shared.width, count = outbox.counts[stripe]
    shared.locks[stripe].lock()
    if width == 1:
        for at in range(count):
            y[letters[at].target] += letters[at].value
    else:
        for at in range(count):
            if letters[at].source & ONE_VECTOR:
                y[width * letters[at].target + letters[at].source - ONE_VECTOR] += letters[at].value
            else:
                add_padded(
                    letters[at].value, shared.x + width * letters[at].source, y + width * letters[at].target, width
                )
    shared.locks[stripe].unlock()
    outbox.counts[stripe] = 0


cdef inline void post(Outbox* outbox, u32 target, u32 source, double value) noexcept nogil:
    cdef u32 stripe = (target >> STRIPE_BITS) % STRIPES, count = outbox.counts[stripe]
    cdef Letter* letter = &outbox.letters[stripe][count]
    prefetch(letter + 8)
    letter.target, letter.source, letter.value = target, source, value
    outbox.counts[stripe] = count + 1
    if count + 1 == BIN_LETTERS:
        deliver(outbox, stripe)


cdef inline void post_element(Lane lane, u32 row, u32 partner, double value) noexcept nogil:
    """Both halves of a symmetric element."""
    if lane.width == 1:
        post(lane.outbox, row, ONE_VECTOR, value * lane.x[partner])
        post(lane.outbox, partner, ONE_VECTOR, value * lane.x[row])
    else:
        post(lane.outbox, row, partner, value)
        post(lane.outbox, partner, row, value)
