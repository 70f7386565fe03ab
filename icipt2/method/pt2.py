"""Epstein-Nesbet PT2, E2 = sum over external CSFs of <I|H|Psi>^2 / (E - H_II).

The externals fall into disjoint classes of similar size. The deterministic sum visits them all.
The semistochastic one visits them all at a loose cutoff, and corrects that with a sample of classes,
drawn without replacement, at both cutoffs. Nothing here depends on threads, ranks, memory or time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from ..arrays import Floats, Ints
from ..space import WaveFunction
from .engine import Engine, next_prime, records_per_class

# The columns of a class's sums.
ENERGY, RAISING, LARGEST_COEFFICIENT, RECORDS = range(4)
AMPLITUDE_FLOOR = 5e-9  # the paper's second cutoff
# Fewer samples than this give an unreliable standard error.
MIN_SAMPLES = 32
MIN_SAMPLED_CLASSES = 3 * MIN_SAMPLES
LOOSE_STEP = 3.0
SECONDS_BETWEEN_SAVES = 10.0

# Finished classes by sweep, NaN where unfinished. Replaying them continues an interrupted sum.
ClassSums = dict[str, Floats]


@dataclass(frozen=True)
class Pt2Result:
    """One value for each root."""

    energies: Floats
    errors: Floats
    raising: Floats
    largest_coefficients: Floats
    records: int


@dataclass(frozen=True)
class Screening:
    cutoff: float
    csf_cutoff: float
    floor: float

    @classmethod
    def tight(cls, cutoff: float) -> Screening:
        return cls(cutoff, 0.0, min(cutoff, AMPLITUDE_FLOOR))

    @classmethod
    def loose(cls, cutoff: float) -> Screening:
        return cls(cutoff, cutoff, cutoff)


class _Classes:
    """One split of the externals into classes, each evaluated at most once."""

    def __init__(
        self, engine: Engine, wave: WaveFunction, cutoff: float, finished: ClassSums, on_progress: Callable[[], None]
    ) -> None:
        self.engine, self.wave, self.finished, self.on_progress = engine, wave, finished, on_progress
        self.excitations = engine.excitations(wave, cutoff)
        self.pairs = self.excitations.estimate_pairs(cutoff)

    def split(self, least: float) -> None:
        self.count = next_prime(min(max(least, 11), 60_000))
        self.excitations.split(self.count)
        spare = self.engine.resources.require(0, "PT2")
        self.kernel = kernels.Perturbation(
            self.excitations, self.engine.couplings, self.wave.energies, int(0.8 * spare)
        )

    def sums(self, classes: Ints, screening: Screening) -> Floats:
        """[class, root, column]"""
        resources, communicator = self.engine.resources, self.engine.resources.communicator
        name = f"{self.count} classes, cutoffs {screening.cutoff:.9g} {screening.csf_cutoff:.9g} {screening.floor:.9g}"
        table = self.finished.setdefault(name, np.full((self.count, self.wave.n_roots, 4), np.nan))
        workers = resources.workers
        size = 16 * workers
        while len(missing := classes[np.isnan(table[classes, 0, ENERGY])]):
            batch, began = missing[:size], time.monotonic()
            shares = [
                (batch[hand], self.kernel.evaluate(batch[hand], **vars(screening)))
                for hand in communicator.deal(len(batch), resources.threads)
            ]
            for rank_shares in communicator.gather(shares):
                for done, values in rank_shares:
                    table[done] = values
            communicator.check_stop()
            resources.listener.advance("PT2", len(classes) - len(missing) + len(batch), len(classes))
            self.on_progress()
            pace = communicator.broadcast(time.monotonic() - began) / len(batch)
            size = workers * max(4, int(SECONDS_BETWEEN_SAVES / (pace + 1e-6) / workers))
        return table[classes]

    def total(self, screening: Screening) -> Pt2Result:
        sums = self.sums(np.arange(self.count), screening)
        return Pt2Result(
            sums[..., ENERGY].sum(axis=0),
            np.zeros(self.wave.n_roots),
            sums[..., RAISING].sum(axis=0),
            sums[..., LARGEST_COEFFICIENT].max(axis=0),
            int(sums[:, 0, RECORDS].sum()),
        )


def screened_pt2(
    engine: Engine,
    wave: WaveFunction,
    screening: Screening,
    finished: ClassSums,
    on_progress: Callable[[], None] = lambda: None,
) -> Pt2Result:
    classes = _Classes(engine, wave, screening.cutoff, finished, on_progress)
    # Every class reads much of the table of moves, which is too large for the cache.
    classes.split(classes.pairs / max(4 * records_per_class(wave), min(classes.excitations.n_moves, 2e6)))
    return classes.total(screening)


def pt2(
    engine: Engine,
    wave: WaveFunction,
    *,
    cmin: float,
    cutoff: float,
    error: float,
    seed: int,
    finished: ClassSums,
    on_progress: Callable[[], None] = lambda: None,
) -> Pt2Result:
    """`cutoff` is a fraction of cmin, and `error` the standard error to reach for every root."""
    tight = Screening.tight(cutoff * cmin)
    if error == 0 or cmin == 0:
        return screened_pt2(engine, wave, tight, finished, on_progress)
    classes = _Classes(engine, wave, tight.cutoff, finished, on_progress)
    loose_cutoffs = [cmin / LOOSE_STEP**n for n in range(8) if cmin / LOOSE_STEP**n > 2 * tight.cutoff]
    loose_pairs = [classes.excitations.estimate_pairs(loose) for loose in loose_cutoffs]
    classes.split(classes.pairs / (0.5 * records_per_class(wave)))
    if classes.count < MIN_SAMPLED_CLASSES or not loose_cutoffs:
        return classes.total(tight)

    order = np.random.default_rng(seed).permutation(classes.count)

    def remainders(count: int, loose: Screening) -> Floats:
        return classes.sums(order[:count], tight)[..., ENERGY] - classes.sums(order[:count], loose)[..., ENERGY]

    # Tighten the loose cutoff while the samples that this saves cost more than its extra pairs.
    for level, loose_cutoff in enumerate(loose_cutoffs):
        loose = Screening.loose(loose_cutoff)
        sample = remainders(MIN_SAMPLES, loose)
        needed = _samples_needed(sample, classes.count, error)
        saved = needed - max(MIN_SAMPLES, _samples_needed(sample / LOOSE_STEP, classes.count, error))
        extra = loose_pairs[level + 1] - loose_pairs[level] if level + 1 < len(loose_pairs) else np.inf
        if saved * classes.pairs / classes.count < extra and (needed < classes.count / 2 or extra > classes.pairs / 4):
            break
    # The sample grows by steps that depend on the sample alone.
    while len(sample) < needed < 0.8 * classes.count:
        sample = remainders(min(needed + needed // 16, 2 * len(sample)), loose)
        needed = _samples_needed(sample, classes.count, error)
    if needed > len(sample):
        return classes.total(tight)

    count, sampled = classes.count, classes.sums(order[: len(sample)], tight)
    classes = None  # type: ignore[assignment]  # frees its tables for the loose sweep
    large = screened_pt2(engine, wave, loose, finished, on_progress)
    return Pt2Result(
        large.energies + count * sample.mean(axis=0),
        sample.std(axis=0, ddof=1) * np.sqrt(count * (count - len(sample)) / len(sample)),
        large.raising,
        np.maximum(large.largest_coefficients, sampled[..., LARGEST_COEFFICIENT].max(axis=0)),
        large.records + int(sampled[:, 0, RECORDS].sum()),
    )


def _samples_needed(sample: Floats, count: int, error: float) -> int:
    """The least n with s^2 count (count - n) / n <= error^2, the variance of a total without replacement."""
    variance = sample.var(axis=0, ddof=1).max()
    return int(np.ceil(variance * count**2 / (error**2 + variance * count))) if variance else 0
