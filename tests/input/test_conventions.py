"""Inputs that are easily taken for something else."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from pyscf.tools import fcidump

import icipt2
from icipt2 import InputError
from icipt2.files.fcidump import read_fcidump
from tests.support import DATA, H2O_DZ, assert_close, command, run, write_input
from tests.test_pyscf import OXYGEN, mean_field

EXACT = {"cmin": 1e-9, "pt2": False, "orbitals": {"kind": "input"}}


def solve(states=None, **molecule):
    return icipt2.run({"molecule": molecule, "states": states or {}} | EXACT)


@pytest.mark.parametrize(
    ("iodine", "basis", "name", "potential"),
    [
        ("I", "def2-svp", "def2-svp", "def2-svp"),
        ("53", "def2-svp", "def2-svp", "def2-svp"),
        ("I1", {"I": "def2-SVP", "H": "def2-svp"}, "def2-svp", "def2-svp"),
        ("i", {"i": "def2svp", "default": "def2-svp"}, "def2-svp", "def2-svp"),
        ("I", "unc-def2-svp", "unc-def2-svp", "def2-svp"),
        ("I", "def2-mtzvp", "def2-mtzvp", "def2-svp"),
        ("Cl", "ccecp-cc-pvdz", "ccecp-cc-pvdz", "ccecp"),
    ],
)
def test_a_basis_brings_its_core_potential(iodine, basis, name, potential):
    scf = mean_field(f"{'Cl' if iodine == 'Cl' else 'I'} 0 0 0; H 0 0 1.6", name, ecp=potential, symmetry=True)
    found = solve(atoms=f"{iodine} 0 0 0; H 0 0 1.6", basis=basis, active={"electrons": 6, "orbitals": 4})
    assert_close(found.states[0].energy, mcscf.CASCI(scf, 4, 6).kernel()[0], 1e-6)


@pytest.mark.parametrize(("group", "energy", "turned"), [("auto", -74.614726, True), ("C2v", -74.433058, False)])
def test_the_axes_of_irrep_names_are_given(group, energy, turned):
    atoms = "O 0 0 0; H 0.757 0 0.587; H -0.757 0 0.587"
    results = solve({"multiplicity": 3, "irrep": "B1"}, atoms=atoms, basis="sto-3g", point_group=group)
    assert_close(results.states[0].energy, energy, 2e-6)
    assert [abs(part) for part in results.axes[0]] == ([0, 1, 0] if turned else [1, 0, 0])
    assert any("not the input's" in warning for warning in results.warnings) == turned


@pytest.mark.parametrize("ghost", ["ghost-H", "X-H", "ghost:H", "GHOST_H1"])
def test_ghost_atoms(ghost):
    atoms = f"He 0 0 0; {ghost} 0 0 1"
    assert_close(solve(atoms=atoms, basis="6-31g").states[0].energy, fci.FCI(mean_field(atoms)).kernel()[0], 1e-8)


@pytest.mark.long
def test_an_unstable_scf_is_named_and_can_be_left():
    chromium = {"atoms": "Cr 0 0 0; Cr 0 0 1.68", "basis": "sto-3g", "active": {"electrons": 2, "orbitals": 1}}
    unstable, lower = solve(**chromium), solve(stabilize=True, **chromium)
    assert "is unstable" in unstable.warnings[0]
    assert lower.states[0].energy < unstable.states[0].energy - 1e-3
    assert f"lies at {lower.states[0].energy:.4f}"[:-1] in unstable.warnings[0]


@pytest.fixture(scope="module")
def pi_space(tmp_path_factory):
    """O2's four pi orbitals as PySCF writes them, and its lowest triplet in each of PySCF's irreps."""
    scf = gto.M(atom=OXYGEN, basis="sto-3g", spin=2, symmetry="D2h", verbose=0).RHF().run()
    casci = mcscf.CASCI(scf, 4, 6)
    orbitals = casci.sort_mo([at + 1 for at, irrep in enumerate(scf.get_orbsym()) if irrep in (6, 7, 2, 3)])
    labels = [int(irrep) for irrep in scf.get_orbsym() if irrep in (6, 7, 2, 3)]
    (bare, core), two = casci.get_h1eff(orbitals), casci.get_h2eff(orbitals)
    path = tmp_path_factory.mktemp("pi") / "FCIDUMP"
    fcidump.from_integrals(str(path), bare, two, 4, 6, core, 2, labels)
    solver = fci.direct_spin1_symm.FCI()
    return path, {
        irrep: solver.kernel(bare, two, 4, (4, 2), ecore=core, orbsym=np.array(labels), wfnsym=irrep)[0]
        for irrep in (1, 4, 5)
    }


def test_labels_that_fit_both_numberings(pi_space):
    path, exact = pi_space
    assert "numbering: pyscf" in run(path, states={"irrep": 5}, cmin=1e-9).warnings[0]
    for irrep, energy in exact.items():
        results = run(path, states={"irrep": irrep}, numbering="pyscf", cmin=1e-9)
        assert_close(results.states[0].energy, energy, 1e-9)
        assert not results.warnings
    assert not run(path, states={"irrep": 5}, numbering="molpro", cmin=1e-9).warnings
    zero, settled = (run(path, states={"multiplicity": 1, "irrep": 0}, **key) for key in ({}, {"numbering": "pyscf"}))
    assert (zero.states[0].irrep, zero.states[0].energy) == (0, settled.states[0].energy)


def test_a_numbering_that_the_file_contradicts_is_refused():
    with pytest.raises(InputError, match="or `numbering`"):
        run(H2O_DZ, numbering="pyscf")


@pytest.mark.long
def test_an_export_says_what_became_of_pyscfs_labels(tmp_path, pi_space):
    command(
        "run", write_input(tmp_path, pi_space[0], states={"irrep": 1}, numbering="pyscf", orbitals={"kind": "input"})
    )
    assert "PySCF's irrep ids plus 1" in command("export", tmp_path / "job.h5", "--fcidump", tmp_path / "out").stderr
    assert sorted(read_fcidump(tmp_path / "out").integrals.irreps) == [2, 3, 6, 7]


def test_cp2k_writes_the_multiplicity_as_ms2():
    results = run(DATA / "cp2k-water.fcidump", cmin=1e-9)
    assert_close(results.states[0].energy, -17.02331023, 1e-8)
    assert "as CP2K writes it" in results.warnings[0]
    assert not run(DATA / "cp2k-water.fcidump", cmin=1e-9, states={"multiplicity": 1}).warnings


@pytest.mark.parametrize(
    ("atoms", "charge", "spin"),
    [("H 0 0 0; H 0 0 0.74", 0, 0), ("H 0 0 0; H 0 0 1", 1, 1), ("N 0 0 0", 0, 3), ("He 0 0 0", 0, 0)],
)
def test_molecules_whose_orbitals_symmetry_fixes(atoms, charge, spin):
    exact = fci.FCI(mean_field(atoms, "sto-3g", charge=charge, spin=spin)).kernel()[0]
    assert_close(solve(atoms=atoms, basis="sto-3g", charge=charge, multiplicity=spin + 1).states[0].energy, exact, 1e-8)
