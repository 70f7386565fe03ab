"""Spin-orbit splittings beside experiment, and what the couplings cost."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator

import numpy as np

from .harness import ICIPT2, RESULTS, measure, print_table, run, write_input

P_ODD, P_EVEN = ("B1u", "B2u", "B3u"), ("B1g", "B2g", "B3g")
# The shells of the active space, 2S+1, the irreps, the degeneracies of the levels, and their energies in cm-1 from
# the tables of github.com/kkinist/atomic_SOC.
ATOMS = {
    "F": ("2s 2p 3s 3p 3d", 2, P_ODD, (4, 2), (404.14,)),
    "Cl": ("3s 3p 3d 4s 4p", 2, P_ODD, (4, 2), (882.35,)),
    "Br": ("4s 4p 4d 5s 5p", 2, P_ODD, (4, 2), (3685.24,)),
    "I": ("5s 5p 5d 6s 6p", 2, P_ODD, (4, 2), (7602.98,)),
    "C": ("2s 2p 3s 3p 3d", 3, P_EVEN, (1, 3, 5), (16.42, 43.41)),
    "O": ("2s 2p 3s 3p 3d", 3, P_EVEN, (5, 3, 1), (158.27, 226.98)),
    "Cu": ("3d 4s 4p 4d", 2, ("Ag", *P_EVEN), (2, 6, 4), (11202.62, 13245.44)),
}


def atoms() -> None:
    """The fine structure of seven atoms, or of those in $ATOMS, beside experiment."""

    def rows() -> Iterator[list[object]]:
        for name in os.environ.get("ATOMS", " ".join(ATOMS)).split():
            shells, multiplicity, irreps, sizes, measured = ATOMS[name]
            active = {"atomic": [f"{name} {shell}" for shell in shells.split()], "basis": "ano"}
            molecule = {"atoms": f"{name} 0 0 0", "basis": "dyall-v2z", "x2c": True, "multiplicity": multiplicity}
            states = [{"irrep": irrep, "roots": 3 if irrep == "Ag" else 1} for irrep in irreps]
            molecule |= {"active": active, "orbitals": "casscf"}
            settings = {"molecule": molecule, "states": states, "spin_orbit": True, "cmin": [2e-4, 1e-4, 5e-5, 2e-5]}
            # The levels of one term do not depend on its energy, so only copper's change with NEVPT2.
            for dynamic in [False, True][: 1 + (name == "Cu")]:
                done = run(f"atoms/{name}", None, fresh=not dynamic, dynamic=dynamic, **settings)
                results = json.loads(done.output)
                gaps = np.array([level["gap_cm"] for level in results["spin_orbit"]["levels"]])
                by_size = {len(level): level for level in np.split(gaps, 1 + np.flatnonzero(np.diff(gaps) > 5))}
                yield [
                    name + " with NEVPT2" * dynamic,
                    f"{done.step['n_csf']:,}",
                    ", ".join(f"{by_size[size].mean() - by_size[sizes[0]].mean():.1f}" for size in sizes[1:]),
                    ", ".join(map(str, measured)),
                    f"{max(term['spread_cm'] for term in results['spin_orbit']['terms']):.2f}",
                    f"{max(map(np.ptp, by_size.values())):.2f}",
                    f"{done.wall:.0f}",
                    len(results["warnings"]),
                ]

    headings = ["atom", "CSFs", "levels", "experiment", "spread of the term", "of a level", "seconds", "warnings"]
    print_table(headings, rows())


def couplings() -> None:
    """The share of `spin_orbit` and `properties` in a run with a million CSFs, on threads and on ranks."""
    molecule = {"atoms": "O 0 0 0; O 0 0 1.2075", "basis": "cc-pvdz", "multiplicity": 3}
    states = [{}, {"multiplicity": 1, "irrep": "Ag", "roots": 2}, {"multiplicity": 1, "irrep": "B1g"}]
    states += [{"multiplicity": 3, "irrep": irrep} for irrep in ("B2g", "B3g")]
    settings = {"molecule": molecule, "states": states, "orbitals": {"kind": "natural", "frozen": 2, "cmin": 1e-3}}
    settings |= {"cmin": 1.5e-5, "spin_orbit": True, "properties": True, "memory": "2GB"}

    def rows() -> Iterator[list[object]]:
        for name, launcher, threads in [("2 threads", [], 2), ("2 ranks", ["mpirun", "-n", "2"], 1)]:
            path, trace = write_input("couplings", None, **settings, threads=threads), RESULTS / "couplings/trace.json"
            done = measure([*launcher, *ICIPT2, "run", path, "--json", "--fresh", "--profile", trace], path.parent)
            events = json.loads(trace.read_text())["traceEvents"]
            seconds = max(event["dur"] for event in events if event["name"] == "couplings") / 1e6
            csfs = sum(state["steps"][-1]["n_csf"] for state in done.states if state["root"] == 0)
            peak = json.loads(done.output)["peak_memory_bytes"] / 1e9
            yield [name, f"{csfs:,}", f"{done.wall:.0f}", f"{seconds:.1f}", f"{seconds / done.wall:.1%}", f"{peak:.2f}"]

    print_table(["on", "CSFs", "run, s", "couplings, s", "share", "peak GB of a process"], rows())
