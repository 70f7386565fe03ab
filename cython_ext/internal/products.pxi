# Vectors laid out for a product with H, and the receiver that multiplies rows as they are computed.
#
# Uses: tasks, vectors, outboxes, tiles, rows
# Provides: MOST_COPIES, VectorViews, TileScratch, ProductReceiver

cdef enum:
    MOST_OWN_COPIES = 16  # up to this many threads have a copy of the vectors each, which is quicker than an outbox
    STRIPE_GROUP = 4  # stripes in one task of the last delivery

MOST_COPIES = MOST_OWN_COPIES


@cython.final
cdef class VectorViews:
    """The x and y of a product, laid out for each thread's VectorView."""
    cdef PagedArray[double] values
    cdef SharedVectors shared
    cdef PerThread[Outbox] outboxes
    cdef const double[:, ::1] inputs
    cdef double[:, ::1] outputs
    cdef Vector[u8] is_filled  # by copy
    cdef int width, threads, copies
    cdef i64 stride  # from one CSF to the next

    cdef inline double* copy_of(self, int thread) noexcept nogil:
        return self.values.data() + 2 * self.width * self.inputs.shape[1] * thread

    cdef inline VectorView of(self, int thread) noexcept nogil:
        cdef VectorView view
        view.x, view.width, view.outbox = self.shared.x, self.width, <Outbox*>NULL
        if self.copies == self.threads:
            view.x = self.copy_of(thread)
            if not self.is_filled[thread]:  # each thread fills its own, which puts the pages on its socket
                self.fill(view.x, 0, self.inputs.shape[1])
                self.is_filled[thread] = True
        else:
            view.outbox = &self.outboxes[thread]
            if view.outbox.shared == NULL:
                open_outbox(view.outbox, &self.shared)
        return view

    cdef void release(self) noexcept nogil:
        self.values.release()
        self.outboxes.clear()

    cdef int load(self, const double[:, ::1] vectors, int threads) except -1:
        self.inputs, self.width, self.threads = vectors, padded_width(vectors.shape[0]), threads
        self.copies = threads if threads <= MOST_OWN_COPIES else 1
        run_once(<Task>VectorViews.reserve, <void*>self)
        if self.copies != threads:
            self.by_slabs(<Task>VectorViews.spread)
        return 0

    cdef int by_slabs(self, Task task) except -1:
        run_tasks(task, <void*>self, pieces_of(self.inputs.shape[1], SLAB), self.threads, REPEATED, 0, 1, True)
        return note_bytes(self.n_bytes() + 8 * self.inputs.shape[0] * self.inputs.shape[1])

    cdef inline i64 n_bytes(self) noexcept nogil:
        return 16 * self.width * self.inputs.shape[1] * self.copies

    cdef object unload(self):
        """The sum of the threads' y."""
        cdef i64 stripes = min(STRIPES, 1 + (self.inputs.shape[1] >> RUN_LOG2))
        if self.copies != self.threads:
            run_tasks(<Task>VectorViews.deliver_rest, <void*>self, pieces_of(stripes, STRIPE_GROUP), self.threads)
        self.outputs = result = np.empty((self.inputs.shape[0], self.inputs.shape[1]))
        self.by_slabs(<Task>VectorViews.gather)
        self.inputs = self.outputs = None
        return result

    cdef void reserve(self, i64 unused, int thread) noexcept nogil:
        cdef size_t size = self.width * self.inputs.shape[1]
        if self.values.capacity() < 2 * size * self.copies:
            self.values.allocate(2 * size * self.copies)
        if self.copies != self.threads:
            self.outboxes.resize(self.threads)
        self.is_filled.assign(self.copies, self.copies != self.threads)
        self.stride = (1 + (self.copies == self.threads)) * self.width
        self.shared.x, self.shared.width = self.values.data(), self.width
        self.shared.y = self.shared.x + (self.width if self.copies == self.threads else size)

    cdef void fill(self, double* x, i64 start, i64 end) noexcept nogil:
        """Gives these CSFs their x, and clears what lies between."""
        cdef i64 last, csf, vector, stride = self.stride
        while start < end:
            last = min(start + STRIP, end)
            memset(x + stride * start, 0, 8 * stride * (last - start))
            for vector in range(self.inputs.shape[0]):
                for csf in range(start, last):
                    x[stride * csf + vector] = self.inputs[vector, csf]
            start = last

    cdef void spread(self, i64 slab, int thread) noexcept nogil:
        cdef i64 start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        self.fill(self.shared.x, start, end)
        memset(self.shared.y + self.stride * start, 0, 8 * self.stride * (end - start))

    cdef void deliver_rest(self, i64 group, int thread) noexcept nogil:
        cdef int sender, stripe
        for sender in range(self.threads):
            for stripe in range(STRIPE_GROUP * group, STRIPE_GROUP * (group + 1)):
                if self.outboxes.if_made(sender) != NULL and self.outboxes[sender].shared != NULL:
                    deliver(&self.outboxes[sender], stripe)

    cdef void gather(self, i64 slab, int thread) noexcept nogil:
        cdef i64 csf, vector, start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        cdef i64 copy, stride = self.stride
        cdef const double* y
        cdef double* out
        for vector in range(self.inputs.shape[0]):
            out = &self.outputs[vector, 0]
            memset(out + start, 0, 8 * (end - start))
            for copy in range(self.copies):
                y = self.copy_of(copy) + (self.shared.y - self.shared.x) + vector
                for csf in range(start, end if self.is_filled[copy] else start):
                    out[csf] += y[stride * csf]


# Packed rows of one thread.
cdef cppclass TileScratch:
    Vector[u64] tile[2]  # STRONG and WEAK
    int parts  # those that the current task still wants


@cython.final
cdef class ProductReceiver(RowReceiver):
    cdef VectorViews views
    cdef const u8[::1] parts  # by task: those to multiply
    cdef PerThread[TileScratch] scratch

    cdef bint begin(self, i64 task, int thread) noexcept nogil:
        self.scratch[thread].parts = self.parts[task]
        return self.parts[task] != 0

    cdef bint take(self, u32 row, RowScratch* built, int thread) noexcept nogil:
        """The row is packed as a stored one is, so that the memory limit does not change its rounding."""
        cdef Vector[u64]* tile = &self.scratch[thread].tile[0]
        cdef int part
        for part in range(2):
            if self.scratch[thread].parts & (1 << part):
                pack_row(tile, row, built.row[part].data(), built.length[part])
        multiply_tile(tile.data(), tile.size(), self.views.of(thread))
        tile.clear()
        return True
