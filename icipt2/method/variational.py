"""The variational stage: select, extend H, solve and prune until the space stops changing.

A round takes the space P to P' = {I in P + selected(P) : |c_I| >= cmin}, and the last one has
|P and P'| / |P or P'| >= similarity. Then E_var = min <Psi|H|Psi> over P'.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from ..model.space import CsfSpace, WaveFunction
from ..model.units import format_size
from ..runtime.trace import stage
from .engine import Engine
from .selection import Criterion, Ranking, select
from .solver.hamiltonian import Hamiltonian
from .solver.roots import Lowest, Window

MAX_ROUNDS = 30  # a space that still changes then is cycling, and gets a warning
# A threshold far below the last is approached in single rounds at most this factor apart. A larger one saves
# rounds, but selects from poor coefficients a space that is mostly pruned again.
APPROACH = 3.0
SELECTION_BYTES_PER_CSF = 600  # H is given up if less than this is free


@dataclass(frozen=True)
class Round:
    """All that the next round depends on: the solution before pruning, and how it was reached."""

    wave: WaveFunction
    cmin: float
    count: int = 0
    settled: bool = False

    @property
    def is_final(self) -> bool:
        return self.settled or self.count >= MAX_ROUNDS


@dataclass(frozen=True)
class Solution:
    wave: WaveFunction
    converged: bool
    n_unpruned: int
    stored_bytes: int = 0  # the most of H that a rank held on the way


class Variational:
    def __init__(self, engine: Engine, roots: Lowest | Window, criterion: Criterion, similarity: float) -> None:
        self.engine, self.roots, self.criterion, self.similarity = engine, roots, criterion, similarity
        self.hamiltonian = Hamiltonian(engine)
        self.stored_bytes = 0

    @stage("round")
    def next_round(self, last: Round, cmin: float) -> Round:
        began = time.monotonic()
        kept = last.wave.pruned(cmin)
        self.hamiltonian.make_room(SELECTION_BYTES_PER_CSF * len(kept.space) + self.engine.all_moves_bytes)
        space = kept.space | select(self.engine, kept, Ranking.of(self.criterion, cmin))
        tolerance = float(np.clip(0.02 * cmin * np.sqrt(len(space)), 1e-6, 1e-3))
        wave, _ = self.roots.solve(self.hamiltonian, space, last.wave, tolerance, rough=True)
        self.stored_bytes = max(self.stored_bytes, self.hamiltonian.stored_bytes)
        survivors = wave.pruned(cmin).space
        similarity = _similarity(kept.space, survivors)
        stored = format_size(self.hamiltonian.stored_bytes) + ("" if self.hamiltonian.complete else " + recomputed")
        self.engine.resources.listener.detail(
            f"cmin {cmin:.2e}: {len(survivors):,} of {len(space):,} CSFs kept, E {wave.energies[0]:.6f}",
            f", similarity {similarity:.3f}, H {stored}, {time.monotonic() - began:.1f} s",
        )
        return Round(wave, cmin, last.count + 1 if last.cmin == cmin else 1, similarity >= self.similarity)

    def settle(self, last: Round, cmin: float, on_round: Callable[[Round], None] = lambda _: None) -> Round:
        while last.cmin != cmin or not last.is_final:
            last = self.next_round(last, _approach(last.cmin, cmin))
            if last.cmin == cmin and last.is_final and last.wave.n_roots > (self.roots.count or last.wave.n_roots):
                last = Round(last.wave.roots(slice(self.roots.count)), cmin)
            on_round(last)
        return last

    def finish(self, last: Round) -> Solution:
        """The final diagonalization, in the pruned space."""
        cmin, listener = last.cmin, self.engine.resources.listener
        if not last.settled:
            listener.warn(f"at cmin {cmin:g} the space still changed after {MAX_ROUNDS} rounds; lower the similarity")
        kept = last.wave.pruned(cmin)
        tolerance = float(np.clip(3e-4 * cmin * np.sqrt(len(kept.space)), 1e-9, 1e-5))
        wave, residual = self.roots.solve(self.hamiltonian, kept.space, kept, tolerance)
        if residual > max(tolerance, 1e-7):
            listener.warn(
                f"at cmin {cmin:g} the eigensolver did not converge (residual {residual:.1e}, wanted "
                f"{tolerance:.1e}), so these energies are unreliable; roots may be nearly degenerate: ask for more"
            )
        stored = self.engine.resources.communicator.largest(max(self.stored_bytes, self.hamiltonian.stored_bytes))
        return Solution(wave, last.settled and residual <= max(tolerance, 1e-7), len(last.wave.space), stored)

    def restart(self, wave: WaveFunction, cmin: float) -> Round:
        """A wave function from slightly different orbitals, solved again in these."""
        wave, _ = self.roots.solve(self.hamiltonian, wave.space, wave, 1e-4, rough=True)
        return Round(wave, cmin)


def _approach(current: float, target: float) -> float:
    """Equal factors down to the target; far below any useful threshold, straight to it."""
    if current <= 1e-5 or current <= APPROACH * target:
        return target
    ratio = current / max(target, 1e-6)
    return float(current / ratio ** (1 / np.ceil(np.log(ratio) / np.log(APPROACH))))


def _similarity(first: CsfSpace, second: CsfSpace) -> float:
    places = kernels.locate(first, second)
    shared = sum(kernels.in_slabs(lambda part: np.count_nonzero(places[part] >= 0), len(places)))
    return float(shared / (len(first) + len(second) - shared))
