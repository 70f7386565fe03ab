"""Levels, g, D and properties from files, against the twin over complex spin orbitals."""

import json

import h5py
import numpy as np
import pytest

import icipt2
from icipt2 import InputError
from icipt2.cli.plot import plot_results
from icipt2.cli.tables import format_results
from icipt2.files.checkpoint import read_checkpoint
from icipt2.files.fcidump import read_fcidump
from icipt2.method.properties.spins import spin_matrices
from icipt2.method.spin_orbit import FREE_ELECTRON_G, interact
from icipt2.model.operators import Moments
from icipt2.model.space import count_csfs
from icipt2.model.units import HARTREE_IN_WAVENUMBERS
from icipt2.runtime.listener import Listener
from icipt2.workflow import ladder, spectroscopy
from icipt2.workflow.exporting import export
from tests.reference import spin_orbitals as twin
from tests.reference.builders import random_integrals
from tests.support import C2, assert_close, energies, run, write_integrals


def random_operators(n, seed, irreps=None):
    """With irreps, those of D2h in Molpro's order."""
    irreps = np.zeros(n, int) if irreps is None else irreps
    x, v, l = np.random.default_rng(seed).standard_normal((3, 3, n, n))
    polar, axial = (
        (irreps[:, None] ^ irreps) == np.reshape(labels, (3, 1, 1)) * irreps.any() for labels in ([1, 2, 4], [6, 5, 3])
    )
    return {
        "position": (x + x.transpose(0, 2, 1)) * polar,
        "core_dipole": np.array([0.1, 0.2, 0.3]),
        "spin_orbit": 0.01 * (v - v.transpose(0, 2, 1)) * axial,
        "angular_momentum": (l - l.transpose(0, 2, 1)) * axial,
    }


def every_root(tmp_path, n, electrons, irreps=None):
    integrals = random_integrals(n, electrons, irreps)
    operators = random_operators(n, electrons, integrals.irreps)
    np.savez(tmp_path / "operators.npz", **operators)
    states = [
        {"multiplicity": spin + 1, "irrep": irrep + 1, "roots": int(size)}
        for spin in range(electrons % 2, electrons + 1, 2)
        for irrep, size in enumerate(count_csfs(integrals.irreps, electrons, spin))
        if size
    ]
    path = write_integrals(tmp_path / "FCIDUMP", integrals, electrons, electrons % 2)
    settings = {"integrals": path, "operators": tmp_path / "operators.npz", "states": states, "cmin": 0}
    return integrals, operators, settings | {"spin_orbit": True, "properties": True, "search": "quick"}


@pytest.mark.long
@pytest.mark.parametrize(("n", "electrons", "irreps"), [(4, 3, None), (4, 4, None), (5, 5, [0, 1, 3, 0, 2])])
def test_every_root_gives_the_twins_levels(tmp_path, n, electrons, irreps):
    integrals, operators, settings = every_root(tmp_path, n, electrons, irreps)
    coupled = icipt2.run(settings | {"orbitals": {"kind": "natural" if electrons == 3 else "input"}}).spin_orbit
    determinants = twin.determinants_of(n, electrons)
    matrix = twin.spin_free_matrix(determinants, integrals)
    expected, vectors = np.linalg.eigh(matrix + twin.spin_orbit_matrix(determinants, operators["spin_orbit"]))
    levels = np.array([level.energy for level in coupled.levels])
    assert_close(levels, expected, 1e-9)
    assert_close([sum(level.weights) for level in coupled.levels], 1, 1e-12)
    lowest = vectors[:, coupled.multiplet]
    dipoles = np.array(
        [lowest.conj().T @ twin.matrix_of(determinants, part) @ vectors for part in operators["position"]]
    )
    above = np.arange(len(levels)) > max(coupled.multiplet)
    strengths = 2 / 3 * (expected - expected[coupled.multiplet, None]) * (np.abs(dipoles) ** 2).sum(axis=0)
    found = [
        each.oscillator_strength for each in coupled.transitions if each.from_ in coupled.multiplet and above[each.to]
    ]
    assert_close(sum(found), strengths[:, above].sum(), 1e-7)
    if electrons % 2:
        assert_close(levels[::2], levels[1::2], 1e-10)
        assert coupled.multiplet == [0, 1]
        for g, axis in zip(coupled.g, coupled.g_axes, strict=True):
            zeeman = twin.matrix_of(determinants, 1j * np.tensordot(axis, operators["angular_momentum"], 1))
            zeeman += FREE_ELECTRON_G * twin.matrix_of(determinants, np.eye(n), np.tensordot(axis, twin.HALF_PAULI, 1))
            assert_close(np.ptp(np.linalg.eigvalsh(lowest.conj().T @ zeeman @ lowest)), g, 1e-7)


@pytest.mark.parametrize("spin", [2, 3, 4])
def test_d_and_e_are_those_of_second_order_and_give_the_levels_back(spin):
    """A state with three of its own spin above it has the tensor -sum V V / gap, over S (S + 1)."""
    gaps, sizes, coupling = np.array([0, 0.1, 0.15, 0.3]), np.array([1e-4, 2e-4, 6e-4]), np.zeros((3, 4, 4))
    coupling[range(3), 0, range(1, 4)], coupling[range(3), range(1, 4), 0] = sizes, -sizes
    found = interact(gaps, [spin] * 4, Moments("", [0, 1, 2, 3], None, coupling), with_transitions=False)
    x, y, z = -(sizes**2) / gaps[1:] / (spin * (spin + 2) / 4) * HARTREE_IN_WAVENUMBERS
    np.testing.assert_allclose([found.d_cm, found.e_cm], [z - (x + y) / 2, (y - x) / 2], rtol=2e-3)
    s_x, s_y, s_z = spin_matrices(spin)
    model = np.linalg.eigvalsh(found.d_cm * s_z @ s_z + found.e_cm * (s_x @ s_x - s_y @ s_y))
    assert_close(model - model[0], [level.gap_cm for level in found.levels[: spin + 1]], 1e-3)


def write_dice(folder, name, arrays):
    for axis, matrix in zip("XYZ", arrays, strict=True):
        lines = [f"{matrix[p, q]:.17g} {p + 1} {q + 1}" for p, q in np.argwhere(matrix)]
        (folder / f"{name}.{axis}").write_text("\r\n".join([str(len(matrix)), *lines]))


def test_dices_files_give_the_levels_of_dices_operator(tmp_path):
    integrals, operators, settings = every_root(tmp_path, 3, 3)
    write_dice(tmp_path, "SOC", -operators["spin_orbit"])
    write_dice(tmp_path, "GTensor", -operators["angular_momentum"])
    with h5py.File(tmp_path / "operators.h5", "w") as file:
        file.update(operators | {"one_electron": integrals.one_electron})
    dice, own = (icipt2.run(settings | {"operators": tmp_path / name}).spin_orbit for name in ("SOC.X", "operators.h5"))
    determinants, blocks = twin.determinants_of(3, 3), [[[0, 1j], [1j, 0]], [[0, -1], [1, 0]], [[1j, 0], [0, -1j]]]
    matrix = twin.spin_free_matrix(determinants, integrals) + sum(
        twin.matrix_of(determinants, -part / 2, block)
        for part, block in zip(operators["spin_orbit"], blocks, strict=True)
    )
    assert_close([level.energy for level in dice.levels], np.linalg.eigvalsh(matrix), 1e-9)
    assert_close(dice.g, own.g, 1e-9)


def shuffled(operators):
    return {"position": np.roll(operators["position"], 1, axis=(1, 2))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: {"spin_orbit": own["spin_orbit"][:, 1:, 1:]}, r"shape \(3, 9, 9\)"),
        (lambda own: {"spin_orbit": np.tril(own["spin_orbit"])}, "not antisymmetric"),
        (lambda own: {"position": own["angular_momentum"]}, "position is not symmetric"),
        (lambda own: {"spin_orbit": 1j * own["spin_orbit"]}, "without their factor i"),
        (lambda own: {"core_dipole": [0, np.nan, 0]}, "NaN"),
        (lambda own: {"core_dipole": np.array([{}, {}, {}])}, "no arrays of numbers"),
        (lambda own: {"soc": 1}, "has an array 'soc'"),
        (lambda own: {"one_electron": np.eye(10)}, "other orbitals or signs"),
        (shuffled, "breaks the symmetry of ORBSYM"),
    ],
)
def test_bad_operators(tmp_path, change, message):
    own = random_operators(10, 0, read_fcidump(C2).integrals.irreps)
    np.savez(tmp_path / "bad.npz", **own | change(own))
    with pytest.raises(InputError, match=message):
        run(C2, operators=tmp_path / "bad.npz", spin_orbit=True)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("9\n", {}, "begins with '9'"),
        ("10\n\n0.1 0 2\n", {}, "SOC.X, line 3"),
        ("10\n", {"operators": "missing.npz"}, "no such file"),
        ("10\n", {"operators": C2}, "is damaged"),
        ("10\n", {"operators": None}, "needs its integrals"),
        ("10\n", {"spin_orbit": {"operator": "x2c"}}, "file decides"),
        ("10\n", {"states": [{}, {"irrep": "lowest"}]}, "count it twice"),
    ],
)
def test_bad_settings(tmp_path, text, settings, message):
    for axis in "XYZ":
        (tmp_path / f"SOC.{axis}").write_text(text)
    with pytest.raises(InputError, match=message):
        run(C2, **{"operators": tmp_path / "SOC", "spin_orbit": True} | settings)


@pytest.fixture
def dimer(tmp_path):
    np.savez(tmp_path / "c2.npz", **random_operators(10, 0, read_fcidump(C2).integrals.irreps))
    states = [{"roots": 1}, {"irrep": 2}, {"multiplicity": 3, "irrep": 4}]
    settings = {"integrals": C2, "states": states, "cmin": 1e-2, "output": tmp_path / "job.h5", "search": "quick"}
    return settings, {"operators": tmp_path / "c2.npz", "properties": True}


@pytest.mark.long
def test_keys_added_to_a_finished_run_compute_only_what_is_new(tmp_path, monkeypatch, dimer):
    settings, added = dimer[0] | {"orbitals": {"kind": "input", "frozen": 2}}, dimer[1]
    before = icipt2.run(settings)
    monkeypatch.delattr(ladder, "correct")
    assert len(icipt2.run(settings | added).transitions) == 1
    monkeypatch.delattr(spectroscopy, "entanglement")
    results = icipt2.run(settings | added | {"spin_orbit": True})
    monkeypatch.delattr(spectroscopy, "transitions_among")
    assert icipt2.run(settings | added | {"spin_orbit": True}).spin_orbit == results.spin_orbit
    assert [state.steps for state in results.states] == [state.steps for state in before.states]
    assert icipt2.load(settings["output"]).transitions == results.transitions
    assert set(json.loads(json.dumps(results.as_dict()))["transitions"][0]) == {
        "from",
        "to",
        "dipole",
        "oscillator_strength",
    }
    assert "part of the degenerate term of state 1 (root 0)" in " ".join(results.warnings)
    assert all(word in format_results(results) for word in ("Spin-orbit levels", "Dipole moment", "Mutual information"))
    plot_results(results, tmp_path / "job.svg")
    assert "Oscillator strength" in (tmp_path / "job.svg").read_text()
    export(settings["output"], 0, {"rdm": tmp_path / "rdm.h5"}, 0, Listener())
    with h5py.File(tmp_path / "rdm.h5") as file, np.load(added["operators"]) as operators:
        moment = -np.tensordot(operators["position"], file["to_state/1/transition_rdm1"][0, 0])
        assert_close(results.transitions[0].dipole, moment, 1e-12)
        assert_close(
            results.states[0].dipole,
            operators["core_dipole"] - np.tensordot(operators["position"], file["rdm1"][0]),
            1e-12,
        )
        reduced = np.tensordot(operators["spin_orbit"], file["to_state/2/transition_spin_rdm1"][0, 0])
        assert reduced.any()
        assert_close(read_checkpoint(settings["output"]).moments.spin_orbit[:, 0, 2], reduced, 1e-14)
    assert icipt2.run(settings).spin_orbit is None


def test_states_share_their_orbitals_unasked_or_say_why_not(dimer):
    settings, added = dimer[0] | {"orbitals": {"kind": "natural"}}, dimer[1]
    apart = icipt2.run(settings)
    with pytest.raises(InputError, match="one set of orbitals"):
        icipt2.run(settings | added | {"spin_orbit": True})
    results = icipt2.run(settings | added)
    assert not results.transitions and "orbitals of their own" in results.warnings[-1]
    assert all(state.dipole and state.properties for state in results.states)
    assert_close(energies(results), energies(apart), 0)
    assert len(icipt2.run(settings | added, fresh=True).transitions) == 1
