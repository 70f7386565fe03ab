"""CASSCF and NEVPT2."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from .harness import ICIPT2, RESULTS, ROOT, measure, print_table, run

SCRIPT = Path(__file__).with_name("nevpt2_script.py")
SOLVERS = ["5e-5", "1e-5", "1.5e-6 3e-5", "0", "pyscf"]


def nevpt2() -> None:
    """Anthracene's pi space beside PySCF, which is stopped after $PATIENCE seconds."""

    def rows() -> Iterator[list[object]]:
        for size, solver in [(12, "0"), (12, "pyscf"), *((14, each) for each in SOLVERS)]:
            command = ["timeout", os.environ.get("PATIENCE", "600"), sys.executable, SCRIPT, str(size), *solver.split()]
            done = measure(command, RESULTS / f"nevpt2/{size}-{solver}", check=False, OMP_NUM_THREADS="2")
            found = json.loads((done.output.splitlines() or ["{}"])[-1])
            columns = {"active": ".6f", "solve_seconds": ".0f", "nevpt2": ".6f", "error": ".0e", "seconds": ".0f"}
            cells = [format(found[name], form) if name in found else "stopped" for name, form in columns.items()]
            yield [size, solver, *cells, f"{done.wall:.0f}"]

    print_table(["orbitals", "cmin", "CASCI", "seconds", "NEVPT2", "+-", "seconds", "with the SCF"], rows())


def h10() -> None:
    """The hydrogen chain of Motta et al., whose SC-NEVPT2 energy is -5.58653847."""
    molecule = {"atoms": [f"H 0 0 {1.8 * atom:.1f}" for atom in range(10)], "unit": "bohr", "basis": "cc-pvdz"}
    molecule |= {"active": {"atomic": "H 1s"}, "orbitals": "casscf"}
    done = run("h10", None, molecule=molecule, cmin=0, dynamic="nevpt2")
    print_table(
        ["CASSCF", "with NEVPT2", "seconds"], [[done.step["e_var"], done.states[0]["dynamic"]["total"], done.wall]]
    )


def fecl4() -> None:
    """inputs/fecl4.yaml, killed after 100 s and continued."""
    folder = RESULTS / "fecl4"
    command = [*ICIPT2, "run", ROOT / "inputs" / "fecl4.yaml", "--json", "--set", f"output={folder / 'fecl4.h5'}"]
    killed = measure(["timeout", "-s", "KILL", "100", *command, "--fresh"], folder, check=False)
    done = measure(command, folder)
    rows = [
        [
            state["multiplicity"],
            state["steps"][-1]["n_csf"],
            state["gap_ev"],
            *map(state["dynamic"].get, ("energy", "error", "gap_ev")),
        ]
        for state in done.states
    ]
    print_table(["2S+1", "CSFs", "gap in eV", "NEVPT2", "+-", "gap with it"], rows)
    print(f"\n{killed.wall:.0f} + {done.wall:.0f} s, {done.peak_gb:.1f} GB")
