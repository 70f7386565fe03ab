"""A run's trace in the Trace Event Format, which Perfetto opens. docs/scaling.md says what it holds."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..runtime.trace import Trace
from .atomic import replacing_text

Event = dict[str, Any]
# A thread's tasks that start within one such span of seconds are drawn as one, which keeps the file small.
MERGED_SPAN = 0.01
SCOPES = {0: "repeated", -1: "divided"}


def write_profile(path: Path, traces: list[Trace]) -> None:
    """Write the traces of all ranks to one file. Each is timed from its own start."""
    with replacing_text(path) as text:
        separator = '{"displayTimeUnit": "ms", "traceEvents": [\n'
        for rank, trace in enumerate(traces):
            for event in _events(trace, rank):
                text.write(separator + json.dumps(event | {"pid": rank}, separators=(",", ":")))
                separator = ",\n"
        text.write("\n]}\n")


def _events(trace: Trace, rank: int) -> Iterator[Event]:
    def span(kind: str, name: str, start: float, end: float, track: int = 0, **facts: Any) -> Event:
        first, last = (round(1e6 * (moment - trace.began)) for moment in (start, end))
        return {"ph": "X", "cat": kind, "name": name, "ts": first, "dur": last - first, "tid": track, "args": facts}

    threads = 1 + max((int(tasks[:, 3].max()) for *_, tasks, _ in trace.loops), default=0)
    yield {"ph": "M", "name": "process_name", "args": {"name": f"rank {rank}"}}
    for track, name in enumerate(["stages", *(f"thread {thread}" for thread in range(threads))]):
        yield {"ph": "M", "name": "thread_name", "tid": track, "args": {"name": name}}
    for name, start, end, cpu in reversed(trace.stages):  # the outer ones first, as viewers expect where times tie
        yield span("stage", name, start, end, cpu_seconds=round(cpu, 6))
    for name, start, end, size in trace.exchanges:
        yield span("exchange", name, start, end, bytes=size)
    for name, start, end, scope, tasks, size in trace.loops:
        costs = np.rint(1e6 * tasks[:, 2]).astype(int).tolist()
        facts = {"ranks": SCOPES.get(scope, scope), "bytes": size, "task_us": " ".join(map(str, costs))}
        yield span("loop", name, start, end, **facts)
        for thread, first, last, count in _merged(tasks):
            yield span("task", name, first, last, 1 + thread, tasks=count)


def _merged(tasks: Floats) -> Iterator[tuple[int, float, float, int]]:
    starts, ends, _, threads = tasks[np.lexsort((tasks[:, 0], tasks[:, 3]))].T
    firsts = np.append(0, 1 + np.flatnonzero((np.diff(threads) != 0) | (np.diff(starts // MERGED_SPAN) != 0)))
    for first, end in zip(firsts.tolist(), [*firsts[1:].tolist(), len(tasks)], strict=True):
        yield int(threads[first]), float(starts[first]), float(ends[end - 1]), end - first
