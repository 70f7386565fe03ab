import importlib.util
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import H2O, H2O_DZ, ICIPT2, assert_close, command, json_energies, write_input

ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "^tcp,openib",
    "OMP_NUM_THREADS": "1",
}
needs_mpi = pytest.mark.skipif(
    not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")) and not os.environ.get("ICIPT2_REQUIRE_MPI"),
    reason="needs mpirun and mpi4py",
)


def on_ranks(ranks, *arguments, **options):
    return command(*arguments, launcher=["mpirun", "-n", str(ranks)], env=ENVIRONMENT, **options)


def script_on_ranks(ranks, script, *arguments):
    launch = ["mpirun", "-n", str(ranks), sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(launch, capture_output=True, text=True, env=os.environ | ENVIRONMENT, timeout=200)


@needs_mpi
@pytest.mark.parametrize(
    "settings",
    [
        {
            "integrals": H2O_DZ,
            "cmin": [1e-3, 2e-4],
            "states": [{}, {"multiplicity": 3, "irrep": 2}],
            "orbitals": {"kind": "natural", "cmin": 1e-3},
            "pt2": {"error": 5e-5},
        },
        {"integrals": H2O, "cmin": 1e-2, "states": {"roots": 2}, "method": "sdsci"},
    ],
)
@pytest.mark.long
def test_ranks_do_not_change_the_energies(tmp_path, settings):
    path = write_input(tmp_path, **settings)
    one, two, three = (json_energies(on_ranks(ranks, "run", path, "--json", "--fresh")) for ranks in (1, 2, 3))
    assert_close([two, three], [one, one], 1e-8)


@needs_mpi
@pytest.mark.long
def test_ranks_share_the_families(tmp_path):
    script = """
from icipt2 import cli
from icipt2.method.solver import hamiltonian, layout
hamiltonian.choose_layout = lambda *_: layout.Layout(families=True)
cli.main()
"""
    path = write_input(tmp_path, H2O_DZ, cmin=5e-5, orbitals={"kind": "input"}, pt2=False)
    one, three = (json_energies(script_on_ranks(ranks, script, "run", path, "--json", "--fresh")) for ranks in (1, 3))
    assert_close(three, one, 1e-8)


@needs_mpi
@pytest.mark.long
def test_a_checkpoint_from_two_ranks_continues_on_one(tmp_path):
    path = write_input(tmp_path, H2O, cmin=[1e-3, 1e-4], orbitals={"kind": "optimized"})
    on_ranks(2, "run", path, "--time-limit", "0:00:00", status=75)
    assert "2 rank(s)" in on_ranks(2, "run", path, "--set", "cmin=1e-3").stderr
    continued = command("run", path, "--json")
    assert "continuing" in continued.stderr
    assert_close(json_energies(continued), json_energies(command("run", path, "--json", "--fresh")), 1e-8)


@needs_mpi
@pytest.mark.parametrize("change", ["cmim=1", "output=missing/job.h5"])
def test_bad_input_is_told_once(tmp_path, change):
    assert on_ranks(3, "run", write_input(tmp_path), "--set", change, status=2).stderr.count("error: ") == 1


@needs_mpi
@pytest.mark.long
def test_an_error_on_one_rank_ends_them_all(tmp_path):
    script = """
from icipt2 import cli
from icipt2.workflow import corrections
from icipt2.runtime.launch import connect
def no_memory(*_, **__):
    raise MemoryError
if connect().rank == 1:
    corrections.pt2 = no_memory
cli.main()
"""
    done = script_on_ranks(2, script, "run", write_input(tmp_path))
    assert done.returncode == 1
    assert done.stderr.count("error: the system refused memory") == 1


@needs_mpi
def test_the_communicator():
    script = """
import numpy as np
from icipt2.runtime.launch import connect
ranks = connect()
ranks.piece = 7
assert (ranks.sum(np.arange(30.0).reshape(5, 6) * (ranks.rank + 1)) == 6 * np.arange(30).reshape(5, 6)).all()
rows = np.arange(20.0).reshape(2, 10)
own = ranks.sum_to_stretches(rows * (ranks.rank + 1))
assert (own == 6 * rows[:, ranks.stretch(10)]).all() and (ranks.join_stretches(own, 10) == 6 * rows).all()
assert ranks.largest(ranks.rank) == 2
hands = ranks.gather([index for hand in ranks.deal(50, 3) for index in range(50)[hand]])
assert sorted(sum(hands, [])) == list(range(50))
"""
    done = script_on_ranks(3, script)
    assert done.returncode == 0, done.stderr


def test_several_ranks_without_mpi4py_do_not_run_copies(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    launched = {"PYTHONPATH": str(tmp_path), "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    assert 'pip install ".[mpi]"' in command("run", write_input(tmp_path), status=2, env=launched).stderr
    assert not (tmp_path / "job.h5").exists()


@needs_mpi
@pytest.mark.long
def test_a_molecule_on_unequal_ranks(tmp_path):
    molecule = {"atoms": "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "basis": "6-31g"}
    path = write_input(tmp_path, molecule=molecule, cmin=[1e-3, 1e-5], orbitals={"kind": "input"})
    arguments = ["run", path, "--json", "--fresh", "--set", "integrals="]
    other_rank = [":", "-n", "1", *ICIPT2, *arguments, "--threads", "2", "--memory", "300MB"]
    assert_close(json_energies(on_ranks(1, *arguments, *other_rank)), json_energies(command(*arguments)), 1e-7)
