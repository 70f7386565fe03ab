"""What a ladder will need, from roughly optimized orbitals and a few seconds at loose thresholds.

The numbers of CSFs, of elements of H and of pairs in PT2 each follow a power of cmin, which the last two probes
give. The powers fall as a space fills up, so this errs on the high side for small problems.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..files.record import Correction, StepRecord
from ..input.problem import Problem
from ..method.engine import MANY_OPEN, open_shells
from ..method.pt2 import Progress
from ..method.solver.eigenproblem import vectors_needed
from ..method.solver.hamiltonian import SEARCH_BYTES_PER_CSF
from ..method.solver.policy import LAYOUT
from ..runtime.limits import resident_bytes
from ..runtime.listener import Listener
from ..runtime.resources import Resources
from .corrections import correct, pt2_error
from .ladder import Ladder
from .preparation import Preparation
from .restart import new_record


@dataclass(frozen=True)
class Probing:
    """How long `check` probes a ladder, and how it extrapolates from there."""

    # In seconds: selection goes on at half the cmin until it has taken the first, and PT2 stops after the second.
    selection_seconds: float = 2.0
    pt2_seconds: float = 1.5
    first_cmin: float = 1e-3
    # From cmin 1e-3 to 3e-5, Cr2's CSFs grow as cmin^-1.4 and N2's as cmin^-1.2; the first probes can be steeper.
    steepest: float = 1.5
    sampled_power: float = 0.7  # of the CSFs, by which the time of a sampled PT2 grows
    families_roots: int = 3  # with more, a large H may be held as elements


PROBING = Probing()


@dataclass(frozen=True)
class Forecast:
    """The needs of one step.

    With less memory than `roomy_bytes` part of H is recomputed, and with less than `least_bytes` the run stops.
    """

    cmin: float
    n_csfs: float
    least_bytes: float
    roomy_bytes: float
    seconds: float


class _Foreseen(Exception):
    """Ends a PT2 sum once its time is known."""


def _quick_ladder(problem: Problem, index: int, irrep: int, resources: Resources) -> Ladder:
    """Return the ladder of that entry alone, with a quick search and one cycle of optimization."""
    settings, entry = problem.settings, problem.entries[index]
    cheaper = {
        "cycles": min(settings.orbitals.cycles or 0, 1),
        "cmin": max(settings.orbitals.cmin or 0, PROBING.first_cmin),
    }
    orbitals = settings.orbitals.model_copy(update=cheaper)
    entries = [replace(entry, target=replace(entry.target, search="quick"))]
    problem = replace(problem, settings=settings.model_copy(update={"orbitals": orbitals}), entries=entries)
    record = new_record(problem, [])
    record.entries[0].irrep = irrep
    if entry.is_pooled:  # its roots cost about the same in one irrep as in several
        record.entries[0].n_roots = int(min(entry.target.n_roots, entry.sizes[irrep]))
    return Ladder(Preparation(problem, record, replace(resources, listener=Listener()), lambda _: None), 0)


def _pt2_time(ladder: Ladder, before: StepRecord, step: StepRecord) -> tuple[float, float]:
    """Return the seconds of a step's correction, and the power of the CSFs by which they grow."""
    began, left, roots = time.monotonic(), 0.0, np.zeros(before.wave.n_roots)

    def watch(progress: Progress | None) -> None:
        nonlocal left
        if progress and progress.seconds_spent > PROBING.pt2_seconds and np.isfinite(progress.seconds_left):
            left = progress.seconds_left
            raise _Foreseen

    # E_PT2 about halves from probe to probe, which is close enough for the error that follows from it.
    before.correction = Correction(roots + 2 * (step.wave.energies.mean() - before.wave.energies.mean()), roots)
    error = pt2_error(ladder.problem, [before, step])
    with suppress(_Foreseen):
        correct(ladder.solver(step.wave).engine, step, ladder.problem, error, watch)
    return time.monotonic() - began + left, PROBING.sampled_power if error else 1.1


def forecast(problem: Problem, index: int, irrep: int, resources: Resources) -> list[Forecast]:
    """Return the needs of each step of one entry, in that irrep. The first step's time has the orbitals in it."""
    thresholds, ladder = problem.settings.cmin or [], _quick_ladder(problem, index, irrep, resources)
    steps, stored = ladder.entry.steps, list[float]()
    cmin = float(np.clip(2 * thresholds[-1], PROBING.first_cmin, 0.1))
    while len(steps) < 2 or (
        2 * cmin > thresholds[-1] and cmin > 1e-5 and steps[-1].variational_seconds < PROBING.selection_seconds / 2
    ):
        steps.append(ladder.variational_step(cmin))
        ladder.entry.round, ladder.entry.pending_seconds, cmin = None, 0.0, cmin / 2
        solver = ladder.solver(steps[-1].wave)
        packing = LAYOUT.families_bytes_share if solver.hamiltonian.layout.families else 1.0
        stored.append(solver.hamiltonian.stored_bytes / packing + 1)
    before, last = steps[-2:]
    size, ratio = len(last.wave.space), len(last.wave.space) / len(before.wave.space)
    power = float(np.clip(np.log2(ratio), 0, PROBING.steepest))
    # Rows grow longer with the space, but slowly.
    crowding = float(np.clip(np.log(stored[-1] / stored[-2]) / np.log(max(ratio, 1.01)), 1, 1.2))
    per_csf = SEARCH_BYTES_PER_CSF + 8 * vectors_needed(last.wave.n_roots, resources)
    base = max(resident_bytes() - solver.hamiltonian.stored_bytes, 0) + solver.engine.all_moves_bytes * problem.has_pt2
    in_families = last.wave.n_roots <= PROBING.families_roots and open_shells(last.wave) < MANY_OPEN
    pt2_seconds, pt2_power = _pt2_time(ladder, before, last) if problem.has_pt2 else (0.0, 1.0)

    def step(wanted: float) -> Forecast:
        n_csfs = min(size * (last.cmin / max(wanted, 1e-12)) ** power, problem.entries[index].sizes[irrep])
        least, growth = base + per_csf * n_csfs, (n_csfs / size) ** crowding
        matrix = stored[-1] * growth
        if in_families:
            matrix = min(matrix, max(8 * LAYOUT.large_matrix, LAYOUT.families_bytes_share * matrix))
        seconds = last.variational_seconds * growth + pt2_seconds * (n_csfs / size) ** pt2_power
        seconds += steps[0].variational_seconds * (wanted == thresholds[0])
        return Forecast(wanted, n_csfs, least, least + matrix, seconds)

    return [step(wanted) for wanted in thresholds]
