"""Progress on standard error: a bar on a terminal, plain flushed lines in a batch log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..runtime.listener import Listener

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LINES = 30.0


class WarningsOnly(Listener):
    """A listener that prints the warnings to standard error, and no progress."""

    def write(self, line: str) -> None:
        """Print a line at once, so that a batch log has it even if the job is killed."""
        print(line, file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        self.write(f"warning: {text}")


class Lines(WarningsOnly):
    """A listener that prints each finished piece of work on a line, with the time since the start."""

    def __init__(self) -> None:
        self.began = self.last = time.monotonic()

    def note(self, text: str) -> None:
        self.last = time.monotonic()
        self.write(f"[{self.last - self.began:7.1f} s] {text}")

    def advance(self, task: str, done: float, total: float) -> None:
        if time.monotonic() - self.last > SECONDS_BETWEEN_LINES:
            self.detail(task)


class Bar(Lines):
    """A listener for a terminal. Details replace each other on a progress bar, and the rest scrolls above it."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.progress, self.task = progress, progress.add_task("starting", total=None)

    def write(self, line: str) -> None:
        self.progress.console.out(line, highlight=False)

    def note(self, text: str) -> None:
        super().note(text)
        self.detail("")

    def detail(self, summary: str, more: str = "") -> None:
        self.progress.remove_task(self.task)
        self.task = self.progress.add_task(summary, total=None)

    def advance(self, task: str, done: float, total: float) -> None:
        self.progress.update(self.task, description=task, completed=done, total=total)


@contextmanager
def listening(*, quiet: bool, speaks: bool) -> Iterator[Listener]:
    """Yield the listener that suits standard error. A rank that never `speaks` gets a silent one."""
    if not speaks or quiet or not sys.stderr.isatty():
        yield Listener() if not speaks else WarningsOnly() if quiet else Lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(bar_width=12), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        yield Bar(bar)
