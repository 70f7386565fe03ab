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
from .policy import PT2


@dataclass(frozen=True)
class Terms:
    """One value for each root. `raising` is the part of the energy with denominators of the wrong sign."""

    energies: Floats
    raising: Floats
    largest_coefficients: Floats


def exact_terms(engine: Engine, padded: WaveFunction, externals: Bools) -> Terms:
    """Return the unscreened PT2 terms of the marked CSFs, which are in the space with zero coefficients."""
    amplitudes = np.zeros((padded.n_roots, 0))
    if externals.any():
        amplitudes = Hamiltonian(engine).multiply_once(padded.space, padded.coefficients, externals)[:, externals]
    gaps = padded.energies[:, None] - engine.diagonal(padded.space.subset(externals))
    coefficients = amplitudes / np.where(np.abs(gaps) > PT2.smallest_gap, gaps, -PT2.smallest_gap)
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
    leading = space.occupations(np.flatnonzero(weights >= min(PT2.leading_weight, weights.max())))
    possible = (leading[:, :, None] < 2) & (leading[:, None, :] > 0) & (irreps[:, None] == irreps)
    parents, targets, sources = np.nonzero(possible)
    rows = np.unique(np.vstack([leading, moved(leading[parents], targets, sources)]), axis=0)
    return CsfSpace.of_configurations(rows[(rows == 1).sum(axis=1) <= MANY_OPEN + 2], space.spin)


def is_fine_grained(cmin: float, error: float) -> bool:
    """Return whether single terms are so small beside the error that none need be summed apart."""
    return cmin**2 < PT2.fine_grain * error


def _search(engine: Engine, wave: WaveFunction, cmin: float) -> CsfSpace:
    while True:
        ranking = Ranking(
            cmin, PT2.heavy_amplitude * cmin, PT2.heavy_coefficient * cmin, False, child_cutoff=PT2.heavy_bound * cmin
        )
        if len(heavy := select(engine, wave, ranking)) <= PT2.heavy_share * len(wave.space):
            return heavy
        cmin *= 2


@stage("heavy externals")
def take_heavy(engine: Engine, wave: WaveFunction, cmin: float, *, search: bool) -> tuple[WaveFunction, Terms]:
    """Return the wave function with zeros on the heavy externals, which sweeps then leave out, and their terms.

    Without `search` they are only the singles of the leading configurations.
    """
    space = wave.space | _leading_singles(engine, wave)
    if search:
        space |= _search(engine, wave, cmin)
    padded = wave.in_space(space)
    return padded, exact_terms(engine, padded, kernels.locate(space, wave.space) < 0)
