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
    """A single process. Every method is collective: all ranks call it, in the same order."""

    rank = 0
    size = 1
    sharing = 1  # of these ranks, those on this node, which may share memory

    def __init__(self, ranks_on_node: int = 1) -> None:
        """The node's memory is shared with other calculations' ranks too, and these cores with `ranks_on_cores`."""
        self.ranks_on_node, self.ranks_on_cores = ranks_on_node, 1

    def sum(self, array: Floats) -> Floats:
        """Adds up the ranks' contiguous arrays, in place."""
        return array

    def stretch(self, length: int, rank: int | None = None) -> slice:
        """Not collective. The part of a long vector that a rank holds."""
        rank = self.rank if rank is None else rank
        return slice(length * rank // self.size, length * (rank + 1) // self.size)

    def join_stretches(self, rows: Floats, length: int) -> Floats:
        """Whole rows, from every rank's stretch of them."""
        return rows

    def sum_to_stretches(self, rows: Floats) -> Floats:
        """This rank's stretch of the sum of whole rows."""
        return rows

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value]

    def largest(self, number: int) -> int:
        """Much quicker than `gather`."""
        return number

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        return value

    def split(self, count: int) -> Communicator:
        """Return the communicator of this rank's group, one of so many that are about equal and of ranks in a row."""
        return self

    def group_of(self, rank: int, count: int) -> int:
        """Not collective. Return the group that a rank has among so many."""
        return rank * count // self.size

    def team_for(self, size: int) -> Team:
        """For a read-only table of so many bytes."""
        return ALONE

    def check_stop(self) -> None:
        """Must follow every kernel that a stop can cut short, before its result is used."""
        if self.largest(kernels.stop_requested()):
            raise Stopped("stopped early; run the same command again to continue")

    def on_first_rank(self, action: Callable[[], T]) -> T:
        """Runs on one rank; every rank gets its result or its error."""
        outcome = self.broadcast(_attempt(action) if self.rank == 0 else [])
        if isinstance(outcome, Icipt2Error):
            raise outcome
        return outcome[0]

    def on_every_rank(self, action: Callable[[], T]) -> T:
        """Each gets its own result, unless any has an error."""
        outcome = _attempt(action)
        errors = self.gather(outcome if isinstance(outcome, Icipt2Error) else None)
        for rank, error in enumerate(errors):
            if error:
                raise error if all(errors) else type(error)(f"on rank {rank}: {error}")
        assert isinstance(outcome, list)
        return outcome[0]

    def fail(self, tell: Callable[[], None], status: int) -> None:
        """Not collective. Has a failure told once, and ends the other ranks if they do not share it."""
        tell()


def _attempt(action: Callable[[], T]) -> list[T] | Icipt2Error:
    try:
        return [action()]
    except Icipt2Error as error:
        return error
