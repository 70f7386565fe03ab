"""How work is split between processes: one interface, serial or MPI."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeVar

from .._kernels import kernels
from ..arrays import Floats
from ..errors import Icipt2Error, InputError, Stopped

T = TypeVar("T")

# (size, rank) as Open MPI, MPICH and Intel MPI, MVAPICH and srun announce them.
LAUNCHER_VARIABLES = [
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
]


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


def launched_as() -> tuple[int, int]:
    """The (size, rank) that a launcher gave this process."""
    for size, rank in LAUNCHER_VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


@cache
def connect() -> Communicator:
    size, _ = launched_as()
    if size == 1:
        return Communicator()
    try:
        from .mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started on {size} ranks, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). "
            'Install it with `pip install ".[mpi]"` in the icipt2 source folder, or start one process.'
        ) from None
    communicator = MpiCommunicator()
    if communicator.size != size:
        raise InputError(
            f"started on {size} ranks, but MPI sees {communicator.size}. "
            "Use the launcher of the MPI library that mpi4py loads, or `srun --mpi=pmix`."
        )
    return communicator
