"""One competition between all starts, at falling thresholds, until the lowest roots are clear.

The order of states in a small space is often wrong, and selection for one state never finds another that
H does not lead to. So every candidate relaxes in a space of its own and is judged by E_var + E_PT2. A root
drops out once it lies clearly above the wanted ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats
from ...model.integrals import Integrals
from ...model.point_groups import PointGroup
from ...model.space import WaveFunction
from ...runtime.groups import map_side_by_side
from ...runtime.resources import Resources
from ...runtime.trace import stage
from ..engine import WALK_COST, Engine, Sector
from ..solver.eigensolver import roots_from_noise, solve_dense, with_further_roots
from ..solver.roots import Lowest
from ..symmetry.labels import are_components
from ..variational import Round, Variational
from .candidates import Candidate, Survey, Terrain, is_spread, start_size
from .contenders import SAME_STATE, TIE, Contender, Standings
from .pool import Pool
from .starts import STARTS, Start
from .verdict import EFFORTS, Loser, Search, Verdict

# The first is where a start of Cr2 has a few hundred CSFs. Each costs two to four times the one before.
THRESHOLDS = (1e-2, 4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4, 1e-4, 5e-5)
GROWTH = 3.0  # of a space, from one of these to the next
# Spread candidates enter here, and from here on two roots can be told to be degenerate.
FINE_CMIN = 1e-3
# Eigenvalues of a start this close are one cluster. A term that is split further is completed by widening.
CLUSTER_GAP = 1e-3
# A start with this weight in a relaxed root is in its space with all that relaxes it, so it has had its chance.
SEEN_WEIGHT = 0.01
N_RUNNERS_UP = 5


@dataclass(frozen=True)
class Outcome:
    last: Round
    irrep: int
    verdict: Verdict


@dataclass(frozen=True)
class Found:
    """The roots of one irrep that may be among the wanted ones, with all below them. `totals` include PT2."""

    irrep: int
    wave: WaveFunction
    totals: Floats
    uncertainties: Floats


def past_cluster(energies: Floats, least: int, most: int) -> int:
    """A count of roots from `least` up that splits no cluster, or else `most`."""
    ends = least + np.flatnonzero(np.diff(energies[least - 1 : most + 1]) > CLUSTER_GAP)
    return int(min(ends.min(initial=most), len(energies)))


def _solver_on(engine: Engine) -> Variational:
    return Variational(engine, Lowest(), "ici", 0.8)


class Competition:
    """Among the states of one spin and of one or more irreps. Making it relaxes the lowest CSFs, and no more."""

    @stage("search")
    def __init__(
        self,
        integrals: Integrals,
        sectors: Sequence[Sector],
        n_roots: int,
        search: Search,
        resources: Resources,
        group: Callable[[], PointGroup | None] = lambda: None,
    ) -> None:
        self.group, self.communicator = group, resources.communicator
        electrons, spin, irreps = sectors[0].electrons, sectors[0].spin, [sector.irrep for sector in sectors]
        self.n_roots, self.effort, self.cmin = n_roots, EFFORTS[search], THRESHOLDS[0]
        self.pool = Pool.of(integrals, electrons, spin, irreps, resources)
        self.solver = _solver_on(self.pool.engine)
        self.contenders: list[Contender] = []
        self.losers: list[Loser] = []
        self.seen: list[WaveFunction] = []
        self.n_entered, self.exhausted, self.invited = 0, False, False
        self.pool.descend(irreps, start_size(n_roots))
        for irrep in irreps:
            space = self.pool.lowest_csfs(start_size(n_roots), self.pool.irreps == irrep)
            self.enter("lowest CSFs", irrep, self.roots_of(Candidate(space, spare=3 + n_roots // 2), np.inf))
        terrain = Terrain(self.pool)
        self.surveys = [Survey(terrain, sector, n_roots, wave) for sector, wave in zip(sectors, self.seen, strict=True)]

    def standings(self) -> Standings:
        return Standings(self.contenders, self.n_roots, self.effort.caution, self.cmin)

    def pace(self) -> tuple[float, float]:
        """The winners' mean E_var, and what PT2 would add to it."""
        standings = self.standings()
        return float(standings.roots.energies[standings.winners].mean()), float(
            standings.falls[standings.winners].mean()
        )

    def roots_of(self, candidate: Candidate, room: float) -> WaveFunction:
        """The wanted and spare roots of a start, but none that lies more than `room` above its lowest."""
        count = self.n_roots + candidate.spare
        if candidate.roots:
            return candidate.roots
        if candidate.spread:
            return roots_from_noise(self.solver.hamiltonian, candidate.space, count)
        spectrum = solve_dense(self.solver.hamiltonian, candidate.space)
        if candidate.spare:
            count = past_cluster(spectrum.energies, count, max(count, self.n_roots + self.effort.spare_roots // 2))
        return spectrum.roots(slice(min(count, np.count_nonzero(spectrum.energies <= spectrum.energies[0] + room))))

    def enter(self, name: str, irrep: int, start: WaveFunction) -> bool:
        """Relaxes a start. False if it turned into states that are known."""
        last = Round(start, self.cmin)
        while not last.is_final:
            last = self.solver.next_round(last, self.cmin)
            if self.weight_in([each.last.wave for each in self.contenders], last.wave) > (1 + SAME_STATE) / 2:
                return False
        self.seen.append(last.wave)
        self.contenders.append(Contender(name, irrep, last, np.zeros((0, 4))).judged(self.pool.engine, last))
        return True

    @staticmethod
    def weight_in(known: list[WaveFunction], wave: WaveFunction) -> float:
        """That of the root which the known wave functions hold least of."""
        weights = [(wave.overlaps(each) ** 2).sum(axis=1) for each in known]
        return float(np.max(weights, axis=0).min()) if known else 0.0

    @stage("search")
    def invite_compact(self) -> None:
        if not self.invited:
            self.invite(late=False)
        self.invited = True

    def invite(self, *, late: bool) -> None:
        """A new leader has new neighbours, so the starts are asked until none of them brings one."""
        for survey in self.surveys:
            while sum(self.try_start(idea, survey) for idea in STARTS if idea.late == late):
                pass

    def try_start(self, idea: Start, survey: Survey) -> bool:
        """Relax the candidates of one idea while they keep up. Return whether one of them is among the winners."""
        standings, irrep, misses, found = self.standings(), survey.sector.irrep, 0.0, False
        own = standings.order[[self.contenders[at].irrep == irrep for at in standings.owners[standings.order]]]
        if not len(own):
            return False
        survey.leaders = standings.wave_of(own[: max(1, np.count_nonzero(standings.contending[own]))])
        leading, total = int(np.abs(survey.leaders.coefficients[0]).argmax()), standings.totals[own[0]]
        correlation = max(self.pool.engine.diagonal(survey.leaders.space, slice(leading, leading + 1))[0] - total, 0)
        # An irrep whose leader is that far behind is not searched; the wanted roots are those of all irreps.
        reach = TIE + self.effort.reach * correlation - total
        for candidate in idea.candidates(survey) if standings.cut + reach >= 0 and idea.applies(survey) else []:
            room = standings.cut + reach - candidate.rise
            if room < 0 or misses >= self.effort.patience:
                break
            start = self.roots_of(candidate, room)
            if self.weight_in(self.seen, start) > (SAME_STATE if candidate.spread or candidate.spare else SEEN_WEIGHT):
                misses += 0.25
                continue
            if self.n_entered >= self.effort.candidates * len(self.surveys):
                self.exhausted |= found
                break
            self.n_entered += 1
            leads = self.enter(idea.name, irrep, start)
            standings = self.standings()
            leads = leads and bool((standings.owners[standings.winners] == len(self.contenders) - 1).any())
            found, misses = found or leads, 0 if leads else misses + 1
        return found

    def advanced(self, resources: Resources, index: int) -> Contender:
        """Return a contender at the current threshold, and with further roots if all that it has can still win."""
        contender, engine = self.contenders[index], self.pool.engine
        solver = self.solver if resources is engine.resources else _solver_on(engine.using(resources))
        last, wave = contender.last, contender.last.wave
        most = min(self.n_roots + max(self.effort.spare_roots, self.n_roots // 2 + 6), len(wave.space))
        if contender.open_ended and self.n_roots <= wave.n_roots < most and wave.n_roots > 1:
            last = Round(with_further_roots(solver.hamiltonian, wave, min(wave.n_roots + 3, most)), last.cmin)
        return contender.judged(solver.engine, solver.settle(last, self.cmin))

    def cost_of(self, contender: Contender) -> float:
        """In coefficients of CSFs with few open shells."""
        wave = contender.last.wave
        return wave.coefficients.size * (1 + WALK_COST * self.pool.engine.walked_share(wave.space))

    def is_decided(self, standings: Standings, cmin: float) -> bool:
        if self.cmin <= FINE_CMIN:
            return all(standings.is_tie(root) for root in standings.rivals)
        if len(standings.rivals) or self.leading_survey(standings).lacks_couplings:
            return False
        return cmin > FINE_CMIN or not is_spread(standings.wave_of(standings.winners))

    def leading_survey(self, standings: Standings) -> Survey:
        irrep = self.contenders[standings.owners[standings.winners[0]]].irrep
        return next(survey for survey in self.surveys if survey.sector.irrep == irrep)

    def note_losers(self, standings: Standings, *, final: bool) -> None:
        last_wanted = standings.winners[-1]
        for root in standings.order[self.n_roots :]:
            if final or not standings.contending[root]:
                owner = self.contenders[standings.owners[root]]
                gap, doubt = float(standings.gaps[root, last_wanted]), float(standings.doubts[root, last_wanted])
                undecided = bool(standings.contending[root]) and gap + TIE < doubt and not standings.is_tie(root)
                self.losers.append(Loser(owner.name, owner.irrep, self.cmin, gap, doubt, undecided))

    def replenished(self) -> Standings:
        """Return the standings, with further roots if some have turned into the same state and too few are left."""
        while (missing := self.n_roots - len((standings := self.standings()).order)) > 0:
            roomy = [each for each in self.contenders if each.last.wave.n_roots < len(each.last.wave.space)]
            if not roomy:
                break
            largest = max(roomy, key=lambda each: each.last.wave.n_roots)
            wave = largest.last.wave
            wave = with_further_roots(self.solver.hamiltonian, wave, min(wave.n_roots + missing, len(wave.space)))
            wider = largest.judged(self.pool.engine, self.solver.settle(Round(wave, self.cmin), self.cmin))
            self.contenders = [wider if each is largest else each for each in self.contenders]
        return standings

    def partners(self, standings: Standings) -> list[int]:
        """Return the rivals that are further components of the last wanted level, and so no other answer."""
        if not len(standings.rivals) or self.cmin == THRESHOLDS[0] or (group := self.group()) is None:
            return []
        found = []
        for rival in standings.rivals.tolist():
            close = standings.winners[
                standings.gaps[rival, standings.winners] <= standings.doubts[rival, standings.winners]
            ]
            if len(close) and all(are_components(standings.wave_of(np.array([own, rival])), group) for own in close):
                found.append(rival)
        return self.communicator.broadcast(found)

    def compete(self, cmin: float, last_cmin: float) -> Standings:
        """Return the standings once they are clear, at `last_cmin`, or when the effort has run out."""
        self.invite_compact()
        for self.cmin in THRESHOLDS:
            if self.cmin < THRESHOLDS[0]:
                sizes = [GROWTH * self.cost_of(contender) for contender in self.contenders]
                self.contenders = map_side_by_side(self.pool.engine.resources, sizes, self.advanced)
            if self.cmin == FINE_CMIN:
                self.invite(late=True)
            standings = self.replenished()
            standings.withdraw(self.partners(standings))
            survivors = standings.survivors()
            final = (
                self.is_decided(standings, cmin)
                or self.cmin <= last_cmin
                or sum(map(self.cost_of, survivors)) > self.effort.coefficients
            )
            self.note_losers(standings, final=final)
            if final:
                break
            self.contenders = survivors
        return standings

    @stage("search")
    def census(self, *, decide: bool) -> list[Found]:
        """Return the winners and their rivals by irrep. Unless it must `decide`, a close contest is left open."""
        standings = self.compete(FINE_CMIN, self.effort.last_cmin if decide else FINE_CMIN)
        irreps = np.array([contender.irrep for contender in self.contenders])[standings.owners]
        uncertainties = self.effort.caution * (np.diag(standings.doubts) + self.cmin) / 2

        def found() -> Iterator[Found]:
            for irrep in np.unique(irreps[standings.contending]).tolist():
                own = standings.order[irreps[standings.order] == irrep]
                own = own[np.argsort(standings.roots.energies[own].round(9), kind="stable")]
                own = own[: np.flatnonzero(standings.contending[own]).max() + 1]
                yield Found(irrep, standings.wave_of(own), standings.totals[own], uncertainties[own])

        return list(found())

    @stage("search")
    def run(self, cmin: float) -> Outcome:
        """The winners at a threshold no tighter than cmin. A close contest is decided at tighter ones."""
        standings = self.compete(cmin, self.effort.last_cmin)
        winners = standings.winners[np.argsort(standings.roots.energies[standings.winners], kind="stable")]
        losers = sorted(self.losers, key=lambda loser: (not loser.undecided, loser.gap))[:N_RUNNERS_UP]
        survey = self.leading_survey(standings)
        verdict = Verdict(tuple(losers), self.exhausted, survey.model.next_gap if survey.model else None)
        return Outcome(Round(standings.wave_of(winners), max(cmin, self.cmin)), survey.sector.irrep, verdict)
