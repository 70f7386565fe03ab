"""What a calculation may use: threads, ranks and the memory budget."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from .._kernels import kernels
from ..errors import OutOfMemory
from ..model.arrays import Floats
from ..model.units import format_size
from .communicator import Communicator
from .limits import resident_bytes
from .listener import Listener

# The shares of the budget for coupling coefficients, and for what no estimate covers. Columns beyond the first
# are recomputed at each use, and what it takes is lost to H.
COUPLING_SHARE = 0.12
RESERVE_SHARE = 0.03
LEAST_SHARED_TABLE = 4 << 20  # the kernels make none smaller
TELLING_TASKS, TELLING_SECONDS = 4, 0.2


@dataclass
class Resources:
    """The threads, memory budget and ranks of a calculation, and who hears of its progress."""

    threads: int
    memory: int
    communicator: Communicator = field(default_factory=Communicator)
    listener: Listener = field(default_factory=Listener)
    claimants: int = 1  # the groups of threads that draw on this budget at the same time
    _couplings: kernels.Couplings | None = None
    _coupling_holders: int = 1  # the ranks that share that table

    @cached_property
    def speeds(self) -> Floats:
        """Each rank's share of dealt work: at first by its threads, and then by what it has got done."""
        return np.array([threads / self.workers for threads in self.communicator.gather(self.threads)])

    @cached_property
    def workers(self) -> int:
        """The same on all ranks, as the split of work depends on it."""
        return sum(self.communicator.gather(self.threads))

    def alone(self) -> Resources:
        """Return the resources for work that one rank does by itself."""
        return replace(self, communicator=Communicator())

    def share_of(self, count: int) -> slice:
        """Return this rank's part of so many equal tasks. Dealing them at once asks nothing of a busy rank."""
        ends = np.rint(count * np.append(0, self.speeds.cumsum())).astype(int)
        return slice(*ends[self.communicator.rank :][:2].tolist())

    def learn_speeds(self, counts: list[int], seconds: list[float]) -> None:
        """Update the ranks' speeds from their last shares, if all of those were long enough to tell."""
        if min(counts) >= TELLING_TASKS and min(seconds) >= TELLING_SECONDS:
            rates = np.divide(counts, seconds)
            self.speeds = (self.speeds + rates / rates.sum()) / 2

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Give the kernels the threads for a while, and BLAS one, whose idle threads would spin against them."""
        before = kernels.use_threads(self.threads)
        try:
            with threadpool_limits(1, "blas"):
                yield
        finally:
            kernels.use_threads(before)

    def threaded_blas(self) -> AbstractContextManager[object]:
        """Return a context that gives BLAS all threads, for a time in which no kernel runs."""
        limits: AbstractContextManager[object] = threadpool_limits(self.threads, "blas")
        return limits

    def couplings(self, spin: int) -> kernels.Couplings:
        """Return the table of coupling coefficients. One serves all stages and a node's ranks, for one spin."""
        if self._couplings is None or self._couplings.spin != spin:
            self._couplings = None
            own = max(int(COUPLING_SHARE * (self.memory - resident_bytes()) / self.claimants), 0)
            least = -self.communicator.largest(-own) * self.communicator.sharing
            team = self.communicator.team_for(least)
            file = team.empty_file(max(least, LEAST_SHARED_TABLE))
            self._couplings = kernels.Couplings(spin, least if file else own, file, team)
            self._coupling_holders = team.size if file else 1
        return self._couplings

    def drop_couplings(self) -> None:
        """Free the table, which is filled again when it is next needed."""
        self._couplings = None

    def free_bytes(self, size: int) -> int:
        """Return the budget that is left on the fullest rank after `size` and a full table of couplings.

        It is measured and not modelled, so it also covers Python, libraries and fragmentation.
        """
        growth = 0 if self._couplings is None else self._couplings.max_bytes - self._couplings.claimed_bytes
        allowed = int((1 - RESERVE_SHARE) * self.memory) - growth // self._coupling_holders
        if 4 * resident_bytes() > allowed:
            kernels.release_memory()
        share = (allowed - resident_bytes(self.communicator.sharing)) // self.claimants
        return -self.communicator.largest(int(size) - share)

    def require(self, size: int, purpose: str) -> int:
        """Return the bytes that remain beyond `size`, or raise OutOfMemory on all ranks if it does not fit."""
        spare = self.free_bytes(size)
        if spare < 0:
            raise self.shortfall(-spare, purpose)
        return spare

    def shortfall(self, missing: int, purpose: str) -> OutOfMemory:
        """Return the error for a stage that lacks so many bytes, with the budget that it would need."""
        needed = self.memory + missing / (1 - COUPLING_SHARE - RESERVE_SHARE)
        return OutOfMemory(
            f"{purpose} needs a memory budget of at least {format_size(needed)}, but it is "
            f"{format_size(self.memory)}. Finished steps are kept: raise `memory` and run again."
        )
