"""CASSCF and NEVPT2."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from icipt2.model.units import HARTREE_IN_EV

from .harness import ICIPT2, RESULTS, ROOT, Measured, measure, print_table, run

SCRIPT = Path(__file__).with_name("nevpt2_script.py")
SOLVERS = ["5e-5", "1e-5", "1.5e-6 3e-5", "0", "pyscf"]


# Atoms, basis, multiplicity, and the active electrons and orbitals. None of them was used to set the fit.
EXACT_SPACES = {
    "O3": ("O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", "cc-pvdz", 1, 12, 9),
    "CH4": ("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H .63 -.63 -.63; H -.63 .63 -.63", "cc-pvdz", 1, 8, 8),
    "HCN": ("H 0 0 -1.07; C 0 0 0; N 0 0 1.16", "cc-pvdz", 1, 10, 9),
    "CN": ("C 0 0 0; N 0 0 1.17", "cc-pvtz", 2, 9, 8),
    "H10": ("; ".join(f"H 0 0 {atom}" for atom in range(10)), "6-31g", 1, 10, 10),
}


def _compared(seed: int) -> Any:
    from .casscf_reference import compare

    logging.disable()  # the warnings
    return compare(seed)


def casscf() -> None:
    """Forty drawn molecules, on one thread each, beside PySCF from the same orbitals and from near ours."""
    os.environ["OMP_NUM_THREADS"], found, first = "1", [], int(os.environ.get("FIRST_SEED", 0))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for seed, each in enumerate(pool.map(_compared, range(first, first + 40)), first):
            found.append(each)
            offsets = f"PySCF {each.theirs - each.ours:+.1e}, from near ours {each.nearby - each.ours:+.1e}"
            print(f"{seed} {each.name}: {offsets}{'' if each.is_converged else ', not converged'}", flush=True)
    offsets = np.array([(each.theirs - each.ours, each.nearby - each.ours) for each in found])
    rows = zip(
        ("the same start", "near our orbitals"),
        (offsets > 1e-6).sum(axis=0),
        (offsets < -1e-6).sum(axis=0),
        strict=True,
    )
    print_table(["PySCF from", "ends higher by over 1e-6", "lower"], rows)
    print("\nSeconds of CASSCF: ours {:.0f}, PySCF's {:.0f}".format(*np.sum([each.seconds for each in found], axis=0)))


def nevpt2_limits() -> None:
    """The extrapolated NEVPT2 of a short ladder, beside PySCF's in the complete active space."""
    from pyscf import gto, mcscf, mrpt

    from icipt2.files.checkpoint import read_checkpoint

    def row(name: str, atoms: str, basis: str, multiplicity: int, electrons: int, size: int) -> list[object]:
        molecule = {"atoms": atoms, "basis": basis, "multiplicity": multiplicity, "orbitals": "casscf", "cmin": 1e-3}
        molecule["active"] = {"electrons": electrons, "orbitals": size}
        done = run("nevpt2-limits", None, molecule=molecule, cmin=[4e-3, 2e-3, 1e-3, 5e-4], dynamic=True)
        orbitals = read_checkpoint(RESULTS / "nevpt2-limits" / "input.h5").molecular_orbitals
        scf = gto.M(atom=atoms, basis=basis, spin=multiplicity - 1, verbose=0).RHF().run()
        casci = mcscf.CASCI(scf, size, electrons)
        casci.fcisolver.conv_tol = 1e-12
        exact, found = mrpt.NEVPT(casci.run(orbitals)).kernel(), done.states[0]["dynamic"]
        misses = found["energy"] - exact, found["extrapolation"]["energy"] - exact, found["extrapolation"]["error"]
        return [name, f"({electrons}e, {size}o)", f"{exact:.6f}", *(f"{1e3 * each:.3f}" for each in misses)]

    headings = ["molecule", "space", "PySCF", "last step's miss, mEh", "the limit's", "its uncertainty"]
    print_table(headings, (row(name, *case) for name, case in EXACT_SPACES.items()))


def _example(name: str, *options: str) -> Measured:
    command = [
        *ICIPT2,
        "run",
        ROOT / "inputs" / f"{name}.yaml",
        "--json",
        "--set",
        f"output={RESULTS / name / 'job.h5'}",
    ]
    return measure([*command, *options], RESULTS / name)


def large_casscf() -> None:
    """inputs/ethylene.yaml: CASSCF and NEVPT2 with 30 active orbitals in 230 basis functions."""
    results = json.loads((done := _example("ethylene", "--fresh")).output)
    found, orbitals = done.states[0]["dynamic"], results["casscf"]
    print(f"{len(orbitals['orbitals'])} orbitals, converged {orbitals['converged']} in {orbitals['iterations']} steps")
    print(f"{done.step['n_csf']:,} CSFs; with NEVPT2 {found['total']:.4f} +- {found['total_error']:.4f} Eh")
    print(f"{done.wall:.0f} s, {done.peak_gb:.1f} GB")


def lif_crossing() -> None:
    """inputs/lif-crossing.yaml: the gap between the two states by CASSCF, NEVPT2 and its quasi-degenerate form."""

    def row(point: dict[str, Any]) -> list[object]:
        lower, upper = point["results"]["states"]
        apart = upper["gap_ev"] + HARTREE_IN_EV * (upper["dynamic"]["energy"] - lower["dynamic"]["energy"])
        gaps = upper["gap_ev"], apart, max(state["dynamic"]["gap_ev"] for state in (lower, upper))
        return [point["values"]["r"], *(f"{gap:.3f}" for gap in gaps)]

    points = json.loads(_example("lif-crossing", "--fresh").output)["points"]
    print_table(["r/Angstrom", "CASSCF, eV", "NEVPT2", "quasi-degenerate"], map(row, points))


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
