"""How often a default run returns the wrong state, and whether it warns."""

from __future__ import annotations

import json
import os
import time
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import icipt2
from icipt2.files.fcidump import write_fcidump

from .harness import RESULTS, print_table
from .search_cases import FAMILIES, make_system

SYSTEMS_PER_FAMILY = 26
# A root that is further than this many Eh from its exact energy is another state.
TOLERANCE = 5e-4


@dataclass(frozen=True)
class Outcome:
    family: str
    name: str
    deviation: float
    warnings: list[str]
    seconds: float

    @property
    def right(self) -> bool:
        return abs(self.deviation) <= TOLERANCE


def systems() -> list[tuple[str, int]]:
    """Return the family and the seed of each system, from $FIRST_SEED on."""
    first = int(os.environ.get("FIRST_SEED", 0))
    return [(family, seed) for family in FAMILIES for seed in range(first, first + SYSTEMS_PER_FAMILY)]


def case_file(family: str, seed: int, folder: Path = RESULTS / "search") -> tuple[Path, str, list[float], int]:
    """Return a system's FCIDUMP file, name, exact energies and number of roots, which are kept in `folder`."""
    path = folder / f"{family}-{seed}.fcidump"
    if not path.with_suffix(".json").exists():
        system, energies, roots = make_system(family, seed)
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("w") as stream:
            write_fcidump(stream, system.integrals, system.electrons, system.spin, 0)
        name = f"{system.name}, {system.electrons} electrons, multiplicity {system.spin + 1}"
        path.with_suffix(".json").write_text(json.dumps([name, energies, roots]))
    return path, *json.loads(path.with_suffix(".json").read_text())


def _outcomes(family: str, seed: int, folder: Path = RESULTS / "search") -> list[Outcome]:
    """One system with one root and with several."""
    path, name, energies, several = case_file(family, seed, folder)
    outcomes = []
    for roots in (1, several):
        began = time.process_time()
        results = icipt2.run({"integrals": path, "states": {"roots": roots}, "threads": 1})
        found = sorted(state.energy for state in results.states)
        deviations = np.append(found, [np.inf] * (roots - len(found))) - energies[:roots]
        worst, seconds = float(max(deviations, key=abs)), time.process_time() - began
        outcomes.append(Outcome(family, f"{path.stem}: {name}, {roots} root(s)", worst, results.warnings, seconds))
    return outcomes


def search() -> None:
    """208 seeded cases in which a state is easily missed. $FIRST_SEED picks other ones. Needs PySCF."""
    with get_context("spawn").Pool(2) as pool:
        outcomes = [outcome for pair in pool.starmap(_outcomes, systems(), 1) for outcome in pair]
    for outcome in outcomes:
        if outcome.warnings or not outcome.right:
            print(f"{outcome.name}: off by {outcome.deviation:.1e}", *outcome.warnings[:1], sep="; ")

    def row(family: str) -> list[object]:
        cases = [case for case in outcomes if family in (case.family, "all")]
        counts = [
            sum(case.right == right and bool(case.warnings) == warned for case in cases)
            for right, warned in [(True, False), (True, True), (False, True), (False, False)]
        ]
        return [family, len(cases), *counts, f"{sum(case.seconds for case in cases):.0f}"]

    headings = ["family", "cases", "right", "right, with a warning", "wrong, with a warning", "wrong in silence"]
    print_table([*headings, "CPU s"], map(row, [*FAMILIES, "all"]))
