"""Orbitals rotated to lower the variational energy, in cycles with a new selection."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...runtime.trace import stage
from ..properties.density import averaged_share
from .attempts import Attempts
from .rotations import Slope, descend, rotate
from .trials import Trial

# Beyond this the two-particle density of a gradient takes over half a gigabyte, and natural orbitals must do.
MAX_OPTIMIZED = 90
# A cycle is this many steps in one space, and then a selection. Further steps fit the orbitals to a stale space.
STEPS_PER_CYCLE = 8


def _improved(attempts: Attempts, trial: Trial, cmin: float, name: str) -> Trial:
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

    turn = descend(slope_at, attempts.blocks_of(trial.rotation), STEPS_PER_CYCLE, _least_useful_gain(trial) / 20)
    return attempts.attempt(name, trial.rotation @ turn, cmin, guide=replace(trial, waves=waves))


def optimized(
    attempts: Attempts, best: Trial, cmin: float, price: float, cycles: int, name: str = "optimized"
) -> Trial:
    """Return the trial after as many cycles of rotation and selection as pay. `name` is theirs in the journal."""
    for _ in range(cycles if attempts.integrals.n_orbitals <= MAX_OPTIMIZED else 0):
        trial = attempts.journal(name, partial(_improved, attempts, best, cmin, name))
        gain = 0.0 if _mixes_atoms(attempts, best, trial) else best.cost(price) - trial.cost(price)
        best = trial if gain > 1e-8 else best
        if gain < _least_useful_gain(best):
            break
    return best


def _mixes_atoms(attempts: Attempts, before: Trial, after: Trial) -> bool:
    """Bonds between two parallel atoms save a few CSFs, but leave the state without local spins."""
    centres = attempts.centres()
    return centres is not None and centres.are_apart_in(before.rotation) and not centres.are_apart_in(after.rotation)


def _least_useful_gain(trial: Trial) -> float:
    """The energy that a tenth more CSFs would bring."""
    return 0.1 * (trial.cost(trial.price) - trial.cost(0)) + 1e-8
