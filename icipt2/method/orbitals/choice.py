"""The ways to the final orbitals: natural ones by stages, or the most compact candidate, then optimized."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

from ...model.arrays import Floats
from . import candidates
from .attempts import Attempts
from .budget import budget_for
from .optimization import optimized
from .strategies import STRATEGIES, OrbitalContest, Strategy
from .trials import Trial


def approach(cmin: float) -> list[float]:
    """Return the paper's thresholds for making natural orbitals: 4, 2 and 1 times cmin."""
    return [min(factor * cmin, max(cmin, 0.1)) for factor in (4, 2, 1)]


def natural_by_stages(attempts: Attempts, rotation: Floats, thresholds: list[float], *, reorder: bool) -> Trial:
    """Return the trial after a selection at each threshold, each in the natural orbitals of the one before."""

    def in_natural_orbitals(guide: Trial, cmin: float, *, reorder: bool, carry: bool) -> Trial:
        rotation = candidates.natural(attempts, guide, reorder=reorder)
        return attempts.attempt("natural", rotation, cmin, guide=guide if carry else None)

    trial = attempts.journal("input", partial(attempts.attempt, "input", rotation, thresholds[0]))
    for number, (before, cmin) in enumerate(pairwise(thresholds)):
        options = {"reorder": reorder and number == 0, "carry": number > 0 and cmin <= before}
        trial = attempts.journal("natural", partial(in_natural_orbitals, trial, cmin, **options))
    return trial


def most_compact(contest: OrbitalContest, accuracy: float | None = None) -> Trial:
    """Return the trial with the least E_var + price * CSFs, optimized while that pays in a job of that accuracy."""
    journal = contest.attempts.journal
    for strategy in STRATEGIES:
        if not contest.is_as_compact_as_neighbour and strategy.applies(contest):
            contest.trials.append(journal(strategy.name, partial(_trial_of, strategy, contest)))
    leader = contest.leader
    budget = budget_for(leader, contest.attempts.integrals, contest.cycles, accuracy)
    # A scan's orbitals have had a cycle at every point before.
    cycles = min(contest.cycles, 1) if contest.is_as_compact_as_neighbour else contest.cycles
    return optimized(contest.attempts, leader, contest.cmin, contest.price, cycles, budget=budget)


def _trial_of(strategy: Strategy, contest: OrbitalContest) -> Trial:
    return strategy.trial(contest, strategy.name) or Trial(strategy.name, contest.rotation, [], 0.0)
