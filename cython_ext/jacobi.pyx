"""Jacobi rotations that localize orbitals, on the Cholesky vectors of their repulsion."""

from libc.math cimport atan2, cos, fabs, hypot, sin


cdef inline double* vectors_of(double[:, ::1] vectors, int p, int q) noexcept nogil:
    return &vectors[p * (p + 1) // 2 + q if p > q else q * (q + 1) // 2 + p, 0]


cdef void turn_pair(double[:, ::1] vectors, int n, int p, int q, double c, double s) noexcept nogil:
    cdef double* first
    cdef double* second
    cdef double* mixed = vectors_of(vectors, p, q)
    cdef double x, y, z
    cdef int r, k, count = vectors.shape[1]
    for r in range(n):
        if r != p and r != q:
            first, second = vectors_of(vectors, p, r), vectors_of(vectors, q, r)
            for k in range(count):
                x, y = first[k], second[k]
                first[k], second[k] = c * x + s * y, c * y - s * x
    first, second = vectors_of(vectors, p, p), vectors_of(vectors, q, q)
    for k in range(count):
        x, y, z = first[k], second[k], mixed[k]
        first[k], second[k] = c * c * x + s * s * y + 2 * c * s * z, s * s * x + c * c * y - 2 * c * s * z
        mixed[k] = c * s * (y - x) + (c * c - s * s) * z


def localizing_sweep(double[:, ::1] vectors, double[:, ::1] rotation, const long long[::1] blocks, double least_gain):
    """Turn each pair of orbitals in one block to the largest (pp|pp) + (qq|qq), and return the total gain.

    `vectors` is [packed pair, vector]. It and the columns of `rotation` are changed in place.
    """
    cdef int p, q, k, n = blocks.shape[0]
    cdef double a, b, half, angle, c, s, x, y, gained = 0
    cdef double* first
    cdef double* second
    cdef double* mixed
    for p in range(n):
        for q in range(p + 1, n):
            if blocks[p] != blocks[q]:
                continue
            first, second, mixed = vectors_of(vectors, p, p), vectors_of(vectors, q, q), vectors_of(vectors, p, q)
            a = b = 0
            for k in range(vectors.shape[1]):
                half = (first[k] - second[k]) / 2
                a += mixed[k] * mixed[k] - half * half
                b += 2 * mixed[k] * half
            if fabs(b) < 1e-9:  # noise must not choose the way down from a symmetric saddle point
                b = 0
            if a + hypot(a, b) > least_gain:
                gained += a + hypot(a, b)
                angle = atan2(b, -a) / 4
                c, s = cos(angle), sin(angle)
                turn_pair(vectors, n, p, q, c, s)
                for k in range(rotation.shape[0]):
                    x, y = rotation[k, p], rotation[k, q]
                    rotation[k, p], rotation[k, q] = c * x + s * y, c * y - s * x
    return gained
