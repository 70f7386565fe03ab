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
from ..selection import SELECTION
from .policy import PT2

# What a class's sums hold.
ENERGY, RAISING, LARGEST_COEFFICIENT, PAIRS = range(4)

# Finished classes by sweep, NaN where unfinished. Replaying them continues an interrupted sum.
ClassSums = dict[str, Floats]


@dataclass(frozen=True)
class Screening:
    """What a sweep drops, in Eh.

    A pair of a parent and a move must reach `cutoff` with the parent's largest coefficient, and `csf_cutoff` with each
    CSF's own. An external configuration's summed terms must reach `child_cutoff`, and an amplitude the `floor`. A CSF
    with many open shells drops its terms below `term_cutoff`.
    """

    cutoff: float
    csf_cutoff: float
    child_cutoff: float
    floor: float
    term_cutoff: float

    @classmethod
    def tight(cls, cutoff: float) -> Screening:
        """Return the paper's screening, which defines the result."""
        return cls(cutoff, 0.0, 0.0, min(cutoff, PT2.amplitude_floor), SELECTION.term_share * cutoff)

    @classmethod
    def loose(cls, cutoff: float) -> Screening:
        """Return the cheap screening of all levels but the last."""
        bounds = PT2.loose_csf * cutoff, PT2.loose_child * cutoff, PT2.loose_amplitude * cutoff
        return cls(cutoff, *bounds, SELECTION.term_share * cutoff)


def sampled_count(pairs: float, wave: WaveFunction, *, tight: bool) -> int:
    """Return the number of classes for a level that is to be sampled. It does not depend on the workers."""
    parents = len(wave.space.configs)
    size = max(
        PT2.sampled_pairs,
        PT2.tight_pairs_per_parent * parents,
        0 if tight else min(PT2.pairs_per_parent * parents, PT2.ample_pairs),
    )
    return next_prime(np.clip(pairs / size, PT2.fewest_sampled_classes, PT2.most_classes))


class Classes:
    """The external CSFs down to one cutoff, split into classes. Each is summed at most once at each screening."""

    def __init__(
        self, engine: Engine, wave: WaveFunction, cutoff: float, finished: ClassSums, prefix: str = ""
    ) -> None:
        """`prefix` tells these sums in `finished` from those over other externals."""
        self.prefix = prefix
        self.engine, self.wave, self.cutoff, self.finished = engine, wave, cutoff, finished
        self.excitations = engine.excitations(wave, cutoff)
        self.count = 0
        self.untabulated_share = engine.untabulated_share(wave.space)
        self.timings: dict[Screening, tuple[float, int]] = {}

    def split(self, count: int) -> Classes:
        """Split the externals into so many classes, and return self."""
        self.count = count
        self.engine.split(self.excitations, count)
        spare = self.engine.resources.require(0, "PT2")
        self.kernel = kernels.Perturbation(
            self.excitations, self.engine.couplings, self.wave.energies, int(0.8 * spare)
        )
        return self

    def split_for_all(self) -> Classes:
        """Split into large classes for a whole sum, since each reads much of the table of moves."""
        size = max(2 * pairs_per_class(self.wave), min(self.excitations.n_moves, 2e6))
        pairs = self.excitations.estimate_pairs([self.cutoff])[0]
        return self.split(even_share(min(pairs / size, PT2.most_classes), self.engine.resources.communicator.size))

    def table(self, screening: Screening) -> Floats:
        """Return the sums at one screening as [class, root, ENERGY and so on], with NaN where they are missing."""
        # A checkpoint's sums with four cutoffs in their name are the same as these only if tight and without walks.
        cutoffs = astuple(screening)[: None if self.untabulated_share or screening.csf_cutoff else -1]
        name = f"{self.count} {self.prefix}classes, cutoffs " + " ".join(f"{value:.9g}" for value in cutoffs)
        if name not in self.finished:
            self.finished[name] = np.full((self.count, self.wave.n_roots, 4), np.nan)
        return self.finished[name]

    def missing(self, classes: Ints, screening: Screening) -> Ints:
        """Return those of the classes that have not been summed at this screening."""
        return classes.compress(np.isnan(self.table(screening)[classes, 0, ENERGY]))

    def seconds_for(self, classes: Ints, screening: Screening) -> float:
        """Return the time that the missing ones of these classes will take; NaN until some have been timed."""
        seconds, count = self.timings.get(screening, (np.nan, 1))
        return missing * seconds / count if (missing := len(self.missing(classes, screening))) else 0.0

    def sums(self, classes: Ints, screening: Screening, on_batch: Callable[[], None] = lambda: None) -> Floats:
        """Return the table's rows for these classes. The ranks first share the missing ones, batch by batch."""
        resources, communicator = self.engine.resources, self.engine.resources.communicator
        table, workers = self.table(screening), resources.workers
        size = 16 * workers
        while len(batch := self.missing(classes, screening)[:size]):
            began = time.monotonic()
            own = batch[resources.share_of(len(batch))]
            values = self.kernel.evaluate(own, **vars(screening))
            shares = communicator.gather((own, values, time.monotonic() - began))
            for done, values, _ in shares:
                table[done] = values
            communicator.check_stop()
            resources.learn_speeds([len(share[0]) for share in shares], [share[2] for share in shares])
            # The latest batch counts most, because the first ones also fill the table of columns.
            seconds, (before, count) = max(share[2] for share in shares), self.timings.get(screening, (0, 0))
            self.timings[screening] = before / 4 + seconds, count // 4 + len(batch)
            on_batch()
            size = workers * max(4, int(PT2.batch_seconds * len(batch) / (seconds + 1e-6) / workers))
        return table[classes]
