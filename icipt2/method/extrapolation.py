"""From the last steps of a ladder to the limit of vanishing PT2 energy, and the step that an accuracy needs next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..model.arrays import Floats
from ..model.results import DynamicLimit, Extrapolation
from ..model.units import SIGMAS

MIN_POINTS = 3
PAPER_POINTS = 6
# The 97.5% quantile of Student's t, by the degrees of freedom. Importing it from SciPy takes a fifth of a second.
STUDENT = {1: 12.706204736, 2: 4.302652730, 3: 3.182446305, 4: 2.776445105}


@dataclass(frozen=True)
class FitPolicy:
    """The weighted fit. Its shares were set on the first half of benchmarks/known_limits.py."""

    points: int = 4
    # PT2 misses less as the CSFs left to it lie higher, so a line overshoots by about a sixth of its reach.
    power: float = 1.1
    # In Eh. E_PT2 is divided by 1 + |E_PT2| / this, which stands for the norm of the first-order wave function.
    mean_gap: float = 2.0
    # A point lies off the curve by this share of the last |E_PT2|, times the square of its own over that.
    misfit: float = 3e-3
    # However smooth the points, the limit is uncertain by these shares of: its distance from the last E_total,
    # the last |E_PT2|, and its change since the step before. Larger ones cost further steps.
    reach_share: float = 0.3
    pt2_share: float = 0.025
    drift_share: float = 0.5
    # Of those three between two states. With a half, the gap of two like states is as certain as either.
    correlation: float = 0.5


@dataclass(frozen=True)
class StepPolicy:
    """The thresholds on the way to an `accuracy`."""

    first: tuple[float, ...] = (1e-3, 6e-4, 3.5e-4)
    fewest: int = 4  # so that the limit can be compared with that of the step before
    # Ratios of cmin. Short steps make a fit reach far beyond its points, and long ones make it span the curvature.
    shortest: float = 1.4
    longest: float = 2.2
    # A step aims this much below the accuracy, since one that falls just short costs a whole further step.
    safety: float = 1.15


@dataclass(frozen=True)
class DynamicFitPolicy:
    """The fit of NEVPT2 energies, with the fields of FitPolicy.

    In eight small molecules NEVPT2 was off by up to |E_PT2|, and a `pt2_share` of 0.3 covered nine fits in ten.
    """

    misfit: float = 0.1
    reach_share: float = 0.5
    pt2_share: float = 0.5
    drift_share: float = 0.5


FIT, STEPS, DYNAMIC = FitPolicy(), StepPolicy(), DynamicFitPolicy()


def _intercept_weights(abscissas: Floats, spreads: Floats) -> Floats:
    """Return the factors of the energies in the intercept of a line that is weighted by 1 / spreads^2."""
    weights: Floats = np.linalg.pinv(np.vander(abscissas / abscissas.max(), 2) / spreads[:, None])[-1] / spreads
    return weights


def extrapolate(e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike) -> Extrapolation | None:
    """Return the unweighted line of E_total against |E_PT2| through the last six steps.

    Its error is half the 95% Student interval. The scatter about the line has the sampling in it, so the sampling
    errors count only where they are larger. Each moves its point along both axes.
    """
    energies, corrections, noise = (np.asarray(values, float)[-PAPER_POINTS:] for values in (e_total, e_pt2, errors))
    if len(energies) < MIN_POINTS:
        return None
    distances = np.abs(corrections)
    if distances[-1] < 1e-11 or np.ptp(distances) < 1e-11:  # exact already, or one point over again
        return Extrapolation(float(energies[-1]), float(distances[-1]), len(energies), 0.0)
    weights, offsets = _intercept_weights(distances, np.ones(len(distances))), energies - energies[-1]
    slope, intercept = np.polyfit(distances, offsets, 1)
    variance = np.sum((offsets - intercept - slope * distances) ** 2) / (len(energies) - 2)
    scatter = STUDENT[len(energies) - 2] * np.sqrt(variance * weights @ weights)
    sampling = SIGMAS * np.linalg.norm(weights * noise * (1 - slope * np.sign(corrections)))
    return Extrapolation(float(energies[-1] + intercept), float(max(scatter, sampling)), len(energies), float(slope))


def _limit_weights(distances: Floats, noise: Floats) -> Floats:
    """Return the factor of each step's energy in the limit."""
    weights, last = np.zeros(len(distances)), slice(-FIT.points, None)
    spreads = np.hypot(noise[last] / distances[-1], FIT.misfit * (distances[last] / distances[-1]) ** 2)
    weights[last] = _intercept_weights(distances[last] ** FIT.power, spreads)
    return weights


@dataclass(frozen=True)
class Limit:
    """A weighted fit, with the parts of its uncertainty. The `biases` have signs, as those of two states are alike."""

    energy: float
    points: int
    slope: float
    sampling: float
    biases: tuple[float, float, float]

    @property
    def error(self) -> float:
        """The uncertainty: sampling and biases, added in quadrature."""
        return float(np.linalg.norm([self.sampling, *self.biases]))


def fit_limit(e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike) -> Limit | None:
    """Return the limit of E_var - x = limit + c x^1.1, with an uncertainty that covers other curves too.

    x is the renormalized |E_PT2|. Each step is weighted by its sampling error and by how far it is from the limit.
    """
    energies, corrections, noise = (np.asarray(values, float) for values in (e_total, e_pt2, errors))
    if len(energies) < MIN_POINTS:
        return None
    last, points = float(abs(corrections[-1])), min(len(energies), FIT.points)
    if np.abs(corrections[-2:]).min() < 1e-11 or np.ptp(corrections[-points:]) < 1e-11:  # exact, or one point again
        return Limit(float(energies[-1]), points, 0.0, 0.0, (0.0, last, 0.0))
    renormalized = corrections / (1 + np.abs(corrections) / FIT.mean_gap)
    distances, offsets = np.abs(renormalized), energies - energies[-1] + renormalized - corrections
    weights = _limit_weights(distances, noise)
    reach = -float(weights @ offsets)
    noise_in_limit = noise * abs(1 - reach / corrections[-1])  # a point moves along both axes
    change = weights - np.append(_limit_weights(distances[:-1], noise[:-1]), 0)
    # What sampling explains of the change is counted once, as sampling.
    drift = np.sqrt(max((change @ offsets) ** 2 - np.sum((change * noise_in_limit) ** 2), 0))
    sampling = float(SIGMAS * np.linalg.norm(weights * noise_in_limit))
    biases = (
        FIT.reach_share * reach,
        FIT.pt2_share * last,
        FIT.drift_share * float(np.copysign(drift, change @ offsets)),
    )
    return Limit(float(energies[-1] - reach), points, reach / last, sampling, biases)


def extrapolate_cautiously(e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike) -> Extrapolation | None:
    """Return the weighted fit as the results have it."""
    limit = fit_limit(e_total, e_pt2, errors)
    return Extrapolation(limit.energy, limit.error, limit.points, limit.slope) if limit else None


def gap_uncertainty(upper: Limit, lower: Limit) -> float:
    """Return that of the gap between two limits. The biases cancel best where both have the same E_PT2."""
    own, other = np.array(upper.biases), np.array(lower.biases)
    variance = own @ own + other @ other - 2 * FIT.correlation * own @ other
    return float(np.sqrt(variance + upper.sampling**2 + lower.sampling**2))


def widened_line(e_total: ArrayLike, e_pt2: ArrayLike, errors: ArrayLike) -> Extrapolation | None:
    """Return the paper's line, with an error that also spans the weighted fit's interval."""
    line, fit = extrapolate(e_total, e_pt2, errors), extrapolate_cautiously(e_total, e_pt2, errors)
    if line is None or fit is None:
        return None
    return replace(line, error=max(line.error, abs(line.energy - fit.energy) + fit.error))


def extrapolate_dynamic(energies: ArrayLike, errors: ArrayLike, e_pt2: ArrayLike) -> DynamicLimit | None:
    """Return the limit of NEVPT2 energies along a weighted line in |E_PT2|, given their standard errors."""
    values, noise, distances = np.asarray(energies, float), np.asarray(errors, float), np.abs(np.asarray(e_pt2, float))
    if len(values) < MIN_POINTS:
        return None
    last, offsets = float(values[-1]), values - values[-1]
    if distances[-2:].min() < 1e-11 or np.ptp(distances) < 1e-11:  # exact, or one point over again
        return DynamicLimit(last, float(SIGMAS * noise[-1] + distances[-1]))

    def weights_of(steps: slice) -> Floats:
        own, weights = distances[steps], np.zeros(len(values))
        weights[steps] = _intercept_weights(
            own, np.hypot(noise[steps] / own[-1], DYNAMIC.misfit * (own / own[-1]) ** 2)
        )
        return weights

    weights = weights_of(slice(None))
    change, reach = weights - weights_of(slice(-1)), float(weights @ offsets)
    drift = np.sqrt(max((change @ offsets) ** 2 - np.sum((change * noise) ** 2), 0))
    biases = DYNAMIC.reach_share * reach, DYNAMIC.pt2_share * distances[-1], DYNAMIC.drift_share * drift
    return DynamicLimit(last + reach, float(np.linalg.norm([SIGMAS * np.linalg.norm(weights * noise), *biases])))


def _way_left(cmins: list[float], e_pt2: list[float], excess: float) -> float:
    """Return the logarithm of the factor by which cmin must fall, if the uncertainty is `excess` times too large.

    The uncertainty falls about as |E_PT2| does, and that as a power of cmin which the last steps show.
    """
    fall = np.log((abs(e_pt2[-MIN_POINTS]) + 1e-12) / (abs(e_pt2[-1]) + 1e-12))
    power = np.clip(fall / np.log(cmins[-MIN_POINTS] / cmins[-1]), 0.3, 2)
    return float(np.log(max(STEPS.safety * excess, 1.01)) / power)


def coming_thresholds(cmins: list[float], e_pt2: list[float], excess: float) -> list[float]:
    """Return the thresholds that are expected to bring the uncertainty down by the factor `excess`.

    The way is cut into equal steps, so that the last, which costs most, overshoots least.
    """
    if len(cmins) < len(STEPS.first) and (not cmins or cmins[-1] > STEPS.first[len(cmins)]):
        return list(STEPS.first[len(cmins) :])
    ratio, count = STEPS.longest, 1
    if len(cmins) >= MIN_POINTS and np.isfinite(excess):
        way = _way_left(cmins, e_pt2, excess)
        count = int(np.ceil(way / np.log(STEPS.longest)))
        ratio = max(np.exp(way / count), STEPS.shortest)
    return [float(f"{cmins[-1] / ratio**step:.2g}") for step in range(1, count + 1)]
