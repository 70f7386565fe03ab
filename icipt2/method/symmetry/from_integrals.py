"""The group of an atom or a linear molecule, from its integrals alone.

An operation R is a symmetry if it keeps h and commutes with the mean field G: R G(D) R^T = G(R D R^T) for any density.
Finite groups are not sought, as integrals cannot tell a mirror from a twofold axis, and so not C3v from D3.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Bools, Floats, Ints
from ...model.integrals import Integrals
from ...model.point_groups import PointGroup
from ...model.symmetry import Numbering
from .continuous import MIXING_ANGLES, atomic_group, linear_group
from .policy import TERMS

# The ungerade irreps of D2h from 0, by the first label of the numbering: PySCF's, then Molpro's.
UNGERADE = {0: [4, 5, 6, 7], 1: [1, 2, 4, 7]}


class _Field:
    """The mean field of one Hamiltonian, and the test of a symmetry with it."""

    def __init__(self, integrals: Integrals, threads: int) -> None:
        self.packed, self.threads = integrals.two_electron, threads
        self.bare, self.random = integrals.one_electron, np.random.default_rng(0)
        self.levels, self.orbitals = np.linalg.eigh(self.bare)

    def of(self, density: Floats) -> Floats:
        return two_electron_field(self.packed, np.ascontiguousarray(density), self.threads)

    def sample(self, orbitals: Floats) -> tuple[Floats, Floats]:
        """Return a random density over these orbitals, and its field."""
        density = orbitals @ self.random.standard_normal((orbitals.shape[1],) * 2) @ orbitals.T
        return density + density.T, self.of(density + density.T)

    def is_kept_by(self, operation: Floats) -> bool:
        density, field = self.sample(self.orbitals)
        change = operation @ (field + self.bare) @ operation.T - self.of(operation @ density @ operation.T) - self.bare
        return bool(np.linalg.norm(change) < 10 * TERMS.degenerate * np.linalg.norm(field))


def group_of_integrals(integrals: Integrals, numbering: Numbering, threads: int) -> PointGroup | None:
    """Return the group over the integrals' orbitals, or None if they are neither an atom's nor a linear molecule's."""
    field = _Field(integrals, threads)
    generators = _generators(field)
    if len(generators) == 3:
        return _atom(generators, field)
    if len(generators) == 1:
        odd = np.isin(integrals.irreps, UNGERADE[numbering.first])
        return _linear(generators[0], field, odd, is_d2h=bool(integrals.irreps.max() > 3))
    return None


def continuous_symmetries(integrals: Integrals, threads: int) -> list[Floats]:
    """Return a few rotations that mix the components of any term, whatever the continuous group is."""
    field = _Field(integrals, threads)
    generators, rotations = np.array(_generators(field)), []
    for angle in MIXING_ANGLES if len(generators) else ():
        weights = field.random.standard_normal(len(generators))
        rotations.append(_exponential(angle * np.tensordot(weights / np.linalg.norm(weights), generators, 1)))
    return rotations


def _generators(field: _Field) -> list[Floats]:
    """Return orthogonal generators K of the continuous symmetries, with 1 as their smallest momentum.

    They keep within the levels of h, and [K, G(D)] = G([K, D]).
    """
    pairs = np.argwhere(np.tril(field.levels[:, None] - field.levels < TERMS.degenerate, -1))
    if not 0 < len(pairs) <= TERMS.most_pairs:
        return []
    turns = np.array([np.outer(field.orbitals[:, p], field.orbitals[:, q]) for p, q in pairs])
    turns = turns - turns.transpose(0, 2, 1)
    # A function of h has the whole symmetry, and so has its field. That rules out most turns without a field for each.
    scaled = (field.levels - field.levels[0]) / (np.ptp(field.levels) + 1)
    symmetric = field.of(field.orbitals * np.cos(5 * scaled) @ field.orbitals.T)
    turns = _unchanging(turns, turns @ symmetric - symmetric @ turns, 10 * TERMS.degenerate * np.linalg.norm(symmetric))
    density, own = field.sample(field.orbitals)
    changes = [turn @ own - own @ turn - field.of(turn @ density - density @ turn) for turn in turns]
    generators = []
    for generator in (
        _unchanging(turns, np.array(changes), TERMS.degenerate * np.linalg.norm(own)) if len(turns) else ()
    ):
        momenta = np.linalg.eigvalsh(1j * generator)
        generators.append(generator / momenta[momenta > TERMS.integer * momenta.max()].min())
    return generators


def _unchanging(turns: Floats, changes: Floats, tolerance: float | np.floating) -> Floats:
    """Return the mixtures of the turns whose changes cancel."""
    mixtures, sizes, _ = np.linalg.svd(changes.reshape(len(turns), -1), full_matrices=False)
    return np.tensordot(mixtures[:, sizes <= tolerance].T, turns, 1)


def _exponential(generator: Floats) -> Floats:
    momenta, states = np.linalg.eigh(1j * generator)
    rotation: Floats = (states * np.exp(-1j * momenta) @ states.conj().T).real
    return rotation


def _by_momentum(squares: Floats, bare: Floats, offset: float) -> tuple[Ints, Floats] | None:
    """Return the momenta m of the eigenvalues m (m + 2 offset), and orbitals that diagonalize h within each."""
    values, orbitals = np.linalg.eigh(squares)
    momenta = np.sqrt(np.abs(values) + offset**2) - offset
    if np.abs(momenta - momenta.round()).max() > TERMS.integer:
        return None
    for momentum in np.unique(momenta.round()):
        own = orbitals[:, momenta.round() == momentum]
        orbitals[:, momenta.round() == momentum] = own @ np.linalg.eigh(own.T @ bare @ own)[1]
    return momenta.round().astype(np.int64), orbitals


def _atom(generators: list[Floats], field: _Field) -> PointGroup | None:
    x, y, z = generators
    found = _by_momentum(-(x @ x + y @ y + z @ z), field.bare, 0.5)
    if found is None or abs(abs(np.vdot(x @ y - y @ x, z)) / np.vdot(z, z) - 1) > TERMS.integer:
        return None
    inversion = found[1] * (-1) ** found[0] @ found[1].T
    if not field.is_kept_by(inversion):
        return None
    return atomic_group(lambda vector: _exponential(np.tensordot(vector, np.array(generators), 1)), inversion)


def _linear(generator: Floats, field: _Field, labelled_odd: Bools, *, is_d2h: bool) -> PointGroup | None:
    found = _by_momentum(-generator @ generator, field.bare, 0.0)
    if found is None or found[0].min() > 0 or not field.is_kept_by(mirror := _vertical_mirror(*found, field)):
        return None
    rotation = partial(_about_axis, generator)
    labelled = np.diag(np.where(labelled_odd, -1.0, 1.0))
    has_both = 0 < np.sum(found[1][labelled_odd][:, found[0] == 0] ** 2).round() < np.count_nonzero(found[0] == 0)
    if has_both and is_d2h and np.abs(labelled @ generator - generator @ labelled).max() < TERMS.integer:
        return linear_group(rotation, mirror, labelled)
    across = _horizontal_mirror(*found, field)
    return linear_group(rotation, mirror, None if across is None else across @ rotation(np.pi))


def _about_axis(generator: Floats, angle: float) -> Floats:
    return _exponential(angle * generator)


def _vertical_mirror(momenta: Ints, orbitals: Floats, field: _Field) -> Floats:
    """Return the reflection that keeps the sigma orbitals and the first pi orbital.

    The field of even orbitals is even, so it leads from those to the even half of each higher momentum.
    """
    even = orbitals[:, : np.count_nonzero(momenta == 0) + 1]
    for momentum in range(1, momenta.max() + 1):
        own = orbitals[:, momenta == momentum]
        for _ in range(own.shape[1] // 2):
            known = own.T @ even
            missing = own.shape[1] // 2 - round(float(np.sum(known**2)))
            if not missing:
                break
            reached = own.T @ (field.sample(even)[1] + field.bare) @ even
            vectors, sizes, _ = np.linalg.svd(reached - known @ known.T @ reached, full_matrices=False)
            even = np.hstack([even, own @ vectors[:, :missing][:, sizes[:missing] >= 1e-2 * sizes[0]]])
    return 2 * even @ even.T - np.eye(len(even))


def _horizontal_mirror(momenta: Ints, orbitals: Floats, field: _Field) -> Floats | None:
    """Return the reflection across the axis, if there is one. Sigma and pi orbitals without a node in it lie lower."""
    levels = np.diag(orbitals.T @ field.bare @ orbitals)
    seeds = [int(np.argmax(momenta == momentum)) for momentum in (0, 1)]
    even = _reached_from(seeds, orbitals, field)
    for momentum in (0, 1):
        own, other = (levels[(momenta == momentum) & side] for side in (even, ~even))
        gaps = other[: len(own)] - own[: len(other)]
        # Single levels, above all those of inner shells, stand in either order.
        if len(gaps) and abs(gaps.sum()) < max(TERMS.bonding_share * np.abs(gaps).sum(), TERMS.bonding_energy):
            return None
        if gaps.sum() < 0:
            seeds[momentum] = int(np.argmax((momenta == momentum) & ~even))
    mirror = orbitals * np.where(even := _reached_from(seeds, orbitals, field), 1, -1) @ orbitals.T
    return mirror if not even.all() and field.is_kept_by(mirror) else None


def _reached_from(seeds: list[int], orbitals: Floats, field: _Field) -> Bools:
    """Return the orbitals that the field connects to a sigma orbital and to the pi pair that begins at another."""
    reached = np.isin(np.arange(orbitals.shape[1]), [*seeds, seeds[1] + 1])
    while True:
        coupling = np.abs(orbitals.T @ field.sample(orbitals[:, reached])[1] @ orbitals[:, reached]).max(axis=1)
        if not (new := ~reached & (coupling > 1e-3 * coupling.max())).any():
            return reached
        reached |= new
