"""Spin-polarized mean fields, from the integrals alone.

With the density D and the spin density M, E = tr (h + G(D) / 2) D - tr K(M) M / 4. Optimal damping lowers it at
every step, so a solution keeps the pattern of local spins that it starts from.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..engine import MANY_OPEN, Sector
from .fillings import DECIMALS, best_fillings, energy_slopes, greedy_filling
from .mean_field import aufbau_density, optimal_damping
from .policy import MEAN_FIELD


@dataclass(frozen=True)
class SpinField:
    """A spin-polarized mean field. `densities` and `focks` are [up or down, p, q]."""

    energy: float
    densities: Floats
    focks: Floats


def _fields(integrals: Integrals, pair: Floats, resources: Resources) -> Floats:
    charge = two_electron_field(integrals.two_electron, pair[0] + pair[1], resources.threads)
    spin = two_electron_field(integrals.two_electron, pair[0] - pair[1], resources.threads, 0.0)
    return np.array([charge + spin, charge - spin])


def _with_energy(integrals: Integrals, densities: Floats, focks: Floats) -> SpinField:
    energy = integrals.core_energy + float(np.vdot(integrals.one_electron + focks, densities)) / 2
    return SpinField(energy, densities, focks)


def spin_field_of(integrals: Integrals, densities: Floats, resources: Resources) -> SpinField:
    """Return the mean field of the given up and down densities, unrelaxed."""
    return _with_energy(integrals, densities, integrals.one_electron + _fields(integrals, densities, resources))


def relax_spins(integrals: Integrals, densities: Floats, blocks: Ints, resources: Resources) -> SpinField:
    """Return the polarized solution that these up and down densities lead to. Orbitals mix within `blocks`."""
    occupations = [1.0 * (np.arange(len(blocks)) < round(np.trace(density))) for density in densities]
    densities, focks, _ = optimal_damping(
        densities,
        spin_field_of(integrals, densities, resources).focks,
        lambda focks: np.array([aufbau_density(*each, blocks) for each in zip(focks, occupations, strict=True)]),
        lambda step: _fields(integrals, step, resources),
        (MEAN_FIELD.polarized_tolerance, MEAN_FIELD.polarized_steps),
        resources,
    )
    return _with_energy(integrals, densities, focks)


def _descend(integrals: Integrals, filling: Bytes) -> tuple[float, Bytes]:
    """From a filling with parallel open shells, the best move of one electron, of either spin, while any is down."""
    n, coulomb = integrals.n_orbitals, integrals.coulomb
    repulsion = np.tile(coulomb, (2, 2)) - np.kron(np.eye(2), integrals.exchange)
    bare, held = np.tile(np.diag(integrals.one_electron), 2), np.concatenate([filling > 0, filling > 1])
    while True:
        field = bare + repulsion @ held
        changes = np.where(held & ~held[:, None], field[:, None] - field - repulsion, 0).round(DECIMALS)
        if changes.min() == 0:
            return round(float((bare + field) @ held / 2), DECIMALS), held.reshape(2, n).sum(axis=0, dtype=np.uint8)
        held[list(np.unravel_index(changes.argmin(), changes.shape))] = True, False


def high_spin_filling(integrals: Integrals, electrons: int) -> Bytes | None:
    """Return the lowest determinant that is found in the given orbitals, or None if it has few open shells."""
    greedy = greedy_filling(integrals, electrons)
    slopes, no_irreps = energy_slopes(integrals, greedy), np.zeros(integrals.n_orbitals, np.uint8)
    sector = Sector(electrons, electrons % 2, 0)
    fillings = best_fillings(slopes, no_irreps, sector, [0], slopes - np.diag(integrals.coulomb))
    _, best = min((_descend(integrals, row) for row in [greedy, *fillings]), key=lambda found: found[0])
    return best if np.count_nonzero(best == 1) >= MANY_OPEN else None
