"""Extended molecules, whose most compact orbitals mix irreps."""

import shutil

import numpy as np
import pytest
from pyscf import fci
from pyscf.tools import molden

import icipt2
from icipt2 import Stopped
from icipt2.files.checkpoint import read_checkpoint
from icipt2.files.exports import Exported
from icipt2.files.fcidump import read_fcidump
from icipt2.method.orbitals.carrying import has_irrep
from icipt2.method.orbitals.strategies import UNSYMMETRIC_BONDS
from icipt2.model.integrals import subgroup_irreps
from icipt2.runtime.listener import Listener
from icipt2.workflow import ladder, recorder
from icipt2.workflow.exporting import export
from tests.support import DATA, assert_close, energies

# The pi space of octatetraene in STO-3G, in C2h.
OCTATETRAENE = DATA / "octatetraene.fcidump"
HYDROGENS = {"atoms": [f"H {2.2 * (at // 2) + 0.74 * (at % 2)} 0 0" for at in range(8)], "basis": "sto-3g"}


def mixes_irreps(path):
    record = read_checkpoint(path)
    return len(set(subgroup_irreps(record.irreps, record.entries[0].steps[-1].rotation))) < 8


def exact(integrals, irrep, roots=1):
    solver = fci.addons.fix_spin_(fci.direct_spin1_symm.FCI(), ss=0).set(orbsym=integrals.irreps, wfnsym=irrep)
    arguments = integrals.one_electron, integrals.unpacked(), 8, 8
    return np.atleast_1d(solver.kernel(*arguments, nroots=roots, tol=1e-12)[0]) + integrals.core_energy


@pytest.mark.parametrize("seed", range(5))
def test_mixed_irreps_multiply_as_a_subgroups(seed):
    random, irreps = np.random.default_rng(seed), np.arange(8, dtype=np.uint8)
    rotation, (first, second) = np.eye(8), random.choice(8, 2, replace=False)
    rotation[np.ix_([first, second], [first, second])] = [[0.8, 0.6], [-0.6, 0.8]]
    labels = subgroup_irreps(irreps, rotation)
    assert labels[first] == labels[second]
    assert len(set(labels)) == 4
    assert np.array_equal(labels[irreps[:, None] ^ irreps], labels[labels[:, None] ^ labels])


def test_bond_orbitals_save_csfs_and_keep_the_limit_and_the_irrep(tmp_path):
    settings = {"integrals": OCTATETRAENE, "cmin": [1e-3, 1e-9], "output": tmp_path / "job.h5"}
    free = icipt2.run(settings).states[0]
    assert mixes_irreps(settings["output"])
    held = icipt2.run(settings | {"orbitals": {"symmetric": True}}, fresh=True).states[0]
    assert not mixes_irreps(settings["output"])
    assert free.steps[0].n_csf < 0.7 * held.steps[0].n_csf
    assert (free.irrep, held.irrep) == (1, 1)
    assert_close([free.energy, held.energy], exact(read_fcidump(OCTATETRAENE).integrals, 0)[0], 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("excited", "roots"), [(True, 1), (False, 3)])
def test_a_lower_state_of_another_irrep_takes_no_roots_place(excited, roots):
    integrals = read_fcidump(OCTATETRAENE).integrals
    irrep = int(np.bitwise_xor.reduce(np.unique(integrals.irreps))) * excited
    results = icipt2.run(
        {"integrals": OCTATETRAENE, "cmin": [1e-3, 1e-9], "states": {"irrep": irrep + 1, "roots": roots}}
    )
    assert_close(energies(results)[:, -1], exact(integrals, irrep, roots + 2)[:roots], 1e-7)


def test_characters_tell_the_irrep_in_orbitals_that_have_none(tmp_path):
    icipt2.run({"integrals": OCTATETRAENE, "cmin": 1e-3, "output": tmp_path / "job.h5"})
    record = read_checkpoint(tmp_path / "job.h5")
    step, other = record.entries[0].steps[0], int(np.bitwise_xor.reduce(np.unique(record.irreps)))
    assert [has_irrep(step.wave, step.rotation, record.irreps, irrep) for irrep in (0, other)] == [True, False]


def test_a_state_that_leaves_its_irrep_starts_again_in_symmetric_orbitals_also_across_a_stop(tmp_path, monkeypatch):
    settings = {"integrals": OCTATETRAENE, "cmin": [1e-3, 3e-4, 1e-4], "output": tmp_path / "job.h5"}
    expected = icipt2.run(settings | {"orbitals": {"symmetric": True}, "output": tmp_path / "symmetric.h5"})
    save = recorder.Recorder.save

    def stop_in_new_trials(self, required):
        if self.record.entries[0].trials[:1] and self.record.entries[0].trials[0].name == UNSYMMETRIC_BONDS:
            save(self, True)
            raise Stopped("by the test")

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(recorder.Recorder, "save", stop_in_new_trials)
        patch.setattr(ladder.Ladder, "keeps_irrep", lambda _, step: step.cmin > 5e-4)
        icipt2.run(settings)
    assert not read_checkpoint(settings["output"]).entries[0].steps
    assert_close(energies(icipt2.run(settings), "e_var"), energies(expected, "e_var"), 1e-9)


def test_the_exported_hamiltonian_has_the_labels_that_its_orbitals_keep(tmp_path):
    found = icipt2.run({"integrals": OCTATETRAENE, "cmin": [1e-3, 1e-9], "output": tmp_path / "job.h5"})
    assert mixes_irreps(tmp_path / "job.h5")
    export(tmp_path / "job.h5", 0, {"fcidump": tmp_path / "out"}, 0, Listener())
    again = icipt2.run({"integrals": tmp_path / "out", "cmin": 0, "orbitals": {"kind": "input"}})
    assert_close(again.states[0].energy, found.states[0].energy, 1e-8)
    assert not again.warnings
    record, source = read_checkpoint(tmp_path / "job.h5"), read_fcidump(OCTATETRAENE).integrals
    record.entries[0].irrep = int(np.bitwise_xor.reduce(np.unique(source.irreps)))
    Exported(record, 0, [0]).write_fcidump(tmp_path / "odd", source)
    assert (tmp_path / "odd").read_text() == (tmp_path / "out").read_text()


@pytest.mark.long
def test_natural_orbitals_and_nevpt2_are_those_of_the_symmetric_run(tmp_path):
    molecule = HYDROGENS | {"basis": "6-31g", "active": {"electrons": 8, "orbitals": 8}}
    settings, found = {"molecule": molecule, "cmin": [1e-3, 1e-9], "dynamic": {"error": 0}}, []
    for symmetric in (False, True):
        output = tmp_path / f"{symmetric}.h5"
        state = icipt2.run(settings | {"orbitals": {"symmetric": symmetric}, "output": output}).states[0]
        assert mixes_irreps(output) != symmetric
        export(output, 0, {"molden": tmp_path / f"{symmetric}.molden"}, 0, Listener())
        found.append((state.dynamic.total, *molden.load(str(tmp_path / f"{symmetric}.molden"))[3:5]))
    assert_close(found[0][0], found[1][0], 1e-7)
    assert_close(found[0][1], found[1][1], 1e-5)
    assert list(found[0][2]) == list(found[1][2])


def test_a_checkpoint_in_bond_orbitals_continues(tmp_path):
    shutil.copy(DATA / "format-4-bonds.h5", output := tmp_path / "job.h5")
    assert mixes_irreps(output)
    state = icipt2.run({"integrals": OCTATETRAENE, "accuracy": 1e-6, "output": output}).states[0]
    assert_close(state.energy, exact(read_fcidump(OCTATETRAENE).integrals, 0)[0], 1e-6)
