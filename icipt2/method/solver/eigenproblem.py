"""H in one space, as the iterative solvers see it."""

from __future__ import annotations

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.space import CsfSpace, WaveFunction, first_largest
from ...runtime.resources import Resources
from .hamiltonian import Hamiltonian, product_vectors
from .ivi import Eigenpairs, VectorAlgebra, ivi
from .policy import EIGENSOLVER

TIE = 1 - 1e-6  # of the largest coefficient


def vectors_needed(n_roots: int, resources: Resources, follow: bool = False) -> int:
    """Return how many vectors of the space's length a solve holds on one rank, at its peak."""
    ranks = resources.communicator.size
    divided = (62 if follow else 16 + 2 * EIGENSOLVER.exact_blocks) * (n_roots + follow) // ranks
    return divided + (2 if ranks == 1 else 4) * n_roots + product_vectors(n_roots, resources.threads) + 4


def _fix_sign(vector: Floats) -> None:
    least = TIE * abs(vector[first_largest(vector)])
    tied = np.concatenate(kernels.in_slabs(lambda part: vector[part][np.abs(vector[part]) > least], len(vector)))
    if tied[0] < 0:
        kernels.in_slabs(lambda part: np.negative(vector[part], out=vector[part]), len(vector))


def with_fixed_signs(space: CsfSpace, vectors: Floats, energies: Floats) -> WaveFunction:
    """Return the roots as a wave function, each with its first largest coefficient made positive."""
    if vectors.shape[1] == len(vectors):  # all roots of a small space, at once
        sizes = np.abs(vectors)
        leading = np.argmax(sizes > TIE * sizes.max(axis=1, keepdims=True), axis=1)
        vectors *= np.sign(vectors[np.arange(len(vectors)), leading])[:, None]
    else:
        for vector in vectors:
            _fix_sign(vector)
    return WaveFunction(space, vectors, energies)


class Eigenproblem:
    """The Hamiltonian in one space, with an orthonormal guess. Vectors are this rank's stretch.

    Energies count from a `shift`, which keeps a large core energy out of the rounding errors.
    """

    def __init__(self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, *, follow: bool) -> None:
        resources = hamiltonian.engine.resources
        self.hamiltonian, self.space = hamiltonian, space
        self.algebra = VectorAlgebra(resources.threads, resources.communicator)
        self.shift, own = float(guess.energies[0]), resources.communicator.stretch(len(space))
        self.diagonal = hamiltonian.engine.diagonal(space, own)
        kernels.in_slabs(
            lambda part: np.subtract(self.diagonal[part], self.shift, self.diagonal[part]), len(self.diagonal)
        )
        coefficients = guess.coefficients_in(space)
        hamiltonian.update(space, vectors_needed(guess.n_roots, resources, follow), coefficients)
        self.guess = self.algebra.orthonormalize(np.ascontiguousarray(coefficients[:, own]), [])
        random = np.random.default_rng(0)
        while len(self.guess) < guess.n_roots:
            filler = random.standard_normal((guess.n_roots - len(self.guess), len(space)))[:, own]
            filler = self.algebra.orthonormalize(filler / (0.1 + self.diagonal**2), [self.guess])
            self.guess = np.vstack([self.guess, filler])

    def multiply(self, vectors: Floats, *, weak: bool) -> Floats:
        """Return H times each row; without the weak elements unless `weak`."""
        product = self.hamiltonian.multiply(vectors, weak=weak)
        kernels.add_scaled(product, self.diagonal, vectors, self.algebra.threads)
        return product

    def iterate(self, guess: Floats, tolerance: float, max_iterations: int, *, follow: bool = False) -> Eigenpairs:
        """Return the roots that iVI finds from a guess, with all of H in every product."""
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
        """Return the roots as a whole wave function on every rank, and their residual norm."""
        vectors = self.algebra.communicator.join_stretches(pairs.vectors, len(self.space))
        return with_fixed_signs(self.space, vectors, pairs.values + self.shift), pairs.residual
