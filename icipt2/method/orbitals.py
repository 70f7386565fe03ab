"""Choosing the orbitals and their coupling order, by trying them at a loose cmin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Ints
from ..integrals import Integrals
from ..runtime.resources import Resources
from ..space import WaveFunction
from .density import averaged_densities, one_particle
from .engine import MANY_OPEN, Engine, Sector
from .localization import exchange_order, localize
from .roots import Lowest, Window
from .rotations import Slope, descend, natural_orbitals
from .selection import Criterion
from .trials import Journal, Trial
from .variational import Round, Variational
from .warmup import warm_up, warm_up_window

# Natural occupations between these count as open shells, which are worth localizing.
OPEN_SHELL = (0.35, 1.65)
MAX_LOCALIZED = 40
# Beyond this the four-index arrays of a gradient take gigabytes, and natural orbitals must do.
MAX_OPTIMIZED = 90
MAX_CYCLES, STEPS_PER_CYCLE = 12, 8


@dataclass(frozen=True)
class Target:
    """One entry of `states`: some lowest roots of a sector, or those in a window."""

    sector: Sector
    n_roots: int = 1
    window: Window | None = None

    @property
    def roots(self) -> Lowest | Window:
        return self.window or Lowest(self.n_roots)

    def warm_up(self, integrals: Integrals, cmin: float, resources: Resources) -> Round:
        if self.window:
            return warm_up_window(integrals, self.sector, self.window, cmin, resources)
        return warm_up(integrals, self.sector, self.n_roots, cmin, resources)


def approach(cmin: float) -> list[float]:
    """The paper's thresholds for making natural orbitals."""
    return [min(factor * cmin, max(cmin, 0.1)) for factor in (4, 2, 1)]


def rotate(integrals: Integrals, rotation: Floats, resources: Resources) -> Integrals:
    if not np.array_equal(rotation, np.eye(len(rotation))):
        resources.require(3 * integrals.two_electron.nbytes + (20 << 20), "Transforming the integrals")
    return integrals.rotated(rotation, resources.communicator.check_stop)


@dataclass(frozen=True)
class OrbitalSearch:
    """Orbitals mix only within `blocks`: irreps, divided further by the groups of the analysis."""

    integrals: Integrals
    blocks: Ints
    targets: Sequence[Target]
    criterion: Criterion
    resources: Resources
    journal: Journal

    def blocks_of(self, rotation: Floats) -> Ints:
        blocks: Ints = self.blocks[np.abs(rotation).argmax(axis=0)]
        return blocks

    def solver(self, integrals: Integrals, target: Target, wave: WaveFunction) -> Variational:
        return Variational(Engine.around(integrals, wave, self.resources), target.roots, self.criterion, 0.95)

    def attempt(self, name: str, rotation: Floats, cmin: float, guesses: Sequence[WaveFunction] = ()) -> Trial:
        """Selects in these orbitals, from nothing or from wave functions in similar ones."""
        trial = self.journal.current or Trial(name, self.resources.communicator.broadcast(rotation), [], 0.0)
        integrals = rotate(self.integrals, trial.rotation, self.resources)
        for index in range(len(trial.waves), len(self.targets)):
            target = self.targets[index]
            last = trial.round or (None if guesses else target.warm_up(integrals, cmin, self.resources))
            solver = self.solver(integrals, target, last.wave if last else guesses[index])
            last = solver.settle(last or solver.restart(guesses[index], cmin), cmin, partial(self.keep_round, trial))
            wave = solver.finish(last).wave
            sizes = np.abs(wave.coefficients).max(axis=0)
            gaps = solver.engine.diagonal(wave.space)[sizes <= max(2 * cmin, sizes.min())] - wave.energies[0]
            price = trial.price + cmin**2 * float(np.abs(gaps).mean()) / len(self.targets)
            trial = Trial(name, trial.rotation, [*trial.waves, wave], price)
        self.resources.listener.note(
            f"{name} orbitals: {trial.n_csfs:,} CSFs, E {trial.cost(0):.6f} at cmin {cmin:.1e}"
        )
        return trial

    def keep_round(self, trial: Trial, last: Round) -> None:
        self.journal.keep(replace(trial, round=last))

    def natural(self, rotation: Floats, waves: Sequence[WaveFunction]) -> tuple[Floats, Floats]:
        """The natural occupations and orbitals of all roots with equal weights, each in its old place."""
        density = np.sum([np.einsum("aapq->pq", one_particle(wave, self.resources)) for wave in waves], axis=0)
        occupations, turn = natural_orbitals(density / sum(wave.n_roots for wave in waves), self.blocks_of(rotation))
        return occupations, rotation @ turn

    def first_natural(self, trial: Trial, cmin: float, *, reorder: bool) -> Trial:
        occupations, rotation = self.natural(trial.rotation, trial.waves)
        return self.attempt("natural", rotation[:, _by_occupation(occupations)] if reorder else rotation, cmin)

    def natural_again(self, trial: Trial, cmin: float, *, carry: bool) -> Trial:
        rotation = self.natural(trial.rotation, trial.waves)[1]
        return self.attempt("natural", rotation, cmin, trial.waves if carry else ())

    def natural_by_stages(self, rotation: Floats, thresholds: list[float], *, reorder: bool) -> Trial:
        """Selects at each threshold in turn, in the natural orbitals of the selection before."""
        trial = self.journal(partial(self.attempt, "input", rotation, thresholds[0]))
        trial = self.journal(partial(self.first_natural, trial, thresholds[1], reorder=reorder))
        for before, cmin in pairwise(thresholds[1:]):
            trial = self.journal(partial(self.natural_again, trial, cmin, carry=cmin <= before))
        return trial

    def localized(self, trial: Trial, cmin: float) -> Trial:
        """Open and closed shells localized apart, and the open shells of each atom coupled in a row."""
        occupations, rotation = self.natural(trial.rotation, trial.waves)
        order = _by_occupation(occupations)
        shells = np.digitize(occupations[order], OPEN_SHELL)
        rotation, opens = rotation[:, order], np.flatnonzero(shells == 1)
        if not 2 <= len(opens) <= MAX_LOCALIZED:
            return replace(trial, name="not localized", waves=[])
        occupied = np.flatnonzero(shells > 0)[-MAX_LOCALIZED:]
        eri = rotate(self.integrals, rotation[:, occupied], self.resources).unpacked()
        turn, exchange = localize(eri, 3 * self.blocks_of(rotation[:, occupied]) + shells[occupied])
        if np.array_equal(turn[-len(opens) :, -len(opens) :], np.eye(len(opens))) and len(opens) < 4:
            return replace(trial, name="not localized", waves=[])
        rotation[:, occupied] = rotation[:, occupied] @ turn
        rotation[:, opens] = rotation[:, opens[exchange_order(exchange[-len(opens) :, -len(opens) :])]]
        return self.attempt("localized", rotation, cmin)

    def improved(self, trial: Trial, cmin: float) -> Trial:
        """Lowers the energy in the trial's spaces by rotating the orbitals, then selects again."""
        waves, n = list(trial.waves), self.integrals.n_orbitals

        def slope_at(turn: Floats) -> Slope:
            integrals = rotate(self.integrals, trial.rotation @ turn, self.resources)
            self.resources.require(42 * n**4, "Optimizing the orbitals")
            energy, one, two = 0.0, np.zeros((n, n)), np.zeros((n,) * 4)
            for index, target in enumerate(self.targets):
                solver = self.solver(integrals, target, waves[index])
                wave = waves[index] = target.roots.solve(solver.hamiltonian, waves[index].space, waves[index], 3e-5)[0]
                weights = np.full(wave.n_roots, 1 / wave.n_roots / len(waves))
                energy += float(weights @ wave.energies)
                for total, density in zip((one, two), averaged_densities(wave, weights, self.resources), strict=True):
                    total += density
            with self.resources.threaded_blas():
                return self.resources.communicator.broadcast(Slope.of(energy, integrals, one, two))

        turn = descend(slope_at, self.blocks_of(trial.rotation), STEPS_PER_CYCLE, _worthwhile(trial) / 20)
        return self.attempt("optimized", trial.rotation @ turn, cmin, waves)

    def optimized(self, best: Trial, cmin: float, price: float) -> Trial:
        for _ in range(MAX_CYCLES if self.integrals.n_orbitals <= MAX_OPTIMIZED else 0):
            trial = self.journal(partial(self.improved, best, cmin))
            gain = best.cost(price) - trial.cost(price)
            best = trial if gain > 1e-8 else best
            if gain < _worthwhile(best):
                break
        return best

    def high_spin(self, trial: Trial, cmin: float) -> Trial:
        """The leading configuration's shells, all parallel: a state that is hard to miss, with clean open shells."""
        sector = replace(self.targets[0].sector, spin=trial.open_shells)
        return replace(self, targets=[Target(sector)]).attempt("high-spin", trial.rotation, cmin)

    def most_compact(self, rotation: Floats, cmin: float, *, reorder: bool) -> Trial:
        """The best of the input, localized and natural orbitals, optimized while that pays."""
        start = self.journal(partial(self.attempt, "input", rotation, cmin))

        def cost(trial: Trial) -> float:
            return round(trial.cost(start.price), 8)

        best, has_coupled_spins = start, start.open_shells >= max(MANY_OPEN, self.targets[0].sector.spin + 1)
        if reorder:
            guides = [start]
            if has_coupled_spins:
                guides.append(self.journal(partial(self.high_spin, start, cmin)))
            best = min(start, *(self.journal(partial(self.localized, guide, cmin)) for guide in guides), key=cost)
        # Delocalized orbitals are hopeless for many coupled spins, and slow to prove so.
        if best.open_shells < MANY_OPEN or (best is start and not has_coupled_spins):
            best = min(best, self.journal(partial(self.first_natural, start, cmin, reorder=reorder)), key=cost)
        return self.optimized(best, cmin, start.price)


def _by_occupation(occupations: Floats) -> Ints:
    return np.argsort(-occupations.round(7), kind="stable")


def _worthwhile(trial: Trial) -> float:
    """The energy that a tenth more CSFs would bring."""
    return 0.1 * (trial.cost(trial.price) - trial.cost(0)) + 1e-8
