"""From a run's record to its results: roots followed through the steps, extrapolations and gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from math import isfinite, isnan

import numpy as np

from ..files.record import RunRecord, StepRecord
from ..method.extrapolation import extrapolate, extrapolate_cautiously, widened_line
from ..method.heisenberg import fit_couplings
from ..method.spin_orbit import interact, multiplet_warning, spin_free_transitions
from ..model.arrays import Floats
from ..model.results import Casscf, Pending, Results, Seconds, State, Step
from ..model.units import HARTREE_IN_EV
from .outlook import seconds_left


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
    fit = extrapolate_cautiously if settings.get("accuracy") else widened_line
    corrected = all(step.correction and isfinite(step.correction.target) for step in finished)
    states: list[State] = []
    for last_root in finished[-1].roots_within(settings["states"][index].get("window")).tolist():
        steps: list[Step] = []
        root = last_root
        for step, size in zip(reversed(finished), reversed(sizes), strict=True):
            if root >= 0:
                steps.insert(0, _step(step, root, size))
                root = int(step.previous_roots[root])
        columns = np.transpose([(step.e_total, step.e_pt2, step.e_pt2_error) for step in steps])
        state = State(
            entry.spin + 1,
            record.numbering.label(entry.irrep),
            len(states),
            steps,
            fit(*columns) if corrected else None,
            index,
            record.numbering.name(entry.irrep),
            analysis=entry.analyses[last_root] if entry.analyses else None,
            properties=finished[-1].properties.get(last_root) if settings.get("properties") else None,
            dynamic=finished[-1].dynamic.get(last_root) if "dynamic" in settings else None,
            paper_line=extrapolate(*columns) if corrected else None,
        )
        states.append(state)
    return states


def _heights(entries: list[list[State]]) -> Floats:
    """The paper's formula: a higher root takes the extrapolation distance of its entry's first root."""
    return np.array(
        [
            state.steps[-1].e_total - states[0].steps[-1].e_total + states[0].energy
            for states in entries
            for state in states
        ]
    )


def _gaps(heights: Floats) -> list[float]:
    return list(((heights - heights.min(initial=np.inf)) * HARTREE_IN_EV).tolist())


def _with_dynamic(states: list[State], heights: Floats) -> tuple[list[State], Floats]:
    """Gaps take it in only once every state has it."""
    complete = all(state.dynamic for state in states)
    heights = heights + [state.dynamic.energy if state.dynamic and complete else 0.0 for state in states]
    for at, (state, gap) in enumerate(zip(states, _gaps(heights), strict=True)):
        if own := state.dynamic:
            own = replace(own, total=state.energy + own.energy, gap_ev=gap if complete else None)
            states[at] = replace(state, dynamic=own)
    return states, heights


def _with_moments(results: Results, energies: Floats, record: RunRecord) -> Results:
    moments, spins = record.moments, [state.multiplicity - 1 for state in results.states]
    wanted = bool(record.settings.get("properties"))
    if moments and wanted and moments.dipole is not None:
        dipoles = [own.tolist() if np.isfinite(own).all() else None for own in np.einsum("kaa->ak", moments.dipole)]
        states = [replace(state, dipole=dipole) for state, dipole in zip(results.states, dipoles, strict=True)]
        results = replace(results, states=states, transitions=spin_free_transitions(energies, spins, moments.dipole))
    if moments and "spin_orbit" in record.settings:
        coupled = interact(energies, spins, moments, with_transitions=wanted)
        warnings = [*results.warnings, *filter(None, [multiplet_warning(coupled)])]
        results = replace(results, spin_orbit=coupled, warnings=warnings)
    return results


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
    entries = [states_of(record, index) for index in range(len(record.entries))]
    heights = _heights(entries)
    states = [replace(state, gap_ev=gap) for state, gap in zip(chain(*entries), _gaps(heights), strict=True)]
    states, heights = _with_dynamic(states, heights)
    method, casscf = record.settings["method"], record.casscf
    totals = record.wall_seconds, record.peak_memory_bytes, method, record.finished
    results = Results(
        states,
        *totals,
        record.warnings + record.passing_warnings,
        list(record.runners_up),
        record.axes,
        list(_pending(record)),
        fit_couplings(states),
        casscf=Casscf(casscf.cmin, casscf.energy, casscf.iterations, casscf.converged) if casscf else None,
        seconds_left=None if record.finished else seconds_left(record, entries),
    )
    return _with_moments(results, heights, record)
