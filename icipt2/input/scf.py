"""A molecule's restricted mean field, from PySCF."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import Icipt2Error
from .pyscf_errors import reported_at
from .settings import MoleculeSettings
from .stability import descend
from .yaml_input import Origin


def solve_scf(mean_field: Any, wanted: MoleculeSettings, origin: Origin) -> Any:
    """Return the converged mean field, with the occupied orbitals first and then by energy."""
    _fix_occupations(mean_field, wanted, origin)
    with reported_at(origin, *(["occupations"] if wanted.occupations else [])):
        converge(mean_field, first_density(mean_field))
        if not mean_field.converged:
            raise Icipt2Error(
                "the molecule's SCF did not converge. Set `molecule.occupations`, or bring an FCIDUMP file."
            )
        mean_field = descend(mean_field) if wanted.stabilize else mean_field
    order = np.lexsort((mean_field.mo_energy.round(8), -mean_field.mo_occ))
    ordered = {name: np.array(getattr(mean_field, name))[..., order] for name in ("mo_coeff", "mo_occ", "mo_energy")}
    return mean_field.set(**ordered)


def converge(mean_field: Any, density: Any) -> None:
    """Run a mean field from a density, and with second-order steps if that does not converge."""
    mean_field.conv_tol, mean_field.max_cycle, mean_field.chkfile = 1e-10, 200, None
    mean_field.kernel(density)
    if not mean_field.converged:  # as is common with transition metals
        second_order = mean_field.newton().run(mean_field.mo_coeff, mean_field.mo_occ, max_cycle=50)
        for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
            setattr(mean_field, name, getattr(second_order, name))


def first_density(mean_field: Any) -> Any:
    """Return PySCF's guess from atomic densities, or from the bare nuclei for elements beyond its tables."""
    try:
        return mean_field.get_init_guess(key="minao")
    except (RuntimeError, IndexError, KeyError, ValueError, AssertionError):
        return mean_field.get_init_guess(key="1e")


def _fix_occupations(mean_field: Any, wanted: MoleculeSettings, origin: Origin) -> None:
    molecule = mean_field.mol
    names = {name.lower(): name for name in molecule.irrep_name} if molecule.symmetry else {}
    for name, count in wanted.occupations.items():
        if name.lower() not in names and np.any(count):
            known = ", ".join(names.values()) or "none, as no symmetry is used"
            raise origin.error(("molecule", "occupations", name), f"no orbital has this irrep. There are {known}.")
    if names:
        mean_field.irrep_nelec = {
            names[name.lower()]: n for name, n in wanted.occupations.items() if name.lower() in names
        }
