"""Spin-adapted selected CI with second-order perturbation theory, extrapolated to full CI."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .errors import Icipt2Error, InputError, Stopped
from .model.results import Results
from .version import VERSION as __version__

__all__ = ["Icipt2Error", "InputError", "Results", "Stopped", "__version__", "load", "run"]


def run(
    path_or_mapping: str | os.PathLike[str] | Mapping[str, Any], *, fresh: bool = False, comm: Any = None
) -> Results:
    """Runs an input file, or a mapping with the same keys, and continues its checkpoint if there is one.

    A mapping writes a checkpoint only if it has `output`. Progress and warnings go to the logger "icipt2".
    The ranks of `comm`, an mpi4py communicator, share the calculation; by default those that a launcher started.
    """
    from .input.yaml_input import read_input
    from .runtime.launch import connect, over
    from .runtime.listener import LoggingListener
    from .runtime.stopping import stopping_cleanly
    from .workflow.job import run_job

    communicator = connect() if comm is None else over(comm)
    given = path_or_mapping if isinstance(path_or_mapping, Mapping) else Path(path_or_mapping)
    settings, origin = communicator.on_every_rank(lambda: read_input(given))
    with stopping_cleanly():
        return run_job(settings, origin, communicator, LoggingListener(communicator.rank == 0), fresh=fresh)


def load(path: str | os.PathLike[str]) -> Results:
    """The results in a checkpoint, also of a running or stopped job."""
    from .files.checkpoint import read_results

    return read_results(Path(path))
