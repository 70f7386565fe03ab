"""H in a changing space: extended and pruned in place, and recomputed where it does not fit.

H = core + sum h_pq E_pq + sum (pq|rs) (E_pq E_rs - delta_qr E_ps) / 2
"""

from __future__ import annotations

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bools, Floats
from ...model.space import CsfSpace
from ..engine import Engine

# Elements of at least 2^-7 Eh are strong: few, but enough to steer the eigensolver. In a matrix large enough
# to strain memory the threshold rises, at most to 2^-4, until they are a share that can nearly always be stored.
# Set on Cr2, where two fifths of the elements pass 2^-7. A smaller share takes more exact products.
STRONG_EXPONENTS = range(7, 3, -1)
LARGE_MATRIX, STRONG_SHARE = 8e7, 0.06
# Bytes for each CSF while the search runs, and in each thread whatever the size.
SEARCH_BYTES_PER_CSF = 100
SEARCH_BYTES_PER_THREAD = 8 << 20


def product_vectors(n_vectors: int, threads: int) -> int:
    """How many vectors a product works in: each thread has its own, padded for SIMD."""
    return 2 * threads * (1 if n_vectors == 1 else n_vectors + -n_vectors % 4)


class Hamiltonian:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.space: CsfSpace | None = None
        self._communicator = engine.resources.communicator
        self._matrix = kernels.SparseMatrix(engine.resources.threads)
        self._threshold = 2.0 ** -STRONG_EXPONENTS[0]

    def _rows(self, space: CsfSpace, fresh: Bools | None = None) -> kernels.Rows:
        """This rank's share of the elements that involve a fresh CSF; by default all are fresh."""
        engine, communicator = self.engine, self._communicator
        fresh = np.ones(len(space), bool) if fresh is None else fresh
        share = engine.resources.threads, communicator.rank, communicator.size
        return kernels.Rows(engine.tables, engine.couplings, space, engine.side_masks, fresh, self._threshold, *share)

    @property
    def stored_bytes(self) -> int:
        """On this rank."""
        return self._matrix.stored_bytes

    @property
    def complete(self) -> bool:
        """Whether every element is stored."""
        return not self._communicator.largest(not self._matrix.complete)

    def clear(self) -> None:
        self._matrix.clear()
        self.space = None
        kernels.release_memory()

    def make_room(self, size: int) -> None:
        """Gives up the stored elements if another stage needs their memory."""
        if self.space is not None and (not self.complete or self.engine.resources.free_bytes(size) < 0):
            self.clear()

    def update(self, space: CsfSpace, vectors: int) -> None:
        """Moves to another space, leaving room for that many vectors in it."""
        resources = self.engine.resources
        needed = (8 * vectors + SEARCH_BYTES_PER_CSF) * len(space) + SEARCH_BYTES_PER_THREAD * resources.threads
        if (threshold := self._strong_threshold(space)) != self._threshold:
            self.clear()
            self._threshold = threshold
        if self.space is not None and self.complete:
            new_index = kernels.locate(self.space, space)
            self._matrix.renumber(new_index)
            fresh = np.ones(len(space), bool)
            fresh[new_index[new_index >= 0]] = False
            self.space = space
            spare = resources.free_bytes(needed)
            if spare > 0:
                if fresh.any():
                    self._store(space, fresh, spare, extending=True)
                if self.complete:
                    return
        self.clear()
        spare = resources.require(needed, f"Solving in {len(space):,} CSFs")
        self._store(space, np.ones(len(space), bool), spare, extending=False)
        self.space = space

    def _strong_threshold(self, space: CsfSpace) -> float:
        """From a sample of the space. It must not depend on the memory, as it steers the iterations."""
        share, counts = 20 / np.sqrt(len(space)), np.zeros(64)
        if len(space) ** 2 > 30 * LARGE_MATRIX:
            sample = space.subset(np.random.default_rng(0).random(len(space)) < share)
            counts = np.cumsum(self._finish(kernels.census(self._rows(sample)))) / share**2
        fitting = (k for k in STRONG_EXPONENTS if counts[-1] < LARGE_MATRIX or counts[k] <= STRONG_SHARE * counts[-1])
        return 2.0 ** -next(fitting, STRONG_EXPONENTS[-1])

    def _store(self, space: CsfSpace, fresh: Bools, spare: int, *, extending: bool) -> None:
        self._matrix.plan(self._rows(space, fresh))
        # The rest is for tiles in the making and the gaps between finished ones.
        self._matrix.store(self.stored_bytes + int(0.88 * spare), extending)
        self._communicator.check_stop()

    def multiply(self, vectors: Floats, *, strong: bool = True, weak: bool = True) -> Floats:
        """The off-diagonal part of H times each row. A rank gives and gets its stretch of them."""
        assert self.space is not None
        share = self._matrix.multiply(self._communicator.join_stretches(vectors, len(self.space)), strong, weak)
        self._communicator.check_stop()
        return self._communicator.sum_to_stretches(share)

    def multiply_once(self, space: CsfSpace, vectors: Floats, touching: Bools) -> Floats:
        """The same with whole rows in another space, storing nothing, with the elements that touch the marked CSFs."""
        matrix = kernels.SparseMatrix(self.engine.resources.threads)
        matrix.plan(self._rows(space, touching))
        return self._finish(matrix.multiply(vectors, True, True))

    def dense(self, space: CsfSpace) -> Floats:
        """All of H, for a small space."""
        diagonal = self.engine.diagonal(space)
        half = self._finish(kernels.dense_half(self._rows(space)))
        return half + half.T + np.diag(diagonal)

    def _finish(self, share: Floats) -> Floats:
        self._communicator.check_stop()
        return self._communicator.sum(share)
