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
from .candidates import Candidate, OrbitalSets, Survey, is_spread, start_size
from .contenders import Contender, Standings
from .policy import SEARCH
from .pool import ConfigurationPool
from .starts import STARTS, Start
from .verdict import EFFORTS, Loser, Search, Verdict


@dataclass(frozen=True)
class Outcome:
    """The winners of a search as a round of selection, with their irrep and what is known of the losers."""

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
    """Return a count of roots from `least` up that splits no nearly degenerate set, or else `most`."""
    ends = least + np.flatnonzero(np.diff(energies[least - 1 : most + 1]) > SEARCH.cluster_gap)
    return int(min(ends.min(initial=most), len(energies)))


def _solver_on(engine: Engine) -> Variational:
    return Variational(engine, Lowest(), "ici", SEARCH.similarity)


class Competition:
    """The search for the lowest states of one spin, in one or more irreps.

    The constructor only relaxes each irrep's lowest CSFs. `cmin` is the threshold that the search has reached.
    """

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
        self.n_roots, self.effort, self.cmin = n_roots, EFFORTS[search], SEARCH.cmins[0]
        self.pool = ConfigurationPool.of(integrals, electrons, spin, irreps, resources)
        self.solver = _solver_on(self.pool.engine)
        self.contenders: list[Contender] = []
        self.losers: list[Loser] = []
        self.seen: list[WaveFunction] = []
        self.n_entered, self.exhausted, self.has_tried_early_starts = 0, False, False
        self.pool.descend(irreps, start_size(n_roots))
        for irrep in irreps:
            space = self.pool.lowest_csfs(start_size(n_roots), self.pool.irreps == irrep)
            self.enter("lowest CSFs", irrep, self.roots_of(Candidate(space, spare=3 + n_roots // 2), np.inf))
        orbital_sets = OrbitalSets(self.pool)
        self.surveys = [
            Survey(orbital_sets, sector, n_roots, wave) for sector, wave in zip(sectors, self.seen, strict=True)
        ]

    def standings(self) -> Standings:
        """Return the present ranking of all roots."""
        return Standings(self.contenders, self.n_roots, self.effort.caution, self.cmin)

    def first_energies(self) -> tuple[float, float]:
        """Return the winners' mean E_var, and the mean size of their PT2 energies."""
        standings = self.standings()
        return float(standings.roots.energies[standings.winners].mean()), float(
            standings.pt2_sizes[standings.winners].mean()
        )

    def roots_of(self, candidate: Candidate, room: float) -> WaveFunction:
        """Return the wanted and spare roots of a start, as its first wave function.

        Of a densely solved one, no root is kept that lies more than `room` above the lowest.
        """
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
        """Relax a start by selection and add it to the contenders. Return False if it turned into known states."""
        last = Round(start, self.cmin)
        while not last.is_final:
            last = self.solver.next_round(last, self.cmin)
            if self.weight_in([each.last.wave for each in self.contenders], last.wave) > (1 + SEARCH.same_state) / 2:
                return False
        self.seen.append(last.wave)
        self.contenders.append(Contender(name, irrep, last).judged(self.pool.engine, last))
        return True

    @staticmethod
    def weight_in(known: list[WaveFunction], wave: WaveFunction) -> float:
        """Return the least weight that any root of `wave` has in the best of the known wave functions."""
        weights = [(wave.overlaps(each) ** 2).sum(axis=1) for each in known]
        return float(np.max(weights, axis=0).min()) if known else 0.0

    @stage("search")
    def try_early_starts(self) -> None:
        """Try the starts that suit the first cmin, once."""
        if not self.has_tried_early_starts:
            self.try_starts(late=False)
        self.has_tried_early_starts = True

    def try_starts(self, *, late: bool) -> None:
        """Try the early or the late starts until none brings a new leader, which would have new neighbours."""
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
        # A candidate may fall below the irrep's leader by this much, and must then reach the last wanted root.
        lowest_hope = total - SEARCH.tie - self.effort.reach * correlation
        for candidate in idea.candidates(survey) if lowest_hope <= standings.cut and idea.applies(survey) else []:
            room = standings.cut - lowest_hope - candidate.rise
            if room < 0 or misses >= self.effort.patience:
                break
            start = self.roots_of(candidate, room)
            if self.weight_in(self.seen, start) > (
                SEARCH.same_state if candidate.spread or candidate.spare else SEARCH.seen_weight
            ):
                misses += SEARCH.repeat_miss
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
        """Return a contender's size, in coefficients of CSFs with few open shells."""
        wave = contender.last.wave
        return wave.coefficients.size * (1 + WALK_COST * self.pool.engine.untabulated_share(wave.space))

    def is_decided(self, standings: Standings, target_cmin: float) -> bool:
        """Return whether tighter thresholds could no longer change the winners of a ladder from `target_cmin`."""
        if self.cmin <= SEARCH.fine_cmin:
            return all(standings.is_tie(root) for root in standings.rivals)
        if len(standings.rivals) or self.leading_survey(standings).lacks_couplings:
            return False
        return target_cmin > SEARCH.fine_cmin or not is_spread(standings.wave_of(standings.winners))

    def leading_survey(self, standings: Standings) -> Survey:
        """Return the survey of the irrep that has the lowest root."""
        irrep = self.contenders[standings.owners[standings.winners[0]]].irrep
        return next(survey for survey in self.surveys if survey.sector.irrep == irrep)

    def note_losers(self, standings: Standings, *, final: bool) -> None:
        """Record the roots that have dropped out, or at the end all but the winners, with their gaps."""
        last_wanted = standings.winners[-1]
        for root in standings.order[self.n_roots :]:
            if final or not standings.contending[root]:
                owner = self.contenders[standings.owners[root]]
                gap, uncertainty = (
                    float(standings.gaps[root, last_wanted]),
                    float(standings.uncertainties[root, last_wanted]),
                )
                undecided = (
                    bool(standings.contending[root]) and gap + SEARCH.tie < uncertainty and not standings.is_tie(root)
                )
                self.losers.append(Loser(owner.name, owner.irrep, self.cmin, gap, uncertainty, undecided))

    def replenish(self) -> Standings:
        """Add roots to a contender if too few are left, as when two turn into one state. Return the standings."""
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
        if not len(standings.rivals) or self.cmin == SEARCH.cmins[0] or (group := self.group()) is None:
            return []
        found = []
        for rival in standings.rivals.tolist():
            close = standings.winners[
                standings.gaps[rival, standings.winners] <= standings.uncertainties[rival, standings.winners]
            ]
            if len(close) and all(are_components(standings.wave_of(np.array([own, rival])), group) for own in close):
                found.append(rival)
        return self.communicator.broadcast(found)

    def compete(self, cmin: float, last_cmin: float) -> Standings:
        """Return the standings once they are clear, at `last_cmin`, or when the effort has run out."""
        self.try_early_starts()
        for threshold in SEARCH.cmins:
            self.cmin = threshold
            if self.cmin < SEARCH.cmins[0]:
                sizes = [SEARCH.growth * self.cost_of(contender) for contender in self.contenders]
                self.contenders = map_side_by_side(self.pool.engine.resources, sizes, self.advanced)
            if self.cmin == SEARCH.fine_cmin:
                self.try_starts(late=True)
            standings = self.replenish()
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
    def winners_by_irrep(self, *, decide: bool) -> list[Found]:
        """Return the winners and their rivals by irrep. Unless it must `decide`, a close contest is left open."""
        standings = self.compete(SEARCH.fine_cmin, self.effort.last_cmin if decide else SEARCH.fine_cmin)
        irreps = np.array([contender.irrep for contender in self.contenders])[standings.owners]
        uncertainties = self.effort.caution * (np.diag(standings.uncertainties) + self.cmin) / 2

        def found() -> Iterator[Found]:
            for irrep in np.unique(irreps[standings.contending]).tolist():
                own = standings.order[irreps[standings.order] == irrep]
                own = own[np.argsort(standings.roots.energies[own].round(9), kind="stable")]
                own = own[: np.flatnonzero(standings.contending[own]).max() + 1]
                yield Found(irrep, standings.wave_of(own), standings.totals[own], uncertainties[own])

        return list(found())

    @stage("search")
    def run(self, cmin: float) -> Outcome:
        """Return the winners at a threshold no tighter than cmin. A close contest is decided at tighter ones."""
        standings = self.compete(cmin, self.effort.last_cmin)
        winners = standings.winners[np.argsort(standings.roots.energies[standings.winners], kind="stable")]
        losers = sorted(self.losers, key=lambda loser: (not loser.undecided, loser.gap))[: SEARCH.runners_up]
        survey = self.leading_survey(standings)
        verdict = Verdict(tuple(losers), self.exhausted, survey.model.next_gap if survey.model else None)
        return Outcome(Round(standings.wave_of(winners), max(cmin, self.cmin)), survey.sector.irrep, verdict)
