"""The atoms that carry a cluster's local spins, and localized orbitals for them, from the integrals alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..start.fillings import DECIMALS
from ..start.mean_field import relax
from ..start.policy import CLUSTERS
from ..start.spin_field import SpinField, high_spin_filling, relax_spins
from ..start.spin_model import atoms_of
from ..tracking import diagonalize_in_blocks
from .fixed_occupations import Occupied
from .localization import localize, nearest_basis
from .policy import ORBITALS
from .rotations import rotate

NO_ATOM = -1


@dataclass(frozen=True)
class Centres:
    """A cluster's localized orbitals, each with its electrons in the state of highest spin and its nearest atom.

    Closed and empty orbitals beyond those that are localized have NO_ATOM. With mixed valence, all orbitals of an
    atom's shell have the filling 1, and `carriers` counts the holes and the further electrons in those shells.
    """

    orbitals: Floats
    filling: Bytes
    atoms: Ints
    carriers: tuple[int, int] = (0, 0)

    @property
    def even_occupations(self) -> Floats:
        """The highest spin's occupations as [up or down, orbital], with the carriers spread evenly."""
        holes, extra = np.divide(self.carriers, np.count_nonzero(self.filling == 1))
        return np.array([[0, 1 - holes, 1], [0, extra, 1]])[:, self.filling]

    @property
    def open_atoms(self) -> Ints:
        """The atom of each open orbital."""
        return self.atoms.compress(self.filling == 1)

    def atoms_in(self, rotation: Floats) -> Ints:
        """Return for each of some other orbitals the atom whose open shells hold most of it, or NO_ATOM."""
        weights = (rotation.T @ self.orbitals[:, self.filling == 1]) ** 2 @ np.eye(self.atoms.max() + 1)[
            self.open_atoms
        ]
        return np.where(weights.max(axis=1).round(6) > CLUSTERS.own_weight, weights.argmax(axis=1), NO_ATOM)

    def are_apart_in(self, rotation: Floats) -> bool:
        """Return whether each atom has as many of some other orbitals as it has open shells."""
        atoms = self.atoms_in(rotation)
        return np.array_equal(np.sort(atoms[atoms != NO_ATOM]), np.sort(self.open_atoms))


def find_centres(integrals: Integrals, electrons: int, blocks: Ints, resources: Resources) -> Centres | None:
    """Return a cluster's atoms and localized orbitals, or None if the molecule is no cluster.

    It is one if many parallel spins on several atoms lie below the restricted mean field.
    """
    found = [_high_spin(integrals, electrons, start, blocks, resources) for start in _starts(integrals, blocks)]
    fields = [each for each in found if each]
    if not fields:
        return None
    # The same solution from another start is no better for being converged a little further.
    lowest = min(each[0].energy for each in fields)
    field, start = next(each for each in fields if each[0].energy < lowest + CLUSTERS.same_field)
    own, own_blocks = rotate(integrals, start, resources), blocks[np.abs(start).argmax(axis=0)]
    centres = resources.communicator.on_first_rank(lambda: _from_field(own, field, own_blocks, resources.alone()))
    return replace(centres, orbitals=start @ centres.orbitals) if centres else None


def _starts(integrals: Integrals, blocks: Ints) -> Iterator[Floats]:
    """Yield orbitals in which open shells might show: the given ones, and localized ones that do not depend on them."""
    yield np.eye(len(blocks))
    if len(blocks) <= ORBITALS.most_localized:
        bare = diagonalize_in_blocks(integrals.one_electron, blocks)[1]
        order = np.lexsort((np.diag(bare.T @ integrals.one_electron @ bare).round(DECIMALS), blocks))
        yield bare[:, order] @ localize(integrals.rotated(bare[:, order]), blocks[order], CLUSTERS.rough_localization)


def _high_spin(
    integrals: Integrals, electrons: int, start: Floats, blocks: Ints, resources: Resources
) -> tuple[SpinField, Floats] | None:
    """Return the mean field of many parallel spins and the orbitals that it is over, if it beats the restricted one."""
    start = resources.communicator.broadcast(start)
    own = rotate(integrals, start, resources)
    filling = high_spin_filling(own, electrons)
    if filling is None or np.count_nonzero(filling == 1) > ORBITALS.most_localized:
        return None
    # In an order of their own, so that the file's changes neither these orbitals nor anything that follows.
    order = np.lexsort(np.round([np.diag(own.coulomb), np.diag(own.one_electron)], DECIMALS))
    start, filling = start[:, order], filling[order]
    own, blocks = rotate(integrals, start, resources), blocks[np.abs(start).argmax(axis=0)]
    fillings = np.unique([filling, _on_compact_orbitals(own, filling)], axis=0)
    densities = [np.array([np.diag(each > 0), np.diag(each > 1)], float) for each in fillings]
    fields = resources.communicator.broadcast([relax_spins(own, each, blocks, resources) for each in densities])
    field = min(fields, key=lambda each: each.energy)
    return (field, start) if field.energy <= relax(own, filling, blocks, resources).energy else None


def _on_compact_orbitals(integrals: Integrals, filling: Bytes) -> Bytes:
    """Move the open shells to the most compact valence orbitals.

    The lowest determinant has often taken electrons from the ligands to the metals, and its mean field stays there.
    """
    sizes = np.diag(integrals.coulomb).round(DECIMALS)
    valence = np.flatnonzero((filling > 0) & (CLUSTERS.shell_size * sizes < sizes[filling == 1].max()))
    moved = np.where(filling > 0, 2, 0).astype(np.uint8)
    moved[valence[np.argsort(-sizes[valence], kind="stable")[: np.count_nonzero(filling == 1)]]] = 1
    return moved


def _from_field(integrals: Integrals, field: SpinField, blocks: Ints, resources: Resources) -> Centres | None:
    occupations, natural = diagonalize_in_blocks(field.densities.sum(axis=0), blocks)
    filling, fock = np.rint(occupations).astype(np.uint8), field.focks.mean(axis=0)
    centres = _localized(integrals, natural, filling, fock, blocks)
    if any((whole := _with_whole_shells(integrals, centres, blocks, resources)).carriers):
        spread = Occupied(np.array([whole.orbitals] * 2), whole.even_occupations)
        spread = spread.relaxed(integrals, blocks[:, None] == blocks, resources, restricted=True)
        mixed = _localized(integrals, spread.orbitals[0], whole.filling, fock, blocks)
        centres = replace(mixed, carriers=whole.carriers) if mixed.open_atoms.any() else centres
    return centres if centres.open_atoms.any() else None


def _with_whole_shells(integrals: Integrals, centres: Centres, blocks: Ints, resources: Resources) -> Centres:
    """Add to the open orbitals the closed and empty ones of the same shells, on one atom or shared between several."""
    filling, opens = centres.filling.copy(), centres.orbitals[:, centres.filling == 1]
    local = integrals.rotated(opens)
    sizes, levels = np.diag(local.coulomb), np.diag(local.one_electron)
    size, typical = np.median(sizes), np.median(local.exchange.sum(axis=1) - sizes)
    if typical < CLUSTERS.same_atom * size:  # each atom has one orbital, and a hole in it leaves no spin
        return centres
    exchange = -2 * two_electron_field(integrals.two_electron, opens @ opens.T, resources.threads, 0.0)
    classes = np.where(filling == 1, -1 - np.arange(len(blocks)), 3 * blocks + filling)
    values, turn = diagonalize_in_blocks(centres.orbitals.T @ exchange @ centres.orbitals, classes)
    orbitals = centres.orbitals @ turn
    misses = np.abs(np.diag(orbitals.T @ integrals.one_electron @ orbitals)[:, None] - levels).min(axis=1)
    near = np.flatnonzero(
        (filling != 1) & (values > CLUSTERS.shell_exchange * typical) & (misses < CLUSTERS.shell_energy * size)
    )
    near = near[np.argsort(-values[near].round(DECIMALS), kind="stable")][: ORBITALS.most_localized - len(sizes)]
    if len(near) > 1:  # like atoms give equal values, and so orbitals that are spread over them
        orbitals[:, near] = orbitals[:, near] @ localize(integrals.rotated(orbitals[:, near]), classes[near])
    for orbital in near:
        members = np.append(np.flatnonzero(filling == 1), orbital)
        joined = integrals.rotated(orbitals[:, members])
        successor = (local_turn := localize(joined, blocks[members], CLUSTERS.rough_localization))[
            :, [np.abs(local_turn[-1]).argmax()]
        ]
        if joined.rotated(successor).coulomb[0, 0] > CLUSTERS.shell_size * size:
            filling[orbital] = 1
    holes, extra = (int(np.count_nonzero(centres.filling[filling == 1] == count)) for count in (0, 2))
    return Centres(orbitals, filling, centres.atoms, (holes, extra))


def _localized(integrals: Integrals, orbitals: Floats, filling: Bytes, fock: Floats, blocks: Ints) -> Centres:
    """The closed, open and empty orbitals, each localized apart: those nearest the gap, if there are many."""
    energies, turn = diagonalize_in_blocks(orbitals.T @ fock @ orbitals, 3 * blocks + filling)
    orbitals, localized = orbitals @ turn, np.zeros(len(blocks), bool)
    for electrons in range(3):
        members = np.flatnonzero(filling == electrons)
        members = np.sort(
            members[np.argsort((1 - electrons) * energies[members], kind="stable")[: ORBITALS.most_localized]]
        )
        for block in np.unique(blocks[members]):
            part = members[blocks[members] == block]
            start = nearest_basis(orbitals[:, part])
            orbitals[:, part] = start @ localize(integrals.rotated(start), blocks[part])
        localized[members] = True
    exchange, opens = integrals.rotated(orbitals).exchange, filling == 1
    open_atoms = atoms_of(exchange[np.ix_(opens, opens)])
    closeness = exchange[:, opens] @ np.eye(open_atoms.max() + 1)[open_atoms]
    atoms = np.where(localized, closeness.round(6).argmax(axis=1), NO_ATOM)
    atoms[opens] = open_atoms
    return Centres(orbitals, filling, atoms)
