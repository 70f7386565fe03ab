"""CASSCF, operators and properties of `molecule`, against PySCF and published values."""

import numpy as np
import pytest
from pyscf import fci, gto, lib, mcscf
from pyscf.mcscf import avas

import icipt2
from icipt2 import InputError, Stopped
from icipt2.input.point_group import operations
from icipt2.input.settings import SpinOrbitSettings
from icipt2.input.spin_orbit_integrals import breit_pauli, decoupled, spin_orbit_operator
from icipt2.workflow.casscf import CasscfOptimizer
from tests.reference.spin_orbitals import HALF_PAULI
from tests.support import assert_close, energies

P_TERM = [{"irrep": irrep} for irrep in ("B1u", "B2u", "B3u")]
RADICAL = "N 0 0 0.1; H 0 0.8 0.7; H 0.1 -0.9 0.6"
AMMONIA = "N 0 0 0.3; H 0.94 0 0; H -0.47 0.8141 0; H -0.47 -0.8141 0"


def casscf(atoms, basis, electrons, orbitals, **more):
    active = {"electrons": electrons, "orbitals": orbitals}
    return {"atoms": atoms, "basis": basis, "active": active, "orbitals": "casscf"} | more


@pytest.mark.long
@pytest.mark.parametrize(
    ("x2c", "states", "splitting"),
    [
        (False, {"states": P_TERM}, 837.30),
        (True, {"states": {"roots": 3}, "symmetry": False}, 823.00),
    ],
)
def test_chlorine(x2c, states, splitting):
    molecule = casscf("Cl 0 0 0", "cc-pvdz-dk", 7, 4, x2c=x2c)
    results = icipt2.run({"molecule": molecule, "spin_orbit": True, "cmin": 0} | states)
    coupled = results.spin_orbit
    assert_close([level.gap_cm for level in coupled.levels], [0] * 4 + [splitting] * 2, 1)
    assert_close(coupled.g, (2 + 2.00231930) / 3, 1e-4)  # Lande's
    assert [term.states for term in coupled.terms] == [[0, 1, 2]]
    assert not [warning for warning in results.warnings if "term" in warning]


@pytest.mark.long
def test_zinc_hydride():
    molecule = casscf("Zn 0 0 0; H 0 0 1.595", "def2-tzvp", 3, 5)
    states = [{"irrep": irrep} for irrep in ("A1", "B1", "B2")]
    results = icipt2.run({"molecule": molecule, "states": states, "spin_orbit": True, "cmin": 0})
    assert_close(results.casscf.energy, -1778.28856078, 1e-7)
    assert_close(
        [level.energy for level in results.spin_orbit.levels[::2]], [-1778.354367, -1778.256305, -1778.255010], 1e-5
    )
    assert_close(results.spin_orbit.g, [1.983961, 1.983961, 2.002193], 5e-4)


def test_a_term_is_kept_together_in_truncated_spaces_and_missed_if_partial():
    """The 2E state of the ammonia cation, whose components differ in Cs."""
    molecule = {"atoms": AMMONIA, "basis": "sto-3g"}
    settings = {"molecule": molecule, "electrons": 9, "cmin": 2e-2, "spin_orbit": True, "orbitals": {"kind": "input"}}
    coupled = icipt2.run(settings | {"states": [{"irrep": 1, "roots": 2}, {"irrep": 2}]}).spin_orbit
    assert [term.states for term in coupled.terms] == [[1, 2]]
    assert coupled.terms[0].spread_cm > 10
    assert_close([level.weights[1:] for level in coupled.levels[2:]], 0.5, 1e-3)
    warnings = icipt2.run(settings | {"states": {"irrep": 1, "roots": 2}}).warnings
    assert ["state 0 (root 1)," in warning for warning in warnings if "term" in warning] == [True]


@pytest.mark.parametrize(
    ("atoms", "count"),
    [
        (RADICAL, 0),
        ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0),
        (AMMONIA, 2),
        (AMMONIA.replace("0.94", "0.95"), 0),
        ("C 1 1 1; O 1.6 1.7 1.8", 3),
        ("C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6", 8),
    ],
)
def test_operations_leave_the_hamiltonian_alone(atoms, count):
    molecule = gto.M(atom=atoms, basis="cc-pvdz", spin=None)
    found, bare = operations(molecule), molecule.intor("int1e_nuc")
    assert len(found) == count
    for overlaps in found:
        moved = np.linalg.solve(molecule.intor("int1e_ovlp"), overlaps)
        assert_close(moved.T @ bare @ moved, bare, 1e-3)


def test_the_mean_field_operators():
    molecule = gto.M(atom=RADICAL, basis="sto-3g", spin=1)
    density = np.random.default_rng(0).standard_normal((7, 7))
    density += density.T
    two = molecule.intor("int2e_p1vxp1")
    exchange = np.einsum("xijkl,jk->xil", two, density) + np.einsum("xijkl,li->xkj", two, density)
    expected = molecule.intor("int1e_pnucxp") + np.einsum("xijkl,lk->xij", two, density) - 1.5 * exchange
    assert_close(breit_pauli(molecule, density, one_center=False), expected, 1e-10)
    assert_close(decoupled(molecule, density, np.eye(7), np.eye(7), one_center=False), expected, 1e-10)
    atom = breit_pauli(gto.M(atom="N 0 0 0", basis="sto-3g", spin=1), density[:5, :5], one_center=False)
    assert_close(breit_pauli(molecule, density, one_center=True), np.pad(atom, ((0, 0), (0, 2), (0, 2))), 1e-10)


def test_a_core_potentials_operator_is_that_of_pyscfs_two_component_scf():
    molecule = gto.M(atom="I 0 0 0", basis="crenbl", ecp="crenbl", spin=1)
    operator = spin_orbit_operator(molecule.RHF(), np.eye(molecule.nao), SpinOrbitSettings())
    expected = molecule.GHF().set(with_soc=True).get_hcore() - molecule.GHF().get_hcore()
    assert_close(sum(map(np.kron, HALF_PAULI, 1j * operator)), expected, 1e-12)


def test_properties_equal_pyscfs():
    molecule = {"atoms": RADICAL, "basis": "6-31g", "active": {"electrons": 5, "orbitals": 6}}
    results = icipt2.run(
        {"molecule": molecule, "states": {"roots": 3}, "cmin": 0, "properties": True, "symmetry": False}
    )
    scf = gto.M(atom=RADICAL, basis="6-31g", spin=1, verbose=0).RHF().run(conv_tol=1e-10)
    casci = mcscf.CASCI(scf, 6, 5)
    one, core = casci.get_h1eff()
    values, vectors = np.linalg.eigh(fci.direct_spin1.pspace(one, casci.get_h2eff(), 6, (3, 2), np=300)[1])
    doublets = [at for at in range(6) if fci.spin_square(vectors[:, at].copy(), 6, (3, 2))[0] < 1][:3]
    vectors, active = [vectors[:, at].reshape(20, 15).copy() for at in doublets], scf.mo_coeff[:, 2:8]
    assert_close(energies(results)[:, 0], values[doublets] + core, 1e-8)
    for state, vector in zip(results.states, vectors, strict=True):
        alpha, beta = casci.make_rdm1s(ci=vector)
        assert_close(state.dipole, scf.dip_moment(dm=alpha + beta, unit="au", verbose=0), 1e-7)
        spin = np.subtract(*fci.direct_spin1.make_rdm1s(vector, 6, (3, 2)))
        assert_close(np.abs(state.properties.spin_density), np.abs(spin), 1e-7)
        populations = np.add.reduceat(np.diag((alpha - beta) @ scf.get_ovlp()), [0, 9, 11])
        assert_close(list(state.properties.atomic_spins.values()), populations, 1e-7)
    assert len(results.transitions) == 3
    for each in results.transitions:
        density = fci.direct_spin1.trans_rdm1(vectors[each.from_], vectors[each.to], 6, (3, 2))
        moment = np.tensordot(active.T @ scf.mol.intor("int1e_r") @ active, density)
        assert_close(np.sign(moment @ each.dipole) * moment, each.dipole, 1e-7)
        gap = values[doublets[each.to]] - values[doublets[each.from_]]
        assert_close(each.oscillator_strength, 2 / 3 * gap * moment @ moment, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize(("fitted", "cmin"), [(False, None), (True, 1e-4)])
def test_casscf_over_two_spins_is_pyscfs_and_survives_a_stop(tmp_path, monkeypatch, fitted, cmin):
    atoms = "C 0 0 0; H 0 0.95 0.55; H 0 -0.95 0.55"
    molecule = casscf(atoms, "6-31g", 6, 6, multiplicity=3, density_fit=fitted, cmin=cmin)
    states = [{}, {"multiplicity": 1, "irrep": "A1", "roots": 2}]
    settings = {"molecule": molecule, "states": states, "cmin": 0, "output": tmp_path / "job.h5"}
    solve = CasscfOptimizer.solve

    def stopping(self):
        if self.progress.iterations == 4:
            raise Stopped("by the test")
        return solve(self)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(CasscfOptimizer, "solve", stopping)
        icipt2.run(settings)
    assert icipt2.load(settings["output"]).casscf.iterations == 4
    results = icipt2.run(settings)
    scf = gto.M(atom=atoms, basis="6-31g", spin=2, symmetry=True, verbose=0).RHF()
    reference = mcscf.CASSCF((scf.density_fit() if fitted else scf).run(), 6, 6).set(conv_tol=1e-11)
    triplet = fci.direct_spin1_symm.FCI(scf.mol).set(spin=2, wfnsym="B1")
    singlets = fci.direct_spin0_symm.FCI(scf.mol).set(spin=0, wfnsym="A1", nroots=2)
    with lib.with_omp_threads(1):
        mcscf.state_average_mix_(reference, [triplet, singlets], [1 / 3] * 3).run()
    assert results.casscf.converged
    assert_close(energies(results).mean(), reference.e_tot, 1e-7 if cmin else 1e-9)
    assert_close(energies(results)[:, 0], reference.e_states, 2e-5)
    monkeypatch.delattr(CasscfOptimizer, "converge")
    assert icipt2.run(settings).casscf == results.casscf


@pytest.mark.parametrize(
    ("molecule", "settings", "message"),
    [
        ({"orbitals": "casscf"}, {}, "needs an active space"),
        ({"cmin": 1e-3}, {}, "without indentation"),
        ({}, {"spin_orbit": {"operator": "x2c"}}, "molecule.x2c: true"),
        ({}, {"operators": "x.npz"}, "goes with `integrals`"),
        ({"atoms": "I 0 0 0", "basis": "def2-svp"}, {"spin_orbit": True}, "no spin-orbit part"),
        ({"density_fit": "no-such-basis"}, {}, "molecule.density_fit"),
        ({"active": {"atomic": "N 3d"}}, {}, "'N 3d' is no atomic orbital .* N 2p"),
        ({"active": {"atomic": "("}}, {}, "is no atomic orbital"),
        ({"active": {"atomic": "N 1s"}}, {}, "nothing to correlate"),
        ({"active": {"atomic": "N 2p", "electrons": 3}}, {}, "give either"),
    ],
)
def test_bad_requests(molecule, settings, message):
    with pytest.raises(InputError, match=message):
        icipt2.run({"molecule": {"atoms": "N 0 0 0; H 0 0 1", "basis": "sto-3g"} | molecule} | settings)


@pytest.mark.parametrize(
    ("atoms", "spin", "labels"), [(RADICAL, 1, ["N 2p", "1 H"]), ("O 0 0 0; O 0 0 1.2", 2, ["O 2p"])]
)
def test_avas_is_pyscfs_and_is_kept_for_a_restart(tmp_path, atoms, spin, labels):
    molecule = {"atoms": atoms, "basis": "6-31g", "multiplicity": spin + 1, "active": {"atomic": labels}}
    settings = {"molecule": molecule, "output": tmp_path / "job.h5", "orbitals": {"kind": "input"}, "search": "quick"}
    icipt2.run(settings | {"cmin": 0.1})
    scf = gto.M(atom=atoms, basis="6-31g", spin=spin, verbose=0).RHF().run(conv_tol=1e-11)
    size, electrons, orbitals = avas.avas(scf, labels, openshell_option=3)
    expected = mcscf.CASCI(scf, size, electrons).kernel(orbitals)[0]
    assert_close(energies(icipt2.run(settings | {"cmin": [0.1, 0]}))[0, -1], expected, 1e-7)
