"""H c = E c in a space: dense if it is tiny, otherwise by iVI."""

from __future__ import annotations

import numpy as np

from ...model.space import CsfSpace, WaveFunction
from ...runtime.trace import stage
from .eigenproblem import Eigenproblem, with_fixed_signs
from .hamiltonian import Hamiltonian
from .policy import EIGENSOLVER
from .weak_elements import solve_through_model


@stage("eigensolver")
def solve_lowest(
    hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
) -> tuple[WaveFunction, float]:
    """Return as many of the lowest roots as the guess has, and their largest residual norm.

    A rough solve trusts an estimate of its last residual, and gives up early: the next round goes on from it.
    """
    if len(space) <= max(EIGENSOLVER.dense_limit, 8 * guess.n_roots):
        return solve_dense(hamiltonian, space).roots(slice(guess.n_roots)), 0.0
    problem = Eigenproblem(hamiltonian, space, guess, follow=False)
    vectors = problem.guess
    if guess.n_roots < EIGENSOLVER.crowded_roots or np.ptp(guess.energies) > EIGENSOLVER.crowded_spacing * (
        guess.n_roots - 1
    ):
        pairs, done = solve_through_model(problem, tolerance, rough)
        if done:
            return problem.finish(pairs)
        vectors = pairs.vectors
    return problem.finish(problem.iterate(vectors, tolerance, EIGENSOLVER.most_iterations // (10 if rough else 1)))


def rough_roots(hamiltonian: Hamiltonian, space: CsfSpace, n_roots: int) -> WaveFunction:
    """Return roughly the lowest roots, starting from the CSFs with the lowest diagonal elements."""
    lowest = np.zeros(len(space), bool)
    lowest[np.argsort(hamiltonian.engine.diagonal(space), kind="stable")[: EIGENSOLVER.dense_limit + 8 * n_roots]] = (
        True
    )
    # Spare roots, so that a state of another hidden symmetry is not passed over.
    guess = solve_dense(hamiltonian, space.subset(lowest)).roots(slice(n_roots + 3))
    return solve_lowest(hamiltonian, space, guess, EIGENSOLVER.rough_residual, rough=True)[0].roots(slice(n_roots))


def roots_from_noise(hamiltonian: Hamiltonian, space: CsfSpace, n_roots: int) -> WaveFunction:
    """Return roughly the lowest roots from random vectors, which also finds those with no low CSF."""
    return with_further_roots(hamiltonian, WaveFunction(space, np.zeros((0, len(space))), np.zeros(0)), n_roots)


def with_further_roots(hamiltonian: Hamiltonian, wave: WaveFunction, n_roots: int) -> WaveFunction:
    """Return roughly the lowest n_roots of the same space. The new ones start from random vectors."""
    space, count = wave.space, n_roots - wave.n_roots
    if len(space) <= max(EIGENSOLVER.dense_limit, 8 * n_roots):
        return solve_dense(hamiltonian, space).roots(slice(n_roots))
    diagonal = hamiltonian.engine.diagonal(space)
    noise = np.random.default_rng(0).standard_normal((count, len(space))) / (0.1 + diagonal - diagonal.min()) ** 2
    guess = WaveFunction(space, np.vstack([wave.coefficients, noise]), np.full(n_roots, diagonal.min()))
    return iterate(hamiltonian, space, guess, 3e-3, 60)[0]


def iterate(
    hamiltonian: Hamiltonian,
    space: CsfSpace,
    guess: WaveFunction,
    tolerance: float,
    max_iterations: int,
    *,
    follow: bool = False,
) -> tuple[WaveFunction, float]:
    """Return the roots and their residual by iVI on all of H; with `follow`, those that resemble the guess."""
    problem = Eigenproblem(hamiltonian, space, guess, follow=follow)
    return problem.finish(problem.iterate(problem.guess, tolerance, max_iterations, follow=follow))


def solve_dense(hamiltonian: Hamiltonian, space: CsfSpace) -> WaveFunction:
    """Return every root of a small space, by LAPACK."""
    resources = hamiltonian.engine.resources
    resources.require(48 * len(space) ** 2, f"Diagonalizing {len(space):,} CSFs")
    matrix = hamiltonian.dense(space)
    shift = matrix.diagonal().min()
    values, vectors = resources.communicator.broadcast(np.linalg.eigh(matrix - shift * np.eye(len(space))))
    return with_fixed_signs(space, np.ascontiguousarray(vectors.T), values + shift)
