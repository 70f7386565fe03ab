"""Ladders side by side, in groups of ranks or threads.

The steps of a sweep are independent, so the results are those of taking them in turn. After a sweep all ranks have all.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, field, replace

from ..errors import Icipt2Error, OutOfMemory, Stopped
from ..files.record import EntryRecord, RunRecord
from ..model.results import RunnerUp
from ..runtime.groups import JOBS, in_groups, plan_groups, raise_gravest
from ..runtime.listener import Listener, Relay
from ..runtime.resources import Resources
from .ladder import Ladder
from .preparation import Preparation
from .recorder import Recorder

# For each group, the cmin of the step of each of its ladders.
Shares = list[dict[int, float]]


def expected_csfs(entry: EntryRecord, cmin: float, n_roots: int) -> float:
    """Return about how many CSFs a ladder's next step has; infinite for a complete space."""
    if not entry.steps:
        return JOBS.first_size(cmin, n_roots)
    return JOBS.grown(len(entry.steps[-1].wave.space), entry.steps[-1].cmin, cmin)


class _Transcript(Relay):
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


class LadderGroups:
    """What shares the next steps of all ladders among groups of workers, and joins their records."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self.record, self.resources = preparation, preparation.record, preparation.resources
        self.too_large: set[int] = set()  # the ladders that have run out of a group's memory

    def shares(self, sweep: dict[int, float]) -> Shares | None:
        """Return the quickest way to share the steps, or None if that is all workers on one step after the other."""
        problem, entries = self.preparation.problem, self.record.entries
        makes_common_orbitals = problem.settings.shares_orbitals and not all(entries[index].steps for index in sweep)
        if makes_common_orbitals or self.too_large & set(sweep):
            return None
        sizes = {}
        for index, cmin in sweep.items():
            wanted = problem.entries[entries[index].item]
            n_roots = entries[index].n_roots or wanted.target.n_roots
            sizes[index] = min(expected_csfs(entries[index], cmin, n_roots), float(wanted.sizes.max()))
        jobs_by_group = plan_groups(sizes, self.resources)
        return [{index: sweep[index] for index in jobs} for jobs in jobs_by_group] if jobs_by_group else None

    def take_steps(self, shares: Shares) -> None:
        """Take the steps in groups, and then join their records. What was done is kept even if a group has failed."""
        communicator, listener = self.resources.communicator, self.resources.listener
        members = "ranks" if communicator.size > 1 else "threads"
        listener.note(f"{len(shares)} groups of {members} take {sum(map(len, shares))} steps side by side")
        # The budget allows for one table of couplings.
        self.resources.drop_couplings()
        # The first group saves the record as it goes, so the others must leave that alone.
        records = [self.record, *(self.record.snapshot() for _ in shares[1:])]
        reports = in_groups(
            self.resources, len(shares), lambda own, group: self.take_steps_in_group(own, records[group], shares[group])
        )
        hears_first = communicator.group_of(communicator.rank, len(shares)) == 0
        for group, report in enumerate(reports):
            self.too_large |= set(report.too_large)
            self.record.runners_up += [each for each in report.runners_up if each not in self.record.runners_up]
            for index, entry in report.entries.items():
                self.record.entries[index] = entry
                self.preparation.hold_once(entry.steps)
            for kind, text in report.lines if group or not hears_first else ():
                getattr(listener, kind)(text)
        self.record.runners_up.sort(key=lambda each: each.entry)
        self.record.moments, self.record.characters = None, []
        errors = [each.error for each in reports if each.error]
        if not errors or not all(isinstance(error, Stopped) for error in errors):  # a stop is saved by the job
            self.preparation.save(True)
        raise_gravest(errors)

    def take_steps_in_group(self, resources: Resources, record: RunRecord, steps: dict[int, float]) -> _Report:
        """Take one group's steps. Only the group with the run's own record saves it."""
        recorder, transcript, too_large, error = resources.listener, _Transcript(resources.listener), [], None
        save = self.preparation.save if record is self.record else lambda _: None
        preparation = self.preparation.in_group(record, replace(resources, listener=transcript), save)
        with recorder.within(resources.communicator) if isinstance(recorder, Recorder) else nullcontext():
            for index, cmin in steps.items():
                try:
                    Ladder(preparation, index).take_step(cmin)
                except OutOfMemory:
                    too_large.append(index)
                except Icipt2Error as failure:
                    error = failure
                    break
        entries = {index: record.entries[index] for index in steps}
        return _Report(entries, record.runners_up, transcript.lines, too_large, error)
