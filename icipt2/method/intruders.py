"""External CSFs that lie about as low as a root. Their amplitudes can be tiny, so a sample would miss them."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from ..arrays import Floats
from ..space import CsfSpace, WaveFunction
from .engine import Engine, leading_occupations
from .hamiltonian import Hamiltonian
from .start.pool import CSFS_TRIED, Pool

# An unselected CSF has amplitudes of a few cmin at most, so one with a coefficient of 0.1 is this many cmin away.
NEAR = 50
# This many configurations are examined, the nearest in energy; their amplitudes cost a row of H each.
MAX_SUSPECTS = 500
SMALLEST_GAP = 1e-8


def low_externals(engine: Engine, wave: WaveFunction, cmin: float) -> tuple[Floats, Floats]:
    """For each root: the wrong-sign part of PT2, and the largest first-order coefficient, over these CSFs."""
    space, zeros, ceiling = wave.space, np.zeros(wave.n_roots), wave.energies.max() + NEAR * cmin
    lowest = np.minimum.reduceat(engine.diagonal(space), space.offsets[:-1])
    # Where correlation has taken the roots far below every CSF, as in most ground states, none can be near.
    if lowest.min() - ceiling > 0.5 * (lowest.min() - wave.energies.min()) > 0:
        return zeros, zeros
    leading = leading_occupations(wave)
    irrep = int(np.bitwise_xor.reduce((leading == 1) * engine.integrals.irreps))
    pool = Pool(engine, int(leading.sum()), space.spin, [irrep])
    pool.add(space.occupations(np.argsort(lowest.round(8), kind="stable")[:MAX_SUSPECTS]))
    pool.descend([irrep], 1, float(wave.energies.max()))
    near = pool.lowest(MAX_SUSPECTS, (pool.irreps == irrep) & (pool.energies < ceiling), float(wave.energies.max()))
    if not len(near):
        return zeros, zeros
    both = space | CsfSpace.of_configurations(pool.occupations[near], space.spin, 10 * CSFS_TRIED)
    diagonal = engine.diagonal(both)
    suspects = (kernels.locate(both, space) < 0) & (diagonal < ceiling)
    if not suspects.any():
        return zeros, zeros
    amplitudes = Hamiltonian(engine).multiply_once(both, wave.coefficients_in(both), suspects)[:, suspects]
    gaps = wave.energies[:, None] - diagonal[suspects]
    coefficients = amplitudes / np.where(np.abs(gaps) > SMALLEST_GAP, gaps, -SMALLEST_GAP)
    return np.maximum(coefficients * amplitudes, 0).sum(axis=1), np.abs(coefficients).max(axis=1)
