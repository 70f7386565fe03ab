"""What keeps a run's record: it passes progress on, notes the warnings and has the checkpoint written."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..files.background import BackgroundWriter
from ..files.record import RunRecord
from ..runtime.communicator import Communicator
from ..runtime.limits import peak_bytes
from ..runtime.listener import Relay
from ..runtime.resources import Resources
from ..runtime.trace import stage
from .summary import summarize

# Saves within a step wait until they would take no more than this share of the time.
SAVING_SHARE = 0.003


class Recorder(Relay):
    """The listener that keeps a run's warnings in its record, and has the record written.

    As a context, it ends only when no write is in progress, so that the output's lock outlasts them all.
    """

    def __init__(self, record: RunRecord, path: Path | None, resources: Resources, began: float) -> None:
        super().__init__(resources.listener)
        self.record, self.began, self.communicator = record, began - record.wall_seconds, resources.communicator
        self.writer = BackgroundWriter(path) if path and self.communicator.rank == 0 else None
        self.last_save = -float("inf")

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        if self.writer:
            self.writer.wait()

    def warn(self, text: str) -> None:
        if text not in self.record.warnings:
            self.record.warnings.append(text)
            self.listener.warn(text)

    def warn_for_now(self, text: str) -> None:
        self.record.passing_warnings.append(text)
        self.listener.warn(text)

    @contextmanager
    def within(self, group: Communicator) -> Iterator[None]:
        """Let a save involve only this rank's group for a while. The group with the first rank writes."""
        whole, self.communicator = self.communicator, group
        try:
            yield
        finally:
            self.communicator = whole

    def save(self, required: bool) -> None:
        """Begin to write the record, if that is required or due. An earlier write's failure is raised here."""
        self.record.wall_seconds = time.monotonic() - self.began
        self.record.peak_memory_bytes = max(self.record.peak_memory_bytes, *self.communicator.gather(peak_bytes()))
        self.communicator.on_first_rank(lambda: self._submit(required))

    def save_and_wait(self) -> None:
        """Return once the record as it is now is on the disk."""
        self.save(True)
        self.communicator.on_first_rank(self._finish)

    def _submit(self, required: bool) -> None:
        if not (writer := self.writer):
            return
        writer.raise_failure()
        if required or (writer.is_idle and time.monotonic() >= self.last_save + writer.last_seconds / SAVING_SHARE):
            with stage("checkpoint"):
                self.last_save = time.monotonic()
                writer.submit(self.record.snapshot(), summarize(self.record))

    def _finish(self) -> None:
        if self.writer:
            with stage("checkpoint"):
                self.writer.wait()
            self.writer.raise_failure()
