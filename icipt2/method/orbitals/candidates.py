"""Orbitals that might be more compact than the given ones. Each generator returns a rotation, or None."""

from __future__ import annotations

import numpy as np

from ...model.arrays import Floats, Ints
from ..start.competition import Competition
from ..start.mean_field import relax
from .attempts import Attempts
from .bonds import bond_orbitals
from .localization import MAX_LOCALIZED, OPEN_SHELL, exchange_order, localize
from .rotations import rotate
from .trials import Trial

# Natural orbitals follow in any case. So a mean field is worth its own trial only if it brings this share of
# what selection gains over the lowest CSF, as it does in the sites of the 4x4 Hubbard model.
MEAN_FIELD_SHARE = 0.25


def by_occupation(occupations: Floats) -> Ints:
    return np.argsort(-occupations.round(7), kind="stable")


def mean_field(attempts: Attempts, rotation: Floats, probe: Competition, *, reorder: bool) -> Floats | None:
    """For a file in sites or atomic orbitals. `probe` is the search in the orbitals `rotation`."""
    integrals, lowest = probe.pool.integrals, probe.pool.energies.min()
    solution = relax(integrals, probe.pool.greedy, attempts.blocks_of(rotation), attempts.resources)
    if not solution.steps or lowest - solution.energy < MEAN_FIELD_SHARE * (lowest - probe.pace()[0]):
        return None
    orbitals = rotation @ solution.orbitals
    return orbitals[:, by_occupation(-solution.orbital_energies)] if reorder else orbitals


def natural(attempts: Attempts, guide: Trial, *, reorder: bool) -> Floats:
    occupations, rotation = attempts.natural(guide.rotation, guide.waves)
    return rotation[:, by_occupation(occupations)] if reorder else rotation


def localized(attempts: Attempts, guide: Trial) -> Floats | None:
    """Open and closed shells localized apart, and the open shells of each atom coupled in a row."""
    occupations, rotation = attempts.natural(guide.rotation, guide.waves)
    order = by_occupation(occupations)
    shells = np.digitize(occupations[order], OPEN_SHELL)
    rotation, opens = rotation[:, order], np.flatnonzero(shells == 1)
    if not 2 <= len(opens) <= MAX_LOCALIZED:
        return None
    occupied = np.flatnonzero(shells > 0)[-MAX_LOCALIZED:]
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
