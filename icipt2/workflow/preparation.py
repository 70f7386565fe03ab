"""What precedes a state's ladder: its irrep, its orbitals and a first wave function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from ..files.record import RunRecord
from ..input.problem import Problem
from ..method.orbitals.attempts import Attempts
from ..method.orbitals.centres import Centres, find_centres
from ..method.orbitals.choice import approach, most_compact, natural_by_stages
from ..method.orbitals.rotations import rotate
from ..method.orbitals.strategies import BONDS_ACROSS, OrbitalContest
from ..method.orbitals.trials import Journal, Trial
from ..method.start.competition import THRESHOLDS, Competition, Outcome
from ..method.start.pool import lowest_diagonals
from ..method.start.target import Target
from ..method.start.verdict import Search, Verdict
from ..method.variational import Round
from ..model.results import RunnerUp
from ..model.space import count_csfs
from ..runtime.resources import Resources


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

    @cached_property
    def centres(self) -> Centres | None:
        return find_centres(self.problem.integrals, self.problem.electrons, self.problem.blocks, self.resources)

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

        def lowest_of(irreps: list[int], search: Search, cmin: float) -> Outcome:
            sectors = [replace(sector, irrep=irrep) for irrep in irreps]
            return Competition(problem.integrals, sectors, 1, search, self.resources).run(cmin)

        if entry.lowest:
            irreps = np.flatnonzero(sizes >= entry.target.n_roots).tolist()
            if len(irreps) == 1:
                return int(irreps[0])
            outcome = lowest_of(irreps, entry.target.search, 0.0)
            # Those of the winning irrep meet again in the search for the roots.
            losers = tuple(loser for loser in outcome.verdict.losers if loser.irrep != outcome.irrep)
            self.report(index, replace(outcome.verdict, losers=losers))
            return outcome.irrep
        # A single CSF is a poor witness, so a small calculation must confirm it.
        rival = lower_looking_irrep(problem, index, self.resources)
        if rival is not None and lowest_of([sector.irrep, rival], "quick", THRESHOLDS[0]).irrep == rival:
            self.resources.listener.warn(irrep_warning(problem, index, rival))
        return sector.irrep

    def report(self, index: int, verdict: Verdict) -> None:
        """Keeps the runners-up of a search, and warns if it ended before it was decided."""
        label = self.problem.source.numbering.label
        runners_up = [RunnerUp(index, **asdict(replace(loser, irrep=label(loser.irrep)))) for loser in verdict.losers]
        self.record.runners_up += [each for each in runners_up if each not in self.record.runners_up]
        if doubt := verdict.doubt(label):
            harder = "set `search: thorough`, or " * (self.problem.settings.search != "thorough")
            self.resources.listener.warn(
                f"state {index} may not be the lowest: {doubt}. To be sure, {harder}ask for more `roots`, "
                "or give each likely irrep an entry of `states`, in a new run"
            )
        if verdict.is_crowded:
            self.resources.listener.warn(
                f"state {index} has close roots: another coupling of its local spins lies about "
                f"{verdict.coupling_gap:.1e} Eh higher in a Heisenberg model from mean fields. Ask for more `roots` "
                "to have it too"
            )
        if verdict.has_close_placement:
            self.resources.listener.warn(
                f"state {index} has mixed valence, and another placement of its electrons on the atoms lies only "
                f"{verdict.placement_gap:.1e} Eh higher, which is too close to call. Ask for more `roots` to have both"
            )

    def attempts(self, indices: list[int]) -> Attempts:
        """The first of these entries keeps the journal."""
        problem, targets = self.problem, [self.target(index) for index in indices]
        journal = Journal(self.record.entries[indices[0]].trials, lambda: self.save(False))
        criterion = problem.settings.selection.criterion
        criterion = "ici" if criterion == "summed" else criterion  # whose smaller spaces judge orbitals as well
        return Attempts(
            problem.integrals, problem.blocks, targets, criterion, self.resources, journal, lambda: self.centres
        )

    def insist_on_symmetry(self, index: int) -> None:
        """Begin an entry again, with the orbitals that mix irreps on record as having lost the state."""
        self.resources.listener.note(f"state {index} has left its irrep, and starts again in symmetric orbitals")
        entry = self.record.entries[index]
        entry.steps, entry.rotation, entry.round, entry.analyses = [], None, None, []
        entry.trials = [Trial(BONDS_ACROSS, self.problem.permutation, [], 0.0)]

    def start(self, index: int, cmin: float) -> None:
        """Gives the entry, and any that share its orbitals, a rotation and a first round."""
        orbitals, entries = self.problem.settings.orbitals, self.record.entries
        rotation, shares = self.problem.permutation, self.problem.settings.shares_orbitals
        # Shared orbitals are made once: an entry that starts later, or again, takes those that another has.
        made = [entry.rotation for entry in entries if shares and entry.steps and entry.rotation is not None]
        if orbitals.kind == "input" or made:
            rotation = made[0] if made else rotation
            integrals = rotate(self.problem.integrals, rotation, self.resources)
            outcome = self.target(index).start(integrals, cmin, self.resources)
            entries[index].rotation, entries[index].round = rotation, outcome.last
            self.report(index, outcome.verdict)
            return
        sharing = list(range(len(entries))) if shares else [index]
        attempts, reorder = self.attempts(sharing), orbitals.order == "auto"
        made_at = orbitals.cmin or 0.0
        if orbitals.kind == "optimized":
            # Moments between states obey their selection rules only in symmetric orbitals.
            symmetric = orbitals.symmetric or shares
            contest = OrbitalContest(attempts, rotation, made_at, orbitals.cycles or 0, reorder, symmetric)
            best = most_compact(contest, self.problem.orbital_accuracy)
        else:
            # The ladder goes on from the last selection, which must not be tighter than its first step.
            dynamic = orbitals.schedule == "dynamic"
            thresholds = approach(cmin)[:2] if dynamic else approach(made_at)
            made_at = max(thresholds[-1], cmin)
            best = natural_by_stages(attempts, rotation, [*thresholds, made_at], reorder=reorder)
        for member, wave in zip(sharing, best.waves, strict=True):
            entries[member].rotation, entries[member].round = best.rotation, Round(wave, made_at)
        if len(best.verdicts) == len(sharing):  # not so in a trial that format 1 began
            for member, verdict in zip(sharing, best.verdicts, strict=True):
                self.report(member, verdict)
        entries[sharing[0]].trials = []
        self.save(False)
