"""Whole runs on model clusters, against the complete space."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

import icipt2
from icipt2.cli.tables import format_results
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.space import CsfSpace
from icipt2.model.units import HARTREE_IN_WAVENUMBERS
from tests.reference.builders import engine_for
from tests.reference.clusters import cluster_integrals, superexchange, two_dimers
from tests.support import assert_close, run, write_integrals

PARALLEL_DIMERS, SINGLET_DIMERS = (0.02, 0.035), (0.04, 0.025)
LADDER = {"cmin": [1e-3, 1e-4], "pt2": {"error": 0}}


@cache
def exact_levels(hoppings, spin):
    """Among the configurations with at most two doubly occupied orbitals on the atoms; more are worth 1e-7 Eh."""
    from scipy.sparse.linalg import eigsh

    rows = [row for row in product(range(3), repeat=9) if sum(row) == 10 and row[:-1].count(2) <= 2]
    space = CsfSpace.of_configurations(rows, spin)
    matrix = Hamiltonian(engine_for(two_dimers(*hoppings), space)).dense(space)
    return np.sort(eigsh(matrix, 3, which="SA", v0=np.cos(np.arange(len(space))), tol=1e-10)[0])


def disguised(integrals, how):
    random = np.random.default_rng(1)
    rotation = np.eye(integrals.n_orbitals)
    if how == "delocalized":
        rotation[:-1, :-1] = np.linalg.qr(random.standard_normal((len(rotation) - 1,) * 2))[0]
    return integrals.rotated(rotation[:, random.permutation(len(rotation))])


@pytest.mark.long
@pytest.mark.parametrize(
    ("hoppings", "spin", "how", "pair_correlation"),
    [
        (PARALLEL_DIMERS, 0, "shuffled", 1),
        (PARALLEL_DIMERS, 2, "delocalized", 1),
        (SINGLET_DIMERS, 0, "delocalized", -2),
    ],
)
def test_the_lowest_coupling_is_found_with_no_hint(tmp_path, hoppings, spin, how, pair_correlation):
    path = write_integrals(tmp_path / "FCIDUMP", disguised(two_dimers(*hoppings), how), 10, spin)
    (state,) = icipt2.run({"integrals": path} | LADDER).states
    assert_close(state.energy, exact_levels(hoppings, spin)[0], 2e-5)
    correlations = np.array(state.analysis.local_spins.correlations)
    assert_close(np.diag(correlations), 2, 0.05)
    assert np.count_nonzero(np.abs(np.triu(correlations, 1) - pair_correlation) < 0.1) == 2


def test_the_order_of_the_file_changes_no_step(tmp_path):
    integrals = two_dimers(*PARALLEL_DIMERS)
    integrals = replace(integrals, one_electron=integrals.one_electron + np.diag(np.linspace(0, 0.01, 9)))
    first, second = (
        icipt2.run({"integrals": write_integrals(tmp_path / "FCIDUMP", each, 10), "cmin": [3e-3, 1e-3]}).states[0]
        for each in (integrals.rotated(np.eye(9)[:, [0, 2, 4, 6, 8, 1, 3, 5, 7]]), disguised(integrals, "shuffled"))
    )
    assert [step.n_csf for step in first.steps] == [step.n_csf for step in second.steps]
    assert_close(first.energy, second.energy, 1e-9)


def test_the_lowest_couplings_are_found_in_a_poor_order(tmp_path):
    """The order stays as given, and pairs the wrong atoms."""
    path = write_integrals(tmp_path / "FCIDUMP", two_dimers(*SINGLET_DIMERS), 10)
    results = run(path, orbitals={"kind": "input", "order": [9, 1, 2, 5, 6, 3, 4, 7, 8]}, states={"roots": 2}, **LADDER)
    assert_close([state.energy for state in results.states], exact_levels(SINGLET_DIMERS, 0)[:2], 2e-5)


@pytest.mark.parametrize(("hoppings", "close"), [((0.027, 0.03), True), (PARALLEL_DIMERS, False)])
def test_close_roots_are_named(tmp_path, hoppings, close):
    results = run(write_integrals(tmp_path / "FCIDUMP", two_dimers(*hoppings), 10), cmin=1e-3, pt2=False)
    assert any("close roots" in warning for warning in results.warnings) == close


@pytest.mark.long
def test_a_stretched_chain_ends_in_its_ground_state(tmp_path):
    """Direct exchange favours parallel neighbours, so the lowest CSFs lead to a state far above it."""
    from pyscf import ao2mo, fci, gto, lo

    from icipt2.model.integrals import Integrals

    chain = gto.M(atom=[("H", (0, 0, 4.2 * place)) for place in range(10)], unit="bohr", basis="sto-6g")
    basis = lo.orth_ao(chain, "lowdin")
    one, two = basis.T @ chain.RHF().get_hcore() @ basis, ao2mo.restore(8, ao2mo.full(chain, basis), 10)
    path = write_integrals(tmp_path / "FCIDUMP", Integrals(0.0, one, two, np.zeros(10, np.uint8)), 10)
    expected = fci.direct_spin0.kernel(one, two, 10, 10, max_cycle=300, max_space=30, tol=1e-7)[0]
    assert_close(run(path, cmin=[3e-3, 3e-4]).states[0].energy, expected, 3e-4)


def test_a_dimer_gives_its_coupling_for_groups(tmp_path):
    path = write_integrals(tmp_path / "FCIDUMP", cluster_integrals(0.03 * (1 - np.eye(2))), 6)
    states, groups = [{"multiplicity": 1}, {"multiplicity": 3}, {"multiplicity": 5}], {"[b]A": [1, 2], "B": [3, 4]}
    results = run(path, states=states, groups=groups, cmin=0, output=tmp_path / "job.h5")
    fit, energies = results.heisenberg, HARTREE_IN_WAVENUMBERS * np.array([state.energy for state in results.states])
    (slope, _), (squares,), *_ = np.polyfit([0, 1, 3], energies - energies[0], 1, full=True)
    assert [coupling.pairs for coupling in fit.couplings] == [[["[b]A", "B"]]]
    assert_close([fit.couplings[0].j_cm, fit.residual_cm], [slope, np.sqrt(squares / 3)], 1e-6)
    np.testing.assert_allclose(slope, HARTREE_IN_WAVENUMBERS * superexchange(0.03), rtol=0.05)
    assert icipt2.load(tmp_path / "job.h5") == results
    assert all(text in format_results(results) for text in ("[b]A / B", "J > 0 is antiferromagnetic", "rms residual"))


def test_the_fit_leaves_out_pairs_that_its_states_do_not_determine(tmp_path):
    path = write_integrals(tmp_path / "FCIDUMP", disguised(two_dimers(*PARALLEL_DIMERS), "shuffled"), 10)
    results = icipt2.run({"integrals": path, "states": [{"multiplicity": each} for each in (1, 3, 5)]} | LADDER)
    (coupling,) = results.heisenberg.couplings
    assert len(coupling.pairs) == 4
    np.testing.assert_allclose(coupling.j_cm, HARTREE_IN_WAVENUMBERS * superexchange(0.035), rtol=0.1)
    gaps = HARTREE_IN_WAVENUMBERS * np.array([state.energy - results.states[0].energy for state in results.states])
    assert results.heisenberg.states == [0, 1, 2]
    assert_close(coupling.j_cm, np.polyfit([0, 1, 3], gaps, 1)[0], 1e-6)


def test_states_without_local_spins_get_no_fit(tmp_path):
    path = write_integrals(tmp_path / "FCIDUMP", cluster_integrals(0.03 * (1 - np.eye(2))), 6)
    results = run(path, states=[{"multiplicity": 1}, {"multiplicity": 3}], groups={"A": [1, 2], "B": [3]}, cmin=0)
    assert results.states[0].analysis.local_spins.leading_correlations is None
    assert results.heisenberg is None


def test_an_empty_group_has_no_spin(tmp_path):
    path = write_integrals(tmp_path / "FCIDUMP", cluster_integrals(0.03 * (1 - np.eye(2))), 6, 2)
    (state,) = run(path, groups={"all": "1-5", "none": []}, cmin=0).states
    assert_close(state.analysis.local_spins.correlations, [[2, 0], [0, 0]], 1e-10)


@pytest.mark.parametrize(("pt2", "cmin"), [({"error": 0}, 2e-2), (False, 2e-2), (False, 0)])
def test_the_uncertainty_of_j_covers_the_exact_one_or_is_unknown(tmp_path, pt2, cmin):
    path = write_integrals(tmp_path / "FCIDUMP", cluster_integrals(0.03 * (1 - np.eye(2))), 6)
    settings = {"states": [{"multiplicity": 1}, {"multiplicity": 3}], "groups": {"A": [1, 2], "B": [3, 4]}}
    results, (exact,) = run(path, cmin=cmin, pt2=pt2, **settings), run(path, cmin=0, **settings).heisenberg.couplings
    (found,) = results.heisenberg.couplings
    if pt2:
        assert 0 < abs(found.j_cm - exact.j_cm) < found.error_cm
    else:
        assert found.error_cm == (None if cmin else 0)
        assert ("unknown" in format_results(results)) == bool(cmin)


def test_groups_of_delocalized_orbitals_are_told_why_they_get_no_coupling():
    molecule = {"atoms": "H 0 0 -1.625; He 0 0 0; H 0 0 1.625", "basis": "sto-3g", "multiplicity": 3}
    settings = {"molecule": molecule, "symmetry": False, "cmin": 0, "groups": {"A": [2], "B": [3]}}
    results = icipt2.run(settings | {"states": [{"multiplicity": 1}, {"multiplicity": 3}]})
    assert results.heisenberg is None
    assert "No Heisenberg couplings" in format_results(results)
    assert "Heisenberg" not in format_results(icipt2.run(settings))
