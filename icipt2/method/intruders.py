"""Intruders: external CSFs that lie about as low as a root, so that c_I = <I|H|Psi> / (E - H_II) is not small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels import kernels
from ..model.arrays import Floats
from ..model.space import CsfSpace, WaveFunction
from .engine import Engine, leading_occupations
from .pt2 import Pt2Result
from .pt2.heavy import exact_terms
from .start.policy import SEARCH
from .start.pool import ConfigurationPool


@dataclass(frozen=True)
class IntruderPolicy:
    """Which external CSFs are examined, and when they get a warning."""

    # An unselected CSF has amplitudes of a few cmin at most, so one with a coefficient of 0.1 lies within this many
    # cmin of the root, in Eh.
    near: int = 50
    most_suspects: int = 500  # configurations, the nearest in energy; their amplitudes cost a row of H each
    coefficient: float = 0.1  # a larger first-order coefficient, if far above cmin, is no perturbation
    # Terms of the wrong sign matter above this many Eh and this share of the PT2 energy.
    raising_energy: float = 1e-5
    raising_share: float = 0.05


INTRUDERS = IntruderPolicy()


def intruder_warnings(engine: Engine, wave: WaveFunction, result: Pt2Result, cmin: float) -> list[str]:
    """Return a warning for each root whose PT2 has a large first-order coefficient or terms of the wrong sign."""
    signs, warnings = np.array([result.raising, result.largest_coefficients]), []
    # The loose sweep drops the small amplitudes that intruders have, and a sample sees few of them.
    if result.errors.any():
        signs = np.maximum(signs, low_externals(engine, wave, cmin))
    for root, (energy, raising, largest) in enumerate(zip(result.energies, *signs, strict=True)):
        if largest > max(INTRUDERS.coefficient, min(10 * cmin, 1)):
            cause = f"a near-zero denominator gives an external CSF a first-order coefficient of {largest:.2g}"
        elif raising > max(INTRUDERS.raising_energy, INTRUDERS.raising_share * abs(energy)):
            cause = f"denominators of the wrong sign add {raising:.1e} Eh"
        else:
            continue
        warnings.append(f"intruder in PT2 of root {root} at cmin {cmin:g}: {cause}. Lower cmin, or ask for more roots")
    return warnings


def low_externals(engine: Engine, wave: WaveFunction, cmin: float) -> tuple[Floats, Floats]:
    """Return each root's wrong-sign PT2 energy and largest first-order coefficient, over the nearest externals."""
    space, zeros, ceiling = wave.space, np.zeros(wave.n_roots), wave.energies.max() + INTRUDERS.near * cmin
    lowest = np.minimum.reduceat(engine.diagonal(space), space.offsets[:-1])
    # Where correlation has taken the roots far below every CSF, as in most ground states, none can be near.
    if lowest.min() - ceiling > 0.5 * (lowest.min() - wave.energies.min()) > 0:
        return zeros, zeros
    leading = leading_occupations(wave)
    irrep = int(np.bitwise_xor.reduce((leading == 1) * engine.integrals.irreps))
    pool = ConfigurationPool(engine, int(leading.sum()), space.spin, [irrep])
    pool.add(space.occupations(np.argsort(lowest.round(8), kind="stable")[: INTRUDERS.most_suspects]))
    pool.descend([irrep], 1, float(wave.energies.max()))
    near = pool.lowest(
        INTRUDERS.most_suspects, (pool.irreps == irrep) & (pool.energies < ceiling), float(wave.energies.max())
    )
    if not len(near):
        return zeros, zeros
    both = space | CsfSpace.of_configurations(pool.occupations[near], space.spin, 10 * SEARCH.csfs_tried)
    suspects = (kernels.locate(both, space) < 0) & (engine.diagonal(both) < ceiling)
    terms = exact_terms(engine, wave.in_space(both), suspects)
    return terms.raising, terms.largest_coefficients
