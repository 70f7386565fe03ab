"""The roots of H in a space: dense if it is tiny, otherwise by iVI."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from ..arrays import Floats
from ..space import CsfSpace, WaveFunction
from .hamiltonian import Hamiltonian
from .ivi import SMALLEST_STEP, Eigenpairs, VectorAlgebra, ivi

DENSE_LIMIT = 400
MAX_MODEL_ITERATIONS = 100
MAX_EXACT_PRODUCTS = 60
ROUGH_EXACT_PRODUCTS = 4
# Exact products are kept for this many blocks of roots.
EXACT_BLOCKS = 4


def vectors_needed(n_roots: int, threads: int, follow: bool = False) -> int:
    """How many vectors of the space's length a solve holds at its peak."""
    return (64 if follow else 18 + 2 * EXACT_BLOCKS) * (n_roots + follow) + 2 * n_roots * threads + 4


def solve_lowest(
    hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
) -> tuple[WaveFunction, float]:
    """As many of the lowest roots as the guess has, and their largest residual norm.

    A rough solve trusts an estimate of its last residual, and gives up early: the next round goes on from it.
    """
    if len(space) <= max(DENSE_LIMIT, 8 * guess.n_roots):
        return solve_dense(hamiltonian, space).roots(slice(guess.n_roots)), 0.0
    problem = _Problem(hamiltonian, space, guess, follow=False)
    return problem.finish(_solve_through_model(problem, tolerance, rough))


def iterate(
    hamiltonian: Hamiltonian,
    space: CsfSpace,
    guess: WaveFunction,
    tolerance: float,
    max_iterations: int,
    *,
    follow: bool = False,
) -> tuple[WaveFunction, float]:
    """Plain iVI on all of H. With `follow`, for the roots that resemble the guess, wherever they lie."""
    problem = _Problem(hamiltonian, space, guess, follow=follow)
    pairs = ivi(
        lambda vectors: problem.multiply(vectors, weak=True),
        problem.diagonal,
        problem.guess,
        problem.algebra,
        tolerance=tolerance,
        max_iterations=max_iterations,
        follow=follow,
    )
    return problem.finish(pairs)


def solve_dense(hamiltonian: Hamiltonian, space: CsfSpace) -> WaveFunction:
    """Every root."""
    resources = hamiltonian.engine.resources
    resources.require(48 * len(space) ** 2, f"Diagonalizing {len(space):,} CSFs")
    matrix = hamiltonian.dense(space)
    shift = matrix.diagonal().min()
    values, vectors = resources.communicator.broadcast(np.linalg.eigh(matrix - shift * np.eye(len(space))))
    return _with_fixed_signs(space, np.ascontiguousarray(vectors.T), values + shift)


def _with_fixed_signs(space: CsfSpace, vectors: Floats, energies: Floats) -> WaveFunction:
    """Makes each root's leading coefficient positive; of several that tie, the first."""
    for vector in vectors:
        sizes = np.abs(vector)
        vector *= np.sign(vector[np.argmax(sizes > (1 - 1e-6) * sizes.max())])
    return WaveFunction(space, vectors, energies)


class _Problem:
    """H less a shift, which keeps a large core energy out of the rounding errors."""

    def __init__(self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, *, follow: bool) -> None:
        resources = hamiltonian.engine.resources
        self.hamiltonian, self.space, self.algebra = hamiltonian, space, VectorAlgebra(resources)
        self.shift = float(guess.energies[0])
        self.diagonal = hamiltonian.engine.diagonal(space) - self.shift
        hamiltonian.update(space, vectors_needed(guess.n_roots, resources.threads, follow))
        self.guess = self.algebra.orthonormalize(guess.coefficients_in(space), [])
        random = np.random.default_rng(0)
        while len(self.guess) < guess.n_roots:
            filler = random.standard_normal((guess.n_roots - len(self.guess), len(space))) / (0.1 + self.diagonal**2)
            self.guess = np.vstack([self.guess, self.algebra.orthonormalize(filler, [self.guess])])

    def multiply(self, vectors: Floats, *, weak: bool) -> Floats:
        product = self.hamiltonian.multiply(vectors, weak=weak)
        kernels.add_scaled(product, self.diagonal, vectors, self.algebra.threads)
        return product

    def finish(self, pairs: Eigenpairs) -> tuple[WaveFunction, float]:
        return _with_fixed_signs(self.space, pairs.vectors, pairs.values + self.shift), pairs.residual


def _solve_through_model(problem: _Problem, tolerance: float, rough: bool) -> Eigenpairs:
    """iVI iterates on a cheap model of H, and the many weak elements W are applied only now and then.

    With V the vectors whose W V is known and Q = 1 - V^T V, the model is H - Q W Q. It is exact on V,
    and each model solution joins V. The arithmetic is the same whether W is stored or recomputed.
    """
    algebra = problem.algebra
    vectors = new = problem.guess
    known: list[Floats] = []
    weak_images: list[Floats] = []
    best = Eigenpairs(np.zeros(len(vectors)), vectors, np.inf)
    for products in range(1, MAX_EXACT_PRODUCTS + 1):
        known.append(new)
        weak_images.append(problem.hamiltonian.multiply(new, strong=False))
        inner = algebra.overlaps(known, weak_images)
        weakness = float(np.sqrt(np.diag(algebra.overlaps(weak_images[-1:], weak_images[-1:])).max(initial=0)))

        def model(trial: Floats, inner: Floats = inner) -> Floats:
            along, coupled = np.hsplit(algebra.overlaps([trial], known + weak_images), 2)
            weights = np.hstack([coupled - along @ inner, along])
            return algebra.combine(weights, known + weak_images, onto=problem.multiply(trial, weak=False))

        image = model(vectors)
        exact = ivi(model, problem.diagonal, vectors, algebra, tolerance=tolerance, max_iterations=0, image=image)
        stalled = exact.residual > 0.99 * best.residual and len(new) == 0
        best = exact
        if exact.residual <= tolerance or stalled:
            break
        solved = ivi(
            model,
            problem.diagonal,
            vectors,
            algebra,
            tolerance=max(0.7 * tolerance, 0.02 * exact.residual),
            max_iterations=MAX_MODEL_ITERATIONS // (3 if rough else 1),
            image=image,
        )
        vectors = solved.vectors
        outside = algebra.combine(-algebra.overlaps([vectors], known), known, onto=vectors.copy())
        steps = np.sqrt(np.diag(algebra.overlaps([outside], [outside])))
        estimate = solved.residual + weakness * float(steps.max())
        if rough and (estimate <= 2 * tolerance or products == ROUGH_EXACT_PRODUCTS):
            return solved
        if len(known) == EXACT_BLOCKS:
            # Keep the part of V that the roots use, and the newest block.
            used = np.vstack([algebra.overlaps([vectors], known), np.eye(len(inner))[len(inner) - len(new) :]])
            kept = np.linalg.qr(used.T)[0].T
            known[:], weak_images[:] = [algebra.combine(kept, known)], [algebra.combine(kept, weak_images)]
        new = algebra.orthonormalize(outside[steps > SMALLEST_STEP], known)
    return best
