"""Paths, and short ways to run the product."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import icipt2
from icipt2.files.fcidump import write_fcidump

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared"
C2, H2O, H2O_DZ, N2_STRETCHED = (
    ROOT / "inputs" / "integrals" / f"{name}.fcidump.gz"
    for name in ("c2-sto3g", "h2o-631g", "h2o-dz", "n2-dz-stretched")
)
# PySCF's full CI roots by multiplicity and irrep.
C2_ROOTS = {
    (1, 1): [-74.6902128588, -74.5228725720, -74.5123796687, -74.3785421527],
    (3, 2): [-74.6404881162, -74.2677117465, -74.2437035060, -74.1704470397],
    (3, 4): [-74.5472156998, -74.2709415670, -74.2657928451, -74.2269175953],
    (5, 1): [-74.4718838442, -74.3893789492, -74.1657006653, -73.9075920938],
}
ICIPT2 = [sys.executable, "-m", "icipt2"]
needs_shared = pytest.mark.skipif(not (SHARED / "fcidumps").exists(), reason="other people's files are not here")


def run(integrals, **settings):
    """In the file's orbitals, unless the settings say otherwise."""
    return icipt2.run({"integrals": integrals, "orbitals": {"kind": "input"}} | settings)


def change_policy(monkeypatch, policy, **values):
    """Give a frozen policy other thresholds until the test ends."""
    for name, value in values.items():
        assert name in vars(policy)
        monkeypatch.setitem(vars(policy), name, value)


def energies(results, field="e_total"):
    """[state, step]"""
    return np.array([[getattr(step, field) for step in state.steps] for state in results.states])


def write_input(folder, integrals=C2, name="job.yaml", **settings):
    path = folder / name
    path.write_text(yaml.safe_dump({"integrals": str(integrals), "cmin": [1e-2, 3e-3, 1e-3]} | settings))
    return path


def write_integrals(path, integrals, electrons, spin=0, irrep=0):
    with path.open("w") as stream:
        write_fcidump(stream, integrals, electrons, spin, irrep)
    return path


def command(*arguments, status=0, launcher=(), env=None, **options):
    done = subprocess.run(
        [*launcher, *ICIPT2, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=300,
        **options,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def json_energies(done):
    states = json.loads(done.stdout)["states"]
    return np.array([[step["e_var"], step["e_total"]] for state in states for step in state["steps"]])


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def rounding(matrix):
    """Each stored element is within 2^-34 of its row's largest, and the errors add up at random."""
    return 2.0**-34 * np.abs(matrix).max() * np.sqrt(np.count_nonzero(matrix, axis=1).max())
