"""Orbitals rotated to lower the variational energy, in cycles with a new selection."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...runtime.trace import stage
from ..properties.density import folded_share
from .attempts import Attempts
from .budget import Budget
from .policy import ORBITALS
from .rotations import Slope, descend, rotate
from .trials import Trial


def _improved(attempts: Attempts, trial: Trial, cmin: float, name: str, budget: Budget) -> Trial:
    """Lowers the energy in the trial's spaces by rotating the orbitals, then selects again."""
    waves, n, resources = list(trial.waves), attempts.integrals.n_orbitals, attempts.resources

    @stage("orbital gradient")
    def slope_at(turn: Floats, with_curvature: bool) -> Slope:
        integrals = rotate(attempts.integrals, trial.rotation @ turn, resources)
        energy, one, two_electron = 0.0, np.zeros((n, n)), np.zeros((3, n, n))
        for index, target in enumerate(attempts.targets):
            solver = attempts.solver(integrals, target, waves[index])
            wave = waves[index] = target.roots.solve(
                solver.hamiltonian, waves[index].space, waves[index], ORBITALS.gradient_residual
            )[0]
            weights = np.full(wave.n_roots, 1 / wave.n_roots / len(waves))
            own_one, two = folded_share(wave, weights, resources)
            energy, one = energy + float(weights @ wave.energies), one + own_one
            two_electron += kernels.two_electron_slopes(integrals, two, with_curvature)
            del two
        slope = Slope.of(energy, integrals, one, resources.communicator.sum(two_electron))
        return resources.communicator.broadcast(slope)

    enough = _least_useful_gain(trial, budget) / 20
    turn = descend(slope_at, attempts.blocks_of(trial.rotation), budget.gradients, enough)
    return attempts.attempt(name, trial.rotation @ turn, cmin, guide=replace(trial, waves=waves))


def optimized(
    attempts: Attempts,
    best: Trial,
    cmin: float,
    price: float,
    cycles: int,
    name: str = "optimized",
    budget: Budget | None = None,
) -> Trial:
    """Return the trial after as many cycles of rotation and selection as pay.

    `name` is theirs in the journal.
    """
    budget, before = budget or Budget(), 0.0
    for _ in range(cycles):
        trial = attempts.journal(name, partial(_improved, attempts, best, cmin, name, budget))
        gain = 0.0 if _mixes_atoms(attempts, best, trial) else best.cost(price) - trial.cost(price)
        best = trial if gain > ORBITALS.least_gain else best
        if gain <= 0 or budget.next_gain(gain, before) < _least_useful_gain(best, budget):
            break
        before = gain
    return best


def _mixes_atoms(attempts: Attempts, before: Trial, after: Trial) -> bool:
    """Bonds between two parallel atoms save a few CSFs, but leave the state without local spins."""
    centres = attempts.centres()
    return centres is not None and centres.are_apart_in(before.rotation) and not centres.are_apart_in(after.rotation)


def _least_useful_gain(trial: Trial, budget: Budget) -> float:
    """Return the energy that the budget's useful share of further CSFs would bring."""
    return budget.useful_share * (trial.cost(trial.price) - trial.cost(0)) + ORBITALS.least_gain
