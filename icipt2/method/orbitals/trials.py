"""Sets of orbitals that have been tried, and the journal from which a restarted search replays them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...model.arrays import Floats
from ...model.space import WaveFunction
from ..engine import open_shells
from ..start.verdict import Verdict
from ..variational import Round

Pace = tuple[float, float]
NO_PACE = (np.inf, 0.0)
# The name of a trial that holds states from a search over all irreps, in the input's orbitals.
KNOWN_STATES = "census"
NEIGHBOUR = "the neighbour's"  # in a scan


@dataclass(frozen=True)
class Trial:
    """Orbitals, as columns over the input's, and each target's wave function in them; none if they were abandoned.

    `price` is the energy that the least important CSFs bring each, so the energy plus the price
    of all CSFs compares the compactness of two trials. An unfinished trial has the next target's `round`.
    `pace` is E_var, and what PT2 would add to it, at the first threshold: later orbitals must keep up with it.
    """

    name: str
    rotation: Floats
    waves: list[WaveFunction]
    price: float
    round: Round | None = None
    verdicts: tuple[Verdict, ...] = ()
    pace: Pace = NO_PACE

    @property
    def n_csfs(self) -> int:
        return sum(len(wave.space) for wave in self.waves)

    @property
    def open_shells(self) -> int:
        return open_shells(self.waves[0])

    def cost(self, price: float) -> float:
        if not self.waves:
            return np.inf
        return float(np.mean([wave.energies.mean() + price * len(wave.space) / wave.n_roots for wave in self.waves]))


@dataclass
class Journal:
    """The trials of a search. A restarted one finds them by name, so a later version may try others between."""

    trials: list[Trial] = field(default_factory=list)
    save: Callable[[], None] = lambda: None
    used: list[int] = field(default_factory=list)

    def _place(self, name: str) -> int:
        unused = (at for at, trial in enumerate(self.trials) if trial.name == name and at not in self.used)
        return next(unused, len(self.trials))

    def find(self, name: str) -> Trial | None:
        """The next trial of that name, which may be unfinished."""
        at = self._place(name)
        return self.trials[at] if at < len(self.trials) else None

    def keep(self, trial: Trial) -> None:
        at = self._place(trial.name)
        self.trials[at : at + 1] = [trial]
        self.save()

    def __call__(self, name: str, make: Callable[[], Trial]) -> Trial:
        if (known := self.find(name)) is None or known.round:
            self.keep(make())
        self.used.append(self._place(name))
        return self.trials[self.used[-1]]
