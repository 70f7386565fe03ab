"""The files in inputs/."""

import ast
import os
import subprocess

import numpy as np
import pytest
import yaml

from icipt2.files.fcidump import read_fcidump
from icipt2.input.active_space import check_size
from icipt2.input.basis_sets import BasisReader
from icipt2.input.geometry import pyscf_molecule
from icipt2.input.molecule_reading import read_molecule
from icipt2.input.problem import resolve
from icipt2.input.scan_input import Scan, read_job
from icipt2.model.source import Source
from icipt2.model.symmetry import Numbering
from tests.reference.builders import random_integrals, resources
from tests.support import ROOT, command

INPUTS = ROOT / "inputs"
FILES = sorted(path for path in INPUTS.rglob("*") if path.is_file() and path.suffix not in (".h5", ".pyc"))
NOT_SHIPPED = {"fe2s2": (30, 20), "fe4s4": (52, 36)}  # electrons and orbitals


def stand_in_for(settings, origin):
    """Integrals of the molecule's size, with its electrons, spin and irreps, and no SCF."""
    wanted = settings.molecule
    molecule = pyscf_molecule(read_molecule(wanted, BasisReader(origin), resources(), None, symmetry=True).molecule)
    check_size(wanted, molecule.nelectron, molecule.nao, origin)
    size, electrons = molecule.nao, molecule.nelectron
    if wanted.active:
        size, electrons = wanted.active.orbitals or 24, wanted.active.electrons or 24 + molecule.spin
    names = Numbering(1, {"Ag": 0, "B1g": 3, "A1": 0, "B1": 1, "B2": 2})
    return (
        random_integrals(size, 0, np.arange(size) % 8),
        electrons,
        (wanted.multiplicity or 1 + molecule.spin) - 1,
        0,
        names,
    )


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_every_input_is_valid(path):
    if path.suffix == ".yaml":
        settings, origin = read_job(path)
        settings = settings.settings[-1] if isinstance(settings, Scan) else settings
        settings = settings.model_copy(update={"dynamic": None})  # a stand-in has no closed orbitals to freeze
        if settings.molecule:
            source = Source("stand-in", *stand_in_for(settings, origin))
        elif size := NOT_SHIPPED.get(settings.integrals.name[:5]):
            source = Source("stand-in", random_integrals(size[1], 0), size[0], 0, 0)
        else:
            source = read_fcidump(settings.integrals)
        entries = resolve(settings, source, origin).entries
        assert all(entry.sizes[entry.target.sector.irrep] >= entry.target.n_roots for entry in entries)
        assert len(entries) == len(np.atleast_1d(yaml.safe_load(path.read_text()).get("states", 1)))
    elif path.suffix == ".py":
        assert ast.get_docstring(ast.parse(path.read_text()))
    elif path.suffix == ".sh":
        assert subprocess.run(["bash", "-n", path]).returncode == 0
    elif path.suffix == ".xyz":
        assert path.name in path.with_suffix(".yaml").read_text()
    else:
        assert read_fcidump(path).electrons


@pytest.mark.parametrize("name", ["c2-states", "o2-molecule", "n2-sdsci", "peroxide"])
@pytest.mark.long
def test_small_inputs_run(tmp_path, name):
    done = command("run", INPUTS / f"{name}.yaml", "--set", f"output={tmp_path / 'job.h5'}")
    assert "Finished" in done.stdout
    assert "warning" not in done.stderr


@pytest.mark.parametrize(("script", "job"), [("slurm.sh", "7"), ("scan-array.sh", "5_2")])
@pytest.mark.parametrize(("status", "requeued"), [(0, False), (75, True), (1, False)])
def test_the_slurm_scripts_requeue_only_a_stopped_job(tmp_path, status, requeued, script, job):
    for name, body in [("srun", f"exit {status}"), ("scontrol", 'echo "$@"')]:
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    environment |= {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2"}
    done = subprocess.run(["bash", INPUTS / script, "job.yaml"], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, f"requeue {job}\n" * requeued)
