"""`molecule.start`: UHF natural orbitals, a functional and Molden files."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf
from pyscf.tools import molden
from scipy.linalg import expm

import icipt2
from icipt2 import InputError
from icipt2.files.molden_input import read_molden
from icipt2.input.projection import carried_orbitals
from tests.support import assert_close, command

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
ACTIVE = {"electrons": 4, "orbitals": 4}
OTHERS = Path(importlib.util.find_spec("iodata").origin).parent / "test" / "data"


def energy(atoms=WATER, basis="6-31g*", active=ACTIVE, settings=(), **more):
    molecule = {"atoms": atoms, "basis": basis, "active": active} | more
    return icipt2.run({"molecule": molecule, "cmin": 0} | dict(settings)).states[0].energy


@pytest.mark.parametrize("symmetry", [False, True])
def test_uhf_natural_orbitals_of_a_broken_bond_are_pyscfs(symmetry):
    atoms = "F 0 0 0; F 0 0 2.2"
    unrestricted = gto.M(atom=atoms, basis="6-31g", verbose=0).UHF()
    density = np.array(unrestricted.get_init_guess())
    for own, atom in zip(density, unrestricted.mol.search_ao_label("2pz"), strict=True):
        own[atom] = own[:, atom] = 0
    natural = mcscf.addons.make_natural_orbitals(unrestricted.run(density, conv_tol=1e-12))[1]
    expected = mcscf.CASCI(unrestricted.mol, 2, 2).kernel(natural)[0]
    found = energy(atoms, "6-31g", {"electrons": 2, "orbitals": 2}, {"symmetry": symmetry}, start="UHF")
    assert_close(found, expected, 1e-6)


def test_a_stable_rhf_is_its_own_uhf():
    assert_close(energy(start="uhf"), energy(), 1e-6)


def test_a_functional_s_orbitals_are_pyscfs():
    kohn_sham = gto.M(atom=WATER, basis="6-31g", verbose=0).RKS(xc="pbe").run(conv_tol=1e-10)
    assert_close(
        energy(basis="6-31g", start="PBE"), mcscf.CASCI(kohn_sham.mol, 4, 4).kernel(kohn_sham.mo_coeff)[0], 1e-6
    )


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """PySCF's CASSCF orbitals of the two bonds, which the SCF's do not lead to by their order."""
    scf = gto.M(atom=WATER, basis="6-31g*", verbose=0).RHF().run()
    solved = mcscf.CASSCF(scf, 4, 4).set(conv_tol=1e-11, natorb=True)
    solved.run(solved.sort_mo([3, 4, 6, 7]))
    molden.from_mcscf(solved, str(path := tmp_path_factory.mktemp("molden") / "water.molden"))
    return path, solved.e_tot


def test_a_molden_file_gives_its_orbitals_also_to_a_turned_molecule(written):
    positions = gto.M(atom=WATER).atom_coords("angstrom") @ expm(np.cross(np.eye(3), [0.3, 1.1, -0.5])) + 2
    turned = [f"{name} {x} {y} {z}" for name, (x, y, z) in zip("OHH", positions, strict=True)]
    for atoms, symmetry in [(WATER, False), (WATER, True), (turned, True)]:
        assert_close(energy(atoms, settings={"symmetry": symmetry}, start={"file": written[0]}), written[1], 1e-7)


@pytest.mark.parametrize("basis", ["sto-3g", "cc-pvdz"])
def test_projected_orbitals_start_near_the_end(written, basis):
    molecule = {"atoms": WATER.replace("0.7572", "0.8"), "basis": basis, "start": {"file": written[0]}}
    assert 0 < energy(**molecule) - energy(**molecule, orbitals="casscf") < (0.03 if basis == "cc-pvdz" else 0.1)


@pytest.mark.long
def test_our_own_export_starts_a_run_that_guards_it(tmp_path):
    molecule = {"atoms": "O 0 0 0; H 0 0 1", "basis": "cc-pvdz", "active": {"electrons": 5, "orbitals": 4}}
    first = icipt2.run({"molecule": molecule | {"orbitals": "casscf"}, "cmin": 0, "output": tmp_path / "a.h5"})
    command("export", tmp_path / "a.h5", "--molden", path := tmp_path / "a.molden")
    settings = {"molecule": molecule | {"start": {"file": path}}, "cmin": 0, "output": tmp_path / "b.h5"}
    for _ in range(2):
        assert_close(icipt2.run(settings).states[0].energy, first.states[0].energy, 1e-7)
    assert "would overwrite" in command("export", tmp_path / "b.h5", "--molden", path, status=2).stderr
    path.write_text(path.read_text() + "\n")
    with pytest.raises(InputError, match="starting orbitals have changed"):
        icipt2.run(settings)


@pytest.mark.skipif(not (OTHERS / "nh3_orca.molden").exists(), reason="IOData came without its files")
@pytest.mark.parametrize(
    "program", ["orca", "psi4", "psi4_1.0", "molpro2012", "turbomole", "molden_cart", "molden_pure"]
)
def test_other_programs_files_have_the_scf_s_occupied_orbitals(program):
    file = read_molden(OTHERS / f"nh3_{program}.molden")
    built = gto.M(
        atom=list(zip(file.symbols, file.positions, strict=True)), unit="bohr", basis="aug-cc-pvdz", verbose=0
    )
    scf = built.RHF().run()
    overlaps = carried_orbitals(file, built)[:, file.occupations > 1].T @ scf.get_ovlp() @ scf.mo_coeff[:, :5]
    assert_close(np.linalg.svd(overlaps, compute_uv=False), np.ones(5), 2e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[MO]", "[OM]", r"no section \[MO\]"),
        (" s    6", " q    6", r"line \d+: 'q' is no shell"),
        (" 0.221", " 1.221", "not orthonormal"),
        ("O   1", "S   1", "has the atoms S H H, and the molecule O H H"),
        ("Occup=", "Occup= many", r"line \d+: 1 number"),
        (" 18 ", " 19 ", r"line \d+: this is no coefficient"),
    ],
)
def test_a_bad_molden_file_gets_one_message(written, tmp_path, old, new, message):
    text = written[0].read_text()
    assert old in text
    (path := tmp_path / "bad.molden").write_text(text.replace(old, new, 1))
    with pytest.raises(InputError, match=f"bad.molden.*{message}"):
        energy(start={"file": path})


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"start": "b3lip"}, "molecule.start: 'b3lip' is no functional"),
        ({"start": {"path": "x"}}, "write rhf, uhf"),
        ({"start": {"file": "missing.molden"}}, "no such file"),
        ({"start": {"file": "x"}, "stabilize": True}, "needs no SCF"),
    ],
)
def test_bad_requests(more, message):
    with pytest.raises(InputError, match=message):
        energy(**more)
