"""The communicator over mpi4py. Importing this module starts MPI."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..model.arrays import Floats
from ..model.team import ALONE, Team
from .communicator import Communicator
from .limits import own_cores
from .node import NodeTeam

T = TypeVar("T")
PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too, before it aborts them
WORLD = MPI.COMM_WORLD
# Keeps a communicator's own with it, so that a scan of many runs makes only one.
_KEY = MPI.Comm.Create_keyval()


class MpiCommunicator(Communicator):
    """The ranks of an mpi4py communicator. It works on a duplicate, so the caller's messages stay apart."""

    # MPI counts are 32-bit, so sums go in pieces; pkl5 does the same for objects.
    piece = 1 << 24
    # Smaller tables are quicker in private memory, which has huge pages.
    shared_from = 32 << 20

    def __init__(self, comm: Any, ranks_on_node: int) -> None:
        self.world, self.failures = pkl5.Intracomm(comm.Dup()), comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        self.node = NodeTeam(comm.Split_type(MPI.COMM_TYPE_SHARED))
        self.sharing = self.node.size
        self.ranks_on_node, cores = max(self.node.size, ranks_on_node), own_cores()
        self.ranks_on_cores = sum(not cores.isdisjoint(other) for other in self.node.ranks.allgather(cores))
        self.groups: dict[int, Communicator] = {}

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
        own, lengths = pickle.dumps(value, 5), np.empty(self.size, np.int64)
        self.world.Allgather(np.array([len(own)], np.int64), lengths)
        if lengths.sum() > 64 * self.piece:
            del own
            return [self.world.bcast(value if root == self.rank else None, root) for root in range(self.size)]
        whole = np.empty(lengths.sum(), np.uint8)
        self.world.Allgatherv(np.frombuffer(own, np.uint8), (whole, lengths.tolist()))
        return [pickle.loads(part.data) for part in np.split(whole, lengths.cumsum()[:-1])]

    def broadcast(self, value: T) -> T:
        shared: T = self.world.bcast(value if self.rank == 0 else None)
        return shared

    def split(self, count: int) -> Communicator:
        if count not in self.groups:
            own = self.world.Split(self.group_of(self.rank, count), self.rank)
            self.groups[count] = group = communicator_of(MPI.Intracomm(own), self.ranks_on_node)
            group.ranks_on_cores = self.ranks_on_cores
        return self.groups[count]

    def team_for(self, size: int) -> Team:
        return self.node if self.node.size > 1 and size >= self.shared_from and self.node.has_room(size) else ALONE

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


def communicator_of(comm: Any, ranks_on_node: int) -> Communicator:
    """Return the one Communicator that belongs to an mpi4py communicator."""
    if comm.size == 1:
        return Communicator(ranks_on_node)
    if comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, MpiCommunicator(comm, ranks_on_node))
    known: Communicator = comm.Get_attr(_KEY)
    return known
