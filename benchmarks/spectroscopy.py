"""Spin-orbit splittings beside experiment, and what the couplings cost."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .harness import ICIPT2, RESULTS, ROOT, Measured, chosen_cases, measure, print_table, run, write_input

# The valence shell, the ground term, and its levels in cm-1 from the tables of github.com/kkinist/atomic_SOC.
ATOMS = {
    "F": (2, "2Po", (404.14,)),
    "Cl": (3, "2Po", (882.35,)),
    "Br": (4, "2Po", (3685.24,)),
    "I": (5, "2Po", (7602.98,)),
    "C": (2, "3P", (16.42, 43.41)),
    "O": (2, "3P", (158.27, 226.98)),
}
COPPER = (11202.62, 13245.44)


def _levels(done: Measured) -> list[float]:
    """Return the distinct levels above the lowest."""
    gaps = np.array([level["gap_cm"] for level in json.loads(done.output)["spin_orbit"]["levels"]])
    means = [level.mean() for level in np.split(gaps, 1 + np.flatnonzero(np.diff(gaps) > 5))]
    return [mean - means[0] for mean in means[1:]]


def _atom(name: str, changes: dict[str, Any] | None = None, **more: Any) -> Measured:
    """Run the manual's recipe, with any `changes` to its molecule."""
    shell, term, _ = ATOMS[name]
    molecule = {"atoms": f"{name} 0 0 0", "basis": "dyall-v2z", "x2c": True, "multiplicity": int(term[0])}
    molecule |= {"active": {"atomic": [f"{name} {shell}s", f"{name} {shell}p"]}, "orbitals": "casscf"}
    settings = {"states": {"term": term}, "cmin": 0, "spin_orbit": {"core_polarization": True}}
    return run(f"atoms/{name}", None, molecule=molecule | (changes or {}), **settings | more)


def atoms() -> None:
    """The fine structure of six atoms, or of those in $CASES, beside experiment."""

    def row(name: str) -> list[object]:
        found, measured = _levels(done := _atom(name)), ATOMS[name][2]
        listed = (", ".join(f"{level:.1f}" for level in each) for each in (found, measured))
        return [name, *listed, f"{found[-1] / measured[-1] - 1:+.1%}", f"{done.wall:.0f}"]

    print_table(["atom", "levels", "experiment", "the last is off by", "seconds"], map(row, chosen_cases(ATOMS)))


def splitting_causes() -> None:
    """What the basis, the orbitals, the valence correlation and the core each do to the splittings of Cl and Br."""

    def larger(name: str, shells: str) -> dict[str, Any]:
        return {"active": {"atomic": [f"{name} {shell}" for shell in shells.split()], "basis": "ano"}}

    plain, ladder = {"spin_orbit": True}, {"spin_orbit": True, "cmin": 1e-4, "pt2": False}
    valence = {"Cl": "3s 3p 3d 4s 4p", "Br": "4s 4p 4d 5s 5p"}
    changes: dict[str, Callable[[str], Measured]] = {
        "the valence CASSCF": lambda name: _atom(name, **plain),
        "dyall-v3z": lambda name: _atom(name, {"basis": "dyall-v3z"}, **plain),
        "the orbitals of ROHF": lambda name: _atom(name, {"orbitals": "scf"}, **plain),
        "13 active orbitals": lambda name: _atom(name, larger(name, valence[name]), **ladder),
        "core polarization": _atom,
    }
    rows = ([cause, *(f"{_levels(job(name))[-1]:.1f}" for name in valence)] for cause, job in changes.items())
    print_table(["with", *valence], rows)


def core_by_ci() -> None:
    """Chlorine's splitting by selected CI in all orbitals, with and without its 2s and 2p electrons."""
    molecule, settings = {"active": None, "orbitals": "scf"}, {"spin_orbit": True, "cmin": 3e-5, "pt2": False}
    jobs = (
        (count, _atom("Cl", molecule, orbitals={"frozen": count, "kind": "natural", "cmin": 5e-4}, **settings))
        for count in (5, 1)
    )
    rows = ([count, f"{job.step['n_csf']:,}", f"{_levels(job)[-1]:.1f}", f"{job.wall:.0f}"] for count, job in jobs)
    print_table(["frozen orbitals", "CSFs", "splitting", "seconds"], rows)


def copper() -> None:
    """inputs/copper.yaml: the 2D levels above 2S, by CASSCF and then with NEVPT2."""
    folder = RESULTS / "copper"
    command = [*ICIPT2, "run", ROOT / "inputs" / "copper.yaml", "--json", "--set", f"output={folder / 'copper.h5'}"]

    def row(name: str, *options: str) -> list[object]:
        done = measure([*command, *options], folder)
        lowest = min(done.states, key=lambda state: (state["dynamic"] or state)["gap_ev"])["term"]
        return [name, lowest, ", ".join(f"{level:.0f}" for level in _levels(done)), f"{done.wall:.0f}"]

    rows = (row(*each) for each in [("CASSCF", "--fresh", "--set", "dynamic=false"), ("with NEVPT2",)])
    print_table(["", "lowest term", f"levels; measured {COPPER}", "seconds"], rows)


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
