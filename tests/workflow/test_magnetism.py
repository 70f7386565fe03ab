"""Susceptibility and magnetization against closed formulas, and the core polarization of spin-orbit coupling."""

import numpy as np
import pytest
from pyscf import gto
from scipy import constants
from scipy.integrate import quad
from scipy.linalg import block_diag

import icipt2
from icipt2.cli.plot import plot_results
from icipt2.cli.tables import format_results
from icipt2.input.core_polarization import polarized
from icipt2.input.spin_orbit_integrals import breit_pauli
from icipt2.method.magnetism import isotherms
from icipt2.model.molecular import MolecularOrbitals
from tests.reference.spin_orbitals import HALF_PAULI
from tests.support import assert_close

G, BOHR_MAGNETON = -constants.value("electron g factor"), constants.value("Bohr magneton")
CURIE = 0.1 * constants.N_A * BOHR_MAGNETON**2 / constants.k  # in cm3 K / mol
KELVIN = constants.value("kelvin-hartree relationship")
CHLORINE = {"atoms": "Cl 0 0 0", "basis": "6-31g", "active": {"electrons": 7, "orbitals": 4}, "orbitals": "casscf"}


@pytest.mark.parametrize("coupled", [False, True])
def test_a_free_spin_follows_curie_and_brillouin(tmp_path, coupled):
    molecule = {"atoms": "N 0 0 0", "basis": "sto-3g", "multiplicity": 4}
    settings = {"molecule": molecule, "cmin": 0, "spin_orbit": coupled, "output": tmp_path / "job.h5"}
    assert icipt2.run(settings).magnetism is None
    found = icipt2.run(settings | {"magnetism": True}).magnetism
    assert found.spin_only != coupled
    assert_close(found.chi_t, CURIE * G**2 * 15 / 12, 1e-7)
    for curve in found.isotherms:
        x = G * BOHR_MAGNETON * np.array(curve.fields_t) / constants.k / curve.temperature_k
        assert_close(curve.magnetization, G * (2 / np.tanh(2 * x) - 0.5 / np.tanh(x / 2)), 1e-7)
    results = icipt2.load(settings["output"])
    assert f"{found.chi_t[0]:.5f}" in format_results(results)
    plot_results(results, tmp_path / "job.svg")
    assert "B / T" in (tmp_path / "job.svg").read_text()


def test_a_dimer_follows_bleaney_and_bowers():
    molecule, states = {"atoms": "H 0 0 0; H 0 0 3.2", "basis": "6-31g"}, [{}, {"multiplicity": 3, "irrep": "B1u"}]
    results = icipt2.run({"molecule": molecule, "states": states, "cmin": 0, "spin_orbit": True, "magnetism": True})
    gap = (results.states[1].energy - results.states[0].energy) / KELVIN / np.array(results.magnetism.temperatures_k)
    assert gap[-1] < 1 < 50 < gap[0]
    assert_close(results.magnetism.chi_t, 2 * CURIE * G**2 / (3 + np.exp(gap)), 1e-7)


def test_chlorine_follows_van_vleck_and_its_magnetization_begins_with_that_slope():
    wanted = {"temperatures": [10, 300, 2000], "isotherms": 300, "fields": 0.1}
    settings = {"molecule": CHLORINE, "states": {"term": "2Po"}, "cmin": 0, "spin_orbit": True, "magnetism": wanted}
    results = icipt2.run(settings)
    levels, found = results.spin_orbit.levels, results.magnetism
    x = (levels[-1].energy - levels[0].energy) / KELVIN / np.array(found.temperatures_k)
    mixing, lower, upper = 8 / 3 * (G - 1) ** 2 / x, 15 * ((2 + G) / 3) ** 2, 1.5 * ((4 - G) / 3) ** 2
    expected = CURIE / 3 * (lower + mixing + (upper - mixing) * np.exp(-x)) / (4 + 2 * np.exp(-x))
    assert_close(found.chi_t, expected, 2e-4)
    slope = found.isotherms[0].magnetization[0] / 0.1 * 0.1 * constants.N_A * BOHR_MAGNETON
    assert_close(slope * 300, found.chi_t[1], 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_powder_mean_of_an_ising_doublet_along_any_axis(seed):
    axis = np.random.default_rng(seed).standard_normal(3)
    moment = np.multiply.outer(axis / np.linalg.norm(axis), np.diag([5.0, -5.0])).astype(complex)
    x = 5 * BOHR_MAGNETON * 7 / constants.k / 2
    expected = quad(lambda cosine: 5 * cosine * np.tanh(x * cosine), 0, 1)[0]
    assert isotherms(np.zeros(2), moment, [2], [7], isotropic=False)[0].magnetization[0] == pytest.approx(
        expected, 3e-3
    )


def test_the_polarized_operator_is_the_response_of_a_two_component_scf():
    """The active orbitals are empty, and so are the Fock matrix's own."""
    built = gto.M(atom="Cl 0 0 0; H 0.3 0.5 1.2", basis="6-31g", verbose=0)
    scf = built.RHF().run(conv_tol=1e-12)
    operator = 1e-6 * breit_pauli(built, scf.make_rdm1(), one_center=False)
    orbitals = MolecularOrbitals(scf.mo_coeff, np.zeros(built.nao, np.uint8), list(range(9)), [9, 10, 11, 12])
    found = polarized(scf, orbitals, np.zeros((4, 4)), operator)
    general, bare = built.GHF().set(conv_tol=1e-14, conv_tol_grad=1e-10), block_diag(*[scf.get_hcore()] * 2)
    general.get_hcore = lambda *_: bare + sum(map(np.kron, HALF_PAULI, 1j * operator))
    fock = general.run(block_diag(*[scf.make_rdm1() / 2] * 2).astype(complex)).get_fock()
    expected = [2 * np.einsum("st,tpsq->pq", spin, fock.reshape(2, built.nao, 2, -1)).imag for spin in HALF_PAULI]
    active = scf.mo_coeff[:, 9:13]
    assert np.abs(active.T @ (found - operator) @ active).max() > 1e-6
    assert_close(active.T @ found @ active, active.T @ np.array(expected) @ active, 2e-8)


@pytest.mark.long
def test_core_polarization_brings_chlorine_near_experiment_and_may_be_added_later(tmp_path):
    molecule = CHLORINE | {"basis": "dyall-v2z", "x2c": True}
    settings = {"molecule": molecule, "states": {"term": "2Po"}, "cmin": 0, "output": tmp_path / "job.h5"}
    runs = (icipt2.run(settings | {"spin_orbit": {"core_polarization": wanted}}) for wanted in (False, True))
    plain, screened = (results.spin_orbit.levels[-1].gap_cm / 882.35 for results in runs)
    assert plain < 0.94
    assert_close(screened, 1, 0.04)
