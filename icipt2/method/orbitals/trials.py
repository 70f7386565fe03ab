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

FirstEnergies = tuple[float, float]
NO_FIRST_ENERGIES = (np.inf, 0.0)
# The name of a trial that holds states from a search over all irreps, in the input's orbitals.
KNOWN_STATES = "census"
NEIGHBOUR = "the neighbour's"  # in a scan


@dataclass(frozen=True)
class Trial:
    """A set of orbitals, as columns over the input's, with each target's wave function; none if it was abandoned.

    `price` is the energy that each of the least important CSFs brings. An unfinished trial has the next target's
    `round`. `first_energies` are E_var and the size of PT2 at the search's first cmin, by which later orbitals are
    judged early.
    """

    name: str
    rotation: Floats
    waves: list[WaveFunction]
    price: float
    round: Round | None = None
    verdicts: tuple[Verdict, ...] = ()
    first_energies: FirstEnergies = NO_FIRST_ENERGIES

    @property
    def n_csfs(self) -> int:
        """The number of CSFs of all targets together."""
        return sum(len(wave.space) for wave in self.waves)

    @property
    def open_shells(self) -> int:
        """The open shells of the first target's leading CSF."""
        return open_shells(self.waves[0])

    def cost(self, price: float) -> float:
        """Return the mean of E_var + price * CSFs for each root, which is least for the most compact orbitals."""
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
        """Return the next unused trial of that name, which may be unfinished; or None."""
        at = self._place(name)
        return self.trials[at] if at < len(self.trials) else None

    def keep(self, trial: Trial) -> None:
        """Store a trial in place of any unfinished one of its name, and offer the record for saving."""
        at = self._place(trial.name)
        self.trials[at : at + 1] = [trial]
        self.save()

    def __call__(self, name: str, make: Callable[[], Trial]) -> Trial:
        if (known := self.find(name)) is None or known.round:
            self.keep(make())
        self.used.append(self._place(name))
        return self.trials[self.used[-1]]
