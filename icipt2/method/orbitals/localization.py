"""Localized orbitals and their coupling order, from the integrals alone."""

from __future__ import annotations

import numpy as np

from ..._kernels.jacobi import localizing_sweep
from ...model.arrays import Floats, Ints
from ...model.cholesky import cholesky_vectors
from ...model.integrals import Integrals

# Natural occupations between these count as open shells, which are worth localizing.
OPEN_SHELL = (0.35, 1.65)
MAX_SWEEPS = 60  # ends a sweep that creeps along a flat direction
# More orbitals than this are not localized together: the time grows as the fourth power of their number.
MAX_LOCALIZED = 40


def localize(integrals: Integrals, blocks: Ints, tolerance: float = 1e-7) -> Floats:
    """Return the rotation within blocks that maximizes the sum of (ii|ii), after Edmiston and Ruedenberg.

    `tolerance`, in Eh, is the gain of the last sweep. The integrals are taken ten times as finely.
    """
    vectors, rotation = np.ascontiguousarray(cholesky_vectors(integrals, tolerance / 10).T), np.eye(len(blocks))
    for _ in range(MAX_SWEEPS if vectors.size else 0):
        if localizing_sweep(vectors, rotation, blocks.astype(np.int64), tolerance / 100) < tolerance:
            break
    return rotation


def nearest_basis(orbitals: Floats) -> Floats:
    """The orthonormal basis of their span that is closest to some of the given orbitals, which may be local already."""
    left, chosen = orbitals @ orbitals.T, []
    for _ in orbitals.T:
        chosen.append(pivot := int(np.diag(left).round(6).argmax()))
        left -= np.outer(left[pivot], left[pivot]) / left[pivot, pivot]
    first, _, second = np.linalg.svd(orbitals[sorted(chosen)].T)
    basis: Floats = orbitals @ first @ second
    return basis


def exchange_order(exchange: Floats) -> Ints:
    """A chain in which orbitals with large exchange integrals, those of one atom, are neighbours."""
    if len(exchange) < 3:
        return np.arange(len(exchange))
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import

    closeness = np.log(np.abs(exchange[np.triu_indices(len(exchange), 1)]) + 1e-9).round(6)
    order: Ints = leaves_list(linkage(closeness.max() - closeness, "average", optimal_ordering=True))
    return order.astype(np.int64)
