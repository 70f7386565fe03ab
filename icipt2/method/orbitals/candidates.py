"""Orbitals that might be more compact than the given ones. Each generator returns a rotation, or None."""

from __future__ import annotations

import numpy as np

from ...model.arrays import Floats, Ints
from ..start.competition import Competition
from ..start.mean_field import relax
from .attempts import Attempts
from .bonds import bond_orbitals
from .localization import exchange_order, localize
from .policy import ORBITALS
from .rotations import rotate
from .trials import Trial


def by_occupation(occupations: Floats) -> Ints:
    """Return the order of falling occupation. Equal ones keep their order on every machine."""
    return np.argsort(-occupations.round(7), kind="stable")


def mean_field(attempts: Attempts, rotation: Floats, probe: Competition, *, reorder: bool) -> Floats | None:
    """Return Hartree-Fock orbitals for integrals in sites or atomic orbitals, or None if they gain little.

    `probe` is the search in the orbitals `rotation`.
    """
    integrals, lowest = probe.pool.integrals, probe.pool.energies.min()
    solution = relax(integrals, probe.pool.greedy, attempts.blocks_of(rotation), attempts.resources)
    if not solution.steps or lowest - solution.energy < ORBITALS.mean_field_share * (
        lowest - probe.first_energies()[0]
    ):
        return None
    orbitals = rotation @ solution.orbitals
    return orbitals[:, by_occupation(-solution.orbital_energies)] if reorder else orbitals


def natural(attempts: Attempts, guide: Trial, *, reorder: bool) -> Floats:
    """Return the natural orbitals of a trial's states; with `reorder`, by falling occupation."""
    occupations, rotation = attempts.natural(guide.rotation, guide.waves)
    return rotation[:, by_occupation(occupations)] if reorder else rotation


def localized(attempts: Attempts, guide: Trial) -> Floats | None:
    """Return open and closed shells localized apart, with each atom's open shells in a row; or None."""
    occupations, rotation = attempts.natural(guide.rotation, guide.waves)
    order = by_occupation(occupations)
    shells = np.digitize(occupations[order], ORBITALS.open_shell)
    rotation, opens = rotation[:, order], np.flatnonzero(shells == 1)
    if not 2 <= len(opens) <= ORBITALS.most_localized:
        return None
    occupied = np.flatnonzero(shells > 0)[-ORBITALS.most_localized :]
    integrals = rotate(attempts.integrals, rotation[:, occupied], attempts.resources)
    turn = localize(integrals, 3 * attempts.blocks_of(rotation[:, occupied]) + shells[occupied])
    if np.array_equal(turn[-len(opens) :, -len(opens) :], np.eye(len(opens))) and len(opens) < 4:
        return None
    rotation[:, occupied] = rotation[:, occupied] @ turn
    rotation[:, opens] = rotation[:, opens[exchange_order(integrals.rotated(turn[:, -len(opens) :]).exchange)]]
    return rotation


def bonds(attempts: Attempts, guide: Trial, *, symmetric: bool) -> Floats | None:
    """Return the occupied and the empty orbitals localized apart, for an extended molecule."""
    occupations, rotation = attempts.natural(guide.rotation, guide.waves)
    rotation, occupations = rotation[:, (order := by_occupation(occupations))], occupations[order]
    blocks = attempts.blocks_of(rotation)
    return bond_orbitals(attempts.integrals, rotation, occupations, blocks, attempts.resources, symmetric=symmetric)
