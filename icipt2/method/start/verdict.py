"""How hard a search tries, and what it can say of the states that it did not return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from .policy import SEARCH

Search = Literal["quick", "normal", "thorough"]


@dataclass(frozen=True)
class Effort:
    """How hard a search tries. `normal` was set on Cu, Cr2, [2Fe-2S] and the 4x4 Hubbard model."""

    patience: int  # a generator is left after this many losers in a row,
    reach: float  # or at a start that would have to gain this much of the leader's correlation energy more than it
    candidates: int  # for each irrep
    spare_roots: int  # in one contender
    caution: float  # a root drops out at this many times the uncertainty of its gap
    last_cmin: float  # a close contest ends here,
    coefficients: float  # or once the contenders cost as much as this many numbers


EFFORTS: dict[Search, Effort] = {
    "quick": Effort(1, 0.3, 12, 6, 0.7, 1e-3, 1e5),
    "normal": Effort(3, 0.7, 60, 16, 1.0, 1e-4, 1e6),
    "thorough": Effort(10, 2.0, 400, 60, 2.0, 5e-5, 2e7),
}


@dataclass(frozen=True)
class Loser:
    """A state that lay `gap` above the last wanted root at `cmin`. If `undecided`, it could still have won."""

    start: str
    irrep: int
    cmin: float
    gap: float
    uncertainty: float
    undecided: bool


@dataclass(frozen=True)
class Verdict:
    """What a search can say of the states that it did not return.

    It is `exhausted` if the effort ran out while new starts were still winning. `coupling_gap` is how far a cluster's
    next coupling of its local spins lies above the winners, in its model. `placement_gap` is how far the next placement
    of a mixed-valence cluster's electrons lies above them.
    """

    losers: tuple[Loser, ...] = ()
    exhausted: bool = False
    coupling_gap: float | None = None
    placement_gap: float | None = None

    @property
    def is_crowded(self) -> bool:
        """Whether another coupling of the local spins lies close enough for a warning."""
        return self.coupling_gap is not None and self.coupling_gap < SEARCH.crowded_gap

    @property
    def has_close_placement(self) -> bool:
        """Whether another placement of a mixed-valence cluster's electrons does."""
        return self.placement_gap is not None and self.placement_gap < SEARCH.crowded_gap

    def warning(self, label: Callable[[int], int]) -> str | None:
        """Return why the winners might be the wrong ones, or None. `label` numbers an irrep as the user does."""
        if loser := next((loser for loser in self.losers if loser.undecided), None):
            return (
                f"the search ended at cmin {loser.cmin:g} with another state of irrep {label(loser.irrep)} "
                f"{loser.gap:.1e} Eh higher, a gap that is uncertain by {loser.uncertainty:.1e}"
            )
        return "the search stopped trying new starts while they were still winning" if self.exhausted else None
