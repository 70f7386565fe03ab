"""Panels for a spectrum's levels and lines, and for the curves of a scan."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ..model.point_groups import GREEK
from ..model.results import Results
from ..model.scans import ScanResults, printable
from .scan_tables import distinct_curves, states_along
from .spectrum_table import levels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which survives colour blindness and grey-scale printing with the markers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = "osD^v<>"
LABEL_HEIGHT = 0.05  # of the range that is drawn


def typeset(term: str) -> str:
    """Return a term symbol as it is printed in a journal."""
    parts = re.fullmatch(rf"(\d+)({'|'.join(GREEK)}|[A-Z])_?(\d*[gu]?)(.*)", term)
    if not parts:
        return term
    multiplicity, letter, below, above = parts.groups()
    above = above.replace('"', r"\prime\prime").replace("'", r"\prime")
    return rf"$\mathrm{{{{}}^{{{multiplicity}}}{GREEK.get(letter, letter)}_{{{below}}}^{{{above}}}}}$"


def draw_levels(axes: Axes, results: Results) -> None:
    """Draw one column of levels for each spin, with their uncertainties and terms."""
    firsts = [results.states[level[0]] for level in levels_of(results)]
    multiplicities = sorted({state.multiplicity for state in firsts})
    spacing, last_label = LABEL_HEIGHT * firsts[-1].best_gap_ev, dict.fromkeys(multiplicities, -np.inf)
    half = 0.2 if any(state.term for state in firsts) else 0.32
    for state in firsts:
        column, gap, error = multiplicities.index(state.multiplicity), state.best_gap_ev, state.gap_error_ev or 0
        axes.hlines(gap, column - half, column + half, color="black", linewidth=1.2)
        axes.fill_between([column - half, column + half], gap - error, gap + error, color="0.8", linewidth=0)
        if state.term:
            last_label[state.multiplicity] = height = max(gap, last_label[state.multiplicity] + spacing)
            axes.text(column + half + 0.03, height, typeset(state.term), va="center", fontsize=7)
    axes.set_xticks(range(len(multiplicities)), list(map(str, multiplicities)))
    axes.set_xlim(-0.6, len(multiplicities) - 0.4)
    axes.set_ylim(top=max(axes.get_ylim()[1], max(last_label.values()) + spacing))
    axes.set_xlabel("Multiplicity 2S+1")
    axes.set_ylabel("Excitation energy / eV")


def draw_curves(axes: Axes, scan: ScanResults) -> None:
    """Draw the energies against the first name's values, or against the points in turn if those are texts."""
    name = next(iter(scan.points[0].values))
    values = [point.values[name] for point in scan.points]
    is_numeric = not any(isinstance(value, str) for value in values)
    places = np.array(values, float) if is_numeric else np.arange(len(values), dtype=float)
    order = np.argsort(places, kind="stable")
    for number, (label, curve) in enumerate(distinct_curves(scan).items()):
        states = states_along(curve, scan.points)
        energies = np.array([state.best_energy if state else np.nan for state in states])
        errors = np.array([state.extrapolation.error if state and state.extrapolation else 0 for state in states])
        axes.errorbar(
            places[order],
            energies[order],
            errors[order],
            label=typeset(curve.term) if curve.term else label,
            color=COLOURS[number % len(COLOURS)],
            marker=MARKERS[number % len(MARKERS)],
            markersize=3,
            linewidth=1,
        )
    if not is_numeric:
        axes.set_xticks(places, list(map(printable, values)), parse_math=False, rotation=30, ha="right")
    is_distance = scan.diatomic and is_numeric and np.allclose([point.distance or 0.0 for point in scan.points], places)
    axes.set_xlabel(f"{name} / {scan.diatomic.unit}" if scan.diatomic and is_distance else name, parse_math=False)
    axes.set_ylabel(r"Energy / $E_\mathrm{h}$")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False, fontsize=8)
