"""`molecule.orbitals: casscf`: cycles of a selection and some orbital steps in its spaces, averaged over all roots."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import numpy as np

from ..files.record import CasscfRecord
from ..input.problem import Problem
from ..method.orbitals.choice import most_compact
from ..method.orbitals.outer import OuterDescent
from ..method.orbitals.rotations import rotate
from ..method.orbitals.strategies import OrbitalContest
from ..method.properties.density import averaged_densities, turned
from ..model.arrays import Floats
from ..runtime.trace import stage
from .census import ladders_for, term_of
from .molecular import FirstRank, atomic_integrals
from .preparation import Preparation

DEFAULT_CMIN = 5e-4  # where there is no ladder to take it from
WHOLE_SPACE = 5000  # CSFs; up to here selection saves nothing, and only splits degenerate states
STEPS_PER_CYCLE, MAX_STEPS = 20, 400
# Once the energy has fallen by this many Eh, other states may be the lowest, and other active orbitals more compact.
SEARCH_AGAIN = 1e-3
ACTIVE_CYCLES = 2
# A cycle that gains less than so many cmin^2 is the last: a new selection alone moves the energy by more.
LAST_GAIN = 50


def threshold(problem: Problem) -> float:
    settings = problem.settings
    assert settings.molecule is not None
    if settings.molecule.cmin is not None:
        return settings.molecule.cmin
    if all(entry.sizes.max() <= WHOLE_SPACE for entry in problem.entries):
        return 0.0
    return settings.cmin[0] if settings.cmin else DEFAULT_CMIN


class Casscf:
    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self.record, self.resources = preparation, preparation.record, preparation.resources
        problem = preparation.problem
        self.progress = self.record.casscf = self.record.casscf or CasscfRecord(threshold(problem))
        # The orbitals need be no better than the truncated energy that they minimize.
        self.enough = max(self.progress.cmin**2, 1e-12)
        self.indices = self.record.ladders
        orbitals = problem.source.orbitals
        assert orbitals is not None
        self.outer = FirstRank(self.resources, lambda alone: OuterDescent(atomic_integrals(problem, alone), orbitals))

    @stage("CASSCF")
    def converge(self) -> Problem:
        """The problem in the final orbitals."""
        progress = self.progress
        while True:
            self.select()
            gain, rested = self.descend()
            progress.unsearched += gain
            if rested and gain < LAST_GAIN * self.enough:
                progress.converged = progress.unsearched < SEARCH_AGAIN
                progress.trial = progress.trial if progress.converged else None
            if progress.converged or progress.iterations >= MAX_STEPS:
                break
        if not progress.converged:
            self.resources.listener.warn(
                f"CASSCF has not converged in {MAX_STEPS} steps, so the energies are those of unfinished orbitals. "
                "Active orbitals that are nearly full or empty slow it down: change `molecule.active`"
            )
        self.outer(lambda outer: outer.finish(self.preparation.problem.blocks))
        self.adopt_orbitals()
        self.count_states_again()
        progress.trial, progress.finished = None, True
        self.resources.listener.note(f"CASSCF: E {progress.energy:.9f} after {progress.iterations} steps")
        self.preparation.save(True)
        return self.preparation.problem

    def count_states_again(self) -> None:
        """Choose the ladders of `irrep: all` and `term` in the final orbitals, and warn if they have changed."""
        preparation, entries = self.preparation, self.record.entries
        firsts, others = entries[: len(preparation.problem.entries)], []
        for item in (item for item, entry in enumerate(preparation.problem.entries) if entry.is_pooled):
            term = term_of(preparation, item)
            averaged, lowest = (
                {each.irrep: each.n_roots for each in ladders if each.item == item}
                for ladders in (entries, ladders_for(preparation, item, term, for_casscf=True))
            )
            if averaged != lowest:
                self.resources.listener.warn(
                    f"state {item}: the lowest states in the CASSCF orbitals are not all those that the orbitals were "
                    "averaged over. Ask for more `roots`, or name the irreps"
                )
            firsts[item], *further = ladders_for(preparation, item, term, for_casscf=False)
            others += further
        entries[:] = firsts + others

    def adopt_orbitals(self) -> None:
        orbitals, integrals = self.outer(lambda outer: (outer.orbitals, outer.hamiltonian()))
        problem, self.record.molecular_orbitals = self.preparation.problem, orbitals.coefficients
        source = replace(problem.source, integrals=integrals, orbitals=orbitals)
        self.preparation = replace(self.preparation, problem=replace(problem, source=source, integrals=integrals))

    def select(self) -> None:
        """From the last spaces; without any, by a search for the lowest states and for compact active orbitals."""
        progress, problem = self.progress, self.preparation.problem
        attempts, orbitals = self.preparation.attempts(self.indices), problem.settings.orbitals
        if progress.trial:
            trial = attempts.attempt("CASSCF", progress.trial.rotation, progress.cmin, guide=progress.trial)
        elif orbitals.kind == "input" or progress.cmin == 0:
            trial = attempts.attempt("CASSCF", problem.permutation, progress.cmin)
        else:
            reorder = orbitals.order == "auto"
            contest = OrbitalContest(
                attempts, problem.permutation, progress.cmin, ACTIVE_CYCLES, reorder, symmetric=True
            )
            trial = most_compact(contest)
        progress.unsearched *= progress.trial is not None
        progress.trial, self.record.entries[0].trials = trial, []

    def descend(self) -> tuple[float, bool]:
        """The energy gained in the present spaces, and whether no more is to be had."""
        energies = []
        for number in count(1):
            energy, one, two = self.solve()
            energies.append(energy)
            moved = self.outer(lambda outer: outer.advance(energy, one, two, self.enough))  # noqa: B023
            if number == STEPS_PER_CYCLE:
                self.outer(OuterDescent.rest)
            self.adopt_orbitals()
            self.progress.energy, self.progress.iterations = min(energies), self.progress.iterations + 1
            self.resources.listener.detail(f"CASSCF step {self.progress.iterations}: E {energy:.9f}")
            self.preparation.save(False)
            if not moved or number == STEPS_PER_CYCLE:
                break
        return energies[0] - min(energies), not moved

    def solve(self) -> tuple[float, Floats, Floats]:
        """The mean energy and densities, over the active orbitals as the molecule has them."""
        trial, attempts = self.progress.trial, self.preparation.attempts(self.indices)
        assert trial is not None
        integrals, n = rotate(attempts.integrals, trial.rotation, self.resources), len(trial.rotation)
        self.resources.require(40 * n**4, f"CASSCF with {n} active orbitals")
        share, tolerance = 1 / sum(wave.n_roots for wave in trial.waves), max(0.03 * self.progress.cmin, 1e-7)
        waves, one, two = [], np.zeros((n,) * 2), np.zeros((n,) * 4)
        for target, wave in zip(attempts.targets, trial.waves, strict=True):
            hamiltonian = attempts.solver(integrals, target, wave).hamiltonian
            waves.append(target.roots.solve(hamiltonian, wave.space, wave, tolerance)[0])
            del hamiltonian
            own = averaged_densities(waves[-1], np.full(wave.n_roots, share), self.resources)
            one, two = one + own[0], two + own[1]
        self.progress.trial = replace(trial, waves=waves)
        energy = float(np.concatenate([wave.energies for wave in waves]).mean())
        return energy, turned(one, trial.rotation.T), turned(two, trial.rotation.T)
