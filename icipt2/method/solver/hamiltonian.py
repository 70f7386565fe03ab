"""H in a changing space. Its elements are extended and pruned in place, and its doubles may be families instead.
What does not fit is recomputed.

H = core + sum h_pq E_pq + sum (pq|rs) (E_pq E_rs - delta_qr E_ps) / 2
"""

from __future__ import annotations

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bools, Floats
from ...model.space import CsfSpace
from ...runtime.trace import stage
from ..engine import Engine
from .layout import ELEMENTS, Layout, choose_layout, strength_weights
from .policy import LAYOUT

# Bytes for each CSF while the search runs, and in each thread whatever the size.
SEARCH_BYTES_PER_CSF = 100
SEARCH_BYTES_PER_THREAD = 8 << 20


def product_vectors(n_vectors: int, threads: int) -> int:
    """Return how many vectors a product holds: a few threads have their own, padded for SIMD."""
    return (
        2 * (threads if threads <= kernels.MOST_COPIES else 1) * (1 if n_vectors == 1 else n_vectors + -n_vectors % 4)
    )


class Hamiltonian:
    """This rank's share of H in the present space, stored as far as the memory budget allows."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.space: CsfSpace | None = None
        self._communicator = engine.resources.communicator
        self._share = engine.resources.threads, self._communicator.rank, self._communicator.size
        self._matrix = kernels.SparseMatrix(engine.resources.threads)
        self._doubles: kernels.Doubles | None = None
        self.layout = ELEMENTS

    def _rows(self, space: CsfSpace, fresh: Bools | None = None, layout: Layout = ELEMENTS) -> kernels.Rows:
        """This rank's share of the elements that involve a fresh CSF; by default all are fresh."""
        engine = self.engine
        fresh = np.ones(len(space), bool) if fresh is None else fresh
        share = *self._share, engine.resources.workers
        return kernels.Rows(engine.tables, engine.couplings, space, engine.side_masks, fresh, *layout.rows, *share)

    @property
    def stored_bytes(self) -> int:
        """The memory that it takes on this rank."""
        return self._matrix.stored_bytes + (self._doubles.stored_bytes if self._doubles else 0)

    @property
    def complete(self) -> bool:
        """Whether nothing has to be found again in each product."""
        return not self._communicator.largest(not all(part.complete for part in (self._matrix, self._doubles) if part))

    @property
    def _extensible(self) -> bool:
        return self.space is not None and not self._communicator.largest(not self._matrix.complete)

    def clear(self) -> None:
        """Free all that is stored."""
        self._matrix.clear()
        self.space = self._doubles = None
        kernels.release_memory()

    def make_room(self, size: int) -> None:
        """Free what is of no use in another space, and the rest too unless `size` bytes are then left."""
        self._doubles = None
        if self.space is not None and (not self._extensible or self.engine.resources.free_bytes(size) < 0):
            self.clear()

    @stage("building H")
    def update(self, space: CsfSpace, vectors: int, guess: Floats | None = None) -> None:
        """Move to another space, leaving room for that many vectors in it. `guess` has a row for each root."""
        guess = np.ones((1, len(space))) if guess is None else guess
        resources, self._doubles = self.engine.resources, None
        needed = (8 * vectors + SEARCH_BYTES_PER_CSF) * len(space) + SEARCH_BYTES_PER_THREAD * resources.threads
        layout = choose_layout(self.engine, space, len(guess), self.count_by_size)
        if layout != self.layout:
            self.clear()
        self.layout = layout
        # Its table comes first, as the elements may take all the memory that is left.
        pairs = self.engine.pair_tables if layout.families else None
        self._update_elements(space, needed)
        if pairs:
            weights = strength_weights(space, guess)
            piece_pairs = max(LAYOUT.least_piece_pairs, LAYOUT.piece_pairs_per_csf * len(space) / resources.workers)
            piece_pairs = piece_pairs if resources.workers > kernels.MOST_COPIES else np.inf
            share = *self._share, self._communicator.sum
            self._doubles = kernels.Doubles(pairs, space, weights, layout.strong_share, *share, piece_pairs)
            spare = resources.free_bytes(8 * vectors * len(space) + SEARCH_BYTES_PER_THREAD * resources.threads)
            self._doubles.store(int(LAYOUT.usable_share * max(spare, 0)))
            self._communicator.check_stop()

    def _update_elements(self, space: CsfSpace, needed: int) -> None:
        resources = self.engine.resources
        if self.space is not None and self._extensible:
            new_index = kernels.locate(self.space, space)
            self._matrix.renumber(new_index)
            fresh = np.ones(len(space), bool)
            kernels.in_slabs(lambda part: fresh.put(new_index[part][new_index[part] >= 0], False), len(new_index))
            self.space = space
            spare = resources.free_bytes(needed)
            if spare > 0:
                if fresh.any():
                    self._store(space, fresh, spare, extending=True)
                if self._extensible:
                    return
        self.clear()
        spare = resources.require(needed, f"Solving in {len(space):,} CSFs")
        self._store(space, np.ones(len(space), bool), spare, extending=False)
        self.space = space

    def _store(self, space: CsfSpace, fresh: Bools, spare: int, *, extending: bool) -> None:
        self._matrix.plan(self._rows(space, fresh, self.layout))
        self._matrix.store(self._matrix.stored_bytes + int(LAYOUT.usable_share * spare), extending)
        self._communicator.check_stop()

    def multiply(self, vectors: Floats, *, strong: bool = True, weak: bool = True) -> Floats:
        """Return the off-diagonal part of H times each row. A rank gives and gets its stretch of them."""
        assert self.space is not None
        assert self.layout.families == (self._doubles is not None)
        whole = self._communicator.join_stretches(vectors, len(self.space))
        share = self._matrix.multiply(whole, strong, weak, self._doubles)
        self._communicator.check_stop()
        return self._communicator.sum_to_stretches(share)

    def multiply_once(self, space: CsfSpace, vectors: Floats, touching: Bools) -> Floats:
        """Return the off-diagonal product in any space, storing nothing, with whole rows on every rank.

        Only the elements that involve a CSF marked in `touching` count.
        """
        matrix = kernels.SparseMatrix(self.engine.resources.threads)
        matrix.plan(self._rows(space, touching))
        return self._finish(matrix.multiply(vectors, True, True))

    def count_by_size(self, space: CsfSpace) -> Floats:
        """Return a histogram of the elements in a space: item k counts those from 2^-k up to twice that."""
        return self._finish(kernels.count_by_size(self._rows(space)))

    def dense(self, space: CsfSpace) -> Floats:
        """Return all of H as a matrix, for a small space."""
        diagonal = self.engine.diagonal(space)
        half = self._finish(kernels.dense_half(self._rows(space)))
        return half + half.T + np.diag(diagonal)

    def _finish(self, share: Floats) -> Floats:
        self._communicator.check_stop()
        return self._communicator.sum(share)
