"""From the checkpoints of a scan's points to its results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from ..errors import InputError
from ..files.checkpoint import read_checkpoint, read_results
from ..files.scan_file import is_scan, read_scan
from ..input.transport import SAME_CHARACTER, correlated_orbitals, least_weight
from ..method.curves import follow_states, with_constants
from ..model.results import Results
from ..model.scans import Point, ScanResults


def read_output(path: Path) -> Results | ScanResults:
    """Return the results of a run or of a scan. A scan that was moved without its points has them as they last were."""
    if not is_scan(path):
        return read_results(path)
    stored = read_scan(path)[1]
    return gathered(stored, path) if any((path.parent / each.checkpoint).exists() for each in stored.points) else stored


def gathered(scan: ScanResults, output: Path) -> ScanResults:
    """Return the scan with all that its points' checkpoints have now, and the curves through that."""
    points = [_refreshed(point, output.parent / point.checkpoint) for point in scan.points]
    curves = follow_states([point.results for point in points])
    if diatomic := scan.diatomic:
        curves = [with_constants(curve, points, diatomic) for curve in curves]
    finished = all(point.is_finished and not point.error for point in points)
    return replace(
        scan, points=points, curves=curves, warnings=list(_changes_of_character(points, output)), finished=finished
    )


def _refreshed(point: Point, checkpoint: Path) -> Point:
    try:
        return replace(point, results=read_results(checkpoint)) if checkpoint.exists() else point
    except InputError as error:
        return replace(point, results=None, error=str(error))


def _changes_of_character(points: list[Point], output: Path) -> Iterator[str]:
    """Yield a warning wherever the correlated orbitals of one point are others than those of the point before."""
    files = ((at, output.parent / each.checkpoint) for at, each in enumerate(points) if each.is_finished)
    records = ((at, read_checkpoint(file, with_ladders=False)) for at, file in files if file.exists())
    spaces = (
        (at, record.settings.get("molecule", {}).get("basis"), correlated_orbitals(record)) for at, record in records
    )
    for (before, basis, first), (at, own_basis, second) in pairwise(spaces):
        if first is None or second is None or basis != own_basis or len(first) != len(second):
            continue
        if (weight := least_weight(first, second)) < SAME_CHARACTER:
            yield (
                f"point {at} ({points[at].label}): the active space has changed its character since point {before}. "
                f"An orbital has only {weight:.0%} of its weight in the other space, so the curves may jump here. "
                "Add points between, enlarge the space or freeze less, or use `molecule.orbitals: casscf`"
            )
