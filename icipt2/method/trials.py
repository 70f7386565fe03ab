"""Sets of orbitals that have been tried, and the journal from which a restarted search replays them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..space import WaveFunction
from .engine import open_shells
from .variational import Round


@dataclass(frozen=True)
class Trial:
    """Orbitals, as columns over the input's, and each target's wave function in them.

    `price` is the energy that the least important CSFs bring each, so the energy plus the price
    of all CSFs compares the compactness of two trials. An unfinished trial has the next target's `round`.
    """

    name: str
    rotation: Floats
    waves: list[WaveFunction]
    price: float
    round: Round | None = None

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
    """The trials of a search in their order, so that a restarted search replays them."""

    trials: list[Trial] = field(default_factory=list)
    save: Callable[[], None] = lambda: None
    position: int = 0

    @property
    def current(self) -> Trial | None:
        return self.trials[self.position] if self.position < len(self.trials) else None

    def keep(self, trial: Trial) -> None:
        self.trials[self.position :] = [trial]
        self.save()

    def __call__(self, make: Callable[[], Trial]) -> Trial:
        if self.current is None or self.current.round:
            self.keep(make())
        self.position += 1
        return self.trials[self.position - 1]
