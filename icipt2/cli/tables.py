"""Results as the paper's tables, or as CSV."""

from __future__ import annotations

import csv
import io
import re

from ..method.properties.character import excitation
from ..model.results import Analysis, Heisenberg, LocalSpins, Pending, Results, RunnerUp, State
from ..model.units import format_axes, format_duration, format_size
from .columns import format_table
from .molecular_tables import CSV_FIELDS, casscf_lines, dynamic_cells, dynamic_lines
from .spectroscopy_tables import magnetism_lines, property_lines, spectrum_lines
from .spectrum_table import format_spectrum, irrep_of

CSV_STEP_FIELDS = ["cmin", "n_cfg", "n_csf", "n_csf_full", "n_det", "e_var", "e_pt2", "e_pt2_error", "e_total"]
# Natural occupations this close to 0 or 2 are left to the JSON document.
INERT = 0.02
LONGEST_CSF = 40  # letters


def _steps(state: State, method: str) -> list[str]:
    headings = [
        "Cmin",
        "N_cfg",
        "N_csf(all)",
        "N_csf",
        "N_det",
        "E_var",
        "E_PT2" if method == "icipt2" else "Correction",
    ]
    rows = [
        [
            f"{step.cmin:.2e}",
            *(f"{size:,}" for size in (step.n_cfg, step.n_csf_full, step.n_csf, step.n_det)),
            f"{step.e_var:.8f}" + "*" * (not step.converged),
            f"{step.e_pt2:.8f}",
            f"{step.e_total:.8f}",
            f"{step.e_pt2_error:.1e}" if step.e_pt2_error else "0",
            f"{step.seconds.variational + step.seconds.pt2:.1f}",
        ]
        for step in state.steps
    ]
    lines = [format_table([*headings, "E_total", "Sigma", "T/s"], rows)]
    if not all(step.converged for step in state.steps):
        lines.append("* not converged")
    if fit := state.extrapolation:
        lines.append(f"Extrapolated: {fit.energy:.8f} +- {fit.error:.1e} Eh, from the last {fit.points} steps")
    lines += dynamic_lines(state.dynamic) if state.dynamic else []
    if (pople := state.steps[-1].e_pople) is not None:
        lines.append(f"Pople correction, not included: {pople:.8f} Eh")
    return lines


def _leading_csfs(analysis: Analysis, lowest: Analysis) -> str:
    """Long ones are given as excitations from the lowest state's leading configuration, with their spin steps."""
    rows = [[csf.steps, f"{csf.coefficient:.6f}", f"{csf.coefficient**2:.2%}"] for csf in analysis.leading_csfs]
    if len(rows[0][0]) <= LONGEST_CSF or not analysis.orbitals or not lowest.orbitals:
        return format_table(["Leading CSFs", "Coefficient", "Weight"], rows)
    moves = (
        [excitation(analysis, at, lowest), re.sub("[02]", "", steps), *rest] for at, (steps, *rest) in enumerate(rows)
    )
    return format_table(["Leading CSFs, by excitation", "Spins", "Coefficient", "Weight"], moves)


def _analysis(analysis: Analysis, lowest: Analysis | None) -> list[str]:
    lines = ["", _leading_csfs(analysis, lowest or analysis)]
    if partial := [f"{value:.3f}" for value in analysis.natural_occupations if INERT < value < 2 - INERT]:
        lines.append(f"Natural occupations from {2 - INERT} to {INERT}: {' '.join(partial)}")
    weights = (f"{shells}: {weight:.2%}" for shells, weight in analysis.seniority_weights.items() if weight >= 5e-5)
    lines.append(f"Weights by open shells: {', '.join(weights)}")
    if groups := [group for group in analysis.group_weights if group.weight >= 1e-3]:
        counts = [(*group.electrons.values(), f"{group.weight:.2%}") for group in groups]
        lines += ["", format_table([*(f"Electrons in {name}" for name in groups[0].electrons), "Weight"], counts)]
    return lines + (["", _local_spins(analysis.local_spins)] if analysis.local_spins else [])


def _local_spins(spins: LocalSpins) -> str:
    rows = (
        (name, _ranges(orbitals), *(f"{value:z.3f}" for value in row))
        for name, orbitals, row in zip(spins.names, spins.orbitals, spins.correlations, strict=True)
    )
    return format_table(["<S_A.S_B>", "Orbitals", *spins.names], rows)


def _ranges(numbers: list[int]) -> str:
    """1, 2, 3 and 7 give 1-3,7."""
    firsts, lasts = ([number for number in numbers if number + side not in numbers] for side in (-1, 1))
    return ",".join(
        f"{first}-{last}" if last > first else str(first) for first, last in zip(firsts, lasts, strict=True)
    )


def _heisenberg(fit: Heisenberg) -> list[str]:
    rows = [
        (
            ", ".join(" / ".join(pair) for pair in each.pairs),
            f"{each.j_cm:.1f}",
            "unknown" if each.error_cm is None else f"{each.error_cm:.1f}",
        )
        for each in fit.couplings
    ]
    residual = "too few for a residual" if fit.residual_cm is None else f"rms residual {fit.residual_cm:.1f} cm-1"
    return [
        f"Heisenberg couplings, with {fit.convention}",
        format_table(["Pairs", "J/cm-1", "+-"], rows),
        f"From the lowest states of {len(fit.states)} spins; {residual}. They leave any other pair open.",
        "",
    ]


def _why_no_couplings(results: Results) -> list[str]:
    """Return the reason for a missing J, if two or more spins have sites."""
    spins = {state.multiplicity for state in results.states if state.analysis and state.analysis.local_spins}
    reason = (
        "No Heisenberg couplings: the lowest states of these spins do not have the same open shells on two or more "
        "sites. Any `groups` must list orbitals that are localized on their sites."
    )
    return [reason, ""] if len(spins) > 1 else []


def _pending(step: Pending) -> str:
    line = f"State {step.entry}, root {step.root}, at cmin {step.cmin:g}: {step.n_csf:,} CSFs, E_var {step.e_var:.8f}"
    line += "" if step.e_total is None else f", E_total so far {step.e_total:.6f}, sigma {step.e_pt2_error:.1e}"
    return line + ("" if step.seconds_left is None else f", about {format_duration(step.seconds_left)} left")


def _runners_up(runners_up: list[RunnerUp]) -> str:
    """The nearest of each entry."""
    nearest = {each.entry: each for each in sorted(runners_up, key=lambda each: -each.gap)}
    return "\n".join(
        f"State {entry}: the runner-up, of irrep {each.irrep}, lay {each.gap:.4f} +- {each.uncertainty:.4f} Eh "
        f"higher at cmin {each.cmin:g}"
        for entry, each in sorted(nearest.items())
    )


def format_results(results: Results) -> str:
    """Return the whole report of a run, as `run` and `show` print it."""
    lines = casscf_lines(results.casscf)
    lowest = min(results.states, key=lambda state: state.best_gap_ev).analysis if results.states else None
    for state in (state for state in results.states if state.solved):
        lines.append(
            f"State {state.entry}: multiplicity {state.multiplicity}, irrep {irrep_of(state)}, "
            f"root {state.root} ({results.method})" + (f", term {state.term}" if state.term else "")
        )
        lines += _steps(state, results.method) + (_analysis(state.analysis, lowest) if state.analysis else [])
        lines += [*property_lines(state.dipole, state.properties), ""]
    if len(results.states) > 1:
        lines += [format_spectrum(results), ""]
    lines += spectrum_lines(results)
    lines += magnetism_lines(results.magnetism) if results.magnetism else []
    lines += _heisenberg(results.heisenberg) if results.heisenberg else _why_no_couplings(results)
    lines += [*map(_pending, results.pending), ""] if results.pending else []
    if results.runners_up:
        lines += [_runners_up(results.runners_up), ""]
    if results.axes:
        lines.append(f"Irreps refer to the axes {format_axes(results.axes)}")
    lines += [f"Warning: {warning}" for warning in results.warnings]
    status = "Finished" if results.finished else "Not finished"
    lines.append(f"{status} after {results.wall_seconds:.1f} s; peak memory {format_size(results.peak_memory_bytes)}")
    if results.seconds_left:
        lines.append(f"The ladders need about {format_duration(results.seconds_left)} more")
    return "\n".join(lines)


def format_csv(results: Results) -> str:
    """Return the results as CSV, with one row for each root and step."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    last = ["variational_seconds", "pt2_seconds", "extrapolated_energy", "extrapolated_error"]
    last += ["term", "gap_ev", "gap_error_ev"]
    is_dynamic = any(state.dynamic for state in results.states)
    last += CSV_FIELDS * is_dynamic
    writer.writerow(["entry", "multiplicity", "irrep", "root", *CSV_STEP_FIELDS, *last])
    for state in results.states:
        fit = (state.extrapolation.energy, state.extrapolation.error) if state.extrapolation else ("", "")
        level = state.term, state.gap_ev, state.gap_error_ev
        for step in state.steps:
            values = [getattr(step, name) for name in CSV_STEP_FIELDS]
            labels = state.entry, state.multiplicity, state.irrep, state.root
            outside = dynamic_cells(state.dynamic, step) * is_dynamic
            writer.writerow([*labels, *values, step.seconds.variational, step.seconds.pt2, *fit, *level, *outside])
    return text.getvalue().rstrip("\n")
