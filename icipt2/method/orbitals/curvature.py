"""Whether stationary orbitals are a minimum, and the way down from a saddle point.

The Hessian is never formed. Its product with a rotation is the change of the gradient over a small step, at whose end
the CI is solved again. So it has the CI's response in it, for any weights and any truncated space.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats

Linear = Callable[[Floats], Floats]


@dataclass(frozen=True)
class CurvaturePolicy:
    """Lanczos's method on the preconditioned Hessian, whose eigenvalues are 1 where the mean field describes it."""

    # A negative mode has a small share in a random start, and takes some steps to show.
    fewest_products: int = 10
    most_products: int = 40
    residual_share: float = 0.2  # of the lowest eigenvalue, or of `flat`: its sign is then certain
    flat: float = 0.01
    angles: tuple[float, ...] = (0.03, 0.1, 0.3, 0.6)  # in radians, tried on both sides along a negative mode


CURVATURE = CurvaturePolicy()


@dataclass(frozen=True)
class Mode:
    """An antisymmetric matrix of angles, and the second derivative along it in Eh for each square radian."""

    direction: Floats
    curvature: float


def softest_mode(times_hessian: Linear, precondition: Linear, allowed: Linear, n_orbitals: int) -> Mode | None:
    """Return the lowest mode of H x = e M x among the `allowed` rotations, or None if there are none.

    `precondition` is the inverse of M.
    """

    def length(slopes: Floats) -> float:
        return float(np.sqrt(np.abs(np.vdot(precondition(slopes), slopes))))

    noise = np.random.default_rng(0).standard_normal((n_orbitals, n_orbitals))
    residual, mode = noise - noise.T, None
    basis, duals, images = list[Floats](), list[Floats](), list[Floats]()  # x, M x and H x
    for count in range(1, CURVATURE.most_products + 1):
        size = length(residual)
        for vector, dual in 2 * list(zip(basis, duals, strict=True)):
            residual = residual - np.vdot(vector, residual) * dual
        residual = allowed(residual - residual.T) / 2
        if (norm := length(residual)) <= 1e-4 * size:  # all rotations are in the basis
            break
        basis, duals = [*basis, precondition(residual) / norm], [*duals, residual / norm]
        images.append(times_hessian(basis[-1]))
        projected = np.array([[np.vdot(vector, image) for image in images] for vector in basis])
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        direction, residual = np.tensordot(vectors[:, 0], basis, 1), images[-1]
        mode = Mode(direction, float(2 * values[0] / np.vdot(direction, direction)))
        outside = residual - np.tensordot(projected[:, -1], duals, 1)
        miss = abs(vectors[-1, 0]) * length(outside)
        is_certain = miss < CURVATURE.residual_share * max(abs(values[0]), CURVATURE.flat)
        if is_certain and (count >= CURVATURE.fewest_products or values[0] < -CURVATURE.flat):
            break
    return mode


def way_down(mode: Mode, energy_at: Callable[[Floats], float], energy: float) -> tuple[float, Floats]:
    """Return the lowest energy that is found on either side along a mode, and the rotation to it."""
    unit = mode.direction / np.abs(mode.direction).max()
    steps = [side * angle * unit for side in (1, -1) for angle in CURVATURE.angles]
    found = [(energy, 0 * unit), *((energy_at(step), step) for step in steps)]
    # Rounded, so that the two sides of a symmetric saddle point tie on every machine.
    return min(found, key=lambda each: round(each[0] - energy, 9))
