"""Configurations judged by their spin-averaged energy, E = sum n_p (h_pp - g_pp / 2) + sum n_p g_pq n_q / 2."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bytes, Floats
from ...model.integrals import Integrals
from ...model.space import N_IRREPS
from ..engine import Sector

# Energies are rounded to this many, so that symmetry partners tie whatever the rounding errors.
DECIMALS = 8


def energy_slopes(integrals: Integrals, occupations: Bytes) -> Floats:
    """Return the derivative of the spin-averaged energy by each occupation."""
    repulsion = integrals.mean_repulsion
    field: Floats = np.diag(integrals.one_electron) - np.diag(repulsion) / 2 + occupations @ repulsion
    return field


def move_energies(integrals: Integrals, occupations: Bytes) -> Floats:
    """Return the change in spin-averaged energy as [configuration, to, from]; infinite where impossible."""
    repulsion, field = integrals.mean_repulsion, energy_slopes(integrals, occupations)
    own = np.diag(repulsion) / 2
    gain = np.where(occupations < 2, own + field, np.inf)
    loss = np.where(occupations > 0, own - field, np.inf)
    changes: Floats = gain[:, :, None] + loss[:, None, :] - repulsion
    changes[:, np.arange(len(own)), np.arange(len(own))] = np.inf
    return changes.round(DECIMALS)


def file_order_filling(n_orbitals: int, electrons: int, spin: int) -> Bytes:
    """Return the configuration that fills the orbitals in their given order."""
    closed = (electrons - spin) // 2
    return np.array([2] * closed + [1] * spin + [0] * (n_orbitals - closed - spin), np.uint8)


def greedy_filling(integrals: Integrals, electrons: int) -> Bytes:
    """Return a local minimum of the spin-averaged energy: electrons are added one by one, then moved."""
    occupations = np.zeros(integrals.n_orbitals, np.uint8)
    for _ in range(electrons):
        gain = energy_slopes(integrals, occupations) + np.diag(integrals.mean_repulsion) / 2
        occupations[np.where(occupations < 2, gain.round(DECIMALS), np.inf).argmin()] += 1
    while (changes := move_energies(integrals, occupations[None])[0]).min() < -1e-9:
        target, source = np.unravel_index(changes.argmin(), changes.shape)
        occupations[target] += 1
        occupations[source] -= 1
    return occupations


def best_fillings(
    energies: Floats, irreps: Bytes, sector: Sector, targets: Sequence[int], open_energies: Floats | None = None
) -> list[Bytes]:
    """Return for each number of open shells and each target irrep the configuration of least orbital energy."""
    most_open = min(sector.electrons, kernels.MAX_OPEN_SHELLS)
    cost = np.full((sector.electrons + 1, most_open + 1, N_IRREPS), np.inf)
    cost[0, 0, 0] = 0
    choices = []
    open_energies = energies if open_energies is None else open_energies
    energies, open_energies = energies.round(DECIMALS), open_energies.round(DECIMALS)
    for energy, open_energy, irrep in zip(energies, open_energies, irreps, strict=True):
        options = np.full((3, *cost.shape), np.inf)
        options[0] = cost
        options[1, 1:, 1:] = cost[:-1, :-1, np.arange(N_IRREPS) ^ irrep] + open_energy
        options[2, 2:] = cost[:-2] + 2 * energy
        cost = options.min(axis=0)
        choices.append(options.argmin(axis=0).astype(np.uint8))
    fillings = []
    for open_left, irrep in product(range(sector.spin, most_open + 1, 2), targets):
        if np.isfinite(cost[-1, open_left, irrep]):
            filling, left = np.zeros(len(irreps), np.uint8), sector.electrons
            for orbital in reversed(range(len(irreps))):
                filling[orbital] = count = int(choices[orbital][left, open_left, irrep])
                left, open_left = left - count, open_left - (count == 1)
                irrep ^= int(irreps[orbital]) * (count == 1)
            fillings.append(filling)
    return fillings


def orbital_energies(integrals: Integrals, electrons: int) -> Floats:
    """Return the diagonal of the mean field's Fock matrix, rounded so that degenerate orbitals tie."""
    occupations = greedy_filling(integrals, electrons)
    return (np.diag(integrals.one_electron) + (integrals.coulomb - integrals.exchange / 2) @ occupations).round(
        DECIMALS
    )


def single_couplings(integrals: Integrals, occupations: Bytes) -> Floats:
    """Return F_ij = h_ij + sum_k n_k ((ij|kk) - (ik|kj) / 2) as [configuration, to, from].

    The sum leaves out the electron that moves.
    """
    fields = integrals.orbital_fields
    own = np.einsum("jij->ij", fields)  # (ij|jj) / 2: an orbital's own electrons have no exchange to average
    fock = integrals.one_electron + np.tensordot(occupations, fields, 1)
    couplings: Floats = fock + occupations[:, :, None] * own.T + (occupations[:, None, :] - 2.0) * own
    return couplings


def relaxation(integrals: Integrals, occupations: Bytes) -> Floats:
    """Return about what each configuration would gain in orbitals of its own.

    Every single move uphill by D counts as a two-level problem, which gains sqrt(D^2 / 4 + F^2) - D / 2.
    """
    rises = move_energies(integrals, occupations)
    uphill = np.isfinite(rises) & (rises > -1e-8)
    squares = (
        single_couplings(integrals, occupations) ** 2 * occupations[:, None, :] * (1 - occupations[:, :, None] / 2)
    )
    halves = np.where(uphill, np.abs(rises) / 2, 0)
    gains: Floats = (np.sqrt(halves**2 + squares * uphill) - halves).sum(axis=(1, 2))
    return gains
