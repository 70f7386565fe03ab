"""The last finished step of a ladder, from which properties are computed and exports are written."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.space import WaveFunction
from .record import RunRecord, StepRecord


@dataclass(frozen=True)
class LastStep:
    """Some roots of the last finished step of one ladder in a record."""

    record: RunRecord
    ladder: int
    roots: Ints

    @cached_property
    def step(self) -> StepRecord:
        """The step, with all its roots."""
        return self.record.entries[self.ladder].finished_steps[-1]

    @cached_property
    def wave(self) -> WaveFunction:
        """The variational wave function of the chosen roots."""
        return self.step.wave.roots(self.roots)

    @property
    def rotation(self) -> Floats:
        """The wave function's orbitals, as columns over the unfrozen ones of the input."""
        return self.step.rotation

    @cached_property
    def orbitals(self) -> Floats:
        """The wave function's orbitals, as columns over all those of the input."""
        return np.eye(len(self.record.irreps))[:, self.record.active] @ self.rotation

    @property
    def frozen(self) -> list[int]:
        """The places of the frozen orbitals among the input's."""
        return list(np.setdiff1d(np.arange(len(self.record.irreps)), self.record.active).tolist())

    @property
    def frozen_density(self) -> Floats:
        """The density matrix of the frozen electrons, over the input's orbitals."""
        return np.diag(2.0 * np.isin(np.arange(len(self.record.irreps)), self.frozen))

    def to_own_orbitals(self, matrices: Floats) -> Floats:
        """Return matrices over the input's orbitals, transformed to the wave function's."""
        return self.orbitals.T @ matrices @ self.orbitals

    def to_input_orbitals(self, matrices: Floats) -> Floats:
        """Return matrices over the wave function's orbitals, transformed to the input's."""
        return self.orbitals @ matrices @ self.orbitals.T

    def matrix_elements(self, operator: Floats, densities: Floats) -> Floats:
        """Return sum_pq o_pq D_pq as [k, bra, ket], for an operator [k, p, q] over the input's orbitals.

        The `densities` are [bra, ket, p, q] over the wave function's orbitals.
        """
        return np.tensordot(self.to_own_orbitals(operator), densities, ((1, 2), (2, 3)))
