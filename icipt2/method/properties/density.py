"""Spin-free density matrices.

one[a, b, p, q] = <a|E_pq|b> and two[p, q, r, s] = <E_pq E_rs - delta_qr E_ps>, so that
E = core + sum h_pq one_pq + sum (pq|rs) two_pqrs / 2.
"""

from __future__ import annotations

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.space import WaveFunction
from ...runtime.resources import Resources
from ...runtime.trace import stage
from ..engine import leading_occupations, split_orbitals
from ..solver.hamiltonian import SEARCH_BYTES_PER_CSF


@stage("densities")
def _densities(
    wave: WaveFunction, weights: Floats | None, resources: Resources, *, folded: bool = False
) -> tuple[Floats, Floats]:
    """All of `one`, and this rank's share of `two`."""
    communicator, n = resources.communicator, wave.space.n_orbitals
    couplings = resources.couplings(wave.space.spin)
    size = (SEARCH_BYTES_PER_CSF + 8 * wave.n_roots) * len(wave.space) + 8 * (resources.threads + 3) * (
        n * wave.n_roots
    ) ** 2
    resources.require(size + (0 if weights is None else (n + 1) ** 4 if folded else 8 * n**4), "A density matrix")
    sides = split_orbitals(leading_occupations(wave))
    one, two = kernels.half_densities(
        couplings,
        wave.space,
        sides,
        wave.coefficients,
        weights,
        resources.threads,
        communicator.rank,
        communicator.size,
        resources.workers,
        folded,
    )
    communicator.check_stop()
    one = communicator.sum(one)
    return one.transpose(2, 3, 0, 1) + one.transpose(3, 2, 1, 0), two


def one_particle(wave: WaveFunction, resources: Resources) -> Floats:
    """Return <a|E_pq|b> as [a, b, p, q]: the roots' density matrices, and the transition ones between them."""
    return _densities(wave, None, resources)[0]


def summed_density(wave: WaveFunction, resources: Resources) -> Floats:
    """Return the sum of the roots' one-particle density matrices."""
    summed: Floats = np.einsum("aapq->pq", one_particle(wave, resources))
    return summed


def folded_share(wave: WaveFunction, weights: Floats, resources: Resources) -> tuple[Floats, Floats]:
    """Return the one-particle matrix and this rank's share of the two-particle one, summed over the roots with weights.

    The second is packed as the integrals are, in an eighth of the memory, which is enough for an orbital gradient.
    """
    one, two = _densities(wave, weights, resources, folded=True)
    return np.einsum("a,aapq->pq", weights, one), two


def averaged_densities(wave: WaveFunction, weights: Floats, resources: Resources) -> tuple[Floats, Floats]:
    """Return the one- and two-particle density matrices, summed over the roots with these weights."""
    one, two = _densities(wave, weights, resources)
    return np.einsum("a,aapq->pq", weights, one), resources.communicator.sum(two)


def turned(density: Floats, turn: Floats) -> Floats:
    """Return a density matrix of any order, transformed to the orbitals that are the columns of `turn`."""
    for _ in range(density.ndim):
        density = np.tensordot(density, turn, axes=(0, 0))
    return density
