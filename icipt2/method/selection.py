"""Ranking: which external CSFs enter the variational space."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from .._kernels import kernels
from ..space import CsfSpace, WaveFunction, unite_all
from .engine import Engine, next_prime, records_per_class

Criterion = Literal["ici", "cipsi", "asci", "hbci"]

# As multiples of cmin: the terms that a summed criterion drops, and the CSFs that ASCI excites from.
SUM_CUTOFF = 1e-3
ASCI_CORE = 4.0


@dataclass(frozen=True)
class Ranking:
    """A CSF is chosen if its amplitude passes `floor`, and `cmin` times its energy denominator."""

    cutoff: float
    floor: float
    cmin: float
    largest_term: bool
    smallest_parent: float = 0.0

    @classmethod
    def of(cls, criterion: Criterion, cmin: float) -> Ranking:
        if criterion in ("ici", "hbci"):
            return cls(cmin, cmin, cmin if criterion == "ici" else 0.0, largest_term=True)
        core = ASCI_CORE * cmin if criterion == "asci" else 0.0
        return cls(SUM_CUTOFF * cmin, SUM_CUTOFF * cmin, cmin, largest_term=False, smallest_parent=core)


def select(engine: Engine, wave: WaveFunction, ranking: Ranking) -> CsfSpace:
    """The CSFs outside the wave function's space that pass for any root."""
    resources, communicator = engine.resources, engine.resources.communicator
    excitations = engine.excitations(wave, ranking.cutoff)
    wanted = excitations.estimate_pairs(ranking.cutoff) / records_per_class(wave)
    n_classes = next_prime(max(wanted, 5 * resources.workers))
    excitations.split(n_classes)
    selection = kernels.Selection(
        excitations,
        engine.couplings,
        wave.energies,
        resources.require(0, "Selection") // 2,
        cmin=ranking.cmin,
        floor=max(ranking.floor, 1e-14),
        largest_term=ranking.largest_term,
        smallest_parent=ranking.smallest_parent,
    )
    chosen = selection.choose(range(communicator.rank, n_classes, communicator.size))
    del selection, excitations
    communicator.check_stop()
    return unite_all(communicator.gather(unite_all([wave.space.holding(*arrays) for arrays in chosen])))
