"""The [4Fe-4S] cluster fe4s4-model, (52e, 36o) with 20 open shells."""

from __future__ import annotations

from typing import Any

import numpy as np

from icipt2.files.fcidump import read_fcidump, write_fcidump

from .dmrg import export, run_dmrg
from .harness import RESULTS, fcidump, print_table, run, versions
from .published import draw, example, print_couplings

CASE = "fe4s4-model"
# Each version's ladder to an E_var of -8192.1568. The earlier one is that of commit e7d23d5 with `accuracy: 1e-3`.
LADDERS = {"now": [1e-3, 4e-4, 2e-4], "earlier": [1e-3, 4e-4, 1.5e-4, 1e-4]}


def _limit(state: dict[str, Any]) -> str:
    return "{energy:.6f} +- {error:.1e}".format(**state["extrapolation"])


def fe4s4() -> None:
    """The [4Fe-4S] singlet to one E_var, orbitals included; also by the built version in $EARLIER."""
    jobs = ((name, run("fe4s4", CASE, checkout=at, cmin=LADDERS[name], pt2=False)) for name, at in versions())
    rows = ([name, f"{job.step['n_csf']:,}", f"{job.step['e_var']:.6f}", f"{job.wall:.1f}"] for name, job in jobs)
    print_table(["version", "CSFs", "E_var", "seconds"], rows)


def fe4s4_shuffled() -> None:
    """The [4Fe-4S] singlet with `accuracy: 1e-3`, from the file and from a copy with its orbitals shuffled."""
    source = read_fcidump(fcidump(CASE))
    shuffle = np.random.default_rng(0).permutation(np.eye(source.integrals.n_orbitals))
    with (path := fcidump(CASE).with_name("fe4s4-shuffled.fcidump")).open("w") as file:
        write_fcidump(file, source.integrals.rotated(shuffle), source.electrons, 0, 0)

    def row(name: str, integrals: object) -> list[object]:
        job = run(f"fe4s4-{name}", None, integrals=str(integrals), accuracy=1e-3)
        last = f"{job.step['n_csf']:,}", f"{job.step['e_var']:.6f}"
        return [name, *last, _limit(job.states[0]), f"{job.wall:.0f}", f"{job.peak_gb:.1f}"]

    cases = [("given", fcidump(CASE)), ("shuffled", path)]
    print_table(["orbitals", "CSFs", "E_var", "limit", "seconds", "peak GB"], (row(*case) for case in cases))


def fe4s4_dmrg() -> None:
    """DMRG from the wave function that `fe4s4-shuffled` left for the given file. Needs block2."""
    name = "fe4s4-given"
    if not (RESULTS / name / "input.h5").exists():
        raise SystemExit("Run fe4s4-shuffled first.")
    files = export(name, "fcidump"), export(name, "csfs")
    job = run_dmrg("fe4s4-dmrg", *files, "0", "--size=300", "--seed-csfs=1000", script="dmrg_refining_script.py")
    print(f"M = 300, four sweeps: {float(job.output):.6f} in {job.wall:.0f} s and {job.peak_gb:.1f} GB")


def fe4s4_spins() -> None:
    """The lowest spin states of [4Fe-4S], drawn to docs/figures/fe4s4.png. Needs matplotlib."""
    job = example("fe4s4-spins", fcidump(CASE))
    rows = ([state["multiplicity"], _limit(state), f"{state['gap_ev']:.4f}"] for state in job.states)
    print_table(["2S+1", "energy", "gap, eV"], rows)
    print_couplings(job)
    draw("fe4s4-spins", "fe4s4.png")
