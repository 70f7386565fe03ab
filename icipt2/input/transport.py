"""Orbitals of one geometry, compared with those of a nearby one.

The basis functions move with their atoms, so orbitals are alike if their coefficients over Lowdin's functions are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..files.record import RunRecord
from ..model.arrays import Bytes, Floats
from ..model.molecular import MolecularOrbitals
from ..model.molecule import Subgroup

# Two sets of orbitals have one character if each orbital of one has at least this weight in the other.
SAME_CHARACTER = 0.5


@dataclass(frozen=True)
class InScan:
    """What a point takes from its scan: the axes that name its irreps, and another point to start from.

    A job for `first_steps_only` ends once the point can serve as a neighbour itself.
    """

    subgroups: tuple[Subgroup, ...] = ()
    neighbour: RunRecord | None = None
    first_steps_only: bool = False


ALONE = InScan()


def lowdin(coefficients: Floats) -> Floats:
    """Return S^(1/2) C, given all orbitals C. That is the orthogonal factor of C, so S is not needed."""
    left, _, right = np.linalg.svd(coefficients, full_matrices=False)
    orthogonal: Floats = left @ right
    return orthogonal


def correlated_orbitals(record: RunRecord) -> Floats | None:
    """Return the unfrozen active orbitals of a molecule's run, over Lowdin's functions."""
    if record.molecular_orbitals is None:
        return None
    listed = record.settings["molecule"].get("active", {}).get("orbitals")
    places = np.array(listed) - 1 if isinstance(listed, list) else record.n_closed + np.arange(len(record.irreps))
    return lowdin(record.molecular_orbitals)[:, places[record.active]]


def least_weight(first: Floats, second: Floats) -> float:
    """Return the weight, in the second set, of that mixture of the first which has the least; 0 if sizes differ."""
    return float(np.linalg.svd(first.T @ second, compute_uv=False).min() ** 2) if first.shape == second.shape else 0.0


def matched(now: Floats, before: Floats, blocks: Bytes) -> Floats | None:
    """Return the rotation of the orbitals `now` that is nearest to those `before`, or None if they are unlike.

    Orbitals of different `blocks` do not mix.
    """
    if now.shape != before.shape:
        return None
    overlaps = now.T @ before
    allowed = blocks[:, None] == blocks[np.abs(overlaps).argmax(axis=0)]
    left, sizes, right = np.linalg.svd(overlaps * allowed)
    return None if sizes.min() ** 2 < SAME_CHARACTER else left @ right * allowed


def continuing(orbitals: MolecularOrbitals, neighbour: RunRecord) -> MolecularOrbitals:
    """Return the neighbour's closed, active and virtual orbitals at this geometry; or these, if they do not fit."""
    before = neighbour.molecular_orbitals
    if before is None or (len(orbitals.closed), len(orbitals.active)) != (neighbour.n_closed, len(neighbour.irreps)):
        return orbitals
    blocks = orbitals.irreps.copy()
    blocks[orbitals.frozen] += 8  # they stay this point's own
    if (turn := matched(lowdin(orbitals.coefficients), lowdin(before), blocks)) is None:
        return orbitals
    irreps = orbitals.irreps[np.abs(turn).argmax(axis=0)]
    return replace(orbitals, coefficients=orbitals.coefficients @ turn, irreps=irreps)
