"""The symmetry that degenerate states need of their orbitals, beyond the subgroup of D2h that labels them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats, Ints
from ..tracking import diagonalize_in_blocks


@dataclass(frozen=True)
class InvariancePolicy:
    """When orbitals and a density count as symmetric."""

    # The weight that an operation takes out of an orbital's own space. An open-shell SCF leaves under 0.01.
    leak: float = 0.05
    density: float = 0.05  # in electrons; a missing component of a term changes it by 0.1 or more
    tolerance: float = 1e-7  # of a projection, as a share of the matrix
    most_iterations: int = 200


INVARIANCE = InvariancePolicy()


@dataclass(frozen=True)
class Invariance:
    """Operations as [operation, p, q] over all orbitals. `spaces` tells the closed, active and virtual ones apart."""

    operations: Floats
    spaces: Ints

    def holds_for(self, density: Floats) -> bool:
        """Return whether the operations about keep each space, and a density over all orbitals."""
        leaks = (self.operations**2 * (self.spaces[:, None] != self.spaces)).sum(axis=1)
        change = self.operations @ density @ self.operations.transpose(0, 2, 1) - density
        return bool(leaks.max() < INVARIANCE.leak and np.abs(change).max() < INVARIANCE.density)

    def _change(self, matrix: Floats) -> Floats:
        """Return L X = sum (2 X - R X R^T - R^T X R), which is positive but on what all operations keep."""
        forward, backward = self.operations, self.operations.transpose(0, 2, 1)
        change: Floats = (2 * matrix - forward @ matrix @ backward - backward @ matrix @ forward).sum(axis=0)
        return change

    def invariant_part(self, matrix: Floats) -> Floats:
        """Return the mean of R X R^T over the whole group, from its few operations by conjugate gradients on L."""
        part, residual = matrix.copy(), self._change(matrix)
        direction, least = residual, (INVARIANCE.tolerance * np.linalg.norm(matrix)) ** 2
        for _ in range(INVARIANCE.most_iterations):
            if (square := np.vdot(residual, residual)) <= least:
                break
            change = self._change(direction)
            length = square / np.vdot(direction, change)
            part, residual = part - length * direction, residual - length * change
            direction = residual + np.vdot(residual, residual) / square * direction
        return part

    def symmetrizing_rotation(self, irreps: Ints) -> Floats:
        """Return the smallest rotation within irreps after which the operations keep each space exactly."""
        labels, vectors = diagonalize_in_blocks(self.invariant_part(np.diag(self.spaces.astype(float))), irreps)
        nearest = vectors @ (vectors.T * (np.rint(labels)[:, None] == self.spaces))
        left, _, right = np.linalg.svd(nearest)
        rotation: Floats = left @ right * (irreps[:, None] == irreps)
        return rotation
