"""The iterative vector interaction (iVI) eigensolver, with the buffers Buf(0) and Buf(3).

Each iteration diagonalizes a matrix of at most four times the number of roots, over the current
roots, their first-order corrections, the next Ritz vectors and the roots of the iteration before.
A correction is (D - E)^-1 (H - E) c, with D the diagonal of H.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats, Ints
from ...runtime.communicator import Communicator
from ..tracking import match_by_overlap
from .policy import EIGENSOLVER


@dataclass(frozen=True)
class Eigenpairs:
    """The roots of a solve: eigenvalues, eigenvectors as rows, and their largest residual norm."""

    values: Floats
    vectors: Floats
    residual: float


@dataclass(frozen=True)
class VectorAlgebra:
    """The threaded products of long row vectors, given as lists of blocks. Each rank has a stretch of them."""

    threads: int
    communicator: Communicator = field(default_factory=Communicator)

    def overlaps(self, left: list[Floats], right: list[Floats]) -> Floats:
        """Return vstack(left) @ vstack(right).T."""
        return self.communicator.sum(kernels.overlaps(left, right, self.threads))

    def norms(self, vectors: Floats) -> Floats:
        """Return the length of each row."""
        squares = kernels.in_slabs(lambda part: np.einsum("ij,ij->i", *[vectors[:, part]] * 2), vectors.shape[1])
        return np.sqrt(self.communicator.sum(np.sum(squares, axis=0)))

    def combine(self, weights: Floats, blocks: list[Floats], onto: Floats | None = None) -> Floats:
        """Return weights @ vstack(blocks), added to `onto` in place if that is given."""
        out = np.empty((len(weights), blocks[0].shape[1])) if onto is None else onto
        kernels.combine(weights, blocks, out, onto is not None, self.threads)
        return out

    def orthonormalize(self, vectors: Floats, against: list[Floats]) -> Floats:
        """Return an orthonormal basis of what the vectors add to the orthonormal rows of `against`.

        The vectors may be overwritten.
        """
        for _ in range(3):
            if len(vectors) == 0:
                break
            products = self.overlaps([vectors], [vectors, *against])
            gram, shared = products[:, : len(vectors)], products[:, len(vectors) :]
            scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
            kept, directions = np.linalg.eigh(scale[:, None] * (gram - shared @ shared.T) * scale)
            useful = kept > EIGENSOLVER.dependence
            weights = (directions[:, useful] / np.sqrt(kept[useful])).T * scale
            if useful.all():
                # Loewdin's choice. Nearly equal eigenvalues would let rounding errors mix the rows.
                weights = directions @ weights
            vectors = self.combine(np.hstack([weights, -weights @ shared]), [vectors, *against])
            if kept[useful].min(initial=1.0) > 1e-2:  # little cancelled, so one pass was accurate
                break
        return vectors


def ivi(
    multiply: Callable[[Floats], Floats],
    diagonal: Floats,
    guess: Floats,
    algebra: VectorAlgebra,
    *,
    tolerance: float,
    max_iterations: int,
    image: Floats | None = None,
    follow: bool = False,
) -> Eigenpairs:
    """Return the lowest roots or, with `follow`, those closest to the orthonormal rows of `guess`.

    `image` is the matrix times the guess, if known.
    """
    n_roots = len(guess)
    basis, images = [guess], [multiply(guess) if image is None else image]
    projected = algebra.overlaps(basis, images)
    for iteration in range(max_iterations + 1):
        values, ritz = np.linalg.eigh((projected + projected.T) / 2)
        chosen: Ints = np.sort(match_by_overlap(ritz[:n_roots])) if follow else np.arange(n_roots)
        primary = ritz[:, chosen].T
        residuals = algebra.combine(np.hstack([primary, -values[chosen, None] * primary]), images + basis)
        norms = algebra.norms(residuals)
        if norms.max() <= tolerance or iteration == max_iterations:
            break
        # Following needs the neighbours on both sides, and more of them, to tell roots apart.
        if not follow or len(values) > 12 * n_roots + 12:
            kept = _contraction(values, ritz, chosen, 4 * n_roots + 4 if follow else n_roots)
        else:
            kept = np.vstack([primary, np.delete(ritz, chosen, axis=1).T])
        basis = [algebra.combine(kept, basis)]
        images = [algebra.combine(kept, images)]
        projected = kept @ projected @ kept.T
        open_roots = norms > tolerance / 2
        residuals = residuals if open_roots.all() else residuals[open_roots]
        for residual, value in zip(residuals, values[chosen][open_roots], strict=True):
            kernels.precondition(residual, diagonal, value, EIGENSOLVER.smallest_denominator, follow, algebra.threads)
        external = algebra.orthonormalize(residuals, basis)
        del residuals
        if len(external) == 0:
            return Eigenpairs(values[chosen], basis[0][:n_roots].copy(), float(norms.max()))
        basis.append(external)
        images.append(multiply(external))
        coupling = algebra.overlaps([images[1]], basis)
        projected = np.block([[projected, coupling[:, : len(kept)].T], [coupling]])
    return Eigenpairs(values[chosen], algebra.combine(primary, basis), float(norms.max()))


def _contraction(values: Floats, ritz: Floats, chosen: Ints, n_buffers: int) -> Floats:
    """Orthonormal rows for the roots, the nearest other Ritz vectors, and the previous roots."""
    others = np.delete(np.arange(len(values)), chosen)
    others = others[np.argsort(np.abs(values[others, None] - values[chosen]).min(axis=1), kind="stable")]
    buffers, rest = others[:n_buffers], ritz[:, others[n_buffers:]]
    # The previous roots are the first basis vectors; only their part in `rest` is new.
    _, steps, directions = np.linalg.svd(rest[: len(chosen)], full_matrices=False)
    previous = (
        rest
        @ directions[steps > max(EIGENSOLVER.smallest_step_share * steps.max(initial=0), EIGENSOLVER.smallest_step)].T
    )
    return np.hstack([ritz[:, chosen], ritz[:, buffers], previous]).T
