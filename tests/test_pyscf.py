"""The solver inside PySCF, and PySCF behind `molecule`."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf

import icipt2
from icipt2 import InputError
from icipt2.pyscf import FCISolver
from icipt2.runtime.listener import Listener
from icipt2.workflow.exporting import export
from tests.support import ROOT, assert_close, energies, run

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
OXYGEN = "O 0 0 0; O 0 0 1.2"


def mean_field(atoms, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-11)


@pytest.mark.parametrize(
    ("atoms", "options", "active", "wfnsym", "weights"),
    [
        (WATER, {}, (4, 4), None, None),
        (OXYGEN, {"spin": 2, "symmetry": True}, (6, 8), None, None),
        (WATER, {"symmetry": True}, (4, 4), "B1", None),
        (WATER, {"symmetry": True}, (4, 4), "A1", [0.7, 0.3]),
        ("N 0 0 0; N 0 0 1.3", {"symmetry": "D2h"}, (8, 10), None, None),
    ],
)
@pytest.mark.long
def test_casscf(atoms, options, active, wfnsym, weights):
    scf, found = mean_field(atoms, **options), []
    for solver in (fci.solver(scf.mol, singlet=scf.mol.spin == 0), FCISolver(scf.mol, cmin=1e-9)):
        casscf = mcscf.CASSCF(scf, *active).set(conv_tol=1e-10)
        casscf.fcisolver = solver.set(wfnsym=wfnsym)
        casscf = casscf.state_average_(weights) if weights else casscf
        casscf.run(natorb=not weights)
        assert casscf.converged
        found.append((casscf.e_tot, np.array(casscf.make_rdm1s())))
    assert_close(found[1][0], found[0][0], 1e-7)
    assert_close(found[1][1], found[0][1], 1e-3)


def test_casci_roots_transitions_and_pt2():
    scf = mean_field(WATER)
    exact = mcscf.CASCI(scf, 8, 8)
    exact.fcisolver = fci.direct_spin0.FCI(scf.mol).set(nroots=2, conv_tol=1e-12)
    exact.run()
    for cmin in (1e-9, 3e-3):
        casci = mcscf.CASCI(scf, 8, 8)
        casci.fcisolver = solver = FCISolver(scf.mol, cmin=cmin).set(nroots=2)
        casci.run()
        assert solver.spin_square(casci.ci[0], 8, 8) == (0, 1)
        assert_close(casci.e_tot + solver.pt2(), exact.e_tot, max(cmin / 10, 1e-8))
        transition = exact.fcisolver.trans_rdm1(*exact.ci, 8, 8)
        assert_close(np.abs(solver.trans_rdm1(*casci.ci, 8, 8)), np.abs(transition), max(5 * cmin, 1e-5))


def test_a_molecule_against_casci(tmp_path):
    scf = mean_field(OXYGEN, spin=2, symmetry="D2h")
    (tmp_path / "o2.xyz").write_text("2\r\noxygen\r\nO 0 0 0\r\nO 0 0 1.2d0\r\n\r\n", "utf-16")
    molecule = {
        "xyz": tmp_path / "o2.xyz",
        "basis": "6-31g",
        "multiplicity": "triplet",
        "active": {"electrons": 8, "orbitals": 6},
    }
    settings = {"molecule": molecule, "states": [{}, {"multiplicity": 1, "irrep": "Ag"}], "output": tmp_path / "job.h5"}
    icipt2.run(settings | {"cmin": 1e-2})
    results = icipt2.run(settings | {"cmin": [1e-2, 1e-9]})
    singlet = mcscf.CASCI(scf, 6, (4, 4))
    singlet.fcisolver.wfnsym = "Ag"
    expected = [mcscf.CASCI(scf, 6, 8).kernel()[0], singlet.kernel()[0]]
    assert [(state.irrep, state.irrep_name) for state in results.states] == [(4, "B1g"), (1, "Ag")]
    assert_close(energies(results)[:, -1], expected, 1e-7)
    export(tmp_path / "job.h5", 0, {"fcidump": tmp_path / "FCIDUMP"}, 0, Listener())
    assert_close(energies(run(tmp_path / "FCIDUMP", cmin=1e-9)), expected[0], 1e-7)


@pytest.mark.long
def test_the_papers_chromium_dimer():
    from icipt2.input.molecule import build_molecule
    from icipt2.input.yaml_input import read_input
    from tests.reference.builders import resources

    source = build_molecule(*read_input(ROOT / "inputs" / "cr2-dz.yaml"), resources(), None)
    assert (source.electrons, source.integrals.n_orbitals) == (28, 76)
    assert_close(source.scf_energy, -2098.536329, 5e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"basis": "no-such-basis"}, "PySCF has no basis no-such-basis for H"),
        ({"basis": {"O": "sto-3g"}}, "no basis is given for H"),
        ({"atoms": "O 0 0 __import__('os')"}, "is no atom"),
        ({"atoms": "H 0 0 0; H 0 0 0"}, "same place"),
        ({"atoms": "I 0 0 0; H 0 0 1.6", "basis": "def2-svp", "x2c": True}, "I has a core potential"),
        ({"atoms": "I 0 0 0; H 0 0 1.6", "basis": "minao"}, "I lacks core functions"),
        ({"basis": "gth-dzvp"}, "pseudopotential"),
        ({"multiplicity": 2}, "2 is impossible for 10 electrons"),
        ({"occupations": {"Eg": 2}}, "no orbital has this irrep"),
        ({"active": {"electrons": 3, "orbitals": 4}}, "molecule.active"),
    ],
)
def test_bad_molecules(change, message):
    with pytest.raises(InputError, match=message):
        icipt2.run({"molecule": {"atoms": WATER, "basis": "sto-3g"} | change})
