"""What precedes a state's ladder: its irrep, its orbitals and a first wave function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from ..files.record import RunRecord, StepRecord
from ..input.problem import Problem
from ..method.engine import MANY_OPEN, open_shells
from ..method.orbitals.attempts import Attempts
from ..method.orbitals.centres import Centres, find_centres
from ..method.orbitals.choice import approach, most_compact, natural_by_stages
from ..method.orbitals.rotations import rotate
from ..method.orbitals.strategies import UNSYMMETRIC_BONDS, OrbitalContest
from ..method.orbitals.trials import KNOWN_STATES, NEIGHBOUR, Journal, Trial
from ..method.start.competition import Competition, Outcome
from ..method.start.policy import SEARCH
from ..method.start.pool import lowest_diagonals
from ..method.start.target import Target
from ..method.start.verdict import Search, Verdict
from ..method.symmetry.labels import term_table, terms_of
from ..method.variational import Round
from ..model.arrays import Floats
from ..model.point_groups import PointGroup, TermTable
from ..model.results import RunnerUp
from ..model.space import WaveFunction, count_csfs
from ..runtime.resources import Resources
from .molecular import point_group_of
from .neighbours import neighbours_trial

# Offers the record for saving; with True it must be saved.
Save = Callable[[bool], None]


def lower_looking_irrep(problem: Problem, index: int, resources: Resources) -> int | None:
    """Return an irrep whose best CSF is below that of the file's ISYM, if the input named none."""
    entry = problem.entries[index]
    sector = entry.target.sector
    if entry.irrep_given or entry.lowest or np.count_nonzero(entry.sizes) == 1:
        return None
    energies = lowest_diagonals(problem.integrals, sector.electrons, sector.spin, resources)
    return int(energies.argmin()) if energies.min() < energies[sector.irrep] - 1e-6 else None


def irrep_warning(problem: Problem, index: int, lower: int) -> str:
    """Return the warning that another irrep looks lower than the file's default."""
    label = problem.source.numbering.label
    cause = (
        "An SCF can end in another state"
        if problem.source.molecule
        else "Some programs write ISYM=1 whatever the state"
    )
    return (
        f"state {index} is in irrep {label(problem.entries[index].target.sector.irrep)}, the default from "
        f"{problem.source.name}, but irrep {label(lower)} looks lower. {cause}: "
        f"set `irrep: {label(lower)}` or `irrep: lowest` under `states`"
    )


@dataclass(frozen=True)
class Preparation:
    """What gives each ladder its irrep, its orbitals and its first wave function. It saves as it goes."""

    problem: Problem
    record: RunRecord
    resources: Resources
    save: Save
    neighbour: RunRecord | None = None

    def in_group(self, record: RunRecord, resources: Resources, save: Save) -> Preparation:
        """Return the preparation of a group of the workers, with all that is known of the symmetry and the atoms."""
        own = replace(self, record=record, resources=resources, save=save)
        vars(own).update(vars(self) | vars(own))
        return own

    def hold_once(self, steps: list[StepRecord]) -> None:
        """Move the large wave functions of steps that all ranks have into the memory that a node's ranks share."""
        for step in steps:
            step.wave = step.wave.held_by(self.resources.communicator.team_for(step.wave.n_bytes))

    @cached_property
    def point_group(self) -> PointGroup | None:
        """The whole point group over the correlated orbitals, or None if none is known."""
        return point_group_of(self.problem, self.resources)

    @cached_property
    def term_table(self) -> TermTable | None:
        """The terms of that group, with the irreps of their components."""
        integrals, group = self.problem.integrals, self.point_group
        table = term_table(group, integrals.irreps, integrals.one_electron) if group else None
        return self.resources.communicator.broadcast(table)

    def terms(self, wave: WaveFunction, rotation: Floats, irrep: int) -> list[str | None]:
        """Return the term of each root of that irrep, or None where it is in doubt."""
        table, group = self.term_table, self.point_group
        if table is None or group is None:
            return [None] * wave.n_roots
        possible = [term for term, irreps in table.components.items() if irrep in irreps]
        if len(possible) == 1 and len(table.components) == len(table.dimensions):
            return [possible[0]] * wave.n_roots
        return self.resources.communicator.on_first_rank(lambda: terms_of(wave, group.rotated(rotation)))

    @cached_property
    def centres(self) -> Centres | None:
        """The atoms of a metal cluster, or None if the molecule is no cluster."""
        return find_centres(self.problem.integrals, self.problem.electrons, self.problem.blocks, self.resources)

    def target(self, index: int) -> Target:
        """Return what a ladder asks for, once its irrep is known."""
        entry = self.record.entries[index]
        target = self.problem.entries[entry.item].target
        if entry.irrep is None:
            entry.irrep = self.choose_irrep(index)
            self.save(False)
        sector, n_roots = replace(target.sector, irrep=entry.irrep), entry.n_roots or target.n_roots
        return replace(target, sector=sector, n_roots=n_roots, group=lambda: self.point_group)

    def choose_irrep(self, index: int) -> int:
        """Return an entry's irrep: the given one, or with `lowest` the winner of a search over all."""
        problem, entry = self.problem, self.problem.entries[index]
        sector, sizes = entry.target.sector, entry.sizes
        if problem.active_space:
            closed, active = problem.active_space
            sizes = count_csfs(problem.integrals.irreps[active], sector.electrons - 2 * len(closed), sector.spin)

        def lowest_of(irreps: list[int], search: Search, cmin: float) -> Outcome:
            sectors = [replace(sector, irrep=irrep) for irrep in irreps]
            return Competition(problem.integrals, sectors, 1, search, self.resources, lambda: self.point_group).run(
                cmin
            )

        if entry.lowest:
            irreps = np.flatnonzero(sizes >= entry.target.n_roots).tolist()
            if table := self.term_table:
                irreps = table.representatives(irreps)
            if len(irreps) == 1:
                return int(irreps[0])
            outcome = lowest_of(irreps, entry.target.search, 0.0)
            # Those of the winning irrep meet again in the search for the roots.
            losers = tuple(loser for loser in outcome.verdict.losers if loser.irrep != outcome.irrep)
            self.report(index, replace(outcome.verdict, losers=losers))
            return outcome.irrep
        # A single CSF is a poor witness, so a small calculation must confirm it.
        rival = lower_looking_irrep(problem, index, self.resources)
        if rival is not None and lowest_of([sector.irrep, rival], "quick", SEARCH.cmins[0]).irrep == rival:
            self.resources.listener.warn(irrep_warning(problem, index, rival))
        return sector.irrep

    def report(self, index: int, verdict: Verdict) -> None:
        """Keep the runners-up of a search, and warn if it ended before it was decided."""
        label, item, name = (
            self.problem.source.numbering.label,
            self.record.entries[index].item,
            self.record.name_of(index),
        )
        runners_up = [RunnerUp(item, **asdict(replace(loser, irrep=label(loser.irrep)))) for loser in verdict.losers]
        self.record.runners_up += [each for each in runners_up if each not in self.record.runners_up]
        if reason := verdict.warning(label):
            harder = "set `search: thorough`, or " * (self.problem.settings.search != "thorough")
            self.resources.listener.warn(
                f"{name} may not be the lowest: {reason}. To be sure, {harder}ask for more `roots`, "
                "or give each likely irrep an entry of `states`, in a new run"
            )
        if verdict.is_crowded:
            self.resources.listener.warn(
                f"{name} has close roots: another coupling of its local spins lies about "
                f"{verdict.coupling_gap:.1e} Eh higher in a Heisenberg model from mean fields. Ask for more `roots` "
                "to have it too"
            )
        if verdict.has_close_placement:
            self.resources.listener.warn(
                f"{name} has mixed valence, and another placement of its electrons on the atoms lies only "
                f"{verdict.placement_gap:.1e} Eh higher, which is too close to call. Ask for more `roots` to have both"
            )

    def attempts(self, indices: list[int]) -> Attempts:
        """Return what tries orbitals for these ladders together. The first of them keeps the journal."""
        problem, targets = self.problem, [self.target(index) for index in indices]
        journal = Journal(self.record.entries[indices[0]].trials, lambda: self.save(False))
        criterion = problem.settings.selection.criterion
        criterion = "ici" if criterion == "summed" else criterion  # whose smaller spaces judge orbitals as well
        return Attempts(
            problem.integrals, problem.blocks, targets, criterion, self.resources, journal, lambda: self.centres
        )

    def insist_on_symmetry(self, index: int) -> None:
        """Begin an entry again, with the orbitals that mix irreps on record as having lost the state."""
        self.resources.listener.note(
            f"{self.record.name_of(index)} has left its irrep, and starts again in symmetric orbitals"
        )
        entry = self.record.entries[index]
        entry.steps, entry.rotation, entry.round, entry.analyses = [], None, None, []
        entry.trials = [Trial(name, self.problem.permutation, [], 0.0) for name in (UNSYMMETRIC_BONDS, NEIGHBOUR)]

    def start(self, index: int, cmin: float) -> None:
        """Give a ladder, and any that share its orbitals, a rotation and a first round."""
        orbitals, entries = self.problem.settings.orbitals, self.record.entries
        rotation, shares = self.problem.permutation, self.problem.settings.shares_orbitals
        # Shared orbitals are made once: an entry that starts later, or again, takes those that another has.
        made = [entry.rotation for entry in entries if shares and entry.steps and entry.rotation is not None]
        if orbitals.kind == "input" or made:
            rotation = made[0] if made else rotation
            integrals = rotate(self.problem.integrals, rotation, self.resources)
            outcome = self.target(index).in_orbitals(rotation).start(integrals, cmin, self.resources)
            entries[index].rotation, entries[index].round = rotation, outcome.last
            self.report(index, outcome.verdict)
            return
        sharing = self.record.ladders if shares else [index]
        attempts, reorder = self.attempts(sharing), orbitals.order == "auto"
        made_at = orbitals.cmin or 0.0
        if orbitals.kind == "optimized":
            # Moments between states obey their selection rules only in symmetric orbitals.
            symmetric = orbitals.symmetric or shares
            contest = OrbitalContest(attempts, rotation, made_at, orbitals.cycles or 0, reorder, symmetric)
            contest.known, contest.neighbour = self.known_states(sharing), self.neighbours_states(sharing)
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
        for member in sharing:
            entries[member].trials = []
        self.save(False)

    def known_states(self, sharing: list[int]) -> Trial | None:
        """Return these ladders' states from the search over irreps, unless other orbitals may do better."""
        trials = (trial for index in sharing for trial in self.record.entries[index].trials)
        waves = [trial.waves[0] for trial in trials if trial.name == KNOWN_STATES]
        is_whole = len(waves) == len(sharing) and all(open_shells(wave) < MANY_OPEN for wave in waves)
        return Trial(KNOWN_STATES, self.problem.permutation, waves, 0.0) if is_whole else None

    def neighbours_states(self, sharing: list[int]) -> Trial | None:
        """Return the orbitals and states that these ladders have at the neighbouring point of a scan."""
        if not (neighbour := self.neighbour):
            return None
        ladders = [(self.record.entries[index].item, self.target(index).sector.irrep) for index in sharing]
        return self.resources.communicator.on_first_rank(lambda: neighbours_trial(neighbour, self.problem, ladders))
