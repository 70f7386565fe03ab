"""The rest of what PySCF asks of a solver, beside its own."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import fci, gto, lib, mcscf, mrpt

from icipt2 import InputError
from icipt2.bridge import vectors
from icipt2.pyscf import FCISolver
from tests.support import assert_close

FULL = fci.direct_spin1


@pytest.fixture(autouse=True)
def one_thread():
    """PySCF's small loops are several times quicker so."""
    with lib.with_omp_threads(1):
        yield


def mean_field(spin=0):
    molecule = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.6", basis="sto-3g", spin=spin, verbose=0)
    return molecule.RHF().run(conv_tol=1e-12)


def solved(scf, cmin, orbitals=6, electrons=8, **attributes):
    return mcscf.CASCI(scf, orbitals, electrons).set(fcisolver=FCISolver(scf.mol, cmin).set(**attributes))


@pytest.mark.parametrize(("spin", "square", "natural"), [(0, None, False), (2, None, True), (0, 2, False)])
def test_densities_and_determinants_of_a_truncated_vector(spin, square, natural):
    casci = solved(mean_field(spin), 1e-2, nroots=2)
    casci = (casci.fix_spin_(ss=square) if square else casci).run()
    solver, sizes = casci.fcisolver, (6, casci.nelecas)
    assert_close(
        [casci.e_cas[0]], FULL.energy(casci.get_h1eff()[0], casci.get_h2eff(), np.array(casci.ci[0]), *sizes), 1e-9
    )
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    bra, ket = solver.states_transform_ci_for_orbital_rotation(casci.ci, *sizes, turn) if natural else casci.ci
    full_bra, full_ket = np.array(bra), np.array(ket)
    for reorder in (True, False):
        for found, expected in [
            *zip(
                solver.make_rdm12s(ket, *sizes, reorder=reorder),
                FULL.make_rdm12s(full_ket, *sizes, reorder=reorder),
                strict=True,
            ),
            *zip(
                solver.trans_rdm12(bra, ket, *sizes, reorder=reorder),
                FULL.trans_rdm12(full_bra, full_ket, *sizes, reorder=reorder),
                strict=True,
            ),
            (solver.make_rdm2(ket, *sizes, reorder=reorder), FULL.make_rdm12(full_ket, *sizes, reorder=reorder)[1]),
        ]:
            assert_close(found, expected, 1e-12)
    assert_close(mcscf.spin_square(casci, ci=ket), fci.spin_op.spin_square0(full_ket, *sizes), 1e-10)
    for strings in (True, False):
        np.testing.assert_equal(
            solver.large_ci(ket, *sizes, 0.05, strings), fci.addons.large_ci(full_ket, *sizes, 0.05, strings)
        )


def averaged(scf, solver):
    return mcscf.CASSCF(scf, 4, 4).set(fcisolver=solver, conv_tol=1e-13, conv_tol_grad=1e-7).state_average_([0.5] * 2)


@pytest.mark.long
def test_state_averaged_gradients_and_newton():
    scf = mean_field()
    theirs = averaged(scf, fci.direct_spin0.FCI(scf.mol).set(conv_tol=1e-14)).run()
    # Without a guess PySCF diagonalizes, where its iterations leave 3e-7 in a vector.
    theirs.fcisolver.davidson_only, theirs.ci = False, None
    theirs.ci = theirs.casci(theirs.mo_coeff)[2]
    ours = averaged(scf, FCISolver(scf.mol, 1e-10)).set(mo_coeff=theirs.mo_coeff)
    ours.e_tot, _, ours.ci = ours.casci(ours.mo_coeff)
    for state in (None, 1):
        found, expected = (each.nuc_grad_method().set(conv_rtol=1e-10).kernel(state=state) for each in (ours, theirs))
        assert_close(found, expected, 1e-7)
    second_order = averaged(scf, FCISolver(scf.mol, 1e-10)).set(conv_tol=1e-10, conv_tol_grad=1e-5).newton().run()
    assert second_order.converged
    assert_close(second_order.e_tot, theirs.e_tot, 1e-8)


@pytest.mark.long
def test_newton_converges_in_a_truncated_space():
    scf = gto.M(atom="N 0 0 0; N 0 0 1.2", basis="6-31g", symmetry="D2h", verbose=0).RHF().run()
    first, second = (mcscf.CASSCF(scf, 6, 6).set(fcisolver=FCISolver(scf.mol, 5e-3)) for _ in range(2))
    second = second.newton().run()
    assert second.converged and len(second.ci.wave.space) < 30
    assert_close(second.e_tot, first.run().e_tot, 1e-6)


@pytest.mark.long
def test_vectors_are_saved_copied_and_pickled_as_csfs(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "MOST_DETERMINANTS", 1)
    scf = mean_field()
    casscf = mcscf.CASSCF(scf, 4, 4).set(fcisolver=FCISolver(scf.mol, 1e-2), chk_ci=True, chkfile=str(tmp_path / "chk"))
    casscf.run(natorb=True).analyze(verbose=4, with_meta_lowdin=False)
    density, saved = casscf.make_rdm1(), mcscf.CASSCF(scf, 4, 4).set(fcisolver=FCISolver(scf.mol, 1e-2))
    saved.update_from_chk(casscf.chkfile)
    assert_close(saved.make_rdm1(), density, 1e-12)
    assert_close(mrpt.NEVPT(saved).kernel(), mrpt.NEVPT(casscf).kernel(), 1e-10)
    assert mcscf.spin_square(saved) == (0, 1)
    for solver in (
        pickle.loads(pickle.dumps(casscf.fcisolver)),
        copy.deepcopy(casscf.fcisolver),
        casscf.fcisolver.copy(),
    ):
        assert_close(solver.pt2(), casscf.fcisolver.pt2(), 1e-14)
        assert_close(solver.make_rdm1(solver.ci, 4, 4), casscf.fcisolver.make_rdm1(casscf.fcisolver.ci, 4, 4), 1e-14)
    with pytest.raises(InputError, match="all 36 determinants"):
        casscf.newton().run()
    with pytest.raises(InputError, match="has no `pspace`"):
        casscf.fcisolver.pspace()
    with pytest.raises(InputError, match="needs root 1"):
        mrpt.NEVPT(casscf, root=1).kernel()


def test_nevpt2_of_an_excited_root_in_natural_orbitals():
    scf = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.6", basis="6-31g", verbose=0).RHF().run()
    ours = solved(scf, 1e-10, 4, 4, nroots=2).run(natorb=True)
    theirs = mcscf.CASCI(scf, 4, 4).set(fcisolver=fci.direct_spin0.FCI(scf.mol).set(nroots=2)).run()
    assert_close(mrpt.NEVPT(ours, root=1).kernel(), mrpt.NEVPT(theirs, root=1).kernel(), 1e-7)


@pytest.mark.long
def test_geometry_optimization_mc_pdft_and_ac0():
    from pyscf import mcpdft
    from pyscf.cas_ac0 import accas
    from pyscf.geomopt.geometric_solver import optimize

    scf, found = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0).RHF().run(), []
    for solver in (FCISolver, fci.direct_spin0.FCI):
        casscf = mcscf.CASSCF(scf, 2, 2).set(fcisolver=solver(scf.mol), conv_tol=1e-11, natorb=True).run()
        on_top = mcpdft.CASCI(scf, "tPBE", 2, 2, grids_level=1).set(fcisolver=solver(scf.mol))
        energies = [accas.get_cas_ac0_energy(scf, casscf), on_top.kernel(casscf.mo_coeff)[0]]
        found.append([*energies, np.ptp(optimize(casscf).atom_coords()[:, 2])])
    assert_close(found[0][:2], found[1][:2], 1e-6)
    assert_close(found[0][2], found[1][2], 1e-4)


def test_nevpt2_in_a_field_that_breaks_the_orbitals_symmetry():
    scf = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis="6-31g", symmetry=True, verbose=0).RHF().run()
    bare, found = scf.get_hcore() + 0.05 * scf.mol.intor("int1e_r")[0], []
    plain = scf.mol.copy().build(symmetry=False).RHF().set(mo_coeff=np.array(scf.mo_coeff))
    for own, solver in ((scf, FCISolver()), (plain, fci.direct_spin0.FCI())):
        casci = mcscf.casci.CASCI(own, 4, 4).set(fcisolver=solver, get_hcore=lambda *_: bare, canonicalization=False)
        casci.fcisolver.cmin = 1e-10
        found.append(mrpt.NEVPT(casci.run()).kernel())
    assert_close(*found, 1e-7)
