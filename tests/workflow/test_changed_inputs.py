"""What may change between the runs of one job, and what a run must leave alone."""

import shutil
from typing import get_args

import numpy as np
import pytest
import yaml
from pydantic import BaseModel

import icipt2
from icipt2 import InputError, Stopped
from icipt2.input.key_rules import RULES, Rule, rule_for
from icipt2.input.settings import Settings
from icipt2.runtime.listener import Listener
from icipt2.workflow import ladder, recorder
from icipt2.workflow.exporting import export
from tests.input.test_molecule_files import nwchem_text
from tests.support import C2, DATA, H2O, assert_close, energies, write_input

WATER = "3\n\nO 0 0 0\nH 0 0.76 0.59\nH 0 -0.76 0.59\n"
RADICAL = {"atoms": "O 0 0 0; H 0 0 0.97", "basis": "6-31g", "active": {"electrons": 7, "orbitals": 7}}


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {annotation}
    return {section for argument in get_args(annotation) for section in sections_in(argument)}


def keys_of(section, prefix=""):
    for name, field in section.model_fields.items():
        inner = [key for each in sections_in(field.annotation) for key in keys_of(each, f"{prefix}{name}.")]
        # A basis is a value or a file, and any other section is its keys alone.
        yield from [prefix + name, *inner] if not inner or inner == [f"{prefix}{name}.file"] else inner


def test_every_key_has_a_rule():
    assert sorted(["accuracy", *keys_of(Settings)]) == sorted(RULES)  # it is a number or a section
    keys = ["states.3.roots", "molecule.basis.Fe", "molecule.basis.Fe.file", "groups.file", "threads"]
    assert list(map(rule_for, keys)) == [Rule.DEFINES, Rule.DEFINES, Rule.LOCATES, Rule.DEFINES, Rule.RESOURCE]


@pytest.fixture
def folder(tmp_path):
    """A job that reads every kind of file that a molecule can."""
    (tmp_path / "first" / "sets").mkdir(parents=True)
    (tmp_path / "first" / "water.xyz").write_text(WATER)
    (tmp_path / "first" / "sets" / "basis.nw").write_text(nwchem_text("ccecp-cc-pvdz", ["O"]))
    (tmp_path / "first" / "sets" / "ecp.nw").write_text(nwchem_text("sto-3g", ["O"], "ccecp"))
    molecule = {"xyz": "water.xyz", "basis": {"O": {"file": "sets/basis.nw"}, "H": "sto-3g"}}
    molecule |= {"ecp": {"O": {"file": "sets/ecp.nw"}}, "active": {"electrons": 4, "orbitals": 4}}
    (tmp_path / "first" / "job.yaml").write_text(yaml.safe_dump({"molecule": molecule, "cmin": 0, "dynamic": True}))
    return tmp_path / "first"


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [("water.xyz", "0.59", "0.6"), ("sets/basis.nw", "D+01", "D+00"), ("sets/ecp.nw", "O S\n2 ", "O S\n2 1")],
)
def test_an_edited_file_is_refused(folder, name, before, after):
    icipt2.run(folder / "job.yaml")
    text = (folder / name).read_text()
    (folder / name).write_text(text.replace(before, after, 1))
    with pytest.raises(InputError, match="the integrals differ"):
        icipt2.run(folder / "job.yaml")
    (folder / name).write_text(text + "\n\n")
    assert icipt2.run(folder / "job.yaml").finished


def test_files_are_read_once(folder, monkeypatch):
    expected, take_step = icipt2.run(folder / "job.yaml").states[0].dynamic.total, ladder.Ladder.take_step

    def remove_then_climb(self, cmin):
        shutil.rmtree(folder / "sets", ignore_errors=True)
        (folder / "water.xyz").write_text(WATER.replace("0.59", "0.9"))
        take_step(self, cmin)

    monkeypatch.setattr(ladder.Ladder, "take_step", remove_then_climb)
    assert_close(icipt2.run(folder / "job.yaml", fresh=True).states[0].dynamic.total, expected, 1e-7)


def test_no_export_replaces_an_input_even_in_a_moved_folder(folder):
    icipt2.run(folder / "job.yaml")
    folder = folder.rename(folder.with_name("second"))
    (folder / "link").hardlink_to(folder / "water.xyz")
    for name in ("job.yaml", "water.xyz", "link", "sets/basis.nw", "sets/ecp.nw", "job.h5"):
        with pytest.raises(InputError, match="would overwrite"):
            export(folder / "job.h5", 0, {"csfs": folder / name}, 0, Listener())
    export(folder / "job.h5", 0, {"molden": folder / "out"}, 0, Listener())
    assert icipt2.run(folder / "job.yaml").finished


def test_no_export_replaces_one_of_dices_files(tmp_path):
    names = [f"{stem}.{axis}" for stem in ("SOC", "GTensor") for axis in "XYZ"]
    for name in names:
        (tmp_path / name).write_text("10\n")
    icipt2.run(write_input(tmp_path, cmin=0.1, operators="SOC.X"))
    for name in names:
        with pytest.raises(InputError, match="would overwrite"):
            export(tmp_path / "job.h5", 0, {"csfs": tmp_path / name}, 0, Listener())


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"orbitals": {"cycles": 1}}, {"orbitals": {"cycles": 5}}, "orbitals.cycles is 1 there and 5 here"),
        ({"orbitals": {"cycles": 1}}, {}, "orbitals.cycles is 1 there and 2 here"),
        ({}, {"orbitals": {"kind": "optimized"}}, "orbitals.cycles is 2 there and 12 here"),
        ({}, {"selection": {"similarity": 0.95}}, "selection.similarity is unset there and 0.95 here"),
        ({"selection": {"similarity": 0.95}}, {}, "selection.similarity is 0.95 there and unset here"),
        ({"selection": {"criterion": "summed"}}, {}, "selection.criterion is summed there and ici here"),
    ],
)
def test_other_cycles_and_rules_of_selection_are_refused(tmp_path, before, after, message):
    settings = {"integrals": C2, "cmin": 1e-2, "output": tmp_path / "job.h5"}
    icipt2.run(settings | before)
    with pytest.raises(InputError, match=message):
        icipt2.run(settings | after)


def stop_at(patch, count):
    """After so many offers to save. Returns a list that grows with each."""
    save, saves = recorder.Recorder.save, []

    def save_then_stop(self, required):
        save(self, required)
        saves.append(required)
        if len(saves) == count:
            raise Stopped("by the test")

    patch.setattr(recorder.Recorder, "save", save_then_stop)
    return saves


def stopped(monkeypatch, settings, count):
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        stop_at(patch, count)
        icipt2.run(settings)


def test_casscf_keeps_no_threshold_that_the_input_has_left(tmp_path, monkeypatch):
    molecule = RADICAL | {"orbitals": "casscf", "active": {"electrons": 9, "orbitals": 10}}
    settings = {"molecule": molecule, "orbitals": {"kind": "input"}, "output": tmp_path / "job.h5"}
    stopped(monkeypatch, settings | {"cmin": 2e-2}, 5)
    with pytest.raises(InputError, match=r"molecule.cmin, by default the first cmin, is 0.02 there and 0.01 here"):
        icipt2.run(settings | {"cmin": 1e-2})


@pytest.mark.long
@pytest.mark.parametrize("kind", ["optimized", "natural"])
def test_shared_orbitals_stay_shared_when_the_ladder_gives_way_to_accuracy(tmp_path, monkeypatch, kind):
    states, orbitals = [{}, {"multiplicity": 3}], {"shared": True, "kind": kind, "cmin": 1e-3}
    settings = {"integrals": H2O, "states": states, "orbitals": orbitals, "properties": True, "pt2": {"error": 0}}
    settings["selection"] = {"criterion": "ici", "similarity": 0.95}  # whose defaults differ between the two
    take_step, whole = ladder.Ladder.take_step, icipt2.run(settings | {"accuracy": 1e-3})

    def first_only(self, cmin):
        if self.index:
            raise Stopped("by the test")
        take_step(self, cmin)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(ladder.Ladder, "take_step", first_only)
        icipt2.run(settings | {"cmin": 1e-3, "output": tmp_path / "job.h5"})
    found = icipt2.run(settings | {"accuracy": 1e-3, "output": tmp_path / "job.h5"})
    assert found.warnings == whole.warnings
    assert_close([state.energy for state in found.states], [state.energy for state in whole.states], 1e-8)


def drawn_job(random):
    accuracy, shared, casscf, dynamic, coupled, properties = random.random(6) < 0.5
    settings = {"molecule": RADICAL | {"orbitals": "casscf" if casscf else "scf"}, "orbitals": {"shared": bool(shared)}}
    settings |= {"states": [{"irrep": "B1"}, {"irrep": "B2"}], "properties": bool(properties)}
    settings |= {"accuracy": 1e-4} if accuracy else {"cmin": [3e-3, 1e-3, 3e-4]}
    return settings | {"dynamic": bool(dynamic), "spin_orbit": bool(coupled)}


def numbers_of(results):
    found = [*energies(results, "e_var")[:, 0], *(state.best_energy for state in results.states)]
    found += [level.energy for level in results.spin_orbit.levels] if results.spin_orbit else []
    return found, [part for state in results.states for part in state.dipole or []]


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, *(seed for seed in range(1, 10))])
def test_a_drawn_job_that_is_stopped_at_drawn_moments_ends_as_the_unbroken_one(tmp_path, monkeypatch, seed):
    """Both go on from one SCF, whose last digits depend on the threads."""
    random = np.random.default_rng(seed)
    settings = drawn_job(random) | {"output": tmp_path / "job.h5"}
    stopped(monkeypatch, settings, 2)
    with monkeypatch.context() as patch:
        saves = stop_at(patch, -1)
        expected = icipt2.run(settings | {"output": shutil.copy(settings["output"], tmp_path / "unbroken.h5")})
    for count in 2 + random.integers(len(saves) // 5, size=4):
        stopped(monkeypatch, settings, count)
    found = icipt2.run(settings)
    assert [len(state.steps) for state in found.states] == [len(state.steps) for state in expected.states]
    # A continued CASSCF has lost its curvatures, so it reaches the same minimum by other steps.
    tolerance = 2e-6 if found.casscf else 1e-8
    for ours, theirs, factor in zip(numbers_of(found), numbers_of(expected), (1, 100), strict=True):
        assert_close(ours, theirs, factor * tolerance)


def test_a_released_molecules_checkpoint_continues_and_guards_its_input(tmp_path):
    """That release knew the molecule by another digest, and did not record its files."""
    shutil.copy(DATA / "format-3-finished.h5", output := tmp_path / "job.h5")
    write_input(tmp_path)
    with pytest.raises(InputError, match="would overwrite"):
        export(output, 0, {"csfs": tmp_path / "job.yaml"}, 0, Listener())
    export(output, 0, {"molden": tmp_path / "out"}, 0, Listener())
    assert "[MO]" in (tmp_path / "out").read_text()
