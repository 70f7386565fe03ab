"""Drawn CASSCF problems, and PySCF's answers to them."""

from __future__ import annotations

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, mcscf
from scipy.linalg import expm

import icipt2
from icipt2.files.checkpoint import read_checkpoint

# The centre, its ligands and their usual distance in Angstrom.
MOLECULES = [
    *[("O", "H H", 0.96), ("N", "H H H", 1.01), ("C", "H H", 1.1), ("N", "H H", 1.02), ("Be", "H H", 1.33)],
    *[("B", "H", 1.23), ("Li", "H", 1.6), ("F", "H", 0.92), ("O", "H", 0.97), ("N", "N", 1.1), ("C", "O", 1.13)],
    *[("C", "C", 1.25), ("Li", "F", 1.56), ("C", "N", 1.17), ("S", "H H", 1.34), ("C", "H H H", 1.08)],
]


@dataclass(frozen=True)
class Comparison:
    """Our energy, PySCF's from the same SCF orbitals, and PySCF's from our orbitals turned a little."""

    name: str
    ours: float
    theirs: float
    nearby: float
    is_converged: bool
    seconds: tuple[float, float]


def drawn_molecule(seed: int) -> dict[str, Any]:
    """Return a `molecule` with bonds of 0.9 to 1.7 times their usual length, and up to six active orbitals."""
    random = np.random.default_rng(seed)
    centre, ligands, length = MOLECULES[random.integers(len(MOLECULES))]
    count, tilt = len(ligands.split()), random.uniform(0.1, 0.7)
    lengths = length * random.uniform(0.9, 1.7) * (1 + random.integers(2) * random.uniform(-0.05, 0.05, count))
    angles = 2 * np.pi * np.arange(count) / count
    ways = np.transpose([np.sin(angles) * np.cos(tilt), np.cos(angles) * np.cos(tilt), np.full(count, np.sin(tilt))])
    places = (lengths[:, None] * ways).round(8)
    atoms = [
        f"{centre} 0 0 0",
        *(f"{name} {x} {y} {z}" for name, (x, y, z) in zip(ligands.split(), places, strict=True)),
    ]
    basis = str(random.choice(["sto-3g", "6-31g", "cc-pvdz"]))
    built = gto.M(atom=atoms, basis=basis, spin=None, verbose=0)
    full, empty = (int(random.integers(1, min(3, most) + 1)) for most in (built.nelec[1], built.nao - built.nelec[0]))
    active = {"electrons": 2 * full + built.spin, "orbitals": full + built.spin + empty}
    return {"atoms": atoms, "basis": basis, "active": active}


def _pyscf(molecule: dict[str, Any], orbitals: Any) -> tuple[float, float]:
    scf = gto.M(atom=molecule["atoms"], basis=molecule["basis"], spin=None, verbose=0).RHF().run(conv_tol=1e-10)
    began, spin = time.monotonic(), scf.mol.spin
    solver = mcscf.CASSCF(scf, molecule["active"]["orbitals"], molecule["active"]["electrons"])
    solver.fix_spin_(1.0, spin * (spin + 2) / 4).set(conv_tol=1e-9, max_cycle_macro=100).kernel(orbitals)
    return solver.e_tot, time.monotonic() - began


def compare(seed: int) -> Comparison:
    """Run one drawn molecule without symmetry, in both programs."""
    molecule = drawn_molecule(seed)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"cmin": 0, "symmetry": False, "output": (output := Path(folder, "job.h5"))}
        without = icipt2.run(settings | {"molecule": molecule})
        start = read_checkpoint(output).molecular_orbitals
        found = icipt2.run(settings | {"molecule": molecule | {"orbitals": "casscf"}}, fresh=True)
        final = read_checkpoint(output).molecular_orbitals
    noise = 0.005 * np.random.default_rng(seed).standard_normal((final.shape[1],) * 2)
    (theirs, seconds), nearby = _pyscf(molecule, start), _pyscf(molecule, final @ expm(noise - noise.T))[0]
    name = "{}, {}, ({electrons}e, {orbitals}o)".format(
        "".join(atom.split()[0] for atom in molecule["atoms"]), molecule["basis"], **molecule["active"]
    )
    times = max(found.wall_seconds - without.wall_seconds, 0), seconds
    return Comparison(name, found.states[0].energy, theirs, nearby, found.casscf.converged, times)
