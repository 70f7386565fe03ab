"""The variational stage: select, extend H, solve and prune until the space stops changing.

A round takes the space P to P' = {I in P + selected(P) : |c_I| >= cmin}, and the last one has
|P and P'| / |P or P'| >= similarity. Then E_var = min <Psi|H|Psi> over P'. That is the paper's flowchart.
A selection whose share of new CSFs is at most `Ending.new_share` ends it early: they join the space, which is solved
and not pruned again.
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
from .solver.policy import EIGENSOLVER
from .solver.roots import Lowest, Window


@dataclass(frozen=True)
class RoundPolicy:
    """The rounds of selection within one step."""

    paper_similarity: float = 0.95  # the share of its CSFs that a last round leaves as they were
    most: int = 30  # a space that still changes then is cycling, and gets a warning
    # A cmin far below the last is approached in single rounds at most this factor apart. A larger one saves rounds, but
    # selects from poor coefficients a space that is mostly pruned again.
    approach: float = 3.0
    # A round's residual norm is this share of cmin sqrt(CSFs), within these bounds in Eh. Its coefficients need only
    # tell which CSFs reach cmin.
    residual_share: float = 0.02
    residual_bounds: tuple[float, float] = (1e-6, 1e-3)
    converged_residual: float = 1e-7  # in Eh; a last solve that reaches this is converged, whatever it aimed at
    bytes_per_csf: int = 600  # that a selection needs; the stored H is given up if less is free


ROUNDS = RoundPolicy()


@dataclass(frozen=True)
class Round:
    """All that the next round depends on: the solution before pruning, and how it was reached."""

    wave: WaveFunction
    cmin: float
    count: int = 0
    settled: bool = False

    @property
    def is_final(self) -> bool:
        """Whether selection has settled at this cmin, or has run out of rounds."""
        return self.settled or self.count >= ROUNDS.most


@dataclass(frozen=True)
class Solution:
    """The variational result of one step. `n_unpruned` is the size of its space before the last pruning."""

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
    """The rounds of selection for one Hamiltonian and set of roots. It keeps H from round to round."""

    def __init__(self, engine: Engine, roots: Lowest | Window, criterion: Criterion, similarity: float) -> None:
        self.engine, self.roots, self.criterion, self.similarity = engine, roots, criterion, similarity
        self.hamiltonian = Hamiltonian(engine)
        self.stored_bytes = 0

    def _selection(self, last: Round, cmin: float) -> tuple[WaveFunction, CsfSpace]:
        """Return what is kept of the last round, and the CSFs that it selects."""
        kept = last.wave.pruned(cmin)
        self.hamiltonian.make_room(ROUNDS.bytes_per_csf * len(kept.space) + self.engine.all_moves_bytes)
        return kept, select(self.engine, kept, Ranking.of(self.criterion, cmin))

    def next_round(self, last: Round, cmin: float) -> Round:
        """Prune, select and solve roughly."""
        return self._round_with(last, cmin, *self._selection(last, cmin))

    @stage("round")
    def _round_with(self, last: Round, cmin: float, kept: WaveFunction, selected: CsfSpace) -> Round:
        began, space = time.monotonic(), kept.space | selected
        tolerance = float(np.clip(ROUNDS.residual_share * cmin * np.sqrt(len(space)), *ROUNDS.residual_bounds))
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
        """Return the round at cmin that passes the similarity test, or the last one allowed."""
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
                # Selected CSFs that the last space held have just been pruned, and would be again.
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
                f"at cmin {last.cmin:g} the space still changed after {ROUNDS.most} rounds; lower the similarity"
            )
        kept = last.wave.pruned(last.cmin)
        solution = self._solution(kept.space, kept, last.cmin, ending, len(last.wave.space))
        return replace(solution, converged=solution.converged and last.settled)

    def _solution(self, space: CsfSpace, guess: WaveFunction, cmin: float, ending: Ending, n_unpruned: int) -> Solution:
        tolerance = float(np.clip(ending.residual_share * cmin * np.sqrt(len(space)), 1e-9, ending.largest_residual))
        wave, residual = self.roots.solve(self.hamiltonian, space, guess, tolerance)
        if not (converged := residual <= max(tolerance, ROUNDS.converged_residual)):
            self.engine.resources.listener.warn(
                f"at cmin {cmin:g} the eigensolver did not converge (residual {residual:.1e}, wanted "
                f"{tolerance:.1e}), so these energies are unreliable; roots may be nearly degenerate: ask for more"
            )
        stored = self.engine.resources.communicator.largest(max(self.stored_bytes, self.hamiltonian.stored_bytes))
        return Solution(wave, converged, n_unpruned, stored)

    def restart(self, wave: WaveFunction, cmin: float) -> Round:
        """Return a round from a wave function of slightly different orbitals, solved again in these."""
        wave, _ = self.roots.solve(self.hamiltonian, wave.space, wave, EIGENSOLVER.rough_residual, rough=True)
        return Round(wave, cmin)


def _approach(current: float, target: float) -> float:
    """Return the next cmin, in equal factors down to the target; from 1e-5 or below, the target itself."""
    if current <= 1e-5 or current <= ROUNDS.approach * target:
        return target
    ratio = current / max(target, 1e-6)
    return float(current / ratio ** (1 / np.ceil(np.log(ratio) / np.log(ROUNDS.approach))))


def _similarity(first: CsfSpace, second: CsfSpace) -> float:
    places = kernels.locate(first, second)
    shared = sum(kernels.in_slabs(lambda part: np.count_nonzero(places[part] >= 0), len(places)))
    return float(shared / (len(first) + len(second) - shared))
