"""Stopped, killed and extended runs end where an uninterrupted one does."""

import itertools
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import icipt2
from icipt2 import InputError, Stopped
from icipt2.errors import OutOfMemory
from icipt2.files import background
from icipt2.files.checkpoint import read_checkpoint
from icipt2.runtime.communicator import Communicator
from icipt2.workflow import ladder, recorder
from tests.support import C2, H2O, H2O_DZ, ICIPT2, assert_close, command, energies, json_energies, run, write_input

JOBS = {
    "optimized": {
        "integrals": C2,
        "states": [{"roots": 2}, {"multiplicity": 3, "irrep": "lowest"}],
        "cmin": [2e-3, 1e-4],
    },
    "shared": {"integrals": H2O, "states": [{}, {"multiplicity": 3}], "cmin": 5e-4, "orbitals": {"shared": True}},
    "dynamic": {"integrals": H2O, "cmin": [1e-3, 2e-4], "orbitals": {"schedule": "dynamic"}},
    "sampled": {"integrals": H2O_DZ, "cmin": [3e-4, 1e-4], "orbitals": {"kind": "input"}, "pt2": {"error": 2e-5}},
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.long
def test_stopping_after_every_piece_of_work(tmp_path, monkeypatch, name):
    expected, settings = icipt2.run(JOBS[name]), JOBS[name] | {"output": tmp_path / "job.h5"}
    save, saves = recorder.Recorder.save, []

    def save_then_stop(self, required):
        save(self, required)
        saves.append(required)
        if len(saves) == 2:  # the first is that of the start
            os.kill(os.getpid(), signal.SIGUSR1)

    monkeypatch.setattr(recorder.Recorder, "save", save_then_stop)
    inside_pt2 = False
    for stops in itertools.count():
        saves.clear()
        try:
            results = icipt2.run(settings | {"threads": 1 + stops % 2})
            break
        except Stopped:
            assert stops < 200
            steps = read_checkpoint(tmp_path / "job.h5").entries[0].steps
            inside_pt2 |= any(step.class_sums and not step.correction for step in steps)
    assert stops > 8
    assert inside_pt2 or name != "sampled"
    for field in ("e_var", "e_total", "n_csf"):
        assert_close(energies(results, field), energies(expected, field), 1e-8)


@pytest.mark.long
def test_stopping_inside_kernels(tmp_path, monkeypatch):
    """The signal comes just before the n-th kernel, which so returns an unfinished result."""
    expected, settings = icipt2.run(JOBS["sampled"]), JOBS["sampled"] | {"output": tmp_path / "job.h5"}
    check, countdown = Communicator.check_stop, [0]

    def check_then_stop(self):
        check(self)
        countdown[0] -= 1
        if countdown[0] == 0:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Communicator, "check_stop", check_then_stop)
    for countdown[0] in (3, 60, 7, 11, 20, 2, 30, 1, 5):
        try:
            icipt2.run(settings)
        except Stopped:
            assert not icipt2.load(tmp_path / "job.h5").finished
    countdown[0] = 0
    assert_close(energies(icipt2.run(settings)), energies(expected), 1e-8)


def test_work_goes_on_beside_a_slow_checkpoint_and_leaves_it_alone(tmp_path, monkeypatch):
    written, write, correct = [], background.extend_checkpoint, ladder.correct
    has_begun, has_ended = threading.Event(), threading.Event()

    def slow_write(file, record, results):
        if steps := len(record.entries[0].finished_steps):
            has_begun.set()
            assert has_ended.wait(60)
        written.append((steps, len(record.entries[0].finished_steps)))
        write(file, record, results)

    def correct_in_turn(engine, step, *arguments):
        assert step.cmin == 1e-2 or has_begun.wait(60)
        if step.cmin == 1e-3:
            has_ended.set()
        return correct(engine, step, *arguments)

    monkeypatch.setattr(background, "extend_checkpoint", slow_write)
    monkeypatch.setattr(ladder, "correct", correct_in_turn)
    results = icipt2.run({"integrals": H2O, "cmin": [1e-2, 5e-3, 3e-3, 1e-3], "output": tmp_path / "job.h5"})
    assert all(before == after for before, after in written)
    assert {1, 4} <= {steps for steps, _ in written} <= {0, 1, 3, 4}
    assert icipt2.load(tmp_path / "job.h5") == results


KILLER = """
import os, sys
from icipt2 import cli
from icipt2.workflow import recorder
from icipt2.files.atomic import PatientFile

left, write, recorder.SAVING_SHARE = int(sys.argv.pop()), PatientFile.write, 1e9
def write_or_die(self, data):
    global left
    left -= 1
    if left == 0:
        os.kill(os.getpid(), 9)
    return write(self, data)
PatientFile.write = write_or_die
cli.main()
"""


@pytest.mark.long
def test_sigkill_in_the_middle_of_writing(tmp_path):
    path = write_input(tmp_path, H2O, cmin=[1e-3, 3e-4, 1e-4])
    expected = command("run", path, "--json", "--set", "output=other.h5")
    for writes in 60 + np.random.default_rng(0).integers(200, size=5):
        killed = subprocess.run([sys.executable, "-c", KILLER, "run", path, str(writes)], capture_output=True)
        assert killed.returncode == -signal.SIGKILL
        assert not read_checkpoint(tmp_path / "job.h5").finished
    assert_close(json_energies(command("run", path, "--json")), json_energies(expected), 1e-8)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGINT])
def test_signals_save_and_exit_with_75(tmp_path, number):
    path = write_input(tmp_path, H2O_DZ, cmin=[1e-2, 1e-6], orbitals={"kind": "input"})
    with subprocess.Popen([*ICIPT2, "run", path], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "E_total" in line)
        process.send_signal(number)
        assert "run the same command again" in process.stderr.read()
    assert process.returncode == 75
    assert len(icipt2.load(tmp_path / "job.h5").states[0].steps) == 1


@pytest.mark.long
def test_time_limit(tmp_path):
    path = write_input(tmp_path)
    command("run", path, "--time-limit", "0:00:00", status=75)
    assert "Not finished" in command("show", tmp_path / "job.h5").stdout
    assert "Extrapolated" in command("run", path, "--time-limit", "1-00:00:00").stdout


@pytest.mark.long
def test_appending_steps_and_tightening_pt2(tmp_path):
    output, final = tmp_path / "job.h5", {"cmin": [3e-4, 1e-4], "pt2": {"error": 2e-6}}
    run(H2O_DZ, cmin=3e-4, pt2=False, output=output)
    first = run(H2O_DZ, cmin=[3e-4, 1e-4], pt2={"error": 1e-4}, output=output)
    extended = run(H2O_DZ, output=output, memory="3GB", **final)
    assert energies(first, "e_pt2_error").max() > 2e-6 >= energies(extended, "e_pt2_error").max()
    assert extended.states[0].steps[1].seconds.variational == first.states[0].steps[1].seconds.variational
    assert_close(energies(extended), energies(run(H2O_DZ, **final)), 1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"integrals": H2O}, "the integrals differ"),
        ({"cmin": [2e-2, 1e-2]}, r"cmin has reached \[0.01\]"),
        ({"states": {"roots": 2}}, "states.0.roots is 1 there and 2 here"),
        ({"pt2": {"cutoff": 0}}, "pt2.cutoff"),
        ({"pt2": False}, "pt2"),
        ({"orbitals": {"kind": "natural"}}, "orbitals.kind is input there"),
        ({"symmetry": False}, "symmetry"),
    ],
)
def test_another_calculation_is_refused_unless_fresh(tmp_path, change, message):
    settings = {"integrals": C2, "cmin": 1e-2, "orbitals": {"kind": "input"}, "output": tmp_path / "job.h5"}
    icipt2.run(settings)
    before = settings["output"].read_bytes()
    with pytest.raises(InputError, match=f"{message}.*--fresh"):
        icipt2.run(settings | change)
    assert settings["output"].read_bytes() == before
    assert icipt2.run(settings | change, fresh=True).finished


@pytest.mark.long
def test_no_extrapolation_while_pt2_is_still_being_added(tmp_path):
    path = write_input(tmp_path, pt2=False)
    command("run", path)
    command("run", path, "--set", "pt2=true", "--time-limit", "0:00:00", status=75)
    assert icipt2.load(tmp_path / "job.h5").states[0].extrapolation is None


def test_the_analysis_follows_a_step_that_is_finished_later(tmp_path, monkeypatch):
    settings, correct = {"accuracy": 1e-3, "output": tmp_path / "job.h5"}, ladder.correct

    def short_of_memory(engine, step, *others):
        if step.cmin < 2.5e-4:
            raise OutOfMemory("no room")
        return correct(engine, step, *others)

    with monkeypatch.context() as patch:
        patch.setattr(ladder, "correct", short_of_memory)
        assert len(run(H2O, **settings).states[0].steps) == 4
    found, expected = (results.states[0].analysis for results in (run(H2O, **settings), run(H2O, accuracy=1e-3)))
    assert_close(found.natural_occupations, expected.natural_occupations, 1e-9)


def test_a_job_stopped_in_pt2_tells_what_it_knows(tmp_path, monkeypatch):
    settings, keep = JOBS["sampled"] | {"cmin": 1e-4, "output": tmp_path / "job.h5"}, ladder.Ladder.keep_progress

    def keep_then_stop(self, step, states, progress):
        keep(self, step, states, progress)
        if progress:
            os.kill(os.getpid(), signal.SIGUSR1)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(ladder.Ladder, "keep_progress", keep_then_stop)
        icipt2.run(settings)
    (pending,) = icipt2.load(settings["output"]).pending
    assert "E_total so far" in command("show", settings["output"]).stdout
    results = icipt2.run(settings)
    step = results.states[0].steps[0]
    assert (pending.e_var, pending.n_csf, results.pending) == (step.e_var, step.n_csf, [])
    assert abs(pending.e_total - step.e_total) < 4 * np.hypot(pending.e_pt2_error, step.e_pt2_error)
