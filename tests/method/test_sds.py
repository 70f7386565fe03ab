"""Against the paper's equations, written out with dense matrices."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

from icipt2 import Icipt2Error, InputError
from icipt2.method.sds import pople_correction
from tests.reference import determinants as twin
from tests.reference.builders import random_integrals
from tests.support import C2, C2_ROOTS, N2_STRETCHED, assert_close, energies, run, write_integrals

INTEGRALS = random_integrals(7, 4, strength=0.04)
CSFS = twin.all_csfs(7, 6, 0)
ACTIVE = {"active": {"electrons": 4, "orbitals": [2, 3, 4, 5]}, "threshold": 0}


@cache
def matrix():
    return twin.hamiltonian(CSFS, INTEGRALS)


def primary(n_roots):
    inside = np.array([steps[0] == "2" and steps.endswith("00") for steps in CSFS])
    values, vectors = np.linalg.eigh(matrix()[inside][:, inside])
    return inside, values[:n_roots], np.eye(len(CSFS))[:, inside] @ vectors[:, :n_roots]


def dense_sds(inside, e0, psi0, *, perturbative=False):
    h, p, q = matrix(), np.diag(inside * 1.0), np.diag(~inside * 1.0)
    psi1 = q @ h @ psi0 / np.where(inside[:, None], 1, e0 - np.diag(h)[:, None])
    basis = np.hstack([psi0, psi1, (p - psi0 @ psi0.T) @ h @ psi1])
    effective = h - q @ (h - np.diag(np.diag(h))) @ q if perturbative else h
    values, vectors = scipy.linalg.eigh(basis.T @ effective @ basis, basis.T @ basis)
    return inside | (np.abs(psi1).max(axis=1) > 1e-13), values[: len(e0)], basis @ vectors[:, : len(e0)]


@pytest.fixture
def path(tmp_path):
    return write_integrals(tmp_path / "FCIDUMP", INTEGRALS, 6)


@pytest.mark.long
@pytest.mark.parametrize("n_roots", [1, 3])
@pytest.mark.parametrize("method", ["sdsci", "sdspt2"])
def test_one_step(path, method, n_roots):
    inside, e0, psi0 = primary(n_roots)
    _, expected, vectors = dense_sds(inside, e0, psi0, perturbative=method == "sdspt2")
    results = run(path, method=method, states={"roots": n_roots}, sds=ACTIVE)
    assert_close(energies(results, "e_var")[:, 0], e0, 1e-9)
    assert_close(energies(results)[:, 0], expected, 1e-9)
    if method == "sdsci":
        angle = np.arccos(np.linalg.norm(vectors[inside], axis=0))
        scale = (np.sqrt(36 + 12 * np.tan(2 * angle) ** 2) - 6) / (2 / np.cos(2 * angle) - 2)
        assert_close(energies(results, "e_pople")[:, 0], (expected - e0) * (scale - 1), 1e-9)


@pytest.mark.parametrize("n_roots", [1, 3])
def test_ici_macro_iterations(path, n_roots):
    first = dense_sds(*primary(n_roots))
    options = ACTIVE | {"macro_iterations": 2, "micro_iterations": 0}
    results = run(path, method="ici", states={"roots": n_roots}, sds=options)
    assert_close(energies(results, "iterations")[:, 0].T, [first[1], dense_sds(*first)[1]], 1e-9)
    assert "still falling" in results.warnings[0]


@pytest.mark.parametrize("n_roots", [1, 3])
def test_an_ici_micro_iteration(path, n_roots):
    inside, values, vectors = dense_sds(*primary(n_roots))
    h, vectors = matrix()[inside][:, inside], vectors[inside]
    basis = np.hstack([vectors, (h @ vectors - values * vectors) / np.abs(np.diag(h)[:, None] - values)])
    expected = scipy.linalg.eigvalsh(basis.T @ h @ basis, basis.T @ basis)[:n_roots]
    results = run(
        path, method="ici", states={"roots": n_roots}, sds=ACTIVE | {"macro_iterations": 1, "micro_iterations": 1}
    )
    assert_close(energies(results)[:, 0], expected, 1e-9)


def test_sdsci_lies_between_the_primary_and_the_exact_energy():
    results = run(C2, method="sdsci", states={"roots": 4}, cmin=[5e-2, 1e-2])
    assert (np.array(C2_ROOTS[1, 1])[:, None] < energies(results)).all()
    assert (energies(results) < energies(results, "e_var")).all()


@pytest.mark.parametrize(("multiplicity", "irrep"), [(1, 1), (3, 2)])
def test_ici_falls_to_the_exact_roots(multiplicity, irrep):
    results = run(C2, method="ici", states={"multiplicity": multiplicity, "irrep": irrep, "roots": 3}, cmin=5e-2)
    assert (np.diff(energies(results, "iterations")) < 1e-11).all()
    assert_close(energies(results)[:, 0], C2_ROOTS[multiplicity, irrep][:3], 1e-7)


@pytest.mark.parametrize("method", ["sdspt2", "sdsci", "ici"])
@pytest.mark.parametrize("orbitals", [3, 7])
def test_dependent_functions_are_dropped(path, method, orbitals):
    """A one-CSF primary space has no secondary function, and a complete one no external."""
    step = run(path, method=method, sds={"active": {"electrons": 6, "orbitals": orbitals}}).states[0].steps[0]
    assert step.n_csf == (1 if orbitals == 3 else len(CSFS))
    assert_close(step.e_total, np.linalg.eigvalsh(matrix())[0], 1e-2 if orbitals == 3 else 1e-9)


def test_pople_correction_vanishes_for_two_electrons():
    assert_close(pople_correction(np.array([-0.1, -0.1]), np.array([0.9, 1.0]), 2), 0, 1e-15)


def test_refusals(path):
    with pytest.raises(InputError, match=r"sds\.active"):
        run(path, method="sdsci", sds={"active": {"electrons": 3, "orbitals": 4}})
    from icipt2.runtime.limits import resident_bytes

    with pytest.raises(Icipt2Error, match="needs a memory budget of at least"):
        run(N2_STRETCHED, method="sdsci", cmin=1e-3, sds={"threshold": 0}, memory=resident_bytes() + (60 << 20))


def test_an_intruder_is_named():
    """The second root of this primary space lies among the external CSFs."""
    results = run(C2, method="sdspt2", states={"roots": 2}, sds={"active": {"electrons": 2, "orbitals": [5, 10]}})
    assert any("intruder in sdspt2 for root 1" in warning for warning in results.warnings)
