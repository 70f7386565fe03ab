import csv
import json
import os
import pty
import re
import subprocess

import pytest
import yaml

from tests.support import C2, H2O_DZ, ICIPT2, assert_close, command, json_energies, write_input

GROUP = "[bold]:smile: $x$"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    path = write_input(folder, states=[{"roots": 2}, {"multiplicity": 3, "irrep": 2}], groups={GROUP: [5, 6]})
    return folder / "job.h5", command("run", path, "--json")


def test_json_has_the_promised_fields(job):
    checkpoint, done = job
    document = json.loads(done.stdout)
    state = document["states"][0]
    assert {"states", "wall_seconds", "peak_memory_bytes"} <= document.keys()
    assert {"multiplicity", "irrep", "root", "steps", "extrapolation"} <= state.keys()
    sizes = {"cmin", "n_cfg", "n_csf", "n_csf_full", "n_det"}
    assert sizes | {"e_var", "e_pt2", "e_pt2_error", "e_total", "seconds"} <= state["steps"][0].keys()
    assert state["steps"][0]["seconds"].keys() == {"variational", "pt2"}
    assert {"energy", "error", "points"} <= state["extrapolation"].keys()
    assert json.loads(command("show", checkpoint, "--json").stdout) == document
    assert "\x1b" not in done.stderr
    assert "E_total" in done.stderr


def test_tables_and_csv(job):
    checkpoint, done = job
    text = command("show", checkpoint, env={"COLUMNS": "30"}).stdout
    assert all(f"{energy:.8f}" in text for energy in json_energies(done).ravel())
    assert all(word in text for word in ("Leading CSFs", "Gap/cm-1", f"Electrons in {GROUP}"))
    rows = csv.DictReader(command("show", checkpoint, "--csv").stdout.splitlines())
    assert_close([[float(row["e_var"]), float(row["e_total"])] for row in rows], json_energies(done), 0)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plot(job, tmp_path, kind, magic):
    command("plot", job[0], "-o", tmp_path / f"figure.{kind}")
    assert (tmp_path / f"figure.{kind}").read_bytes().startswith(magic)


def test_a_missing_extra_names_the_install_command(job, tmp_path):
    for module in ("matplotlib", "pyscf"):
        (tmp_path / f"{module}.py").write_text("raise ImportError")
    path = write_input(tmp_path, molecule={"atoms": "He 0 0 0", "basis": "sto-3g"})
    options = {"status": 2, "env": {"PYTHONPATH": str(tmp_path)}}
    assert 'pip install ".[plot]"' in command("plot", job[0], "-o", tmp_path / "a.png", **options).stderr
    assert 'pip install ".[pyscf]"' in command("run", path, "--set", "integrals=", **options).stderr


@pytest.mark.long
def test_init_check_and_run(tmp_path):
    awkward = tmp_path / 'my: "c2" #1.gz'
    awkward.write_bytes(C2.read_bytes())
    command("init", awkward.name, cwd=tmp_path)
    assert "exists already" in command("init", awkward.name, cwd=tmp_path, status=2).stderr
    checked = command("check", tmp_path / "input.yaml", "--set", "states.irrep=1").stdout
    assert yaml.safe_load(checked)["integrals"] == str(awkward)
    assert "full space: 1,900 CSFs" in checked
    assert "starting CSF: 2222220000, energy -74.4220363991" in checked
    assert not (tmp_path / "input.h5").exists()
    done = command("run", tmp_path / "input.yaml", "--quiet", "--json")
    assert done.stderr == ""
    assert_close(json_energies(done)[-1, 1], -74.6902128588, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "none.yaml"], "no such file"),
        (["run", "job.yaml", "--threads", "0"], "--threads: threads"),
        (["run", "job.yaml", "--memory", "lots"], "with its unit"),
        (["run", "job.yaml", "--time-limit", "90"], "H:MM:SS"),
        (["check", "job.yaml", "--set", "orbitals.order=[1,2]"], "List all 10"),
        (["show", "job.yaml"], "no icipt2 checkpoint"),
        (["export", "job.h5"], "nothing to export"),
    ],
)
def test_bad_usage_gets_one_message(tmp_path, arguments, message):
    write_input(tmp_path)
    done = command(*arguments, cwd=tmp_path, status=2)
    assert done.stdout == ""
    assert message in done.stderr
    assert done.stderr.count("\n") == 1


def test_a_terminal_gets_a_progress_bar(tmp_path):
    reader, writer = pty.openpty()
    options = {"stdout": subprocess.DEVNULL, "stderr": writer, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([*ICIPT2, "run", write_input(tmp_path)], **options) as process:
        os.close(writer)
        shown = b""
        try:
            while chunk := os.read(reader, 4096):
                shown += chunk
        except OSError:  # how Linux ends a terminal
            os.close(reader)
    assert process.returncode == 0
    assert b"\x1b[2K" in shown
    assert b"E_total" in shown


@pytest.mark.long
def test_the_portable_kernels_give_the_same_energies(tmp_path):
    portable = {"ICIPT2_ISA": "portable"}
    assert "instruction set: portable\nMPI: " in command("--version", env=portable).stdout
    path = write_input(tmp_path, H2O_DZ, cmin=5e-4, states={"roots": 2}, orbitals={"kind": "natural"})
    fastest, fallback = (command("run", path, "--json", "--fresh", env=env) for env in ({}, portable))
    assert "portable" in fallback.stderr
    assert_close(json_energies(fallback), json_energies(fastest), 1e-9)


@pytest.mark.long
def test_check_foresees_the_size_of_a_ladder(tmp_path):
    path = write_input(tmp_path, H2O_DZ, cmin=[2e-4, 5e-5], orbitals={"kind": "input"}, pt2=False)
    foreseen = re.findall(r"cmin \S+: ([\d,]+) CSFs", command("check", path).stdout)
    steps = json.loads(command("run", path, "--json").stdout)["states"][0]["steps"]
    for count, step in zip(foreseen, steps, strict=True):
        assert 1 / 3 < int(count.replace(",", "")) / step["n_csf_unpruned"] < 3


@pytest.mark.parametrize(
    ("settings", "cycles"),
    [
        ({"cmin": 1e-3}, 2),
        ({"cmin": [1e-3, 2.5e-4]}, 4),
        ({"cmin": [1e-3, 1e-5]}, 12),
        ({"orbitals": {"kind": "optimized"}}, 12),
    ],
)
def test_orbitals_get_effort_in_proportion_to_the_ladder(tmp_path, settings, cycles):
    assert f"cycles: {cycles}" in command("check", write_input(tmp_path, **settings)).stdout
