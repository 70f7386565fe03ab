"""What PySCF alone says of a drawn molecule's result. No code of icipt2 builds this Hamiltonian.

An SCF can have several solutions, and degenerate orbitals are arbitrary. So the orbitals are taken from the
checkpoint, and must be a stationary solution of the reference's own equations before its energies are compared.
"""

from __future__ import annotations

import re
import tempfile
import traceback
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pyscf import fci, gto, lib, mcscf, mrpt, scf

import icipt2

from .drawn_molecules import Case, draw_case

# In Eh. Fitted integrals are compared with exact ones. Atoms moved by 2e-5 bohr shift a degenerate state.
EXACT, FITTED, NEVPT2 = 2e-6, 5e-3, 1e-5
# Each valence basis with its potential, and the first element that has one.
POTENTIALS = {
    "def2": ("def2-svp", 37),
    "lanl": ("lanl2dz", 11),
    "ccecp": ("ccecp", 1),
    "stuttgart": ("stuttgart-rsc", 19),
    "cc-pvdz-pp": ("cc-pvdz-pp", 29),
}
# The refusals that a drawn case can deserve, by a pattern in their message.
CAUSES = {
    "has no basis": "PySCF lacks the basis for the element",
    "lacks core functions": "the basis cannot hold the core",
    "`x2c` cannot": "`x2c` with a core potential",
    "no spin-orbit part": "`spin_orbit` with a scalar core potential",
    "does not leave closed shells|is impossible for|it leaves -?[0-9]+ electrons": "too few orbitals or electrons",
    "nothing to correlate": "`atomic` leaves nothing to correlate",
    "roots were asked for": "fewer CSFs than roots",
}


def reference_molecule(case: Case) -> Any:
    """Return PySCF's molecule without symmetry. It raises if PySCF lacks a basis or a potential."""
    potentials = {}
    for element, name in case.basis.items():
        own, first = next((value for start, value in POTENTIALS.items() if name.startswith(start)), ("", 200))
        if gto.charge(element) >= first and element in dict(case.atoms):
            potentials[element] = gto.basis.load_ecp(own, element) or "no potential"
    charge = case.settings["molecule"]["charge"]
    return gto.M(atom=case.atoms, basis=case.basis, ecp=potentials, charge=charge, spin=case.spin, verbose=0)


def _spectrum(casci: Any, spin: int) -> tuple[Any, list[Any]]:
    """Return all roots of one spin, from the whole matrix."""
    (one, core), n, electrons = casci.get_h1eff(), casci.ncas, casci.nelecas
    shape = [fci.cistring.num_strings(n, count) for count in electrons]
    two = fci.direct_spin1.absorb_h1e(one, casci.get_h2eff(), n, electrons, 0.5)
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    squares, basis = np.linalg.eigh([fci.spin_op.contract_ss(unit, n, electrons).ravel() for unit in units])
    basis = basis[:, np.abs(squares - spin * (spin + 2) / 4) < 1e-6]
    matrix = np.array([fci.direct_spin1.contract_2e(two, unit, n, electrons).ravel() for unit in units])
    energies, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return energies + core, [vector.reshape(shape).copy() for vector in (basis @ vectors).T]


def _levels(casci: Any, energies: Any, vectors: list[Any], spin: int) -> Any:
    """Return the spin-orbit levels of some states of one spin, by Wigner and Eckart from their M = S components."""
    density = np.mean([casci.make_rdm1(ci=vector) for vector in vectors], axis=0)
    if not spin:
        return np.sort(energies)
    scripts = ["ijkl,lk->ij", "ijkl,jk->il", "ijkl,li->kj"]
    coulomb, first, second = scf.jk.get_jk(casci.mol, [density] * 3, scripts, "int2e_p1vxp1", "a4ij", comp=3)
    field = (casci.mol.intor("int1e_pnucxp") + coulomb - 1.5 * (first + second)) / (2 * lib.param.LIGHT_SPEED**2)
    active = casci.mo_coeff[:, casci.ncore :][:, : casci.ncas]
    densities = [
        [np.subtract(*fci.direct_spin1.trans_rdm1s(bra, ket, casci.ncas, casci.nelecas)) for ket in vectors]
        for bra in vectors
    ]
    couplings = 1j * np.einsum("kpq,abqp->kab", active.T @ field @ active, densities) / spin
    m = np.arange(spin / 2, -spin / 2 - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 2) / 4 - m[1:] * (m[1:] + 1)), 1)
    spins = (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)
    return np.linalg.eigvalsh(np.kron(np.diag(energies), np.eye(spin + 1)) + sum(map(np.kron, couplings, spins)))


def _gradient(case: Case, casci: Any, vectors: list[Any]) -> float:
    """Return the largest slope of the energy that the orbitals should have made stationary."""
    if case.settings["molecule"]["orbitals"] == "casscf":
        casscf = mcscf.CASSCF(casci._scf, casci.ncas, casci.nelecas).set(mo_coeff=casci.mo_coeff)
        densities = [fci.direct_spin1.make_rdm12(vector, casci.ncas, casci.nelecas) for vector in vectors]
        mean = tuple(np.mean(each, axis=0) for each in zip(*densities, strict=True))
        return float(np.abs(casscf.get_grad(casdm1_casdm2=mean)).max(initial=0))
    filling = np.clip(np.subtract.outer(casci.mol.nelec, np.arange(casci.mo_coeff.shape[1])), 0, 1).sum(axis=0)
    return float(np.abs(casci._scf.get_grad(casci.mo_coeff, filling.astype(float))).max(initial=0))


def fault_in(case: Case, checkpoint: Path) -> str | None:
    """Return what is wrong with a finished run of the case, or None."""
    results, wanted, molecule = icipt2.load(checkpoint), case.settings["molecule"], reference_molecule(case)
    with h5py.File(checkpoint) as file:
        orbitals, size, closed = file["molecular_orbitals"][()], len(file["irreps"]), file.attrs.get("n_closed", 0)
    norms, turn = np.linalg.eigh(orbitals.T @ molecule.intor("int1e_ovlp") @ orbitals)
    if np.abs(norms - 1).max() > 1e-2:
        return "the orbitals are of another basis"
    mean_field = (scf.rohf.ROHF if case.spin else scf.hf.RHF)(molecule)
    casci = mcscf.CASCI(mean_field.x2c() if wanted["x2c"] else mean_field, size, molecule.nelectron - 2 * int(closed))
    casci.mo_coeff = orbitals @ turn / np.sqrt(norms) @ turn.T
    energies, vectors = _spectrum(casci, case.spin)
    found, tolerance = np.array([state.energy for state in results.states]), FITTED if wanted["density_fit"] else EXACT
    is_lowest = case.settings["states"] and (wanted["orbitals"] == "scf" or len(found) > 1)
    roots = np.arange(len(found)) if is_lowest else np.abs(energies - found).argmin(keepdims=True)
    if (miss := np.abs(energies[roots] - found).max()) > tolerance:
        return f"the energy is off by {miss:.1e}"
    others = np.abs(np.delete(energies, roots)[:, None] - energies[roots]).min(initial=1)
    if others < max(1e-4, 2 * miss, tolerance):  # what follows depends on which of the degenerate states it is
        return None
    if (slope := _gradient(case, casci, [vectors[root] for root in roots])) > max(1e-3, 10 * tolerance):
        return f"the orbitals have a gradient of {slope:.1e}"
    if coupled := results.spin_orbit:
        heights = found + [state.dynamic.energy if state.dynamic else 0 for state in results.states]
        for term in coupled.terms:
            heights[term.states] = heights[term.states].mean()
        levels = _levels(casci, heights, [vectors[root] for root in roots], case.spin)
        if (miss := np.abs(levels - [level.energy for level in coupled.levels]).max()) > tolerance:
            return f"the spin-orbit levels are off by {miss:.1e}"
    if (dynamic := results.states[0].dynamic) and np.abs(np.diff(energies[roots])).min(initial=1) > 1e-4:
        casci.ci, casci.e_tot = vectors[roots[0]], energies[roots[0]]
        _make_canonical(casci)
        with warnings.catch_warnings(action="ignore"):
            miss = abs(mrpt.NEVPT(casci).set(canonicalized=True).kernel() - dynamic.energy)
        if miss > max(NEVPT2, tolerance) and not (others < 1e-2 or _has_degenerate_orbitals(casci)):
            return f"NEVPT2 is off by {miss:.1e}"
    return None


def _make_canonical(casci: Any) -> None:
    """Diagonalize the closed and the virtual Fock matrix. PySCF would mix full active orbitals with the closed ones."""
    fock, orbitals = casci.get_fock(), casci.mo_coeff.copy()
    for part in (slice(casci.ncore), slice(casci.ncore + casci.ncas, None)):
        orbitals[:, part] = orbitals[:, part] @ np.linalg.eigh(orbitals[:, part].T @ fock @ orbitals[:, part])[1]
    casci.mo_coeff, casci.mo_energy = orbitals, np.diag(orbitals.T @ fock @ orbitals)


def _has_degenerate_orbitals(casci: Any) -> bool:
    """Strong contraction depends a little on how degenerate closed or virtual orbitals are turned."""
    outside = np.delete(casci.mo_energy, range(casci.ncore, casci.ncore + casci.ncas))
    return bool(np.diff(np.sort(outside)).min(initial=1) < 1e-4)


def cause_of(message: str) -> str:
    """Return a refusal without its elements, names and numbers."""
    return next((cause for pattern, cause in CAUSES.items() if re.search(pattern, message)), message)


def outcome_of(seed: int, heaviest: int = 103) -> tuple[str, str]:
    """Return right, refused, wrong or crashed, and the cause."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        case, output = draw_case(seed, heaviest), Path(folder, "job.h5")
        try:
            icipt2.run(case.settings | {"output": output, "threads": 1})
        except icipt2.Icipt2Error as error:
            return "refused", cause_of(str(error))
        except Exception:
            return "crashed", traceback.format_exc()
        try:
            fault = fault_in(case, output)
        except Exception:
            return "wrong", f"the reference cannot follow it: {traceback.format_exc()}"
    return ("wrong", fault) if fault else ("right", "")
