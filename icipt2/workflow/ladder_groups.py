"""Ladders side by side: where a step is too small for all ranks, groups of them take one each.

The steps of a sweep are independent, so the results are those of taking them in turn. After a sweep all ranks have all.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import Icipt2Error, OutOfMemory, Stopped
from ..files.record import EntryRecord
from ..model.results import RunnerUp
from ..runtime.listener import Listener, Relay
from ..runtime.resources import Resources
from .ladder import Ladder
from .preparation import Preparation
from .recorder import Recorder

# For each group, the cmin of the step of each of its ladders.
Shares = list[dict[int, float]]


@dataclass(frozen=True)
class StepModel:
    """The time of a step, in that of one CSF on one thread. It uses no clock, so all ranks decide alike."""

    first_csfs: float = 10_000  # for each root: a first step, with its search and its orbitals
    growth: float = 1.3  # the CSFs go as this power of 1 / cmin
    # What more threads do not shorten: the start of each stage and loop, and a share of all the work.
    fixed: float = 5_000
    serial_share: float = 0.02
    bytes_per_csf: float = 4_000  # with H stored, which a group's ranks must have room for


STEP = StepModel()


def expected_csfs(entry: EntryRecord, cmin: float, n_roots: int) -> float:
    """Return about how many CSFs a ladder's next step has; infinite for a complete space."""
    if not cmin:
        return np.inf
    if not entry.steps:
        return float(STEP.first_csfs * n_roots * max(1e-3 / cmin, 1) ** STEP.growth)
    return float(len(entry.steps[-1].wave.space) * (entry.steps[-1].cmin / cmin) ** STEP.growth)


def dealt(sizes: dict[int, float], count: int, workers: float) -> tuple[float, list[list[int]]]:
    """Return the time of steps in so many groups of `workers` threads, and each group's. The largest goes first."""
    loads, hands = np.zeros(count), [list[int]() for _ in range(count)]
    for index in sorted(sizes, key=lambda index: -sizes[index]):
        hands[group := int(loads.argmin())].append(index)
        loads[group] += STEP.fixed + sizes[index] * (STEP.serial_share + 1 / workers)
    return float(loads.max()), hands


class _Minutes(Relay):
    """Also keeps what the other groups are to be told."""

    def __init__(self, listener: Listener) -> None:
        super().__init__(listener)
        self.lines: list[tuple[str, str]] = []

    def note(self, text: str) -> None:
        self.lines.append(("note", text))
        super().note(text)

    def warn(self, text: str) -> None:
        self.lines.append(("warn", text))
        super().warn(text)


@dataclass
class _Report:
    """What one group has done in a sweep."""

    entries: dict[int, EntryRecord]
    runners_up: list[RunnerUp]
    lines: list[tuple[str, str]]
    too_large: list[int] = field(default_factory=list)
    error: Icipt2Error | None = None


class RankGroups:
    """Decides how a sweep is shared, and runs it so."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self.record, self.resources = preparation, preparation.record, preparation.resources
        self.communicator, self.minutes = self.resources.communicator, _Minutes(self.resources.listener)
        self.by_count: dict[int, Preparation] = {}
        self.too_large: set[int] = set()  # the ladders that have run out of a group's memory

    def shares(self, sweep: dict[int, float]) -> Shares | None:
        """Return the quickest way to share the steps, or None if that is all ranks on one step after the other."""
        problem, entries, ranks = self.preparation.problem, self.record.entries, self.communicator.size
        makes_common_orbitals = problem.settings.shares_orbitals and not all(entries[index].steps for index in sweep)
        if min(ranks, len(sweep)) == 1 or makes_common_orbitals or self.too_large & set(sweep):
            return None
        sizes = {}
        for index, cmin in sweep.items():
            wanted = problem.entries[entries[index].item]
            n_roots = entries[index].n_roots or wanted.target.n_roots
            sizes[index] = min(expected_csfs(entries[index], cmin, n_roots), float(wanted.sizes.max()))
        memory, threads = min(self.communicator.gather(self.resources.memory)), self.resources.workers / ranks
        counts = range(1, min(ranks, len(sweep)) + 1)
        fitting = [n for n in counts if n == 1 or STEP.bytes_per_csf * max(sizes.values()) < memory * (ranks // n)]
        hands = min((dealt(sizes, n, threads * (ranks // n)) for n in fitting), key=lambda way: way[0])[1]
        return [{index: sweep[index] for index in hand} for hand in hands] if len(hands) > 1 else None

    def climb(self, shares: Shares) -> None:
        """Take the steps in groups, and then join their records. What was done is kept even if a group has failed."""
        count, listener = len(shares), self.resources.listener
        listener.note(f"{count} groups of ranks take {sum(map(len, shares))} steps side by side")
        own = self.communicator.group_of(self.communicator.rank, count)
        report = self.climb_in_group(self.in_group(count), shares[own])
        speaks = self.in_group(count).resources.communicator.rank == 0
        reports = [each for each in self.communicator.gather(report if speaks else None) if each]
        for group, other in enumerate(reports):
            self.too_large |= set(other.too_large)
            self.record.runners_up += [each for each in other.runners_up if each not in self.record.runners_up]
            for index, entry in other.entries.items() if group != own else ():
                self.record.entries[index] = entry
            for kind, text in other.lines if group != own else ():
                getattr(listener, kind)(text)
        self.record.runners_up.sort(key=lambda each: each.entry)
        self.record.moments, self.record.characters = None, []
        errors = sorted((each.error for each in reports if each.error), key=lambda error: isinstance(error, Stopped))
        if not errors or not isinstance(errors[0], Stopped):  # a stop is saved by the job
            self.preparation.save(True)
        if errors:
            raise errors[0]

    def in_group(self, count: int) -> Preparation:
        if count not in self.by_count:
            resources = Resources(
                self.resources.threads, self.resources.memory, self.communicator.split(count), self.minutes
            )
            self.by_count[count] = replace(self.preparation, resources=resources)
        return self.by_count[count]

    def climb_in_group(self, preparation: Preparation, steps: dict[int, float]) -> _Report:
        recorder, too_large, error = self.resources.listener, [], None
        self.minutes.lines = []
        # The budget allows for one table of couplings.
        self.resources.drop_couplings()
        with recorder.within(preparation.resources.communicator) if isinstance(recorder, Recorder) else nullcontext():
            for index, cmin in steps.items():
                try:
                    Ladder(preparation, index).climb(cmin)
                except OutOfMemory:
                    too_large.append(index)
                except Icipt2Error as failure:
                    error = failure
                    break
        preparation.resources.drop_couplings()
        entries = {index: self.record.entries[index] for index in steps}
        return _Report(entries, self.record.runners_up, self.minutes.lines, too_large, error)
