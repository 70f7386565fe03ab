import h5py
import numpy as np
import pytest
from pyscf import fci

from icipt2 import InputError
from icipt2.files.fcidump import read_fcidump
from icipt2.runtime.listener import Listener
from icipt2.workflow.exporting import export
from tests.reference import determinants as twin
from tests.support import C2, H2O, assert_close, energies, run, write_integrals

ORBITALS = [
    {"kind": "input"},
    {"kind": "input", "order": [7, 3, 10, 5, 9, 8, 4, 6], "frozen": 2},
    {"kind": "optimized", "frozen": [2]},
]


def exported(folder, kinds, threshold=0.0, state=0, source=C2, **settings):
    results = run(source, output=folder / "job.h5", pt2=False, **settings)
    export(folder / "job.h5", state, {kind: folder / kind for kind in kinds}, threshold, Listener())
    return energies(results)[:, -1]


def rows_of(path):
    return [line.split() for line in path.read_text().splitlines() if not line.startswith("#")]


@pytest.mark.parametrize("orbitals", ORBITALS)
def test_densities_give_back_the_energy(tmp_path, orbitals):
    e_var = exported(
        tmp_path, ["rdm"], cmin=1e-3, states={"multiplicity": 3, "irrep": 2, "roots": 2}, orbitals=orbitals
    )
    integrals = read_fcidump(C2).integrals
    with h5py.File(tmp_path / "rdm") as file:
        one, two = file["rdm1"][()], file["rdm2"][()]
    found = np.tensordot(one, integrals.one_electron) + np.tensordot(two, integrals.unpacked(), 4) / 2
    assert_close(found + integrals.core_energy, e_var, 1e-9)
    assert_close(np.einsum("kpqrr->kpq", two), 11 * one, 1e-9)


def test_densities_equal_pyscfs(tmp_path):
    integrals = read_fcidump(H2O).integrals.rotated(np.eye(13)[:, :7])
    path = write_integrals(tmp_path / "FCIDUMP", integrals, 10)
    exported(
        tmp_path, ["rdm"], source=path, cmin=1e-10, states={"roots": 3}, symmetry=False, orbitals={"kind": "natural"}
    )
    # With a pspace this large, PySCF diagonalizes all 441 determinants at once.
    vectors = fci.direct_spin1.kernel(
        integrals.one_electron, integrals.two_electron, 7, 10, nroots=12, pspace_size=441
    )[1]
    vectors = [vector for vector in vectors if fci.spin_square(vector, 7, 10)[0] < 0.1][:3]
    with h5py.File(tmp_path / "rdm") as file:
        for root, vector in enumerate(vectors):
            one, two = fci.direct_spin1.make_rdm12(vector, 7, 10)
            assert_close(file["rdm1"][root], one, 1e-7)
            assert_close(file["rdm2"][root], two, 1e-7)
            expected, found = (
                fci.direct_spin1.trans_rdm1(vectors[0], vector, 7, 10).T,
                file["transition_rdm1"][0, root],
            )
            assert_close(found * np.sign(np.vdot(found, expected)), expected, 1e-7)


@pytest.mark.parametrize("orbitals", ORBITALS)
def test_csfs_belong_to_the_exported_integrals(tmp_path, orbitals):
    e_var = exported(tmp_path, ["csfs", "fcidump"], cmin=2e-2, states={"roots": 2}, orbitals=orbitals)
    rows = rows_of(tmp_path / "csfs")
    vectors = np.array([row[1:] for row in rows], float)
    matrix = twin.hamiltonian([row[0] for row in rows], read_fcidump(tmp_path / "fcidump").integrals)
    assert_close(vectors.T @ matrix @ vectors, np.diag(e_var), 1e-9)
    if "order" in orbitals:
        assert "# orbital order: 7 3 10 5 9 8 4 6\n" in (tmp_path / "csfs").read_text()


@pytest.mark.parametrize(("multiplicity", "electrons"), [(1, 12), (3, 12), (2, 11)])
def test_determinants_in_pyscf(tmp_path, multiplicity, electrons):
    states = [{}, {"multiplicity": multiplicity, "irrep": 2}]
    settings = {"cmin": 1e-3, "states": states, "electrons": electrons, "orbitals": ORBITALS[2]}
    e_var = exported(tmp_path, ["determinants", "fcidump"], state=1, **settings)[1]
    integrals = read_fcidump(tmp_path / "fcidump").integrals
    nelec = (electrons + multiplicity - 3) // 2, (electrons - multiplicity - 1) // 2
    vector = np.zeros([fci.cistring.num_strings(9, count) for count in nelec])
    for *strings, value in rows_of(tmp_path / "determinants"):
        vector[tuple(fci.cistring.str2addr(9, text.count("1"), int(text[::-1], 2)) for text in strings)] = float(value)
    energy = fci.direct_spin1.energy(integrals.one_electron, integrals.two_electron, vector, 9, nelec)
    assert_close(energy + integrals.core_energy, e_var, 1e-9)
    assert_close(fci.spin_op.spin_square0(vector, 9, nelec)[1], multiplicity, 1e-9)
    exported(tmp_path, ["determinants"], threshold=0.01, state=1, **settings)
    assert len(rows_of(tmp_path / "determinants")) == np.sum(np.abs(vector) > 0.01)


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="numbered 0 to 0"):
        exported(tmp_path, ["csfs"], state=1, cmin=0.1)
    with pytest.raises(InputError, match="would overwrite"):
        export(tmp_path / "job.h5", 0, {"rdm": tmp_path / "job.h5"}, 0, Listener())
