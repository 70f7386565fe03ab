"""A mixed-valence cluster ends in its lowest state, in whatever orbitals it is given."""

from functools import cache
from itertools import product
from math import comb

import numpy as np
import pytest
from pyscf import ao2mo, fci, lib
from scipy.sparse.linalg import LinearOperator, eigsh

import icipt2
from icipt2 import Stopped
from icipt2.files.fcidump import read_fcidump
from icipt2.method.orbitals.centres import find_centres
from icipt2.model.integrals import Integrals
from tests.reference.builders import resources
from tests.support import SHARED, assert_close, energies, needs_shared, write_integrals
from tests.workflow.test_changed_inputs import stop_at

SIZE, REPULSION, HUND = 4, 1.0, 0.04


@cache
def dimer(bias):
    """Two atoms of four orbitals with Kanamori's repulsion, a ligand field and weak hopping. One lies `bias` higher."""
    two = np.zeros((2 * SIZE,) * 4)
    for first, p, q in product((0, SIZE), range(SIZE), range(SIZE)):
        p, q = first + p, first + q
        two[p, q, p, q] = two[p, q, q, p] = HUND
        two[p, p, q, q] = REPULSION - 2 * HUND * (p != q)
    levels = np.concatenate([[0, 0.01, 0.02, 0.03], np.array([0.02, 0, 0.03, 0.012]) + bias]) - 4 * REPULSION
    bare = np.diag(levels) - 0.02 * np.kron(1 - np.eye(2), np.diag([0.01, 0.01, 1, 1]))
    return Integrals(0.0, bare, ao2mo.restore(8, two, 2 * SIZE), np.zeros(2 * SIZE, np.uint8))


def exact_energies(bias, electrons):
    """Of the two lowest doublets. A penalty lifts the higher spins, and a random start meets every sector."""
    integrals, n, counts = dimer(bias), 2 * SIZE, (electrons // 2 + 1, electrons // 2)
    two = fci.direct_spin1.absorb_h1e(integrals.one_electron, integrals.two_electron, n, counts, 0.5)

    def multiply(vector):
        squared = fci.spin_op.contract_ss(vector, n, counts).ravel()
        return fci.direct_spin1.contract_2e(two, vector, n, counts).ravel() + 0.01 * (squared - 0.75 * vector)

    start = np.random.default_rng(0).standard_normal(comb(n, counts[0]) * comb(n, counts[1]))
    with lib.with_omp_threads(1):
        operator = LinearOperator((len(start),) * 2, multiply, dtype=float)
        return np.sort(eigsh(operator, 2, which="SA", v0=start, ncv=60, tol=1e-9)[0])


def turned(integrals, seed):
    return integrals.rotated(np.linalg.qr(np.random.default_rng(seed).standard_normal((integrals.n_orbitals,) * 2))[0])


@pytest.mark.long
@pytest.mark.parametrize(("electrons", "bias", "seed"), [(9, 8e-4, 0), (9, -8e-4, 1), (9, 1e-2, 2), (7, 4e-4, 3)])
def test_an_electron_or_a_hole_ends_on_the_right_atom(tmp_path, electrons, bias, seed):
    path = write_integrals(tmp_path / "FCIDUMP", turned(dimer(bias), seed), electrons, 1)
    results = icipt2.run({"integrals": path, "cmin": [1e-3, 1e-4], "pt2": {"error": 0}})
    lowest, second = exact_energies(bias, electrons)
    assert_close(results.states[0].energy, lowest, 1e-5)
    assert list(map(len, results.states[0].analysis.local_spins.orbitals)) == [SIZE, SIZE]
    gaps = [float(each.split("only ")[1].split()[0]) for each in results.warnings if "mixed valence" in each]
    assert gaps == pytest.approx([second - lowest] * (bias < 1e-3), abs=1e-4)


@pytest.mark.long
def test_a_contest_that_is_stopped_goes_on(tmp_path, monkeypatch):
    settings = {"integrals": write_integrals(tmp_path / "FCIDUMP", turned(dimer(8e-4), 0), 9, 1), "cmin": 1e-3}
    expected, found = icipt2.run(settings), None
    while found is None:
        with monkeypatch.context() as patch:
            stop_at(patch, 4)
            try:
                found = icipt2.run(settings | {"output": tmp_path / "job.h5"})
            except Stopped:
                continue
    assert found.warnings == expected.warnings
    assert_close(energies(found), energies(expected), 1e-9)


@needs_shared
@pytest.mark.parametrize(("electrons", "carriers"), [(30, (0, 0)), (31, (0, 1)), (32, (0, 2))])
def test_the_irons_shells_are_found_in_any_orbitals(electrons, carriers):
    integrals = read_fcidump(SHARED / "integrals" / "fe2s2.fcidump.gz").integrals
    traces = []
    for given in (integrals, turned(integrals, electrons)):
        centres = find_centres(given, electrons, np.zeros(20, np.int64), resources())
        assert (np.bincount(centres.open_atoms).tolist(), centres.carriers) == ([5, 5], carriers)
        traces.append(np.trace(given.rotated(centres.orbitals[:, centres.filling == 1]).one_electron))
    assert_close(*traces, 5e-3)


@needs_shared
@pytest.mark.long
def test_turned_fe2s2_has_the_limit_of_the_file(tmp_path):
    integrals = read_fcidump(SHARED / "integrals" / "fe2s2.fcidump.gz").integrals
    results = icipt2.run(
        {"integrals": write_integrals(tmp_path / "FCIDUMP", turned(integrals, 0), 31, 1), "accuracy": 2e-4}
    )
    assert_close(results.states[0].energy, -116.3749, 2e-4)
