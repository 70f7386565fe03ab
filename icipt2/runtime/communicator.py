"""How work is split between processes: one interface, serial or MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

from .._kernels import kernels
from ..errors import Icipt2Error, Stopped
from ..model.arrays import Floats

T = TypeVar("T")


class Communicator:
    """A single process. Every method is collective: all ranks call it, in the same order."""

    rank = 0
    size = 1
    ranks_on_node = 1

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

    def deal(self, count: int, hand: int) -> Iterator[slice]:
        """Shares range(count) out, about `hand` at a time to whichever rank is free."""
        yield slice(0, count)

    def check_stop(self) -> None:
        """Must follow every kernel that a stop can cut short, before its result is used."""
        if self.largest(kernels.stop_requested()):
            raise Stopped("stopped early; run the same command again to continue")

    def on_first_rank(self, action: Callable[[], T]) -> T:
        """Runs on one rank; every rank gets its result or its error."""
        outcome: list[T] | Icipt2Error = []
        if self.rank == 0:
            try:
                outcome = [action()]
            except Icipt2Error as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, Icipt2Error):
            raise outcome
        return outcome[0]

    def fail(self, tell: Callable[[], None], status: int) -> None:
        """Not collective. Has a failure told once, and ends the other ranks if they do not share it."""
        tell()
