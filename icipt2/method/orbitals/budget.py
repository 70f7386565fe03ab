"""How much the orbitals may cost. Work is counted in CSFs of a ladder's step, so no choice depends on a clock."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.integrals import Integrals
from .trials import Trial


@dataclass(frozen=True)
class WorkModel:
    """The cost of optimizing the orbitals beside that of the ladder, in CSFs of a step."""

    # An orbital gradient costs this much for each CSF, and for each of n^5 / irreps^2 operations on the integrals.
    per_csf: float = 0.35
    per_operation: float = 1e-5
    # A cycle has at most this many gradients before a new selection. Further ones fit the orbitals to a stale space.
    gradients: tuple[int, int] = (2, 8)
    cycle_share: float = 0.3  # of the job, beyond which a cycle has fewer
    # A cycle pays if the share of the CSFs that it saves is its own share of the job, within these bounds.
    useful_shares: tuple[float, float] = (0.03, 0.2)
    # A ladder from a trial to a cmin costs this many times the ratio of the thresholds to this power.
    ladder_factor: float = 2.5
    growth: float = 1.3
    # The first fit is uncertain by about this share of the price of a trial's CSFs.
    first_uncertainty: float = 0.5
    # The second cycle gains at most about this share of the first, and the later ones fall as the last two did.
    second_gain: float = 0.3


WORK = WorkModel()


@dataclass(frozen=True)
class Budget:
    """The gradients of a cycle of optimization, and the share of the CSFs that it must save to be worth another.

    If it `looks_ahead`, that share must be expected of the next cycle.
    """

    gradients: int = WORK.gradients[1]
    useful_share: float = 0.1
    looks_ahead: bool = False

    def next_gain(self, gain: float, before: float) -> float:
        """Return the gain by which another cycle is judged, from the last two; `before` is 0 after the first."""
        return gain * (min(gain / before, 1.0) if before else WORK.second_gain) if self.looks_ahead else gain


def budget_for(trial: Trial, integrals: Integrals, cycles: int, accuracy: float | None) -> Budget:
    """Return the budget for optimizing a trial, before a ladder to that accuracy or to a given cmin.

    The latter is sized by `cycles`, whose default is half its descent to the power 1.5. So given cycles make the same
    orbitals for any such ladder.
    """
    descent = (2 * cycles) ** (1 / 1.5)
    if accuracy:
        descent = WORK.first_uncertainty * (trial.cost(trial.price) - trial.cost(0)) / accuracy
    job = WORK.ladder_factor * trial.n_csfs * max(descent, 3.0) ** WORK.growth
    operations = integrals.n_orbitals**5 / len(np.unique(integrals.irreps)) ** 2
    gradient = WORK.per_csf * trial.n_csfs + WORK.per_operation * operations
    count = int(np.clip(WORK.cycle_share * job / gradient, *WORK.gradients))
    return Budget(count, float(np.clip(count * gradient / job, *WORK.useful_shares)), bool(accuracy))
