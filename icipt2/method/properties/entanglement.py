"""Orbital entropies s_p = -Tr rho_p ln rho_p, and the mutual information I_pq = s_p + s_q - s_pq.

A multiplet is averaged over its M, so that rho falls into blocks of one electron count and spin.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.space import CsfSpace, WaveFunction
from ...runtime.resources import Resources
from ...runtime.trace import stage
from .transitions import hopping

CONFIGS_AT_ONCE = 4096


def _entropy(weights: Floats, components: int = 1) -> Floats:
    """Summed over the last axis; each weight is shared by that many components of a spin."""
    weights = np.maximum(weights, 1e-300)
    entropy: Floats = -(weights * np.log(weights / components)).sum(axis=-1)
    return entropy


def _joint_weights(space: CsfSpace, vector: Floats) -> Floats:
    """[n_p, n_q, p, q]"""
    sizes, n = np.sqrt(np.add.reduceat(vector**2, space.offsets[:-1])), space.n_orbitals

    def share(part: slice) -> Floats:
        total = np.zeros((3 * n, 3 * n))
        for start in range(part.start, part.stop, CONFIGS_AT_ONCE):
            some = slice(start, min(start + CONFIGS_AT_ONCE, part.stop))
            flags = (space.occupations(some)[:, None] == np.arange(3)[:, None]).reshape(-1, 3 * n)
            weighted = flags * sizes[some, None]
            total += weighted.T @ weighted
        return total

    joint: Floats = np.sum(kernels.in_slabs(share, len(sizes)), axis=0).reshape(3, n, 3, n).transpose(0, 2, 1, 3)
    return joint


@stage("entanglement")
def _entanglement(space: CsfSpace, vector: Floats, moves: Floats, resources: Resources) -> tuple[Floats, Floats]:
    n = space.n_orbitals
    resources.require(8 * n * (40 * n + 4 * CONFIGS_AT_ONCE * resources.threads) + 2 * vector.nbytes, "Entanglement")
    joint = _joint_weights(space, vector)
    singlet = joint[1, 1] / 4 - kernels.group_spin_correlations(space, vector, np.arange(n), resources.threads)
    one, split, paired, three, both = moves
    split, paired = split / np.sqrt(2), paired / np.sqrt(2)
    blocks = [
        (1, [[joint[0, 0]]]),
        (2, [[joint[1, 0], one], [one, joint[0, 1]]]),
        (1, [[joint[2, 0], paired, both], [paired, singlet, split], [both, split, joint[0, 2]]]),
        (3, [[joint[1, 1] - singlet]]),
        (2, [[joint[2, 1], three], [three, joint[1, 2]]]),
        (1, [[joint[2, 2]]]),
    ]
    pairs = sum(_entropy(np.linalg.eigvalsh(np.transpose(block, (2, 3, 0, 1))), spins) for spins, block in blocks)
    alone = np.einsum("aapp->pa", joint)
    single = _entropy(alone[:, ::2]) + _entropy(alone[:, 1:2], 2)
    return single, np.maximum(single[:, None] + single - pairs, 0) * ~np.eye(n, dtype=bool)


def entanglement(wave: WaveFunction, resources: Resources) -> Iterator[tuple[Floats, Floats]]:
    """Yield the entropies and the mutual information of each root, in the wave function's own orbitals."""
    for vector, moves in zip(wave.coefficients, hopping(wave, resources), strict=True):
        yield _entanglement(wave.space, vector, moves, resources)
