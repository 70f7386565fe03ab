"""How a job divides its effort, and what it says of the effort to come."""

from dataclasses import replace

import numpy as np
import pytest

import icipt2
from icipt2.files.checkpoint import read_checkpoint
from icipt2.input.problem import resolve
from icipt2.input.yaml_input import read_input
from icipt2.method.pt2 import levels
from icipt2.runtime.communicator import Communicator
from icipt2.runtime.listener import Listener
from icipt2.workflow.forecast import forecast
from icipt2.workflow.job import load_source, resources_for
from icipt2.workflow.summary import summarize
from tests.support import C2, H2O, H2O_DZ, N2_STRETCHED, assert_close, energies, run


def targets(path):
    return np.array([step.correction.target for step in read_checkpoint(path).entries[0].steps])


def test_a_ladders_pt2_error_follows_its_pt2_energy_unless_it_is_given(tmp_path):
    settings = {"cmin": [4e-3, 2e-3, 1e-3], "output": tmp_path / "job.h5"}
    e_pt2 = -energies(run(N2_STRETCHED, **settings), "e_pt2")[0]
    assert (targets(settings["output"]) > 1e-5).all()
    assert (targets(settings["output"]) < 0.01 * e_pt2).all()
    run(N2_STRETCHED, pt2={"error": 1e-5}, **settings)
    assert (targets(settings["output"]) == 1e-5).all()


def test_a_single_threshold_keeps_the_fine_pt2_error(tmp_path):
    run(C2, cmin=1e-2, output=tmp_path / "job.h5")
    assert targets(tmp_path / "job.h5").tolist() == [1e-5]


def test_an_accuracy_is_reached_and_the_papers_line_is_reported_beside_it():
    state = icipt2.run({"integrals": H2O, "accuracy": 1e-5}).states[0]
    assert abs(state.energy - -76.1223049687) < state.extrapolation.error <= 1e-5
    line = np.polyfit([-step.e_pt2 for step in state.steps[-6:]], [step.e_total for step in state.steps[-6:]], 1)
    assert_close([state.paper_line.slope, state.paper_line.energy], line, 1e-8)


def test_ending_a_step_early_gives_about_the_space_of_the_papers_flowchart():
    early, whole = (
        run(H2O_DZ, cmin=2e-4, pt2=False, **more).states[0].steps[0]
        for more in ({}, {"selection": {"similarity": 0.95}})
    )
    assert 0.97 < early.n_csf / whole.n_csf < 1.1
    assert_close(early.e_var, whole.e_var, 2e-4)


def test_the_time_left_follows_the_growth_of_the_steps_and_counts_other_entries(tmp_path):
    run(H2O_DZ, cmin=[1e-3, 5e-4, 2.5e-4], pt2=False, output=tmp_path / "job.h5")
    record = read_checkpoint(tmp_path / "job.h5")
    assert summarize(record).seconds_left is None
    record.finished, record.settings["cmin"], steps = False, [1e-3, 5e-4, 2.5e-4, 6.25e-5], record.entries[0].steps
    for step in steps:
        step.variational_seconds, step.pt2_seconds = 1.0, 0.0
    growth = len(steps[2].wave.space) / len(steps[0].wave.space)
    assert_close(summarize(record).seconds_left, growth, 1e-9)
    record.entries.append(replace(record.entries[0], steps=[]))
    assert_close(summarize(record).seconds_left, 2 * growth + 3, 1e-9)


@pytest.mark.long
def test_the_time_left_of_pt2_counts_the_classes_that_its_sample_will_still_need(monkeypatch):
    """With a class for a second, so that no clock is read."""
    said, evaluated, estimate = [], [], levels.running_estimate

    def counting(chosen, *arguments):
        if progress := estimate(chosen, *arguments):
            said.append(progress.seconds_left)
            evaluated.append(sum(len(level.known()) * len(level.screenings) for level in chosen))
        return progress

    monkeypatch.setattr("icipt2.method.pt2.running_estimate", counting)
    monkeypatch.setattr(levels.Classes, "seconds_for", lambda self, *which: len(self.missing(*which)))
    run(N2_STRETCHED, cmin=3e-4, pt2={"error": 6e-6}, threads=1)
    assert evaluated[-1] > 2 * evaluated[0]
    assert 0.5 < said[0] / (evaluated[-1] - evaluated[0]) < 2


@pytest.mark.long
@pytest.mark.parametrize(
    "settings", [{"integrals": H2O_DZ, "cmin": [1e-4]}, {"integrals": C2, "cmin": [0.5, 0], "pt2": False}]
)
def test_the_forecast_has_the_size_of_the_space(settings):
    given, origin = read_input(settings)
    with (resources := resources_for(given, Communicator(), Listener())).in_use():
        foretold = forecast(resolve(given, load_source(given, origin, resources), origin), 0, 0, resources)
    assert 1 / 3 < foretold[-1].n_csfs / icipt2.run(settings).states[0].steps[-1].n_csf < 3


@pytest.mark.long
def test_more_than_ninety_orbitals_are_optimized():
    molecule = {"atoms": "Li 0 0 0; H 0 0 1.6", "basis": {"Li": "cc-pvqz", "H": "aug-cc-pvqz"}}
    natural, optimized = (
        icipt2.run({"molecule": molecule, "cmin": 2e-3, "pt2": False, "orbitals": {"kind": kind}}).states[0].steps[0]
        for kind in ("natural", "optimized")
    )
    assert optimized.e_var < natural.e_var - 1e-3
    assert optimized.n_csf < 1.5 * natural.n_csf
