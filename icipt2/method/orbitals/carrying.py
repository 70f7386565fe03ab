"""States that were found in one set of orbitals, taken to another without a new search."""

from __future__ import annotations

import numpy as np

from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals, subgroup_irreps
from ...model.space import N_IRREPS, CsfSpace, WaveFunction, count_spin_functions
from ...runtime.resources import Resources
from ..engine import Engine
from ..solver.eigensolver import solve_dense
from ..solver.hamiltonian import Hamiltonian
from ..solver.policy import EIGENSOLVER
from ..start.policy import SEARCH
from ..tracking import match_by_overlap, overlaps_across
from .policy import ORBITALS


def carried_start(
    wave: WaveFunction, turn: Floats, same_block: Floats, integrals: Integrals, resources: Resources
) -> WaveFunction:
    """Return the lowest roots among the leading configurations, with each orbital replaced by the new one most like it.

    `turn` holds the overlaps [new orbital, old orbital], and `same_block` is 1 where the two may mix.
    """
    space, weights = wave.space, (wave.coefficients**2).max(axis=0)
    leading = np.argsort(-np.add.reduceat(weights, space.offsets[:-1]).round(8), kind="stable")[
        : EIGENSOLVER.dense_limit
    ]
    rows = space.occupations(leading)[:, match_by_overlap(np.abs(turn) + same_block)]
    sizes = np.cumsum([count_spin_functions(shells, space.spin) for shells in (rows == 1).sum(axis=1).tolist()])
    rows = rows[: max(wave.n_roots, 1 + np.searchsorted(sizes, EIGENSOLVER.dense_limit // 2 + 12 * wave.n_roots))]
    start = CsfSpace.of_configurations(rows, space.spin, SEARCH.csfs_tried)
    engine = Engine(integrals, space.spin, rows[0], resources)
    return solve_dense(Hamiltonian(engine), start).roots(slice(wave.n_roots))


def are_same_states(wave: WaveFunction, before: WaveFunction, turn: Floats) -> bool:
    """Return whether each earlier root lies mostly among these."""
    return bool(
        (overlaps_across(wave, before, turn, ORBITALS.overlap_determinants) ** 2).sum(axis=0).min() > SEARCH.same_state
    )


def has_irrep(wave: WaveFunction, rotation: Floats, irreps: Bytes, irrep: int) -> bool:
    """Return whether all roots have that irrep, from <Psi|R|Psi> for the operations R that the orbitals break."""
    kept = subgroup_irreps(irreps, rotation)
    for operation in (1, 2, 4):  # these generate the others
        signs: Ints = 1 - 2 * np.bitwise_count(np.arange(N_IRREPS) & operation).astype(np.int64)
        if not np.array_equal(signs, signs[kept]):
            characters = overlaps_across(
                wave, wave, rotation.T * signs[irreps] @ rotation, ORBITALS.overlap_determinants
            )
            if (signs[irrep] * np.diag(characters)).min() < SEARCH.same_state:
                return False
    return True
