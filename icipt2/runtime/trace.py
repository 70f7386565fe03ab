"""What a run spends its time on: stages, parallel loops with their tasks, and exchanges between ranks."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._kernels import kernels
from ..model.arrays import Floats
from ..model.team import Team
from .communicator import Communicator
from .limits import own_cores

T = TypeVar("T")


@dataclass
class Trace:
    """Each item begins with a name, and its start and end on the monotonic clock.

    A stage goes on with the CPU seconds of all threads, a loop with its scope, tasks and bytes as in the kernels'
    `trace_loops`, and an exchange with its bytes.
    """

    began: float
    stages: list[tuple[str, float, float, float]] = field(default_factory=list)
    loops: list[list[Any]] = field(default_factory=list)
    exchanges: list[tuple[str, float, float, int]] = field(default_factory=list)


_recording: list[Trace] = []


@contextmanager
def recording(trace: Trace) -> Iterator[None]:
    """Record all stages and parallel loops in the trace for a while."""
    _recording.append(trace)
    kernels.trace_loops(trace.loops, len(own_cores()))
    try:
        yield
    finally:
        kernels.trace_loops(None)
        _recording.pop()


def is_recording() -> bool:
    """Return whether a trace is being made."""
    return bool(_recording)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a named stage of the calculation for any trace that is being made. It is also a decorator."""
    began, used = time.monotonic(), time.process_time()
    try:
        yield
    finally:
        for trace in _recording:
            trace.stages.append((name, began, time.monotonic(), time.process_time() - used))


def _size_of(value: object) -> int:
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


class TracedCommunicator(Communicator):
    """A communicator that notes each exchange with its whole size, also on one rank, where nothing moves."""

    def __init__(self, inner: Communicator, trace: Trace) -> None:
        self.inner, self.trace = inner, trace
        self.rank, self.size, self.sharing = inner.rank, inner.size, inner.sharing
        self.ranks_on_node, self.ranks_on_cores = inner.ranks_on_node, inner.ranks_on_cores

    def _noted(self, name: str, exchange: Callable[[], T], size: Callable[[T], int] = _size_of) -> T:
        began, result = time.monotonic(), exchange()
        total = size(result)
        self.trace.exchanges.append((name, began, time.monotonic(), total))
        return result

    def sum(self, array: Floats) -> Floats:
        return self._noted("sum", lambda: self.inner.sum(array), lambda _: array.nbytes)

    def join_stretches(self, rows: Floats, length: int) -> Floats:
        return self._noted("join", lambda: self.inner.join_stretches(rows, length), lambda whole: whole.nbytes)

    def sum_to_stretches(self, rows: Floats) -> Floats:
        return self._noted("scatter", lambda: self.inner.sum_to_stretches(rows), lambda _: rows.nbytes)

    def gather(self, value: T) -> list[T]:
        return self._noted("gather", lambda: self.inner.gather(value))

    def largest(self, number: int) -> int:
        return self._noted("largest", lambda: self.inner.largest(number), lambda _: 8)

    def broadcast(self, value: T) -> T:
        return self._noted("broadcast", lambda: self.inner.broadcast(value))

    def split(self, count: int) -> Communicator:
        return TracedCommunicator(self.inner.split(count), self.trace)

    def team_for(self, size: int) -> Team:
        return self.inner.team_for(size)

    def fail(self, tell: Callable[[], None], status: int) -> None:
        self.inner.fail(tell, status)
