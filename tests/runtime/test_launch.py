import os

import pytest

import icipt2
from icipt2.runtime import launch
from icipt2.runtime.launch import Launch, connect, launched_as
from icipt2.runtime.resources import Resources
from tests.support import C2, command, write_input

SRUN = {"SLURM_STEP_NUM_TASKS": "7", "SLURM_PROCID": "5", "SLURM_STEP_TASKS_PER_NODE": "2(x2),3", "SLURM_NODEID": "2"}
SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000", "PMIX_RANK": "0"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM", "OMPI_COMM", "PMI", "PALS", "MPI_"))]:
        monkeypatch.delenv(name)
    return lambda variables: [monkeypatch.setenv(*item) for item in variables.items()]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, Launch()),
        (SRUN, Launch(7, 5, 3)),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0", "PMIX_RANK": "0"}, Launch()),
        (SHELL, Launch()),
        (SHELL | OPEN_MPI, Launch(4, 1, 2)),
        (SHELL | {"PMI_SIZE": "3", "PMI_RANK": "2", "MPI_LOCALNRANKS": "3"}, Launch(3, 2, 3)),
        ({"PMIX_RANK": "3"}, Launch(None, 3)),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "8"}, Launch(None, 0, 8)),
    ],
)
def test_launchers(environment, variables, expected):
    environment(variables)
    assert launched_as() == expected


def test_a_rank_that_mpi_does_not_see_is_refused(environment, monkeypatch):
    monkeypatch.setattr(launch, "_world", launch.Communicator)
    environment({"PALS_RANKID": "2"})
    with pytest.raises(icipt2.InputError, match="started on several ranks, but MPI sees 1"):
        connect()


def test_the_flags_override_the_launcher(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    path, without = write_input(tmp_path, cmin=1e-2), {"PYTHONPATH": str(tmp_path)}
    assert "1 rank(s)" in command("run", path, "--no-mpi", env=without | OPEN_MPI).stderr
    assert "--mpi was given, but mpi4py" in command("run", path, "--mpi", env=without, status=2).stderr


def test_comm_must_be_a_communicator():
    with pytest.raises(icipt2.InputError, match="comm is 'self'"):
        icipt2.run({"integrals": C2}, comm="self")


def test_hands_follow_the_threads_and_then_the_speeds():
    ranks = launch.Communicator()
    ranks.gather = lambda _: [1, 3]
    resources = Resources(1, 0, ranks)

    def hands():
        return [resources.share_of(80) for ranks.rank in range(2)]

    assert hands() == [slice(0, 20), slice(20, 80)]
    resources.learn_speeds([20, 60], [0.001, 0.009])
    assert hands() == [slice(0, 20), slice(20, 80)]
    resources.learn_speeds([20, 60], [1.0, 3.0])
    assert hands() == [slice(0, 30), slice(30, 80)]


@pytest.mark.parametrize(
    ("ancestors", "expected"),
    [
        ([("bash", 34816), ("slurmstepd", 0)], Launch()),
        ([("slurmstepd", 0)], Launch(4, 0)),
        ([("job (2).sh", 0), ("slurmstepd: [1.", 0)], Launch(4, 0)),
        ([("bash", 34816)], Launch()),
        ([("job.sh", 0)], Launch(4, 0)),
    ],
)
def test_a_second_srun_is_told_from_the_shell_of_the_first(tmp_path, monkeypatch, environment, ancestors, expected):
    """Each process has a name and a terminal. Where Slurm's is not among them, /proc hides it."""
    for number, (name, terminal) in enumerate([("icipt2", ancestors[0][1]), *ancestors], 10):
        (folder := tmp_path / ("self" if number == 10 else str(number))).mkdir()
        (folder / "stat").write_text(f"{number} ({name}) S {number + 1} 1 1 {terminal} -1")
    monkeypatch.setattr(launch, "PROCESSES", tmp_path)
    environment(SHELL)
    assert launched_as() == expected
