import json
import os
import re
import resource

import numpy as np
import pytest

import icipt2
from icipt2.errors import OutOfMemory
from icipt2.model.space import WaveFunction
from icipt2.runtime import limits
from tests.reference.builders import engine_for, random_integrals, some_of, space_of
from tests.reference.determinants import all_csfs
from tests.support import H2O_DZ, assert_close, command, json_energies, write_input


@pytest.fixture
def node(monkeypatch, tmp_path):
    """16 cores, of which this process may use 8, and no scheduler or cgroup yet."""
    for name in [
        name for name in os.environ if name.startswith(("SLURM", "OMP_", "NSLOTS", "NCPUS", "LSB", "PBS", "NHOSTS"))
    ]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIPS", tmp_path / "memberships")
    (tmp_path / "memberships").write_text("4:memory:/job/step\n0::/job/step\n")
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    return monkeypatch


def test_threads(node, tmp_path):
    assert (limits.default_threads(1), limits.default_threads(2), limits.default_threads(4)) == (8, 8, 4)
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    assert limits.default_threads(1) == 3
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert limits.default_threads(2, ranks_on_cores=2) == 4
    node.setenv("SLURM_CPUS_PER_TASK", "6")
    node.setenv("SLURM_NTASKS", "2")
    assert limits.default_threads(2) == 6
    node.setenv("OMP_NUM_THREADS", "5,1")
    assert limits.default_threads(1) == 5


@pytest.mark.parametrize(
    ("variables", "ranks", "expected"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_CPUS_ON_NODE": "4"}, 1, 4),
        ({"SLURM_NTASKS": "4", "SLURM_CPUS_ON_NODE": "4"}, 4, 1),
        ({"SLURM_CPUS_PER_TASK": "16", "SLURM_CPUS_ON_NODE": "16"}, 4, 4),
        ({"SLURM_CPUS_PER_TASK": "16"}, 4, 4),
        ({"SLURM_CPUS_PER_TASK": "16", "SLURM_CPUS_ON_NODE": "64"}, 4, 16),
        ({"PBS_NUM_PPN": "4"}, 1, 4),
        ({"LSB_DJOB_NUMPROC": "32", "LSB_MCPU_HOSTS": "a 8 b 8 c 8 d 8"}, 8, 1),
        ({"LSB_DJOB_NUMPROC": "14", "LSB_MCPU_HOSTS": "a 2 here.cluster 12"}, 2, 6),
        ({"NSLOTS": "32", "NHOSTS": "4"}, 2, 4),
    ],
)
def test_a_scheduler_s_share_of_a_large_node(node, variables, ranks, expected):
    node.setattr(os, "cpu_count", lambda: 64)
    node.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    node.setattr(limits.socket, "gethostname", lambda: "here")
    for item in variables.items():
        node.setenv(*item)
    assert limits.default_threads(ranks) == expected


def test_the_quota_of_an_older_cgroup(node, tmp_path):
    (tmp_path / "memberships").write_text("3:cpu,cpuacct:/job\n")
    for folder, quota in [(tmp_path / "cpu", -1), (tmp_path / "cpu" / "job", 200_000)]:
        folder.mkdir()
        (folder / "cpu.cfs_quota_us").write_text(f"{quota}\n")
        (folder / "cpu.cfs_period_us").write_text("100000\n")
    assert limits.default_threads(1) == 2


@pytest.mark.parametrize("limit", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_run_keeps_within_ulimit(tmp_path, limit):
    path = write_input(tmp_path, H2O_DZ, cmin=3e-4, orbitals={"kind": "input"}, threads=2)
    done = command("run", path, preexec_fn=lambda: resource.setrlimit(limit, (4 << 30, 4 << 30)))
    assert 2 < float(re.search(r"thread.*, ([0-9.]+) GB", done.stderr)[1]) < 3.9


def test_memory(node, tmp_path):
    node.setenv("SLURM_MEM_PER_CPU", "250")
    node.setenv("SLURM_CPUS_ON_NODE", "4")
    assert limits.default_memory(2) == int(0.9 * (1000 << 20)) // 2
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("500000000\n")
    assert limits.default_memory(1) == 450_000_000
    (tmp_path / "memory" / "job").mkdir(parents=True)
    (tmp_path / "memory" / "job" / "memory.limit_in_bytes").write_text("100000000\n")
    assert limits.default_memory(1) == 90_000_000


@pytest.mark.long
def test_a_small_budget_changes_nothing_but_the_time(tmp_path):
    path = write_input(tmp_path, H2O_DZ, cmin=[1e-4, 3e-5], orbitals={"kind": "input"}, pt2={"error": 1e-5})
    roomy, tight = (command("run", path, "--json", "--fresh", "--memory", size) for size in ("4GB", "148MB"))
    assert "recomputed" in tight.stderr
    assert "recomputed" not in roomy.stderr
    assert_close(json_energies(tight), json_energies(roomy), 1e-8)


@pytest.mark.long
def test_what_cannot_fit_stops_cleanly(tmp_path):
    path = write_input(tmp_path, H2O_DZ, cmin=[1e-2, 1e-6], orbitals={"kind": "input"}, memory="140MB")
    assert "needs a memory budget of at least" in command("run", path, status=1).stderr
    assert len(icipt2.load(tmp_path / "job.h5").states[0].steps) == 1


@pytest.mark.long
def test_accuracy_says_what_it_reached_at_the_memory_limit(tmp_path):
    path = write_input(
        tmp_path, H2O_DZ, cmin=None, accuracy=1e-8, orbitals={"kind": "input"}, pt2={"error": 1e-5}, memory="140MB"
    )
    results = json.loads(command("run", path, "--json").stdout)
    assert "stopped at the memory limit" in results["warnings"][-1]
    assert results["states"][0]["extrapolation"]["error"] > 1e-8


def test_a_table_of_moves_that_cannot_fit_is_refused(monkeypatch):
    space, _ = space_of(some_of(all_csfs(7, 6, 0), 50, 0))
    engine = engine_for(random_integrals(7, 0), space)
    monkeypatch.setattr(engine.resources, "free_bytes", lambda size: 1000)
    with pytest.raises(OutOfMemory, match="Exciting from 50 CSFs needs"):
        engine.excitations(WaveFunction(space, np.ones((1, 50)), np.zeros(1)), 0.0)
