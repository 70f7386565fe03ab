"""The seconds to a requested `accuracy`, from inputs that name only the file and that accuracy."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np

from .hamiltonians import integrals_of
from .harness import Measured, print_table, run, versions

# By file: what it stands for, the accuracy and the roots.
CASES = {
    "n2-dz": ("near equilibrium", 3e-5, 1),
    "h2o-dz-2re": ("stretched", 1e-5, 1),
    "n2-dz-stretched": ("stretched", 1e-4, 1),
    "cr2-sv-24e-no": ("a metal", 1e-3, 1),
    "cr2-sv-48e": ("a metal, with its core", 1e-3, 1),
    "fe2s2": ("a cluster", 1e-4, 1),
    "fe4s4-model": ("a cluster", 1e-3, 1),
    "hf-dimer-adz": ("a dimer", 4e-4, 1),
    "hubbard-4x4-u4": ("a lattice", 1e-2, 1),
    "pentacene": ("an extended molecule", 5e-3, 1),
    "c2-dz": ("several roots", 3e-5, 3),
    "h2o-atz": ("91 orbitals", 2e-4, 1),
}


def _chosen_cases() -> list[str]:
    """Return those that $CASES names, or all."""
    return [name for name in CASES if name in os.environ.get("CASES", " ".join(CASES)).split()]


def _timed(name: str, checkout: str | None = None) -> Measured:
    """Run one case from nothing."""
    _, accuracy, roots = CASES[name]
    settings = {"integrals": str(integrals_of(name)), "accuracy": accuracy, "states": {"roots": roots}}
    return run(f"yardstick/{name}{'-earlier' * bool(checkout)}", None, checkout=checkout, **settings)


def yardstick() -> None:
    """Seconds to an accuracy in twelve cases, beside the built version in $EARLIER. $CASES picks some. Needs PySCF."""
    ratios = []

    def rows() -> Iterator[list[object]]:
        for name in _chosen_cases():
            jobs = [_timed(name, checkout) for _, checkout in reversed(versions())]
            fits = (job.states[0]["extrapolation"] for job in jobs)
            limits = ", ".join(f"{fit['energy']:.6f} +- {fit['error']:.1e}" for fit in fits)
            seconds, memory = (", ".join(map(form.format, jobs)) for form in ("{0.wall:.1f}", "{0.peak_gb:.2f}"))
            ratios.append(jobs[0].wall / jobs[-1].wall)
            yield [name, *CASES[name][:2], limits, seconds, f"{ratios[-1]:.1f}", memory]

    print_table(["file", "kind", "accuracy", "limit", "seconds", "ratio", "peak GB"], rows())
    print(f"\nGeometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")
