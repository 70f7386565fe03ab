"""The few externals with large PT2 terms, which are summed exactly so that no sample depends on meeting them.

The iCI criterion looks at one parent at a time, and so leaves out some CSFs that many parents add up on. In
butadiene, a few thousand of them hold nine tenths of the variance between classes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bools, Floats
from ...model.space import CsfSpace, WaveFunction, moved
from ...runtime.trace import stage
from ..engine import MANY_OPEN, Engine
from ..selection import Ranking, select
from ..solver.hamiltonian import Hamiltonian

# In units of cmin: the least first-order coefficient, amplitude, and bound on a child's amplitudes. A third of
# the first takes fifty times as many CSFs of butadiene, and lowers the noise by only a sixth.
COEFFICIENT, AMPLITUDE, CHILD_BOUND = 2.0, 2.0, 6.0
# Each costs a row of H, so the thresholds double until they are at most this share of the space.
MOST = 0.25
LEADING_WEIGHT = 0.05  # a configuration with this much has its single excitations taken too
# Where cmin^2 is below this share of the error, it takes thousands of them to make up the error. A sample then
# meets enough of them, and the search would cost more than the sampling.
FINE_GRAIN = 2.5e-5
SMALLEST_GAP = 1e-8  # as in the kernel


@dataclass(frozen=True)
class Terms:
    """One value for each root. `raising` is the part of the energy with denominators of the wrong sign."""

    energies: Floats
    raising: Floats
    largest_coefficients: Floats


def exact_terms(engine: Engine, padded: WaveFunction, externals: Bools) -> Terms:
    """Without screening, of the marked CSFs, on which the wave function is zero."""
    amplitudes = np.zeros((padded.n_roots, 0))
    if externals.any():
        amplitudes = Hamiltonian(engine).multiply_once(padded.space, padded.coefficients, externals)[:, externals]
    gaps = padded.energies[:, None] - engine.diagonal(padded.space.subset(externals))
    coefficients = amplitudes / np.where(np.abs(gaps) > SMALLEST_GAP, gaps, -SMALLEST_GAP)
    terms = coefficients * amplitudes
    return Terms(terms.sum(axis=1), np.maximum(terms, 0).sum(axis=1), np.abs(coefficients).max(axis=1, initial=0))


def _leading_singles(engine: Engine, wave: WaveFunction) -> CsfSpace:
    """By Brillouin's theorem they have no large term at all, but thousands of small ones."""
    space, irreps = wave.space, engine.integrals.irreps

    def weights_of(part: slice) -> Floats:
        offsets = space.offsets[part.start : part.stop + 1]
        squares = wave.coefficients[:, offsets[0] : offsets[-1]] ** 2
        weights: Floats = np.add.reduceat(squares, offsets[:-1] - offsets[0], axis=1).max(axis=0).round(8)
        return weights

    weights = np.concatenate(kernels.in_slabs(weights_of, len(space.configs)))
    leading = space.occupations(np.flatnonzero(weights >= min(LEADING_WEIGHT, weights.max())))
    possible = (leading[:, :, None] < 2) & (leading[:, None, :] > 0) & (irreps[:, None] == irreps)
    parents, targets, sources = np.nonzero(possible)
    rows = np.unique(np.vstack([leading, moved(leading[parents], targets, sources)]), axis=0)
    return CsfSpace.of_configurations(rows[(rows == 1).sum(axis=1) <= MANY_OPEN + 2], space.spin)


def is_fine_grained(cmin: float, error: float) -> bool:
    return cmin**2 < FINE_GRAIN * error


def _search(engine: Engine, wave: WaveFunction, cmin: float) -> CsfSpace:
    while True:
        ranking = Ranking(cmin, AMPLITUDE * cmin, COEFFICIENT * cmin, False, child_cutoff=CHILD_BOUND * cmin)
        if len(heavy := select(engine, wave, ranking)) <= MOST * len(wave.space):
            return heavy
        cmin *= 2


@stage("heavy externals")
def take_heavy(engine: Engine, wave: WaveFunction, cmin: float, *, search: bool) -> tuple[WaveFunction, Terms]:
    """Their terms, and the wave function with zeros on them, whose sweeps then leave them out.

    Without `search` they are only the singles of the leading configurations.
    """
    space = wave.space | _leading_singles(engine, wave)
    if search:
        space |= _search(engine, wave, cmin)
    padded = wave.in_space(space)
    return padded, exact_terms(engine, padded, kernels.locate(space, wave.space) < 0)
