"""The sets of a step's orbitals that are analysed: the input's groups, or the atoms that localization finds."""

from __future__ import annotations

import numpy as np

from ..files.record import StepRecord
from ..input.problem import Problem
from ..method.engine import MANY_OPEN, open_shells
from ..method.properties.local_spins import Site
from .preparation import Preparation


def _numbers(problem: Problem, members: list[int]) -> list[int]:
    return sorted(problem.active[member] + 1 for member in members)


def group_sites(problem: Problem, step: StepRecord) -> list[Site]:
    """Return the input's `groups`, with their places in a step's orbitals."""
    origins = np.abs(step.rotation).argmax(axis=0)
    return [
        Site(name, np.flatnonzero(np.isin(origins, members)).tolist(), _numbers(problem, members))
        for name, members in problem.groups.items()
    ]


def atom_sites(preparation: Preparation, step: StepRecord) -> list[Site]:
    """Return a cluster's atoms, each named by the input orbitals most like its own.

    There are none unless the step's orbitals keep the atoms apart.
    """
    if open_shells(step.wave) < MANY_OPEN or (centres := preparation.centres) is None:
        return []
    if not centres.are_apart_in(step.rotation):
        return []
    atoms, found = centres.atoms_in(step.rotation), []
    for atom, size in enumerate(np.bincount(centres.open_atoms).tolist()):
        weights = (centres.orbitals[:, (centres.atoms == atom) & (centres.filling == 1)] ** 2).sum(axis=1)
        nearest = _numbers(preparation.problem, np.argsort(-weights.round(6), kind="stable")[:size].tolist())
        found.append((nearest, np.flatnonzero(atoms == atom).tolist()))
    return [Site(f"atom {number}", places, nearest) for number, (nearest, places) in enumerate(sorted(found), 1)]
