"""Spin-adapted selected CI with second-order perturbation theory, extrapolated to full CI."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .errors import Icipt2Error, InputError, Stopped
from .model.results import Results
from .model.scans import ScanResults
from .version import VERSION as __version__

__all__ = ["Icipt2Error", "InputError", "Results", "ScanResults", "Stopped", "__version__", "load", "run"]


def run(
    path_or_mapping: str | os.PathLike[str] | Mapping[str, Any],
    *,
    fresh: bool = False,
    comm: Any = None,
    point: int | None = None,
) -> Results | ScanResults:
    """Run an input file, or a mapping with the same keys, and continue its checkpoint if there is one.

    A mapping writes a checkpoint only if it has `output`. Progress and warnings go to the logger "icipt2".
    The ranks of `comm`, an mpi4py communicator, share the calculation; by default those that a launcher started.
    An input with `scan` gives ScanResults, in which a point that failed has its `error`. `point` runs one alone.
    """
    from .input.scan_input import read_job
    from .runtime.launch import connect, over
    from .runtime.listener import LoggingListener
    from .runtime.stopping import stopping_cleanly
    from .workflow.scan import run_any

    communicator = connect() if comm is None else over(comm)
    given = path_or_mapping if isinstance(path_or_mapping, Mapping) else Path(path_or_mapping)
    job, origin = communicator.on_every_rank(lambda: read_job(given))
    with stopping_cleanly():
        return run_any(job, origin, communicator, LoggingListener(communicator.rank == 0), fresh=fresh, point=point)[0]


def load(path: str | os.PathLike[str]) -> Results | ScanResults:
    """Return the results in a checkpoint or a scan's output, also of a running or stopped job."""
    from .workflow.scan_summary import read_output

    return read_output(Path(path))
