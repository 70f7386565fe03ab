"""The ways to the final orbitals: natural ones by stages, or the most compact candidate, then optimized."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

from ...model.arrays import Floats
from ..start.competition import Competition
from . import candidates
from .attempts import FIRST_LAG, Attempts
from .coupling_order import cluster_orbitals
from .optimization import optimized
from .placement_contest import best_placement
from .trials import NO_PACE, Trial


def approach(cmin: float) -> list[float]:
    """The paper's thresholds for making natural orbitals."""
    return [min(factor * cmin, max(cmin, 0.1)) for factor in (4, 2, 1)]


def natural_by_stages(attempts: Attempts, rotation: Floats, thresholds: list[float], *, reorder: bool) -> Trial:
    """Selects at each threshold in turn, in the natural orbitals of the selection before."""

    def in_natural_orbitals(guide: Trial, cmin: float, *, reorder: bool, carry: bool) -> Trial:
        rotation = candidates.natural(attempts, guide, cmin, reorder=reorder)
        return attempts.attempt("natural", rotation, cmin, guide=guide if carry else None)

    trial = attempts.journal("input", partial(attempts.attempt, "input", rotation, thresholds[0]))
    for number, (before, cmin) in enumerate(pairwise(thresholds)):
        options = {"reorder": reorder and number == 0, "carry": number > 0 and cmin <= before}
        trial = attempts.journal("natural", partial(in_natural_orbitals, trial, cmin, **options))
    return trial


def most_compact(attempts: Attempts, rotation: Floats, cmin: float, cycles: int, *, reorder: bool) -> Trial:
    """The candidate with the least E_var + price * CSFs, optimized while that pays."""
    trials = _unguided(attempts, rotation, cmin, cycles, reorder=reorder)
    price = next(trial.price for trial in trials if trial.waves)

    def cost(trial: Trial) -> float:
        return round(trial.cost(price), 8)

    def guided(name: str, generate: Callable[[], Floats | None]) -> Trial:
        if (orbitals := generate()) is None:
            return Trial(name, rotation, [], 0.0)
        return attempts.unless_hopeless(name, orbitals, cmin, min(trial.pace for trial in trials))

    guide = min(trials, key=cost)
    for name, generator in candidates.GUIDED.items():
        if candidates.is_worth_trying(name, min(trials, key=cost)):
            generate = partial(generator, attempts, guide, cmin, reorder=reorder)
            trials.append(attempts.journal(name, partial(guided, name, generate)))
    return optimized(attempts, min(trials, key=cost), cmin, price, cycles)


def _unguided(attempts: Attempts, rotation: Floats, cmin: float, cycles: int, *, reorder: bool) -> list[Trial]:
    """A cluster's orbitals, the input's and the mean field's.

    The last two are both probed first, since either may be the hopeless one.
    """
    if attempts.targets[0].window:
        return [attempts.journal("input", partial(attempts.attempt, "input", rotation, cmin))]

    def cluster() -> Trial:
        if not reorder or (centres := attempts.centres()) is None:
            return Trial(candidates.CLUSTER, rotation, [], 0.0)
        if any(centres.carriers):
            orbitals, gap = best_placement(attempts, centres, cycles)
        else:
            orbitals, gap = cluster_orbitals(attempts.integrals, centres, attempts.resources), None
        trial = attempts.unless_hopeless(candidates.CLUSTER, orbitals, cmin, NO_PACE)
        return replace(trial, verdicts=(replace(trial.verdicts[0], placement_gap=gap), *trial.verdicts[1:]))

    @cache
    def probes() -> tuple[Competition, Floats | None, Competition | None]:
        probe = attempts.probe(rotation)
        orbitals = candidates.mean_field(attempts, rotation, probe, reorder=reorder)
        return probe, orbitals, None if orbitals is None else attempts.probe(orbitals)

    def given() -> Trial:
        own, _, rival = probes()
        # In a poorer order than the cluster's, the search can spend minutes on its spin couplings, only to lose.
        pace, lag = min(local.pace, rival.pace() if rival else NO_PACE), 0.0 if local.waves else FIRST_LAG
        return attempts.unless_hopeless("input", rotation, cmin, pace, own, lag)

    def mean_field() -> Trial:
        _, orbitals, own = probes()
        if orbitals is None:
            return Trial("mean-field", rotation, [], 0.0)
        return attempts.unless_hopeless("mean-field", orbitals, cmin, min(local.pace, first.pace), own)

    local = attempts.journal(candidates.CLUSTER, cluster)
    first = attempts.journal("input", given)
    return [first, attempts.journal("mean-field", mean_field), local]
