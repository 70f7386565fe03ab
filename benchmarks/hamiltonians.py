"""Molecules whose FCIDUMP files the benchmarks make themselves, in PySCF's canonical orbitals."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from icipt2.files.fcidump import write_fcidump
from icipt2.model.integrals import Integrals

from .harness import RESULTS, fcidump


@dataclass(frozen=True)
class Molecule:
    """Lengths are in angstrom, and `spin` is 2S. After the `frozen` orbitals come `active` ones, by default all.

    With `pi`, the active ones are those that change sign in the xy plane.
    """

    atoms: str
    basis: str
    frozen: int = 0
    active: int | None = None
    spin: int = 0
    charge: int = 0
    pi: bool = False


def polyene(carbons: int) -> str:
    """Return an all-trans chain in the xy plane, with bonds of 1.35 and 1.45 angstrom and angles of 120 degrees."""
    up, down, across = np.array([[0.866, 0.5], [0.866, -0.5], [0.0, 1.0]])
    chain = np.cumsum([[0, 0], *(1.45 * down if at % 2 else 1.35 * up for at in range(carbons - 1))], axis=0)
    hydrogens = [carbon + 1.09 * across * (1 if at % 2 else -1) for at, carbon in enumerate(chain)]
    hydrogens += [chain[0] - 1.09 * down, chain[-1] + 1.09 * down]
    atoms = [("C", at) for at in chain] + [("H", at) for at in hydrogens]
    return "; ".join(f"{symbol} {x:.8f} {y:.8f} 0" for symbol, (x, y) in atoms)


def alkane(carbons: int) -> str:
    """Return a zigzag chain with tetrahedral angles, and bonds of 1.53 and 1.09 angstrom."""
    long, short = np.sqrt([2 / 3, 1 / 3])
    atoms = []
    for at in range(carbons):
        side = 1 if at % 2 else -1
        carbon = np.array([1.53 * long * at, 1.53 * short * (at % 2), 0])
        bonds = [[0, side * short, long], [0, side * short, -long]]
        bonds += [[-long, -side * short, 0]] * (at == 0) + [[long, -side * short, 0]] * (at == carbons - 1)
        atoms += [("C", carbon), *(("H", carbon + 1.09 * np.array(bond)) for bond in bonds)]
    return "; ".join(f"{symbol} {x:.8f} {y:.8f} {z:.8f}" for symbol, (x, y, z) in atoms)


MOLECULES = {
    "c2-dz": Molecule("C 0 0 0.62402101; C 0 0 -0.62402101", "cc-pvdz", frozen=2),
    "h2o-atz": Molecule(
        "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474", "aug-cc-pvtz", frozen=1
    ),
    "polyene-20-pi": Molecule(polyene(20), "sto-3g", pi=True),
    "hexatriene": Molecule(polyene(6), "sto-3g", frozen=6),
    "butane": Molecule(alkane(4), "sto-3g", frozen=4),
    "butadiene-631g": Molecule(polyene(4), "6-31g", frozen=4),
}


def active_space(molecule: Molecule) -> tuple[Any, Integrals, int]:
    """Return PySCF's CASCI object, its integrals, and the irrep of the mean field."""
    from pyscf import ao2mo, gto, mcscf, scf

    mole = gto.M(atom=molecule.atoms, basis=molecule.basis, spin=molecule.spin, charge=molecule.charge, verbose=0)
    mole.build(symmetry=True)
    mole.build(symmetry_subgroup={"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}.get(mole.groupname))
    mean_field = scf.RHF(mole).run(conv_tol=1e-11)
    orbitals, irreps, occupations = mean_field.mo_coeff, mean_field.get_orbsym(), mean_field.mo_occ
    active = np.arange(len(irreps))[molecule.frozen :][: molecule.active]
    if molecule.pi:
        active = np.flatnonzero(np.abs(orbitals[mole.search_ao_label("pz")]).sum(axis=0) > 0.1)
    casci = mcscf.CASCI(mean_field, len(active), int(occupations[active].sum()))
    casci.mo_coeff = casci.sort_mo(active, orbitals, base=0)
    (bare, core), repulsion = casci.get_h1eff(), ao2mo.restore(8, casci.get_h2eff(), len(active))
    integrals = Integrals(float(core), bare, repulsion, irreps[active].astype(np.uint8))
    return casci, integrals, int(np.bitwise_xor.reduce(irreps * (occupations == 1)))


def integrals_of(name: str, molecule: Molecule | None = None) -> Path:
    """Return the FCIDUMP file of a molecule, made once, or else that of the benchmark integrals."""
    if (molecule := molecule or MOLECULES.get(name)) is None:
        return fcidump(name)
    if not (path := RESULTS / "integrals" / f"{name}.fcidump").exists():
        casci, integrals, irrep = active_space(molecule)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w") as file:
            write_fcidump(file, integrals, sum(casci.nelecas), molecule.spin, irrep)
    return path
