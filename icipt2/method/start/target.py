"""What one entry of `states` asks for."""

from __future__ import annotations

from dataclasses import dataclass

from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..engine import Sector
from ..solver.roots import Lowest, Window
from .competition import Competition, Outcome
from .verdict import Search, Verdict
from .window import start_in_window


@dataclass(frozen=True)
class Target:
    """Some lowest roots of a sector, or those in a window."""

    sector: Sector
    n_roots: int = 1
    window: Window | None = None
    search: Search = "normal"

    @property
    def roots(self) -> Lowest | Window:
        return self.window or Lowest(self.n_roots)

    def competition(self, integrals: Integrals, resources: Resources) -> Competition:
        return Competition(integrals, [self.sector], self.n_roots, self.search, resources)

    def start(self, integrals: Integrals, cmin: float, resources: Resources) -> Outcome:
        """A first wave function, at a threshold no tighter than cmin."""
        if self.window:
            last = start_in_window(integrals, self.sector, self.window, cmin, resources)
            return Outcome(last, self.sector.irrep, Verdict())
        return self.competition(integrals, resources).run(cmin)
