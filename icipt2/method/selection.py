"""Ranking: which external CSFs enter the variational space.

A CSF I enters if, for some root, its amplitude A_I reaches a floor and cmin |E - H_II|. For iCI and HBCI
A_I = max_J |H_IJ c_J|, and for CIPSI, ASCI and `summed` A_I = |sum_J H_IJ c_J|.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, assert_never

import numpy as np

from .._kernels import kernels
from ..model.space import CsfSpace, WaveFunction, unite_all
from ..runtime.trace import stage
from .engine import Engine, even_share, pairs_per_class

Criterion = Literal["ici", "cipsi", "asci", "hbci", "summed"]


@dataclass(frozen=True)
class SelectionPolicy:
    """What the criteria leave out. The first three are multiples of cmin."""

    sum_cutoff: float = 1e-3  # the terms that CIPSI and ASCI drop; it is PT2's default cutoff
    asci_core: float = 4.0  # the CSFs that ASCI excites from; a larger value is quicker and less like CIPSI
    # The terms that `summed` drops. At equal E_PT2 it then takes about 0.6 of iCI's CSFs and time in N2, Cr2, [2Fe-2S]
    # and pentacene. A third of this finds hardly any more.
    loose_sum_cutoff: float = 0.3
    # A CSF with many open shells drops the terms of a sum that are below this share of the cutoff. On [4Fe-4S] a tenth
    # halves the time of PT2's tight level and moves it by 2e-6 Eh; larger shares add noise to the sampled levels.
    term_share: float = 0.05
    merge_copies: int = 4  # of the chosen CSFs, which are in memory at once while the classes are merged


SELECTION = SelectionPolicy()


@dataclass(frozen=True)
class Ranking:
    """A selection criterion as the kernel takes it.

    A CSF's amplitude is its `largest_term` |H_IJ c_J|, or else the sum of those terms. It is chosen if the amplitude
    reaches both `floor` and `least_coefficient` times |E - H_II|. With equal values, the floor decides below 1 Eh.

    Terms below `cutoff` are never formed, so that must not exceed the floor. Parents below `smallest_parent` are
    skipped too, and so are configurations whose terms together stay below `child_cutoff`.
    """

    cutoff: float
    floor: float
    least_coefficient: float
    largest_term: bool
    smallest_parent: float = 0.0
    child_cutoff: float = 0.0

    @classmethod
    def of(cls, criterion: Criterion, cmin: float) -> Ranking:
        """Return the thresholds of a named criterion at one cmin."""
        tight, loose = SELECTION.sum_cutoff * cmin, SELECTION.loose_sum_cutoff * cmin
        cipsi = cls(cutoff=tight, floor=tight, least_coefficient=cmin, largest_term=False)
        match criterion:
            case "ici":
                return cls(cutoff=cmin, floor=cmin, least_coefficient=cmin, largest_term=True)
            case "hbci":
                return cls(cutoff=cmin, floor=cmin, least_coefficient=0.0, largest_term=True)
            case "cipsi":
                return cipsi
            case "asci":
                return replace(cipsi, smallest_parent=SELECTION.asci_core * cmin)
            case "summed":
                return replace(cipsi, cutoff=loose, floor=cmin, child_cutoff=cmin)
        assert_never(criterion)


@stage("selection")
def select(engine: Engine, wave: WaveFunction, ranking: Ranking) -> CsfSpace:
    """Return the CSFs outside the wave function's space that pass the criterion for any root."""
    resources, communicator = engine.resources, engine.resources.communicator
    excitations = engine.excitations(wave, ranking.cutoff)
    pairs = excitations.estimate_pairs([ranking.cutoff])[0]
    n_classes = even_share(pairs / pairs_per_class(wave), communicator.size)
    engine.split(excitations, n_classes)
    spare = resources.require(0, "Selection")
    selection = kernels.Selection(
        excitations,
        engine.couplings,
        wave.energies,
        spare // 3,
        cmin=ranking.least_coefficient,
        floor=max(ranking.floor, 1e-14),
        largest_term=ranking.largest_term,
        smallest_parent=ranking.smallest_parent,
        child_cutoff=ranking.child_cutoff,
        term_cutoff=0.0 if ranking.largest_term else SELECTION.term_share * ranking.cutoff,
    )
    classes = range(n_classes)[resources.share_of(n_classes)]
    # Where the result might not fit, the first class tells its size in time to refuse.
    probed = int(200 * pairs > spare)
    chosen = selection.choose(classes[:probed])
    if probed:
        found = communicator.gather(sum(array.nbytes for arrays in chosen for array in arrays))
        resources.require(
            int(SELECTION.merge_copies * n_classes * max(found)), f"Selecting from {len(wave.space):,} CSFs"
        )
    chosen += selection.choose(classes[probed:])
    del selection, excitations
    communicator.check_stop()
    nothing = wave.space.holding(wave.space.configs[:0], wave.space.offsets[:1], wave.space.paths[:0])
    space = unite_all(communicator.gather(unite_all([wave.space.holding(*arrays) for arrays in chosen] or [nothing])))
    # PT2 reaches four open shells further than H does, so such CSFs are left to it.
    if wave.space.most_open_shells + 4 <= kernels.MAX_OPEN_SHELLS:
        return space
    return space.subset(np.repeat(space.open_shells <= kernels.MAX_OPEN_SHELLS, np.diff(space.offsets)))
