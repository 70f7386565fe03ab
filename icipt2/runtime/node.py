"""Memory that the ranks of a node share, as nameless files in /dev/shm. It needs no MPI windows."""

from __future__ import annotations

import mmap
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..model.team import Team

FOLDER = Path("/dev/shm")


class NodeTeam(Team):
    def __init__(self, ranks: Any) -> None:
        """`ranks` is the mpi4py communicator of one node."""
        self.ranks, self.rank, self.size = ranks, ranks.rank, ranks.size

    def has_room(self, size: int) -> bool:
        """Whether all can map a file of the first, which ranks in separate containers cannot, and `size` fits."""
        if self._map(1) is None:
            return False
        status = os.statvfs(FOLDER)
        return all(self.ranks.allgather(status.f_bavail * status.f_frsize > 2 * size))

    def _map(self, size: int) -> mmap.mmap | None:
        name = self.ranks.bcast(_new_file(size) if self.rank == 0 else None)
        try:
            with open(name or "", "r+b") as file:
                mapped = mmap.mmap(file.fileno(), size)
        except OSError:
            mapped = None
        everywhere = all(self.ranks.allgather(mapped is not None))
        if name and self.rank == 0:
            os.unlink(name)
        return mapped if everywhere else None

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        if (mapped := self._map(max(1, count * np.dtype(dtype).itemsize))) is None:
            raise MemoryError(f"{FOLDER} is full")
        return np.frombuffer(mapped, dtype, count)

    def wait(self) -> None:
        self.ranks.Barrier()

    def holding(self, array: NDArray[Any]) -> NDArray[Any]:
        shared = self.zeros(len(array), array.dtype)
        part = slice(len(array) * self.rank // self.size, len(array) * (self.rank + 1) // self.size)
        shared[part] = array[part]
        self.wait()
        return shared


def _new_file(size: int) -> str | None:
    """Its pages are claimed at once, since a full folder would otherwise end the job with SIGBUS."""
    try:
        descriptor, name = tempfile.mkstemp(prefix="icipt2-", dir=FOLDER)
    except OSError:
        return None
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError:
        os.unlink(name)
        return None
    finally:
        os.close(descriptor)
    return name
