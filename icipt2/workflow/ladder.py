"""The ladder of thresholds. Each piece of work is skipped if the record has it, so a restart takes the same path."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from .._kernels import kernels
from ..errors import OutOfMemory
from ..files.record import RunRecord, StepRecord
from ..input.problem import Problem
from ..method.engine import Engine
from ..method.orbitals.carrying import has_irrep
from ..method.orbitals.rotations import rotate
from ..method.properties.analysis import analyse
from ..method.pt2 import Progress
from ..method.sds import complete_active_space
from ..method.solver.eigensolver import rough_roots
from ..method.tracking import match_roots, with_partners
from ..method.variational import EARLY, FLOWCHART, ONE_ROUND, PAPER_SIMILARITY, Round, Solution, Variational
from ..model.arrays import Floats, Ints
from ..model.results import State
from ..model.space import WaveFunction
from ..model.units import format_duration
from ..runtime.resources import Resources
from ..runtime.trace import stage
from .casscf import Casscf
from .corrections import correct, pt2_error
from .dynamic import add_dynamic
from .outlook import seconds_left, thresholds_ahead, uncertainty
from .preparation import Preparation
from .sites import atom_sites, group_sites
from .spectroscopy import add_moments
from .summary import states_of

PT2_BYTES, PT2_BYTES_PER_CSF, PT2_BYTES_PER_THREAD = 150 << 20, 1000, 4 << 20

# Offers the record for saving; with True it must be saved.
Save = Callable[[bool], None]


def solve(problem: Problem, record: RunRecord, resources: Resources, save: Save) -> None:
    if problem.settings.is_casscf and not (record.casscf and record.casscf.finished):
        problem = Casscf(Preparation(problem, record, resources, save)).converge()
    preparation = Preparation(problem, record, resources, save)
    for index in range(len(problem.entries)):
        Ladder(preparation, index).climb()
    add_dynamic(problem, record, resources, save)
    add_moments(problem, record, resources)
    record.finished = True


class Ladder:
    """The steps of one entry of `states`."""

    def __init__(self, preparation: Preparation, index: int) -> None:
        self.preparation, self.index = preparation, index
        self.problem, self.resources, self.save = preparation.problem, preparation.resources, preparation.save
        self.settings, self.entry = self.problem.settings, preparation.record.entries[index]
        self.target = preparation.target(index)
        self._solver: tuple[Floats, Variational] | None = None
        quick = ONE_ROUND if self.settings.accuracy else EARLY
        self.ending = FLOWCHART if self.settings.selection.similarity else quick

    def climb(self) -> None:
        try:
            while not self.take_steps():
                self.preparation.insist_on_symmetry(self.index)
        except OutOfMemory as error:
            if not self.settings.accuracy or not self.entry.finished_steps:
                raise
            self.report_shortfall(error)
        self._solver = None
        self.describe()

    def take_steps(self) -> bool:
        """Take all steps. Return False as soon as one has lost its irrep, as it can in orbitals that mix irreps."""
        steps = self.entry.steps
        for number in count():
            if number == len(steps):
                if (cmin := self.next_cmin()) is None:
                    break
                if not self.keeps_irrep(step := self.variational_step(cmin)):
                    return False
                steps.append(step)
                self.entry.round, self.entry.pending_seconds = None, 0.0
                self.save(False)
            self.add_correction(steps[number], pt2_error(self.problem, steps[: number + 1]))
        return True

    def keeps_irrep(self, step: StepRecord) -> bool:
        kept = has_irrep(step.wave, step.rotation, self.problem.integrals.irreps, self.target.sector.irrep)
        return self.resources.communicator.broadcast(kept)

    @stage("variational")
    def variational_step(self, cmin: float) -> StepRecord:
        """The paper's flowchart: orbitals, rounds of selection until the space settles, a last solve."""
        entry = self.entry
        with self.timed():
            if self.problem.active_space:
                solution = self.in_active_space(*self.problem.active_space)
            else:
                if entry.round is None and not entry.steps:
                    self.preparation.start(self.index, cmin)
                last = entry.round or Round(entry.steps[-1].wave, entry.steps[-1].cmin)
                solution = self.solver(last.wave).converge(last, cmin, self.ending, self.keep_round)
                if self.settings.orbitals.schedule == "dynamic":
                    solution = self.in_natural_orbitals(solution, cmin)
        assert entry.rotation is not None
        wave = solution.wave
        self.check_open_shells(wave)
        previous = self.follow_roots(wave, cmin)
        facts = solution.converged, solution.n_unpruned, entry.pending_seconds
        return StepRecord(cmin, wave, entry.rotation, previous, *facts, stored_bytes=solution.stored_bytes)

    def follow_roots(self, wave: WaveFunction, cmin: float) -> Ints:
        """A root that continues none of the step before starts a history of its own."""
        if not self.entry.steps:
            return np.full(wave.n_roots, -1)
        before, rotation = self.entry.steps[-1], self.entry.rotation
        assert rotation is not None
        turn = None if np.array_equal(rotation, before.rotation) else rotation.T @ before.rotation
        previous = with_partners(match_roots(wave, before.wave, turn), wave.energies, before.totals)
        for root in np.flatnonzero(previous < 0) if not self.target.window else []:
            self.resources.listener.warn(
                f"state {self.index}: root {root} at cmin {cmin:g} is a state that the step before did not have, so "
                "the earlier steps do not count for its limit. Add smaller cmin, or ask for more `roots`"
            )
        return previous

    def check_open_shells(self, wave: WaveFunction) -> None:
        possible = min(self.problem.electrons, 2 * wave.space.n_orbitals - self.problem.electrons)
        if min(possible, wave.space.most_open_shells + 2) > kernels.MAX_OPEN_SHELLS:
            self.resources.listener.warn(
                f"state {self.index} has reached the limit of {kernels.MAX_OPEN_SHELLS} open shells. CSFs with more "
                "are left to PT2, so the limit is not that of full CI; delocalized orbitals need fewer"
            )

    def keep_round(self, last: Round) -> None:
        self.entry.round = last
        self.save(False)

    def solver(self, wave: WaveFunction, rotation: Floats | None = None) -> Variational:
        """It lives as long as the orbitals do, and with it the stored H."""
        rotation = self.entry.rotation if rotation is None else rotation
        assert rotation is not None
        if self._solver is None or not np.array_equal(self._solver[0], rotation):
            self._solver = None
            engine = Engine.around(rotate(self.problem.integrals, rotation, self.resources), wave, self.resources)
            selection = self.settings.selection
            similarity = selection.similarity or PAPER_SIMILARITY
            self._solver = rotation, Variational(engine, self.target.roots, selection.criterion, similarity)
        return self._solver[1]

    def in_natural_orbitals(self, solution: Solution, cmin: float) -> Solution:
        """The dynamic schedule: rotate, rebuild H, diagonalize and prune."""
        assert self.entry.rotation is not None
        self._solver = None
        rotation = self.preparation.attempts([self.index]).natural(self.entry.rotation, [solution.wave])[1]
        solver = self.solver(solution.wave, rotation)
        rotated = solver.finish(replace(solver.restart(solution.wave, cmin), settled=solution.converged))
        self.entry.rotation = rotation
        return replace(rotated, n_unpruned=solution.n_unpruned)

    def in_active_space(self, closed: list[int], active: list[int]) -> Solution:
        order = self.problem.order
        self.entry.rotation = self.problem.permutation
        closed, active = (np.flatnonzero(np.isin(order, part)).tolist() for part in (closed, active))
        space = complete_active_space(self.problem.integrals.irreps[order], self.target.sector, closed, active)
        solver = self.solver(WaveFunction(space, np.ones((1, len(space))), np.zeros(1)))
        wave = rough_roots(solver.hamiltonian, space, self.target.n_roots)
        return solver.finish(Round(wave, 0.0, settled=True))

    def add_correction(self, step: StepRecord, error: float) -> None:
        if step.correction and step.correction.target <= error:
            return
        solver = self.solver(step.wave, step.rotation)
        is_last = self.settings.cmin is not None and step.cmin == self.settings.cmin[-1]
        needed = PT2_BYTES_PER_CSF * len(step.wave.space) + PT2_BYTES_PER_THREAD * self.resources.threads
        needed += PT2_BYTES + solver.engine.all_moves_bytes
        solver.hamiltonian.make_room(self.resources.memory if is_last or self.settings.method != "icipt2" else needed)
        began, on_progress = time.monotonic(), partial(self.keep_progress, step, self.all_states())
        try:
            step.correction = correct(solver.engine, step, self.problem, error, on_progress)
            step.progress = None
        finally:
            step.pt2_seconds += time.monotonic() - began
        self.entry.analyses, self.preparation.record.moments = [], None
        self.resources.listener.note(
            f"state {self.index}, cmin {step.cmin:.2e}: {len(step.wave.space):,} CSFs, "
            f"E_var {step.wave.energies[0]:.8f}, E_total {step.wave.energies[0] + step.correction.energies[0]:.8f}"
            + self.job_outlook(self.all_states())
        )
        self.save(True)

    def keep_progress(self, step: StepRecord, states: list[list[State]], progress: Progress | None) -> None:
        if progress:
            step.progress, left = progress, progress.seconds_left
            total = step.wave.energies[0] + progress.energies[0]
            task = f"PT2: E_total {total:.6f}, sigma {progress.errors[0]:.1e}"
            task += f", about {format_duration(left)} left{self.job_outlook(states)}" if np.isfinite(left) else ""
            self.resources.listener.advance(task, progress.seconds_spent, progress.seconds_spent + np.nan_to_num(left))
        self.save(False)

    def all_states(self) -> list[list[State]]:
        """Return the roots of each entry, with their fits, which change only when a step is finished."""
        record = self.preparation.record
        return [states_of(record, index) for index in range(len(record.entries))]

    def job_outlook(self, states: list[list[State]]) -> str:
        """Return the end of a line of progress, which tells how long the ladders will still take."""
        left = seconds_left(self.preparation.record, states)
        return f"; the job has about {format_duration(left)} to go" if left and left >= 1 else ""

    def next_cmin(self) -> float | None:
        """None at the end of the ladder, or once `accuracy` is reached."""
        record = self.preparation.record
        return next(iter(thresholds_ahead(record.settings, self.entry.steps, states_of(record, self.index))), None)

    def report_shortfall(self, error: OutOfMemory) -> None:
        error_bar = uncertainty(states_of(self.preparation.record, self.index))
        reached = f"{error_bar:.1e} Eh" if np.isfinite(error_bar) else "no extrapolation"
        self.resources.listener.warn_for_now(
            f"state {self.index} stopped at the memory limit after cmin {self.entry.finished_steps[-1].cmin:g}, having "
            f"reached {reached} where the accuracy asked for is {self.settings.accuracy:g} Eh. {error}"
        )

    def describe(self) -> None:
        step = self.entry.finished_steps[-1]
        if not self.entry.analyses:
            groups, n_frozen = (
                group_sites(self.problem, step),
                self.problem.source.integrals.n_orbitals - len(step.rotation),
            )
            sites = groups or atom_sites(self.preparation, step)
            self.entry.analyses = analyse(step.wave, groups, sites, n_frozen, self.resources)
        if self.target.window and not states_of(self.preparation.record, self.index):
            self.resources.listener.warn(f"state {self.index}: no root was found in the window")

    @contextmanager
    def timed(self) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.entry.pending_seconds += time.monotonic() - began
