"""What the input's `method` adds to a step's variational energies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..files.record import Correction, StepRecord
from ..input.problem import Problem
from ..method.engine import Engine
from ..method.extrapolation import MIN_POINTS
from ..method.intruders import intruder_warnings
from ..method.pt2 import Progress, pt2
from ..method.sds import ici, pople_correction, sds_step

# An active space leaves larger coefficients outside than selection does.
SDS_INTRUDER_COEFFICIENT = 0.5


@dataclass(frozen=True)
class Precision:
    """The standard error of a step's PT2, where the input gives none."""

    finest: float = 1e-5  # in Eh, without `accuracy`
    accuracy_share: float = 1 / 8  # sampling then makes about half of the uncertainty, which adds in quadrature
    # The least and the most, as shares of |E_PT2|. A fit is uncertain by 2.5% of it or more.
    least_share: float = 3e-3
    most_share: float = 1.2e-2
    # A ladder ends with an |E_PT2| below this many times its accuracy. Steps above that count the less, the higher.
    last_pt2: float = 25.0
    gap_factor: float = 0.5  # with several states: most of the fits' errors cancel in a gap, but not the sampling
    # In Eh: a first step's |E_PT2| is about this times its CSFs times cmin^2, in molecules. Clusters have less.
    first_gap: float = 5.0


PRECISION = Precision()


def pt2_error(problem: Problem, steps: list[StepRecord]) -> float:
    """Return the standard error that the last of these steps needs; infinite without PT2."""
    settings, (*before, step) = problem.settings, steps
    if not problem.has_pt2 or settings.pt2 is None:
        return np.inf
    if settings.pt2.error is not None:
        return settings.pt2.error
    if settings.cmin and len(settings.cmin) < MIN_POINTS:
        return PRECISION.finest
    if before:
        # The first is this step's |E_PT2| if the totals agree, but not where the roots have changed.
        earlier = before[-1].totals
        expected = min(step.wave.energies.mean() - earlier.mean(), (before[-1].wave.energies - earlier).mean())
    else:
        expected = PRECISION.first_gap * len(step.wave.space) / step.wave.n_roots * step.cmin**2
    error = max(PRECISION.least_share * expected, PRECISION.finest)
    if accuracy := settings.accuracy and settings.accuracy.finest:
        share = PRECISION.least_share * max(expected / (PRECISION.last_pt2 * accuracy), 1 if before else np.inf)
        error = min(max(share * expected, PRECISION.accuracy_share * accuracy), PRECISION.most_share * expected)
        error = max(error, 0.01 * accuracy)
    if len(settings.states) > 1 or max(step.wave.n_roots, settings.states[0].roots) > 1:
        error = max(PRECISION.gap_factor * error, 0 if accuracy else PRECISION.finest)
    return float(f"{error:.1e}")  # rounded, so that the sample does not depend on the last digits of an energy


def correct(
    engine: Engine, step: StepRecord, problem: Problem, error: float, on_progress: Callable[[Progress | None], None]
) -> Correction:
    """Return the correction of a step. `error` is the standard error that PT2 must reach."""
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
        error=error,
        seed=settings.pt2.seed,
        finished=step.class_sums,
        on_progress=on_progress,
    )
    for warning in intruder_warnings(engine, wave, result, step.cmin):
        listener.warn(warning)
    return Correction(result.energies, result.errors, target=error)
