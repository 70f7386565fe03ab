"""From the last steps of a ladder to the limit of vanishing PT2 energy: E_total = E_limit + slope |E_PT2|."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..model.arrays import Floats
from ..model.results import Extrapolation
from ..model.units import SIGMAS

MIN_POINTS = 3
PAPER_POINTS = 6
CAUTIOUS_POINTS = 4  # fewer follow the curvature better, and scatter more
# However straight the points, the line is trusted to no better than these shares of its reach and of
# the last PT2 energy: a few points can be collinear by chance. Both were set on the cases of the
# `accuracy` benchmark; larger ones cost further steps.
REACH_SHARE, PT2_SHARE = 0.4, 0.03
FIRST_THRESHOLDS = (1e-3, 6e-4, 4e-4)
# Ratios of cmin. Short steps make a fit reach far beyond its points, and long ones make it span the curvature.
SHORTEST_STEP, LONGEST_STEP = 1.4, 2.0
# A step aims this much below the accuracy, since one that falls just short costs a whole further step.
SAFETY = 1.1


def _intercept_weights(distances: Floats, degree: int) -> Floats:
    """The intercept of a least-squares polynomial is these weights times the energies."""
    weights: Floats = np.linalg.pinv(np.vander(distances / distances.max(), degree + 1))[-1]
    return weights


def extrapolate(
    e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike, points: int = PAPER_POINTS
) -> Extrapolation | None:
    """The paper's unweighted line of E_total against |E_PT2|, with half its 95% Student interval.

    The sampling errors are added in quadrature. Each moves its point along both axes.
    """
    energies, corrections, noise = (np.asarray(values, float)[-points:] for values in (e_total, e_pt2, errors))
    if len(energies) < MIN_POINTS:
        return None
    distances = np.abs(corrections)
    if distances[-1] < 1e-11 or np.ptp(distances) < 1e-11:  # exact already, or one point over again
        return Extrapolation(float(energies[-1]), float(distances[-1]), len(energies), 0.0)
    from scipy.special import stdtrit  # slow to import

    weights, offsets = _intercept_weights(distances, 1), energies - energies[-1]
    slope, intercept = np.polyfit(distances, offsets, 1)
    variance = np.sum((offsets - intercept - slope * distances) ** 2) / (len(energies) - 2)
    scatter = stdtrit(len(energies) - 2, 0.975) * np.sqrt(variance * weights @ weights)
    sampling = SIGMAS * np.linalg.norm(weights * noise * (1 - slope * np.sign(corrections)))
    return Extrapolation(
        float(energies[-1] + intercept), float(np.hypot(scatter, sampling)), len(energies), float(slope)
    )


def extrapolate_cautiously(e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike) -> Extrapolation | None:
    """A line through fewer points, with an uncertainty that also covers curvature.

    Curvature shows in how far a parabola through the last six steps lands from the line, and in how
    far the line has moved since the step before.
    """
    columns = np.array([e_total, e_pt2, errors], float)
    line, before = (extrapolate(part[0], part[1], part[2], CAUTIOUS_POINTS) for part in (columns, columns[:, :-1]))
    energies, distances = columns[0, -PAPER_POINTS:], np.abs(columns[1, -PAPER_POINTS:])
    if line is None or line.slope == 0:
        return line
    bend = abs(_intercept_weights(distances, 2) @ (energies - line.energy))
    drift = abs(line.energy - before.energy) if before else 0.0
    curvature = max(bend, drift, REACH_SHARE * abs(line.energy - energies[-1]), PT2_SHARE * distances[-1])
    return Extrapolation(line.energy, float(np.hypot(line.error, curvature)), line.points, line.slope)


def next_threshold(cmins: list[float], e_pt2: list[float], excess: float) -> float:
    """After these steps, where the uncertainty is `excess` times too large.

    The uncertainty falls about as |E_PT2| does, and that as a power of cmin which the last steps show. The way to
    the cmin that would do is cut into equal steps, so that the last, which costs most, overshoots least.
    """
    if len(cmins) < len(FIRST_THRESHOLDS) and (not cmins or cmins[-1] > FIRST_THRESHOLDS[len(cmins)]):
        return FIRST_THRESHOLDS[len(cmins)]
    ratio = LONGEST_STEP
    if len(cmins) >= MIN_POINTS and np.isfinite(excess):
        fall = np.log((abs(e_pt2[-MIN_POINTS]) + 1e-12) / (abs(e_pt2[-1]) + 1e-12))
        power = np.clip(fall / np.log(cmins[-MIN_POINTS] / cmins[-1]), 0.3, 2)
        way = np.log(max(SAFETY * excess, 1.01)) / power
        ratio = max(np.exp(way / np.ceil(way / np.log(LONGEST_STEP))), SHORTEST_STEP)
    return float(f"{cmins[-1] / ratio:.2g}")
