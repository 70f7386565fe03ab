"""From a molecule as it was read to PySCF's molecule and its mean field, before any SCF."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.molecule import Molecule
from .pyscf_errors import silenced


def pyscf_molecule(molecule: Molecule, memory: int = 1 << 32) -> Any:
    """Return PySCF's molecule in the chosen subgroup, which PySCF's own search for symmetry has no part in."""
    from pyscf import gto, symm

    parts = {"basis": molecule.basis, "ecp": molecule.potentials, "charge": molecule.charge, "spin": molecule.spin}
    built, group = gto.M(atom=molecule.atoms, unit="bohr", verbose=0, max_memory=memory / 2e6, **parts), molecule.group
    if group.name != "C1":
        built.symmetry = built.groupname = built.topgroup = group.name
        built._symm_orig, built._symm_axes = np.array(group.centre), np.array(group.axes)
        built.symm_orb, built.irrep_id = symm.symm_adapted_basis(built, group.name, built._symm_orig, built._symm_axes)
        built.irrep_name = [symm.irrep_id2name(group.name, irrep) for irrep in built.irrep_id]
    return built


def mean_field_of(molecule: Molecule, memory: int) -> Any:
    """Return RHF or ROHF with the molecule's Hamiltonian, not yet run."""
    from pyscf import scf

    with silenced():
        built = pyscf_molecule(molecule, memory)
        # Named outright, since PySCF gives one electron a class without two-electron integrals.
        restricted, open_shell = (scf.hf_symm.RHF, scf.hf_symm.ROHF) if built.symmetry else (scf.hf.RHF, scf.rohf.ROHF)
        mean_field = (open_shell if molecule.spin else restricted)(built)
        if molecule.fitting:
            mean_field = mean_field.density_fit(auxbasis=molecule.fitting)
        return mean_field.x2c() if molecule.x2c else mean_field
