"""The mean field of a density matrix, straight from the packed two-electron integrals."""

from cython.parallel cimport prange

from common cimport triangle

import numpy as np


cdef void add_slab(
    const double* packed, const double* density, double* field, int i, int n, double charge
) noexcept nogil:
    """The integrals (ij|kl) whose highest index is i. Each stands for eight, fewer where indices coincide."""
    cdef const double* value = packed + triangle(triangle(i, 0), 0)
    cdef double scaled, coulomb, on_ik, on_jk
    cdef int j, k, l, last
    for j in range(i + 1):
        for k in range(i + 1):
            last = j if k == i else k
            coulomb = on_ik = on_jk = 0
            for l in range(last + 1):
                if value[l] != 0:
                    scaled = value[l] / ((1 + (i == j)) * (1 + (k == l)) * (1 + (k == i and l == j)))
                    coulomb += scaled * density[k * n + l]
                    on_ik += scaled * density[j * n + l]
                    on_jk += scaled * density[i * n + l]
                    field[k * n + l] += 4 * charge * scaled * density[i * n + j]
                    field[j * n + l] -= scaled * density[i * n + k]
                    field[i * n + l] -= scaled * density[j * n + k]
            field[i * n + j] += 4 * charge * coulomb
            field[i * n + k] -= on_ik
            field[j * n + k] -= on_jk
            value += last + 1


def two_electron_field(const double[::1] packed, density, int threads, double charge=1):
    """G_pq = sum_rs (charge (pq|rs) - (pr|sq) / 2) D_rs for a symmetric D. A spin density has no charge.

    The sum's order does not depend on the threads.
    """
    cdef const double[:, ::1] matrix = np.ascontiguousarray(density)
    cdef int i, n = matrix.shape[0]
    cdef double[:, :, ::1] slabs = np.zeros((n, n, n))
    for i in prange(n - 1, -1, -1, nogil=True, schedule="dynamic", num_threads=threads):
        add_slab(&packed[0], &matrix[0, 0], &slabs[i, 0, 0], i, n, charge)
    total = np.sum(slabs, axis=0)
    return (total + total.T) / 2
