"""`irrep: all`, terms, the errors of gaps, and characters."""

import json
from itertools import count

import numpy as np
import pytest
import yaml
from pyscf import fci, gto, scf
from pyscf.tools import fcidump
from scipy.spatial.transform import Rotation

import icipt2
from icipt2.cli.tables import format_results
from icipt2.errors import InputError, Stopped
from icipt2.files.fcidump import read_fcidump
from icipt2.model.units import HARTREE_IN_EV
from icipt2.workflow import ladder
from tests.reference.builders import random_integrals
from tests.reference.terms import CLUSTERS, FullCi
from tests.support import C2, C2_ROOTS, H2O, assert_close, command, write_integrals

WATER = {"atoms": ["O 0 0 0", "H 0 0.757 0.587", "H 0 -0.757 0.587"], "basis": "sto-3g"}
BH = {"atoms": ["B 0 0 0", "H 0 0 1.23"], "basis": "6-31g"}
# Name: atoms, basis, multiplicity, roots.
SMALL = {
    "C singlets": ("C 0 0 0", "sto-3g", 1, 7),
    "C triplets": ("C 0 0 0", "sto-3g", 3, 9),
    "N doublets": ("N 0 0 0", "sto-3g", 2, 6),
    "Li doublets": ("Li 0 0 0", "6-31g", 2, 5),
    "BH singlets": ("B 0 0 0; H 0 0 1.23", "sto-3g", 1, 5),
    "NH triplets": ("N 0 0 0; H 0 0 1.04", "sto-3g", 3, 4),
    "OH doublets": ("O 0 0 0; H 0 0 0.97", "sto-3g", 2, 5),
}


def all_states(multiplicity, roots, **settings):
    states = {"multiplicity": multiplicity, "irrep": "all", "roots": roots}
    return icipt2.run({"states": states, "cmin": [1e-3, 1e-8]} | settings)


def assert_states(results, expected, tolerance=1e-7):
    assert [state.term for state in results.states] == [term for _, term in expected]
    assert_close([state.energy for state in results.states], [energy for energy, _ in expected], tolerance)
    assert [state.root for state in results.states] == list(range(len(expected)))


def moved(atoms, seed):
    symbols, places = zip(*gto.format_atom(atoms, unit=1), strict=True)
    turned = Rotation.random(random_state=seed).apply(places) + seed / 7
    return [f"{symbol} {x:.12f} {y:.12f} {z:.12f}" for symbol, (x, y, z) in zip(symbols, turned, strict=True)]


def exact_states(case):
    atoms, basis, multiplicity, roots = SMALL[case]
    exact = FullCi(atoms, basis, multiplicity)
    return exact.lowest(roots, exact.linear_term if ";" in atoms else exact.atomic_term)


@pytest.mark.parametrize("case", SMALL)
def test_atoms_and_linear_molecules_have_the_states_and_terms_of_full_ci(case):
    atoms, basis, multiplicity, roots = SMALL[case]
    molecule = {"atoms": moved(atoms, 3), "basis": basis}
    results = all_states(multiplicity, roots, molecule=molecule)
    assert_states(results, exact_states(case))
    # One component is solved for each level.
    assert sum(state.solved for state in results.states) == len({state.level for state in results.states})
    assert not [warning for warning in results.warnings if "axes" not in warning]


@pytest.mark.parametrize("case", ["C triplets", "BH singlets", "OH doublets"])
@pytest.mark.parametrize("labelled", [True, False])
def test_a_file_shows_the_same_terms_with_labels_or_in_mixed_orbitals(tmp_path, case, labelled):
    atoms, basis, multiplicity, roots = SMALL[case]
    group = "C2v" if ";" in atoms else "D2h"
    molecule = gto.M(atom=atoms, basis=basis, spin=multiplicity - 1, symmetry=group, verbose=0)
    fcidump.from_scf(scf.RHF(molecule).run(), path := str(tmp_path / "FCIDUMP"), molpro_orbsym=True)
    if not labelled:
        source = read_fcidump(tmp_path / "FCIDUMP", symmetry=False)
        turn = np.linalg.qr(np.random.default_rng(1).normal(size=(molecule.nao,) * 2))[0]
        write_integrals(tmp_path / "FCIDUMP", source.integrals.rotated(turn), molecule.nelectron, molecule.spin)
    assert_states(all_states(multiplicity, roots, integrals=path), exact_states(case))


@pytest.mark.parametrize("group", CLUSTERS)
@pytest.mark.parametrize("multiplicity", [1, 3])
def test_finite_groups_have_the_states_and_terms_of_full_ci(group, multiplicity):
    atoms = [("H", place) for place in CLUSTERS[group][0]]
    exact = FullCi(atoms, "sto-3g", multiplicity)
    molecule = {"atoms": moved(atoms, multiplicity), "basis": "sto-3g", "multiplicity": 3}
    results = all_states(multiplicity, 7, molecule=molecule, symmetry=group != "D2d" or multiplicity == 1)
    assert results.point_group == group
    assert_states(results, exact.lowest(7, lambda vectors: exact.cluster_term(vectors, group)))


@pytest.mark.parametrize("seed", range(8))
def test_drawn_hamiltonians_miss_no_state_of_any_irrep(tmp_path, seed):
    random = np.random.default_rng(seed)
    electrons, roots = int(random.integers(4, 8)), int(random.integers(1, 12))
    spin = electrons % 2 + 2 * int(random.integers(2))
    integrals = random_integrals(7, seed, random.integers(random.choice([2, 4, 8]), size=7))
    arguments = integrals.one_electron, integrals.unpacked(), 7, ((electrons + spin) // 2, (electrons - spin) // 2)
    places, matrix = fci.direct_spin1.pspace(*arguments, np=2000)
    values, vectors = np.linalg.eigh(matrix)
    spins = [fci.spin_square(each, *arguments[2:])[1] for each in vectors[np.argsort(places)].T[:80].copy()]
    exact = values[:80][np.isclose(spins, spin + 1)][:roots] + integrals.core_energy
    results = all_states(spin + 1, roots, integrals=write_integrals(tmp_path / "FCIDUMP", integrals, electrons, spin))
    assert_close([state.energy for state in results.states], exact, 1e-7)


@pytest.mark.long
def test_ammonia_and_methane_have_their_textbook_states():
    ring = [f"H {0.94 * np.cos(angle)} {0.94 * np.sin(angle)} -0.38" for angle in 2 * np.pi / 3 * np.arange(3)]
    ammonia = all_states(1, 3, molecule={"atoms": ["N 0 0 0", *ring], "basis": "sto-3g"}, orbitals={"frozen": 1})
    assert [state.term for state in ammonia.states] == ["1A1", "1A1", "1E", "1E"]
    corners = [f"H {x} {y} {z}" for x, y, z in 1.26 * CLUSTERS["Td"][0]]
    molecule = {"atoms": ["C 0 0 0", *corners], "basis": "sto-3g", "charge": 1}
    ion = all_states(2, 4, molecule=molecule, cmin=[1e-2, 1e-3])
    assert [state.term for state in ion.states] == ["2T2"] * 3 + ["2A1"]


@pytest.mark.long
def test_c2_from_a_file_has_parities_and_named_terms():
    results = all_states(1, 5, integrals=C2)
    assert [state.term for state in results.states] == [
        "1Sigma_g+",
        "1Pi_u",
        "1Pi_u",
        "1Sigma_g+",
        "1Delta_g",
        "1Delta_g",
    ]
    assert [state.irrep for state in results.states[1:3]] == [2, 3]
    terms = [{"term": "delta_G"}, {"term": "3\u03a3g-"}, {"term": "Sigma_g+", "roots": 2}]
    named = icipt2.run({"integrals": C2, "states": terms, "cmin": [1e-3, 1e-8]})
    expected = [C2_ROOTS[1, 1][2], C2_ROOTS[3, 4][0], *C2_ROOTS[1, 1][:2]]
    assert_close([state.energy for state in named.states], expected, 1e-7)
    assert [state.term for state in named.states] == ["1Delta_g", "3Sigma_g-", "1Sigma_g+", "1Sigma_g+"]


@pytest.mark.long
def test_a_file_without_a_continuous_symmetry_has_no_terms():
    results = all_states(1, 3, integrals=H2O, cmin=[2e-3, 3e-4])
    assert [(state.term, state.irrep) for state in results.states] == [(None, 1), (None, 2), (None, 4)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"integrals": H2O, "states": {"term": "A1"}}, "states.0.term: .* does not show the symmetry"),
        ({"integrals": C2, "states": {"term": "T2"}}, "Dooh has no term 'T2'. Use one of Sigma_g"),
        ({"integrals": C2, "states": {"term": "Pi_u", "irrep": 2}}, "`irrep` or `term`, not both"),
        ({"integrals": C2, "states": {"term": "3Pi_u", "multiplicity": "singlet"}}, "another multiplicity"),
        ({"integrals": C2, "states": {"irrep": "all", "window": [-75, -74]}}, "for one irrep"),
        ({"integrals": C2, "accuracy": {"gaps": 0.01}}, "needs two states"),
        ({"molecule": {"atoms": "C 0 0 0", "basis": "sto-3g"}, "states": {"term": "1G"}}, "fewer than 1 of the term G"),
    ],
)
def test_impossible_requests_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        icipt2.run(settings)


def test_another_component_is_no_rival_for_the_lowest_state():
    molecule = {"atoms": "C 0 0 0", "basis": "cc-pvdz", "multiplicity": 3}
    results = icipt2.run({"molecule": molecule, "states": {"multiplicity": 1, "irrep": "lowest"}, "cmin": 1e-3})
    assert results.states[0].term == "1D"
    assert not results.warnings
    assert all(each.gap > 0.01 and each.cmin >= 1e-3 for each in results.runners_up)


@pytest.mark.long
def test_gaps_reach_their_accuracy_and_their_errors_cover_full_ci():
    exact = [
        state.gap_ev for state in all_states(1, 4, integrals=H2O, cmin=[1e-3, 1e-4, 2e-6], pt2={"error": 1e-7}).states
    ]
    results = all_states(1, 4, integrals=H2O, cmin=None, accuracy={"gaps": 1e-3})
    errors = np.array([state.gap_error_ev for state in results.states])
    assert errors[0] == 0 < errors[1:].min() <= errors.max() <= 1e-3
    assert (np.abs([state.gap_ev for state in results.states] - np.array(exact)) <= errors).all()


@pytest.mark.parametrize("shared", [False, True])
def test_characters_are_those_of_full_ci(shared):
    states = [{"irrep": "all", "roots": 4}, {"multiplicity": 3, "irrep": "all"}]
    results = icipt2.run({"molecule": WATER, "states": states, "cmin": [1e-3, 1e-7], "properties": shared})
    singlets, triplets = (FullCi("; ".join(WATER["atoms"]), "sto-3g", each) for each in (1, 3))
    molecule, orbitals, n = singlets.molecule, singlets.orbitals, singlets.n
    with molecule.with_common_origin(np.average(molecule.atom_coords(), axis=0, weights=molecule.atom_charges())):
        position, spread = (orbitals @ molecule.intor(name) @ orbitals for name in ("int1e_r", "int1e_r2"))
    ground = singlets.vectors[0]
    for state, vector in zip(results.states[1:4], singlets.vectors[1:], strict=False):
        density = fci.direct_spin1.trans_rdm1(vector, ground, n, 10)
        change = fci.direct_spin1.make_rdm1(vector, n, 10) - fci.direct_spin1.make_rdm1(ground, n, 10)
        strength = 2 / 3 * state.gap_ev / HARTREE_IN_EV * (np.tensordot(position, density) ** 2).sum()
        found = state.character.singles, state.character.extent, state.character.oscillator_strength
        assert_close(found, [(density**2).sum() / 2, np.vdot(spread, change), strength], 2e-4)
    holes = [fci.addons.des_b(ground, n, (5, 5), q) for q in range(n)]
    flips = [np.vdot(triplets.vectors[0], fci.addons.cre_a(hole, n, (5, 4), p)) for p in range(n) for hole in holes]
    assert_close(results.states[4].character.singles, np.sum(np.square(flips)), 2e-4)
    assert [state.character.excitation for state in results.states[:2]] == ["none", "5 -> 6"]


def test_strengths_from_a_degenerate_level_are_those_of_all_components():
    molecule = {"atoms": ["O 0 0 0", "H 0 0 0.97"], "basis": "sto-3g"}
    quick, whole = (all_states(2, 3, molecule=molecule, properties=flag) for flag in (False, True))
    lines = [each.oscillator_strength for each in whole.transitions if each.to == 2]
    assert all(state.solved for state in whole.states)
    assert_close(quick.states[2].character.oscillator_strength, np.mean(lines), 1e-5)
    assert np.mean(lines) > 1e-4


@pytest.mark.parametrize(("distance", "frozen"), [(8, 1), (12, 1), (12, 0)])
def test_a_term_is_found_among_others_of_its_energy(distance, frozen):
    """Carbon's 1D and a hydrogen atom give Sigma+ and Delta, which share A1."""
    settings = {"orbitals": {"frozen": frozen}}
    molecule = {"atoms": ["C 0 0 0", f"H 0 0 {distance}"], "basis": "sto-3g"}
    found = icipt2.run(settings | {"molecule": molecule, "states": {"term": "2Sigma+"}})
    plain = icipt2.run(settings | {"molecule": molecule, "states": {"irrep": "A1", "roots": 2}, "cmin": 0})
    assert sorted(state.term for state in plain.states) == ["2Delta", "2Sigma+"]
    assert_close([state.energy for state in found.states], [plain.states[0].energy], 1e-6)


@pytest.mark.long
def test_characters_do_not_depend_on_the_components_that_were_solved():
    molecule, states = {"atoms": "C 0 0 0", "basis": "sto-3g"}, [{"term": "3P"}, {"term": "3Do"}, {"term": "1Po"}]
    labelled, plain = (icipt2.run({"molecule": molecule, "states": states, "symmetry": flag}) for flag in (True, False))
    whole = all_states(3, 8, molecule=molecule)
    assert_close(*([state.character.singles for state in each.states] for each in (labelled, plain)), 1e-3)
    assert "double" not in format_results(labelled)
    strength = sum(state.character.oscillator_strength for state in whole.states)
    assert_close(labelled.states[1].character.oscillator_strength, strength, 1e-4)


@pytest.mark.long
def test_a_stopped_spectrum_continues_to_the_same_digits(tmp_path, monkeypatch):
    settings = {"molecule": BH, "cmin": None, "accuracy": {"gaps": 2e-3, "energy": 1e-4}, "orbitals": {"frozen": 1}}
    whole, correct, calls, stops = all_states(1, 5, **settings), ladder.correct, count(), 0

    def stop_now_and_then(*arguments):
        if next(calls) % 4 == 2:
            raise Stopped("by the test")
        return correct(*arguments)

    monkeypatch.setattr(ladder, "correct", stop_now_and_then)
    while True:
        try:
            results = all_states(1, 5, output=tmp_path / "job.h5", **settings)
            break
        except Stopped:
            stops += 1
    assert stops > 2
    assert_states(results, [(state.energy, state.term) for state in whole.states], 1e-8)
    assert icipt2.load(tmp_path / "job.h5").states == results.states


@pytest.mark.long
def test_spin_orbit_casscf_and_nevpt2_take_whole_terms(tmp_path):
    molecule = {"atoms": "F 0 0 0", "basis": "6-31g", "active": {"electrons": 7, "orbitals": 4}, "orbitals": "casscf"}
    settings = {"molecule": molecule, "spin_orbit": True, "dynamic": "nevpt2", "cmin": 0}
    by_irreps = icipt2.run(settings | {"states": [{"irrep": irrep} for irrep in ("B1u", "B2u", "B3u")]})
    for states in ({"term": "2Po"}, {"irrep": "all"}):
        results = icipt2.run(settings | {"states": states})
        assert [state.term for state in results.states] == ["2Po"] * 3
        assert_close(*([level.energy for level in each.spin_orbit.levels] for each in (results, by_irreps)), 1e-6)
    settings = {
        "molecule": {"atoms": "F 0 0 0", "basis": "sto-3g"},
        "states": {"term": "Po"},
        "output": tmp_path / "f.h5",
    }
    icipt2.run(settings)
    with pytest.raises(InputError, match="needs every component"):
        icipt2.run(settings | {"spin_orbit": True})


def test_long_csfs_are_shown_as_excitations():
    molecule = {"atoms": ["He 0 0 0"], "basis": "aug-cc-pvqz"}
    text = format_results(icipt2.run({"molecule": molecule, "states": {"roots": 2}, "cmin": 1e-3}))
    assert "by excitation" in text
    assert "1 -> 2" in text
    assert "0000000000" not in text


@pytest.mark.long
def test_the_commands_take_a_spectrum(tmp_path):
    states = [{"irrep": "all", "roots": 3}, {"term": "3Pi"}]
    (path := tmp_path / "bh.yaml").write_text(
        yaml.safe_dump({"molecule": BH, "states": states, "cmin": [3e-3, 2e-3, 1e-3]})
    )
    assert yaml.safe_load(command("check", path).stdout)["states"][1] == {"multiplicity": 3, "term": "Pi", "roots": 1}
    rows = [line.split() for line in command("run", path).stdout.splitlines()]
    assert [row[0] for row in rows if row and row[0] in ("1Sigma+", "3Pi", "1Pi")] == ["1Sigma+", "3Pi", "1Pi"]
    output, csfs = path.with_suffix(".h5"), tmp_path / "csfs"
    states = json.loads(command("show", output, "--json").stdout)["states"]
    command("plot", output, "-o", tmp_path / "bh.svg")
    command("export", output, "--root", 1, "--csfs", csfs)
    assert f"{states[1]['steps'][-1]['e_var']:.12f}" in csfs.read_text()
    assert "another component of root 1" in command("export", output, "--root", 2, "--csfs", csfs, status=2).stderr
