# Vectors laid out for a product with H, and the receiver that multiplies rows as they are computed.
#
# Uses: tasks, vectors, tiles, rows
# Provides: Lanes, TileScratch, ProductReceiver

@cython.final
cdef class Lanes:
    """For each thread and CSF, the x of all vectors and then their y, as multiply_tile takes them."""
    cdef PagedArray[double] values
    cdef const double[:, ::1] inputs
    cdef double[:, ::1] outputs
    cdef int width, threads

    cdef inline double* of(self, int thread) noexcept nogil:
        return self.values.data() + 2 * self.width * self.inputs.shape[1] * thread

    cdef int load(self, const double[:, ::1] vectors, int threads) except -1:
        self.inputs, self.width, self.threads = vectors, padded_width(vectors.shape[0]), threads
        run_tasks(<Task>Lanes.reserve, <void*>self, 1, 1)
        return run_tasks(<Task>Lanes.spread, <void*>self, (vectors.shape[1] + SLAB - 1) // SLAB, threads)

    cdef object unload(self):
        """The sum of the threads' y."""
        self.outputs = result = np.empty((self.inputs.shape[0], self.inputs.shape[1]))
        run_tasks(<Task>Lanes.gather, <void*>self, (self.inputs.shape[1] + SLAB - 1) // SLAB, self.threads)
        self.inputs = self.outputs = None
        return result

    cdef void reserve(self, i64 unused, int thread) noexcept nogil:
        cdef size_t size = 2 * self.width * self.inputs.shape[1] * self.threads
        if self.values.capacity() < size:
            self.values.allocate(size)

    cdef void spread(self, i64 slab, int thread) noexcept nogil:
        cdef i64 csf, vector, start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        cdef i64 copy, stride = 2 * self.width
        cdef double* lanes = self.of(0)
        memset(lanes + stride * start, 0, 8 * stride * (end - start))
        for vector in range(self.inputs.shape[0]):
            for csf in range(start, end):
                lanes[stride * csf + vector] = self.inputs[vector, csf]
        for copy in range(1, self.threads):
            memcpy(self.of(copy) + stride * start, lanes + stride * start, 8 * stride * (end - start))

    cdef void gather(self, i64 slab, int thread) noexcept nogil:
        cdef i64 csf, vector, start = slab * SLAB, end = min(start + SLAB, self.inputs.shape[1])
        cdef i64 copy, stride = 2 * self.width
        cdef double* lanes = self.of(0)
        for copy in range(1, self.threads):
            axpy(1, self.of(copy) + stride * start, lanes + stride * start, stride * (end - start))
        for vector in range(self.inputs.shape[0]):
            for csf in range(start, end):
                self.outputs[vector, csf] = lanes[stride * csf + self.width + vector]


# Packed rows of one thread.
cdef cppclass TileScratch:
    Vector[u64] tile[2]  # STRONG and WEAK
    int parts  # those that the current task still wants


@cython.final
cdef class ProductReceiver(RowReceiver):
    cdef Lanes lanes
    cdef const u8[::1] parts  # by task: those to multiply
    cdef Vector[TileScratch] scratch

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
        multiply_tile(tile.data(), tile.size(), self.lanes.of(thread), self.lanes.width)
        tile.clear()
        return True
