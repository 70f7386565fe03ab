"""Epstein-Nesbet PT2, E2 = sum over external CSFs of <I|H|Psi>^2 / (E - H_II).

The externals fall into disjoint classes. The deterministic sum visits them all. The semistochastic one takes
the heaviest externals exactly, visits all classes at a loose screening, and samples what tighter ones add. No
result depends on threads, ranks, memory or time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...model.arrays import Floats
from ...model.space import WaveFunction
from ...runtime.trace import stage
from ..engine import Engine
from .classes import ENERGY, LARGEST_COEFFICIENT, RAISING, Classes, ClassSums, Screening
from .heavy import is_fine_grained, take_heavy
from .levels import Progress, ScreeningLevel, running_estimate, sample
from .plan import Planner
from .policy import PT2

__all__ = ["ClassSums", "Progress", "Pt2Result", "Screening", "pt2", "screened_pt2"]


@dataclass(frozen=True)
class Pt2Result:
    """One value for each root. `raising` is the part with denominators of the wrong sign."""

    energies: Floats
    errors: Floats
    raising: Floats
    largest_coefficients: Floats


def _whole(classes: Classes, screening: Screening) -> ScreeningLevel:
    """In a random order, so that the finished classes are a sample of all at any time."""
    count = classes.split_for_all().count
    return ScreeningLevel(classes, None, screening, np.random.default_rng(0).permutation(count), 0.0, [count, count])


def _total(level: ScreeningLevel, on_batch: Callable[[], None]) -> Pt2Result:
    level.values(level.order, on_batch)
    sums = level.classes.table(level.tighter)
    energies, raising = sums[..., ENERGY].sum(axis=0), sums[..., RAISING].sum(axis=0)
    return Pt2Result(energies, np.zeros(len(energies)), raising, sums[..., LARGEST_COEFFICIENT].max(axis=0))


def screened_pt2(engine: Engine, wave: WaveFunction, screening: Screening) -> Pt2Result:
    """Return the deterministic PT2 sum at one screening, as a quick estimate."""
    return _total(_whole(Classes(engine, wave, screening.cutoff, {}), screening), lambda: None)


@stage("PT2")
def pt2(
    engine: Engine,
    wave: WaveFunction,
    *,
    cmin: float,
    cutoff: float,
    error: float,
    seed: int,
    finished: ClassSums,
    on_progress: Callable[[Progress | None], None] = lambda _: None,
) -> Pt2Result:
    """Return each root's PT2 energy, sampled to the standard error `error`, or summed whole if that is 0.

    `cutoff` is a share of cmin. `finished` has the class sums of an earlier attempt, and receives the new ones.
    """
    began, tight = time.monotonic(), Classes(engine, wave, cutoff * cmin, finished)
    if error == 0 or cmin == 0 or not Planner(tight, cmin, error).may_sample():
        whole = _whole(tight, Screening.tight(tight.cutoff))
        return _total(whole, lambda: on_progress(running_estimate([whole], 0.0, error, time.monotonic() - began)))
    del tight
    fine = is_fine_grained(cmin, error)
    wave, heavy = take_heavy(engine, wave, cmin, search=not fine)
    rest = Classes(engine, wave, cutoff * cmin, finished, "fine " if fine else "light ")
    planner = Planner(rest, cmin * (PT2.fine_start if fine else 1), error, seed)
    chain = planner.choose()
    # The tightest comes first, while the memory that its table takes in the making is still free.
    sampled = [planner.level(*level) for level in reversed(list(pairwise(chain)))]
    base = _whole(planner.classes(chain[0]), planner.screenings[chain[0]])

    def on_batch() -> None:
        on_progress(running_estimate([base, *sampled], heavy.energies, error, time.monotonic() - began))

    base.values(base.order[: 2 * PT2.least_sample], on_batch)  # enough for a first estimate
    remainder, errors = sample(sampled, error, on_batch) if sampled else (np.zeros(wave.n_roots),) * 2
    large = _total(base, on_batch)
    largest = np.maximum(heavy.largest_coefficients, large.largest_coefficients)
    return Pt2Result(heavy.energies + large.energies + remainder, errors, heavy.raising + large.raising, largest)
