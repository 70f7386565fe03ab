"""The densities that the sweeps over CSFs do not give, through determinants, at a cost that grows as their square."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.determinants import BYTES_PER_DETERMINANT, Determinants, count_determinants
from ...model.space import WaveFunction
from ...runtime.resources import Resources


def determinants_for(purpose: str, wave: WaveFunction, resources: Resources, excess: int | None = None) -> Determinants:
    """Return the first root in determinants with 2M = `excess`, or stop if they do not fit in memory."""
    count = count_determinants(wave.space, excess)
    resources.require(BYTES_PER_DETERMINANT * count, f"{purpose}, with {count:,} determinants,")
    return Determinants.of(wave, excess)


def two_particle_by_spin(bra: Determinants, ket: Determinants, resources: Resources) -> tuple[Floats, Floats, Floats]:
    """Return <bra|a+_p a+_r a_s a_q|ket> as [p, q, r, s] for alpha alpha, alpha beta and beta beta."""
    resources.require(48 * ket.n_orbitals**4, "A two-particle density")
    alphas, mixed, betas = kernels.ordered_densities(bra, ket, 2, resources.threads)
    resources.communicator.check_stop()
    return alphas + alphas.transpose(2, 3, 0, 1), mixed, betas + betas.transpose(2, 3, 0, 1)


def three_particle(wave: WaveFunction, resources: Resources) -> Floats:
    """Return <a+_p a+_r a+_t a_u a_s a_q> of the first root as [p, q, r, s, t, u], summed over spins."""
    n, purpose = wave.space.n_orbitals, "The three-particle density"
    state = determinants_for(purpose, wave, resources)
    resources.require(24 * n**6, purpose)
    ordered = kernels.ordered_densities(state, state, 3, resources.threads).reshape((n * n,) * 3)
    resources.communicator.check_stop()
    whole = np.zeros(ordered.shape)
    for order in permutations(range(3)):
        whole += ordered.transpose(order)
    return whole.reshape((n,) * 6)
