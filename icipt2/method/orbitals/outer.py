"""CASSCF's rotations between closed, active and virtual orbitals: L-BFGS on the energy with its CI relaxed.

The gradient is that of `rotations`, with F_pi = 2 f_pi for a closed orbital and the Fock matrix f of the whole density.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals
from ...model.molecular import AtomicIntegrals, MolecularOrbitals
from ..tracking import diagonalize_in_blocks
from .rotations import LARGEST_ANGLE, History, quasi_newton, rotation_by

# An active orbital counts as at least this far from empty and from full, where its curvature would vanish.
SMALLEST_OCCUPATION = 1e-3
SMALLEST_GAP = 0.1  # Eh
HISTORY_LENGTH = 30
ENERGY_NOISE = 1e-10


def canonical(orbitals: MolecularOrbitals, fock: Floats) -> tuple[Floats, Floats]:
    """Orbital energies, and the rotation that diagonalizes `fock` among the closed and among the virtual orbitals."""
    blocks = orbitals.irreps.astype(np.int64)
    blocks[orbitals.virtual] += 8
    blocks[orbitals.active] = 16 + np.arange(len(orbitals.active))
    return diagonalize_in_blocks(fock, blocks)


@dataclass(frozen=True)
class _Point:
    orbitals: MolecularOrbitals
    energy: float
    gradient: Floats
    one: Floats
    fock: Floats
    generalized: Floats  # F over the active orbitals

    def precondition(self, slopes: Floats) -> Floats:
        """By the Hessian of single replacements in the mean field, which is diagonal for Koopmans' orbitals."""
        closed, active, virtual = self.orbitals.closed, self.orbitals.active, self.orbitals.virtual
        unit = np.eye(len(active))
        sides = [
            _modes(virtual, self.fock[np.ix_(virtual, virtual)], np.eye(len(virtual)), 0),
            _modes(closed, 2 * self.fock[np.ix_(closed, closed)], 2 * np.eye(len(closed)), 0),
            _modes(active, self.generalized, self.one, -SMALLEST_OCCUPATION),
            _modes(
                active,
                2 * self.fock[np.ix_(active, active)] - self.generalized,
                2 * unit - self.one,
                SMALLEST_OCCUPATION,
            ),
        ]
        steps = np.zeros(slopes.shape)
        for target, source, scale in [(0, 1, 2), (0, 2, 2), (3, 1, 1)]:
            (rows, above, left), (columns, below, right) = sides[target], sides[source]
            gaps = scale * np.maximum(np.abs(above[:, None] - below), SMALLEST_GAP)
            steps[np.ix_(rows, columns)] = left @ (left.T @ slopes[np.ix_(rows, columns)] @ right / gaps) @ right.T
        return steps - steps.T


def _modes(places: list[int], energy: Floats, metric: Floats, shift: float) -> tuple[list[int], Floats, Floats]:
    """energy v = e metric v. Directions without a norm get |shift| as theirs, and an energy of 1 Eh with its sign."""
    norms, basis = np.linalg.eigh(metric)
    basis = basis / np.sqrt(norms.clip(0) + abs(shift))
    values, vectors = np.linalg.eigh(basis.T @ ((energy + energy.T) / 2 + shift * np.eye(len(places))) @ basis)
    return places, values, basis @ vectors


class OuterDescent:
    """The caller solves `hamiltonian()`, and hands the result to `advance`."""

    def __init__(self, atomic: AtomicIntegrals, orbitals: MolecularOrbitals) -> None:
        self.atomic, self.orbitals = atomic, orbitals
        kinds = np.zeros(len(orbitals.irreps))
        kinds[orbitals.closed], kinds[orbitals.active] = 1, 2
        self.free = (kinds[:, None] != kinds) & (orbitals.irreps[:, None] == orbitals.irreps)
        self.history: History = []
        self.best: _Point | None = None
        self.step: Floats | None = None
        self.damping = 1.0
        self._embed()

    def _embed(self) -> None:
        active = self.orbitals.coefficients[:, self.orbitals.active]
        self.core_energy, self.dressed = self.orbitals.core(self.atomic)
        self.repulsion = self.atomic.block(active, active, active, self.orbitals.coefficients)

    def hamiltonian(self) -> Integrals:
        active = self.orbitals.active
        pairs = np.tril_indices(len(active))
        packed = self.repulsion[..., active][pairs][:, *pairs][np.tril_indices(len(pairs[0]))]
        return Integrals(self.core_energy, self.dressed[np.ix_(active, active)], packed, self.orbitals.irreps[active])

    def _point(self, energy: float, one: Floats, two: Floats) -> _Point:
        closed, active = self.orbitals.closed, self.orbitals.active
        fock = self.dressed + self.orbitals.active_field(self.atomic, one)
        slopes = np.zeros(fock.shape)
        slopes[:, closed] = 2 * fock[:, closed]
        slopes[:, active] = self.dressed[:, active] @ one + np.tensordot(self.repulsion, two, ((0, 1, 2), (0, 1, 2)))
        return _Point(
            self.orbitals, energy, 2 * (slopes - slopes.T) * self.free, one, fock, slopes[np.ix_(active, active)]
        )

    def advance(self, energy: float, one: Floats, two: Floats, enough: float) -> bool:
        """Moves the orbitals. If that would gain less than `enough`, it goes to the best so far and returns False."""
        point = self._point(energy, one, two)
        if self.best and self.step is not None:
            change = point.gradient - self.best.gradient
            if np.vdot(self.step, change) > 0:
                self.history = [*self.history[-HISTORY_LENGTH:], (self.step, change)]
        if self.best is None or self.step is None or energy < self.best.energy + ENERGY_NOISE:
            self.best, self.damping = point, min(1.0, 2 * self.damping)
        else:
            self.damping /= 3
        step = quasi_newton(self.best.gradient, self.history, self.best.precondition) * self.free
        step *= self.damping * LARGEST_ANGLE / max(np.abs(step).max(), LARGEST_ANGLE)
        if -np.vdot(step, self.best.gradient) / 4 < enough:
            self.rest()
            return False
        self.step = step
        self.orbitals = replace(self.best.orbitals, coefficients=self.best.orbitals.coefficients @ rotation_by(step))
        self._embed()
        return True

    def rest(self) -> None:
        """At the best orbitals so far. The next energy may come from another space, and is not compared with theirs."""
        self.step, self.damping = None, 1.0
        if self.best and self.orbitals is not self.best.orbitals:
            self.orbitals = self.best.orbitals
            self._embed()

    def finish(self, blocks: Ints) -> None:
        """Makes the active orbitals natural within `blocks`, and the others canonical. Each keeps its place."""
        assert self.best is not None
        orbitals = self.best.orbitals
        turn = canonical(orbitals, self.best.fock)[1]
        turn[np.ix_(orbitals.active, orbitals.active)] = diagonalize_in_blocks(self.best.one, blocks)[1]
        self.orbitals = replace(orbitals, coefficients=orbitals.coefficients @ turn)
        self._embed()
