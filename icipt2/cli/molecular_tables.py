"""The tables of CASSCF and NEVPT2."""

from __future__ import annotations

from ..model.results import ActiveOrbital, Casscf, Dynamic, Step
from .columns import format_table

CSV_FIELDS = ["nevpt2", "nevpt2_error", "nevpt2_extrapolated", "nevpt2_extrapolated_error"]
CSV_FIELDS += ["total_with_nevpt2", "total_with_nevpt2_error", "gap_with_nevpt2_ev"]
LEAST_MIXING = 0.005  # of a weight that is worth printing


def format_orbitals(orbitals: list[ActiveOrbital]) -> str:
    """Return a row for each active orbital, with its occupation if that is known."""
    with_occupations = orbitals[0].occupation is not None
    rows = (
        [
            number,
            own.irrep_name or own.irrep,
            *[f"{own.occupation or 0:.4f}"] * with_occupations,
            own.as_text(own.composition),
        ]
        for number, own in enumerate(orbitals, 1)
    )
    return format_table(["Active orbital", "Irrep", *["Occupation"] * with_occupations, "Made of"], rows)


def casscf_lines(casscf: Casscf | None) -> list[str]:
    """Return how far CASSCF has come, and its final orbitals."""
    if not casscf or casscf.energy is None:
        return []
    status = f"{'converged' if casscf.converged else 'not converged'} after {casscf.iterations} steps"
    lines = [f"CASSCF: mean E_var {casscf.energy:.8f} at cmin {casscf.cmin:g}, {status}"]
    facts = {"Largest gradient": casscf.gradient, "CI residual": casscf.residual, "lowest curvature": casscf.curvature}
    if casscf.gradient is not None:
        lines.append(", ".join(f"{name} {value:.1e}" for name, value in facts.items() if value is not None))
    return [*lines, *(["", format_orbitals(casscf.orbitals)] if casscf.orbitals else []), ""]


def dynamic_lines(dynamic: Dynamic) -> list[str]:
    """Return a state's NEVPT2 energies, their limit and its total."""
    classes = ", ".join(f"{name} {energy:z.6f}" for name, energy in dynamic.classes.items())
    lines = [f"NEVPT2: {dynamic.energy:.8f} Eh, sigma {dynamic.error:.1e}, {dynamic.frozen} frozen ({classes})"]
    if (limit := dynamic.extrapolation) and len(dynamic.steps) > 1:
        steps = ", ".join(f"{step.energy:.6f} at {step.cmin:g}" for step in dynamic.steps)
        lines.append(f"NEVPT2 extrapolated: {limit.energy:.8f} +- {limit.error:.1e} Eh, from {steps}")
    if dynamic.mixing:
        parts = (f"{value**2:.1%} #{at}" for at, value in dynamic.mixing.items() if value**2 >= LEAST_MIXING)
        lines.append(f"Quasi-degenerate mixture of the states: {', '.join(parts)}")
    if dynamic.total_error is None:
        return [*lines, f"With NEVPT2: {dynamic.total:.8f} Eh; three steps with PT2 would give its truncation error"]
    return [*lines, f"With NEVPT2: {dynamic.total:.8f} +- {dynamic.total_error:.1e} Eh"]


def dynamic_cells(dynamic: Dynamic | None, step: Step) -> list[float | None]:
    """Return the values of CSV_FIELDS for one step of a state."""
    if dynamic is None:
        return [None] * len(CSV_FIELDS)
    own, limit = next((each for each in dynamic.steps if each.cmin == step.cmin), None), dynamic.extrapolation
    pairs = [(each.energy, each.error) if each else (None, None) for each in (own, limit)]
    return [*pairs[0], *pairs[1], dynamic.total, dynamic.total_error, dynamic.gap_ev]
