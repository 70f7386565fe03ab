"""What a traced run would take on other numbers of threads and ranks. docs/scaling.md states the model."""

from __future__ import annotations

import heapq
import json
from collections import Counter
from dataclasses import dataclass
from math import ceil, log2
from pathlib import Path
from typing import Any

Event = dict[str, Any]


@dataclass(frozen=True)
class Machine:
    """Each rank has a node. Times are in seconds, and the bandwidth in bytes a second to and from each rank."""

    threads: int
    ranks: int = 1
    latency: float = 2e-6
    bandwidth: float = 12.5e9
    fork: float = 10e-6  # to start and to end a loop on several threads

    def span(self, tasks: list[float]) -> float:
        """Each task goes, in its order, to the thread that is free first."""
        if self.threads == 1 or len(tasks) < 2:
            return sum(tasks)
        ends = [0.0] * self.threads
        for task in tasks:
            heapq.heapreplace(ends, ends[0] + task)
        return max(ends) + self.fork

    def loop(self, tasks: list[float], scope: str | int) -> float:
        if scope == "repeated":
            return self.span(tasks)
        if scope == "divided":
            return max(self.span(tasks[rank :: self.ranks]) for rank in range(self.ranks))
        return self.span(tasks) * ceil(int(scope) / self.ranks) / int(scope)

    def exchange(self, name: str, size: int) -> float:
        passes = 2 if name in ("sum", "gather") else 1
        return passes * (self.latency * ceil(log2(self.ranks)) + size * (1 - 1 / self.ranks) / self.bandwidth)


class Recording:
    """The trace of a run on one rank; with `stages`, only from the first of those to the last."""

    def __init__(self, path: Path, stages: tuple[str, ...] = ()) -> None:
        events = [event for event in json.loads(path.read_text())["traceEvents"] if event["ph"] == "X"]
        self.stages = [event for event in events if event["cat"] == "stage"]
        named = [event for event in self.stages if event["name"] in stages]
        start = min((event["ts"] for event in named), default=0)
        end = max(event["ts"] + event["dur"] for event in named or events)
        events = [event for event in events if start <= event["ts"] <= end - event["dur"]]
        loops, self.exchanges = ([event for event in events if event["cat"] == kind] for kind in ("loop", "exchange"))
        self.loops = [
            ([1e-6 * int(task) for task in loop["args"]["task_us"].split()], loop["args"]["ranks"]) for loop in loops
        ]
        self.wall = 1e-6 * (end - start)
        self.serial = self.wall - 1e-6 * sum(event["dur"] for event in loops + self.exchanges)

    def parts(self, machine: Machine) -> Counter[str]:
        seconds = Counter({"serial": self.serial})
        for tasks, scope in self.loops:
            seconds[scope if isinstance(scope, str) else "sweeps"] += machine.loop(tasks, scope)
        seconds["exchanges"] = sum(machine.exchange(each["name"], each["args"]["bytes"]) for each in self.exchanges)
        return seconds

    def seconds(self, machine: Machine) -> float:
        return self.parts(machine).total()

    def serial_share(self, stage: str) -> float:
        """(2 wall - CPU) / CPU, for a run on two threads."""
        named = [event for event in self.stages if event["name"] == stage]
        cpu = sum(event["args"]["cpu_seconds"] for event in named)
        return 2e-6 * sum(event["dur"] for event in named) / cpu - 1
