"""What is still ahead of a job: the thresholds of each ladder, whose turn it is, and the time that they will take."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..files.record import EntryRecord, RunRecord, StepRecord
from ..input.settings import AccuracySettings
from ..method.extrapolation import STEPS, coming_thresholds, gap_uncertainty
from ..model.units import HARTREE_IN_EV
from .spectrum import LadderStates, drop_beaten_roots, ladder_states, limit_of, reported

# The CSFs grow as a power of 1 / cmin within these bounds, and the time of a step as the CSFs do.
GROWTH = (0.5, 1.8)
# Of the two states of an uncertain gap, one goes on unless its own uncertainty is below this share of the other's.
BLAME = 0.7


def excesses(record: RunRecord, states: LadderStates) -> list[float]:
    """Return for each ladder the factor by which it misses the `accuracy`; infinite while a root has no limit."""
    written = record.settings.get("accuracy")
    found = [0.0 if entry.finished_steps else np.inf for entry in record.entries]
    if not written or not (solved := reported(record, states, with_rivals=True)):
        return found
    wanted = AccuracySettings(**written) if isinstance(written, dict) else AccuracySettings(energy=written)
    lowest = min(solved, key=lambda each: each.state.energy)
    base = limit_of(lowest.state, "icipt2")
    for each in solved:
        limit = limit_of(each.state, "icipt2")
        blamed = [(each.ladder, np.inf if limit is None else limit.error / (wanted.energy or np.inf))]
        if wanted.gaps and limit and base and (each.ladder, each.root) != (lowest.ladder, lowest.root):
            excess = gap_uncertainty(limit, base) * HARTREE_IN_EV / wanted.gaps
            pair = (each.ladder, limit.error), (lowest.ladder, base.error)
            blamed += [(ladder, excess) for ladder, error in pair if error >= BLAME * max(limit.error, base.error)]
        for ladder, excess in blamed:
            found[ladder] = max(found[ladder], excess)
    return found


def _thresholds(settings: dict[str, Any], steps: list[StepRecord], excess: float) -> list[float]:
    if not settings.get("accuracy"):
        return list((settings.get("cmin") or [0.0])[len(steps) :])
    if steps and (steps[-1].cmin == 0 or (len(steps) >= STEPS.fewest and excess <= 1)):
        return []
    e_pt2 = [float(np.abs(step.correction.energies).max()) for step in steps if step.correction]
    return coming_thresholds([step.cmin for step in steps], e_pt2, excess)


def thresholds_ahead(record: RunRecord, states: LadderStates) -> dict[int, list[float]]:
    """Return each ladder's thresholds after its finished steps. With `accuracy`, all but the first are a guess."""
    missed = excesses(record, states)
    return {at: _thresholds(record.settings, record.entries[at].finished_steps, missed[at]) for at in record.ladders}


def takes_turns(record: RunRecord) -> bool:
    """Return whether the ladders depend on each other, and so advance together."""
    return isinstance(record.settings.get("accuracy"), dict) or any(each.n_roots is not None for each in record.entries)


def next_sweep(record: RunRecord, stalled: Collection[int]) -> dict[int, float]:
    """Return the cmin of each ladder that can take a step now, whatever the others then do. The `stalled` cannot.

    Ladders that take turns first all get a fit, and then those go on that are not certain enough. Their sweep is kept
    in the record until it is done, so that neither a restart nor the order of its steps changes what follows.
    """
    entries = {index: record.entries[index] for index in record.ladders if index not in stalled}
    if planned := {index: entry.next_cmin for index, entry in entries.items() if entry.next_cmin is not None}:
        return planned
    drop_beaten_roots(record)
    ahead = thresholds_ahead(record, ladder_states(record))
    sweep = {index: thresholds[0] for index, thresholds in ahead.items() if thresholds and index in entries}
    if not takes_turns(record):
        return sweep
    enough = STEPS.fewest if record.settings.get("accuracy") else np.inf
    done = {index: min(len(entries[index].steps), enough) for index in sweep}
    sweep = {index: cmin for index, cmin in sweep.items() if done[index] == min(done.values())}
    for index, cmin in sweep.items():
        entries[index].next_cmin = cmin
    return sweep


def _seconds_of(step: StepRecord) -> float:
    return step.variational_seconds + step.pt2_seconds


def _ladder_seconds(settings: dict[str, Any], entry: EntryRecord, ahead: list[float]) -> float:
    """Return what the steps after the finished ones will take, or NaN if those tell too little."""
    steps = entry.finished_steps
    if not ahead:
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


def seconds_left(record: RunRecord, ahead: dict[int, list[float]]) -> float | None:
    """Return the time that the thresholds ahead need, or None. A ladder that has not begun is like the others."""
    begun = [(record.entries[index], own) for index, own in ahead.items() if record.entries[index].steps]
    left = sum(_ladder_seconds(record.settings, entry, own) for entry, own in begun)
    if not begun or np.isnan(left):
        return None
    whole = left + sum(_seconds_of(step) for entry, _ in begun for step in entry.steps)
    return float(left + whole / len(begun) * (len(ahead) - len(begun)))
