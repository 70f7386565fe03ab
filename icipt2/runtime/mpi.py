"""The communicator over mpi4py. Importing this module starts MPI."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..model.arrays import Floats
from .communicator import Communicator

T = TypeVar("T")
PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too, before it aborts them


class MpiCommunicator(Communicator):
    # MPI counts are 32-bit, so sums go in pieces; pkl5 does the same for objects.
    piece = 1 << 24

    def __init__(self) -> None:
        self.world = pkl5.Intracomm(MPI.COMM_WORLD)
        self.failures = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self.world.rank, self.world.size
        self.ranks_on_node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size

    def sum(self, array: Floats) -> Floats:
        # Ranks take the same branches only if they hold the same bits, which Allreduce does not promise.
        flat = array.reshape(-1)
        for start in range(0, len(flat), self.piece):
            piece = flat[start : start + self.piece]
            self.world.Reduce(*((MPI.IN_PLACE, piece) if self.rank == 0 else (piece, None)))
            self.world.Bcast(piece)
        return array

    def _lengths(self, length: int) -> list[int]:
        return [len(range(length)[self.stretch(length, rank)]) for rank in range(self.size)]

    def join_stretches(self, rows: Floats, length: int) -> Floats:
        whole = np.empty((len(rows), length))
        for part, row in zip(rows, whole, strict=True):
            self.world.Allgatherv(part, (row, self._lengths(length)))
        return whole

    def sum_to_stretches(self, rows: Floats) -> Floats:
        lengths = self._lengths(rows.shape[1])
        parts = np.empty((len(rows), lengths[self.rank]))
        for part, row in zip(parts, rows, strict=True):
            self.world.Reduce_scatter(row, part, lengths)
        return parts

    def largest(self, number: int) -> int:
        value = np.array([number], np.int64)
        self.world.Allreduce(MPI.IN_PLACE, value, MPI.MAX)
        return int(value[0])

    def gather(self, value: T) -> list[T]:
        return [self.world.bcast(value if root == self.rank else None, root) for root in range(self.size)]

    def broadcast(self, value: T) -> T:
        shared: T = self.world.bcast(value if self.rank == 0 else None)
        return shared

    def deal(self, count: int, hand: int) -> Iterator[slice]:
        counter = MPI.Win.Allocate(8, 8, comm=MPI.COMM_WORLD)
        np.frombuffer(counter.tomemory(), np.int64)[0] = 0
        self.world.Barrier()
        taken = np.zeros(1, np.int64)
        while True:
            counter.Lock(0, MPI.LOCK_SHARED)
            counter.Fetch_and_op(np.array([hand], np.int64), taken, 0)
            counter.Unlock(0)
            if taken[0] >= count:
                break
            yield slice(int(taken[0]), min(int(taken[0]) + hand, count))
        counter.Free()

    def fail(self, tell: Callable[[], None], status: int) -> None:
        # Ranks wait for different times, so that the first to give up speaks for all that failed.
        deadline = time.monotonic() + PATIENCE + min(0.5 * self.rank, PATIENCE)
        everyone = self.failures.Ibarrier()
        while not everyone.Test():
            if time.monotonic() > deadline:
                tell()
                self.world.Abort(status)
            time.sleep(0.01)
        if self.rank == 0:
            tell()
        self.failures.Barrier()
