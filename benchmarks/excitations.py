"""Excitation energies beside the extrapolated full CI of QUEST (Veril et al., WIREs CMS 11, e1517; CC BY-SA)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .harness import Measured, chosen_cases, print_table, run

# QUEST's geometries, in angstrom.
ATOMS = {
    "water": ["O 0 0 -0.06990253", "H 0 0.75753211 0.51843474", "H 0 -0.75753211 0.51843474"],
    "C2": ["C 0 0 0.62402101", "C 0 0 -0.62402101"],
    "H2S": ["S 0 0 -0.26652045", "H 0 0.96219251 0.66259463", "H 0 -0.96219251 0.66259463"],
    "HCl": ["Cl 0 0 -0.01317536", "H 0 0 1.26199793"],
    "NH3": [
        "N 0.06775908 0 0",
        "H -0.31382278 0.46874540 -0.81189085",
        "H -0.31382278 -0.93749080 0",
        "H -0.31382278 0.46874540 0.81189085",
    ],
    "CO": ["C 0 0 -0.66116462", "O 0 0 0.47237880"],
    "N2": ["N 0 0 0.55038976", "N 0 0 -0.55038976"],
}
# The gaps of each term in eV, the ground state's first. Water's 1A2 is 9.497 in QUEST's file, a slip for 9.40.
TRIPLE_ZETA = {
    "water": {"1A1": [0, 9.987], "1B1": [7.626], "1A2": [9.40], "3B1": [7.248], "3A2": [9.238], "3A1": [9.538]},
    "C2": {
        "1Sigma_g+": [0, 2.420],
        "1Pi_u": [1.225],
        "1Delta_g": [2.091],
        "3Pi_u": [0.227],
        "3Sigma_u+": [1.225],
        "3Sigma_g-": [1.258],
    },
}
# The singlets and triplets that hold those, with every component.
ROOTS = {"water": (4, 3), "C2": (6, 4)}
# All that QUEST's first set has for these molecules. It calls ammonia's n -> s states A2, as in the planar molecule.
DOUBLE_ZETA = {
    "water": {"1A1": [0, 9.94], "1B1": [7.53], "1A2": [9.32], "3B1": [7.14], "3A2": [9.14], "3A1": [9.49]},
    "H2S": {"1A1": [0], "1A2": [6.29], "1B1": [6.10], "3A2": [5.90], "3B1": [5.75]},
    "HCl": {"1Sigma+": [0], "1Pi": [7.82]},
    "NH3": {"1A1": [0, 6.48, 9.68, 10.41], "1E": [8.08], "3A1": [6.19]},
    "CO": {
        "1Sigma+": [0, 10.94, 11.52],
        "1Pi": [8.57, 11.76],
        "1Sigma-": [10.05],
        "1Delta": [10.16],
        "3Pi": [6.29],
        "3Sigma+": [8.46, 10.41],
        "3Delta": [9.33],
        "3Sigma-": [9.83],
    },
    "N2": {
        "1Sigma_g+": [0, 13.18],
        "1Pi_g": [9.41],
        "1Sigma_u-": [10.05],
        "1Delta_u": [10.43],
        "1Pi_u": [13.12, 13.56],
        "1Sigma_u+": [13.11],
        "3Sigma_u+": [7.70],
        "3Pi_g": [8.05],
        "3Delta_u": [8.96],
        "3Sigma_u-": [9.75],
    },
}
ROUNDING = 0.005  # of the values with two decimals


def _spectrum(name: str, basis: str, states: list[dict[str, Any]], accuracy: float) -> Measured:
    molecule, orbitals = {"atoms": ATOMS[name], "basis": basis}, {"frozen": "core"}
    settings = {"molecule": molecule, "orbitals": orbitals, "states": states, "accuracy": {"gaps": accuracy}}
    return run(f"quest/{name}-{basis}", None, **settings)


def _compared(job: Measured, published: dict[str, list[float]]) -> Iterator[tuple[str, float, float, float]]:
    """Yield the term, our gap and its error, and QUEST's gap."""
    levels = {state["level"]: state for state in job.states}.values()
    for term, gaps in published.items():
        own = sorted((state["gap_ev"], state["gap_error_ev"]) for state in levels if state["term"] == term)
        yield from ((term, *ours, theirs) for ours, theirs in zip(own, gaps, strict=True) if theirs)


def quest_triple_zeta() -> None:
    """Six gaps each of water and C2 in aug-cc-pVTZ, with `irrep: all`. Needs PySCF; $CASES picks one."""
    for name in chosen_cases(TRIPLE_ZETA):
        states = [{"multiplicity": own, "irrep": "all", "roots": n} for own, n in zip((1, 3), ROOTS[name], strict=True)]
        job = _spectrum(name, "aug-cc-pvtz", states, 0.005)
        rows = (
            [term, f"{gap:.4f} +- {error:.4f}", theirs]
            for term, gap, error, theirs in _compared(job, TRIPLE_ZETA[name])
        )
        print_table([name, "gap, eV", "QUEST"], rows)
        print(f"\n{job.wall:.0f} s, {job.peak_gb:.1f} GB")


def quest_double_zeta() -> None:
    """38 gaps of six molecules in aug-cc-pVDZ, each named by its term. Needs PySCF; $CASES picks some."""
    found: list[tuple[float, float]] = []

    def rows() -> Iterator[list[object]]:
        for name in chosen_cases(DOUBLE_ZETA):
            states = [{"term": term, "roots": len(gaps)} for term, gaps in DOUBLE_ZETA[name].items()]
            job = _spectrum(name, "aug-cc-pvdz", states, 0.02)
            for term, gap, error, theirs in _compared(job, DOUBLE_ZETA[name]):
                found.append((abs(gap - theirs), error))
                yield [name, term, f"{gap:.3f} +- {error:.3f}", theirs, f"{job.wall:.0f}"]

    print_table(["molecule", "term", "gap, eV", "QUEST", "the molecule's seconds"], rows())
    misses, errors = np.transpose(found)
    print(f"\nMean difference {misses.mean():.4f} eV, largest {misses.max():.4f}; mean error {errors.mean():.4f}")
    print(
        f"Covered: {np.sum(misses <= errors)} of {len(found)}; with the rounding {np.sum(misses <= errors + ROUNDING)}"
    )
