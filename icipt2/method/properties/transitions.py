"""One-particle densities between any two wave functions over the same orbitals.

Spin-free: <a|E_pq|b>. Spin-dependent: the reduced element R of T_pq = sum_st s_st a+_ps a_qt, with
<a M'|T_m|b M> = <S_b M, 1 m|S_a M'> R. So the spin density of a state with M = S is 2 R sqrt(S / (S + 1)).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.space import WaveFunction
from ...runtime.resources import Resources
from ...runtime.trace import stage

BYTES_PER_RESIDUE = 36  # unsorted, sorted, and its part
# Larger portions only bring in more fresh pages, while each further one visits all configurations again.
PORTION_BYTES = 1 << 28


@dataclass(frozen=True)
class TransitionDensity:
    """The spin-free and the reduced spin-dependent density, each as [bra root, ket root, p, q]."""

    spin_free: Floats
    reduced_spin: Floats


def _portions(bra: WaveFunction, ket: WaveFunction, values: int, resources: Resources) -> tuple[range, int]:
    """This rank's portions of the residues, and the number of all. An orbital pair has so many `values`."""
    communicator, n = resources.communicator, bra.space.n_orbitals
    held = bra.coefficients.nbytes + ket.coefficients.nbytes + 8 * (resources.threads + 2) * n * n * values
    spare = resources.require(held + (4 << 20), "A transition density") + (4 << 20)
    electrons = int(ket.space.occupations(slice(1)).sum())
    size = BYTES_PER_RESIDUE * electrons * (len(bra.space.configs) + len(ket.space.configs))
    count = communicator.size * (1 + size // communicator.size // min(spare // 2, PORTION_BYTES))
    return range(communicator.rank, count, communicator.size), count


@stage("transition densities")
def transition(bra: WaveFunction, ket: WaveFunction, resources: Resources) -> TransitionDensity:
    """Return the one-particle densities between all roots of two wave functions, of any spins."""
    n = bra.space.n_orbitals
    found = np.zeros((n, n, 2, bra.n_roots * ket.n_roots))
    if abs(bra.space.spin - ket.space.spin) <= 2:
        portions = _portions(bra, ket, 2 * bra.n_roots * ket.n_roots, resources)
        found = kernels.transition_densities(bra, ket, *portions, resources.threads)
        resources.communicator.check_stop()
        found = resources.communicator.sum(found)
    return TransitionDensity(*found.transpose(2, 3, 0, 1).reshape(2, bra.n_roots, ket.n_roots, n, n))


def transitions_among(
    waves: Sequence[WaveFunction], resources: Resources
) -> Iterator[tuple[int, int, TransitionDensity]]:
    """Yield the places in `waves` of every bra and ket, with the densities between them."""
    for (first, bra), (second, ket) in combinations_with_replacement(enumerate(waves), 2):
        yield first, second, (forward := transition(bra, ket, resources))
        if first != second:
            factor = (-1) ** ((bra.space.spin - ket.space.spin) // 2) * np.sqrt(
                (bra.space.spin + 1) / (ket.space.spin + 1)
            )
            spin_free, reduced = (each.transpose(1, 0, 3, 2) for each in (forward.spin_free, forward.reduced_spin))
            yield second, first, TransitionDensity(spin_free, factor * reduced)


def spin_densities(wave: WaveFunction, own: TransitionDensity) -> Floats:
    """Return alpha less beta for M = S as [root, p, q], from a wave function's densities with itself."""
    densities: Floats = 2 * np.sqrt(wave.space.spin / (wave.space.spin + 2)) * np.einsum("aapq->apq", own.reduced_spin)
    return densities


def hopping(wave: WaveFunction, resources: Resources) -> Floats:
    """Return the elements that move electrons between two orbitals, as [root, kind, p, q], for their entropy.

    The kinds are <E_pq> from the kets with (n_p, n_q) = 01, 02, 11 and 12, and then <E_pq E_pq> / 2.
    """
    found = kernels.hopping_amplitudes(wave, *_portions(wave, wave, 5 * wave.n_roots, resources), resources.threads)
    resources.communicator.check_stop()
    return resources.communicator.sum(found).transpose(3, 2, 0, 1)
