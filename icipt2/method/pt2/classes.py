"""The externals split into disjoint classes of similar size, and the PT2 sum over each."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats, Ints
from ...model.space import WaveFunction
from ..engine import Engine, even_share, next_prime, pairs_per_class
from ..selection import TERM_SHARE

# What a class's sums hold.
ENERGY, RAISING, LARGEST_COEFFICIENT, PAIRS = range(4)
AMPLITUDE_FLOOR = 5e-9  # the paper's second cutoff
# Each class has a list of moves for each orbital, so this many take 50 MB at 100 orbitals.
MAX_CLASSES = 60_000
# A class to be sampled has at least this many pairs, and this many for each parent. Smaller ones spend their
# time on visiting parents, and larger ones make the least sample dear. Set on butadiene and Cr2.
# The tight level hardly ever needs more than the least sample, so its classes are smaller.
SAMPLED_PAIRS, PAIRS_PER_PARENT, TIGHT_PAIRS_PER_PARENT = 10_000, 2.0, 0.5
# Beyond this size the least sample is more than an error bar needs, so all classes are like the tight level's.
AMPLE_PAIRS = 600_000
FEWEST_SAMPLED_CLASSES = 100
SECONDS_BETWEEN_SAVES = 10.0

# Finished classes by sweep, NaN where unfinished. Replaying them continues an interrupted sum.
ClassSums = dict[str, Floats]


@dataclass(frozen=True)
class Screening:
    """As in the kernels' ExternalSweep."""

    cutoff: float
    csf_cutoff: float
    child_cutoff: float
    floor: float
    term_cutoff: float

    @classmethod
    def tight(cls, cutoff: float) -> Screening:
        return cls(cutoff, 0.0, 0.0, min(cutoff, AMPLITUDE_FLOOR), TERM_SHARE * cutoff)

    @classmethod
    def loose(cls, cutoff: float) -> Screening:
        """Most externals have one or two terms near the cutoff: they cost much, and add hardly any noise."""
        return cls(cutoff, 0.4 * cutoff, 6 * cutoff, 2 * cutoff, TERM_SHARE * cutoff)


def sampled_count(pairs: float, wave: WaveFunction, *, tight: bool) -> int:
    """It does not depend on the workers, as the sample must not."""
    parents = len(wave.space.configs)
    size = max(
        SAMPLED_PAIRS, TIGHT_PAIRS_PER_PARENT * parents, 0 if tight else min(PAIRS_PER_PARENT * parents, AMPLE_PAIRS)
    )
    return next_prime(np.clip(pairs / size, FEWEST_SAMPLED_CLASSES, MAX_CLASSES))


class Classes:
    """One split, with the moves down to one cutoff. Each class is evaluated at most once at each screening."""

    def __init__(
        self, engine: Engine, wave: WaveFunction, cutoff: float, finished: ClassSums, prefix: str = ""
    ) -> None:
        """`prefix` tells these sums in `finished` from those over other externals."""
        self.prefix = prefix
        self.engine, self.wave, self.cutoff, self.finished = engine, wave, cutoff, finished
        self.excitations = engine.excitations(wave, cutoff)
        self.count = 0
        self.walked_share = engine.walked_share(wave.space)
        self.timings: dict[Screening, tuple[float, int]] = {}

    def split(self, count: int) -> Classes:
        self.count = count
        self.engine.split(self.excitations, count)
        spare = self.engine.resources.require(0, "PT2")
        self.kernel = kernels.Perturbation(
            self.excitations, self.engine.couplings, self.wave.energies, int(0.8 * spare)
        )
        return self

    def split_for_all(self) -> Classes:
        """Into large classes, since every one reads much of the table of moves, which is too large for the cache."""
        size = max(2 * pairs_per_class(self.wave), min(self.excitations.n_moves, 2e6))
        pairs = self.excitations.estimate_pairs([self.cutoff])[0]
        return self.split(even_share(min(pairs / size, MAX_CLASSES), self.engine.resources.communicator.size))

    def table(self, screening: Screening) -> Floats:
        """[class, root, ENERGY and so on]"""
        # A checkpoint's sums with four cutoffs in their name are the same as these only if tight and without walks.
        cutoffs = astuple(screening)[: None if self.walked_share or screening.csf_cutoff else -1]
        name = f"{self.count} {self.prefix}classes, cutoffs " + " ".join(f"{value:.9g}" for value in cutoffs)
        if name not in self.finished:
            self.finished[name] = np.full((self.count, self.wave.n_roots, 4), np.nan)
        return self.finished[name]

    def missing(self, classes: Ints, screening: Screening) -> Ints:
        return classes.compress(np.isnan(self.table(screening)[classes, 0, ENERGY]))

    def seconds_for(self, classes: Ints, screening: Screening) -> float:
        """NaN until some have been timed."""
        seconds, count = self.timings.get(screening, (np.nan, 1))
        return missing * seconds / count if (missing := len(self.missing(classes, screening))) else 0.0

    def sums(self, classes: Ints, screening: Screening, on_batch: Callable[[], None] = lambda: None) -> Floats:
        resources, communicator = self.engine.resources, self.engine.resources.communicator
        table, workers = self.table(screening), resources.workers
        size = 16 * workers
        while len(batch := self.missing(classes, screening)[:size]):
            began = time.monotonic()
            own = batch[resources.hand_of(len(batch))]
            values = self.kernel.evaluate(own, **vars(screening))
            hands = communicator.gather((own, values, time.monotonic() - began))
            for done, values, _ in hands:
                table[done] = values
            communicator.check_stop()
            resources.learn_speeds([len(hand[0]) for hand in hands], [hand[2] for hand in hands])
            # The latest batch counts most, because the first ones also fill the table of columns.
            seconds, (before, count) = max(hand[2] for hand in hands), self.timings.get(screening, (0, 0))
            self.timings[screening] = before / 4 + seconds, count // 4 + len(batch)
            on_batch()
            size = workers * max(4, int(SECONDS_BETWEEN_SAVES * len(batch) / (seconds + 1e-6) / workers))
        return table[classes]
