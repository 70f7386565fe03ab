"""TREXIO files as programs write them that store the integrals over basis functions."""

from functools import cache

import numpy as np
import pytest
import trexio
from pyscf import fci, gto, mcscf

from icipt2 import InputError
from tests.support import assert_close, run

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
OTHER_ORDER = [0, 1, 4, 2, 3, 5, 6]  # of the p functions: z, x, y


@cache
def solved(basis="sto-3g"):
    return gto.M(atom=WATER, basis=basis, verbose=0).RHF().run(conv_tol=1e-12)


def write_atomic(path, back_end=trexio.TREXIO_HDF5, order=(0, 2, 1, 3), basis="sto-3g", cholesky=False, **fields):
    """A field that is None is left out."""
    scf = solved(basis)
    two, n = scf.mol.intor("int2e"), scf.mol.nao
    indices = np.argwhere(two)
    given = {"ao_num": n, "mo_num": n, "electron_up_num": 5, "electron_dn_num": 5, "mo_coefficient": scf.mo_coeff.T}
    given |= {"ao_1e_int_core_hamiltonian": scf.get_hcore(), "nucleus_repulsion": scf.energy_nuc()}
    with trexio.File(str(path), "w", back_end) as file:
        for name, value in (given | fields).items():
            if value is not None:
                getattr(trexio, f"write_{name}")(file, value.copy() if isinstance(value, np.ndarray) else value)
        if cholesky:
            values, vectors = np.linalg.eigh(two.reshape(n * n, -1))
            vectors = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12].reshape(n, n, -1)
            indices = np.argwhere(vectors).astype(np.int32, "C")
            trexio.write_ao_2e_int_eri_cholesky_num(file, vectors.shape[2])
            trexio.write_ao_2e_int_eri_cholesky(file, 0, len(indices), indices, vectors[*indices.T])
        elif order:
            trexio.write_ao_2e_int_eri(file, 0, len(indices), indices[:, order].astype(np.int32, "C"), two[*indices.T])
    return path


@pytest.mark.parametrize("back_end", [trexio.TREXIO_HDF5, trexio.TREXIO_TEXT])
def test_integrals_over_basis_functions(tmp_path, back_end):
    path = write_atomic(tmp_path / "water", back_end, mo_symmetry=["1a1", "2a1", "1b2", "3a1", "1b1", "4a1", "2b2"])
    state = run(path, cmin=0).states[0]
    assert state.irrep_name == "A1"
    assert_close(state.energy, fci.FCI(solved()).kernel()[0], 1e-9)


@pytest.mark.parametrize(
    "options", [{"cholesky": True}, {"mo_num": None, "mo_coefficient": None, "ao_1e_int_overlap": solved().get_ovlp()}]
)
def test_cholesky_vectors_or_no_orbitals(tmp_path, options):
    assert_close(
        run(write_atomic(tmp_path / "water", **options), cmin=0).states[0].energy, fci.FCI(solved()).kernel()[0], 1e-8
    )


def test_a_lattice_needs_neither_orbitals_nor_an_overlap(tmp_path):
    hopping, sites = -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0), np.repeat(np.arange(6, dtype=np.int32), 4)
    with trexio.File(str(tmp_path / "ring"), "w", trexio.TREXIO_HDF5) as file:
        for name, value in {"ao_num": 6, "electron_num": 6, "ao_1e_int_core_hamiltonian": hopping}.items():
            getattr(trexio, f"write_{name}")(file, value)
        trexio.write_ao_2e_int_eri(file, 0, 6, sites, np.full(6, 4.0))
    repulsion = 4 * np.einsum("pi,qi,ri,si->pqrs", *[np.eye(6)] * 4)
    assert_close(
        run(tmp_path / "ring", cmin=0).states[0].energy, fci.direct_spin1.kernel(hopping, repulsion, 6, 6)[0], 1e-8
    )


@pytest.mark.parametrize(
    ("classes", "size", "electrons"),
    [
        ("Core Inactive Inactive Active Active Active Virtual", 3, 4),
        ("Core" + " Inactive" * 4 + " Virtual Deleted", 5, 8),
    ],
)
def test_classes_of_orbitals(tmp_path, classes, size, electrons):
    results = run(write_atomic(tmp_path / "water", mo_class=classes.split()), cmin=0)
    assert_close(results.states[0].energy, mcscf.CASCI(solved(), size, electrons).kernel()[0], 1e-8)
    assert "by their mo_class" in results.warnings[0]


@pytest.mark.parametrize("basis", ["6-31+g*", "cc-pvdz"])
def test_sound_files_in_larger_basis_sets_pass(tmp_path, basis):
    classes = ["Core"] * 4 + ["Active"] * 2 + ["Virtual"] * (solved(basis).mol.nao - 6)
    results = run(write_atomic(tmp_path / "water", basis=basis, mo_class=classes), cmin=0)
    assert_close(results.states[0].energy, mcscf.CASCI(solved(basis), 2, 2).kernel()[0], 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (0, 1, 2, 3)}, "physicists'"),
        ({"order": None}, "no mo_2e_int_eri"),
        ({"mo_spin": [0, 1] * 3 + [0]}, "unrestricted"),
        ({"mo_coefficient": solved().mo_coeff[OTHER_ORDER].T}, "not orthonormal over the functions"),
        ({"mo_coefficient": 1.01 * solved().mo_coeff.T, "ao_1e_int_overlap": solved().get_ovlp()}, "off by 2.0e-02"),
        (
            {
                "mo_coefficient": solved().mo_coeff[OTHER_ORDER].T,
                "ao_1e_int_overlap": solved().get_ovlp()[np.ix_(OTHER_ORDER, OTHER_ORDER)],
            },
            "not orthonormal over the functions",
        ),
        ({"mo_num": None, "mo_coefficient": None}, "not orthonormal"),
    ],
)
def test_unusable_files(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(write_atomic(tmp_path / "water", **options))
