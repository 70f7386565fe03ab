"""Mixed valence: which orbitals of which atoms take the electrons beyond half-filled shells, or the holes.

A mean field that may relax traps each such electron on one atom, and misses what it gains by moving between parallel
atoms. So placements are ranked in orbitals that favour none: those of the field with the electrons spread evenly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..start.policy import CLUSTERS
from ..tracking import diagonalize_in_blocks
from .centres import Centres
from .coupling_order import orbital_order
from .fixed_occupations import Occupied


@dataclass(frozen=True)
class Placement:
    """A determinant of the atoms' shells. `signs` are the atoms' spins, and `density` is over the centres' orbitals."""

    energy: float
    signs: Ints
    density: Floats
    ligand_field: Floats


def _arrangements(centres: Centres, spin: int) -> Iterator[tuple[Ints, list[int]]]:
    """Yield the atoms' spins, each with the numbers of up electrons in the shells whose M comes nearest to the spin."""
    sizes, (holes, extra) = np.bincount(centres.open_atoms), centres.carriers
    electrons, found = int(sizes.sum()) + extra - holes, []
    for rest in product((1, -1), repeat=min(len(sizes), CLUSTERS.most_arrangements.bit_length()) - 1):
        signs = np.resize((1, *rest), len(sizes))
        up, down = int(sizes[signs > 0].sum()), int(sizes[signs < 0].sum())
        counts = range(max(up - holes, electrons - up - down), min(up + extra, up + down, electrons) + 1)
        found.append((signs, {count: abs(abs(2 * count - electrons) - spin) for count in counts}))
    nearest = min(miss for _, misses in found for miss in misses.values())
    for signs, misses in found:
        if counts_of_spin := [count for count, miss in misses.items() if miss == nearest]:
            yield signs, counts_of_spin


def rank_placements(
    integrals: Integrals, centres: Centres, blocks: Ints, spin: int, resources: Resources
) -> list[Placement]:
    """Return the placements for a total spin 2S, the lowest first. `integrals` are over the centres' orbitals."""
    shell, n = np.flatnonzero(centres.filling == 1), integrals.n_orbitals
    allowed, in_shell = blocks[:, None] == blocks, np.outer(*[centres.filling == 1] * 2)
    electrons, placements = len(shell) + centres.carriers[1] - centres.carriers[0], []
    for signs, counts in _arrangements(centres, spin):
        even = centres.even_occupations
        even[:, shell] = np.where(signs[centres.open_atoms] > 0, even[:, shell], even[::-1, shell])
        spread = Occupied(np.array([np.eye(n)] * 2), even).relaxed(integrals, allowed, resources)
        focks = spread.orbitals.mT @ spread.field(integrals, resources).focks @ spread.orbitals
        apart = np.where(centres.filling == 1, blocks, -1 - np.arange(n))
        levels, turns = map(np.array, zip(*(diagonalize_in_blocks(fock, apart) for fock in focks), strict=True))
        ranks = shell[np.argsort(levels[:, shell].round(8), axis=1, kind="stable")]
        for up in counts:
            filled = even.copy()
            for side, count in enumerate((up, electrons - up)):
                filled[side, ranks[side]] = np.arange(len(shell)) < count
            placed = Occupied(spread.orbitals @ turns, filled).relaxed(integrals, allowed & in_shell, resources)
            within = spread.orbitals.mT @ placed.orbitals
            density = (within * filled[:, None] @ within.mT).sum(axis=0)
            placements.append(Placement(placed.field(integrals, resources).energy, signs, density, focks.mean(axis=0)))
    return sorted(placements, key=lambda placement: round(placement.energy, 7))


def placement_orbitals(
    integrals: Integrals, centres: Centres, blocks: Ints, placement: Placement, resources: Resources
) -> Floats:
    """Return orbitals relaxed for a placement, over the centres' and in coupling order. Each stays on its atom."""
    n, in_shell = integrals.n_orbitals, centres.filling == 1
    by_atom = np.where(in_shell, blocks * n + centres.atoms, -1 - np.arange(n))
    turn = diagonalize_in_blocks(placement.density - CLUSTERS.ligand_field_weight * placement.ligand_field, by_atom)[1]
    electrons = np.diag(turn.T @ placement.density @ turn)
    parallel = Occupied(np.array([turn] * 2), np.array([electrons.clip(0, 1), (electrons - 1).clip(0, 1)]))
    free = (blocks[:, None] == blocks) & ~np.outer(in_shell, in_shell)
    orbitals = parallel.relaxed(integrals, free, resources, restricted=True).orbitals[0]
    unpaired = np.bincount(centres.open_atoms, (1 - np.abs(electrons - 1))[in_shell])
    signs = placement.signs * (1 if np.round(placement.signs @ unpaired, 6) >= 0 else -1)
    # Within an atom the orbitals stand by their electrons, and then by their energy.
    rank = np.lexsort((np.diag(turn.T @ placement.ligand_field @ turn).round(6), -electrons.round(1)))
    ranked = replace(centres, filling=centres.filling[rank], atoms=centres.atoms[rank])
    order = np.lexsort((-unpaired.round(3), -signs))
    return np.asarray(orbitals[:, rank[orbital_order(ranked, order, signs)]])
