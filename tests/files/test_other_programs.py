"""TREXIO and Molden files, read back with TREXIO's library, IOData and PySCF."""

import sys

import h5py
import iodata
import numpy as np
import pytest
import trexio
from iodata.overlap import compute_overlap
from pyscf import fci, gto

import icipt2
from icipt2 import InputError
from icipt2.files.fcidump import read_fcidump
from icipt2.runtime.listener import Listener
from icipt2.workflow.exporting import export
from tests.support import C2, assert_close, energies, run

ATOMS = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


def exported(folder, kind, settings, **options):
    results = icipt2.run({"output": folder / "job.h5", "pt2": False, "search": "quick"} | settings)
    export(folder / "job.h5", 0, {kind: folder / kind}, 0, Listener(), **options)
    return results


def energy_in(file):
    """Of its determinants in its integrals, by PySCF. The Cholesky vectors must give the same integrals."""
    n, count = trexio.read_mo_num(file), trexio.read_determinant_num(file)
    electrons = trexio.read_electron_up_num(file), trexio.read_electron_dn_num(file)
    indices, values, *_ = trexio.read_mo_2e_int_eri(file, 0, trexio.read_mo_2e_int_eri_size(file))
    two, (i, j, k, l) = np.zeros((n,) * 4), indices.T
    for first in ((i, k), (k, i)):
        for second in ((j, l), (l, j)):
            two[*first, *second] = two[*second, *first] = values
    vectors = np.zeros((n, n, trexio.read_mo_2e_int_eri_cholesky_num(file)))
    indices, values, *_ = trexio.read_mo_2e_int_eri_cholesky(file, 0, trexio.read_mo_2e_int_eri_cholesky_size(file))
    vectors[*indices.T] = values
    assert_close(np.tensordot(vectors, vectors, (2, 2)), two, 1e-7)
    n -= trexio.read_mo_class(file).count("Virtual")
    strings, vector = (
        trexio.read_determinant_list(file, 0, count)[0],
        np.zeros([fci.cistring.num_strings(n, own) for own in electrons]),
    )
    places = tuple(
        fci.cistring.strs2addr(n, own, column.copy()) for own, column in zip(electrons, strings.T, strict=True)
    )
    vector[places] = coefficients = trexio.read_determinant_coefficient(file, 0, count)[0]
    pairs, overlaps, *_ = trexio.read_csf_det_coefficient(file, 0, trexio.read_csf_det_coefficient_size(file))
    csfs = trexio.read_csf_coefficient(file, 0, trexio.read_csf_num(file))[0]
    assert_close(np.bincount(pairs[:, 1], overlaps * csfs[pairs[:, 0]], count), coefficients, 1e-14)
    assert_close(trexio.read_mo_occupation(file)[:n], np.diag(fci.direct_spin1.make_rdm1(vector, n, electrons)), 1e-9)
    one, two = trexio.read_mo_1e_int_core_hamiltonian(file)[:n, :n], two[:n, :n, :n, :n]
    return trexio.read_nucleus_repulsion(file) + fci.direct_spin1.energy(one.copy(), two.copy(), vector, n, electrons)


@pytest.mark.long
def test_a_files_determinants_give_back_their_energy(tmp_path):
    states = {"multiplicity": 3, "irrep": 2, "roots": 2}
    settings = {"integrals": C2, "states": states, "cmin": 1e-3, "orbitals": {"kind": "natural", "frozen": 2}}
    results = exported(tmp_path, "trexio", settings, root=1)
    with trexio.File(str(tmp_path / "trexio"), "r", trexio.TREXIO_HDF5) as file:
        assert_close(energy_in(file), energies(results)[1, 0], 1e-9)
    again, given = (
        run(tmp_path / "trexio", states=states, cmin=0),
        run(C2, states=states, cmin=0, orbitals={"kind": "input", "frozen": 2}),
    )
    assert_close(energies(again), energies(given), 1e-8)


def solid_harmonics(l, x, y, z):
    """As the specification lists them."""
    root = np.sqrt(3)
    return [
        [1 + 0 * x],
        [z, x, y],
        [z * z - (x * x + y * y) / 2, root * x * z, root * y * z, root / 2 * (x * x - y * y), root * x * y],
    ][l]


def orbitals_at(file, points):
    names = "nucleus_index", "shell_ang_mom", "shell_factor", "shell_index", "exponent", "coefficient", "prim_factor"
    atoms, momenta, factors, shell_of, exponents, contraction, norms = (
        getattr(trexio, f"read_basis_{name}")(file) for name in names
    )
    functions = []
    for shell, centre in enumerate(trexio.read_nucleus_coord(file)[atoms]):
        radial = np.exp(-np.outer(((points - centre) ** 2).sum(axis=1), exponents)) @ (
            contraction * norms * (shell_of == shell)
        )
        functions += [factors[shell] * radial * each for each in solid_harmonics(momenta[shell], *(points - centre).T)]
    return trexio.read_mo_coefficient(file) @ (trexio.read_ao_normalization(file)[:, None] * functions)


@pytest.mark.long
@pytest.mark.parametrize("basis", ["cc-pvdz", "ccecp-cc-pvdz"])
def test_a_molecules_files_hold_its_orbitals(tmp_path, basis):
    molecule = {"atoms": ATOMS, "basis": basis, "active": {"electrons": 6, "orbitals": 5}}
    results = exported(tmp_path, "trexio", {"molecule": molecule, "cmin": 1e-3, "orbitals": {"kind": "natural"}})
    reference = gto.M(atom=ATOMS, basis=basis, ecp="ccecp" if "ecp" in basis else None, verbose=0)
    points = np.random.default_rng(0).standard_normal((300, 3))
    with trexio.File(str(tmp_path / "trexio"), "r", trexio.TREXIO_HDF5) as file:
        assert_close(energy_in(file), energies(results)[0, 0], 1e-9)
        orbitals = np.linalg.lstsq(reference.eval_gto("GTOval", points), orbitals_at(file, points).T)[0]
        assert_close(
            orbitals.T @ reference.RHF().get_hcore() @ orbitals, trexio.read_mo_1e_int_core_hamiltonian(file), 1e-8
        )
        assert orbitals.shape == (reference.nao,) * 2
        assert (trexio.read_pbc_periodic(file), trexio.read_state_num(file), trexio.read_state_id(file)) == (0, 1, 0)
        if "ecp" in basis:
            names = "nucleus_index", "ang_mom", "power", "exponent", "coefficient"
            terms = np.transpose([getattr(trexio, f"read_ecp_{name}")(file) for name in names])
            assert trexio.read_ecp_z_core(file).tolist() == [2, 0, 0]
            # The local channel begins with Z_eff / r, which cancels the nucleus's attraction.
            local = terms[(terms[:, 0] == 0) & (terms[:, 1] == trexio.read_ecp_max_ang_mom_plus_1(file)[0])]
            assert local[local[:, 2] == -1, 4].tolist() == [6]
    again = run(tmp_path / "trexio", cmin=0, states={"irrep": "A1"})
    assert_close(energies(again), energies(icipt2.run({"molecule": molecule, "cmin": 0})), 1e-8)
    export(tmp_path / "job.h5", 0, {"molden": tmp_path / "water.molden"}, 0, Listener())
    read = iodata.load_one(str(tmp_path / "water.molden"))
    assert_close(
        read.mo.coeffs.T @ compute_overlap(read.obasis, read.atcoords) @ read.mo.coeffs, np.eye(reference.nao), 1e-8
    )
    closed = (reference.nelectron - 6) // 2
    assert_close(read.mo.occs[closed : closed + 5], results.states[0].analysis.natural_occupations, 1e-5)
    assert_close(read.mo.occs.sum(), reference.nelectron, 1e-4)


def test_molden_has_the_elements_of_a_ghost_and_of_a_core_potential(tmp_path):
    molecule = {
        "atoms": "Cl 0 0 0; H 0 0 1.3; ghost-O 0 2 0",
        "basis": "lanl2dz",
        "active": {"electrons": 2, "orbitals": 2},
    }
    exported(tmp_path, "trexio", {"molecule": molecule, "cmin": 0})
    export(tmp_path / "job.h5", 0, {"molden": tmp_path / "out.molden"}, 0, Listener())
    read = iodata.load_one(str(tmp_path / "out.molden"))
    assert (read.atnums.tolist(), read.atcorenums[2]) == ([17, 1, 8], 0)
    assert_close(read.mo.coeffs.T @ compute_overlap(read.obasis, read.atcoords) @ read.mo.coeffs, np.eye(19), 1e-8)
    assert "[Atoms] (AU)\nCl 1 17 " in (text := (tmp_path / "out.molden").read_text())
    assert "[Pseudo]\nCl 1 7\n[GTO]" in text
    with trexio.File(str(tmp_path / "trexio"), "r", trexio.TREXIO_HDF5) as file:
        assert trexio.read_nucleus_label(file) == ["Cl", "H", "X-O"]
        assert trexio.read_nucleus_charge(file).tolist() == [7, 1, 0]


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="needs a geometry"):
        exported(tmp_path, "molden", {"integrals": C2, "cmin": 0.1, "orbitals": {"kind": "input"}})
    before = (tmp_path / "job.h5").read_bytes()
    with pytest.raises(InputError, match=r"no TREXIO file|has no mo_num"):
        run(tmp_path / "job.h5")
    assert (tmp_path / "job.h5").read_bytes() == before
    monkeypatch.setitem(sys.modules, "trexio", None)
    with pytest.raises(InputError, match=r"\.\[trexio\]"):
        export(tmp_path / "job.h5", 0, {"trexio": tmp_path / "out"}, 0, Listener())


def test_the_three_particle_density_equals_pyscfs(tmp_path):
    states, orbitals = {"multiplicity": 3, "irrep": 2}, {"kind": "natural", "frozen": 3}
    exported(tmp_path, "rdm", {"integrals": C2, "states": states, "cmin": 0, "orbitals": orbitals}, rdm3=True)
    with h5py.File(tmp_path / "rdm") as file:
        found, kept = file["rdm3"][0], file["rdm3_orbitals"][()] - 1
    integrals = read_fcidump(C2).integrals.frozen(np.setdiff1d(range(10), kept).tolist())
    solver = fci.direct_spin1_symm.FCI().set(
        orbsym=integrals.irreps.astype(int), wfnsym=1, pspace_size=1000, conv_tol=1e-14
    )
    vector = solver.kernel(integrals.one_electron, integrals.two_electron, 7, (4, 2))[1]
    assert_close(
        found, fci.rdm.reorder_dm123(*fci.rdm.make_dm123("FCI3pdm_kern_sf", vector, vector, 7, (4, 2)))[2], 1e-7
    )
