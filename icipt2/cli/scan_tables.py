"""The curves of a scan, as tables or as CSV."""

from __future__ import annotations

import csv
import io

from ..model.results import State
from ..model.scans import Curve, Point, ScanResults, Value, printable
from .columns import format_table
from .spectrum_table import name_of


def states_along(curve: Curve, points: list[Point]) -> list[State | None]:
    """Return a curve's state at each point."""
    pairs = zip(points, curve.states, strict=True)
    return [point.results.states[at] if point.results and at is not None else None for point, at in pairs]


def distinct_curves(scan: ScanResults) -> dict[str, Curve]:
    """Return the curves by their names, with one for all components of a term."""
    found: dict[tuple[int | None, ...], tuple[str, Curve]] = {}
    for number, curve in enumerate(scan.curves):
        states = states_along(curve, scan.points)
        first = next(state for state in states if state)
        levels = tuple(state.level if state else None for state in states)
        found.setdefault(levels, (f"#{number} {name_of(first) if curve.term or not first.term else 'mixed'}", curve))
    return dict(found.values())


def _energy(state: State | None) -> str:
    error = f" +- {state.best_error:.0e}" if state and state.best_error else ""
    return f"{state.best_energy:.{8 if 0 < (state.best_error or 0) < 5e-6 else 6}f}{error}" if state else "-"


def _status(point: Point) -> str:
    if point.error:
        return "failed"
    if point.results is None:
        return "not begun"
    return f"{point.results.wall_seconds:.1f}" if point.is_finished else "not finished"


def _constant(value: float | None, error: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f} +- {error:.{digits}f}"


def format_scan(scan: ScanResults) -> str:
    """Return the energies by point and curve, any constants of a diatomic molecule, and the warnings."""
    curves = distinct_curves(scan)
    columns = [states_along(curve, scan.points) for curve in curves.values()]
    rows = [
        (number, *map(printable, point.values.values()), *(_energy(own[number]) for own in columns), _status(point))
        for number, point in enumerate(scan.points)
    ]
    lines = [format_table(["Point", *scan.points[0].values, *curves, "T/s"], rows), ""]
    constants = [
        (
            name,
            _constant(curve.r_e, curve.r_e_error, 5),
            _constant(curve.omega_e_cm, curve.omega_e_error_cm, 1),
            _constant(curve.omega_x_cm, curve.omega_x_error_cm, 2),
        )
        for name, curve in curves.items()
        if curve.r_e
    ]
    if constants and scan.diatomic:
        lines += [
            format_table(["Curve", f"r_e/{scan.diatomic.unit}", "omega_e/cm-1", "omega_e x_e/cm-1"], constants),
            "",
        ]
    for number, point in enumerate(scan.points):
        lines += [
            f"Warning: point {number}: {warning}" for warning in (point.results.warnings if point.results else [])
        ]
        lines += [f"Point {number} failed: {point.error}"] * bool(point.error)
    lines += [f"Warning: {warning}" for warning in scan.warnings]
    done = sum(point.is_finished for point in scan.points)
    lines.append(f"{'Finished' if scan.finished else 'Not finished'}: {done} of {len(scan.points)} points")
    return "\n".join(lines)


def _cell(value: Value) -> Value:
    """A spreadsheet would take a text that begins with one of these for a formula."""
    return "'" * value.lstrip().startswith(tuple("=+-@")) + printable(value) if isinstance(value, str) else value


def format_scan_csv(scan: ScanResults) -> str:
    """Return one row for each curve and point."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    fields = ["entry", "multiplicity", "irrep", "term", "gap_ev", "gap_error_ev"]
    writer.writerow(["curve", "point", *scan.points[0].values, "energy", "error", *fields])
    for number, curve in enumerate(scan.curves):
        for at, (point, state) in enumerate(zip(scan.points, states_along(curve, scan.points), strict=True)):
            if state:
                own = [state.best_gap_ev if name == "gap_ev" else getattr(state, name) for name in fields]
                values = map(_cell, point.values.values())
                writer.writerow([number, at, *values, state.best_energy, state.best_error, *own])
    return text.getvalue().rstrip("\n")
