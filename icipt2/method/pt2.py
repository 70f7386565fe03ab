"""Epstein-Nesbet PT2, E2 = sum over external CSFs of <I|H|Psi>^2 / (E - H_II).

The externals fall into disjoint classes of similar size. The deterministic sum visits them all.
The semistochastic one visits them all at a loose cutoff, and adds two differences, each from its own
sample of classes drawn without replacement: from the loose cutoff to a middle one, which is cheap
and noisy, and from there to the tight one, which is dear and quiet.
No result depends on threads, ranks, memory or time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np

from .._kernels import kernels
from ..model.arrays import Floats, Ints
from ..model.space import WaveFunction
from .engine import Engine, even_share, next_prime, pairs_per_class

# The columns of a class's sums.
ENERGY, RAISING, LARGEST_COEFFICIENT, PAIRS = range(4)
AMPLITUDE_FLOOR = 5e-9  # the paper's second cutoff
# Fewer samples of the two differences give an unreliable standard error.
MIN_SAMPLES = (32, 16)
MIN_SAMPLED_CLASSES, MAX_CLASSES = 100, 60_000
# Cutoffs fall from cmin by this factor, and the middle one lies this many steps below the loose one.
LOOSE_STEP, MIDDLE_STEPS = 2.0, 2
# Measured: a pair costs this much more at the tight cutoff, and an empty class this share of a full one.
TIGHT_COST, VISIT_SHARE = 1.5, 0.03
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
    pairs: int


@dataclass(frozen=True)
class Screening:
    cutoff: float
    csf_cutoff: float
    child_cutoff: float
    floor: float

    @classmethod
    def tight(cls, cutoff: float) -> Screening:
        return cls(cutoff, 0.0, 0.0, min(cutoff, AMPLITUDE_FLOOR))

    @classmethod
    def loose(cls, cutoff: float) -> Screening:
        """Most externals have one or two terms near the cutoff: they cost much, and add hardly any noise."""
        return cls(cutoff, 0.4 * cutoff, 6 * cutoff, 2 * cutoff)


class _Classes:
    """One split of the externals into classes, each evaluated at most once."""

    def __init__(
        self, engine: Engine, wave: WaveFunction, cutoff: float, finished: ClassSums, on_progress: Callable[[], None]
    ) -> None:
        self.engine, self.wave, self.finished, self.on_progress = engine, wave, finished, on_progress
        self.excitations = engine.excitations(wave, cutoff)
        self.pairs = self.excitations.estimate_pairs(cutoff)

    def split(self, count: int) -> None:
        self.count = count
        self.excitations.split(self.count)
        spare = self.engine.resources.require(0, "PT2")
        self.kernel = kernels.Perturbation(
            self.excitations, self.engine.couplings, self.wave.energies, int(0.8 * spare)
        )

    def sums(self, classes: Ints, screening: Screening) -> Floats:
        """[class, root, column]"""
        resources, communicator = self.engine.resources, self.engine.resources.communicator
        name = f"{self.count} classes, cutoffs " + " ".join(f"{value:.9g}" for value in astuple(screening))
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
            int(sums[:, 0, PAIRS].sum()),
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
    size = max(2 * pairs_per_class(wave), min(classes.excitations.n_moves, 2e6))
    classes.split(even_share(min(classes.pairs / size, MAX_CLASSES), engine.resources.workers))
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
    cutoffs = [cmin / LOOSE_STEP**n for n in range(10) if cutoff * LOOSE_STEP**n < 1]
    pairs = np.array([classes.excitations.estimate_pairs(loose) for loose in cutoffs])
    classes.split(next_prime(np.clip(2 * classes.pairs / pairs_per_class(wave), 11, MAX_CLASSES)))
    estimate = None
    if classes.count >= MIN_SAMPLED_CLASSES and len(cutoffs) > 2:
        estimate = _sample(classes, cutoffs, pairs, tight, error, np.random.default_rng(seed))
    if estimate is None:
        return classes.total(tight)
    del classes  # frees its tables for the loose sweep
    loose, remainder, errors = estimate
    large = screened_pt2(engine, wave, loose, finished, on_progress)
    return replace(large, energies=large.energies + remainder, errors=errors)


@dataclass
class _Difference:
    """What going from one screening to a tighter one adds, known for the first classes of a random order."""

    classes: _Classes
    order: Ints
    looser: Screening
    tighter: Screening
    size: int

    def values(self) -> Floats:
        chosen = self.order[: self.size]
        return (
            self.classes.sums(chosen, self.tighter)[..., ENERGY] - self.classes.sums(chosen, self.looser)[..., ENERGY]
        )

    def variances(self) -> Floats:
        """Of one class, for each root."""
        variances: Floats = self.values().var(axis=0, ddof=1)
        return variances


def _sample_sizes(variances: Floats, costs: Floats, count: int, error: float) -> Floats:
    """Neyman's allocation: the cheapest n with sum s^2 count (count - n) / n = error^2."""
    shares = count**2 * np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
    sizes: Floats = np.maximum(shares / (error**2 + count * variances.sum()), MIN_SAMPLES)
    return sizes


def _sample(
    classes: _Classes, cutoffs: list[float], pairs: Floats, tight: Screening, error: float, random: np.random.Generator
) -> tuple[Screening, Floats, Floats] | None:
    """A loose screening, what it leaves out, and the standard error of that; None if the exact sum is as cheap.

    With 1,009 classes and cmin 1e-4, say: 32 classes at the cutoffs 1e-4 and 2.5e-5 measure the noise. If a tighter
    loose sweep would cost less than the samples that it saves, the cutoffs halve. Then both samples grow, at most
    twofold at a time, until sum s^2 N (N - n) / n is within the square of the error.
    """
    count, orders = classes.count, [random.permutation(classes.count) for _ in MIN_SAMPLES]

    def differences(level: int) -> list[_Difference]:
        screenings = Screening.loose(cutoffs[level]), Screening.loose(cutoffs[level + MIDDLE_STEPS]), tight
        return [
            _Difference(classes, orders[at], screenings[at], screenings[at + 1], min(MIN_SAMPLES[at], count))
            for at in range(2)
        ]

    def costs(level: int) -> Floats:
        """In pairs, for one class of each difference. Merely visiting the parents costs too."""
        loose, middle = pairs[[level, level + MIDDLE_STEPS]] + VISIT_SHARE * classes.pairs
        return np.array([(loose + middle) / count, (middle + TIGHT_COST * classes.pairs) / count])

    def work(level: int, variances: Floats) -> float:
        return float(pairs[level] + costs(level) @ _sample_sizes(variances, costs(level), count, error))

    # The noise falls about as the cutoff does. That predicts the best level, which is then measured.
    level, levels = 0, range(len(cutoffs) - MIDDLE_STEPS)
    while True:
        noise = differences(level)[0].variances().max() * np.array([1, LOOSE_STEP ** (-2 * MIDDLE_STEPS)])
        best = min(levels[level:], key=lambda later: work(later, noise * LOOSE_STEP ** (2 * (level - later))))
        if best == level:
            break
        level = max(level + 1, best - 1)

    parts = differences(level)
    while True:
        variances, sizes = np.array([part.variances() for part in parts]), np.array([part.size for part in parts])
        errors = np.sqrt(count * (count - sizes) / sizes @ variances)
        if errors.max() <= error:
            return parts[0].looser, count * np.sum([part.values().mean(axis=0) for part in parts], axis=0), errors
        wanted = _sample_sizes(variances.max(axis=1), costs(level), count, error)
        if wanted[1] > 0.7 * count or work(level, variances.max(axis=1)) > 1.5 * TIGHT_COST * classes.pairs:
            return None
        for part, size in zip(parts, wanted, strict=True):
            # Overshooting a little keeps a lucky low variance from being what ends the sampling.
            part.size = int(min(max(1.1 * size + 1, part.size), 2 * part.size, count))
        if [part.size for part in parts] == sizes.tolist():
            parts[1].size = min(count, parts[1].size + 1 + parts[1].size // 4)
