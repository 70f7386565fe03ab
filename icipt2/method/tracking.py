"""Which root, or orbital, became which."""

from ..arrays import Floats, Ints
from ..space import WaveFunction


def match_by_overlap(overlaps: Floats) -> Ints:
    """A distinct column for each row, with the largest total squared overlap; -1 if none is left."""
    weights = overlaps**2
    best: Ints = weights.argmax(axis=1)
    if len(set(best.tolist())) == len(best):
        return best
    from scipy.optimize import linear_sum_assignment  # takes a third of a second to import

    rows, columns = linear_sum_assignment(weights, maximize=True)
    best[:] = -1
    best[rows] = columns
    return best


def match_roots(wave: WaveFunction, previous: WaveFunction) -> Ints:
    """For each root, the root of the previous step that it continues."""
    return match_by_overlap(wave.coefficients @ previous.coefficients_in(wave.space).T)
