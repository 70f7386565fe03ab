"""The orbitals and states of one point of a scan, taken to the next."""

from __future__ import annotations

import numpy as np

from ..files.record import RunRecord
from ..input.problem import Problem
from ..input.transport import correlated_orbitals, lowdin, matched
from ..method.orbitals.trials import NEIGHBOUR, Trial


def neighbours_trial(neighbour: RunRecord, problem: Problem, ladders: list[tuple[int, int]]) -> Trial | None:
    """Return the neighbour's orbitals over this problem's, with its states; or None if they do not fit.

    `ladders` has the entry and the irrep of each that shares the orbitals.
    """
    own, before = problem.source.orbitals, correlated_orbitals(neighbour)
    steps = {(each.item, each.irrep): each.finished_steps[-1] for each in neighbour.entries if each.finished_steps}
    if own is None or before is None or problem.groups or not all(ladder in steps for ladder in ladders):
        return None
    spins = [(steps[ladder].wave.space.spin, problem.entries[ladder[0]].target.sector.spin) for ladder in ladders]
    if neighbour.settings["electrons"] != problem.settings.electrons or any(old != new for old, new in spins):
        return None
    now = lowdin(own.coefficients)[:, np.array(own.active)[problem.active]]
    # The SCF's occupied orbitals follow the nuclei better than any that are carried along, so they stay apart.
    irreps, is_occupied = problem.integrals.irreps, np.arange(len(problem.active)) < problem.electrons // 2
    turns = (matched(now, before, blocks) for blocks in (irreps + 8 * is_occupied.astype(np.uint8), irreps))
    turn = next((turn for turn in turns if turn is not None), None)
    if turn is None or not np.array_equal(irreps[np.abs(turn).argmax(axis=0)], neighbour.irreps[neighbour.active]):
        return None
    return Trial(NEIGHBOUR, turn @ steps[ladders[0]].rotation, [steps[ladder].wave for ladder in ladders], 0.0)
