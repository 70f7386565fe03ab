"""Tables of `properties`, `spin_orbit` and `magnetism`. The JSON document has whatever is too small for them."""

from __future__ import annotations

import numpy as np

from ..model.results import Magnetism, Properties, Results, SpinOrbit, Transition
from ..model.units import HARTREE_IN_EV, HARTREE_IN_WAVENUMBERS, format_axes
from .columns import format_table

DEBYE = 2.541746473
MOST_ORBITALS, MOST_LINES = 30, 40
FAINT = 1e-8  # an oscillator strength


def _vector(values: list[float], digits: int = 6) -> str:
    return " ".join(f"{value:z.{digits}f}" for value in values)


def property_lines(dipole: list[float] | None, properties: Properties | None) -> list[str]:
    """Return the lines on one state's dipole, spin populations and most entangled orbitals."""
    lines = []
    if dipole:
        lines.append(f"Dipole moment: {_vector(dipole)} a.u., {DEBYE * np.linalg.norm(dipole):.4f} D")
    if properties:
        if spins := [f"{atom}: {spin:z.3f}" for atom, spin in properties.atomic_spins.items() if abs(spin) >= 5e-4]:
            lines.append(f"Mulliken spin populations: {', '.join(spins)}")
        lines.append(_orbitals(properties))
    return ["", "Properties of the variational wave function", *lines] if lines else []


def _orbitals(properties: Properties) -> str:
    """The most entangled ones. The spin density is that of the input's orbital itself."""
    rows = []
    for at in np.argsort(-np.round(properties.entropies, 6), kind="stable")[:MOST_ORBITALS]:
        number, partner = properties.orbitals[at], int(np.round(properties.mutual_information[at], 6).argmax())
        row = [number, f"{properties.likeness[at]:.2f}", f"{properties.entropies[at]:.4f}"]
        row += [properties.orbitals[partner], f"{properties.mutual_information[at][partner]:.4f}"]
        rows.append(row + ([f"{spin[number - 1][number - 1]:z.4f}"] if (spin := properties.spin_density) else []))
    headings = ["Like orbital", "Overlap", "Entropy", "Partner", "Mutual information", "Spin density"]
    return format_table(headings[: len(rows[0])], rows)


def _transitions(title: str, transitions: list[Transition], energies_ev: list[float]) -> list[str]:
    bright = [each for each in transitions if each.oscillator_strength >= FAINT]
    rows = [
        (
            each.from_,
            each.to,
            f"{energies_ev[each.to] - energies_ev[each.from_]:.4f}",
            *_vector(each.dipole).split(),
            f"{each.oscillator_strength:.3e}",
        )
        for each in bright[:MOST_LINES]
    ]
    if not rows:
        return [f"{title}: none has an oscillator strength of {FAINT:g}", ""] * bool(transitions)
    more = [f"and {len(bright) - len(rows)} more in the JSON document"] * (len(bright) > len(rows))
    return [title, format_table(["From", "To", "Gap/eV", "x/a.u.", "y/a.u.", "z/a.u.", "f"], rows), *more, ""]


def _levels(coupled: SpinOrbit) -> list[str]:
    rows = [
        (
            number,
            f"{level.energy:.8f}",
            f"{level.gap_cm:.2f}",
            ", ".join(
                f"{level.weights[state]:.1%} #{state}"
                for state in np.argsort(-np.round(level.weights, 3), kind="stable")[:4]
                if level.weights[state] >= 1e-3
            ),
        )
        for number, level in enumerate(coupled.levels)
    ]
    lines = ["Spin-orbit levels, from corrected energies and variational couplings"]
    lines.append(format_table(["Level", "Energy", "Gap/cm-1", "Made of"], rows))
    for term in coupled.terms:
        members = ", ".join(f"#{state}" for state in term.states)
        lines.append(
            f"{members} form one term, and enter with their mean energy; they lay {term.spread_cm:.2f} cm-1 apart"
        )
    levels = ", ".join(map(str, coupled.multiplet))
    if coupled.g and coupled.g_axes:
        lines.append(f"g of levels {levels}: {_vector(coupled.g)}, along {_axes(coupled.g_axes)}")
    if coupled.d_cm is not None and coupled.d_axes:
        splitting = f"D = {coupled.d_cm:z.4f} cm-1, E = {coupled.e_cm:z.4f} cm-1"
        lines.append(f"{splitting}: the spin-orbit part, without spin-spin coupling; {_axes(coupled.d_axes)}")
    return [*lines, ""]


def _axes(axes: list[list[float]]) -> str:
    return format_axes((np.round(axes, 3) + 0.0).tolist())


def magnetism_lines(magnetism: Magnetism) -> list[str]:
    """Return the tables of the susceptibility and of the magnetization."""
    pairs = zip(magnetism.temperatures_k, magnetism.chi_t, strict=True)
    rows = [(f"{temperature:g}", f"{value / temperature:.6f}", f"{value:.5f}") for temperature, value in pairs]
    curves = magnetism.isotherms
    moments = [
        (f"{field:g}", *(f"{curve.magnetization[at]:z.5f}" for curve in curves))
        for at, field in enumerate(curves[0].fields_t)
    ]
    return [
        f"Susceptibility of a powder at zero field{', from the spin alone' * magnetism.spin_only}",
        format_table(["T/K", "chi/(cm3/mol)", "chi T/(cm3 K/mol)"], rows),
        "",
        "Magnetization of a powder, in Bohr magnetons",
        format_table(["B/T", *(f"at {curve.temperature_k:g} K" for curve in curves)], moments),
        "",
    ]


def spectrum_lines(results: Results) -> list[str]:
    """Return the tables of the transitions between states, and of the spin-orbit levels and their transitions."""
    gaps = [state.best_gap_ev for state in results.states]
    lines = _transitions("Transitions between states #, with variational dipoles", results.transitions, gaps)
    if coupled := results.spin_orbit:
        gaps = [level.gap_cm / HARTREE_IN_WAVENUMBERS * HARTREE_IN_EV for level in coupled.levels]
        lines += _levels(coupled) + _transitions("Transitions between levels", coupled.transitions, gaps)
    return lines
