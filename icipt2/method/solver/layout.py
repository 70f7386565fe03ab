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
from .policy import LAYOUT

ROUNDING_ERROR = 1e-12  # a coefficient below this says nothing
OCTAVES = 128  # around 1; they span all coefficients that say something


@dataclass(frozen=True)
class Layout:
    """How H is held. Elements are strong from `threshold` up; with `families`, only the singles are elements."""

    threshold: float = 2.0 ** -LAYOUT.strong_exponents[0]
    families: bool = False
    strong_share: float = field(default=LAYOUT.families_strong_share, compare=False)  # of the families' elements

    @property
    def rows(self) -> tuple[float, int]:
        """The threshold of the elements, and the most electrons that one of them moves."""
        return self.threshold, 1 if self.families else 2


ELEMENTS = Layout()


def choose_layout(engine: Engine, space: CsfSpace, n_roots: int, count_by_size: Callable[[CsfSpace], Floats]) -> Layout:
    """Return the cheaper layout, judged from a sample of the space. `count_by_size` is Hamiltonian's."""
    if len(space) < LAYOUT.fewest_for_families:
        return ELEMENTS
    share = 20 / np.sqrt(len(space))
    sample = space.subset(np.concatenate(kernels.in_slabs(lambda part: _draws(part) < share, len(space))))
    counts = np.cumsum(count_by_size(sample)) / share**2
    elements = counts[-1] / len(space)
    stored = elements * (LAYOUT.build_cost + LAYOUT.products_cost * (1 + LAYOUT.further_root * (n_roots - 1)))
    if counts[-1] >= LAYOUT.large_matrix:
        stored *= LAYOUT.recomputing_risk
    # Their table has two values for each integral, and must not outweigh the elements.
    if counts[-1] > 4 * engine.n_integrals and families_cost(space, sample, elements, n_roots) < stored:
        return Layout(families=True, strong_share=min(LAYOUT.families_strong_share, LAYOUT.most_strong / elements))
    fitting = (
        k
        for k in LAYOUT.strong_exponents
        if counts[-1] < LAYOUT.large_matrix or counts[k] <= LAYOUT.strong_share * counts[-1]
    )
    return Layout(2.0 ** -next(fitting, LAYOUT.strong_exponents[-1]))


def _draws(part: slice) -> Floats:
    """That part of one fixed stream of random numbers."""
    draws: Floats = np.random.Generator(np.random.PCG64(0).advance(part.start)).random(part.stop - part.start)
    return draws


def families_cost(space: CsfSpace, sample: CsfSpace, elements: float, n_roots: int) -> float:
    """Return the nanoseconds that families cost at one cmin, for each CSF, which has that many elements.

    It has a term for each residue that it shares: most of them in a dense space, and otherwise about three times
    the square root of its elements.
    """
    by_shells = space.shell_counts[1] / len(space)
    sizes = np.array([kernels.image_size(shells, space.spin) for shells in range(len(by_shells) + 2)])
    if sizes.max() > LAYOUT.longest_image:
        return np.inf
    occupied = np.count_nonzero(sample.occupations(), axis=1).mean()
    terms = min(0.4 * occupied**2, 3 * np.sqrt(elements))
    product = terms * (LAYOUT.term_cost + LAYOUT.place_cost * by_shells @ sizes[:-2]) + LAYOUT.pair_cost * elements
    return float(product * (LAYOUT.family_products * n_roots + LAYOUT.finding_products))


def strength_weights(space: CsfSpace, guess: Floats) -> NDArray[np.float32]:
    """Return for each CSF about the square root of its configuration's largest coefficient.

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
