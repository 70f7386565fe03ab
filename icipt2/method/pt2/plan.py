"""Which screenings to use as levels, chosen from a pilot sample that takes no part in the sum."""

from __future__ import annotations

from itertools import combinations, pairwise

import numpy as np

from ...model.arrays import Floats
from ..engine import WALK_COST
from .classes import Classes, Screening, sampled_count
from .levels import MIN_SAMPLE, Level, best_shares

# Loose cutoffs fall from cmin by this factor, and two levels are at least this many steps apart.
STEP, LEAST_STEPS = 2.0, 2
# Where all terms are small beside the error, even the large ones can be sampled: the cutoffs begin at this times cmin.
FINE_START = 4.0
# Measured on Cr2 and butadiene, in units of a pair at a loose screening: a pair at the tight one, a visit to a
# parent for one class, and setting a level up, beside one for each move and each parent.
TIGHT_COST, VISIT_COST, LEVEL_COST = 1.5, 0.3, 2e5
TIGHT_WALK_COST = 45  # WALK_COST at the tight screening
# The noise of a level falls about as this power of its cutoff; in butadiene it is 0.6 to 1.1.
NOISE_POWER = 0.8


class Planner:
    """The screenings are numbered from the loosest, and the last is the tight one."""

    def __init__(self, tight: Classes, loosest: float, error: float, seed: int = 0) -> None:
        self.tight, self.error, self.random = tight, error, np.random.default_rng(seed)
        cutoffs = [loose for n in range(10) if (loose := loosest / STEP**n) > STEP * tight.cutoff]
        self.screenings = [*map(Screening.loose, cutoffs), Screening.tight(tight.cutoff)]
        self.last, self.parents = len(cutoffs), len(tight.wave.space.configs)
        self.pairs = tight.excitations.estimate_pairs([each.cutoff for each in self.screenings])
        self.counts = [sampled_count(pairs, tight.wave, tight=at == self.last) for at, pairs in enumerate(self.pairs)]
        costs = [1 + WALK_COST * tight.walked_share] * self.last + [TIGHT_COST + TIGHT_WALK_COST * tight.walked_share]
        self.work = self.pairs * costs
        self.overhead = LEVEL_COST + self.parents + tight.excitations.n_moves
        self.splits: dict[int, Classes] = {}

    def cost(self, looser: int, tighter: int) -> float:
        """Of all classes of one level."""
        return float(self.work[looser] + self.work[tighter] + 2 * VISIT_COST * self.parents * self.counts[tighter])

    def classes(self, at: int) -> Classes:
        tight = self.tight
        return (
            tight
            if at == self.last
            else Classes(tight.engine, tight.wave, self.screenings[at].cutoff, tight.finished, tight.prefix)
        )

    def level(self, looser: int, tighter: int) -> Level:
        if tighter not in self.splits:
            self.splits[tighter] = self.classes(tighter).split(self.counts[tighter])
        screenings, order = (
            (self.screenings[looser], self.screenings[tighter]),
            self.random.permutation(self.counts[tighter]),
        )
        return Level(self.splits[tighter], *screenings, order, self.cost(looser, tighter))

    def total_work(self, chain: tuple[int, ...], squares: Floats) -> float:
        """`squares` predicts N s^2 of a level from its looser screening."""
        costs = np.array([self.cost(*level) for level in pairwise(chain)])
        least = 2 * MIN_SAMPLE / np.array([self.counts[at] for at in chain[1:]])
        shares = np.clip(best_shares(squares[list(chain[:-1])], costs, self.error), least, 1)
        return float(self.work[chain[0]] + shares @ costs + self.overhead * (len(chain) + 1))

    def best_chain(self, squares: Floats) -> tuple[int, ...]:
        """The first is summed whole. If that is the tight one, nothing is sampled."""
        chains = [
            (*loose, self.last)
            for length in range(1, 5)
            for loose in combinations(range(self.last), length)
            if all(later - earlier >= LEAST_STEPS for earlier, later in pairwise(loose))
        ]
        best = min(chains, key=lambda chain: self.total_work(chain, squares))
        return best if self.total_work(best, squares) < self.work[self.last] else (self.last,)

    def may_sample(self) -> bool:
        """Whether even the least samples would be cheaper than the exact sum."""
        return self.last > LEAST_STEPS and self.best_chain(np.zeros(self.last)) != (self.last,)

    def choose(self) -> tuple[int, ...]:
        """A pilot predicts the best start, near which it is measured again."""
        first = 0
        while True:
            pilot = self.level(first, first + LEAST_STEPS)
            squares = (
                pilot.classes.count * pilot.values(pilot.order[:MIN_SAMPLE], lambda: None).var(axis=0, ddof=1).max()
            )
            chain = self.best_chain(squares * STEP ** (2 * NOISE_POWER * (first - np.arange(self.last))))
            nearer = min(chain[0] - 1, self.last - 1 - LEAST_STEPS)
            if nearer <= first + 1:
                self.splits = {at: classes for at, classes in self.splits.items() if at in chain[1:]}
                return chain
            first = nearer
