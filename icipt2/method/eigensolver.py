"""The roots of H in a space: dense if it is tiny, otherwise by iVI."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from ..arrays import Floats
from ..runtime.resources import Resources
from ..space import CsfSpace, WaveFunction
from .hamiltonian import Hamiltonian, product_vectors
from .ivi import SMALLEST_STEP, Eigenpairs, VectorAlgebra, ivi

DENSE_LIMIT = 400
MAX_MODEL_ITERATIONS = 100
MAX_PLAIN_ITERATIONS = 300
MAX_EXACT_PRODUCTS = 20
# A rough solve ends after this many exact products, unless its last step was too long to trust.
ROUGH_EXACT_PRODUCTS, TRUSTED_STEP = 4, 0.1
# The model cannot keep this many roots apart if they lie closer than this many Eh.
CROWD, CROWDED_SPACING = 4, 0.015
# Exact products are kept for this many blocks of roots.
EXACT_BLOCKS = 4


def vectors_needed(n_roots: int, resources: Resources, follow: bool = False) -> int:
    """How many vectors of the space's length a solve holds on one rank, at its peak."""
    ranks = resources.communicator.size
    divided = (62 if follow else 16 + 2 * EXACT_BLOCKS) * (n_roots + follow) // ranks
    return divided + (2 if ranks == 1 else 4) * n_roots + product_vectors(n_roots, resources.threads) + 4


def solve_lowest(
    hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
) -> tuple[WaveFunction, float]:
    """As many of the lowest roots as the guess has, and their largest residual norm.

    A rough solve trusts an estimate of its last residual, and gives up early: the next round goes on from it.
    """
    if len(space) <= max(DENSE_LIMIT, 8 * guess.n_roots):
        return solve_dense(hamiltonian, space).roots(slice(guess.n_roots)), 0.0
    problem = _Problem(hamiltonian, space, guess, follow=False)
    vectors = problem.guess
    if guess.n_roots < CROWD or np.ptp(guess.energies) > CROWDED_SPACING * (guess.n_roots - 1):
        pairs, done = _solve_through_model(problem, tolerance, rough)
        if done:
            return problem.finish(pairs)
        vectors = pairs.vectors
    return problem.finish(problem.iterate(vectors, tolerance, MAX_PLAIN_ITERATIONS // (10 if rough else 1)))


def rough_roots(hamiltonian: Hamiltonian, space: CsfSpace, n_roots: int) -> WaveFunction:
    """The lowest roots, without a guess."""
    lowest = np.zeros(len(space), bool)
    lowest[np.argsort(hamiltonian.engine.diagonal(space), kind="stable")[: DENSE_LIMIT + 8 * n_roots]] = True
    # Spare roots, so that a state of another hidden symmetry is not passed over.
    guess = solve_dense(hamiltonian, space.subset(lowest)).roots(slice(n_roots + 3))
    return solve_lowest(hamiltonian, space, guess, 1e-4, rough=True)[0].roots(slice(n_roots))


def roots_from_noise(hamiltonian: Hamiltonian, space: CsfSpace, n_roots: int) -> WaveFunction:
    """Roughly the lowest roots, also those spread over many CSFs whose diagonal elements are all high."""
    return with_further_roots(hamiltonian, WaveFunction(space, np.zeros((0, len(space))), np.zeros(0)), n_roots)


def with_further_roots(hamiltonian: Hamiltonian, wave: WaveFunction, n_roots: int) -> WaveFunction:
    """Roughly the lowest roots of the same space. The new ones start from random vectors, which have no symmetry."""
    space, count = wave.space, n_roots - wave.n_roots
    if len(space) <= max(DENSE_LIMIT, 8 * n_roots):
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
    """Plain iVI on all of H. With `follow`, for the roots that resemble the guess, wherever they lie."""
    problem = _Problem(hamiltonian, space, guess, follow=follow)
    return problem.finish(problem.iterate(problem.guess, tolerance, max_iterations, follow=follow))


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
    """H less a shift, which keeps a large core energy out of the rounding errors. Vectors are this rank's stretch."""

    def __init__(self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, *, follow: bool) -> None:
        resources = hamiltonian.engine.resources
        self.hamiltonian, self.space = hamiltonian, space
        self.algebra = VectorAlgebra(resources.threads, resources.communicator)
        self.shift, own = float(guess.energies[0]), resources.communicator.stretch(len(space))
        self.diagonal = hamiltonian.engine.diagonal(space, own) - self.shift
        hamiltonian.update(space, vectors_needed(guess.n_roots, resources, follow))
        self.guess = self.algebra.orthonormalize(np.ascontiguousarray(guess.coefficients_in(space)[:, own]), [])
        random = np.random.default_rng(0)
        while len(self.guess) < guess.n_roots:
            filler = random.standard_normal((guess.n_roots - len(self.guess), len(space)))[:, own]
            filler = self.algebra.orthonormalize(filler / (0.1 + self.diagonal**2), [self.guess])
            self.guess = np.vstack([self.guess, filler])

    def multiply(self, vectors: Floats, *, weak: bool) -> Floats:
        product = self.hamiltonian.multiply(vectors, weak=weak)
        kernels.add_scaled(product, self.diagonal, vectors, self.algebra.threads)
        return product

    def iterate(self, guess: Floats, tolerance: float, max_iterations: int, *, follow: bool = False) -> Eigenpairs:
        return ivi(
            lambda vectors: self.multiply(vectors, weak=True),
            self.diagonal,
            guess,
            self.algebra,
            tolerance=tolerance,
            max_iterations=max_iterations,
            follow=follow,
        )

    def finish(self, pairs: Eigenpairs) -> tuple[WaveFunction, float]:
        vectors = self.algebra.communicator.join_stretches(pairs.vectors, len(self.space))
        return _with_fixed_signs(self.space, vectors, pairs.values + self.shift), pairs.residual


def _solve_through_model(problem: _Problem, tolerance: float, rough: bool) -> tuple[Eigenpairs, bool]:
    """iVI iterates on a cheap model of H, and the many weak elements W are applied only now and then.

    With V the vectors whose W V is known and Q = 1 - V^T V, the model is H - Q W Q. It is exact on V,
    and each model solution joins V. The arithmetic is the same whether W is stored or recomputed.

    Where states are dense the model has false low ones. If it raises the energies or stalls, the best
    vectors so far are returned as not done.
    """
    algebra = problem.algebra
    vectors = new = problem.guess
    known: list[Floats] = []
    weak_images: list[Floats] = []
    best = Eigenpairs(np.full(len(vectors), np.inf), vectors, np.inf)
    for products in range(1, MAX_EXACT_PRODUCTS + 1):
        known.append(new)
        weak_images.append(problem.hamiltonian.multiply(new, strong=False))
        inner = algebra.overlaps(known, weak_images)
        weakness = float(
            np.sqrt(np.linalg.eigvalsh(algebra.overlaps(weak_images[-1:], weak_images[-1:])).max(initial=0))
        )

        def model(trial: Floats, inner: Floats = inner) -> Floats:
            along, coupled = np.hsplit(algebra.overlaps([trial], known + weak_images), 2)
            weights = np.hstack([coupled - along @ inner, along])
            return algebra.combine(weights, known + weak_images, onto=problem.multiply(trial, weak=False))

        image = model(vectors)
        exact = ivi(model, problem.diagonal, vectors, algebra, tolerance=tolerance, max_iterations=0, image=image)
        if exact.values.sum() > best.values.sum() + 1e-11:
            break
        best = exact
        if exact.residual <= tolerance or len(new) == 0:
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
        steps = algebra.norms(outside)
        estimate = solved.residual + weakness * float(steps.max())
        if rough and (estimate <= 2 * tolerance or (products >= ROUGH_EXACT_PRODUCTS and steps.max() < TRUSTED_STEP)):
            return solved, True
        if len(known) == EXACT_BLOCKS:
            # Keep the part of V that the roots use, and the newest block.
            used = np.vstack([algebra.overlaps([vectors], known), np.eye(len(inner))[len(inner) - len(new) :]])
            kept = np.linalg.qr(used.T)[0].T
            known[:], weak_images[:] = [algebra.combine(kept, known)], [algebra.combine(kept, weak_images)]
        new = algebra.orthonormalize(outside[steps > SMALLEST_STEP], known)
    return best, best.residual <= tolerance
