"""Trying one set of orbitals: a selection at a loose cmin, or as little of it as shows them to be hopeless."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals, subgroup_irreps
from ...model.space import N_IRREPS, WaveFunction
from ...runtime.resources import Resources
from ..engine import Engine
from ..properties.density import summed_density
from ..selection import Criterion
from ..start.candidates import is_spread
from ..start.competition import Competition
from ..start.policy import SEARCH
from ..start.target import Target
from ..tracking import diagonalize_in_blocks
from ..variational import ROUNDS, Ending, Round, Variational
from .carrying import are_same_states, carried_start, has_irrep
from .centres import Centres
from .policy import ORBITALS
from .rotations import rotate
from .trials import NO_FIRST_ENERGIES, FirstEnergies, Journal, Trial

# Trials are compared by their energies alone, which a residual changes in second order.
TRIAL_ENDING = Ending(0.05, 3e-3, 1e-4)


def _lags(probe: Competition, first_energies: FirstEnergies, factor: float) -> bool:
    return probe.first_energies()[0] > first_energies[0] + factor * (first_energies[1] + SEARCH.cmins[0])


@dataclass(frozen=True)
class Attempts:
    """What tries sets of orbitals for some states, by selecting in each.

    Orbitals mix only within `blocks`: irreps, divided further by the groups of the analysis.
    """

    integrals: Integrals
    blocks: Ints
    targets: Sequence[Target]
    criterion: Criterion
    resources: Resources
    journal: Journal
    centres: Callable[[], Centres | None] = lambda: None

    def blocks_of(self, rotation: Floats) -> Ints:
        """Return the block of each column, in the subgroup that the rotation leaves whole."""
        groups, irreps = np.divmod(self.blocks[np.abs(rotation).argmax(axis=0)], N_IRREPS)
        blocks: Ints = N_IRREPS * groups + subgroup_irreps(self.integrals.irreps, rotation)[irreps]
        return blocks

    def mixes_irreps(self, rotation: Floats) -> bool:
        """Return whether the orbitals of a rotation break any of the symmetry."""
        return len(set(subgroup_irreps(self.integrals.irreps, rotation))) < N_IRREPS

    def solver(self, integrals: Integrals, target: Target, wave: WaveFunction) -> Variational:
        """Return the variational solver for a target, around a wave function in these integrals."""
        engine = Engine.around(integrals, wave, self.resources)
        return Variational(engine, target.roots, self.criterion, ROUNDS.paper_similarity)

    def natural(self, rotation: Floats, waves: Sequence[WaveFunction]) -> tuple[Floats, Floats]:
        """Return the natural occupations and orbitals of all roots with equal weights, each in its old place."""
        density = np.sum([summed_density(wave, self.resources) for wave in waves], axis=0)
        density /= sum(wave.n_roots for wave in waves)
        occupations, turn = diagonalize_in_blocks(density, self.blocks_of(rotation))
        return occupations, rotation @ turn

    def probe(self, rotation: Floats) -> Competition:
        """Return the first target's search in these orbitals, once it has relaxed the lowest CSFs and no more."""
        rotation = self.resources.communicator.broadcast(rotation)
        integrals = rotate(self.integrals, rotation, self.resources)
        return self.target_in(rotation, 0).competition(integrals, self.resources)

    def target_in(self, rotation: Floats, index: int) -> Target:
        """Return a target for a search in these orbitals, with its irrep in the subgroup that they leave whole."""
        target = self.targets[index].in_orbitals(rotation)
        irrep = int(subgroup_irreps(self.integrals.irreps, rotation)[target.sector.irrep])
        return replace(target, sector=replace(target.sector, irrep=irrep))

    def search(self, name: str, rotation: Floats, cmin: float, start: WaveFunction | None = None) -> Trial:
        """Return the trial of a search in any orbitals. It has no waves if the lowest states are of other irreps.

        `start` competes too, for the first target.
        """
        probe = self.probe(rotation)
        if start and start.n_roots >= probe.n_roots:
            probe.enter(name, probe.surveys[0].sector.irrep, start.pruned(SEARCH.cmins[0]))
        # Unjournalled, so that no restart takes up a state before it has been checked.
        trial = replace(self, journal=Journal()).attempt(name, rotation, cmin, probe=probe)
        kept = all(
            has_irrep(wave, rotation, self.integrals.irreps, target.sector.irrep)
            for wave, target in zip(trial.waves, self.targets, strict=True)
        )
        return trial if self.resources.communicator.broadcast(kept) else Trial(name, rotation, [], 0.0)

    def unless_hopeless(
        self,
        name: str,
        rotation: Floats,
        cmin: float,
        first_energies: FirstEnergies,
        probe: Competition | None = None,
        lag: float = ORBITALS.first_lag,
    ) -> Trial:
        """Return the trial of a search in these orbitals; without waves if its start lags far behind the best."""
        if self.journal.find(name) is None and not self.targets[0].window:
            probe = probe or self.probe(rotation)
            if not _lags(probe, first_energies, lag):
                probe.try_early_starts()
            if _lags(probe, first_energies, min(lag, ORBITALS.lag)):
                self.resources.listener.note(
                    f"{name} orbitals: abandoned, E {probe.first_energies()[0]:.6f} at the start"
                )
                return Trial(name, rotation, [], 0.0)
        return self.attempt(name, rotation, cmin, probe=probe)

    def carry(self, name: str, rotation: Floats, cmin: float, leader: Trial) -> Trial:
        """Return the trial of the leader's states in other orbitals. It has no waves if they do not arrive."""
        rotation, lost = self.resources.communicator.broadcast(rotation), Trial(name, rotation, [], 0.0)
        # The leading configurations of a spread state do not tell it from others.
        if any(target.window for target in self.targets) or any(map(is_spread, leader.waves)):
            return lost
        integrals, turn = rotate(self.integrals, rotation, self.resources), rotation.T @ leader.rotation
        blocks = self.blocks_of(np.hstack([rotation, leader.rotation])).reshape(2, -1)
        same_block = np.equal.outer(*blocks).astype(float)
        waves = [carried_start(wave, turn, same_block, integrals, self.resources) for wave in leader.waves]
        # Unjournalled, so that no restart takes up a state before it has been checked.
        attempt = replace(self, journal=Journal()).attempt
        trial = attempt(name, rotation, cmin, guide=replace(leader, waves=waves), integrals=integrals)
        arrived = all(
            are_same_states(wave, before, turn) and has_irrep(wave, rotation, self.integrals.irreps, goal.sector.irrep)
            for wave, before, goal in zip(trial.waves, leader.waves, self.targets, strict=True)
        )
        return trial if self.resources.communicator.broadcast(arrived) else lost

    def attempt(
        self,
        name: str,
        rotation: Floats,
        cmin: float,
        *,
        guide: Trial | None = None,
        probe: Competition | None = None,
        integrals: Integrals | None = None,
    ) -> Trial:
        """Return the trial of a selection in these orbitals, from a search or from a guide in similar ones.

        `integrals` are those in these orbitals, if the caller has them already.
        """
        trial = self.journal.find(name) or Trial(
            name,
            self.resources.communicator.broadcast(rotation),
            [],
            0.0,
            verdicts=guide.verdicts if guide else (),
            first_energies=probe.first_energies() if probe else NO_FIRST_ENERGIES,
        )
        integrals = (
            probe.pool.integrals if probe else integrals or rotate(self.integrals, trial.rotation, self.resources)
        )
        for index in range(len(trial.waves), len(self.targets)):
            target, last = self.target_in(trial.rotation, index), trial.round
            if last is None and guide:
                solver = self.solver(integrals, target, guide.waves[index])
                last = solver.restart(guide.waves[index], cmin)
            else:
                if last is None:
                    outcome = probe.run(cmin) if probe and not index else target.start(integrals, cmin, self.resources)
                    last, trial = outcome.last, replace(trial, verdicts=(*trial.verdicts, outcome.verdict))
                solver = self.solver(integrals, target, last.wave)
            wave = solver.converge(last, cmin, TRIAL_ENDING, partial(self.keep_round, trial)).wave
            sizes = np.abs(wave.coefficients).max(axis=0)
            gaps = solver.engine.diagonal(wave.space)[sizes <= max(2 * cmin, sizes.min())] - wave.energies[0]
            price = trial.price + cmin**2 * float(np.abs(gaps).mean()) / len(self.targets)
            trial = replace(trial, waves=[*trial.waves, wave], price=price, round=None)
        self.resources.listener.note(
            f"{name} orbitals: {trial.n_csfs:,} CSFs, E {trial.cost(0):.6f} at cmin {cmin:.1e}"
        )
        return trial

    def keep_round(self, trial: Trial, last: Round) -> None:
        """Put an unfinished trial into the journal, so that a restart goes on from this round."""
        self.journal.keep(replace(trial, round=last))
