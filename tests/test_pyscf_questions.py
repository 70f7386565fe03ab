"""FCISolver must answer the question that PySCF's own solver would."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf

from icipt2 import InputError
from icipt2.files.fcidump import read_fcidump
from icipt2.pyscf import FCISolver
from tests.support import H2O_DZ, assert_close
from tests.test_pyscf import OXYGEN, WATER, mean_field

NITROGEN = "N 0 0 0; N 0 0 1.15"


def casci(scf, orbitals, electrons, cmin=1e-9, **attributes):
    calculation = mcscf.CASCI(scf, orbitals, electrons)
    calculation.fcisolver = FCISolver(scf.mol, cmin=cmin).set(**attributes)
    return calculation


def test_a_scan_finds_the_state_that_comes_down():
    def water(r):
        return gto.M(atom=f"O 0 0 0; H 0 {0.79 * r} {0.61 * r}; H 0 {-0.79 * r} {0.61 * r}", basis="6-31g", verbose=0)

    scanner = casci(water(1.0).RHF().run(), 6, 8, cmin=1e-4, nroots=3).as_scanner()
    found = [scanner(water(r)) for r in (1.0, 1.3, 1.6)][-1]
    assert_close(found, [-75.832370, -75.741332, -75.704074], 2e-6)


@pytest.mark.parametrize(("wfnsym", "energy"), [("E2gx", -108.240791), ("A1u", -108.286021), ("A1g", -108.947794)])
def test_linear_molecules_are_solved_for_their_lz(wfnsym, energy):
    assert_close(casci(mean_field(NITROGEN, symmetry=True), 6, 6, wfnsym=wfnsym).kernel()[0], energy, 2e-6)


@pytest.mark.parametrize(
    ("atoms", "wfnsym", "size"), [("C 0 0 0; O 0 0 1.2", "E2y", 6), ("C 0 0 0; C 0 0 1.25", "A1g", 8)]
)
def test_several_roots_of_one_lz_in_a_truncated_space(atoms, wfnsym, size):
    scf = mean_field(atoms, "sto-3g", symmetry=True)
    exact = mcscf.CASCI(scf, size, size).fix_spin_(shift=1.0, ss=0)
    exact.fcisolver.set(wfnsym=wfnsym, nroots=2)
    ours = casci(scf, size, size, cmin=1e-3, wfnsym=wfnsym, nroots=2)
    assert_close(ours.kernel()[0] + ours.fcisolver.pt2(), exact.kernel()[0], 1e-4)


def test_half_a_degenerate_pair_is_refused():
    with pytest.raises(InputError, match="axial symmetry"):
        casci(mean_field(NITROGEN, symmetry=True), 4, 6, wfnsym="A1g").run()


def test_an_irrep_that_the_active_space_lacks_is_refused():
    with pytest.raises(InputError, match="wfnsym B1"):
        casci(mean_field("Li 0 0 0; H 0 0 1.6", "sto-3g", symmetry="C2v"), 2, 2, wfnsym="B1").run()


@pytest.mark.parametrize(("electrons", "square"), [((4, 4), 2), ((3, 5), None), ((5, 3), None), ((3, 5), 2)])
def test_spin_and_its_projection(electrons, square):
    scf = mean_field(OXYGEN, "sto-3g", spin=2)
    exact, ours = mcscf.CASCI(scf, 6, electrons), casci(scf, 6, electrons)
    for calculation in (exact, ours):
        (calculation.fix_spin_(shift=1.0, ss=square) if square else calculation).run()
    assert_close(ours.e_tot, exact.e_tot, 1e-7)
    assert_close(np.trace(ours.fcisolver.make_rdm1s(ours.ci, 6, electrons), axis1=1, axis2=2), electrons, 1e-9)
    assert_close(ours.make_rdm1s(), exact.make_rdm1s(), 1e-4)


def test_an_impossible_fixed_spin_is_refused():
    with pytest.raises(InputError, match="fix_spin_"):
        casci(mean_field(OXYGEN, "sto-3g", spin=2), 6, (5, 3)).fix_spin_(ss=0).run()


def test_natural_orbitals_keep_the_wave_function_that_the_energy_came_from():
    scf = mean_field("N 0 0 0; N 0 0 1.3", symmetry="D2h")
    plain, natural = (casci(scf, 14, 10, cmin=3e-3).run(natorb=natorb) for natorb in (False, True))
    assert natural.e_tot == natural.fcisolver.eci
    assert_close(natural.e_tot + natural.fcisolver.pt2(), plain.e_tot + plain.fcisolver.pt2(), 1e-9)
    assert_close(natural.make_rdm1(), plain.make_rdm1(), 1e-7)
    one, two = natural.fcisolver.make_rdm12(natural.ci, 14, 10)
    assert_close(one, np.diag(np.diag(one)), 1e-7)
    bare, core = natural.get_h1eff()
    assert_close(
        np.vdot(bare, one) + np.vdot(ao2mo.restore(1, natural.get_h2eff(), 14), two) / 2 + core, natural.e_tot, 1e-8
    )


def test_a_solvent_model():
    scf = mean_field(WATER, "sto-3g")
    assert_close(casci(scf, 4, 4).PCM().run().e_tot, mcscf.CASCI(scf, 4, 4).PCM().run().e_tot, 1e-7)


def test_pt2_of_mixed_and_of_specific_states():
    scf = mean_field(WATER)
    singlets, triplet = (casci(scf, 8, 8, cmin=5e-3, **state).run() for state in ({"nroots": 2}, {"spin": 2}))
    expected = np.concatenate([singlets.fcisolver.pt2(), triplet.fcisolver.pt2()])
    solvers = [FCISolver(scf.mol, cmin=5e-3).set(**state) for state in ({"nroots": 2}, {"spin": 2})]
    mixed = mcscf.state_average_mix_(mcscf.CASCI(scf, 8, 8), solvers, [0.4, 0.3, 0.3]).run()
    assert_close(mixed.fcisolver.pt2(), expected, 1e-9)
    assert_close(casci(scf, 8, 8, cmin=5e-3).state_specific_(1).run().fcisolver.pt2(), expected[1:2], 1e-9)


def test_casscf_on_a_pi_state_whose_pairs_relax_apart():
    scf = mean_field("O 0 0 0; H 0 0 1", spin=1, symmetry=True)
    ours = mcscf.CASSCF(scf, 4, 5)
    ours.fcisolver = FCISolver(scf.mol, cmin=1e-9)
    assert_close(ours.kernel()[0], mcscf.CASSCF(scf, 4, 5).kernel()[0], 1e-6)


def test_large_ci_of_a_plain_array_has_no_limit(monkeypatch):
    monkeypatch.setattr("icipt2.bridge.vectors.MOST_DETERMINANTS", 10)
    vector = np.random.default_rng(0).standard_normal((6, 6))
    assert FCISolver().large_ci(vector, 4, 4, 1.0) == fci.addons.large_ci(vector, 4, (2, 2), 1.0)


def test_pt2_has_its_standard_error():
    integrals, solver = read_fcidump(H2O_DZ).integrals, FCISolver(cmin=3e-4)
    solver.kernel(integrals.one_electron, integrals.two_electron, 24, 10, orbsym=integrals.irreps.astype(int), wfnsym=0)
    sampled, error, exact = solver.pt2(2e-5), solver.pt2_error, solver.pt2(0)
    assert abs(sampled - exact) < 4 * error <= 8e-5
    assert solver.pt2_error == 0


def test_pt2_warns_of_an_intruder(caplog):
    """Two sites with so little repulsion that the ionic CSFs lie just above the covalent one."""
    repulsion = 1e-3 * np.einsum("pi,qi,ri,si->pqrs", *[np.eye(2)] * 4)
    (solver := FCISolver(cmin=0.02)).kernel(-3e-4 * (1 - np.eye(2)), repulsion, 2, 2)
    integrals, wave = solver._last
    solver._last = integrals, replace(wave.pruned(np.abs(wave.coefficients).max()), energies=np.zeros(1))
    solver.pt2(0)
    assert "intruder in PT2" in caplog.text
