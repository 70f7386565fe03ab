"""Localized orbitals and their coupling order, from the integrals alone."""

from __future__ import annotations

import numpy as np

from ..._kernels.jacobi import localizing_sweep
from ...model.arrays import Floats, Ints
from ...model.cholesky import cholesky_vectors
from ...model.integrals import Integrals
from .policy import ORBITALS


def localize(integrals: Integrals, blocks: Ints, tolerance: float = 1e-7) -> Floats:
    """Return the rotation within blocks that maximizes the sum of (ii|ii), after Edmiston and Ruedenberg.

    `tolerance`, in Eh, is the gain of the last sweep. The integrals are taken ten times as finely.
    """
    vectors, rotation = np.ascontiguousarray(cholesky_vectors(integrals, tolerance / 10).T), np.eye(len(blocks))
    for _ in range(ORBITALS.localization_sweeps if vectors.size else 0):
        if localizing_sweep(vectors, rotation, blocks.astype(np.int64), tolerance / 100) < tolerance:
            break
    return rotation


def nearest_basis(orbitals: Floats) -> Floats:
    """Return the orthonormal basis of the orbitals' span that is closest to some of the input's own."""
    left, chosen = orbitals @ orbitals.T, []
    for _ in orbitals.T:
        chosen.append(pivot := int(np.diag(left).round(6).argmax()))
        left -= np.outer(left[pivot], left[pivot]) / left[pivot, pivot]
    first, _, second = np.linalg.svd(orbitals[sorted(chosen)].T)
    basis: Floats = orbitals @ first @ second
    return basis


def exchange_order(exchange: Floats) -> Ints:
    """Return an order in which orbitals with large exchange integrals, those of one atom, are neighbours."""
    if len(exchange) < 3:
        return np.arange(len(exchange))
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import

    closeness = np.log(np.abs(exchange[np.triu_indices(len(exchange), 1)]) + 1e-9).round(6)
    order: Ints = leaves_list(linkage(closeness.max() - closeness, "average", optimal_ordering=True))
    return order.astype(np.int64)
