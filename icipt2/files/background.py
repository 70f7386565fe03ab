"""Checkpoints that are written beside the computation."""

from __future__ import annotations

import threading
import time
from pathlib import Path

from ..errors import Icipt2Error
from ..model.results import Results
from .appending import GrowingFile
from .checkpoint import extend_checkpoint
from .hdf5 import CHECKPOINT
from .record import RunRecord


class BackgroundWriter:
    """A thread that writes one checkpoint at a time. Of those that wait, it writes only the newest."""

    def __init__(self, path: Path) -> None:
        self.path, self._file, self.last_seconds = path, GrowingFile(path, CHECKPOINT), 0.0
        self._waiting: tuple[RunRecord, Results] | None = None
        self._failure: BaseException | None = None
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()

    @property
    def is_idle(self) -> bool:
        """Whether no write is in progress or waiting."""
        return self._idle.is_set()

    def submit(self, record: RunRecord, results: Results) -> None:
        """Have a record written, which nothing may change any more."""
        with self._lock:
            self._waiting = record, results
            if self.is_idle:
                self._idle.clear()
                threading.Thread(target=self._write_all, name="checkpoint").start()

    def wait(self) -> None:
        """Return once all that was submitted is on the disk, or has failed."""
        self._idle.wait()

    def raise_failure(self) -> None:
        """Raise the error of any write that has failed since the last call."""
        failure, self._failure = self._failure, None
        if isinstance(failure, MemoryError):
            raise Icipt2Error(
                f"{self.path} could not be written for lack of memory. Set `memory` lower, and run again."
            )
        if failure:
            raise failure

    def _write_all(self) -> None:
        while True:
            with self._lock:
                waiting, self._waiting = self._waiting, None
                if waiting is None:
                    self._idle.set()
                    return
            began = time.monotonic()
            try:
                extend_checkpoint(self._file, *waiting)
            except BaseException as error:
                self._failure = error
            self.last_seconds = time.monotonic() - began
