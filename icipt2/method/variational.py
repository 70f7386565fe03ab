"""The variational stage: select, extend H, solve and prune until the space stops changing.

A round takes the space P to P' = {I in P + selected(P) : |c_I| >= cmin}, and the last one has
|P and P'| / |P or P'| >= similarity. Then E_var = min <Psi|H|Psi> over P'. That is the paper's flowchart.
A selection that brings few new CSFs may end it early: they join the space, which is solved and not pruned again.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import kernels
from ..model.space import CsfSpace, WaveFunction
from ..model.units import format_size
from ..runtime.trace import stage
from .engine import Engine
from .selection import Criterion, Ranking, select
from .solver.hamiltonian import Hamiltonian
from .solver.roots import Lowest, Window

PAPER_SIMILARITY = 0.95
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


@dataclass(frozen=True)
class Ending:
    """When the rounds of a step end, and how closely its last space is solved.

    A selection is the last if at most `new_share` of the space is new. The residual norm is `residual_share` of
    cmin sqrt(CSFs), which is about the norm of the smallest coefficients, and at most `largest_residual`.
    """

    new_share: float = 0.0
    residual_share: float = 3e-4
    largest_residual: float = 1e-5


FLOWCHART = Ending()
# A further round would change the space by a few percent, at the price of the first.
EARLY = Ending(0.15)
# Any space is a point for the fit, and a residual this small moves it by under a thousandth of its PT2 energy.
ONE_ROUND = Ending(0.8, 5e-3, 1e-4)


class Variational:
    def __init__(self, engine: Engine, roots: Lowest | Window, criterion: Criterion, similarity: float) -> None:
        self.engine, self.roots, self.criterion, self.similarity = engine, roots, criterion, similarity
        self.hamiltonian = Hamiltonian(engine)
        self.stored_bytes = 0

    def _selection(self, last: Round, cmin: float) -> tuple[WaveFunction, CsfSpace]:
        """Return what is kept of the last round, and the CSFs that it selects."""
        kept = last.wave.pruned(cmin)
        self.hamiltonian.make_room(SELECTION_BYTES_PER_CSF * len(kept.space) + self.engine.all_moves_bytes)
        return kept, select(self.engine, kept, Ranking.of(self.criterion, cmin))

    def next_round(self, last: Round, cmin: float) -> Round:
        """Prune, select and solve roughly."""
        return self._round_with(last, cmin, *self._selection(last, cmin))

    @stage("round")
    def _round_with(self, last: Round, cmin: float, kept: WaveFunction, selected: CsfSpace) -> Round:
        began, space = time.monotonic(), kept.space | selected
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

    def _has_spare_roots(self, last: Round) -> bool:
        return last.wave.n_roots > (self.roots.count or last.wave.n_roots)

    def _without_spare_roots(self, last: Round, cmin: float) -> Round:
        if last.cmin == cmin and last.is_final and self._has_spare_roots(last):
            return Round(last.wave.roots(slice(self.roots.count)), cmin)
        return last

    def settle(self, last: Round, cmin: float) -> Round:
        """Return the round at cmin that passes the similarity test."""
        while last.cmin != cmin or not last.is_final:
            last = self._without_spare_roots(self.next_round(last, _approach(last.cmin, cmin)), cmin)
        return last

    def converge(
        self, last: Round, cmin: float, ending: Ending, on_round: Callable[[Round], None] = lambda _: None
    ) -> Solution:
        """Return the solution of a step: rounds down to cmin until they end, and a last solve."""
        while last.cmin != cmin or not last.is_final:
            kept, selected = self._selection(last, threshold := _approach(last.cmin, cmin))
            if threshold == cmin and ending.new_share and not self._has_spare_roots(last):
                # The others have just been pruned, and would be again.
                new = selected.subset(kernels.locate(selected, last.wave.space) < 0)
                if len(new) <= ending.new_share * (len(kept.space) + len(new)):
                    space, n_unpruned = kept.space | new, len(kept.space) + len(selected)
                    del selected, new
                    return self._solution(space, kept, cmin, ending, n_unpruned)
            last = self._without_spare_roots(self._round_with(last, threshold, kept, selected), cmin)
            del kept, selected
            on_round(last)
        return self.finish(last, ending)

    def finish(self, last: Round, ending: Ending = FLOWCHART) -> Solution:
        """Return the solution in the pruned space of a last round."""
        if not last.settled:
            self.engine.resources.listener.warn(
                f"at cmin {last.cmin:g} the space still changed after {MAX_ROUNDS} rounds; lower the similarity"
            )
        kept = last.wave.pruned(last.cmin)
        solution = self._solution(kept.space, kept, last.cmin, ending, len(last.wave.space))
        return replace(solution, converged=solution.converged and last.settled)

    def _solution(self, space: CsfSpace, guess: WaveFunction, cmin: float, ending: Ending, n_unpruned: int) -> Solution:
        tolerance = float(np.clip(ending.residual_share * cmin * np.sqrt(len(space)), 1e-9, ending.largest_residual))
        wave, residual = self.roots.solve(self.hamiltonian, space, guess, tolerance)
        if residual > max(tolerance, 1e-7):
            self.engine.resources.listener.warn(
                f"at cmin {cmin:g} the eigensolver did not converge (residual {residual:.1e}, wanted "
                f"{tolerance:.1e}), so these energies are unreliable; roots may be nearly degenerate: ask for more"
            )
        stored = self.engine.resources.communicator.largest(max(self.stored_bytes, self.hamiltonian.stored_bytes))
        return Solution(wave, residual <= max(tolerance, 1e-7), n_unpruned, stored)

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
