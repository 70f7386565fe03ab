# Two uses of the rows that store nothing: a small H in full, and a count of the elements by size.
#
# Uses: rows
# Provides: dense_half, count_by_size

@cython.final
cdef class DenseReceiver(RowReceiver):
    cdef double[:, ::1] matrix

    cdef bint take(self, u32 row, RowScratch* built, int thread) noexcept nogil:
        cdef int part
        cdef size_t at
        for part in range(2):
            for at in range(built.length[part]):
                self.matrix[row, built.row[part][at].partner] = built.row[part][at].value
        return True


@cython.final
cdef class CountingReceiver(RowReceiver):
    cdef double[:, ::1] counts  # [thread, exponent]

    cdef bint take(self, u32 row, RowScratch* built, int thread) noexcept nogil:
        cdef int part, exponent
        cdef size_t at
        for part in range(2):
            for at in range(built.length[part]):
                frexp(built.row[part][at].value, &exponent)
                self.counts[thread, min(max(1 - exponent, 0), 63)] += 1
        return True


def dense_half(Rows rows):
    """The elements in full precision, each on one side of the diagonal."""
    cdef DenseReceiver receiver = DenseReceiver()
    receiver.matrix = result = np.zeros((rows.space.n_csfs, rows.space.n_csfs))
    rows.send_to(receiver)
    return result


def count_by_size(Rows rows):
    """Item k counts the elements from 2^-k up to twice that."""
    cdef CountingReceiver receiver = CountingReceiver()
    receiver.counts = result = np.zeros((rows.threads, 64))
    rows.send_to(receiver)
    return result.sum(axis=0)
