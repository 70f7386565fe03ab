"""Localized orbitals and their coupling order, from the integrals alone."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...model.arrays import Floats, Ints

MAX_SWEEPS = 60  # ends a sweep that creeps along a flat direction
# Jacobi sweeps in NumPy take seconds beyond this many orbitals.
MAX_LOCALIZED = 40


def localize(two_electron: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """Maximizes the sum of (ii|ii) by Jacobi rotations within blocks (Edmiston and Ruedenberg).

    Takes four-index integrals, and returns the rotation and the new exchange matrix.
    """
    eri, rotation = two_electron.copy(), np.eye(len(blocks))
    pairs = [[p, q] for p, q in combinations(range(len(blocks)), 2) if blocks[p] == blocks[q]]
    for _ in range(MAX_SWEEPS):
        gained = 0.0
        for pair in pairs:
            p, q = pair
            a = eri[p, q, p, q] - (eri[p, p, p, p] - 2 * eri[p, p, q, q] + eri[q, q, q, q]) / 4
            # Rounded, so that noise does not choose the way down from a symmetric saddle point.
            b = round(eri[p, p, p, q] - eri[q, q, p, q], 9) + 0.0
            if (gain := a + np.hypot(a, b)) > 1e-9:
                angle = np.arctan2(b, -a) / 4
                turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                rotation[:, pair] = rotation[:, pair] @ turn
                for axis in range(4):
                    view = np.moveaxis(eri, axis, -1)
                    view[..., pair] = view[..., pair] @ turn
                gained += gain
        if gained < 1e-7:
            break
    return rotation, np.einsum("pqqp->pq", eri)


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
