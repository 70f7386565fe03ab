"""The seconds to a requested `accuracy`, from inputs that name only the file and that accuracy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .hamiltonians import integrals_of
from .harness import Measured, chosen_cases, print_table, run, versions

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
EXTENDED, EXTENDED_CMIN = ["pentacene", "polyene-20-pi", "hexatriene", "butane", "butadiene-631g"], 1e-4


def _timed(name: str, checkout: str | None = None) -> Measured:
    """Run one case from nothing."""
    _, accuracy, roots = CASES[name]
    settings = {"integrals": str(integrals_of(name)), "accuracy": accuracy, "states": {"roots": roots}}
    return run(f"yardstick/{name}{'-earlier' * bool(checkout)}", None, checkout=checkout, **settings)


def yardstick() -> None:
    """Seconds to an accuracy in twelve cases, beside the built version in $EARLIER. $CASES picks some. Needs PySCF."""
    ratios = []

    def rows() -> Iterator[list[object]]:
        for name in chosen_cases(CASES):
            jobs = [_timed(name, checkout) for _, checkout in reversed(versions())]
            fits = (job.states[0]["extrapolation"] for job in jobs)
            limits = ", ".join(f"{fit['energy']:.6f} +- {fit['error']:.1e}" for fit in fits)
            seconds, memory = (", ".join(map(form.format, jobs)) for form in ("{0.wall:.1f}", "{0.peak_gb:.2f}"))
            ratios.append(jobs[0].wall / jobs[-1].wall)
            yield [name, *CASES[name][:2], limits, seconds, f"{ratios[-1]:.1f}", memory]

    print_table(["file", "kind", "accuracy", "limit", "seconds", "ratio", "peak GB"], rows())
    print(f"\nGeometric mean of the ratios: {np.exp(np.log(ratios).mean()):.2f}")


def extended() -> None:
    """Extended molecules: the CSFs and seconds for the E_var that natural orbitals give at one cmin. Needs PySCF."""

    def rows() -> Iterator[list[object]]:
        for name in EXTENDED:
            settings = {"integrals": str(integrals_of(name)), "pt2": False}
            before = run("extended", None, cmin=EXTENDED_CMIN, orbitals={"kind": "natural"}, **settings)
            ladder = [float(f"{EXTENDED_CMIN * 2**power:.2g}") for power in np.arange(6, 0.9, -0.25)]
            steps = run("extended", None, cmin=ladder, orbitals={"cmin": 1e-3}, **settings).states[0]["steps"]
            reached = next((step for step in steps if step["e_var"] <= before.step["e_var"]), steps[-1])
            now = run("extended", None, cmin=reached["cmin"], orbitals={"cmin": 1e-3}, **settings)
            sizes, gain = (f"{job.step['n_csf']:,}" for job in (before, now)), before.step["n_csf"] / now.step["n_csf"]
            energies = ", ".join(f"{job.step['e_var']:.5f}" for job in (before, now))
            yield [name, energies, ", ".join(sizes), f"{gain:.1f}", f"{before.wall:.1f}, {now.wall:.1f}"]

    print_table(["file", "E_var", "CSFs", "ratio", "seconds"], rows())
