"""Starts that have relaxed, and the standing of their roots: which can still be among the lowest."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...model.arrays import Bools, Floats, Ints
from ...model.space import WaveFunction, joined
from ..engine import Engine
from ..pt2 import Pt2Result, Screening, pt2, screened_pt2
from ..variational import Round
from .policy import SEARCH


def estimate_pt2(engine: Engine, wave: WaveFunction, cmin: float, pt2_size: float = 0.0) -> Pt2Result:
    """Return a rough PT2 energy. A large space's is sampled, given its `pt2_size` at the threshold before."""
    if pt2_size and len(wave.space) > SEARCH.sampled_csfs:
        error = float(f"{SEARCH.tie / 5 + SEARCH.sampling_share * pt2_size:.0e}")
        return pt2(engine, wave, cmin=cmin, cutoff=SEARCH.pt2_cutoff, error=error, seed=0, finished={})
    return screened_pt2(engine, wave, Screening.loose(SEARCH.pt2_cutoff * cmin))


@dataclass(frozen=True)
class Contender:
    """A few roots in a space of their own, which compete to be the lowest.

    `scores` has four columns for each root: E_var + E_PT2; the size of PT2, as the sum of its terms without their
    signs; how far the total has dropped since the cmin before; and the share of that size by which a gap to this root
    is uncertain. The contender is `open_ended` until one of its roots has lost, since a further root might win too.
    """

    name: str
    irrep: int
    last: Round
    scores: Floats = field(default_factory=lambda: np.zeros((0, 4)))  # none until it has been judged
    open_ended: bool = True

    def judged(self, engine: Engine, last: Round) -> Contender:
        """Return the contender at a new round, with its scores from a rough PT2."""
        terms = estimate_pt2(engine, last.wave, last.cmin, self.scores[:, 1].min() if len(self.scores) else 0.0)
        totals, known = last.wave.energies + terms.energies, min(len(self.scores), last.wave.n_roots)
        drops, shares = np.zeros(len(totals)), np.full(len(totals), SEARCH.first_gap_share)
        drops[:known], shares[:known] = self.scores[:known, 0] - totals[:known], SEARCH.gap_share
        # An intruder leaves nothing of PT2 to trust.
        shares = np.minimum(shares + 4 * terms.largest_coefficients**2, 1)
        return replace(
            self, last=last, scores=np.column_stack([totals, 2 * terms.raising - terms.energies, drops, shares])
        )

    def first(self, count: int, *, open_ended: bool) -> Contender:
        """Return the contender with only its lowest roots."""
        last = replace(self.last, wave=self.last.wave.roots(slice(count)))
        return replace(self, last=last, scores=self.scores[:count], open_ended=self.open_ended and open_ended)


class Standings:
    """The roots of all contenders in one ranking. `order` leaves out those that repeat others.

    A root is `contending` unless n_roots others lie below it by more than `caution` times the uncertainty of that gap.
    To that is added `unseen`, the size of the couplings that selection has not followed yet.
    """

    def __init__(self, contenders: list[Contender], n_roots: int, caution: float, unseen: float) -> None:
        self.contenders, self.n_roots = contenders, n_roots
        self.owners = np.repeat(np.arange(len(contenders)), [len(each.scores) for each in contenders])
        self.totals, self.pt2_sizes, drops, shares = np.vstack([each.scores for each in contenders]).T
        self.roots = joined([each.last.wave for each in contenders])
        self.distinct = self._distinct()
        order = np.argsort(self.totals.round(7), kind="stable")
        self.order: Ints = order[self.distinct[order]]
        self.winners = self.order[:n_roots]
        self.cut = float(self.totals[self.winners].max())
        # [higher, lower]. The root that has further to fall, or is falling faster, is the less converged.
        self.gaps = self.totals[:, None] - self.totals
        self.uncertainties = np.maximum.outer(shares * self.pt2_sizes, shares * self.pt2_sizes)
        self.uncertainties += np.maximum(np.subtract.outer(*[self.pt2_sizes / 2 + drops] * 2), 0)
        beaten = (self.gaps > caution * (self.uncertainties + unseen)) & self.distinct
        self.contending: Bools = self.distinct & (beaten.sum(axis=1) < n_roots)

    def _distinct(self) -> Bools:
        """A Cholesky decomposition of the overlaps, which skips the roots that add little."""
        overlaps = self.roots.coefficients @ self.roots.coefficients.T
        distinct = np.zeros(len(overlaps), bool)
        # The contender with the most roots goes first, since it can stand in for the others.
        sizes = np.bincount(self.owners)[self.owners]
        for root in np.argsort(-sizes, kind="stable"):
            if overlaps[root, root] > 1 - SEARCH.same_state + 1e-6:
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
        """Return whether a root is degenerate with a winner."""
        pt2_sizes = self.pt2_sizes[self.winners]
        alike = np.abs(self.pt2_sizes[root] - pt2_sizes) <= SEARCH.tie + pt2_sizes / 2
        return bool((alike & (self.gaps[root, self.winners] <= SEARCH.tie + SEARCH.tie_share * pt2_sizes)).any())

    def wave_of(self, roots: Ints) -> WaveFunction:
        """Return these roots as one wave function."""
        return self.roots.roots(roots).pruned(1e-12)

    def survivors(self) -> list[Contender]:
        """Return the contenders without their beaten roots.

        A root stays if a higher one of its contender does, which would otherwise turn into it.
        """
        kept = []
        for at, contender in enumerate(self.contenders):
            contending, distinct = self.contending[self.owners == at], self.distinct[self.owners == at]
            if contending.any():
                count = np.flatnonzero(contending).max() + 1
                kept.append(contender.first(count, open_ended=bool(contending[distinct].all())))
        return kept
