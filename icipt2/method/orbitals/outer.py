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
from .invariance import Invariance
from .policy import ORBITALS
from .rotations import History, quasi_newton, rotation_by


@dataclass(frozen=True)
class DescentPolicy:
    """The steps of CASSCF."""

    # An active orbital counts as at least this far from empty and from full, where its curvature would vanish.
    smallest_occupation: float = 1e-3
    smallest_gap: float = 0.1  # in Eh, between two orbitals in the preconditioner
    history_length: int = 30
    energy_noise: float = 1e-10  # in Eh; a smaller rise does not undo a step
    least_damping: float = 1e-3  # steps that still fail at this share of their length have met a kink


DESCENT = DescentPolicy()


def canonical(orbitals: MolecularOrbitals, fock: Floats) -> tuple[Floats, Floats]:
    """Return orbital energies, and the rotation that makes the unfrozen closed and the virtual orbitals canonical."""
    blocks = orbitals.irreps.astype(np.int64)
    blocks[orbitals.virtual] += 8
    apart = orbitals.active + orbitals.frozen
    blocks[apart] = 16 + np.arange(len(apart))
    return diagonalize_in_blocks(fock, blocks)


@dataclass(frozen=True)
class _Point:
    orbitals: MolecularOrbitals
    energy: float
    gradient: Floats
    one: Floats
    fock: Floats
    generalized: Floats  # F over the active orbitals
    invariance: Invariance | None  # the symmetry that the steps from here must keep

    def precondition(self, slopes: Floats) -> Floats:
        """By the Hessian of single replacements in the mean field, which is diagonal for Koopmans' orbitals."""
        closed, active, virtual = self.orbitals.closed, self.orbitals.active, self.orbitals.virtual
        unit = np.eye(len(active))
        sides = [
            _modes(virtual, self.fock[np.ix_(virtual, virtual)], np.eye(len(virtual)), 0),
            _modes(closed, 2 * self.fock[np.ix_(closed, closed)], 2 * np.eye(len(closed)), 0),
            _modes(active, self.generalized, self.one, -DESCENT.smallest_occupation),
            _modes(
                active,
                2 * self.fock[np.ix_(active, active)] - self.generalized,
                2 * unit - self.one,
                DESCENT.smallest_occupation,
            ),
        ]
        steps = np.zeros(slopes.shape)
        for target, source, scale in [(0, 1, 2), (0, 2, 2), (3, 1, 1)]:
            (rows, above, left), (columns, below, right) = sides[target], sides[source]
            gaps = scale * np.maximum(np.abs(above[:, None] - below), DESCENT.smallest_gap)
            steps[np.ix_(rows, columns)] = left @ (left.T @ slopes[np.ix_(rows, columns)] @ right / gaps) @ right.T
        return steps - steps.T


def _modes(places: list[int], energy: Floats, metric: Floats, shift: float) -> tuple[list[int], Floats, Floats]:
    """energy v = e metric v. Directions without a norm get |shift| as theirs, and an energy of 1 Eh with its sign."""
    norms, basis = np.linalg.eigh(metric)
    basis = basis / np.sqrt(norms.clip(0) + abs(shift))
    values, vectors = np.linalg.eigh(basis.T @ ((energy + energy.T) / 2 + shift * np.eye(len(places))) @ basis)
    return places, values, basis @ vectors


@dataclass(frozen=True)
class _Embedding:
    """What the active space needs of the molecule in one set of orbitals. `repulsion` is (ab|cp)."""

    orbitals: MolecularOrbitals
    core_energy: float
    dressed: Floats
    repulsion: Floats

    @classmethod
    def of(cls, orbitals: MolecularOrbitals, atomic: AtomicIntegrals) -> _Embedding:
        active = orbitals.coefficients[:, orbitals.active]
        return cls(orbitals, *orbitals.core(atomic), atomic.block(active, active, active, orbitals.coefficients))


class OuterDescent:
    """The caller solves `hamiltonian()`, and hands the result to `advance`.

    While the orbitals and their density have the symmetry of some `operations`, the steps keep it. Each operation is
    given as the overlaps of the basis functions with their images.
    """

    def __init__(self, atomic: AtomicIntegrals, orbitals: MolecularOrbitals, operations: list[Floats]) -> None:
        self.atomic, self.operations, self.is_symmetrized = atomic, np.array(operations), False
        self.spaces = np.full(len(orbitals.irreps), 3)
        self.spaces[orbitals.closed], self.spaces[orbitals.active], self.spaces[orbitals.frozen] = 1, 2, 0
        turning = np.outer(self.spaces, self.spaces) > 0
        self.free = (self.spaces[:, None] != self.spaces) & turning & (orbitals.irreps[:, None] == orbitals.irreps)
        self.history: History = []
        self.best: _Point | None = None
        self.step: Floats | None = None
        self.damping = 1.0
        self.here = _Embedding.of(orbitals, atomic)

    @property
    def orbitals(self) -> MolecularOrbitals:
        """The present ones."""
        return self.here.orbitals

    def lowest(self) -> tuple[float, float] | None:
        """Return the best orbitals' energy, and the largest element of their gradient in Eh for each radian."""
        return (self.best.energy, float(np.abs(self.best.gradient).max())) if self.best else None

    def hamiltonian(self) -> Integrals:
        """Return the integrals of the present active orbitals."""
        here, active = self.here, self.orbitals.active
        pairs = np.tril_indices(len(active))
        packed = here.repulsion[..., active][pairs][:, *pairs][np.tril_indices(len(pairs[0]))]
        return Integrals(here.core_energy, here.dressed[np.ix_(active, active)], packed, self.orbitals.irreps[active])

    def _move(self, start: MolecularOrbitals, rotation: Floats) -> None:
        self.here = _Embedding.of(replace(start, coefficients=start.coefficients @ rotation), self.atomic)

    def _invariance(self, one: Floats) -> Invariance | None:
        if not len(self.operations):
            return None
        coefficients, density = self.orbitals.coefficients, np.zeros(self.free.shape)
        density[np.ix_(self.orbitals.active, self.orbitals.active)] = one
        left, _, right = np.linalg.svd(coefficients.T @ self.operations @ coefficients)
        invariance = Invariance(left @ right, self.spaces)
        return invariance if invariance.holds_for(density) else None

    def _allowed(self, angles: Floats, invariance: Invariance | None) -> Floats:
        allowed: Floats = (invariance.invariant_part(angles * self.free) if invariance else angles) * self.free
        return allowed

    def _point(self, energy: float, one: Floats, two: Floats, invariance: Invariance | None) -> _Point:
        closed, active, here = self.orbitals.closed, self.orbitals.active, self.here
        fock = here.dressed + self.orbitals.active_field(self.atomic, one)
        slopes = np.zeros(fock.shape)
        slopes[:, closed] = 2 * fock[:, closed]
        slopes[:, active] = here.dressed[:, active] @ one + np.tensordot(here.repulsion, two, ((0, 1, 2), (0, 1, 2)))
        gradient = self._allowed(2 * (slopes - slopes.T), invariance)
        return _Point(self.orbitals, energy, gradient, one, fock, slopes[np.ix_(active, active)], invariance)

    def allowed(self, angles: Floats) -> Floats:
        """Return the part of a rotation that the best orbitals may take."""
        assert self.best is not None
        return self._allowed(angles, self.best.invariance)

    def precondition(self, slopes: Floats) -> Floats:
        """Return the angles that a model of the Hessian at the best orbitals gives for these slopes."""
        assert self.best is not None
        return self.allowed(self.best.precondition(self.allowed(slopes)))

    def advance(self, energy: float, one: Floats, two: Floats, least_gain: float, least_slope: float) -> bool:
        """Move the orbitals, and return True. If the gain and the gradient are too small, go to the best so far."""
        point = self._point(energy, one, two, self._invariance(one))
        if point.invariance and not self.is_symmetrized:
            self._move(self.orbitals, point.invariance.symmetrizing_rotation(self.orbitals.irreps.astype(np.int64)))
            self.best, self.step, self.history, self.is_symmetrized = None, None, [], True
            return True
        if self.best and self.step is not None:
            change = point.gradient - self.best.gradient
            if np.vdot(self.step, change) > 0:
                self.history = [*self.history[-DESCENT.history_length :], (self.step, change)]
        if self.best is None or self.step is None or energy < self.best.energy + DESCENT.energy_noise:
            self.best, self.damping = point, min(1.0, 2 * self.damping)
        else:
            self.damping /= 3
        step = self.allowed(quasi_newton(self.best.gradient, self.history, self.precondition))
        gradient = self.best.gradient
        is_stationary = -np.vdot(step, gradient) / 4 < least_gain and np.abs(gradient).max() < least_slope
        if is_stationary or self.damping < DESCENT.least_damping:
            self.history = self.history if is_stationary else []
            self.rest()
            return False
        self.step = step * self.damping * ORBITALS.largest_angle / max(np.abs(step).max(), ORBITALS.largest_angle)
        self._move(self.best.orbitals, rotation_by(self.step))
        return True

    def rest(self) -> None:
        """Go to the best orbitals so far. The next energy may come from another space, and is not compared."""
        self.step, self.damping = None, 1.0
        if self.best and self.orbitals is not self.best.orbitals:
            self.here = _Embedding.of(self.best.orbitals, self.atomic)

    def probe(self, angles: Floats) -> Integrals:
        """Go to the best orbitals turned by these angles, and return their integrals. `rest` comes back."""
        assert self.best is not None
        self._move(self.best.orbitals, rotation_by(angles))
        return self.hamiltonian()

    def gradient(self, one: Floats, two: Floats) -> Floats:
        """Return that of the present orbitals, given their densities."""
        assert self.best is not None
        return self._point(0.0, one, two, self.best.invariance).gradient

    def jump(self, angles: Floats) -> None:
        """Begin the descent again from the best orbitals turned by these angles."""
        self.probe(angles)
        self.best, self.step, self.history = None, None, []

    def finish(self, blocks: Ints) -> Floats:
        """Make the active orbitals natural within `blocks` and the others canonical, and return the occupations.

        Each orbital keeps its place.
        """
        assert self.best is not None
        orbitals = self.best.orbitals
        turn = canonical(orbitals, self.best.fock)[1]
        occupations, turn[np.ix_(orbitals.active, orbitals.active)] = diagonalize_in_blocks(self.best.one, blocks)
        self._move(orbitals, turn)
        return occupations
