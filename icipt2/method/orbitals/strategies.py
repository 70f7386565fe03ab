"""The sets of orbitals that compete to be the most compact, as one table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log

from ...model.arrays import Floats
from ..engine import MANY_OPEN, leading_occupations
from ..start.competition import Competition
from . import candidates
from .attempts import Attempts
from .coupling_order import cluster_orbitals
from .placement_contest import best_placement
from .policy import ORBITALS
from .trials import NEIGHBOUR, NO_FIRST_ENERGIES, FirstEnergies, Trial

CLUSTER, LOCALIZED, UNSYMMETRIC_BONDS = "cluster", "localized", "unsymmetric bond"


@dataclass
class OrbitalContest:
    """The trials so far. `rotation` gives the input's orbitals, and `symmetric` forbids mixing their irreps.

    The states may be `known` in those already. In a scan, the `neighbour` has orbitals and states of a nearby point.
    """

    attempts: Attempts
    rotation: Floats
    cmin: float
    cycles: int
    reorder: bool
    symmetric: bool
    known: Trial | None = None
    neighbour: Trial | None = None
    trials: list[Trial] = field(default_factory=list)

    @property
    def has_followed(self) -> bool:
        """Whether the states have been found in the neighbour's orbitals."""
        return any(trial.name == NEIGHBOUR and trial.waves for trial in self.trials)

    @property
    def is_as_compact_as_neighbour(self) -> bool:
        """Whether they need about as many CSFs there as they did at the neighbour, so that no other kind is tried.

        The sizes are put in classes, since a slow drift along a curve should not go unnoticed either.
        """
        if not self.has_followed or not self.neighbour:
            return False
        cmin, pair = 2 * self.cmin, (self.trials[0], self.neighbour)
        sizes = [sum(len(wave.pruned(cmin).space) for wave in trial.waves) for trial in pair]
        return len({int(log(size, ORBITALS.size_class)) for size in sizes}) == 1

    @property
    def price(self) -> float:
        """The energy that a CSF is worth, by which all trials are compared."""
        return next(trial.price for trial in self.trials if trial.waves)

    @property
    def leader(self) -> Trial:
        """The trial with the least E_var + price * CSFs."""
        return min(self.trials, key=lambda trial: round(trial.cost(self.price), 8))

    @property
    def first_energies(self) -> FirstEnergies:
        """The best E_var of any search at its first cmin, with its PT2. Later ones must keep up."""
        return min((trial.first_energies for trial in self.trials), default=NO_FIRST_ENERGIES)

    @cached_property
    def probes(self) -> tuple[Competition, Floats | None, Competition | None]:
        """The first start in the input's orbitals; and the mean field's orbitals with theirs, if they differ."""
        probe = self.attempts.probe(self.rotation)
        orbitals = candidates.mean_field(self.attempts, self.rotation, probe, reorder=self.reorder)
        return probe, orbitals, None if orbitals is None else self.attempts.probe(orbitals)

    def searched(self, name: str, orbitals: Floats, probe: Competition | None = None) -> Trial:
        """Return the trial of a new search for the states."""
        return self.attempts.unless_hopeless(name, orbitals, self.cmin, self.first_energies, probe)

    def carried(self, name: str, orbitals: Floats) -> Trial:
        """Return the trial of the leader's states. If they get lost they are searched for, unless irreps are mixed."""
        trial = self.attempts.carry(name, orbitals, self.cmin, self.leader)
        return trial if trial.waves or self.attempts.mixes_irreps(orbitals) else self.searched(name, orbitals)


@dataclass(frozen=True)
class Strategy:
    """One kind of orbitals: when it `applies`, and its `trial`, which is None if it is not worth the cost."""

    name: str
    applies: Callable[[OrbitalContest], bool]
    trial: Callable[[OrbitalContest, str], Trial | None]


def _neighbours(contest: OrbitalContest, name: str) -> Trial:
    assert contest.neighbour is not None
    attempts, rotation = contest.attempts, contest.neighbour.rotation
    if contest.known:
        return attempts.carry(name, rotation, contest.cmin, contest.known)
    return attempts.search(name, rotation, contest.cmin, contest.neighbour.waves[0])


def _cluster(contest: OrbitalContest, name: str) -> Trial | None:
    attempts, gap = contest.attempts, None
    if (centres := attempts.centres()) is None:
        return None
    if any(centres.carriers):
        orbitals, gap = best_placement(attempts, centres, contest.cycles)
        # Atoms of one orbital each have none that could hold on to a placement, and the search mixes them all.
        gap = gap if len(set(centres.open_atoms)) < len(centres.open_atoms) else None
    else:
        orbitals = cluster_orbitals(attempts.integrals, centres, attempts.resources)
    trial = contest.searched(name, orbitals)
    return replace(trial, verdicts=(replace(trial.verdicts[0], placement_gap=gap), *trial.verdicts[1:]))


def _input(contest: OrbitalContest, name: str) -> Trial:
    if contest.known:
        return contest.attempts.attempt(name, contest.rotation, contest.cmin, guide=contest.known)
    if not _seeks_lowest(contest):
        return contest.searched(name, contest.rotation)
    own, _, rival = contest.probes
    # In a poorer order than the cluster's, the search can spend minutes on its spin couplings, only to lose.
    is_dear = any(trial.n_csfs > ORBITALS.cheap_csfs for trial in contest.trials)
    lag, first_energies = (0.0, contest.first_energies) if is_dear else (ORBITALS.first_lag, NO_FIRST_ENERGIES)
    first_energies = min(first_energies, rival.first_energies() if rival else NO_FIRST_ENERGIES)
    return contest.attempts.unless_hopeless(name, contest.rotation, contest.cmin, first_energies, own, lag)


def _mean_field(contest: OrbitalContest, name: str) -> Trial | None:
    _, orbitals, probe = contest.probes
    return None if orbitals is None else contest.searched(name, orbitals, probe)


def _localized(contest: OrbitalContest, name: str) -> Trial | None:
    orbitals = candidates.localized(contest.attempts, contest.leader)
    return None if orbitals is None else contest.carried(name, orbitals)


def _natural(contest: OrbitalContest, name: str) -> Trial:
    return contest.carried(name, candidates.natural(contest.attempts, contest.leader, reorder=contest.reorder))


def _bonds(contest: OrbitalContest, name: str) -> Trial | None:
    orbitals = candidates.bonds(contest.attempts, contest.leader, symmetric=name != UNSYMMETRIC_BONDS)
    return None if orbitals is None else contest.carried(name, orbitals)


def _seeks_lowest(contest: OrbitalContest) -> bool:
    return not contest.attempts.targets[0].window


def _needs_search(contest: OrbitalContest) -> bool:
    return _seeks_lowest(contest) and not contest.has_followed


def _may_localize(contest: OrbitalContest) -> bool:
    """A cluster's orbitals are localized already, and only empty ones gain from a wave function to guide them."""
    leader = contest.leader
    return contest.reorder and (leader.name != CLUSTER or not leading_occupations(leader.waves[0]).all())


def _may_delocalize(contest: OrbitalContest) -> bool:
    """Natural orbitals would spread many open shells. That suits only parallel spins that nothing has localized."""
    leader = contest.leader
    is_parallel = leader.name not in (LOCALIZED, CLUSTER) and leader.open_shells == leader.waves[0].space.spin
    return leader.open_shells < MANY_OPEN or is_parallel


def _may_bond(contest: OrbitalContest) -> bool:
    leader = contest.leader
    return (
        contest.reorder
        and _seeks_lowest(contest)
        and leader.open_shells < MANY_OPEN
        and leader.name != UNSYMMETRIC_BONDS
    )


def _may_bond_unsymmetrically(contest: OrbitalContest) -> bool:
    return _may_bond(contest) and not contest.symmetric and bool(contest.attempts.integrals.irreps.any())


STRATEGIES = [
    Strategy(NEIGHBOUR, lambda contest: bool(contest.neighbour) and _seeks_lowest(contest), _neighbours),
    Strategy(CLUSTER, lambda contest: contest.reorder and _needs_search(contest), _cluster),
    Strategy("input", lambda contest: not contest.has_followed, _input),
    Strategy("mean-field", _needs_search, _mean_field),
    Strategy(LOCALIZED, _may_localize, _localized),
    Strategy("natural", _may_delocalize, _natural),
    Strategy(UNSYMMETRIC_BONDS, _may_bond_unsymmetrically, _bonds),
    Strategy("bond", _may_bond, _bonds),
]
