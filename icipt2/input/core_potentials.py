"""The core potentials that a molecule's basis sets were made for. PySCF uses none unless it is told to."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

# Basis sets whose potential PySCF keeps under another name, as patterns over names without punctuation.
FAMILIES = [
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1"),
    (r"bfd.*", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
    (r"qavgvszps", "ecpqvszp"),
]
# A basis that gives less than this share of the 1s energy -Z^2/2 has no core. The def2, ccECP and BFD
# valence sets give under 0.4, and gold's all-electron ANO set, made for a relativistic Hamiltonian, 0.7.
CORE_SHARE = 0.5


def _potential(basis: str, element: str) -> Any:
    from pyscf import gto

    name = re.sub(r"^unc|[-_ ]|@.*", "", basis.lower())
    if "gth" in name:
        raise ValueError(f"{basis} needs a GTH pseudopotential; use another basis, or an FCIDUMP")
    name = next((re.sub(pattern, own, name) for pattern, own in FAMILIES if re.fullmatch(pattern, name)), name)
    try:
        return gto.basis.load_ecp(name, element) if name in gto.basis.ALIAS else gto.basis.load_ecp(basis, element)
    except (RuntimeError, OSError, TypeError):  # how PySCF says that it has no potential of that name
        return []


def core_potentials(basis: str | dict[str, str], symbols: list[str]) -> dict[str, Any]:
    """By PySCF's label of each real atom; empty where there is none."""
    from pyscf import gto

    def label_of(symbol: str) -> str:
        return str(gto.format_atom([(symbol, (0, 0, 0))])[0][0])

    given = {"default": basis} if isinstance(basis, str) else basis
    names = {key if key == "default" else label_of(key): name for key, name in given.items()}
    potentials = {}
    for label in sorted(set(map(label_of, symbols))):
        if charge := gto.charge(label):
            element = gto.elements.ELEMENTS[charge]
            name = names.get(label) or names.get("default") or names.get(element)
            potentials[label] = _potential(name, element) if name else []
    return potentials


def check_cores(molecule: Any, potentials: dict[str, Any]) -> None:
    """Every atom must have either a potential or functions for its core, and not another atom's potential."""
    from pyscf import gto, scf

    for index in range(molecule.natm):
        label = molecule.atom_symbol(index)
        if (potential := potentials.get(label)) is None or potential:
            continue
        if molecule.atom_nelec_core(index):
            raise ValueError(f"{label} would get the core potential of its element; label each such atom")
        first, last = molecule.aoslice_by_atom()[index, :2]
        shells, charge = (first, last, first, last), gto.charge(label)
        with molecule.with_rinv_at_nucleus(index):
            bare = molecule.intor("int1e_kin", shls_slice=shells) - charge * molecule.intor(
                "int1e_rinv", shls_slice=shells
            )
        orthonormal = scf.addons.canonical_orth_(molecule.intor("int1e_ovlp", shls_slice=shells))
        if charge > 2 and np.linalg.eigvalsh(orthonormal.T @ bare @ orthonormal)[0] > -CORE_SHARE * charge**2 / 2:
            raise ValueError(
                f"the basis of {label} lacks core functions, and PySCF has no core potential for it; use another basis"
            )
