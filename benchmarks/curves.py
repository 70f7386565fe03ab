"""Potential curves: N2 beside full CI, the time that a scan saves, and states that cross or avoid each other."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .harness import print_table, run

# In cc-pVDZ with 1s frozen, by the distance in bohr: Chan, Kallay and Gauss, J. Chem. Phys. 121, 6110.
NITROGEN = {2.118: -109.27834, 2.4: -109.2384, 2.7: -109.16031, 3.0: -109.08621, 3.6: -108.99491, 4.2: -108.96695}


def _diatomic(first: str, second: str, distance: float | str, basis: str, unit: str) -> dict[str, Any]:
    molecule = {"atoms": [f"{first} 0 0 0", f"{second} 0 0 {distance}"], "basis": basis, "unit": unit}
    return {"molecule": molecule, "orbitals": {"frozen": "core"}}


def _nitrogen(distance: float | str) -> dict[str, Any]:
    return _diatomic("N", "N", distance, "cc-pvdz", "bohr")


def n2_curve() -> None:
    """The curve of N2 at the six distances of the published full CI. Needs PySCF."""
    job = run("n2-curve", None, scan={"r": list(NITROGEN)}, accuracy=1e-4, **_nitrogen("$r"))
    fits = [point["results"]["states"][0]["extrapolation"] for point in json.loads(job.output)["points"]]
    misses = 1000 * (np.array([fit["energy"] for fit in fits]) - list(NITROGEN.values()))
    rows = zip(NITROGEN, ("{energy:.5f} +- {error:.0e}".format(**fit) for fit in fits), misses.round(3), strict=True)
    print_table(["r, bohr", "limit", "mEh from full CI"], rows)
    print(f"\nNon-parallelity {np.ptp(misses):.3f} mEh; {job.wall:.0f} s")


def scan_time() -> None:
    """Fifteen points of N2 as a scan, and as separate runs. Needs PySCF."""
    distances, accuracy = np.linspace(1.8, 3.2, 15).round(6).tolist(), 2e-4
    job = run("scan-time", None, scan={"r": distances}, accuracy=accuracy, **_nitrogen("$r"))
    alone = [run("scan-time/alone", None, accuracy=accuracy, **_nitrogen(r)) for r in distances]
    scan, seconds = json.loads(job.output), sum(each.wall for each in alone)
    limits = [(point["results"]["states"][0], own.states[0]) for point, own in zip(scan["points"], alone, strict=True)]
    apart = max(abs(first["extrapolation"]["energy"] - second["extrapolation"]["energy"]) for first, second in limits)
    print(
        f"The scan {job.wall:.1f} s, the runs {seconds:.1f} s: {job.wall / seconds:.2f}. Limits within {apart:.1e} Eh"
    )
    print({name: value for name, value in scan["curves"][0].items() if name != "states"})


def crossings() -> None:
    """C2's Sigma and Delta states, and LiF's ionic and covalent ones, each scanned both ways. Needs PySCF."""
    cases = {
        "C2": (_diatomic("C", "C", "$r", "6-31g", "angstrom"), np.linspace(1.2, 2.0, 9), {"irrep": "Ag", "roots": 3}),
        "LiF": (
            _diatomic("Li", "F", "$r", "6-31g", "angstrom"),
            np.linspace(3, 5.4, 9),
            {"term": "Sigma+", "roots": 2},
        ),
    }
    for name, (settings, distances, states) in cases.items():
        found = []
        for way in (1, -1):
            values = {"r": distances[::way].round(6).tolist()}
            scan = json.loads(
                run(f"crossings/{name}", None, scan=values, states=states, accuracy=3e-4, **settings).output
            )
            curves = [
                [point["results"]["states"][at] for point, at in zip(scan["points"], curve["states"], strict=True)][
                    ::way
                ]
                for curve in scan["curves"]
            ]
            found.append(
                sorted(
                    ([own["term"] for own in each], [own["extrapolation"]["energy"] for own in each]) for each in curves
                )
            )
        rows = (
            [
                "/".join(sorted({*out[0], *back[0]})),
                *np.round(out[1], 4),
                f"{np.abs(np.subtract(out[1], back[1])).max():.0e}",
            ]
            for out, back in zip(*found, strict=True)
        )
        print_table([name, *map(str, distances.round(2)), "between the two ways"], rows)
