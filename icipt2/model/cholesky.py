"""The repulsion as a sum of squares: (pq|rs) = sum_k L[k, pq] L[k, rs]."""

from __future__ import annotations

import numpy as np

from .arrays import Floats
from .integrals import Integrals, triangle


def cholesky_vectors(integrals: Integrals, tolerance: float) -> Floats:
    """Return L as [vector, packed pair]. If the repulsion is positive, no integral is missed by more than `tolerance`.

    The pivots are rounded, so that symmetry partners are taken in the same order on every machine.
    """
    pairs = np.arange(integrals.pair_index.max() + 1)
    missing = integrals.two_electron[triangle(pairs, pairs)]
    vectors, count = np.empty((min(len(pairs), 4 * integrals.n_orbitals), len(pairs))), 0
    while count < len(pairs) and missing[pivot := int(missing.round(13).argmax())] > tolerance:
        if count == len(vectors):
            vectors = np.vstack([vectors, np.empty((count // 2 + 1, len(pairs)))])
        row = integrals.pair_rows(pairs[pivot : pivot + 1])[0] - vectors[:count, pivot] @ vectors[:count]
        vectors[count] = row / np.sqrt(missing[pivot])
        missing, count = missing - vectors[count] ** 2, count + 1
    return vectors[:count]


def repulsion_from(vectors: Floats) -> Floats:
    """Return the packed integrals that vectors [vector, packed pair] stand for."""
    n_pairs = vectors.shape[1]
    packed, step = np.empty(triangle(n_pairs, 0)), max(1, (1 << 22) // n_pairs)
    for start in range(0, n_pairs, step):
        end = min(start + step, n_pairs)
        rows = vectors[:, start:end].T @ vectors[:, :end]
        packed[triangle(start, 0) : triangle(end, 0)] = rows[np.arange(end) <= np.arange(start, end)[:, None]]
    return packed
