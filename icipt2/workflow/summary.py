"""From a run's record to its results: its states with their gaps and characters, and all that is derived from those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from math import isnan

import numpy as np

from ..files.record import CasscfRecord, RunRecord
from ..method.extrapolation import gap_uncertainty
from ..method.heisenberg import fit_couplings
from ..method.magnetism import chi_t, isotherms
from ..method.spin_orbit import interact, magnetic_levels, multiplet_warning, spin_free_transitions
from ..model.arrays import Floats
from ..model.operators import Moments
from ..model.results import Casscf, Magnetism, Pending, Results, State
from ..model.units import HARTREE_IN_EV
from .dynamic_summary import corrections_of, with_totals
from .outlook import seconds_left, thresholds_ahead
from .spectrum import Solved, bare_term, energies_for_gaps, ladder_states, limit_of, reported


def _gap_errors(states: list[State], energies: Floats, method: str) -> Iterator[float | None]:
    """Yield each gap's uncertainty in eV. It spans the gap of the two weighted fits, if that is another."""
    lowest = states[at := int(energies.argmin())]
    base = limit_of(lowest, method)
    for state, energy in zip(states, energies.tolist(), strict=True):
        if state.steps is lowest.steps:
            yield 0.0
        elif base and (limit := limit_of(state, method)):
            apart = abs(energy - float(energies[at]) - limit.energy + base.energy)
            yield (gap_uncertainty(limit, base) + apart) * HARTREE_IN_EV
        else:
            yield None


def _with_characters(states: list[State], solved: list[Solved], record: RunRecord) -> Iterator[State]:
    known = {(each.ladder, each.root): each.character for each in record.characters}
    for state, each in zip(states, solved, strict=True):
        character = known.get((each.ladder, each.root))
        if character and character.oscillator_strength:
            strength = character.oscillator_strength * state.best_gap_ev / HARTREE_IN_EV
            # A named term is reported once for all its components.
            if record.term_table and (term := bare_term(state)) and "term" in record.settings["states"][state.entry]:
                n_reported = sum(other.level == state.level for other in states)
                strength *= record.term_table.dimensions[term] / n_reported
            character = replace(character, oscillator_strength=strength)
        yield replace(state, character=character)


def _gaps(energies: Floats) -> list[float]:
    return list(((energies - energies.min(initial=np.inf)) * HARTREE_IN_EV).tolist())


def _with_moments(results: Results, energies: Floats, moments: Moments, record: RunRecord) -> Results:
    spins, wanted = [state.multiplicity - 1 for state in results.states], bool(record.settings.get("properties"))
    if wanted and moments.dipole is not None:
        dipoles = [own.tolist() if np.isfinite(own).all() else None for own in np.einsum("kaa->ak", moments.dipole)]
        states = [replace(state, dipole=dipole) for state, dipole in zip(results.states, dipoles, strict=True)]
        results = replace(results, states=states, transitions=spin_free_transitions(energies, spins, moments.dipole))
    if "spin_orbit" in record.settings:
        coupled = interact(energies, spins, moments, with_transitions=wanted)
        warnings = [*results.warnings, *filter(None, [multiplet_warning(coupled)])]
        results = replace(results, spin_orbit=coupled, warnings=warnings)
    return results


def _magnetism(
    states: list[State], energies: Floats, coupled: Moments | None, wanted: dict[str, list[float]]
) -> Magnetism:
    """Return that of the spin-orbit levels, or without those of the states' spins alone."""
    levels, moment = magnetic_levels(energies, [state.multiplicity - 1 for state in states], coupled)
    curves = isotherms(levels, moment, wanted["isotherms"], wanted["fields"], isotropic=coupled is None)
    is_spin_only = coupled is None or coupled.angular_momentum is None
    return Magnetism(wanted["temperatures"], chi_t(levels, moment, wanted["temperatures"]), curves, is_spin_only)


def _casscf(own: CasscfRecord) -> Casscf:
    return Casscf(**{field.name: getattr(own, field.name) for field in fields(Casscf)})


def _pending(record: RunRecord) -> Iterator[Pending]:
    for entry in record.entries:
        for step in (step for step in entry.steps if step.progress or not step.correction):
            for root, e_var in enumerate(step.wave.energies.tolist()):
                pending = Pending(entry.item, root, step.cmin, len(step.wave.space), e_var, None, None, None, None)
                if known := step.progress:
                    e_pt2, left = float(known.energies[root]), None if isnan(known.seconds_left) else known.seconds_left
                    estimate = {"e_pt2": e_pt2, "e_pt2_error": float(known.errors[root]), "e_total": e_var + e_pt2}
                    pending = replace(pending, seconds_left=left, **estimate)
                yield pending


def summarize(record: RunRecord) -> Results:
    """Return the results that the record has so far."""
    by_ladder = ladder_states(record)
    solved = reported(record, by_ladder)
    states, energies = [each.state for each in solved], energies_for_gaps(record, solved)
    errors = _gap_errors(states, energies, record.settings["method"]) if states else []
    rows = zip(states, _gaps(energies), errors, strict=True)
    states = [replace(state, gap_ev=gap, gap_error_ev=error) for state, gap, error in rows]
    corrections, is_corrected = corrections_of(record, solved), all(state.dynamic for state in states)
    energies = energies + corrections.energies * is_corrected
    states = list(with_totals(states, corrections, _gaps(energies) if is_corrected else None))
    states = list(_with_characters(states, solved, record))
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
        casscf=_casscf(casscf) if casscf else None,
        seconds_left=None if record.finished else seconds_left(record, thresholds_ahead(record, by_ladder)),
        point_group=record.term_table.group if record.term_table else None,
    )
    if moments := record.moments:
        mixed = (corrections.mixed(each) for each in (moments.dipole, moments.spin_orbit, moments.angular_momentum))
        moments = Moments(moments.stamp, moments.terms, *mixed)
        results = _with_moments(results, energies, moments, record)
    if record.finished and states and (wanted := record.settings.get("magnetism")):
        results = replace(
            results, magnetism=_magnetism(states, energies, moments if results.spin_orbit else None, wanted)
        )
    return results
