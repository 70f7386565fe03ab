"""From a run's record to its results: roots followed through the steps, extrapolations and gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import isfinite, isnan

from ..files.record import RunRecord, StepRecord
from ..method.extrapolation import extrapolate, extrapolate_cautiously
from ..method.heisenberg import fit_couplings
from ..model.results import Pending, Results, Seconds, State, Step
from ..model.units import HARTREE_IN_EV


def _step(record: StepRecord, root: int, sizes: tuple[int, int]) -> Step:
    assert record.correction is not None
    correction, space, e_var = record.correction, record.wave.space, float(record.wave.energies[root])
    pople = None if correction.pople is None or isnan(correction.pople[root]) else float(correction.pople[root])
    return Step(
        record.cmin,
        len(space.configs),
        len(space),
        *sizes,
        e_var,
        float(correction.energies[root]),
        float(correction.errors[root]),
        e_var + float(correction.energies[root]),
        Seconds(record.variational_seconds, record.pt2_seconds),
        record.n_unpruned,
        record.converged,
        pople,
        None if correction.iterations is None else correction.iterations[:, root].tolist(),
        record.stored_bytes,
    )


def states_of(record: RunRecord, index: int) -> list[State]:
    """The roots of one entry, numbered by their variational energy at the last step."""
    entry, settings = record.entries[index], record.settings
    finished = entry.finished_steps
    if not finished or entry.irrep is None:
        return []
    sizes = [step.wave.space.full_sizes for step in finished]
    fit = extrapolate_cautiously if settings.get("accuracy") else extrapolate
    corrected = all(step.correction and isfinite(step.correction.target) for step in finished)
    states: list[State] = []
    for last_root in finished[-1].roots_within(settings["states"][index].get("window")).tolist():
        steps: list[Step] = []
        root = last_root
        for step, size in zip(reversed(finished), reversed(sizes), strict=True):
            if root >= 0:
                steps.insert(0, _step(step, root, size))
                root = int(step.previous_roots[root])
        columns = zip(*((step.e_total, step.e_pt2, step.e_pt2_error) for step in steps), strict=True)
        state = State(
            entry.spin + 1,
            record.numbering.label(entry.irrep),
            len(states),
            steps,
            fit(*columns) if corrected else None,
            index,
            record.numbering.name(entry.irrep),
            analysis=entry.analyses[last_root] if entry.analyses else None,
        )
        states.append(state)
    return states


def _with_gaps(entries: list[list[State]]) -> list[State]:
    """The paper's formula: a higher root takes the extrapolation distance of its entry's first root."""
    heights = [
        (state, state.steps[-1].e_total - states[0].steps[-1].e_total + states[0].energy)
        for states in entries
        for state in states
    ]
    ground = min((height for _, height in heights), default=0.0)
    return [replace(state, gap_ev=(height - ground) * HARTREE_IN_EV) for state, height in heights]


def _pending(record: RunRecord) -> Iterator[Pending]:
    for index, entry in enumerate(record.entries):
        for step in (step for step in entry.steps if step.progress or not step.correction):
            for root, e_var in enumerate(step.wave.energies.tolist()):
                pending = Pending(index, root, step.cmin, len(step.wave.space), e_var, None, None, None, None)
                if known := step.progress:
                    e_pt2, left = float(known.energies[root]), None if isnan(known.seconds_left) else known.seconds_left
                    estimate = {"e_pt2": e_pt2, "e_pt2_error": float(known.errors[root]), "e_total": e_var + e_pt2}
                    pending = replace(pending, seconds_left=left, **estimate)
                yield pending


def summarize(record: RunRecord) -> Results:
    states = _with_gaps([states_of(record, index) for index in range(len(record.entries))])
    method = record.settings["method"]
    totals = record.wall_seconds, record.peak_memory_bytes, method, record.finished
    return Results(
        states,
        *totals,
        record.warnings + record.passing_warnings,
        list(record.runners_up),
        record.axes,
        list(_pending(record)),
        fit_couplings(states),
    )
