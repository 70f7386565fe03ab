import gzip
import importlib.util
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import icipt2
from tests.support import C2, H2O, H2O_DZ, ICIPT2, assert_close, command, json_energies, run, write_input

# What two Debian nodes have between them: TCP, and no windows.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_osc": "^sm,ucx,pt2pt",
    "OMP_NUM_THREADS": "1",
}
MPIRUN = os.environ.get("ICIPT2_MPIRUN", "mpirun")
# MPICH's waiting ranks spin, so more of them than cores take minutes.
MOST_RANKS = int(os.environ.get("ICIPT2_MOST_RANKS", "4"))
needs_mpi = pytest.mark.skipif(
    not (shutil.which(MPIRUN) and importlib.util.find_spec("mpi4py")) and not os.environ.get("ICIPT2_REQUIRE_MPI"),
    reason="needs mpirun and mpi4py",
)


def on_ranks(ranks, *arguments, **options):
    return command(*arguments, launcher=[MPIRUN, "-n", str(ranks)], env=ENVIRONMENT, **options)


def script_on_ranks(ranks, script, *arguments):
    launch = [MPIRUN, "-n", str(ranks), sys.executable, "-c", script, *map(str, arguments)]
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
    one = json_energies(command("run", path, "--json", "--fresh", "--threads", "1"))
    assert_close(json_energies(on_ranks(MOST_RANKS, "run", path, "--json", "--fresh")), one, 1e-8)


@needs_mpi
@pytest.mark.long
def test_ranks_do_not_change_a_scan_of_spectra(tmp_path):
    molecule = {"atoms": ["B 0 0 0", "H 0 0 $r"], "basis": "6-31g"}
    states = [{"irrep": "all", "roots": 3}, {"term": "3Pi"}]
    document = {
        "scan": {"r": [1.2, 1.25, 0, 1.3, 1.4]},
        "molecule": molecule,
        "states": states,
        "accuracy": {"gaps": 0.01},
    }
    (path := tmp_path / "scan.yaml").write_text(json.dumps(document))
    arguments = "run", path, "--json", "--fresh"
    found = []
    for done in (command(*arguments, status=2), on_ranks(2, *arguments, status=2)):
        points = json.loads(done.stdout)["points"]
        assert "same place" in points.pop(2)["error"]
        found.append(
            [
                [(each["gap_ev"], each["character"]["singles"]) for each in point["results"]["states"]]
                for point in points
            ]
        )
    assert "groups of ranks take 4 points" in done.stderr
    assert_close(*found, 1e-6)


@pytest.mark.long
@needs_mpi
def test_the_points_of_a_scan_over_files_run_side_by_side_and_tell_their_warnings(tmp_path):
    (bare := tmp_path / "bare.fcidump").write_text(
        gzip.decompress(C2.read_bytes()).decode().rstrip().rpartition("\n")[0]
    )
    path = write_input(tmp_path, "$file", scan={"file": list(map(str, (C2, bare, H2O)))}, cmin=1e-2)
    one, two = command("run", path, "--json"), on_ranks(2, "run", path, "--json", "--fresh")
    assert "2 groups of ranks take 3 points" in two.stderr
    assert two.stderr.count("has no core energy") == one.stderr.count("has no core energy") > 0
    points = (json.loads(done.stdout)["points"] for done in (one, two))
    found = [[each["results"]["states"][0]["steps"][0]["e_total"] for each in own] for own in points]
    assert_close(*found, 1e-8)


SPECTRUM = {
    "integrals": H2O,
    "states": [{"irrep": "all", "roots": 4}, {"multiplicity": 3, "irrep": "lowest"}],
    "cmin": None,
    "accuracy": {"gaps": 2e-3},
}


@needs_mpi
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.long
def test_groups_of_ranks_do_not_change_a_spectrum(tmp_path, shared):
    path = write_input(tmp_path, **SPECTRUM, orbitals={"shared": shared})
    one, several = command("run", path, "--json"), on_ranks(min(3, MOST_RANKS), "run", path, "--json", "--fresh")
    assert "groups of ranks take" in several.stderr
    assert several.stderr.count("E_total") == one.stderr.count("E_total")
    assert_close(json_energies(several), json_energies(one), 1e-8)


@needs_mpi
@pytest.mark.parametrize("fault", ["kill", "stop", "memory"])
@pytest.mark.long
def test_a_fault_in_one_group_loses_no_saved_step(tmp_path, fault):
    script = """
import os, sys
from icipt2 import cli
from icipt2.errors import OutOfMemory, Stopped
from icipt2.runtime.launch import connect
from icipt2.workflow import ladder
fault, left, correct = sys.argv.pop(), int(sys.argv.pop()), ladder.correct
def failing(engine, *arguments):
    global left
    left -= connect().rank == 1 and engine.resources.communicator.size == 1
    if left == 0:
        left -= 1
        if fault == "kill":
            os.kill(os.getpid(), 9)
        raise {"stop": Stopped, "memory": OutOfMemory}[fault]("by the test")
    return correct(engine, *arguments)
ladder.correct = failing
cli.main()
"""
    path = write_input(tmp_path, **SPECTRUM)
    expected = json_energies(command("run", path, "--json", "--set", "output=other.h5"))
    for calls in np.random.default_rng(0).integers(2, 5, size=1 + (fault == "kill")):
        done = script_on_ranks(2, script, "run", path, calls, fault)
        assert (done.returncode == 0) == (fault == "memory")
        assert icipt2.load(tmp_path / "job.h5").finished == (fault == "memory")
    assert icipt2.load(tmp_path / "job.h5").states
    assert_close(json_energies(command("run", path, "--json")), expected, 1e-8)


@needs_mpi
@pytest.mark.long
def test_ranks_share_the_families_and_every_table(tmp_path):
    script = """
from icipt2 import cli
from icipt2.method.solver import hamiltonian, layout
hamiltonian.choose_layout = lambda *_: layout.Layout(families=True)
from icipt2.runtime.launch import connect
connect().shared_from = 0
assert connect().team_for(1).size == connect().size
cli.main()
"""
    path = write_input(tmp_path, H2O_DZ, cmin=2e-4, orbitals={"kind": "natural", "cmin": 1e-3}, pt2={"error": 2e-5})
    arguments = "run", path, "--json", "--fresh"
    one, several = (json_energies(script_on_ranks(ranks, script, *arguments)) for ranks in (1, min(3, MOST_RANKS)))
    assert_close(several, one, 1e-8)


@needs_mpi
@pytest.mark.long
def test_a_checkpoint_from_two_ranks_continues_on_one(tmp_path):
    path = write_input(tmp_path, H2O, cmin=[1e-3, 1e-4], orbitals={"kind": "optimized"})
    on_ranks(2, "run", path, "--time-limit", "0:00:00", status=75)
    assert "2 rank(s)" in on_ranks(2, "run", path, "--set", "cmin=1e-3").stderr
    continued = command("run", path, "--json")
    assert "continuing" in continued.stderr
    assert_close(json_energies(continued), json_energies(command("run", path, "--json", "--fresh")), 1e-8)


@pytest.mark.long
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
for length in (5, 500):  # the longer is sent rank by rank
    assert [len(each) for each in ranks.gather(np.ones(length * ranks.rank))] == [0, length, 2 * length]
from icipt2.runtime.resources import Resources
hands = ranks.gather(range(50)[Resources(1, 0, ranks).share_of(50)])
assert [index for hand in hands for index in hand] == list(range(50)) and sorted(map(len, hands)) == [16, 17, 17]
ranks.shared_from = 8
shared = ranks.team_for(80).holding(np.arange(10.0))
shared[ranks.rank] = -1
ranks.largest(0)
assert shared.tolist() == [-1, -1, -1, *range(3, 10)]
from icipt2.method.engine import Engine
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.space import CsfSpace
from tests.reference.builders import random_integrals
resources, integrals = Resources(1, 1 << 30, ranks), random_integrals(10, 0)
table, rows = resources.couplings(2), np.random.default_rng(0).permuted([[2, 0] + [1] * 8] * 40, axis=1)
space = CsfSpace.of_configurations(np.unique(rows, axis=0), 2)
empty = ranks.largest(table.claimed_bytes)
if ranks.rank == 1:
    Hamiltonian(Engine(integrals, 2, space.occupations()[0], resources.alone())).dense(space)
assert ranks.largest(table.claimed_bytes) == table.claimed_bytes > empty
from icipt2.runtime import node
node.FOLDER /= "missing"
assert ranks.team_for(80).size == 1
assert Resources(1, 1 << 30, ranks).couplings(0).claimed_bytes
"""
    done = script_on_ranks(3, script)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
@needs_mpi
@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"name": "b.yaml"}, "b.h5 on rank 1"),
        ({"name": "b.yaml", "output": "job.h5", "cmin": 1e-2}, "cmin is [0.01, 0.003, 0.001] on rank 0 and [0.01] on"),
        ({"name": "b.yaml", "output": "job.h5", "integrals": H2O}, "the checksum of the integrals is"),
        ({"name": "b.yaml", "output": "job.h5", "integrals": "missing"}, "on rank 1: "),
    ],
)
def test_ranks_with_different_inputs_are_refused(tmp_path, other, message):
    second = [":", "-n", "1", *ICIPT2, "run", write_input(tmp_path, **other)]
    done = on_ranks(1, "run", write_input(tmp_path), *second, status=2)
    assert message in done.stderr
    assert done.stderr.count("error: ") == 1
    assert not list(tmp_path.glob("*.h5"))


@pytest.mark.long
@needs_mpi
def test_a_scan_with_one_geometry_on_each_rank():
    script = """
import sys, icipt2
from mpi4py import MPI
settings = {"integrals": sys.argv[1 + MPI.COMM_WORLD.rank], "cmin": 1e-2, "orbitals": {"kind": "input"}}
try:
    icipt2.run(settings)
    sys.exit("it was not refused")
except icipt2.InputError as error:
    assert "comm=MPI.COMM_SELF" in str(error)
own = icipt2.run(settings, comm=MPI.COMM_SELF).states[0].energy
shared = icipt2.run(settings | {"integrals": sys.argv[2]}, comm=MPI.COMM_WORLD).states[0].energy
for energies in MPI.COMM_WORLD.gather((own, shared)) or []:
    print(*energies)
"""
    done = script_on_ranks(2, script, C2, H2O)
    assert done.returncode == 0, done.stderr
    carbon, water = (run(path, cmin=1e-2).states[0].energy for path in (C2, H2O))
    assert_close([float(word) for word in done.stdout.split()], [carbon, water, water, water], 1e-9)


@pytest.mark.long
@needs_mpi
def test_a_trace_has_every_rank(tmp_path):
    on_ranks(2, "run", write_input(tmp_path, cmin=1e-2), "--profile", tmp_path / "trace.json")
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    first, second = ([e["name"] for e in events if e["pid"] == rank and e.get("cat") == "exchange"] for rank in (0, 1))
    assert "gather" in first
    assert first == second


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


@needs_mpi
@pytest.mark.long
def test_ranks_do_not_change_casscf_nevpt2_or_the_couplings(tmp_path):
    molecule = {"atoms": "O 0 0 0; H 0 0 0.97", "basis": "6-31g", "active": {"atomic": ["O 2p", "H 1s"]}}
    settings = {"molecule": molecule | {"orbitals": "casscf"}, "states": [{"irrep": "B1"}, {"irrep": "B2"}], "cmin": 0}
    settings["states"].append({"irrep": "A1", "roots": 2, "weight": [1, 0.5]})
    settings |= {"dynamic": "qd-nevpt2", "spin_orbit": True, "properties": True, "search": "quick"}
    (tmp_path / "job.yaml").write_text(json.dumps(settings))
    found, expected = json.loads(on_ranks(2, "run", tmp_path / "job.yaml", "--json").stdout), icipt2.run(settings)
    assert_close(
        [level["energy"] for level in found["spin_orbit"]["levels"]],
        [level.energy for level in expected.spin_orbit.levels],
        1e-8,
    )
    assert_close(found["states"][0]["properties"]["entropies"], expected.states[0].properties.entropies, 1e-6)


@needs_mpi
@pytest.mark.long
def test_ranks_draw_one_sample_of_nevpt2_between_them(tmp_path):
    molecule = {"atoms": "O 0 0 0; H 0 0.76 0.59; H 0 -0.7 0.59", "basis": "6-31g"}
    molecule["active"] = {"electrons": 8, "orbitals": 10}
    path = write_input(tmp_path, molecule=molecule, cmin=2e-3, dynamic=True, orbitals={"kind": "input"})
    arguments = "run", path, "--json", "--fresh", "--set", "integrals="
    one, two = (
        json.loads(done.stdout)["states"][0]["dynamic"] for done in (command(*arguments), on_ranks(2, *arguments))
    )
    assert one["error"] > 0
    assert_close([two["energy"], two["error"]], [one["energy"], one["error"]], 1e-7)
