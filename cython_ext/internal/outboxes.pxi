# How many threads add to one y. Each posts its terms in an outbox of fixed size, sorted by the stripe of y that
# they go to, and delivers a full bin while it owns that stripe. Stripes alternate, so that neighbouring CSFs
# share a bin and the busy ones at the head of a space do not all wait for one lock.
#
# Uses: nothing
# Provides: SharedVectors, Outbox, VectorView, stride_of, open_outbox, deliver, post, post_element

cdef enum:
    STRIPES = 128
    RUN_LOG2 = 7  # 2^this consecutive CSFs go to the same stripe
    BIN_BYTES = 2048  # a bin ends on a multiple of this, so its cursor alone tells that it is full
    ONE_VECTOR = 1 << 30

# y[target] += value x[source] in all vectors. Or, if source is ONE_VECTOR + v, y[target] += value in vector v.
# With a width of 1, value already includes x, and source is ignored.
cdef struct Letter:
    u64 address  # target | source << 32
    double value

cdef cppclass SharedVectors:
    double* x  # [CSF, vector]
    double* y
    i64 width
    Mutex locks[STRIPES]

cdef cppclass Outbox:
    SharedVectors* shared
    Letter* cursors[STRIPES]
    PagedArray[char] bins

# One thread's way to the vectors. With an outbox, x is that of SharedVectors. Without, it is the thread's own copy,
# which holds the x and then the y of each CSF, so that an element misses the cache only once.
cdef struct VectorView:
    double* x
    i64 width
    Outbox* outbox


cdef inline i64 stride_of(VectorView view) noexcept nogil:
    return view.width if view.outbox != NULL else 2 * view.width


cdef inline Letter* bin_of(Outbox* outbox, size_t stripe) noexcept nogil:
    """The first letter of a stripe's bin. The starts are staggered, to fall in different sets of the cache."""
    return <Letter*>(outbox.bins.data() + stripe * BIN_BYTES + stripe % 8 * 64)


cdef void open_outbox(Outbox* outbox, SharedVectors* shared) noexcept nogil:
    cdef int stripe
    outbox.bins.allocate(STRIPES * BIN_BYTES)
    outbox.shared = shared
    for stripe in range(STRIPES):
        outbox.cursors[stripe] = bin_of(outbox, stripe)


cdef void deliver(Outbox* outbox, int stripe) noexcept nogil:
    cdef SharedVectors* shared = outbox.shared
    cdef Letter* letters = bin_of(outbox, stripe)
    cdef double* y = shared.y
    cdef i64 at, target, source, width = shared.width, count = outbox.cursors[stripe] - letters
    if count == 0:
        return
    shared.locks[stripe].lock()
    if width == 1:
        for at in range(count):
            y[<u32>letters[at].address] += letters[at].value
    else:
        for at in range(count):
            target, source = <u32>letters[at].address, letters[at].address >> 32
            if source & ONE_VECTOR:
                y[width * target + source - ONE_VECTOR] += letters[at].value
            else:
                add_padded(letters[at].value, shared.x + width * source, y + width * target, width)
    shared.locks[stripe].unlock()
    outbox.cursors[stripe] = letters


cdef inline void post(Outbox* outbox, u64 target, u64 source, double value) noexcept nogil:
    """Queues a term, and delivers its bin if that is full."""
    cdef size_t stripe = (target >> RUN_LOG2) % STRIPES
    cdef Letter* letter = outbox.cursors[stripe]
    letter.address, letter.value = target | source << 32, value
    outbox.cursors[stripe] = letter + 1
    if <size_t>(letter + 1) % BIN_BYTES == 0:
        deliver(outbox, stripe)


cdef inline void post_element(VectorView view, u32 row, u32 partner, double value) noexcept nogil:
    """Both halves of a symmetric element."""
    if view.width == 1:
        post(view.outbox, row, 0, value * view.x[partner])
        post(view.outbox, partner, 0, value * view.x[row])
    else:
        post(view.outbox, row, partner, value)
        post(view.outbox, partner, row, value)
