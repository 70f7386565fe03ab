"""Geometries, basis sets and core potentials, by name and from files."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

import icipt2
from icipt2 import Icipt2Error, InputError
from icipt2.input.inner_shells import missing_shell
from tests.support import assert_close, command, write_input

SMALL = {"electrons": 2, "orbitals": 2}
EXACT = {"cmin": 0, "pt2": False, "search": "quick", "orbitals": {"kind": "input"}}
WATER = [("O", (0, 0, 0.1173)), ("H", (0, 0.7572, -0.4692)), ("H", (0.0001, -0.8, -0.4692))]


def solve(settings=None, **molecule):
    return icipt2.run({"molecule": molecule} | EXACT | (settings or {}))


def casci(atoms, basis, size=2, electrons=2, **options):
    mean_field = gto.M(atom=atoms, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-11)
    return mcscf.CASCI(mean_field, size, electrons).kernel()[0]


def nwchem_text(name, elements, potential=None):
    """As the Basis Set Exchange lays it out."""
    lines = ['BASIS "ao basis" SPHERICAL PRINT']
    for element in elements:
        lines.append("#BASIS SET: as in PySCF")
        for l, *rows in gto.basis.load(name, element):
            lines += [
                f"{element}    {'SPDF'[l]}",
                *("  ".join(f"{x:.12E}" for x in row).replace("E", "D") for row in rows),
            ]
    lines += ["END", "", "ECP"]
    for element in elements if potential else []:
        if found := gto.basis.load_ecp(potential, element):
            lines.append(f"{element} nelec {found[0]}")
            for l, powers in found[1]:
                lines.append(f"{element} {'ul' if l < 0 else 'SPDF'[l]}")
                lines += [f"{power} {' '.join(map(str, term))}" for power, own in enumerate(powers) for term in own]
    return "\n".join([*lines, "END", ""])


def test_a_file_gives_the_basis_and_its_core_potential(tmp_path):
    (path := tmp_path / "set.nw").write_text(nwchem_text("lanl2dz", ["Cl", "H"], "lanl2dz"), "utf-16", newline="\r\n")
    atoms, file = "Cl 0 0 0; H 0 0 1.275", {"file": path}
    active, expected = {"electrons": 6, "orbitals": 4}, casci(atoms, "lanl2dz", 4, 6, ecp="lanl2dz")
    for keys in (
        {"basis": file},
        {"basis": {"Cl": file, "H": "lanl2dz"}, "ecp": {"Cl": "lanl2dz"}},
        {"basis": "lanl2dz", "ecp": file},
    ):
        assert_close(solve(atoms=atoms, active=active, **keys).states[0].energy, expected, 1e-7)
    with pytest.raises(InputError, match="Cl lacks core functions"):
        solve(atoms=atoms, basis=file, ecp=False)


def test_a_name_is_pyscfs_even_if_a_file_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("6-31g", "mine"):
        (tmp_path / name).write_text("H S\n 0.5 1.0\nH SP\n 1.5 1.0 1.0\n")
    atoms, own = "H 0 0 0; H 0 0 0.7", [[0, [0.5, 1]], [0, [1.5, 1]], [1, [1.5, 1]]]
    named, found = (solve(atoms=atoms, basis=name, active=SMALL) for name in ("6-31g", "mine"))
    monkeypatch.undo()
    assert_close([named.states[0].energy, found.states[0].energy], [casci(atoms, "6-31g"), casci(atoms, own)], 1e-7)
    assert "write {file: mine}" in found.warnings[0]


def test_an_elements_basis_goes_before_the_default():
    found = solve(atoms="He1 0 0 0; H 0 0 1", charge=1, basis={"He": "6-31g", "default": "sto-3g"}, active=SMALL)
    assert_close(found.states[0].energy, casci("He 0 0 0; H 0 0 1", {"He": "6-31g", "H": "sto-3g"}, charge=1), 1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H S\n 1.0 __import__('os')\n", "line 2: .* is not a row of numbers"),
        ("H S\n 1.0 0.5\n 0.3\n", "line 3: it has 1 numbers"),
        ("H S\n 1.0 1.0\nH P\n", "line 3: this shell has no numbers"),
        ("H S\n -1.0 1.0\n", "positive exponent"),
        ("H S\n 1.0 1.0\nH S\n 1.0 1.0\n", "two basis sets"),
        ("H 0\nS 1 1.00\n 1.0 1.0\n****\n", "NWChem's format"),
        ("He S\n 1.0 1.0\n", "has no basis for H"),
        ("H S\n 1.0 1.0\nECP\nH ul\n2 1.0 1.0\n", "line 4: a potential begins with `H nelec`"),
    ],
)
def test_bad_basis_files(tmp_path, text, message):
    (tmp_path / "set.nw").write_text(text)
    with pytest.raises(InputError, match=message):
        solve(atoms="H 0 0 0", basis={"file": tmp_path / "set.nw"})


@pytest.mark.parametrize("element", ["Ce", "Yb", "Th", "Lr"])
def test_a_valence_basis_never_gets_all_electrons(element):
    with pytest.raises(InputError, match=f"{element} lacks core functions.*molecule.ecp"):
        solve(atoms=f"{element} 0 0 0", basis="def2-mtzvp", active=SMALL)


def test_all_electron_sets_hold_every_core_and_valence_sets_none():
    for name, first, last in [("3-21g", 1, 55), ("cc-pvdz-dk", 90, 103), ("ano", 55, 96), ("def2-svp", 1, 36)]:
        assert not any(missing_shell(gto.basis.load(name, each), each) for each in gto.ELEMENTS[first : last + 1])
    for name, first, last in [("lanl2dz", 11, 57), ("def2-tzvp", 72, 86), ("ccecp-cc-pvqz", 3, 18)]:
        assert all(missing_shell(gto.basis.load(name, each), each) for each in gto.ELEMENTS[first : last + 1])
    assert missing_shell(gto.basis.load("lanl2dz", "I"), "I", 28) == "4d"


@pytest.mark.parametrize(
    ("atoms", "basis"),
    [("I 0 0 0; H 0 0 1.61", "3-21g"), ("Li 0 0 0; H 0 0 1.6", "cc-pvdz"), ("H 0 0 0; H 0 0 0.7", "lanl2dz")],
)
def test_fitted_integrals_reproduce_exact_ones(capfd, atoms, basis):
    found = solve(atoms=atoms, basis=basis, density_fit=True, active={"electrons": 2, "orbitals": 1})
    assert_close(found.states[0].energy, scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).kernel(), 2e-3)
    assert capfd.readouterr().out == ""


def test_a_fitting_basis_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"density_fit: the fitting basis misses .* of I"):
        solve(atoms="I 0 0 0; H 0 0 1.61", basis="3-21g", density_fit="def2-universal-jkfit", active=SMALL)


@pytest.mark.parametrize(
    ("atoms", "basis", "active", "size"),
    [
        ("Cl 0 0 0; H 0 0 1.275", "lanl2dz", {"atomic": ["Cl 3s", "Cl 3p", "H 1s"]}, (8, 5)),
        ("Cl 0 0 0; H 0 0 1.275", "ccecp-cc-pvdz", {"atomic": ["Cl 3s", "Cl 3p", "H 1s"]}, (8, 5)),
        ("Ag 0 0 0; H 0 0 1.62", "def2-svp", {"atomic": ["Ag 4d", "Ag 5s", "H 1s"], "basis": "ano"}, (12, 7)),
        ("Ag 0 0 0; H 0 0 1.62", "lanl2dz", {"atomic": ["Ag 4d", "Ag 5s", "H 1s"]}, (12, 7)),
        ("I 0 0 0; H 0 0 1.61", "3-21g", {"atomic": ["I 5s", "I 5p", "H 1s"]}, (8, 5)),
        ("K 0 0 0; H 0 0 2.24", "def2-svp", {"atomic": ["K 4s", "H 1s"]}, (2, 2)),
    ],
)
def test_atomic_shells_have_their_usual_numbers(atoms, basis, active, size):
    occupations = solve(atoms=atoms, basis=basis, active=active).states[0].analysis.natural_occupations
    assert (round(sum(occupations)), len(occupations)) == size


@pytest.mark.parametrize(
    ("atoms", "labels", "message"),
    [("Cl 0 0 0; H 0 0 1.3", "Cl 2p", "outside any core potential has Cl 3s"), ("H 0 0 0; H 0 0 1", "0 H", "partners")],
)
def test_atomic_orbitals_that_cannot_be_active(atoms, labels, message):
    with pytest.raises(InputError, match=message):
        solve(atoms=atoms, basis="lanl2dz", active={"atomic": labels})


def rows(symbols="OHH", more=""):
    return "".join(f"{symbol}\t{x} {y} {z}{more}\n" for symbol, (_, (x, y, z)) in zip(symbols, WATER, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "3\n\n" + rows("ODT"),
        '3\nProperties=species:S:1:pos:R:3:forces:R:3 pbc="F F F"\n' + rows(more=" 0.1 -0.2 0.3"),
        "3\ngdb 3\t799.5\n"
        + rows(more="\t-0.5").replace("0.0001", "1.*^-4")
        + "1671.4\t3803.6\t3907.6\nO\tO\nInChI=1S\n",
    ],
)
def test_xyz_files_as_programs_write_them(tmp_path, text):
    (tmp_path / "water.xyz").write_text(text)
    found = solve(xyz=tmp_path / "water.xyz", basis="sto-3g", active=SMALL)
    assert_close(found.states[0].energy, casci(WATER, "sto-3g"), 1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (("3\n\n" + rows()) * 2, "line 6: a second frame"),
        ("2\n\n" + rows(), "number of atoms, here 3"),
        ("4\n\n" + rows(), "number of atoms, here 3"),
        ("3\n\n" + rows("OHQ"), "line 5: .* is no atom"),
        ("2\n\nO 8.0 0 0 0\nH 1.0 0 0 1\n", "looks like a charge"),
        ("3\nProperties=species:S:1:vel:R:3:pos:R:3\n" + rows(more=" 1 2 3"), "first columns"),
    ],
)
def test_bad_xyz_files(tmp_path, text, message):
    (tmp_path / "water.xyz").write_text(text)
    with pytest.raises(InputError, match=message):
        solve(xyz=tmp_path / "water.xyz", basis="sto-3g")


def test_a_scalar_potential_is_named_as_the_cause():
    with pytest.raises(InputError, match=r"potential of Tl has no spin-orbit part.* 68 electrons") as caught:
        solve({"spin_orbit": True}, atoms="Tl 0 0 0", basis="crenbl", active={"electrons": 1, "orbitals": 3})
    assert "crenbl" not in str(caught.value)


def test_an_scf_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.delattr(gto, "M")
    atoms = [f"C {2 * x} {2 * y} {2 * z}" for x, y, z in np.ndindex(10, 10, 10)]
    with pytest.raises(Icipt2Error, match="The SCF in 30,000 basis functions needs a memory budget"):
        solve({"memory": "4GB"}, atoms=atoms, basis="cc-pvtz", active=SMALL)


@pytest.mark.parametrize(
    ("atoms", "basis", "active", "frozen"),
    [
        ("F 0 0 0; H 0 0 0.9", "sto-3g", None, 1),
        ("Cl 0 0 0; H 0 0 1.3", "sto-3g", {"electrons": 14, "orbitals": 8}, 3),
        ("Cl 0 0 0; H 0 0 1.3", "lanl2dz", {"electrons": 8, "orbitals": 6}, 0),
    ],
)
def test_the_chemical_core(atoms, basis, active, frozen):
    found = solve({"orbitals": {"kind": "input", "frozen": "core"}}, atoms=atoms, basis=basis, active=active)
    size = active["orbitals"] if active else gto.M(atom=atoms, basis=basis, spin=None).nao
    expected = casci(atoms, basis, size - frozen, 8, ecp="lanl2dz" if basis == "lanl2dz" else None)
    assert_close(found.states[0].energy, expected, 1e-7)


def test_a_file_has_no_chemical_core(tmp_path):
    assert "needs `molecule`" in command("run", write_input(tmp_path, orbitals={"frozen": "core"}), status=2).stderr


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize(
    ("atoms", "active", "sizes"),
    [
        ("N 0 0 0; N 0 0 1.1", {"electrons": 6, "orbitals": 4}, "(6e, 3o) or (6e, 5o)"),
        ("O 0 0 0; H 0 0 0.97", {"electrons": 1, "orbitals": 2}, "(3e, 3o)"),
        ("N 0 0 0; N 0 0 1.1", {"electrons": 6, "orbitals": 6}, None),
    ],
)
def test_a_cut_shell_is_named_with_the_sizes_that_are_whole(atoms, active, sizes, symmetry):
    warnings = solve({"symmetry": symmetry}, atoms=atoms, basis="sto-3g", active=active).warnings
    assert [each.rpartition("give ")[2] for each in warnings if "degenerate" in each] == [sizes] * bool(sizes)


def test_a_cut_core_is_named():
    warnings = solve({"orbitals": {"kind": "input", "frozen": 3}}, atoms="Mg 0 0 0", basis="sto-3g").warnings
    assert any("give 2 or 5 frozen orbitals" in warning for warning in warnings)


def test_a_linearly_dependent_basis_gives_the_energy_of_its_span(tmp_path):
    (tmp_path / "set.nw").write_text("He S\n 0.5 1\nHe S\n 0.5000001 1\nHe S\n 3 1\n")
    expected = fci.FCI(gto.M(atom="He", basis=[[0, [0.5, 1]], [0, [3, 1]]], verbose=0).RHF().run()).kernel()[0]
    assert_close(solve(atoms="He 0 0 0", basis={"file": tmp_path / "set.nw"}).states[0].energy, expected, 1e-6)


def test_a_level_that_the_orbitals_split_still_gives_landes_g():
    molecule = {"atoms": "Br 0 0 0", "basis": "3-21g", "active": {"electrons": 7, "orbitals": 8}}
    states = [{"irrep": irrep} for irrep in ("B1u", "B2u", "B3u")]
    results = icipt2.run({"molecule": molecule, "states": states, "spin_orbit": True} | EXACT)
    assert_close(results.spin_orbit.g, 4 / 3, 0.01)
    assert any("lowest 4 levels together" in warning for warning in results.warnings)
