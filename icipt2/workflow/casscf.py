"""`molecule.orbitals: casscf`: cycles of a selection and some orbital steps in its spaces, until they are a minimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..files.record import CasscfRecord, EntryRecord
from ..input.composition import departure_warning, describe_active
from ..input.problem import Entry, Problem
from ..method.orbitals.choice import most_compact
from ..method.orbitals.curvature import softest_mode, way_down
from ..method.orbitals.outer import OuterDescent
from ..method.orbitals.rotations import rotate
from ..method.orbitals.strategies import OrbitalContest
from ..method.orbitals.trials import Journal, Trial
from ..method.properties.density import averaged_densities, turned
from ..method.tracking import match_by_overlap
from ..model.arrays import Floats
from ..model.integrals import Integrals
from ..model.space import WaveFunction
from ..runtime.resources import Resources
from ..runtime.trace import stage
from .casscf_weights import root_weights
from .irrep_search import assign_ladders
from .molecular import FirstRank, atomic_integrals, mixing_operations
from .preparation import Preparation


@dataclass(frozen=True)
class CasscfPolicy:
    """The thresholds of CASSCF. Most follow its cmin, as the orbitals need be no better than the truncated energy."""

    default_cmin: float = 5e-4  # where there is no ladder to take it from
    whole_space: int = 5000  # CSFs; up to here selection saves nothing, and only splits degenerate states
    steps_per_cycle: int = 20
    most_steps: int = 400
    active_cycles: int = 2  # of the optimization among the active orbitals
    # Once the energy has fallen by so many Eh, other states may be the lowest, and other active orbitals more compact.
    search_again: float = 1e-3
    least_cmin: float = 1e-6  # stands for any smaller one in what follows
    # A step that would gain less than cmin^2 Eh is not taken. A cycle that gains less than so many of those is the
    # last, as a new selection alone moves the energy by more.
    last_gain: float = 50
    # As shares of cmin: the largest element of a converged gradient, and the CI's residual norm, in Eh.
    slope_share: float = 10
    residual_share: float = 0.03
    least_residual: float = 1e-7
    # The step in radians over which the curvature is taken: this share of cmin, within bounds. The CI is solved to
    # a share of that, as it must show its response.
    probe_share: float = 10
    probe_bounds: tuple[float, float] = (2e-4, 2e-3)
    probe_residual_share: float = 3e-4
    # A degenerate state that is averaged with no partner may turn into one, which changes its density and spoils
    # the difference of gradients. The next of these shares of the step is then tried.
    probe_steps: tuple[float, ...] = (1, -1, 0.3, -0.3, 0.1)
    same_density: float = 0.02
    least_descent: float = 1e-8  # in Eh; a mode that gains less is flat
    shake: float = 0.05  # in radians, of the orbital that turns most, where the spaces for the curvature are selected


CASSCF = CasscfPolicy()


def threshold(problem: Problem) -> float:
    """Return the cmin at which CASSCF selects."""
    settings = problem.settings
    assert settings.molecule is not None
    if settings.molecule.cmin is not None:
        return settings.molecule.cmin
    if all(entry.sizes.max() <= CASSCF.whole_space for entry in problem.entries):
        return 0.0
    return settings.cmin[0] if settings.cmin else CASSCF.default_cmin


@dataclass(frozen=True)
class _Mean:
    """The weighted mean of the states. Its densities are over the active orbitals as the molecule has them."""

    energy: float
    one: Floats
    two: Floats
    residual: float
    waves: list[WaveFunction]
    weights: list[Floats]


class CasscfOptimizer:
    """What optimizes a molecule's orbitals for the states of a preparation. Its progress is in the record."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self.record, self.resources = preparation, preparation.record, preparation.resources
        problem, orbitals = preparation.problem, preparation.problem.source.orbitals
        assert orbitals is not None
        self.progress = self.record.casscf = self.record.casscf or CasscfRecord(threshold(problem))
        if self.progress.start is None:
            self.progress.start = orbitals.coefficients[:, orbitals.active]
        cmin = max(self.progress.cmin, CASSCF.least_cmin)
        self.least_gain, self.least_slope = cmin**2, CASSCF.slope_share * cmin
        self.tolerance = max(CASSCF.residual_share * cmin, CASSCF.least_residual)
        self.weights: list[Floats] = []
        averages = sum(entry.n_roots or problem.entries[entry.item].target.n_roots for entry in self.record.entries) > 1

        def descent(alone: Resources) -> OuterDescent:
            return OuterDescent(atomic_integrals(problem, alone), orbitals, mixing_operations(problem) * averages)

        self.outer = FirstRank(self.resources, descent)

    @stage("CASSCF")
    def converge(self) -> Problem:
        """Return the problem in the final orbitals."""
        progress, has_ended = self.progress, False
        while not has_ended:
            self.select()
            gain, rested = self.descend()
            progress.unsearched += gain
            has_ended = progress.iterations >= CASSCF.most_steps and progress.gradient is not None
            if rested and gain < CASSCF.last_gain * self.least_gain and not has_ended:
                if progress.unsearched >= CASSCF.search_again:
                    progress.trial = None
                elif not self.leaves_saddle():
                    has_ended = True
                    progress.converged = self.is_stationary()
        self.report(self.outer(lambda outer: outer.finish(self.preparation.problem.blocks)))
        self.forget_choices(lambda entry: entry.is_pooled)
        progress.trial, progress.finished = None, True
        self.preparation.save(True)
        return self.preparation.problem

    def is_stationary(self) -> bool:
        """Return whether both the orbitals' gradient and the CI's residual are as small as was wanted."""
        return (self.progress.gradient or 0) < self.least_slope and (self.progress.residual or 0) <= self.tolerance

    def report(self, occupations: Floats) -> None:
        """Adopt the final orbitals, describe the active ones, and warn of what makes them doubtful."""
        self.adopt_orbitals()
        progress, source, listener = self.progress, self.preparation.problem.source, self.resources.listener
        assert progress.start is not None
        start, on_first_rank = progress.start, self.resources.communicator.on_first_rank
        progress.orbitals = on_first_rank(lambda: describe_active(source, occupations))
        listener.note(f"CASSCF: E {progress.energy:.9f} after {progress.iterations} steps")
        if not progress.converged:
            listener.warn(
                f"CASSCF has not converged in {progress.iterations} steps (gradient {progress.gradient:.1e}, CI "
                f"residual {progress.residual:.1e}), so the energies are those of unfinished orbitals. Active orbitals "
                "that are nearly full or empty slow it down, and so do close roots of unequal weight: change "
                "`molecule.active`, `roots` or `weight`"
            )
        if warning := on_first_rank(lambda: departure_warning(source, start)):
            listener.warn(warning)

    def forget_choices(self, is_open: Callable[[Entry], bool]) -> None:
        """Have the irreps and ladders of some entries chosen again, in the present orbitals."""
        wanted, record = self.preparation.problem.entries, self.record
        items = {item for item, entry in enumerate(wanted) if is_open(entry)}
        kept = record.entries[: len(wanted)] + [
            each for each in record.entries[len(wanted) :] if each.item not in items
        ]
        record.entries[:] = [EntryRecord(each.spin, each.item) if each.item in items else each for each in kept]
        record.runners_up[:] = [each for each in record.runners_up if each.entry not in items]

    def adopt_orbitals(self) -> None:
        """Give the record and the problem the descent's present orbitals."""
        orbitals, integrals = self.outer(lambda outer: (outer.orbitals, outer.hamiltonian()))
        problem, self.record.molecular_orbitals = self.preparation.problem, orbitals.coefficients
        source = replace(problem.source, integrals=integrals, orbitals=orbitals)
        self.preparation = replace(self.preparation, problem=replace(problem, source=source, integrals=integrals))

    def select(self) -> None:
        """Select from the last spaces. Without any, search for the lowest states and for compact active orbitals."""
        progress, problem = self.progress, self.preparation.problem
        if not progress.trial and progress.iterations:
            self.forget_choices(lambda entry: entry.lowest)
            assign_ladders(self.preparation, for_casscf=True)
        attempts, orbitals = self.preparation.attempts(self.record.ladders), problem.settings.orbitals
        if progress.trial:
            trial = attempts.attempt("CASSCF", progress.trial.rotation, progress.cmin, guide=progress.trial)
        elif orbitals.kind == "input" or progress.cmin == 0:
            trial = attempts.attempt("CASSCF", problem.permutation, progress.cmin)
        else:
            options = progress.cmin, CASSCF.active_cycles, orbitals.order == "auto"
            trial = most_compact(OrbitalContest(attempts, problem.permutation, *options, symmetric=True))
        progress.unsearched *= progress.trial is not None
        progress.trial, self.record.entries[0].trials = trial, []
        self.weights = root_weights(self.preparation, trial)

    def descend(self) -> tuple[float, bool]:
        """Return the energy gained in the present spaces, and whether no more is to be had."""
        progress, energies, limits = self.progress, [], (self.least_gain, self.least_slope)
        for number in range(1, CASSCF.steps_per_cycle + 1):
            mean = self.solve()
            energies.append(mean.energy)
            moved = self.outer(lambda outer: outer.advance(mean.energy, mean.one, mean.two, *limits))  # noqa: B023
            if number == CASSCF.steps_per_cycle:
                self.outer(OuterDescent.rest)
            self.adopt_orbitals()
            progress.energy, progress.gradient = self.outer(OuterDescent.lowest) or (mean.energy, None)
            progress.residual, progress.iterations = mean.residual, progress.iterations + 1
            self.resources.listener.detail(f"CASSCF step {progress.iterations}: E {mean.energy:.9f}")
            self.preparation.save(False)
            if not moved:
                break
        return energies[0] - min(energies), not moved

    def solve(self) -> _Mean:
        """Solve the present spaces in the present orbitals, and keep the solutions."""
        assert self.progress.trial is not None
        mean = self.mean_in(self.progress.trial, self.preparation.problem.integrals, self.tolerance)
        self.progress.trial, self.weights = replace(self.progress.trial, waves=mean.waves), mean.weights
        return mean

    def mean_in(self, trial: Trial, integrals: Integrals, tolerance: float) -> _Mean:
        """Return the mean of the states in a trial's spaces, given the active orbitals' integrals."""
        attempts, weighted = self.preparation.attempts(self.record.ladders), self.progress.trial
        assert weighted is not None
        integrals, n = rotate(integrals, trial.rotation, self.resources), len(trial.rotation)
        self.resources.require(40 * n**4, f"CASSCF with {n} active orbitals")
        waves, weights, largest, one, two = [], [], 0.0, np.zeros((n,) * 2), np.zeros((n,) * 4)
        for index, target, guess, before, own in zip(
            self.record.ladders, attempts.targets, trial.waves, weighted.waves, self.weights, strict=True
        ):
            hamiltonian = attempts.solver(integrals, target, guess).hamiltonian
            wave, residual = target.roots.solve(hamiltonian, guess.space, guess, tolerance)
            del hamiltonian
            # A term keeps its weight when it passes a root of another.
            is_term = self.preparation.problem.settings.states[self.record.entries[index].item].term
            waves.append(wave)
            weights.append(own[match_by_overlap(wave.overlaps(before))] if is_term else own)
            if own.any():
                densities = averaged_densities(wave, weights[-1], self.resources)
                one, two, largest = one + densities[0], two + densities[1], max(largest, residual)
        energy = float(sum(own @ wave.energies for own, wave in zip(weights, waves, strict=True)))
        return _Mean(energy, turned(one, trial.rotation.T), turned(two, trial.rotation.T), largest, waves, weights)

    def responsive_spaces(self, n: int) -> Trial:
        """Select again with the n orbitals turned a little at random.

        Symmetric orbitals select no CSF of another symmetry, though the CI needs those to follow a mode that breaks it.
        """
        noise, trial = np.random.default_rng(0).standard_normal((n, n)), self.progress.trial
        assert trial is not None
        angles = self.outer(lambda outer: outer.allowed(noise - noise.T))
        angles *= CASSCF.shake / max(np.linalg.norm(angles, axis=0).max(), 1)
        shaken = replace(self.preparation.problem, integrals=self.outer(lambda outer: outer.probe(angles)))
        attempts = replace(self.preparation, problem=shaken).attempts(self.record.ladders)
        return replace(attempts, journal=Journal()).attempt("CASSCF", trial.rotation, self.progress.cmin, guide=trial)

    @stage("curvature")
    def leaves_saddle(self) -> bool:
        """Find the lowest curvature. If it leads further down, go that way and return True."""
        angle = float(np.clip(CASSCF.probe_share * self.progress.cmin, *CASSCF.probe_bounds))
        trial = self.responsive_spaces(n := self.outer(lambda outer: len(outer.free)))

        def mean_at(angles: Floats, tolerance: float = self.tolerance) -> _Mean:
            return self.mean_in(trial, self.outer(lambda outer: outer.probe(angles)), tolerance)

        def mean_and_gradient(angles: Floats) -> tuple[_Mean, Floats]:
            mean = mean_at(angles, CASSCF.probe_residual_share * angle)
            return mean, self.outer(lambda outer: outer.gradient(mean.one, mean.two))

        def times_hessian(direction: Floats) -> Floats:
            for share in CASSCF.probe_steps:
                length = share * angle / np.linalg.norm(direction)
                mean, moved = mean_and_gradient(length * direction)
                if np.abs(mean.one - here.one).max() < CASSCF.same_density:
                    break
            change: Floats = (moved - gradient) / length
            return change

        def precondition(slopes: Floats) -> Floats:
            return self.outer(lambda outer: outer.precondition(slopes))

        def allowed(angles: Floats) -> Floats:
            return self.outer(lambda outer: outer.allowed(angles))

        here, gradient = mean_and_gradient(np.zeros((n, n)))
        energy, trial = here.energy, replace(trial, waves=here.waves)
        mode = softest_mode(times_hessian, precondition, allowed, n)
        self.progress.curvature = mode.curvature if mode else None
        if mode and mode.curvature < 0:
            lowest, angles = way_down(mode, lambda angles: mean_at(angles).energy, energy)
            if energy - lowest > max(CASSCF.least_descent, self.least_gain):
                self.resources.listener.note(f"CASSCF leaves a saddle point at E {energy:.9f}")
                self.outer(lambda outer: outer.jump(angles))
                self.adopt_orbitals()
                self.progress.unsearched += energy - lowest
                return True
        return False
