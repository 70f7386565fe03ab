"""Starts that have relaxed, and the standing of their roots: which can still be among the lowest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Bools, Floats, Ints
from ...model.space import WaveFunction, joined
from ..engine import Engine
from ..pt2 import Pt2Result, Screening, pt2, screened_pt2
from ..variational import Round

# A root is another one over again if more than this much of its weight lies in those before it.
SAME_STATE = 0.5
# PT2 is screened at this share of cmin. A tighter one is dearer than the selection that it judges.
ESTIMATE_CUTOFF = 0.05
# A gap is good to this share of the larger PT2 energy, and to a wider one at a contender's first threshold.
# Cr2's gaps move by up to a tenth of it from cmin 1e-2 to 4e-3.
PT2_SHARE, FIRST_PT2_SHARE = 0.15, 0.2
# Roots within this many Eh, and this share of their PT2 energy, are one level: either is the answer.
TIE, TIE_SHARE = 1e-4, 0.02
# A close contest reaches spaces beyond this size, whose PT2 is sampled to this share of it: too little to part a level.
SAMPLED_CSFS, SAMPLING_SHARE = 10_000, 3e-3


def estimate_pt2(engine: Engine, wave: WaveFunction, cmin: float, fall: float = 0.0) -> Pt2Result:
    """Return a rough PT2 energy. A large space's is sampled, given its `fall` at the threshold before."""
    if fall and len(wave.space) > SAMPLED_CSFS:
        error = float(f"{TIE / 5 + SAMPLING_SHARE * fall:.0e}")
        return pt2(engine, wave, cmin=cmin, cutoff=ESTIMATE_CUTOFF, error=error, seed=0, finished={})
    return screened_pt2(engine, wave, Screening.loose(ESTIMATE_CUTOFF * cmin))


@dataclass(frozen=True)
class Contender:
    """A few roots in a space of their own.

    `scores` has a row for each root: E_var + E_PT2; the fall, which is the sum of PT2's terms by size; how far the
    total has dropped since the threshold before; and the share of the fall that a gap to this root is good to.
    The contender is `open_ended` until one of its roots has lost, since a further root might win too.
    """

    name: str
    irrep: int
    last: Round
    scores: Floats
    open_ended: bool = True

    def judged(self, engine: Engine, last: Round) -> Contender:
        terms = estimate_pt2(engine, last.wave, last.cmin, self.scores[:, 1].min() if len(self.scores) else 0.0)
        totals, known = last.wave.energies + terms.energies, min(len(self.scores), last.wave.n_roots)
        drops, shares = np.zeros(len(totals)), np.full(len(totals), FIRST_PT2_SHARE)
        drops[:known], shares[:known] = self.scores[:known, 0] - totals[:known], PT2_SHARE
        # An intruder leaves nothing of PT2 to trust.
        shares = np.minimum(shares + 4 * terms.largest_coefficients**2, 1)
        return replace(
            self, last=last, scores=np.column_stack([totals, 2 * terms.raising - terms.energies, drops, shares])
        )

    def first(self, count: int, *, open_ended: bool) -> Contender:
        last = replace(self.last, wave=self.last.wave.roots(slice(count)))
        return replace(self, last=last, scores=self.scores[:count], open_ended=self.open_ended and open_ended)


class Standings:
    """The roots of all contenders in one list. `order` leaves out those that repeat others.

    A root is `contending` unless n_roots others lie below it by more than `caution` times the doubt of that gap,
    plus `unseen`, the size of the couplings that selection has not followed yet.
    """

    def __init__(self, contenders: list[Contender], n_roots: int, caution: float, unseen: float) -> None:
        self.contenders, self.n_roots = contenders, n_roots
        self.owners = np.repeat(np.arange(len(contenders)), [len(each.scores) for each in contenders])
        self.totals, self.falls, drops, shares = np.vstack([each.scores for each in contenders]).T
        self.roots = joined([each.last.wave for each in contenders])
        self.distinct = self._distinct()
        order = np.argsort(self.totals.round(7), kind="stable")
        self.order: Ints = order[self.distinct[order]]
        self.winners = self.order[:n_roots]
        self.cut = float(self.totals[self.winners].max())
        # [higher, lower]. The root that has further to fall, or is falling faster, is the less converged.
        self.gaps = self.totals[:, None] - self.totals
        self.doubts = np.maximum.outer(shares * self.falls, shares * self.falls)
        self.doubts += np.maximum(np.subtract.outer(*[self.falls / 2 + drops] * 2), 0)
        beaten = (self.gaps > caution * (self.doubts + unseen)) & self.distinct
        self.contending: Bools = self.distinct & (beaten.sum(axis=1) < n_roots)

    def _distinct(self) -> Bools:
        """A Cholesky decomposition of the overlaps, which skips the roots that add little."""
        overlaps = self.roots.coefficients @ self.roots.coefficients.T
        distinct = np.zeros(len(overlaps), bool)
        # The contender with the most roots goes first, since it can stand in for the others.
        sizes = np.bincount(self.owners)[self.owners]
        for root in np.argsort(-sizes, kind="stable"):
            if overlaps[root, root] > 1 - SAME_STATE + 1e-6:
                distinct[root] = True
                overlaps -= np.outer(overlaps[root], overlaps[root]) / overlaps[root, root]
        return distinct

    def withdraw(self, roots: list[int]) -> None:
        """Take roots out of the contest that are no winners."""
        self.contending[roots], self.order = False, self.order[~np.isin(self.order, roots)]

    @property
    def rivals(self) -> Ints:
        """The roots that are not winning, but could."""
        others = self.order[self.n_roots :]
        return others[self.contending[others]]

    def is_tie(self, root: int) -> bool:
        """Whether it is degenerate with a winner."""
        falls = self.falls[self.winners]
        alike = np.abs(self.falls[root] - falls) <= TIE + falls / 2
        return bool((alike & (self.gaps[root, self.winners] <= TIE + TIE_SHARE * falls)).any())

    def wave_of(self, roots: Ints) -> WaveFunction:
        return self.roots.roots(roots).pruned(1e-12)

    def survivors(self) -> list[Contender]:
        """A lower root stays with a higher one, which would otherwise turn into it."""
        kept = []
        for at, contender in enumerate(self.contenders):
            contending, distinct = self.contending[self.owners == at], self.distinct[self.owners == at]
            if contending.any():
                count = np.flatnonzero(contending).max() + 1
                kept.append(contender.first(count, open_ended=bool(contending[distinct].all())))
        return kept
