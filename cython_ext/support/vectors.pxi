# Products of a few very long vectors, for the eigensolver. BLAS threads would compete with ours,
# and fixed slabs make the sums independent of the thread count.
#
# Uses: tasks
# Provides: overlaps, combine, add_scaled, precondition

cdef enum:
    SLAB = 8192  # one task: long enough to hide its scheduling, short enough to share out a small space
    STRIP = 512  # strips of all vectors fit in cache together


@cython.final
cdef class VectorJob:
    cdef Vector[const double*] left, right
    cdef double[:, ::1] combined
    cdef const double[:, ::1] weights
    cdef double[:, :, ::1] partial
    cdef i64 length
    cdef bint accumulate, signed_gaps
    cdef double shift, smallest

    cdef void overlap_slab(self, i64 slab, int thread) noexcept nogil:
        cdef i64 strip, start
        for strip in range(SLAB // STRIP):
            start = min(slab * SLAB + strip * STRIP, self.length)
            overlap_rows(
                self.left.data(), self.left.size(), self.right.data(), self.right.size(),
                &self.partial[slab, 0, 0], start, min(start + STRIP, self.length),
            )

    cdef void combine_slab(self, i64 slab, int thread) noexcept nogil:
        cdef i64 strip, start
        for strip in range(SLAB // STRIP):
            start = min(slab * SLAB + strip * STRIP, self.length)
            combine_rows(
                &self.weights[0, 0], self.weights.shape[0], self.left.data(), self.left.size(),
                &self.combined[0, 0], self.length, start, min(start + STRIP, self.length), self.accumulate,
            )

    cdef void scale_slab(self, i64 slab, int thread) noexcept nogil:
        cdef const double* factors = self.right[0]
        cdef const double* source
        cdef double* out
        cdef size_t row
        cdef i64 at
        for row in range(self.left.size()):
            source, out = self.left[row], &self.combined[row, 0]
            for at in range(slab * SLAB, min((slab + 1) * SLAB, self.length)):
                out[at] += factors[at] * source[at]

    cdef void precondition_slab(self, i64 slab, int thread) noexcept nogil:
        cdef const double* diagonal = self.right[0]
        cdef double* out = &self.combined[0, 0]
        cdef double gap, shift = self.shift, smallest = self.smallest, flipped = -1 if self.signed_gaps else 1
        cdef i64 at
        for at in range(slab * SLAB, min((slab + 1) * SLAB, self.length)):
            gap = diagonal[at] - shift
            out[at] *= (1 if gap >= 0 else flipped) / max(fabs(gap), smallest)

    cdef int run(self, Task task, int threads, i64 written=0) except -1:
        """A vector that is `written` is read too, as the cache fetches its lines first."""
        cdef i64 size = 8 * self.length * (self.left.size() + self.right.size() + 2 * written)
        run_tasks(task, <void*>self, pieces_of(self.length, SLAB), threads_for(size, threads), DIVIDED, 0, 1, True)
        return note_bytes(size)


cdef i64 list_rows(list blocks, Vector[const double*]* rows) except -1:
    cdef const double[:, ::1] block
    cdef i64 row, length = blocks[0].shape[1]
    for block in blocks:
        if block.shape[1] != length:
            raise ValueError("vectors differ in length")
        for row in range(block.shape[0]):
            rows.push_back(&block[row, 0])
    return length


def overlaps(list left, list right, int threads):
    """vstack(left) @ vstack(right).T, without stacking."""
    cdef VectorJob job = VectorJob()
    job.length = min(list_rows(left, &job.left), list_rows(right, &job.right))
    job.partial = partial = np.zeros(((job.length + SLAB - 1) // SLAB, job.left.size(), job.right.size()))
    if partial.size:
        job.run(<Task>VectorJob.overlap_slab, threads)
    return partial.sum(axis=0)


def combine(weights, list blocks, double[:, ::1] out, bint accumulate, int threads):
    """Write, or add, weights @ vstack(blocks) to out, without stacking."""
    cdef VectorJob job = VectorJob()
    job.length = list_rows(blocks, &job.left)
    if weights.shape != (out.shape[0], job.left.size()) or out.shape[1] != job.length:
        raise ValueError("weights do not match the vectors")
    job.weights, job.combined, job.accumulate = np.ascontiguousarray(weights), out, accumulate
    if weights.size:
        job.run(<Task>VectorJob.combine_slab, threads, out.shape[0])
    elif not accumulate:
        out[:, :] = 0


def add_scaled(out, factors, vectors, int threads):
    """out += factors * vectors"""
    cdef VectorJob job = VectorJob()
    job.length = min(list_rows([vectors], &job.left), list_rows([factors[None]], &job.right))
    job.combined = out
    job.run(<Task>VectorJob.scale_slab, threads, len(out))


def precondition(residual, diagonal, double shift, double smallest, bint signed_gaps, int threads):
    """residual /= diagonal - shift, kept away from zero, and positive unless `signed_gaps`."""
    cdef VectorJob job = VectorJob()
    job.length = list_rows([diagonal[None]], &job.right)
    job.combined, job.shift, job.smallest, job.signed_gaps = residual[None], shift, smallest, signed_gaps
    job.run(<Task>VectorJob.precondition_slab, threads, 1)
