"""Mean fields in which each orbital keeps its occupation, which may be a fraction and need not follow the energies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Bools, Floats
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..start.policy import MEAN_FIELD
from ..start.spin_field import SpinField, spin_field_of
from .policy import ORBITALS
from .rotations import History, quasi_newton, rotation_by


@dataclass(frozen=True)
class Occupied:
    """Orbitals as [up or down, p, orbital], and their electrons as [up or down, orbital]."""

    orbitals: Floats
    occupations: Floats

    def field(self, integrals: Integrals, resources: Resources) -> SpinField:
        """Return the energy, densities and Fock matrices of these electrons."""
        return spin_field_of(integrals, self.orbitals * self.occupations[:, None] @ self.orbitals.mT, resources)

    def relaxed(self, integrals: Integrals, free: Bools, resources: Resources, *, restricted: bool = False) -> Occupied:
        """Return the nearest minimum of the energy by L-BFGS, mixing only the `free` pairs of orbitals.

        If `restricted`, both spins keep the same orbitals.
        """
        excess = (self.occupations[:, None] - self.occupations[:, :, None]) * free

        def slopes_at(point: Occupied) -> tuple[float, Floats, Floats]:
            field = point.field(integrals, resources)
            focks = point.orbitals.mT @ field.focks @ point.orbitals
            levels = np.einsum("spp->sp", focks)
            gaps = np.maximum(np.abs(levels[:, None] - levels[:, :, None]), MEAN_FIELD.smallest_gap)
            slopes = np.array([2 * focks * excess, 2 * gaps * np.abs(excess) + 1e-3])
            gradient, curvature = slopes + restricted * slopes[:, ::-1]
            return field.energy, gradient, curvature

        best, (energy, gradient, curvature), damping = self, slopes_at(self), 1.0
        history: History = []
        for _ in range(MEAN_FIELD.fixed_occupation_steps):
            step = quasi_newton(gradient, history, curvature.__rtruediv__)
            step *= damping * ORBITALS.largest_angle / max(np.abs(step).max(), ORBITALS.largest_angle)
            if -np.vdot(step, gradient) / 4 < MEAN_FIELD.fixed_occupation_tolerance:
                break
            moved = Occupied(best.orbitals @ np.array([rotation_by(angles) for angles in step]), self.occupations)
            trial = slopes_at(moved)
            if np.vdot(step, trial[1] - gradient) > 0:
                history.append((step, trial[1] - gradient))
            if trial[0] < energy:
                best, (energy, gradient, curvature), damping = moved, trial, 1.0
            else:
                damping /= 2
        return best
