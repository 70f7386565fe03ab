"""What precedes a state's ladder: its irrep, its orbitals and a first wave function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .method.orbitals import OrbitalSearch, Target, approach, rotate
from .method.start import count_csfs, lowest_diagonals
from .method.trials import Journal
from .method.variational import Round
from .method.warmup import WARM_CMIN, lowest_irrep
from .problem import Problem
from .record import RunRecord
from .runtime.resources import Resources


def lower_looking_irrep(problem: Problem, index: int, resources: Resources) -> int | None:
    """An irrep whose best CSF is below that of the file's ISYM, if the input left the choice to the file."""
    entry = problem.entries[index]
    sector = entry.target.sector
    if entry.irrep_given or entry.lowest or np.count_nonzero(entry.sizes) == 1:
        return None
    energies = lowest_diagonals(problem.integrals, sector.electrons, sector.spin, resources)
    return int(energies.argmin()) if energies.min() < energies[sector.irrep] - 1e-6 else None


def irrep_warning(problem: Problem, index: int, lower: int) -> str:
    label = problem.source.numbering.label
    return (
        f"state {index} is in irrep {label(problem.entries[index].target.sector.irrep)}, the default from "
        f"{problem.source.name}, but irrep {label(lower)} looks lower. Some programs write ISYM=1 whatever the "
        f"state: set `irrep: {label(lower)}` or `irrep: lowest` under `states`"
    )


@dataclass(frozen=True)
class Preparation:
    problem: Problem
    record: RunRecord
    resources: Resources
    save: Callable[[bool], None]

    def target(self, index: int) -> Target:
        entry, target = self.record.entries[index], self.problem.entries[index].target
        if entry.irrep is None:
            entry.irrep = self.choose_irrep(index)
            self.save(False)
        return replace(target, sector=replace(target.sector, irrep=entry.irrep))

    def choose_irrep(self, index: int) -> int:
        problem, entry = self.problem, self.problem.entries[index]
        sector, sizes = entry.target.sector, entry.sizes
        if problem.active_space:
            closed, active = problem.active_space
            sizes = count_csfs(problem.integrals.irreps[active], sector.electrons - 2 * len(closed), sector.spin)

        def lowest_of(irreps: list[int], cmin: float) -> int:
            return lowest_irrep(problem.integrals, sector.electrons, sector.spin, irreps, cmin, self.resources)

        if entry.lowest:
            return lowest_of(np.flatnonzero(sizes >= entry.target.n_roots).tolist(), 0.0)
        # A single CSF is a poor witness, so a small calculation must confirm it.
        rival = lower_looking_irrep(problem, index, self.resources)
        if rival is not None and lowest_of([sector.irrep, rival], WARM_CMIN) == rival:
            self.resources.listener.warn(irrep_warning(problem, index, rival))
        return sector.irrep

    def search(self, indices: list[int]) -> OrbitalSearch:
        """The first of these entries keeps the journal."""
        problem, targets = self.problem, [self.target(index) for index in indices]
        journal = Journal(self.record.entries[indices[0]].trials, lambda: self.save(False))
        return OrbitalSearch(
            problem.integrals, problem.blocks, targets, problem.settings.selection.criterion, self.resources, journal
        )

    def start(self, index: int, cmin: float) -> None:
        """Gives the entry, and any that share its orbitals, a rotation and a first round."""
        orbitals, entries = self.problem.settings.orbitals, self.record.entries
        rotation = self.problem.permutation
        if orbitals.kind == "input":
            integrals = rotate(self.problem.integrals, rotation, self.resources)
            entries[index].round = self.target(index).warm_up(integrals, cmin, self.resources)
            entries[index].rotation = rotation
            return
        sharing = list(range(len(entries))) if orbitals.shared else [index]
        search, reorder = self.search(sharing), orbitals.order == "auto"
        made_at = orbitals.cmin or 0.0
        if orbitals.kind == "optimized":
            best = search.most_compact(rotation, made_at, reorder=reorder)
        else:
            # The ladder goes on from the last selection, which must not be tighter than its first step.
            dynamic = orbitals.schedule == "dynamic"
            thresholds = approach(cmin)[:2] if dynamic else approach(made_at)
            made_at = max(thresholds[-1], cmin)
            best = search.natural_by_stages(rotation, [*thresholds, made_at], reorder=reorder)
        for member, wave in zip(sharing, best.waves, strict=True):
            if not entries[member].steps:
                entries[member].rotation, entries[member].round = best.rotation, Round(wave, made_at)
        entries[sharing[0]].trials = []
        self.save(False)
