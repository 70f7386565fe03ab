"""The atoms that carry a cluster's local spins, and localized orbitals for them, from the integrals alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Bools, Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..start.fillings import DECIMALS
from ..start.mean_field import relax
from ..start.spin_field import SpinField, high_spin_filling, relax_spins
from ..start.spin_model import atoms_of
from ..tracking import diagonalize_in_blocks
from .localization import MAX_LOCALIZED, localize, nearest_basis
from .rotations import rotate

NO_ATOM = -1
# An orbital is an atom's with this much of its weight there. One that two atoms share has a half.
OWN_WEIGHT = 0.6


@dataclass(frozen=True)
class Centres:
    """For each column of `orbitals`: its electrons in the state of highest spin, and the atom that it is nearest to.

    Closed and empty orbitals beyond those that are localized have NO_ATOM.
    """

    orbitals: Floats
    filling: Bytes
    atoms: Ints

    @property
    def open_atoms(self) -> Ints:
        return self.atoms.compress(self.filling == 1)

    def atoms_in(self, rotation: Floats) -> Ints:
        """For each of some other orbitals, the atom whose open shells hold most of it, if any does."""
        weights = (rotation.T @ self.orbitals[:, self.filling == 1]) ** 2 @ np.eye(self.atoms.max() + 1)[
            self.open_atoms
        ]
        return np.where(weights.max(axis=1).round(6) > OWN_WEIGHT, weights.argmax(axis=1), NO_ATOM)

    def are_apart_in(self, rotation: Floats) -> bool:
        """Whether each atom has as many of those orbitals as it has open shells."""
        atoms = self.atoms_in(rotation)
        return np.array_equal(np.sort(atoms[atoms != NO_ATOM]), np.sort(self.open_atoms))


def find_centres(integrals: Integrals, electrons: int, blocks: Ints, resources: Resources) -> Centres | None:
    """None unless many parallel spins lie below the restricted mean field, and are on several atoms."""
    start = high_spin_filling(integrals, electrons)
    if start is None or np.count_nonzero(start == 1) > MAX_LOCALIZED:
        return None
    # In an order of their own, so that the file's changes neither these orbitals nor anything that follows.
    order = np.lexsort(np.round([np.diag(integrals.coulomb), np.diag(integrals.one_electron)], DECIMALS))
    sorting = np.eye(len(order))[:, order]
    found = _from_filling(rotate(integrals, sorting, resources), start[order], blocks[order], resources)
    return replace(found, orbitals=sorting @ found.orbitals) if found else None


def _from_filling(integrals: Integrals, start: Bytes, blocks: Ints, resources: Resources) -> Centres | None:
    field = relax_spins(integrals, np.array([np.diag(start > 0), np.diag(start > 1)], float), blocks, resources)
    if resources.communicator.broadcast(field.energy) > relax(integrals, start, blocks, resources).energy:
        return None
    orbitals, filling, localized = resources.communicator.broadcast(_localized(integrals, field, blocks))
    exchange, opens = rotate(integrals, orbitals, resources).exchange, filling == 1
    open_atoms = atoms_of(exchange[np.ix_(opens, opens)])
    if not open_atoms.any():
        return None
    closeness = exchange[:, opens] @ np.eye(open_atoms.max() + 1)[open_atoms]
    atoms = np.where(localized, closeness.round(6).argmax(axis=1), NO_ATOM)
    atoms[opens] = open_atoms
    return Centres(orbitals, filling, atoms)


def _localized(integrals: Integrals, field: SpinField, blocks: Ints) -> tuple[Floats, Bytes, Bools]:
    """The closed, open and empty natural orbitals, each localized apart: those nearest the gap, if there are many."""
    occupations, orbitals = diagonalize_in_blocks(field.densities.sum(axis=0), blocks)
    filling = np.rint(occupations).astype(np.uint8)
    energies, turn = diagonalize_in_blocks(orbitals.T @ field.focks.mean(axis=0) @ orbitals, 3 * blocks + filling)
    orbitals, localized = orbitals @ turn, np.zeros(len(blocks), bool)
    for electrons in range(3):
        members = np.flatnonzero(filling == electrons)
        members = np.sort(members[np.argsort((1 - electrons) * energies[members], kind="stable")[:MAX_LOCALIZED]])
        for block in np.unique(blocks[members]):
            part = members[blocks[members] == block]
            start = nearest_basis(orbitals[:, part])
            orbitals[:, part] = start @ localize(integrals.rotated(start).unpacked(), blocks[part])[0]
        localized[members] = True
    return orbitals, filling, localized
