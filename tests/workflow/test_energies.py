"""Whole runs against exact and published energies."""

from typing import get_args

import numpy as np
import pytest

from icipt2 import InputError
from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Sector
from icipt2.method.sds import complete_active_space
from icipt2.method.selection import Criterion
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.runtime.listener import Listener
from icipt2.workflow.exporting import export
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, random_integrals
from tests.support import C2, C2_ROOTS, H2O, H2O_DZ, SHARED, assert_close, energies, needs_shared, run, write_integrals


@pytest.mark.parametrize(("multiplicity", "irrep"), C2_ROOTS)
def test_exact_roots(multiplicity, irrep):
    results = run(C2, states={"multiplicity": multiplicity, "irrep": irrep, "roots": 4}, cmin=1e-9, pt2=False)
    assert_close(energies(results, "e_var")[:, 0], C2_ROOTS[multiplicity, irrep], 1e-8)
    assert all(state.steps[0].converged for state in results.states)


@pytest.mark.parametrize("criterion", get_args(Criterion))
def test_every_criterion_reaches_the_limit(criterion):
    assert_close(energies(run(C2, cmin=1e-8, selection={"criterion": criterion}), "e_var"), C2_ROOTS[1, 1][0], 1e-8)


@pytest.mark.parametrize("roots", [1, 2, 3])
def test_no_root_of_a_hidden_symmetry_is_missed(roots):
    results = run(C2, states={"roots": roots}, cmin=1e-4)
    assert_close(energies(results)[:, 0], C2_ROOTS[1, 1][:roots], 2e-5)


@pytest.mark.long
def test_water_is_exact_as_cmin_vanishes():
    assert_close(energies(run(H2O, cmin=1e-8, pt2=False)), -76.1223049687, 1e-8)


@pytest.mark.long
def test_water_extrapolates_to_full_ci():
    state = run(H2O_DZ, cmin=[3e-4, 2e-4, 1e-4, 7e-5, 5e-5, 3e-5], pt2={"error": 3e-6}).states[0]
    assert state.extrapolation.points == 6
    assert_close(state.extrapolation.energy, -76.24186, 2e-5)


def test_accuracy_covers_the_exact_energy():
    state = run(H2O, accuracy=2e-6, orbitals={}).states[0]
    assert abs(state.energy + 76.1223049687) <= state.extrapolation.error <= 2e-6


@pytest.mark.long
def test_threads_do_not_change_the_energies():
    settings = {"states": {"roots": 2}, "cmin": [5e-4, 2e-4], "pt2": {"error": 1e-4}, "orbitals": {"kind": "natural"}}
    one, *many = (run(H2O_DZ, threads=threads, **settings) for threads in (1, 2, 16, 21))
    assert energies(one, "e_pt2_error")[:, -1].all()
    for field in ("e_var", "e_total", "e_pt2_error", "n_csf"):
        assert_close([energies(each, field) for each in many], [energies(one, field)] * 3, 1e-9)


@pytest.mark.parametrize(
    ("n", "electrons", "spin"), [(1, 2, 0), (1, 1, 1), (4, 1, 1), (4, 8, 0), (4, 7, 1), (4, 4, 4), (4, 4, 0), (5, 4, 2)]
)
@pytest.mark.parametrize("kind", ["input", "optimized"])
def test_as_many_roots_as_csfs(tmp_path, n, electrons, spin, kind):
    integrals = random_integrals(n, 0)
    exact = np.linalg.eigvalsh(twin.hamiltonian(twin.all_csfs(n, electrons, spin), integrals))
    path = write_integrals(tmp_path / "FCIDUMP", integrals, electrons, spin)
    results = run(path, states={"roots": len(exact)}, cmin=[1e-2, 1e-3, 1e-4], orbitals={"kind": kind})
    assert_close([state.energy for state in results.states], exact, 1e-9)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"multiplicity": 2}, "states.0.multiplicity: 2 is impossible for 12 electrons"),
        ({"multiplicity": 11}, "odd multiplicity up to 9"),
        ({"irrep": 9}, "states.0.irrep: there is no CSF"),
        ({"irrep": "B1u"}, "Use 1, 2, 3"),
        ({"multiplicity": 9, "irrep": 1, "roots": 50}, r"only \d+ CSFs"),
    ],
)
def test_impossible_states(state, message):
    with pytest.raises(InputError, match=message):
        run(C2, states=state)


def test_lowest_irrep_and_gaps():
    results = run(C2, states=[{"roots": 2}, {"multiplicity": "triplet", "irrep": "lowest"}], cmin=[1e-3, 1e-4, 1e-7])
    assert [(state.multiplicity, state.irrep, state.root) for state in results.states] == [
        (1, 1, 0),
        (1, 1, 1),
        (3, 2, 0),
    ]
    exact = np.array([*C2_ROOTS[1, 1][:2], C2_ROOTS[3, 2][0]])
    assert_close([state.gap_ev for state in results.states], 27.211386 * (exact - exact[0]), 1e-4)


def test_a_default_irrep_that_is_not_the_lowest_is_named():
    assert "irrep 2 looks lower" in run(C2, states={"multiplicity": 3}, cmin=1e-2).warnings[0]
    assert not run(C2, states={"multiplicity": 3, "irrep": 1}, cmin=1e-2).warnings
    assert not run(C2, cmin=1e-2).warnings


def dense_spectrum(integrals, sector):
    space = complete_active_space(integrals.irreps, sector, [], list(range(integrals.n_orbitals)))
    return np.linalg.eigvalsh(Hamiltonian(engine_for(integrals, space)).dense(space))


@pytest.mark.parametrize(
    ("spin", "irrep", "window"),
    [(0, 0, [-74.55, -74.3]), (0, 0, [-74.0, -73.75]), (0, 0, [-73.0, -72.95]), (2, 1, [-74.2, -74.0])],
)
@pytest.mark.long
def test_a_window_has_the_roots_of_dense_diagonalization(spin, irrep, window):
    spectrum = dense_spectrum(read_fcidump(C2).integrals, Sector(12, spin, irrep))
    expected = spectrum[(window[0] <= spectrum) & (spectrum <= window[1])]
    results = run(C2, states={"multiplicity": spin + 1, "irrep": irrep + 1, "window": window}, cmin=1e-9)
    assert len(expected) > 1
    assert_close([state.steps[-1].e_var for state in results.states], expected, 1e-8)


@pytest.mark.long
def test_a_window_in_a_large_space_follows_interior_roots():
    lowest = energies(run(H2O, states={"roots": 4}, cmin=5e-5))[:, 0]
    results = run(H2O, states={"window": [lowest[1] - 0.01, lowest[2] + 0.01]}, cmin=5e-5)
    assert results.states[0].steps[0].n_csf > 2500
    assert_close(energies(results)[:, 0], lowest[1:3], 2e-5)


def test_an_empty_window_is_reported():
    results = run(C2, states={"window": [-74.65, -74.6]}, cmin=1e-4)
    assert results.states == []
    assert "no root" in results.warnings[-1]


@needs_shared
@pytest.mark.long
def test_the_iron_sulfur_cluster_needs_no_hint():
    path = SHARED / "integrals" / "fe2s2.fcidump.gz"
    state = run(path, cmin=1e-3, pt2=False).states[0]
    assert state.analysis.leading_csfs[0].steps == "22uuuuu222222ddddd22"
    dmrg, optimized = -116.6056091, run(path, cmin=1e-3, pt2=False, orbitals={}).states[0].energy
    assert 0 < 5 * (optimized - dmrg) < state.energy - dmrg


def test_a_window_keeps_a_root_that_only_pt2_brings_into_it():
    results = run(C2, states={"window": [-74.74, -74.52]}, cmin=1e-2)
    assert results.states[1].steps[0].e_var > -74.52
    assert_close(energies(results)[:, 0], C2_ROOTS[1, 1][:2], 2e-3)


def test_a_degenerate_partner_is_carried_and_then_dropped():
    results = run(C2, states={"multiplicity": 3}, symmetry=False, cmin=[1e-4, 1e-9])
    assert_close(energies(results), [[C2_ROOTS[3, 2][0]] * 2], 1e-5)


@needs_shared
@pytest.mark.long
def test_the_high_spin_cluster_gets_orbitals_that_suit_its_other_spins(tmp_path):
    """In delocalized ones the singlet would have no leading CSF to speak of."""
    path = SHARED / "integrals" / "fe2s2.fcidump.gz"
    run(path, states={"multiplicity": 11}, cmin=1e-3, pt2=False, orbitals={}, output=tmp_path / "job.h5")
    export(tmp_path / "job.h5", 0, {"fcidump": tmp_path / "FCIDUMP"}, 0, Listener())
    leading = (
        run(tmp_path / "FCIDUMP", states={"multiplicity": 1}, cmin=3e-3, pt2=False).states[0].analysis.leading_csfs[0]
    )
    assert (leading.steps, leading.coefficient > 0.5) == ("uuuuu2222222222ddddd", True)
