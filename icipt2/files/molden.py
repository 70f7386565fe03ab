"""Orbitals in the Molden format, with core potentials and ghost atoms as that format has them."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.arrays import Floats
from .atomic import replacing_text

HIGHEST_MOMENTUM = 4


def write_molden(
    path: Path, molecule: Any, coefficients: Floats, labels: list[str], energies: Floats, occupations: Floats
) -> None:
    """Write the orbitals of a PySCF molecule. A ghost atom has its element's symbol and the atomic number 0."""
    from pyscf import gto
    from pyscf.tools import molden

    if molecule._bas[:, gto.ANG_OF].max() > HIGHEST_MOMENTUM:
        raise InputError("the Molden format ends at g functions, and this basis has higher ones. Use --trexio.")
    atoms, pseudo = ["[Molden Format]", "[Atoms] (AU)"], []
    for atom, position in enumerate(molecule.atom_coords()):
        symbol, charge = molecule.atom_pure_symbol(atom).rpartition("-")[2], molecule.atom_charge(atom)
        number = charge + molecule.atom_nelec_core(atom)
        atoms.append(f"{symbol} {atom + 1} {number} " + " ".join(f"{part:.14f}" for part in position))
        pseudo += [f"{symbol} {atom + 1} {charge}"] * bool(number > charge)
    molden.header(molecule, header := io.StringIO())
    basis = header.getvalue()[header.getvalue().index("[GTO]") :]
    with replacing_text(path) as text:
        text.write("\n".join([*atoms, *["[Pseudo]"] * bool(pseudo), *pseudo, basis]))
        molden.orbital_coeff(molecule, text, coefficients, symm=labels, ene=energies, occ=occupations)
