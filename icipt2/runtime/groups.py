"""Independent jobs side by side: where each is too small for all workers, groups of ranks or threads take one each."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._kernels import kernels
from ..errors import Icipt2Error, Stopped
from .listener import Listener
from .resources import Resources
from .trace import is_recording

T = TypeVar("T")
# With any of these, OpenMP would put the threads of every group on the same first cores.
BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


@dataclass(frozen=True)
class JobModel:
    """The time of a job, in that of one CSF on one thread. It uses no clock, so all ranks decide alike."""

    first_csfs: float = 10_000  # for each root: a first step, with its search and its orbitals
    first_cmin: float = 1e-3  # from here down,
    growth: float = 1.3  # the CSFs go as this power of 1 / cmin
    # What more threads do not shorten: the start of each stage and loop, and a share of all the work.
    fixed: float = 5_000
    serial_share: float = 0.02
    python_share: float = 0.5  # of the fixed time; groups of threads cannot overlap it
    # Sizes are guesses, and a group that ends early leaves its cores idle. So threads split only for this gain.
    least_thread_gain: float = 1.5
    bytes_per_csf: float = 4_000  # with H stored, which a group must have room for

    def first_size(self, cmin: float, n_roots: int) -> float:
        """Return about how many CSFs a ladder has at cmin, before anything is known of it."""
        return self.grown(self.first_csfs * n_roots, self.first_cmin, cmin)

    def grown(self, n_csfs: float, at: float, cmin: float) -> float:
        """Return about how many CSFs there are at cmin, given their number `at` a larger one; infinite at 0."""
        return float(n_csfs * max(at / cmin, 1) ** self.growth) if cmin else np.inf


JOBS = JobModel()


def _dealt(sizes: dict[int, float], count: int, workers: float) -> tuple[float, list[list[int]]]:
    """Return the time of jobs in so many groups of `workers` threads, and each group's. The largest goes first."""
    loads, jobs_by_group = np.zeros(count), [list[int]() for _ in range(count)]
    for index in sorted(sizes, key=lambda index: -sizes[index]):
        jobs_by_group[group := int(loads.argmin())].append(index)
        loads[group] += JOBS.fixed + sizes[index] * (JOBS.serial_share + 1 / workers)
    return float(loads.max()), jobs_by_group


def _threads_may_split() -> bool:
    """A trace has one track for the stages, so a traced process takes its jobs in turn."""
    return not is_recording() and all(os.environ.get(name, "false").lower() == "false" for name in BINDING_VARIABLES)


def plan_groups(sizes: dict[int, float], resources: Resources) -> list[list[int]] | None:
    """Return the jobs of each group, given their CSFs; or None if all workers are quicker on one after the other."""
    ranks = resources.communicator.size
    members = ranks if ranks > 1 else resources.threads * _threads_may_split()
    if min(members, len(sizes)) < 2:
        return None
    memory = min(resources.communicator.gather(resources.memory)) * ranks / resources.claimants
    in_turn, ways = _dealt(sizes, 1, resources.workers)[0], []
    for count in range(2, min(members, len(sizes)) + 1):
        share = members // count / members
        if JOBS.bytes_per_csf * max(sizes.values()) < share * memory:
            time, jobs_by_group = _dealt(sizes, count, share * resources.workers)
            if ranks == 1:
                time = JOBS.least_thread_gain * max(time, JOBS.python_share * JOBS.fixed * len(sizes))
            ways.append((time, jobs_by_group))
    time, jobs_by_group = min(ways, key=lambda way: way[0], default=(np.inf, []))
    return jobs_by_group if time < in_turn else None


def in_groups(resources: Resources, count: int, work: Callable[[Resources, int], T]) -> list[T]:
    """Return work(its resources, its number) of each of so many groups, on all ranks.

    Only the first group, which is the calling thread or has the first rank, is heard by the listener.
    An error is raised once all have ended.
    """
    communicator = resources.communicator

    def attempt(own: Resources, group: int) -> list[T] | Icipt2Error:
        before = kernels.use_threads(own.threads)
        try:
            return [work(replace(own, listener=Listener()) if group else own, group)]
        except Icipt2Error as error:
            return error
        finally:
            kernels.use_threads(before)

    if communicator.size > 1:
        ranks = communicator.split(count)
        outcome = attempt(replace(resources, communicator=ranks), communicator.group_of(communicator.rank, count))
        outcomes = [each for each in communicator.gather(outcome if ranks.rank == 0 else None) if each is not None]
    else:
        shares = [len(range(group, resources.threads, count)) for group in range(count)]
        first, *others = (replace(resources, threads=each, claimants=count * resources.claimants) for each in shares)
        with ThreadPoolExecutor(count - 1, "group") as pool:
            later = pool.map(attempt, others, range(1, count))
            outcomes = [attempt(first, 0), *later]
    raise_gravest([each for each in outcomes if isinstance(each, Icipt2Error)])
    return [each[0] for each in outcomes if isinstance(each, list)]


def raise_gravest(errors: Sequence[Icipt2Error]) -> None:
    """Raise the first of any errors, but a mere request to stop only if there is no other."""
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Stopped))


def map_side_by_side(resources: Resources, sizes: Sequence[float], job: Callable[[Resources, int], T]) -> list[T]:
    """Return job(resources, index) for each size in CSFs, from groups or in turn, whichever is quicker."""
    if not (jobs_by_group := plan_groups(dict(enumerate(sizes)), resources)):
        return [job(resources, index) for index in range(len(sizes))]
    done = in_groups(
        resources, len(jobs_by_group), lambda own, group: {index: job(own, index) for index in jobs_by_group[group]}
    )
    results = {index: result for each in done for index, result in each.items()}
    return [results[index] for index in range(len(sizes))]
