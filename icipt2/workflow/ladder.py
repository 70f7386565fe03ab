"""The ladder of thresholds of one irrep: its variational steps and their corrections."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from .._kernels import kernels
from ..errors import OutOfMemory
from ..files.record import StepRecord
from ..method.engine import Engine
from ..method.orbitals.carrying import has_irrep
from ..method.orbitals.rotations import rotate
from ..method.properties.analysis import analyse
from ..method.pt2 import Progress
from ..method.sds import complete_active_space
from ..method.solver.eigensolver import rough_roots
from ..method.tracking import match_by_overlap, match_roots, with_partners
from ..method.variational import EARLY, FLOWCHART, ONE_ROUND, ROUNDS, Round, Solution, Variational
from ..model.arrays import Floats, Ints
from ..model.space import WaveFunction
from ..model.units import format_duration
from ..runtime.trace import stage
from .corrections import correct, pt2_error
from .outlook import excesses, seconds_left, thresholds_ahead
from .preparation import Preparation
from .sites import atom_sites, group_sites
from .spectrum import ladder_states

PT2_BYTES, PT2_BYTES_PER_CSF, PT2_BYTES_PER_THREAD = 150 << 20, 1000, 4 << 20


class Ladder:
    """The steps of one irrep of an entry of `states`."""

    def __init__(self, preparation: Preparation, index: int) -> None:
        self.preparation, self.index, self.record = preparation, index, preparation.record
        self.problem, self.resources, self.save = preparation.problem, preparation.resources, preparation.save
        self.settings, self.entry = self.problem.settings, self.record.entries[index]
        self.target, self.name = preparation.target(index), self.record.name_of(index)
        self._solver: tuple[Floats, Variational] | None = None
        quick = ONE_ROUND if self.settings.accuracy else EARLY
        self.ending = FLOWCHART if self.settings.selection.similarity else quick

    def take_step(self, cmin: float | None) -> None:
        """Take a step to any cmin, and give every step the PT2 that it needs.

        The ladder begins again if the step has lost its irrep, as it can in orbitals that mix irreps.
        """
        with stage(f"ladder {self.index}" if cmin is not None else "missing PT2"):
            self._take_step(cmin)

    def _take_step(self, cmin: float | None) -> None:
        steps = self.entry.steps
        if self.target.n_roots != (self.entry.n_roots or self.target.n_roots):
            self.target, self._solver = self.preparation.target(self.index), None
        if cmin is not None:
            is_kept = self.keeps_irrep(step := self.variational_step(cmin))
            self.entry.next_cmin = None
            if not is_kept:
                self.preparation.insist_on_symmetry(self.index)
                return
            self.preparation.hold_once([step])
            steps.append(step)
            self.entry.round, self.entry.pending_seconds = None, 0.0
            self.save(False)
        for number, step in enumerate(steps):
            if self.entry.n_roots and not step.terms:
                self.name_terms(steps[: number + 1])
            self.add_correction(step, pt2_error(self.problem, steps[: number + 1]))

    def take_step_within_memory(self, cmin: float | None) -> bool:
        """Take a step and return True. On the way to an `accuracy`, return False if memory ends."""
        try:
            self.take_step(cmin)
        except OutOfMemory as error:
            if not self.settings.accuracy or not self.entry.finished_steps:
                raise
            self.report_shortfall(error)
            return False
        return True

    def name_terms(self, steps: list[StepRecord]) -> None:
        """Find the terms of the last of these steps. A root whose term is in doubt keeps its last."""
        *before, step = steps
        earlier = [*before[-1].terms, None] if before and before[-1].terms else None
        found = self.preparation.terms(step.wave, step.rotation, self.target.sector.irrep)
        pairs = zip(found, step.previous_roots.tolist(), strict=True)
        step.terms = [term or (earlier[previous] if earlier else None) for term, previous in pairs]

    def keeps_irrep(self, step: StepRecord) -> bool:
        """Return whether the step's roots still have the wanted irrep, in orbitals that may mix irreps."""
        kept = has_irrep(step.wave, step.rotation, self.problem.integrals.irreps, self.target.sector.irrep)
        return self.resources.communicator.broadcast(kept)

    @stage("variational")
    def variational_step(self, cmin: float) -> StepRecord:
        """Return the step at cmin, by the paper's flowchart: orbitals, rounds of selection, a last solve."""
        entry = self.entry
        with self.timed():
            if self.problem.active_space:
                solution = self.in_active_space(*self.problem.active_space)
            else:
                if entry.round is None and not entry.steps:
                    self.preparation.start(self.index, cmin)
                last = entry.round or Round(self.wanted_roots(entry.steps[-1].wave), entry.steps[-1].cmin)
                solution = self.solver(last.wave).converge(last, cmin, self.ending, self.keep_round)
                if self.settings.orbitals.schedule == "dynamic":
                    solution = self.in_natural_orbitals(solution, cmin)
        assert entry.rotation is not None
        wave = solution.wave
        self.check_open_shells(wave)
        previous = self.follow_roots(wave, cmin)
        facts = solution.converged, solution.n_unpruned, entry.pending_seconds
        return StepRecord(cmin, wave, entry.rotation, previous, *facts, stored_bytes=solution.stored_bytes)

    def wanted_roots(self, wave: WaveFunction) -> WaveFunction:
        """Return the wave function without the roots that have dropped out."""
        return wave.roots(slice(self.entry.n_roots)) if 0 < (self.entry.n_roots or 0) < wave.n_roots else wave

    def follow_roots(self, wave: WaveFunction, cmin: float) -> Ints:
        """Return the root of the step before that each root continues, or -1 and a warning for a new state."""
        if not self.entry.steps:
            return np.full(wave.n_roots, -1)
        before, rotation = self.entry.steps[-1], self.entry.rotation
        assert rotation is not None
        turn = None if np.array_equal(rotation, before.rotation) else rotation.T @ before.rotation
        previous = with_partners(match_roots(wave, before.wave, turn), wave.energies, before.totals)
        for root in np.flatnonzero(previous < 0) if not self.target.window else []:
            self.resources.listener.warn(
                f"{self.name}: root {root} at cmin {cmin:g} is a state that the step before did not have, so "
                "the earlier steps do not count for its limit. Add smaller cmin, or ask for more `roots`"
            )
        return previous

    def check_open_shells(self, wave: WaveFunction) -> None:
        """Warn if the space has reached the kernels' limit of open shells."""
        possible = min(self.problem.electrons, 2 * wave.space.n_orbitals - self.problem.electrons)
        if min(possible, wave.space.most_open_shells + 2) > kernels.MAX_OPEN_SHELLS:
            self.resources.listener.warn(
                f"{self.name} has reached the limit of {kernels.MAX_OPEN_SHELLS} open shells. CSFs with more "
                "are left to PT2, so the limit is not that of full CI; delocalized orbitals need fewer"
            )

    def keep_round(self, last: Round) -> None:
        """Put a round into the record, so that a restart goes on from it."""
        self.entry.round = last
        self.save(False)

    def solver(self, wave: WaveFunction, rotation: Floats | None = None) -> Variational:
        """Return the solver in the present or the given orbitals. It keeps its stored H while they stay."""
        rotation = self.entry.rotation if rotation is None else rotation
        assert rotation is not None
        if self._solver is None or not np.array_equal(self._solver[0], rotation):
            self._solver = None
            engine = Engine.around(rotate(self.problem.integrals, rotation, self.resources), wave, self.resources)
            selection = self.settings.selection
            similarity = selection.similarity or ROUNDS.paper_similarity
            self._solver = rotation, Variational(engine, self.target.roots, selection.criterion, similarity)
        return self._solver[1]

    def in_natural_orbitals(self, solution: Solution, cmin: float) -> Solution:
        """Return the solution in its own natural orbitals, solved and pruned again: the paper's scheme A."""
        assert self.entry.rotation is not None
        self._solver = None
        rotation = self.preparation.attempts([self.index]).natural(self.entry.rotation, [solution.wave])[1]
        solver = self.solver(solution.wave, rotation)
        rotated = solver.finish(replace(solver.restart(solution.wave, cmin), settled=solution.converged))
        self.entry.rotation = rotation
        return replace(rotated, n_unpruned=solution.n_unpruned)

    def in_active_space(self, closed: list[int], active: list[int]) -> Solution:
        """Return the solution in a complete active space, which is the primary space of SDS."""
        order = self.problem.order
        self.entry.rotation = self.problem.permutation
        closed, active = (np.flatnonzero(np.isin(order, part)).tolist() for part in (closed, active))
        space = complete_active_space(self.problem.integrals.irreps[order], self.target.sector, closed, active)
        solver = self.solver(WaveFunction(space, np.ones((1, len(space))), np.zeros(1)))
        wave = rough_roots(solver.hamiltonian, space, self.target.n_roots)
        return solver.finish(Round(wave, 0.0, settled=True))

    def add_correction(self, step: StepRecord, error: float) -> None:
        """Give a step its PT2 or SDS correction, unless it has one with at most this standard error."""
        if step.correction and step.correction.target <= error:
            return
        solver = self.solver(step.wave, step.rotation)
        is_last = self.settings.cmin is not None and step.cmin == self.settings.cmin[-1]
        needed = PT2_BYTES_PER_CSF * len(step.wave.space) + PT2_BYTES_PER_THREAD * self.resources.threads
        needed += PT2_BYTES + solver.engine.all_moves_bytes
        solver.hamiltonian.make_room(self.resources.memory if is_last or self.settings.method != "icipt2" else needed)
        began, on_progress = time.monotonic(), partial(self.keep_progress, step, self.ahead())
        try:
            step.correction = correct(solver.engine, step, self.problem, error, on_progress)
            step.progress = None
        finally:
            step.pt2_seconds += time.monotonic() - began
        self.entry.analyses, self.record.moments, self.record.characters = [], None, []
        self.resources.listener.note(
            f"{self.name}, cmin {step.cmin:.2e}: {len(step.wave.space):,} CSFs, "
            f"E_var {step.wave.energies[0]:.8f}, E_total {step.wave.energies[0] + step.correction.energies[0]:.8f}"
            + self.job_outlook(self.ahead())
        )
        self.save(True)

    def keep_progress(self, step: StepRecord, ahead: dict[int, list[float]], progress: Progress | None) -> None:
        """Report and record how far a step's PT2 has come."""
        if progress:
            step.progress, left = progress, progress.seconds_left
            total = step.wave.energies[0] + progress.energies[0]
            task = f"PT2: E_total {total:.6f}, sigma {progress.errors[0]:.1e}"
            task += f", about {format_duration(left)} left{self.job_outlook(ahead)}" if np.isfinite(left) else ""
            self.resources.listener.advance(task, progress.seconds_spent, progress.seconds_spent + np.nan_to_num(left))
        self.save(False)

    def ahead(self) -> dict[int, list[float]]:
        """Return the thresholds that each ladder of the job still has to reach."""
        return thresholds_ahead(self.record, ladder_states(self.record))

    def job_outlook(self, ahead: dict[int, list[float]]) -> str:
        """Return the end of a line of progress, which tells how long the ladders will still take."""
        left = seconds_left(self.record, ahead)
        return f"; the job has about {format_duration(left)} to go" if left and left >= 1 else ""

    def report_shortfall(self, error: OutOfMemory) -> None:
        """Warn that memory has ended the ladder before its `accuracy`, and say what it has reached."""
        excess = excesses(self.record, ladder_states(self.record))[self.index]
        reached = f"{excess:.1f} times the uncertainty" if np.isfinite(excess) else "no extrapolation"
        self.resources.listener.warn_for_now(
            f"{self.name} stopped at the memory limit after cmin {self.entry.finished_steps[-1].cmin:g}, having "
            f"reached {reached} that `accuracy` asks for. {error}"
        )

    def close(self, *, is_done: bool) -> None:
        """Free the stored H. If the ladder is done, analyse its last step."""
        self._solver, steps = None, self.entry.finished_steps
        if not is_done or not steps:
            return
        if not steps[-1].terms:
            self.name_terms(steps)
        if not self.entry.analyses:
            groups = group_sites(self.problem, steps[-1])
            sites = groups or atom_sites(self.preparation, steps[-1])
            n_frozen = self.problem.source.integrals.n_orbitals - len(steps[-1].rotation)
            self.entry.analyses = analyse(steps[-1].wave, groups, sites, n_frozen, self.resources)
        numbers = (np.array(self.problem.active)[match_by_overlap(steps[-1].rotation.T)] + 1).tolist()
        self.entry.analyses = [replace(analysis, orbitals=numbers) for analysis in self.entry.analyses]
        if self.target.window and not len(self.record.roots_of(self.index)):
            self.resources.listener.warn(f"{self.name}: no root was found in the window")

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Add the time of a block to that of the step in progress."""
        began = time.monotonic()
        try:
            yield
        finally:
            self.entry.pending_seconds += time.monotonic() - began
