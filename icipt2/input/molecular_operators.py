"""The operators of a molecule, over its active orbitals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.molecular import MolecularOrbitals
from ..model.operators import Operators
from .core_polarization import polarized
from .point_group import operations
from .settings import SpinOrbitSettings
from .spin_orbit_integrals import spin_orbit_operator


def molecular_operators(
    mean_field: Any, orbitals: MolecularOrbitals, density: Floats, spin_orbit: SpinOrbitSettings | None
) -> Operators:
    """Return the dipole, angular momentum and any spin-orbit operator over the active orbitals.

    `density` is over those too. r counts from the input's origin, and L from the centre of charge.
    """
    molecule = mean_field.mol
    closed, active = (orbitals.coefficients[:, places] for places in (orbitals.closed, orbitals.active))
    nuclear = molecule.atom_charges() @ molecule.atom_coords()
    with molecule.with_common_origin((0, 0, 0)):
        position = molecule.intor("int1e_r")
    with molecule.with_common_origin(nuclear / molecule.atom_charges().sum()):
        momentum = -molecule.intor("int1e_cg_irxp")
    coupling = None
    if spin_orbit:
        whole = 2 * closed @ closed.T + active @ density @ active.T
        coupling = spin_orbit_operator(mean_field, whole, spin_orbit)
        coupling = polarized(mean_field, orbitals, density, coupling) if spin_orbit.core_polarization else coupling
        coupling = active.T @ coupling @ active
    covariant = molecule.intor("int1e_ovlp") @ active
    return Operators(
        active.T @ position @ active,
        nuclear - 2 * np.einsum("pi,kpi->k", closed, position @ closed),
        coupling,
        active.T @ momentum @ active,
        {
            f"{molecule.atom_symbol(atom)} {atom + 1}": active[start:end].T @ covariant[start:end]
            for atom, (start, end) in enumerate(molecule.aoslice_by_atom()[:, 2:])
        },
        [active.T @ operation @ active for operation in operations(molecule)] if spin_orbit else [],
    )
