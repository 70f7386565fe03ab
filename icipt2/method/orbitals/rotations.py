"""Orbital rotations: of the integrals, and down the gradient of the variational energy.

For C' = C exp(K), dE/dK_pq = 2 (F_pq - F_qp), with F_pq = sum_r h_pr one_rq + sum_rst (pr|st) two_qrst.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ...runtime.trace import stage
from .policy import ORBITALS

# Steps, each with the change of the gradient along it.
History = list[tuple[Floats, Floats]]


@stage("transforming integrals")
def rotate(integrals: Integrals, rotation: Floats, resources: Resources) -> Integrals:
    """Return the integrals in the columns of `rotation`, within the memory budget and shared by a node's ranks."""
    if np.array_equal(rotation, np.eye(len(rotation))):
        return integrals
    resources.require(3 * integrals.two_electron.nbytes + (20 << 20), "Transforming the integrals")
    team = resources.communicator.team_for(3 * integrals.two_electron.nbytes)
    rotated = integrals.rotated(rotation, team, interruptible=True)
    resources.communicator.check_stop()
    return rotated


@dataclass(frozen=True)
class Slope:
    """The energy and its first and diagonal second derivatives by the angles of orbital pairs."""

    energy: float
    gradient: Floats
    curvature: Floats

    @classmethod
    def of(cls, energy: float, integrals: Integrals, one: Floats, two_electron: Floats) -> Slope:
        """Return the derivatives at fixed density matrices, by the angles K[p, q] = -K[q, p] of exp(K).

        `two_electron` is what the kernel two_electron_slopes makes of the two-particle density.
        """
        bare, (fock, own, mixed) = integrals.one_electron, two_electron
        fock, mixed = fock + bare @ one, mixed + one * bare
        own = own + np.outer(np.diag(one), np.diag(bare)) - np.diag(fock)[:, None]
        return cls(energy, 2 * (fock - fock.T), 2 * (own + own.T - 2 * mixed))


def rotation_by(angles: Floats) -> Floats:
    """Return the rotation by these angles in Cayley's form, which is exp(angles) to second order."""
    identity = np.eye(len(angles))
    return np.linalg.solve(identity - angles / 2, identity + angles / 2).astype(float)


def quasi_newton(gradient: Floats, history: History, precondition: Callable[[Floats], Floats]) -> Floats:
    """Return the step of L-BFGS, by its two-loop recursion."""
    direction, factors = -gradient, []
    for step, change in reversed(history):
        factors.append(np.vdot(step, direction) / np.vdot(step, change))
        direction -= factors[-1] * change
    direction = precondition(direction)
    for (step, change), factor in zip(history, reversed(factors), strict=True):
        direction += (factor - np.vdot(change, direction) / np.vdot(step, change)) * step
    return direction


def descend(slope_at: Callable[[Floats, bool], Slope], blocks: Ints, steps: int, enough: float) -> Floats:
    """Return the rotation after some L-BFGS steps, or after the last that would gain `enough`.

    `slope_at` solves for the coefficients again, so the steps learn how those relax. Its second argument asks
    for the curvature, which only scales the steps and is taken once.
    """
    free = (blocks[:, None] == blocks) & ~np.eye(len(blocks), dtype=bool)
    rotation = np.eye(len(blocks))
    current = slope_at(rotation, True)
    curvature = np.maximum(np.abs(current.curvature), ORBITALS.smallest_curvature)
    history: History = []
    damping = 1.0
    for _ in range(steps):
        direction = quasi_newton(current.gradient * free, history, curvature.__rtruediv__)
        direction *= damping * ORBITALS.largest_angle / max(np.abs(direction).max(), ORBITALS.largest_angle)
        if -np.vdot(direction, current.gradient) / 4 < enough:
            break
        moved = rotation @ rotation_by(direction)
        trial = slope_at(moved, False)
        change = (trial.gradient - current.gradient) * free
        if np.vdot(direction, change) > 0:
            history.append((direction, change))
        if trial.energy < current.energy:
            rotation, current, damping = moved, trial, 1.0
        else:
            damping /= 2
    return rotation
