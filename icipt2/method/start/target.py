"""What one entry of `states` asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from ...model.arrays import Floats
from ...model.integrals import Integrals
from ...model.point_groups import PointGroup
from ...runtime.resources import Resources
from ..engine import Sector
from ..solver.roots import Lowest, Window
from .competition import Competition, Outcome
from .verdict import Search, Verdict
from .window import start_in_window


@dataclass(frozen=True)
class Target:
    """The states to find: some lowest roots of a sector, or those in a window.

    `group` gives any point group over the orbitals.
    """

    sector: Sector
    n_roots: int = 1
    window: Window | None = None
    search: Search = "normal"
    group: Callable[[], PointGroup | None] = lambda: None

    def in_orbitals(self, rotation: Floats) -> Target:
        """Return the same target for a search in the columns of `rotation`."""
        return replace(self, group=cache(lambda: group.rotated(rotation) if (group := self.group()) else None))

    @property
    def roots(self) -> Lowest | Window:
        """What tells the eigensolver which roots to return."""
        return self.window or Lowest(self.n_roots)

    def competition(self, integrals: Integrals, resources: Resources) -> Competition:
        """Return the search for these states, not yet run."""
        return Competition(integrals, [self.sector], self.n_roots, self.search, resources, self.group)

    def start(self, integrals: Integrals, cmin: float, resources: Resources) -> Outcome:
        """Return a first wave function of the states, at a threshold no tighter than cmin."""
        if self.window:
            last = start_in_window(integrals, self.sector, self.window, cmin, resources)
            return Outcome(last, self.sector.irrep, Verdict())
        return self.competition(integrals, resources).run(cmin)
