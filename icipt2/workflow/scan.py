"""A scan: each point is a job of its own. They run in turn, or side by side in groups of ranks."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..errors import Icipt2Error, InputError, Stopped
from ..input.scan_input import Scan
from ..input.settings import Settings
from ..input.transport import InScan
from ..input.yaml_input import Origin
from ..model.results import Results
from ..model.scans import ScanResults
from ..runtime.communicator import Communicator
from ..runtime.groups import JOBS, in_groups, plan_groups
from ..runtime.listener import Listener, Relay
from ..runtime.resources import Resources
from .agreement import agree_on_points
from .job import resources_for, run_job
from .scan_output import ScanOutput

TYPICAL_CMIN = 1e-4  # at which a ladder that is run to an `accuracy` is expected to end


class _AtPoint(Relay):
    """Names the point in every warning."""

    def __init__(self, listener: Listener, name: str) -> None:
        super().__init__(listener)
        self.name = name

    def warn(self, text: str) -> None:
        self.listener.warn(f"{self.name}: {text}")


class _Unwarned(Relay):
    """Passes on the progress alone, for work whose warnings are told later."""

    def warn(self, text: str) -> None:
        pass


def run_any(
    job: Settings | Scan,
    origin: Origin,
    communicator: Communicator,
    listener: Listener,
    *,
    fresh: bool,
    point: int | None,
) -> tuple[Results | ScanResults, list[Icipt2Error]]:
    """Run a single calculation or a scan. Return its results, and the errors with which any points failed."""
    if isinstance(job, Scan):
        return _run_scan(job, origin, communicator, listener, fresh=fresh, point=point)
    if point is not None:
        raise InputError(f"--point {point}: {origin.name} has no `scan`. Add one, or leave out --point.")
    return run_job(job, origin, communicator, listener, fresh=fresh), []


def _run_scan(
    scan: Scan, origin: Origin, communicator: Communicator, listener: Listener, *, fresh: bool, point: int | None
) -> tuple[ScanResults, list[Icipt2Error]]:
    agree_on_points(scan.texts, point, communicator, fresh=fresh)
    if point is not None and not 0 <= point < len(scan.texts):
        raise InputError(f"--point {point}: the points of this scan are numbered 0 to {len(scan.texts) - 1}.")
    numbers, failures = list(range(len(scan.texts))) if point is None else [point], list[Icipt2Error]()
    with _output_of(scan, communicator) as path:
        output = ScanOutput(scan, origin, path)
        communicator.on_first_rank(lambda: output.begin(numbers if fresh else []))
        errors: dict[int, str | None] = {}
        try:
            done = _run_in_groups(numbers, output, communicator, listener)
            for number in numbers:
                errors[number] = None
                if error := None if number in done else _run_point(number, output, communicator, listener):
                    failures.append(error)
                    errors[number] = str(error)
                # Results are read from the points' own files, so only an error must be noted at once.
                if error or communicator.broadcast(number in output.failed):
                    communicator.on_first_rank(lambda: output.update(errors))
        except Stopped:
            communicator.on_first_rank(lambda: output.update(errors))
            raise
        results = communicator.on_first_rank(lambda: output.update(errors))
    for warning in results.warnings:
        listener.warn(warning)
    return results, failures


def _name_of(number: int, output: ScanOutput) -> str:
    return f"point {number} ({output.points[number].label})"


def _attempt(
    number: int, output: ScanOutput, communicator: Communicator, listener: Listener, scan: InScan
) -> Results | Icipt2Error:
    settings = output.scan.settings[number].model_copy(update={"output": output.checkpoint(number)})
    try:
        return run_job(settings, output.origin, communicator, listener, scan=scan)
    except Stopped:
        raise
    except Icipt2Error as error:
        return error


def _in_scan(number: int, output: ScanOutput, communicator: Communicator) -> InScan:
    return communicator.on_first_rank(lambda: InScan(tuple(output.subgroups), output.neighbour(number)))


def _run_point(number: int, output: ScanOutput, communicator: Communicator, listener: Listener) -> Icipt2Error | None:
    """Run one point, and return the error if it fails."""
    listener.note(name := _name_of(number, output))
    outcome = _attempt(number, output, communicator, _AtPoint(listener, name), _in_scan(number, output, communicator))
    if isinstance(outcome, Results):
        return None
    listener.warn(f"{name} failed: {outcome}")
    return outcome


def _sizes_ahead(
    numbers: list[int], output: ScanOutput, communicator: Communicator, listener: Listener
) -> dict[int, float]:
    """Return the CSFs that each point is expected to reach, but for those that fail or have one step only.

    A molecule's point starts from the first steps of the one before, so those are taken here, in turn.
    """
    sizes = {}
    for number in numbers:
        settings = output.scan.settings[number]
        last = settings.cmin[-1] if settings.cmin else TYPICAL_CMIN
        if not settings.molecule:
            sizes[number] = JOBS.first_size(last, sum(entry.roots for entry in settings.states))
        elif len(settings.cmin or []) != 1:
            listener.note(f"{_name_of(number, output)}, first steps")
            scan = replace(_in_scan(number, output, communicator), first_steps_only=True)
            if isinstance(begun := _attempt(number, output, communicator, listener, scan), Results):
                steps = [state.steps[-1] for state in begun.states]
                sizes[number] = sum(JOBS.grown(step.n_csf, step.cmin, last) for step in steps)
    return sizes


def _run_in_groups(numbers: list[int], output: ScanOutput, communicator: Communicator, listener: Listener) -> set[int]:
    """Run the points side by side if that is quicker, and return those that have ended with nothing to report.

    The others are left to all ranks, which have more memory and tell of errors and warnings.
    """
    if min(communicator.size, len(numbers)) == 1 or not all(communicator.gather(output.path.exists())):
        return set()
    resources = resources_for(output.scan.settings[numbers[0]], communicator, _Unwarned(listener))
    sizes = _sizes_ahead(numbers, output, communicator, resources.listener)
    if not (jobs_by_group := plan_groups(sizes, resources)):
        return set()
    scan = InScan(communicator.broadcast(tuple(output.subgroups)))

    def finishes(own: Resources, number: int) -> bool:
        own.listener.note(_name_of(number, output))
        outcome = _attempt(number, output, own.communicator, own.listener, scan)
        return isinstance(outcome, Results) and not outcome.warnings

    def finished_by(own: Resources, group: int) -> list[int]:
        return [number for number in jobs_by_group[group] if finishes(own, number)]

    listener.note(f"{len(jobs_by_group)} groups of ranks take {len(sizes)} points side by side")
    return {number for finished in in_groups(resources, len(jobs_by_group), finished_by) for number in finished}


@contextmanager
def _output_of(scan: Scan, communicator: Communicator) -> Iterator[Path]:
    """A scan without an output still needs its points' checkpoints while it runs."""
    if scan.output:
        yield scan.output
        return
    folder = Path(communicator.on_first_rank(tempfile.mkdtemp))
    try:
        yield folder / "scan.h5"
    finally:
        if communicator.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
