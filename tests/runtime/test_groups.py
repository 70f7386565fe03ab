import json
import threading

import numpy as np
import pytest

import icipt2
from icipt2.errors import InputError, Stopped
from icipt2.runtime import groups
from icipt2.runtime.groups import in_groups, map_side_by_side, plan_groups
from icipt2.runtime.resources import Resources
from tests.support import C2, H2O, assert_close, command, energies, write_input

AMPLE = 64 << 30


@pytest.fixture(autouse=True)
def unbound_threads(monkeypatch):
    for name in groups.BINDING_VARIABLES:
        monkeypatch.delenv(name, raising=False)


def test_threads_split_only_for_small_jobs_that_fit(monkeypatch):
    small, large = (dict.fromkeys(range(8), size) for size in (1e5, 1e7))
    assert sorted(plan_groups(small, Resources(64, AMPLE))) == [[job] for job in range(8)]
    assert not plan_groups(large, Resources(64, AMPLE))
    assert not plan_groups(small, Resources(64, 500 << 20))
    for sizes in np.random.default_rng(0).lognormal(8, 3, (50, 5)):
        assert not plan_groups(dict(enumerate(sizes)), Resources(2, AMPLE)) or sizes.sum() < 5e4
    monkeypatch.setenv("OMP_PROC_BIND", "spread")
    assert not plan_groups(small, Resources(64, AMPLE))


def test_groups_of_threads_run_at_once_and_divide_the_budget():
    whole, meeting = Resources(7, AMPLE), threading.Barrier(3, timeout=60)
    found = in_groups(whole, 3, lambda own, _: (meeting.wait(), own.threads, own.free_bytes(0))[1:])
    assert [threads for threads, _ in found] == [3, 2, 2]
    assert sum(free for _, free in found) == pytest.approx(whole.free_bytes(0), rel=0.01)
    assert map_side_by_side(Resources(64, AMPLE), [1e4, 3e4, 2e4, 1e4], lambda _, job: -job) == [0, -1, -2, -3]


def test_an_error_in_any_group_outranks_a_stop():
    def work(_, group):
        raise [Stopped, Stopped, InputError][group]("by the test")

    with pytest.raises(InputError):
        in_groups(Resources(3, AMPLE), 3, work)


@pytest.mark.long
@pytest.mark.parametrize("integrals", [C2, H2O], ids=["C2", "water"])
def test_groups_of_threads_change_neither_a_spectrum_nor_its_search(monkeypatch, integrals):
    states = [{"irrep": "all", "roots": 4}, {"multiplicity": 3, "irrep": "lowest"}]
    settings = {"integrals": integrals, "states": states, "cmin": [5e-3, 2e-3], "threads": 3}
    monkeypatch.setattr(groups, "JOBS", groups.JobModel(least_thread_gain=np.inf))
    in_turn, callers = icipt2.run(settings), set()
    monkeypatch.setattr(groups, "JOBS", groups.JobModel(least_thread_gain=1e-3))
    use_threads = groups.kernels.use_threads
    monkeypatch.setattr(groups.kernels, "use_threads", lambda n: callers.add(threading.get_ident()) or use_threads(n))
    side_by_side = icipt2.run(settings)
    assert len(callers) > 1
    assert_close(energies(side_by_side), energies(in_turn), 1e-8)
    assert [each.irrep for each in side_by_side.runners_up] == [each.irrep for each in in_turn.runners_up]


def test_every_group_s_steps_are_told_and_saved(tmp_path):
    path = write_input(tmp_path, states=[{"irrep": irrep} for irrep in (1, 2, 3, 4)], cmin=1e-2, threads=8)
    done = command("run", path, "--json", "--memory", "8GB")
    assert "groups of threads take 4 steps" in done.stderr
    assert done.stderr.count("E_total") == len(json.loads(done.stdout)["states"]) == 4
    assert len(icipt2.load(tmp_path / "job.h5").states) == 4
