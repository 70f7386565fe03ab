"""A run with `--profile`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, OutOfMemory, Stopped
from ..files.atomic import check_writable
from ..files.profile import write_profile
from ..input.settings import Settings
from ..input.yaml_input import Origin
from ..runtime.communicator import Communicator
from ..runtime.trace import Trace, TracedCommunicator, recording, stage
from .job import input_files
from .own_files import is_among


@contextmanager
def profiled(
    path: Path | None, points: list[Settings], origin: Origin, communicator: Communicator, began: float
) -> Iterator[Communicator]:
    """Yield the communicator to run with, and write the trace at the end, also of a run that is stopped.

    `points` has the settings of the run, or of each point of a scan.
    """
    if (path := communicator.broadcast(path)) is None:
        yield communicator
        return

    def write() -> None:
        traces = communicator.gather(trace)
        communicator.on_first_rank(lambda: write_profile(path, traces))

    def check() -> None:
        if any(is_among(path, filter(None, [*input_files(own, origin), own.output])) for own in points):
            raise InputError(f"--profile {path} would overwrite an input or the checkpoint. Name another file.")
        check_writable(path)

    communicator.on_first_rank(check)
    try:
        with recording(trace := Trace(began)), stage("run"):
            yield TracedCommunicator(communicator, trace)
    except (Stopped, OutOfMemory):  # raised on all ranks together
        write()
        raise
    write()
