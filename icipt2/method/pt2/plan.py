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
    """What chooses the levels of a sampled sum. Screenings are numbered from the loosest to the tight one.

    Costs are in pairs of a parent and a move. `variances[i]` predicts, for a level that starts at screening i, its
    number of classes times the variance between them.
    """

    def __init__(self, externals: Classes, loosest: float, error: float, seed: int = 0) -> None:
        """`externals` are those down to the tight cutoff, and `error` is the standard error to reach."""
        self.externals, self.error, self.random = externals, error, np.random.default_rng(seed)
        cutoffs = [loosest / PT2.cutoff_step**n for n in range(PT2.most_screenings)]
        cutoffs = [cutoff for cutoff in cutoffs if cutoff > PT2.cutoff_step * externals.cutoff]
        self.screenings = [*map(Screening.loose, cutoffs), Screening.tight(externals.cutoff)]
        self.tight_index, self.n_parents = len(cutoffs), len(externals.wave.space.configs)
        pairs = externals.excitations.estimate_pairs([each.cutoff for each in self.screenings])
        self.class_counts = [
            sampled_count(count, externals.wave, tight=at == self.tight_index) for at, count in enumerate(pairs)
        ]
        loose_pair = 1 + WALK_COST * externals.untabulated_share
        tight_pair = PT2.tight_cost + PT2.tight_walk_cost * externals.untabulated_share
        self.screening_costs = pairs * ([loose_pair] * len(cutoffs) + [tight_pair])
        self.setup_cost = PT2.level_cost + self.n_parents + externals.excitations.n_moves
        self.splits: dict[int, Classes] = {}

    def level_cost(self, looser: int, tighter: int) -> float:
        """Return the cost of all classes of the level between two screenings."""
        visits = 2 * PT2.visit_cost * self.n_parents * self.class_counts[tighter]
        return float(self.screening_costs[looser] + self.screening_costs[tighter] + visits)

    def classes(self, at: int) -> Classes:
        """Return the externals down to the cutoff of one screening, not yet split."""
        own = self.externals
        if at == self.tight_index:
            return own
        return Classes(own.engine, own.wave, self.screenings[at].cutoff, own.finished, own.prefix)

    def level(self, looser: int, tighter: int) -> ScreeningLevel:
        """Return the level between two screenings, with its classes in a random order."""
        if tighter not in self.splits:
            self.splits[tighter] = self.classes(tighter).split(self.class_counts[tighter])
        screenings = self.screenings[looser], self.screenings[tighter]
        order = self.random.permutation(self.class_counts[tighter])
        return ScreeningLevel(self.splits[tighter], *screenings, order, self.level_cost(looser, tighter))

    def chain_cost(self, chain: tuple[int, ...], variances: Floats) -> float:
        """Return the cost of summing the first of these screenings whole, and sampling what each further one adds."""
        costs = np.array([self.level_cost(*level) for level in pairwise(chain)])
        least = 2 * PT2.least_sample / np.array([self.class_counts[at] for at in chain[1:]])
        shares = np.clip(best_shares(variances[list(chain[:-1])], costs, self.error), least, 1)
        return float(self.screening_costs[chain[0]] + shares @ costs + self.setup_cost * (len(chain) + 1))

    def best_chain(self, variances: Floats) -> tuple[int, ...]:
        """Return the screenings with the least cost. The first is summed whole, and may be the only one."""
        chains = [
            (*loose, self.tight_index)
            for length in range(1, PT2.most_levels + 1)
            for loose in combinations(range(self.tight_index), length)
            if all(later - earlier >= PT2.least_steps for earlier, later in pairwise(loose))
        ]
        best = min(chains, key=lambda chain: self.chain_cost(chain, variances))
        return best if self.chain_cost(best, variances) < self.screening_costs[-1] else (self.tight_index,)

    def may_sample(self) -> bool:
        """Return whether even the least samples would be cheaper than the exact sum."""
        return self.tight_index > PT2.least_steps and len(self.best_chain(np.zeros(self.tight_index))) > 1

    def choose(self) -> tuple[int, ...]:
        """Return the screenings to use. A pilot sample predicts the best first one, and is repeated near that."""
        first = 0
        while True:
            pilot = self.level(first, first + PT2.least_steps)
            values = pilot.values(pilot.order[: PT2.least_sample], lambda: None)
            variance = pilot.classes.count * values.var(axis=0, ddof=1).max()
            steps_looser = first - np.arange(self.tight_index)
            chain = self.best_chain(variance * PT2.cutoff_step ** (2 * PT2.noise_power * steps_looser))
            nearer = min(chain[0] - 1, self.tight_index - 1 - PT2.least_steps)
            if nearer <= first + 1:
                self.splits = {at: classes for at, classes in self.splits.items() if at in chain[1:]}
                return chain
            first = nearer
