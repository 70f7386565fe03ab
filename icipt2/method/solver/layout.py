"""How H is held in a space, and where its strong part ends.

Both steer the iterations, so they depend on the space and the number of roots alone, and never on the memory.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ...model.arrays import Floats, Ints
from ...model.space import CsfSpace
from ..engine import Engine

# Elements of at least 2^-7 Eh are strong: few, but enough to steer the eigensolver. In a matrix large enough
# to strain memory the threshold rises, at most to 2^-4, until they are a share that can nearly always be stored.
# Set on Cr2, where two fifths of the elements pass 2^-7. A smaller share takes more exact products.
STRONG_EXPONENTS = range(7, 3, -1)
LARGE_MATRIX, STRONG_SHARE = 8e7, 0.06
# Among families the strong elements are found anew in each space, and are half of what is stored. On Cr2, twice this
# share is no faster.
FAMILIES_STRONG_SHARE = 0.1
# For each CSF, so that they take about as much memory as the vectors however long the rows grow. Any that do not
# fit are found again in every iteration, which is many times slower.
MOST_STRONG = 40
# What families, their strong elements and the singles take, as a share of all elements: 0.13 to 0.25 in the benchmarks.
FAMILIES_BYTES_SHARE = 0.2
# A smaller space is solved before the tables for families have paid for themselves.
FEWEST_FOR_FAMILIES = 20_000
LONGEST_IMAGE = 20_000  # each member of a family takes 16 bytes for each place
# In nanoseconds, from Cr2, N2 and the HF dimer. With elements: building one, and multiplying by it as often as
# one cmin takes, with this share more for each further root. With families, in each product: a term,
# each place of its image, and an element.
BUILD_COST, PRODUCTS_COST, FURTHER_ROOT = 150, 120, 0.15
TERM_COST, PLACE_COST, PAIR_COST = 20, 1.5, 1.5
# One cmin takes about this many products with families for each root, and finding them costs as much as this many.
FAMILY_PRODUCTS, FINDING_PRODUCTS = 15, 9
# A large matrix may not fit, and recomputing its elements takes several times as long as storing them.
RECOMPUTING_RISK = 3.0
ROUNDING_ERROR = 1e-12  # a coefficient below this says nothing
OCTAVES = 128  # around 1; they span all coefficients that say something


@dataclass(frozen=True)
class Layout:
    """Elements are strong from `threshold` up. With `families`, only the singles are elements."""

    threshold: float = 2.0 ** -STRONG_EXPONENTS[0]
    families: bool = False
    strong_share: float = field(default=FAMILIES_STRONG_SHARE, compare=False)  # of the families' elements

    @property
    def rows(self) -> tuple[float, int]:
        """The threshold of the elements, and the most electrons that one of them moves."""
        return self.threshold, 1 if self.families else 2


ELEMENTS = Layout()


def choose_layout(engine: Engine, space: CsfSpace, n_roots: int, census: Callable[[CsfSpace], Floats]) -> Layout:
    """From a sample of the space. `census` counts a space's elements by their binary exponent."""
    if len(space) < FEWEST_FOR_FAMILIES:
        return ELEMENTS
    share = 20 / np.sqrt(len(space))
    sample = space.subset(np.concatenate(kernels.in_slabs(lambda part: _draws(part) < share, len(space))))
    counts = np.cumsum(census(sample)) / share**2
    elements = counts[-1] / len(space)
    stored = elements * (BUILD_COST + PRODUCTS_COST * (1 + FURTHER_ROOT * (n_roots - 1)))
    if counts[-1] >= LARGE_MATRIX:
        stored *= RECOMPUTING_RISK
    # Their table has two values for each integral, and must not outweigh the elements.
    if counts[-1] > 4 * engine.n_integrals and families_cost(space, sample, elements, n_roots) < stored:
        return Layout(families=True, strong_share=min(FAMILIES_STRONG_SHARE, MOST_STRONG / elements))
    fitting = (k for k in STRONG_EXPONENTS if counts[-1] < LARGE_MATRIX or counts[k] <= STRONG_SHARE * counts[-1])
    return Layout(2.0 ** -next(fitting, STRONG_EXPONENTS[-1]))


def _draws(part: slice) -> Floats:
    """That part of one fixed stream of random numbers."""
    draws: Floats = np.random.Generator(np.random.PCG64(0).advance(part.start)).random(part.stop - part.start)
    return draws


def families_cost(space: CsfSpace, sample: CsfSpace, elements: float, n_roots: int) -> float:
    """For each CSF, which has that many elements.

    It has a term for each residue that it shares: most of them in a dense space, and otherwise about three times
    the square root of its elements.
    """
    by_shells = space.shell_counts[1] / len(space)
    sizes = np.array([kernels.image_size(shells, space.spin) for shells in range(len(by_shells) + 2)])
    if sizes.max() > LONGEST_IMAGE:
        return np.inf
    occupied = np.count_nonzero(sample.occupations(), axis=1).mean()
    terms = min(0.4 * occupied**2, 3 * np.sqrt(elements))
    product = terms * (TERM_COST + PLACE_COST * by_shells @ sizes[:-2]) + PAIR_COST * elements
    return float(product * (FAMILY_PRODUCTS * n_roots + FINDING_PRODUCTS))


def strength_weights(space: CsfSpace, guess: Floats) -> NDArray[np.float32]:
    """For each CSF, about the square root of its configuration's largest coefficient.

    On Cr2, ranking elements by their size times this saves a quarter to a half of the exact products.
    Powers of two keep rounding errors from changing the ranking, and a new CSF counts as a typical one.
    """
    largest, weights = kernels.largest_sizes(space, guess)[1], np.empty(len(space), np.float32)

    def octaves(part: slice) -> Ints:
        return OCTAVES // 2 + np.frexp(np.where(largest[part] > ROUNDING_ERROR, largest[part], 2.0**-OCTAVES))[1]

    def count(part: slice) -> Ints:
        return np.bincount(octaves(part).clip(0), minlength=OCTAVES)

    def fill(part: slice) -> None:
        offsets = space.offsets[part.start : part.stop + 1]
        sizes = np.exp2((np.maximum(octaves(part), typical) - OCTAVES // 2) / 2)
        weights[offsets[0] : offsets[-1]] = np.repeat(sizes, np.diff(offsets))

    # The median of those that are known, which octave 0 is not.
    known = np.sum(kernels.in_slabs(count, len(largest)), axis=0)[1:].cumsum()
    typical = 1 + np.searchsorted(known, [(known[-1] + 1) // 2, known[-1] // 2 + 1]).mean()
    typical = typical if known[-1] else OCTAVES // 2
    kernels.in_slabs(fill, len(largest))
    return weights
