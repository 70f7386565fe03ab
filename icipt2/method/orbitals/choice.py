"""The ways to the final orbitals: natural ones by stages, or the most compact candidate, then optimized."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...runtime.trace import stage
from ..properties.density import averaged_share
from ..start.competition import Competition
from . import candidates
from .attempts import FIRST_LAG, Attempts
from .coupling_order import cluster_orbitals
from .rotations import Slope, descend, rotate
from .trials import NO_PACE, Trial

# Beyond this the two-particle density of a gradient takes over half a gigabyte, and natural orbitals must do.
MAX_OPTIMIZED = 90
# A cycle is this many steps in one space, and then a selection. Further steps fit the orbitals to a stale space.
STEPS_PER_CYCLE = 8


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
    trials = _unguided(attempts, rotation, cmin, reorder=reorder)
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
    return _optimized(attempts, min(trials, key=cost), cmin, price, cycles)


def _unguided(attempts: Attempts, rotation: Floats, cmin: float, *, reorder: bool) -> list[Trial]:
    """A cluster's orbitals, the input's and the mean field's.

    The last two are both probed first, since either may be the hopeless one.
    """
    if attempts.targets[0].window:
        return [attempts.journal("input", partial(attempts.attempt, "input", rotation, cmin))]

    def cluster() -> Trial:
        if not reorder or (centres := attempts.centres()) is None:
            return Trial(candidates.CLUSTER, rotation, [], 0.0)
        orbitals = cluster_orbitals(attempts.integrals, centres, attempts.resources)
        return attempts.unless_hopeless(candidates.CLUSTER, orbitals, cmin, NO_PACE)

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


def _improved(attempts: Attempts, trial: Trial, cmin: float) -> Trial:
    """Lowers the energy in the trial's spaces by rotating the orbitals, then selects again."""
    waves, n, resources = list(trial.waves), attempts.integrals.n_orbitals, attempts.resources

    @stage("orbital gradient")
    def slope_at(turn: Floats) -> Slope:
        integrals = rotate(attempts.integrals, trial.rotation @ turn, resources)
        energy, one, two_electron = 0.0, np.zeros((n, n)), np.zeros((3, n, n))
        for index, target in enumerate(attempts.targets):
            solver = attempts.solver(integrals, target, waves[index])
            wave = waves[index] = target.roots.solve(solver.hamiltonian, waves[index].space, waves[index], 3e-5)[0]
            weights = np.full(wave.n_roots, 1 / wave.n_roots / len(waves))
            own_one, two = averaged_share(wave, weights, resources)
            energy, one = energy + float(weights @ wave.energies), one + own_one
            two_electron += kernels.two_electron_slopes(integrals, two)
            del two
        slope = Slope.of(energy, integrals, one, resources.communicator.sum(two_electron))
        return resources.communicator.broadcast(slope)

    turn = descend(slope_at, attempts.blocks_of(trial.rotation), STEPS_PER_CYCLE, _worthwhile(trial) / 20)
    return attempts.attempt("optimized", trial.rotation @ turn, cmin, guide=replace(trial, waves=waves))


def _optimized(attempts: Attempts, best: Trial, cmin: float, price: float, cycles: int) -> Trial:
    for _ in range(cycles if attempts.integrals.n_orbitals <= MAX_OPTIMIZED else 0):
        trial = attempts.journal("optimized", partial(_improved, attempts, best, cmin))
        gain = 0.0 if _mixes_atoms(attempts, best, trial) else best.cost(price) - trial.cost(price)
        best = trial if gain > 1e-8 else best
        if gain < _worthwhile(best):
            break
    return best


def _mixes_atoms(attempts: Attempts, before: Trial, after: Trial) -> bool:
    """Bonds between two parallel atoms save a few CSFs, but leave the state without local spins."""
    centres = attempts.centres()
    return centres is not None and centres.are_apart_in(before.rotation) and not centres.are_apart_in(after.rotation)


def _worthwhile(trial: Trial) -> float:
    """The energy that a tenth more CSFs would bring."""
    return 0.1 * (trial.cost(trial.price) - trial.cost(0)) + 1e-8
