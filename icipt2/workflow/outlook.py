"""What is still ahead of a job: the thresholds of each ladder, and the time that they will take."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..files.record import EntryRecord, RunRecord, StepRecord
from ..method.extrapolation import STEPS, coming_thresholds
from ..model.results import State

# The CSFs grow as a power of 1 / cmin within these bounds, and the time of a step as the CSFs do.
GROWTH = (0.5, 1.8)


def uncertainty(states: list[State]) -> float:
    """Return the largest of these roots' extrapolation errors; infinite while one has none."""
    return max((state.extrapolation.error if state.extrapolation else np.inf for state in states), default=0.0)


def thresholds_ahead(settings: dict[str, Any], steps: list[StepRecord], states: list[State]) -> list[float]:
    """Return those after these finished steps. With `accuracy`, all but the first are a guess."""
    if not (accuracy := settings.get("accuracy")):
        return list((settings.get("cmin") or [0.0])[len(steps) :])
    if steps and (steps[-1].cmin == 0 or (len(steps) >= STEPS.fewest and uncertainty(states) <= accuracy)):
        return []
    e_pt2 = [float(np.abs(step.correction.energies).max()) for step in steps if step.correction]
    return coming_thresholds([step.cmin for step in steps], e_pt2, uncertainty(states) / accuracy)


def _seconds_of(step: StepRecord) -> float:
    return step.variational_seconds + step.pt2_seconds


def _ladder_seconds(settings: dict[str, Any], entry: EntryRecord, states: list[State]) -> float:
    """Return what the steps after the finished ones will take, or NaN if those tell too little."""
    steps = entry.finished_steps
    if not (ahead := thresholds_ahead(settings, steps, states)):
        return 0.0
    # The first step's time is mostly that of its orbitals.
    if len(steps) < (STEPS.fewest if settings.get("accuracy") else 2) or not min(ahead):
        return np.nan
    before, last = steps[max(len(steps) - 3, 0)], steps[-1]
    power = np.log(len(last.wave.space) / len(before.wave.space)) / np.log(before.cmin / last.cmin)
    costs = _seconds_of(last) * (last.cmin / np.array(ahead)) ** np.clip(power, *GROWTH)
    current = entry.steps[len(steps) :][:1]
    if current and current[0].progress and np.isfinite(current[0].progress.seconds_left):
        return float(current[0].progress.seconds_left + costs[1:].sum())
    spent = _seconds_of(current[0]) if current else entry.pending_seconds
    return float(max(costs[0] - spent, costs[0] / 4) + costs[1:].sum())


def seconds_left(record: RunRecord, states: list[list[State]]) -> float | None:
    """Return the time that all ladders still need, or None. An entry that has not begun is taken to be like the others.

    `states` has the roots of each entry.
    """
    begun = [(entry, own) for entry, own in zip(record.entries, states, strict=True) if entry.steps]
    left = sum(_ladder_seconds(record.settings, entry, own) for entry, own in begun)
    if not begun or np.isnan(left):
        return None
    whole = left + sum(_seconds_of(step) for entry, _ in begun for step in entry.steps)
    return float(left + whole / len(begun) * (len(record.entries) - len(begun)))
