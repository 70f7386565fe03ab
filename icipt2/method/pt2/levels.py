"""PT2 as a sum of levels: all classes at one screening, plus what each tighter one adds, from a sample.

    E2 = sum over levels of N / n * (the sum over n of its N classes)
    variance = sum over levels of s^2 N (N - n) / n

Each level has a split of its own size, so its cost follows its own pairs. No sample decides its own size,
which would bias it towards small values: a level's classes form two halves, and each is sized by the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...model.arrays import Floats, Ints
from .classes import ENERGY, Classes, Screening
from .policy import PT2


@dataclass
class ScreeningLevel:
    """What the `tighter` screening adds to the `looser`, or all of it if there is none.

    `cost` is that of all its classes, in pairs. `sizes` says how much of each half of `order` is wanted so far.
    """

    classes: Classes
    looser: Screening | None
    tighter: Screening
    order: Ints
    cost: float
    sizes: list[int] = field(default_factory=lambda: [PT2.least_sample, PT2.least_sample])

    @property
    def screenings(self) -> list[Screening]:
        """The one or two screenings at which each class must be summed."""
        return [self.tighter] if self.looser is None else [self.tighter, self.looser]

    def half(self, which: int) -> Ints:
        """Return the classes of the first or the second half, in the order in which they are drawn."""
        return self.order[which::2]

    @property
    def wanted(self) -> Ints:
        """The classes that the two halves' samples need so far."""
        return self.order[: 2 * max(self.sizes)]

    def values(self, chosen: Ints, on_batch: Callable[[], None]) -> Floats:
        """Return what the level adds in each of these classes, as [class, root]."""
        first, *rest = (self.classes.sums(chosen, each, on_batch)[..., ENERGY] for each in self.screenings)
        return first - rest[0] if rest else first

    def known(self) -> Floats:
        """Return the values of the classes that happen to be finished, for a running estimate."""
        first, *rest = (self.classes.table(each)[..., ENERGY] for each in self.screenings)
        values = first - rest[0] if rest else first
        return values[~np.isnan(values[:, 0])]


@dataclass(frozen=True)
class Progress:
    """An unfinished sum: each root's estimate and its standard error. Times are NaN until they are known."""

    energies: Floats
    errors: Floats
    seconds_spent: float
    seconds_left: float


def running_estimate(
    levels: list[ScreeningLevel], exact: Floats | float, error: float, seconds_spent: float
) -> Progress | None:
    """Return the sum so far, or None until every level has a few classes.

    The first level is summed whole, and the others are sampled to `error`. `exact` is the part outside them all.
    """
    samples = [(level.known(), level.classes.count) for level in levels]
    if any(len(values) < min(count, PT2.least_sample) for values, count in samples):
        return None
    energies = exact + np.sum([count * values.mean(axis=0) for values, count in samples], axis=0)
    sizes, counts = np.transpose([(len(values), count) for values, count in samples])
    squares = (
        np.array([values.var(axis=0) for values, _ in samples]) * (counts * sizes / np.maximum(sizes - 1, 1))[:, None]
    )
    shares = best_shares(squares[1:].max(axis=1), np.array([level.cost for level in levels[1:]]), error)
    expected = [
        max(len(level.wanted), int(share * len(level.order))) for level, share in zip(levels, [1, *shares], strict=True)
    ]
    left = sum(
        level.classes.seconds_for(level.order[:size], each)
        for level, size in zip(levels, expected, strict=True)
        for each in level.screenings
    )
    return Progress(energies, np.sqrt((counts / sizes - 1) @ squares), seconds_spent, left)


def best_shares(squares: Floats, costs: Floats, error: float) -> Floats:
    """Return the cheapest shares f of the levels' classes with sum Q (1 / f - 1) = error^2, where Q = N s^2.

    This is Neyman's allocation.
    """
    shares: Floats = np.sqrt(squares / costs) * np.sqrt(squares * costs).sum() / (error**2 + squares.sum())
    return shares


def sample(levels: list[ScreeningLevel], error: float, on_batch: Callable[[], None]) -> tuple[Floats, Floats]:
    """Return each root's sum over the levels and its standard error, from samples that grow until that is met."""
    while True:
        for level in levels:
            level.values(level.wanted, on_batch)
        variances = [_grow(levels, half, error / np.sqrt(2)) for half in range(2)]
        if np.isfinite(variances).all():
            break
    sums = [
        len(level.half(half)) * level.values(level.half(half)[: level.sizes[half]], on_batch).mean(axis=0)
        for level in levels
        for half in range(2)
    ]
    return np.sum(sums, axis=0), np.sqrt(np.sum(variances, axis=0))


def _grow(levels: list[ScreeningLevel], half: int, error: float) -> Floats:
    """The variance of one half's sum, judged from the other half alone; infinite if its sample had to grow."""
    counts = np.array([len(level.half(half)) for level in levels])
    sizes = np.minimum([level.sizes[half] for level in levels], counts)
    witnesses = [level.values(level.half(1 - half)[: level.sizes[half]], lambda: None) for level in levels]
    squares = (
        np.array([values.var(axis=0, ddof=1) for values in witnesses]) * (counts * (1 + PT2.optimism / sizes))[:, None]
    )
    variances: Floats = (counts / sizes - 1) @ squares
    if variances.max() <= error**2:
        return variances
    wanted = counts * best_shares(squares.max(axis=1), np.array([level.cost for level in levels]), error)
    # At most fourfold, since a variance from a small sample can be far too high.
    grown = np.minimum(np.clip(1.05 * wanted + 1, sizes, 4 * sizes).astype(int), counts)
    if np.array_equal(grown, sizes):
        grown = np.minimum(sizes + 1 + sizes // 8, counts)
    for level, size in zip(levels, grown.tolist(), strict=True):
        level.sizes[half] = size
    return np.full(len(variances), np.inf)
