"""The thresholds of NEVPT2."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Nevpt2Policy:
    """How the sums over determinants are sampled, and when a denominator is suspect."""

    # The draws of the first two samples, and the most of any. The first only finds the slopes, which give the error of
    # the second.
    pilot_draws: float = 1e4
    first_draws: float = 1e5
    most_draws: float = 1e15
    few_determinants: int = 30_000  # are summed whole, in about the time of those two samples
    smallest_sample: int = 50  # fewer determinants say nothing of their own variance
    # A trial whose variance is at most `reach` times too large sizes the last sample, with a margin. The variance falls
    # as 1 / draws or faster, as ever more determinants become certain, so a longer reach would waste draws.
    reach: float = 2.5
    margin: float = 1.2
    # The shares of the remaining variance that a class may use. Those with three operators cost most.
    pair_share: float = 0.1
    one_out_share: float = 0.5
    smallest_importance: float = 1e-3  # as a share of the mean; every operator must have some chance
    # Operators that put an electron back where it was nearly cancel, so they get this share of their importance. On
    # FeCl4- any from 0.003 to 0.1 gives a sixth of the variance.
    idle_share: float = 0.03
    batch: int = 2048  # determinants whose amplitudes are held at once
    largest_block: int = 4 << 30  # bytes of integrals; a larger block is no quicker to transform

    smallest_norm: float = 1e-14  # a perturber with less is rounding error
    # In Eh: a smaller denominator gets a warning, if its perturber adds a noticeable energy.
    small_denominator: float = 0.1
    noticeable: float = 1e-6


NEVPT2 = Nevpt2Policy()
