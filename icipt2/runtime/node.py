"""Memory that the ranks of a node share, as nameless files in /dev/shm. It needs no MPI windows."""

from __future__ import annotations

import mmap
import os
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..model.team import Team

FOLDER = Path("/dev/shm")


class NodeTeam(Team):
    """The ranks of one node, which hold a table once between them."""

    def __init__(self, ranks: Any) -> None:
        """`ranks` is the mpi4py communicator of one node."""
        self.ranks, self.rank, self.size = ranks, ranks.rank, ranks.size

    def has_room(self, size: int) -> bool:
        """Return whether `size` bytes fit in shared memory, which ranks in separate containers do not have."""
        if self._map(1) is None:
            return False
        status = os.statvfs(FOLDER)
        return all(self.ranks.allgather(status.f_bavail * status.f_frsize > 2 * size))

    def empty_file(self, size: int) -> BinaryIO | None:
        name = self.ranks.bcast(_new_file(size) if self.rank == 0 else None)
        try:
            file = open(name or "", "r+b")  # noqa: SIM115
        except OSError:
            file = None
        everywhere = all(self.ranks.allgather(file is not None))
        if name and self.rank == 0:
            os.unlink(name)
        return file if everywhere else None

    def _map(self, size: int) -> mmap.mmap | None:
        """Pages are claimed at once, since a full folder would otherwise end the job with SIGBUS.

        Each rank claims an equal part, which spreads the pages over the sockets.
        """
        if (file := self.empty_file(size)) is None:
            return None
        start, end = (size * rank // self.size for rank in (self.rank, self.rank + 1))
        try:
            with file:
                os.posix_fallocate(file.fileno(), start, max(end - start, 1))
                mapped = mmap.mmap(file.fileno(), size)
        except OSError:
            mapped = None
        return mapped if all(self.ranks.allgather(mapped is not None)) else None

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        if (mapped := self._map(max(1, count * np.dtype(dtype).itemsize))) is None:
            raise MemoryError(f"{FOLDER} is full")
        return np.frombuffer(mapped, dtype, count)

    def wait(self) -> None:
        self.ranks.Barrier()

    def holding(self, array: NDArray[Any]) -> NDArray[Any]:
        shared = self.zeros(array.size, array.dtype)
        part = slice(array.size * self.rank // self.size, array.size * (self.rank + 1) // self.size)
        shared[part] = array.reshape(-1)[part]
        self.wait()
        return shared.reshape(array.shape)


def _new_file(size: int) -> str | None:
    try:
        descriptor, name = tempfile.mkstemp(prefix="icipt2-", dir=FOLDER)
    except OSError:
        return None
    try:
        os.ftruncate(descriptor, size)
    except OSError:
        os.unlink(name)
        return None
    finally:
        os.close(descriptor)
    return name
