"""What the input's `method` adds to a step's variational energies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..files.record import Correction, StepRecord
from ..input.problem import Problem
from ..method.engine import Engine
from ..method.intruders import intruder_warnings
from ..method.pt2 import Progress, pt2
from ..method.sds import ici, pople_correction, sds_step

# An active space leaves larger coefficients outside than selection does.
SDS_INTRUDER_COEFFICIENT = 0.5


def correct(
    engine: Engine, step: StepRecord, problem: Problem, on_progress: Callable[[Progress | None], None]
) -> Correction:
    settings, wave, zeros = problem.settings, step.wave, np.zeros(step.wave.n_roots)
    sds, listener = settings.sds, engine.resources.listener
    if settings.method == "ici":
        history, converged = ici(engine, wave, sds.threshold, sds.macro_iterations, sds.micro_iterations)
        if not converged:
            step.converged = False
            listener.warn(f"iCI was still falling after {len(history)} macro-iterations; raise sds.macro_iterations")
        return Correction(history[-1] - wave.energies, zeros, iterations=history)
    if settings.method != "icipt2":
        solution = sds_step(engine, wave, sds.threshold, perturbative=settings.method == "sdspt2")
        gained = solution.wave.energies - wave.energies
        for root in np.flatnonzero(solution.largest_coefficients > SDS_INTRUDER_COEFFICIENT):
            listener.warn(
                f"intruder in {settings.method} for root {root}: an external CSF has a first-order coefficient of "
                f"{solution.largest_coefficients[root]:.2g}. Enlarge the primary space"
            )
        pople = pople_correction(gained, solution.primary_weights, problem.electrons)
        return Correction(gained, zeros, pople=pople if settings.method == "sdsci" else None)
    if settings.pt2 is None:
        return Correction(zeros, zeros, target=np.inf)
    result = pt2(
        engine,
        wave,
        cmin=step.cmin,
        cutoff=settings.pt2.cutoff,
        error=problem.pt2_error,
        seed=settings.pt2.seed,
        finished=step.class_sums,
        on_progress=on_progress,
    )
    for warning in intruder_warnings(engine, wave, result, step.cmin):
        listener.warn(warning)
    return Correction(result.energies, result.errors, target=problem.pt2_error)
