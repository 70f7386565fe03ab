"""Restricted mean-field solutions, from the integrals alone.

The energy is E(D) = tr (h + G(D) / 2) D with G = J - K / 2, so an open shell holds half an electron of
each spin. Cances and Le Bris's optimal damping lowers it at every step, also where levels are degenerate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..tracking import diagonalize_in_blocks
from .fillings import DECIMALS
from .policy import MEAN_FIELD


@dataclass(frozen=True)
class MeanField:
    """Each orbital has the place of the given one that it resembles. `steps` is 0 if those were a solution."""

    energy: float
    orbitals: Floats
    orbital_energies: Floats
    steps: int


def aufbau_density(fock: Floats, occupations: Floats, blocks: Ints) -> Floats:
    """Return the density in which the eigenvectors of a Fock matrix have these occupations, from the lowest up."""
    energies, orbitals = diagonalize_in_blocks(fock, blocks)
    orbitals = orbitals[:, np.argsort(energies.round(DECIMALS), kind="stable")]
    density: Floats = orbitals * occupations @ orbitals.T
    return density


def optimal_damping(
    density: Floats,
    fock: Floats,
    aufbau: Callable[[Floats], Floats],
    field_of: Callable[[Floats], Floats],
    limits: tuple[float, int],
    resources: Resources,
) -> tuple[Floats, Floats, int]:
    """Return the relaxed density, its Fock matrix and the number of steps, for one spin or for both.

    Each step goes towards aufbau(fock), as far as the energy falls. `field_of` gives a density's two-electron field.
    `limits` are the least gain in Eh and the most steps.
    """
    tolerance, most_steps = limits
    for steps in range(most_steps):
        step = aufbau(fock) - density
        if (slope := float(np.vdot(fock, step))) > -tolerance:
            return density, fock, steps
        change = field_of(step)
        length = -slope / max(float(np.vdot(change, step)), -slope)
        density, fock = density + length * step, fock + length * change
        resources.communicator.check_stop()
    return density, fock, most_steps


def relax(integrals: Integrals, filling: Bytes, blocks: Ints, resources: Resources) -> MeanField:
    """Return the restricted solution that a filling of the given orbitals leads to. Orbitals mix within `blocks`."""
    occupations = np.clip(int(filling.sum()) - 2.0 * np.arange(len(filling)), 0, 2)
    density, fock, steps = optimal_damping(
        np.diag(filling.astype(float)),
        integrals.one_electron + np.tensordot(filling, integrals.orbital_fields, 1),
        lambda fock: aufbau_density(fock, occupations, blocks),
        lambda step: two_electron_field(integrals.two_electron, step, resources.threads),
        (MEAN_FIELD.restricted_tolerance, MEAN_FIELD.restricted_steps),
        resources,
    )
    energies, orbitals = diagonalize_in_blocks(fock, blocks)
    energy = integrals.core_energy + float(np.vdot(integrals.one_electron + fock, density)) / 2
    return resources.communicator.broadcast(MeanField(energy, orbitals, energies, steps))
