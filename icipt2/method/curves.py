"""Potential curves: which state of one point is which of the next, and a diatomic molecule's constants."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from math import comb

import numpy as np
from numpy.polynomial import Polynomial

from ..model.arrays import Floats
from ..model.results import Results, State
from ..model.scans import Curve, Diatomic, Point
from ..model.units import HARTREE_IN_WAVENUMBERS


@dataclass(frozen=True)
class CurveFitPolicy:
    """The polynomial in 1 / r from which a diatomic molecule's constants come."""

    most_points: int = 9  # about the minimum; further ones would bend the fit towards dissociation
    highest_degree: int = 6  # omega_e x_e needs four, and a higher one follows the noise
    fewest_points: int = 4  # for r_e and omega_e; omega_e x_e takes one more


CURVE_FIT = CurveFitPolicy()


def follow_states(points: list[Results | None]) -> list[Curve]:
    """Return the curves through the points' states.

    States of different terms cross, and those of one term do not. So a curve is the n-th state of its term in its
    entry, whichever way the scan runs. Where terms are unknown, or the point group changes, irreps take their place.
    """
    items: list[list[int | None]] = []
    latest: list[tuple[State, str | None]] = []  # each curve's last state, with its point group
    for number, results in enumerate(points):
        for curve, at in _matches(latest, results).items() if results else ():
            assert results is not None
            state, group = results.states[at], results.point_group
            if curve >= len(items):
                items.append([None] * len(points))
                latest.append((state, group))
            items[curve][number] = at
            before, former_group = latest[curve]
            latest[curve] = replace(state, term=state.term or (before.term if group == former_group else None)), group

    def term_along(own: list[int | None]) -> str | None:
        terms = {each.states[at].term for each, at in zip(points, own, strict=True) if each and at is not None} - {None}
        return terms.pop() if len(terms) == 1 else None

    return [Curve(own, term_along(own)) for own in items]


def _matches(latest: list[tuple[State, str | None]], results: Results) -> dict[int, int]:
    """Return the state of a point that continues each curve, with further curves for the states that are left."""
    matched: dict[int, int] = {}
    for entry in sorted({state.entry for state in results.states}):
        curves = {curve: state for curve, (state, _) in enumerate(latest) if state.entry == entry}
        states = {at: state for at, state in enumerate(results.states) if state.entry == entry}
        is_same_group = all(latest[curve][1] == results.point_group for curve in curves)
        if is_same_group and all(state.term for state in (*curves.values(), *states.values())):
            # Curves begin in order of energy, so those of one term stand in that order.
            matched |= _paired(curves, _by_energy(states), lambda state: state.term)
            continue
        matched |= _paired(_by_energy(curves), _by_energy(states), lambda state: (state.irrep, state.irrep_name))
        if not is_same_group:
            curves = {curve: state for curve, state in curves.items() if curve not in matched}
            states = {at: state for at, state in states.items() if at not in matched.values()}
            matched |= _paired(_by_energy(curves), _by_energy(states), lambda _: None)
    left = {at: state for at, state in enumerate(results.states) if at not in matched.values()}
    return matched | dict(enumerate(_by_energy(left), len(latest)))


def _by_energy(states: dict[int, State]) -> dict[int, State]:
    return dict(sorted(states.items(), key=lambda item: (item[1].entry, round(item[1].best_energy, 9))))


def _paired(curves: dict[int, State], states: dict[int, State], key: Callable[[State], Hashable]) -> dict[int, int]:
    """Return for the n-th curve of each multiplicity and key the n-th such state."""
    waiting = defaultdict[Hashable, list[int]](list)
    for at, state in states.items():
        waiting[state.multiplicity, key(state)].append(at)
    return {curve: own.pop(0) for curve, state in curves.items() if (own := waiting[state.multiplicity, key(state)])}


def with_constants(curve: Curve, points: list[Point], diatomic: Diatomic) -> Curve:
    """Return the curve with r_e, omega_e and omega_e x_e, if enough finished points lie about a minimum.

    Each uncertainty has that of the energies in it, and the changes from a fit of one degree less and from one
    in 1 / r^2. With few points, either of those alone can vanish by chance.
    """
    pairs = zip(points, curve.states, strict=True)
    states = {
        point.distance: point.results.states[at]
        for point, at in pairs
        if point.results and point.is_finished and point.distance and at is not None
    }
    rows = [(distance / diatomic.bohr_in_unit, state.best_energy, _error(state)) for distance, state in states.items()]
    if len(rows) < CURVE_FIT.fewest_points:
        return curve
    distances, energies, errors = np.array(sorted(rows)).T
    if not 0 < (lowest := int(energies.argmin())) < len(rows) - 1:
        return curve
    nearness = np.abs(np.log(distances / distances[lowest]))
    nearness[lowest - 1 : lowest + 2] = 0
    near = np.sort(np.argsort(nearness, kind="stable")[: CURVE_FIT.most_points])
    degree = min(len(near) - 1, CURVE_FIT.highest_degree)

    def fitted(values: Floats, order: int, power: int = 1) -> Floats:
        return _constants(distances[near], values[near] - energies[lowest], order, power, diatomic.reduced_mass)

    best = fitted(energies, degree)
    moved = [(fitted(energies + 1e-2 * errors * (np.arange(len(rows)) == at), degree) - best) / 1e-2 for at in near]
    scale = np.array([diatomic.bohr_in_unit, HARTREE_IN_WAVENUMBERS, HARTREE_IN_WAVENUMBERS])
    others = fitted(energies, degree - 1) - best, fitted(energies, degree, 2) - best
    spread = np.linalg.norm([*moved, *others], axis=0) * scale
    known = np.isfinite(spread) & [True, True, len(near) > CURVE_FIT.fewest_points]
    values, spreads = (
        [float(x) if ok else None for x, ok in zip(row, known, strict=True)] for row in (best * scale, spread)
    )
    return Curve(curve.states, curve.term, *values, *spreads)


def _error(state: State) -> float:
    last, outside = state.steps[-1], state.dynamic.uncertainty if state.dynamic else 0
    inside = state.extrapolation.error if state.extrapolation else np.hypot(last.e_pt2, last.e_pt2_error)
    return float(np.hypot(inside, outside))


def _constants(distances: Floats, energies: Floats, degree: int, power: int, mass: float) -> Floats:
    """Return r_e, omega_e and omega_e x_e in atomic units, from a polynomial in r^-power; NaN without a minimum.

    With Dunham's V = a0 x^2 (1 + a1 x + a2 x^2) and x = r / r_e - 1, omega_e x_e = (3/2) B_e (5 a1^2 / 4 - a2).
    """
    fit = Polynomial.fit(abscissas := distances**-power, energies, degree)
    flat = [
        root.real
        for root in map(complex, fit.deriv().roots())
        if abs(root.imag) < 1e-12 and fit.deriv(2)(root.real) > 0
    ]
    if not (minima := [root for root in flat if abscissas[-1] < root < abscissas[0]]):
        return np.full(3, np.nan)
    inverse = (minimum := min(minima, key=fit)) ** (1 / power)
    # r^-power = (1 + x)^-power / r_e^power
    series = Polynomial([minimum * (-1) ** order * comb(power + order - 1, order) for order in range(5)])
    a0, cubic, quartic = np.append(fit(series).coef, np.zeros(5))[2:5]
    rotational = inverse**2 / (2 * mass)
    anharmonic = 1.5 * rotational * (1.25 * (cubic / a0) ** 2 - quartic / a0)
    return np.array([1 / inverse, 2 * np.sqrt(a0 * rotational), anharmonic])
