"""What a traced run would take on other numbers of threads and ranks. docs/scaling.md states the model."""

from __future__ import annotations

import heapq
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import zip_longest
from math import ceil, log2
from pathlib import Path
from typing import Any, NamedTuple

Event = dict[str, Any]


class Loop(NamedTuple):
    """The seconds of each task, how ranks share them, and the bytes that all stream to and from memory."""

    tasks: list[float]
    scope: str | int
    size: int = 0


@dataclass(frozen=True)
class Machine:
    """Each rank has a node. Times are in seconds, and bandwidths in bytes a second."""

    threads: int
    ranks: int = 1
    latency: float = 2e-6
    bandwidth: float = 12.5e9  # of the network, to and from each rank
    fork: float = 10e-6  # to start and to end a loop on several threads
    socket_cores: int = 32
    socket_bandwidth: float = 150e9  # three quarters of the peak of eight channels of DDR4-3200

    def span(self, tasks: list[float]) -> float:
        """Each task goes, in its order, to the thread that is free first."""
        if self.threads == 1 or len(tasks) < 2:
            return sum(tasks)
        ends = [0.0] * self.threads
        for task in tasks:
            heapq.heapreplace(ends, ends[0] + task)
        return max(ends) + self.fork

    def share(self, scope: str | int) -> float:
        """Return the busiest rank's share of a loop."""
        if isinstance(scope, str):
            return 1 if scope == "repeated" else 1 / self.ranks
        return ceil(scope / self.ranks) / scope

    def streaming(self, loop: Loop) -> float:
        """Return the time that memory needs for a loop's bytes."""
        return loop.size * self.share(loop.scope) / self.socket_bandwidth / ceil(self.threads / self.socket_cores)

    def loop(self, loop: Loop) -> float:
        """Return the time of a loop: that of its cores or of its memory, whichever is longer."""
        if loop.scope == "divided":
            cores = max(self.span(loop.tasks[rank :: self.ranks]) for rank in range(self.ranks))
        else:
            cores = self.span(loop.tasks) * self.share(loop.scope)
        return max(cores, self.streaming(loop))

    def exchange(self, name: str, size: int) -> float:
        passes = 2 if name in ("sum", "gather") else 1
        return passes * (self.latency * ceil(log2(self.ranks)) + size * (1 - 1 / self.ranks) / self.bandwidth)


class Recording:
    """The trace of a run on one rank, between two moments in microseconds."""

    def __init__(self, events: list[Event], start: int, end: int) -> None:
        self.events = [event for event in events if start <= event["ts"] <= end - event["dur"]]
        self.stages, loops, self.exchanges = (
            [event for event in self.events if event["cat"] == kind] for kind in ("stage", "loop", "exchange")
        )
        self.loops = [
            Loop([1e-6 * int(task) for task in args["task_us"].split()], args["ranks"], args.get("bytes", 0))
            for args in (loop["args"] for loop in loops)
        ]
        self.wall = 1e-6 * (end - start)
        self.serial = self.wall - 1e-6 * sum(event["dur"] for event in loops + self.exchanges)

    @classmethod
    def read(cls, path: Path, stages: tuple[str, ...] = ()) -> Recording:
        """Return the whole run; or with `stages`, from the first of those to the last."""
        events = [event for event in json.loads(path.read_text())["traceEvents"] if event["ph"] == "X"]
        named = [event for event in events if event["cat"] == "stage" and event["name"] in stages]
        start = min((event["ts"] for event in named), default=0)
        return cls(events, start, max(event["ts"] + event["dur"] for event in named or events))

    def parts(self, machine: Machine) -> Counter[str]:
        seconds = Counter({"serial": self.serial})
        for loop in self.loops:
            seconds[loop.scope if isinstance(loop.scope, str) else "sweeps"] += machine.loop(loop)
        seconds["exchanges"] = sum(machine.exchange(each["name"], each["args"]["bytes"]) for each in self.exchanges)
        return seconds

    def seconds(self, machine: Machine) -> float:
        return self.parts(machine).total()

    def seconds_side_by_side(self, machine: Machine) -> float:
        """Return the time with one such machine for each ladder. All wait for each other after every step."""
        steps = defaultdict(list)
        for stage in sorted(self.stages, key=lambda stage: stage["ts"]):
            if stage["name"].startswith("ladder "):
                step = Recording(self.events, stage["ts"], stage["ts"] + stage["dur"])
                steps[stage["name"]].append(step.seconds(machine))
        sweeps = list(zip_longest(*steps.values(), fillvalue=0.0))
        return self.seconds(machine) - sum(map(sum, sweeps)) + sum(map(max, sweeps))

    def serial_share(self, stage: str) -> float:
        """(2 wall - CPU) / CPU, for a run on two threads."""
        named = [event for event in self.stages if event["name"] == stage]
        cpu = sum(event["args"]["cpu_seconds"] for event in named)
        return 2e-6 * sum(event["dur"] for event in named) / cpu - 1
