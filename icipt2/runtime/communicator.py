"""How work is split between processes: one interface, serial or MPI."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._kernels import kernels
from ..errors import Icipt2Error, Stopped
from ..model.arrays import Floats
from ..model.team import ALONE, Team

T = TypeVar("T")


class Communicator:
    """The ranks of a calculation; here a single process.

    Unless it says otherwise, every method is collective: all ranks call it, in the same order.
    """

    rank = 0
    size = 1
    sharing = 1  # of these ranks, those on this node, which may share memory

    def __init__(self, ranks_on_node: int = 1) -> None:
        """The node's memory is shared with other calculations' ranks too, and these cores with `ranks_on_cores`."""
        self.ranks_on_node, self.ranks_on_cores = ranks_on_node, 1

    def sum(self, array: Floats) -> Floats:
        """Add up the ranks' contiguous arrays in place, and return the sum."""
        return array

    def stretch(self, length: int, rank: int | None = None) -> slice:
        """Return the part of a long vector that a rank holds. Not collective."""
        rank = self.rank if rank is None else rank
        return slice(length * rank // self.size, length * (rank + 1) // self.size)

    def join_stretches(self, rows: Floats, length: int) -> Floats:
        """Return whole rows, from every rank's stretch of them."""
        return rows

    def sum_to_stretches(self, rows: Floats) -> Floats:
        """Return this rank's stretch of the sum of all ranks' whole rows."""
        return rows

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, on every rank."""
        return [value]

    def largest(self, number: int) -> int:
        """Return the largest of the ranks' numbers, much more quickly than `gather` could."""
        return number

    def broadcast(self, value: T) -> T:
        """Return the first rank's value, on every rank."""
        return value

    def split(self, count: int) -> Communicator:
        """Return the communicator of this rank's group, one of so many that are about equal and of ranks in a row."""
        return self

    def group_of(self, rank: int, count: int) -> int:
        """Return the group that a rank has among so many. Not collective."""
        return rank * count // self.size

    def team_for(self, size: int) -> Team:
        """Return who holds a read-only table of so many bytes: this rank alone, or all those of its node."""
        return ALONE

    def check_stop(self) -> None:
        """Raise Stopped on all ranks if any has had a signal or has reached the time limit.

        It must follow every kernel that a stop can cut short, before the kernel's result is used.
        """
        if self.largest(kernels.stop_requested()):
            raise Stopped("stopped early; run the same command again to continue")

    def on_first_rank(self, action: Callable[[], T]) -> T:
        """Run an action on the first rank, and return its result, or raise its error, on all."""
        outcome = self.broadcast(_attempt(action) if self.rank == 0 else [])
        if isinstance(outcome, Icipt2Error):
            raise outcome
        return outcome[0]

    def on_every_rank(self, action: Callable[[], T]) -> T:
        """Run an action on every rank and return its own result, or raise on all if any has an error."""
        outcome = _attempt(action)
        errors = self.gather(outcome if isinstance(outcome, Icipt2Error) else None)
        for rank, error in enumerate(errors):
            if error:
                raise error if all(errors) else type(error)(f"on rank {rank}: {error}")
        assert isinstance(outcome, list)
        return outcome[0]

    def fail(self, tell: Callable[[], None], status: int) -> None:
        """Have a failure told once, and end the other ranks if they do not share it. Not collective."""
        tell()


def _attempt(action: Callable[[], T]) -> list[T] | Icipt2Error:
    try:
        return [action()]
    except Icipt2Error as error:
        return error
