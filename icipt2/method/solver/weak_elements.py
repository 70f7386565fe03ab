"""The iVI eigensolver on a cheap model of H, so that its many weak elements W are applied only now and then.

With V the rows whose W V is known and Q = 1 - V^T V, the model is H - Q W Q. It is exact on V,
and each model solution joins V, in which the roots are then found exactly. The arithmetic is the same whether W
is stored or recomputed.
"""

from __future__ import annotations

import numpy as np

from ...model.arrays import Floats
from .eigenproblem import Eigenproblem
from .ivi import Eigenpairs, ivi
from .policy import EIGENSOLVER


class _Model:
    """`known` holds V and `weak_products` W V, in blocks; `inner` is V W V^T, and `projected` V H V^T."""

    def __init__(self, problem: Eigenproblem) -> None:
        self.problem, self.algebra = problem, problem.algebra
        self.known: list[Floats] = []
        self.weak_products: list[Floats] = []
        self.inner = self.projected = np.zeros((0, 0))

    def learn(self, new: Floats) -> float:
        """Takes one exact product. Returns the norm of W on the new vectors, a measure of the model's error."""
        self.known.append(new)
        self.weak_products.append(self.problem.hamiltonian.multiply(new, strong=False))
        self.inner = self.algebra.overlaps(self.known, self.weak_products)
        rows = self.algebra.overlaps([self.problem.multiply(new, weak=False)], self.known)
        rows += self.inner[len(self.projected) :]
        self.projected = np.block([[self.projected, rows[:, : len(self.projected)].T], [rows]])
        squares = np.linalg.eigvalsh(self.algebra.overlaps(self.weak_products[-1:], self.weak_products[-1:]))
        return float(np.sqrt(squares.max(initial=0)))

    def multiply(self, trial: Floats) -> Floats:
        along, coupled = np.hsplit(self.algebra.overlaps([trial], self.known + self.weak_products), 2)
        weights = np.hstack([coupled - along @ self.inner, along])
        return self.algebra.combine(
            weights, self.known + self.weak_products, onto=self.problem.multiply(trial, weak=False)
        )

    def lowest_known(self, count: int) -> Floats:
        """The best roots within V."""
        return self.algebra.combine(np.linalg.eigh(self.projected)[1].T[:count], self.known)

    def solve(self, guess: Floats, product: Floats, tolerance: float, iterations: int) -> Eigenpairs:
        diagonal = self.problem.diagonal
        return ivi(
            self.multiply, diagonal, guess, self.algebra, tolerance=tolerance, max_iterations=iterations, image=product
        )

    def outside(self, vectors: Floats) -> Floats:
        """Q times the vectors."""
        weights = np.hstack([np.eye(len(vectors)), -self.algebra.overlaps([vectors], self.known)])
        return self.algebra.combine(weights, [vectors, *self.known])

    def contract(self, roots: Floats) -> None:
        """Keeps the part of V that the roots use, and the newest block."""
        newest = np.eye(len(self.inner))[len(self.inner) - len(self.known[-1]) :]
        kept = np.linalg.qr(np.vstack([self.algebra.overlaps([roots], self.known), newest]).T)[0].T
        self.known, self.weak_products = (
            [self.algebra.combine(kept, self.known)],
            [self.algebra.combine(kept, self.weak_products)],
        )
        self.projected = kept @ self.projected @ kept.T


def solve_through_model(problem: Eigenproblem, tolerance: float, rough: bool) -> tuple[Eigenpairs, bool]:
    """Return the roots, found by iterating on the model of H, and whether they are done.

    A `rough` solve is done after a few exact products, converged or not. Where states lie close together the model
    has false low ones. If the solve then stalls, the best vectors so far are returned as not done.
    """
    model, vectors, new = _Model(problem), problem.guess, problem.guess
    residuals = [np.inf] * EIGENSOLVER.stalled_products
    enough = EIGENSOLVER.rough_exact_products - (1 if problem.hamiltonian.layout.families else 0)
    for products in range(1, EIGENSOLVER.most_exact_products + 1):
        weak_norm = model.learn(new)
        vectors = model.lowest_known(len(vectors))
        product = model.multiply(vectors)
        # This only takes the residual, which is the true one: the vectors lie in V, where the model is H.
        best = model.solve(vectors, product, tolerance, iterations=0)
        residuals.append(best.residual)
        if (
            best.residual <= tolerance
            or len(new) == 0
            or best.residual > residuals[-1 - EIGENSOLVER.stalled_products] / 2
        ):
            break
        inner_tolerance = max(0.7 * tolerance, EIGENSOLVER.model_reduction * best.residual)
        solved = model.solve(
            vectors, product, inner_tolerance, EIGENSOLVER.most_model_iterations // (3 if rough else 1)
        )
        vectors, outside = solved.vectors, model.outside(solved.vectors)
        steps = problem.algebra.norms(outside)
        estimate = solved.residual + weak_norm * float(steps.max())
        if rough and (estimate <= 2 * tolerance or (products >= enough and steps.max() < EIGENSOLVER.trusted_step)):
            return solved, True
        if len(model.known) == EIGENSOLVER.exact_blocks:
            model.contract(best.vectors)
            outside = model.outside(vectors)
        moving = steps > EIGENSOLVER.smallest_step
        new = problem.algebra.orthonormalize(outside if moving.all() else outside[moving], model.known)
    return best, best.residual <= tolerance
