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
from ..engine import leading_occupations, split_orbitals
from ..solver.hamiltonian import SEARCH_BYTES_PER_CSF


def _halves(wave: WaveFunction, weights: Floats | None, resources: Resources) -> tuple[Floats, Floats]:
    communicator, n = resources.communicator, wave.space.n_orbitals
    couplings = resources.couplings(wave.space.spin)
    size = (SEARCH_BYTES_PER_CSF + 8 * wave.n_roots) * len(wave.space) + 8 * (resources.threads + 3) * (
        n * wave.n_roots
    ) ** 2
    resources.require(size + (0 if weights is None else 16 * n**4), "A density matrix")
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
    )
    communicator.check_stop()
    one = communicator.sum(one)
    return one.transpose(2, 3, 0, 1) + one.transpose(3, 2, 1, 0), communicator.sum(two)


def one_particle(wave: WaveFunction, resources: Resources) -> Floats:
    """The density matrices of all roots, and the transition matrices between them."""
    return _halves(wave, None, resources)[0]


def averaged_densities(wave: WaveFunction, weights: Floats, resources: Resources) -> tuple[Floats, Floats]:
    """The one- and two-particle matrices, summed over the roots with weights."""
    one, half = _halves(wave, weights, resources)
    both = half + half.transpose(2, 3, 0, 1)
    return np.einsum("a,aapq->pq", weights, one), np.add(both, both.transpose(1, 0, 3, 2), out=half)
