"""Panels for `properties`, `spin_orbit` and `magnetism`: levels, sticks, mutual information and magnetic curves."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..model.results import Magnetism, Properties, Results, SpinOrbit
from ..model.units import HARTREE_IN_EV, HARTREE_IN_WAVENUMBERS
from .spectrum_plots import COLOURS
from .spectrum_table import levels_of, strength_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ORBITALS = 24  # the most entangled; more could not be labelled
SAME_LINE = 2e-3  # of the range that is drawn
FAINTEST_ESTIMATE = 1e-5  # of an oscillator strength from the leading CSFs alone


def panels(results: Results) -> list[Callable[[Axes], None]]:
    """Return a function for each panel that the results have data for. It draws on the axes that it is given."""
    found: list[Callable[[Axes], None]] = []
    if results.spin_orbit:
        found.append(partial(_draw_levels, coupled=results.spin_orbit))
    if lines := _absorption(results):
        found.append(partial(_draw_sticks, lines=lines))
    if lowest := min(results.states, key=lambda state: state.best_gap_ev).properties:
        found.append(partial(_draw_information, properties=lowest))
    if magnetism := results.magnetism:
        found += [partial(draw, magnetism=magnetism) for draw in (_draw_susceptibility, _draw_magnetization)]
    return found


def _draw_susceptibility(axes: Axes, magnetism: Magnetism) -> None:
    points = sorted(zip(magnetism.temperatures_k, magnetism.chi_t, strict=True))
    axes.plot(*np.transpose(points), "o-", color=COLOURS[0], markersize=3, linewidth=1)
    axes.set(
        xlabel="T / K",
        ylabel=r"$\chi T$ / cm$^3$ K mol$^{-1}$",
        xlim=(0, None),
        ylim=(0, 1.1 * max(magnetism.chi_t) + 1e-6),
    )


def _draw_magnetization(axes: Axes, magnetism: Magnetism) -> None:
    for number, curve in enumerate(magnetism.isotherms):
        points = sorted([(0.0, 0.0), *zip(curve.fields_t, curve.magnetization, strict=True)])
        colour, label = COLOURS[number % len(COLOURS)], f"{curve.temperature_k:g} K"
        axes.plot(*np.transpose(points), "o-", markersize=3, linewidth=1, color=colour, label=label)
    axes.set(xlabel="B / T", ylabel=r"$M$ / $\mu_\mathrm{B}$", xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False, fontsize=8)


def _draw_levels(axes: Axes, coupled: SpinOrbit) -> None:
    """Each state stands at the mean of the levels that it went into, which is its energy before the coupling."""
    gaps, weights = (np.array([getattr(level, name) for level in coupled.levels]) for name in ("gap_cm", "weights"))
    before = gaps @ weights / weights.sum(axis=0)
    axes.hlines(before, 0, 1, color="black", linewidth=1.2)
    axes.hlines(gaps, 2, 3, color="#0072B2", linewidth=1.2)
    for level, state in np.argwhere(weights > 0.1):
        axes.plot([1, 2], [before[state], gaps[level]], color="0.7", linewidth=0.5)
    for together in np.split(gaps, 1 + np.flatnonzero(np.diff(gaps) > 10 * SAME_LINE * gaps[-1] + 1e-3)):
        ends = " to ".join(dict.fromkeys(f"{gap:.0f}" for gap in together[[0, -1]]))
        axes.text(3.1, together.mean(), f"{ends} ({len(together)})", va="center", fontsize=7)
    axes.set_xticks([0.5, 2.5], ["Spin-free", "With spin-orbit"])
    axes.set_xlim(-0.2, 4.6)
    axes.set_ylabel("Energy / cm$^{-1}$")


def _absorption(results: Results) -> list[tuple[float, float]]:
    """Gaps in eV and oscillator strengths: from the lowest state, or the mean over the lowest multiplet."""
    if coupled := results.spin_orbit:
        gaps = [level.gap_cm / HARTREE_IN_WAVENUMBERS * HARTREE_IN_EV for level in coupled.levels]
        transitions, starts = coupled.transitions, coupled.multiplet
    elif not results.transitions:
        lines = ((results.states[level[0]].best_gap_ev, strength_of(level, results)) for level in levels_of(results))
        return [(gap, strength) for gap, strength in lines if strength and strength > FAINTEST_ESTIMATE]
    else:
        gaps = [state.best_gap_ev for state in results.states]
        transitions, starts = results.transitions, [int(np.argmin(gaps))]
    return [
        (gaps[each.to] - gaps[each.from_], each.oscillator_strength / len(starts))
        for each in transitions
        if each.from_ in starts and each.to not in starts and each.oscillator_strength > 1e-12
    ]


def _draw_sticks(axes: Axes, lines: list[tuple[float, float]]) -> None:
    gaps, strengths = np.array(sorted(lines)).T
    starts = np.flatnonzero(np.diff(gaps, prepend=-np.inf) > SAME_LINE * gaps[-1])
    axes.vlines(gaps[starts], 0, np.add.reduceat(strengths, starts), color="#D55E00", linewidth=1.5)
    axes.set_xlim(0, 1.1 * gaps[-1])
    axes.set_ylim(bottom=0)
    axes.set_xlabel("Excitation energy / eV")
    axes.set_ylabel("Oscillator strength")


def _draw_information(axes: Axes, properties: Properties) -> None:
    shown = np.sort(np.argsort(properties.entropies)[-MOST_ORBITALS:])
    image = axes.imshow(np.array(properties.mutual_information)[np.ix_(shown, shown)], cmap="Blues", vmin=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(range(len(shown)), [str(properties.orbitals[at]) for at in shown], fontsize=5)
    axes.set_xlabel("Orbital")
    axes.figure.colorbar(image, label="Mutual information of the lowest state", shrink=0.8)
