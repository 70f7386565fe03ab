"""Which screenings to use as levels, chosen from a pilot sample that takes no part in the sum."""

from __future__ import annotations

from itertools import combinations, pairwise

import numpy as np

from ...model.arrays import Floats
from ..engine import WALK_COST
from .classes import Classes, Screening, sampled_count
from .levels import ScreeningLevel, best_shares
from .policy import PT2


class Planner:
    """What chooses the levels of a sampled sum. Screenings are numbered from the loosest to the tight one."""

    def __init__(self, tight: Classes, loosest: float, error: float, seed: int = 0) -> None:
        self.tight, self.error, self.random = tight, error, np.random.default_rng(seed)
        cutoffs = [loose for n in range(10) if (loose := loosest / PT2.cutoff_step**n) > PT2.cutoff_step * tight.cutoff]
        self.screenings = [*map(Screening.loose, cutoffs), Screening.tight(tight.cutoff)]
        self.last, self.parents = len(cutoffs), len(tight.wave.space.configs)
        self.pairs = tight.excitations.estimate_pairs([each.cutoff for each in self.screenings])
        self.counts = [sampled_count(pairs, tight.wave, tight=at == self.last) for at, pairs in enumerate(self.pairs)]
        costs = [1 + WALK_COST * tight.untabulated_share] * self.last + [
            PT2.tight_cost + PT2.tight_walk_cost * tight.untabulated_share
        ]
        self.work = self.pairs * costs
        self.overhead = PT2.level_cost + self.parents + tight.excitations.n_moves
        self.splits: dict[int, Classes] = {}

    def cost(self, looser: int, tighter: int) -> float:
        """Return the work of all classes of the level between two screenings, in pairs."""
        return float(self.work[looser] + self.work[tighter] + 2 * PT2.visit_cost * self.parents * self.counts[tighter])

    def classes(self, at: int) -> Classes:
        """Return the externals down to the cutoff of one screening, not yet split."""
        tight = self.tight
        return (
            tight
            if at == self.last
            else Classes(tight.engine, tight.wave, self.screenings[at].cutoff, tight.finished, tight.prefix)
        )

    def level(self, looser: int, tighter: int) -> ScreeningLevel:
        """Return the level between two screenings, with its classes in a random order."""
        if tighter not in self.splits:
            self.splits[tighter] = self.classes(tighter).split(self.counts[tighter])
        screenings, order = (
            (self.screenings[looser], self.screenings[tighter]),
            self.random.permutation(self.counts[tighter]),
        )
        return ScreeningLevel(self.splits[tighter], *screenings, order, self.cost(looser, tighter))

    def total_work(self, chain: tuple[int, ...], squares: Floats) -> float:
        """Return the work of a sum over these screenings. `squares` predicts each level's N s^2."""
        costs = np.array([self.cost(*level) for level in pairwise(chain)])
        least = 2 * PT2.least_sample / np.array([self.counts[at] for at in chain[1:]])
        shares = np.clip(best_shares(squares[list(chain[:-1])], costs, self.error), least, 1)
        return float(self.work[chain[0]] + shares @ costs + self.overhead * (len(chain) + 1))

    def best_chain(self, squares: Floats) -> tuple[int, ...]:
        """Return the screenings with the least work. The first is summed whole, and may be the only one."""
        chains = [
            (*loose, self.last)
            for length in range(1, 5)
            for loose in combinations(range(self.last), length)
            if all(later - earlier >= PT2.least_steps for earlier, later in pairwise(loose))
        ]
        best = min(chains, key=lambda chain: self.total_work(chain, squares))
        return best if self.total_work(best, squares) < self.work[self.last] else (self.last,)

    def may_sample(self) -> bool:
        """Return whether even the least samples would be cheaper than the exact sum."""
        return self.last > PT2.least_steps and self.best_chain(np.zeros(self.last)) != (self.last,)

    def choose(self) -> tuple[int, ...]:
        """Return the screenings to use. A pilot sample predicts the best first one, and is repeated near that."""
        first = 0
        while True:
            pilot = self.level(first, first + PT2.least_steps)
            squares = (
                pilot.classes.count
                * pilot.values(pilot.order[: PT2.least_sample], lambda: None).var(axis=0, ddof=1).max()
            )
            chain = self.best_chain(squares * PT2.cutoff_step ** (2 * PT2.noise_power * (first - np.arange(self.last))))
            nearer = min(chain[0] - 1, self.last - 1 - PT2.least_steps)
            if nearer <= first + 1:
                self.splits = {at: classes for at, classes in self.splits.items() if at in chain[1:]}
                return chain
            first = nearer
