"""Bond orbitals: the occupied and the empty natural orbitals, each localized apart.

An extended molecule's correlation is a product of local pieces, which takes far fewer CSFs in such orbitals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals, triangle
from ...model.space import N_IRREPS
from ...runtime.resources import Resources
from ...runtime.trace import stage
from .localization import exchange_order, localize
from .policy import ORBITALS
from .rotations import rotate


@dataclass(frozen=True)
class BondPolicy:
    """When bond orbitals are tried, and which symmetry they keep."""

    # In electrons. An orbital with a smaller hole is core, and would only pass its energy on to the bonds.
    least_hole: float = 1e-3
    # Localization must raise the occupied orbitals' sum of (ii|ii) by this factor to be worth a trial.
    least_contraction: float = 1.4
    # A symmetry operation is kept if that costs under this share of the rise, as a molecule's plane does.
    symmetry_price: float = 0.1
    tolerance: float = 1e-5  # in Eh, of that sum; the optimization that follows moves the orbitals further


BONDS = BondPolicy()


def _localized(integrals: Integrals, blocks: Ints) -> tuple[Floats, float]:
    """Return the rotation within blocks, and the sum of (ii|ii) after it."""
    turn = localize(integrals, blocks, BONDS.tolerance)
    return turn, float(np.trace(integrals.rotated(turn).coulomb))


def _parities(blocks: Ints, operations: int) -> Ints:
    """Return the blocks that remain if only the operations with a bit in `operations` are kept."""
    odd = [np.bitwise_count(blocks & each) % 2 << each for each in range(N_IRREPS) if operations >> each & 1]
    remaining: Ints = (blocks // N_IRREPS << N_IRREPS) + np.sum(odd, axis=0, dtype=np.int64)
    return remaining


def _cheap_operations(occupied: Integrals, blocks: Ints) -> int:
    """Return a bit for each symmetry operation that localization can keep.

    Operation g changes the sign of the orbitals whose irrep has an odd number of bits in common with g.
    """
    before, freely = np.trace(occupied.coulomb), _localized(occupied, _parities(blocks, 0))[1]
    kept = 0
    for operation in range(1, N_IRREPS):
        held = _localized(occupied, _parities(blocks, kept | 1 << operation))[1]
        kept |= (freely - held <= BONDS.symmetry_price * (freely - before)) << operation
    return kept


def _antibonds(integrals: Integrals, n_bonds: int, blocks: Ints) -> Floats:
    """Return the rotation of the empty orbitals, which follow the bonds, that gives each bond its partner.

    That is the orbital with the largest exchange integral. Localized on their own, the empty orbitals of a ring
    could take another Kekule structure than the bonds have.
    """
    pairs = integrals.pair_index[:n_bonds, n_bonds:]
    values, vectors = np.linalg.eigh(integrals.two_electron[triangle(pairs[:, :, None], pairs[:, None, :])])
    turn = np.eye(pairs.shape[1])
    for block in np.unique(blocks[n_bonds:]):
        empty, bonds = np.flatnonzero(blocks[n_bonds:] == block), np.flatnonzero(blocks[:n_bonds] == block)
        strongest = bonds[np.argsort(-values[bonds, -1].round(7), kind="stable")[: len(empty)]]
        left, _, right = np.linalg.svd(vectors[strongest, :, -1][:, empty].T)
        left[:, : len(strongest)] = left[:, : len(strongest)] @ right
        turn[np.ix_(empty, empty)] = left
    return turn


@stage("localization")
def bond_orbitals(
    integrals: Integrals, natural: Floats, occupations: Floats, blocks: Ints, resources: Resources, *, symmetric: bool
) -> Floats | None:
    """Return bond orbitals in their coupling order, or None if the molecule is too compact to gain from them.

    `natural` has the natural orbitals by falling occupation, and `blocks` their irreps and groups. Unless
    `symmetric`, irreps are mixed where that makes the bonds much more local, and None means that it does not.
    """
    closed = np.flatnonzero((occupations > ORBITALS.open_shell[1]) & (occupations < 2 - BONDS.least_hole))
    empty = np.flatnonzero(occupations <= ORBITALS.open_shell[0])
    if len(closed) < 2 or not len(empty):
        return None
    occupied, orbitals = rotate(integrals, natural[:, closed], resources), natural.copy()
    if not symmetric:
        fewer = _parities(blocks, _cheap_operations(occupied, blocks[closed]))
        if len(np.unique(fewer)) == len(np.unique(blocks)):
            return None
        blocks = fewer
    turn, repulsion = _localized(occupied, blocks[closed])
    if repulsion < BONDS.least_contraction * np.trace(occupied.coulomb):
        return None
    orbitals[:, closed] = natural[:, closed] @ turn
    # Each further shell of as many empty orbitals as there are bonds is localized apart, which keeps their ranking.
    shells = [empty[start : start + len(closed)] for start in range(0, len(empty), len(closed))]
    valence = np.concatenate([closed, shells[0]])
    turn = _antibonds(rotate(integrals, orbitals[:, valence], resources), len(closed), blocks[valence])
    orbitals[:, shells[0]] = orbitals[:, shells[0]] @ turn
    for shell in [np.arange(closed[-1] + 1, empty[0]), *shells]:
        if len(shell) > 1:
            turn = localize(rotate(integrals, orbitals[:, shell], resources), blocks[shell], BONDS.tolerance)
            orbitals[:, shell] = orbitals[:, shell] @ turn
    valence = np.arange(closed[0], shells[0][-1] + 1)
    orbitals[:, valence] = orbitals[
        :, valence[exchange_order(rotate(integrals, orbitals[:, valence], resources).exchange)]
    ]
    return orbitals
