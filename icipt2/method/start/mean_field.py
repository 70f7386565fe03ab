"""Restricted mean-field solutions, from the integrals alone.

The energy is E(D) = tr (h + G(D) / 2) D with G = J - K / 2, so an open shell holds half an electron of
each spin. Cances and Le Bris's optimal damping lowers it at every step, also where levels are degenerate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..tracking import diagonalize_in_blocks

# These orbitals only start a selection, so a step that gains under this many Eh is not worth its n^4 work.
ENOUGH, MAX_STEPS = 1e-4, 12


@dataclass(frozen=True)
class MeanField:
    """Each orbital has the place of the given one that it resembles. `steps` is 0 if those were a solution."""

    energy: float
    orbitals: Floats
    orbital_energies: Floats
    steps: int


def relax(integrals: Integrals, filling: Bytes, blocks: Ints, resources: Resources) -> MeanField:
    """The solution that a filling of the given orbitals leads to. Orbitals mix only within `blocks`."""
    bare, density = integrals.one_electron, np.diag(filling.astype(float))
    n_pairs, odd = divmod(int(filling.sum()), 2)
    aufbau = np.array([2.0] * n_pairs + [1.0] * odd + [0.0] * (len(filling) - n_pairs - odd))
    fock = bare + np.tensordot(filling, integrals.orbital_fields, 1)
    for steps in range(MAX_STEPS + 1):
        energies, orbitals = diagonalize_in_blocks(fock, blocks)
        occupied = orbitals[:, np.argsort(energies.round(8), kind="stable")]
        step = (occupied * aufbau) @ occupied.T - density
        slope = float(np.vdot(fock, step))
        if slope > -ENOUGH or steps == MAX_STEPS:
            break
        change = two_electron_field(integrals.two_electron, step, resources.threads)
        length = -slope / max(float(np.vdot(change, step)), -slope)
        density, fock = density + length * step, fock + length * change
        resources.communicator.check_stop()
    energy = integrals.core_energy + float(np.vdot(bare + fock, density)) / 2
    return resources.communicator.broadcast(MeanField(energy, orbitals, energies, steps))
