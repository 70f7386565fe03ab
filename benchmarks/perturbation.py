"""PT2 with many orbitals, beside an earlier version."""

from __future__ import annotations

import shutil
from collections.abc import Iterator

from .harness import INPUT_ORBITALS, RESULTS, earlier_checkout, print_table, run, versions

# s-trans butadiene in the xy plane, in Angstrom; the other half follows by inversion.
HALF_BUTADIENE = [("C", 0.6098, 0.3985), ("C", 1.8372, -0.1387), ("H", 0.4898, 1.4832), ("H", 2.7297, 0.4828)]
HALF_BUTADIENE += [("H", 1.9904, -1.2172)]
BUTADIENE = {
    "atoms": [f"{symbol} {sign * x} {sign * y} 0" for sign in (1, -1) for symbol, x, y in HALF_BUTADIENE],
    "basis": "cc-pvdz",
    "active": {"electrons": 22, "orbitals": 82},
}


def butadiene() -> None:
    """Sampled PT2 of butadiene in cc-pVDZ, (22e, 82o); also by the built version in $EARLIER. Needs PySCF."""
    settings = {"molecule": BUTADIENE, "cmin": 1e-4, **INPUT_ORBITALS}
    # Both continue the same checkpoint, so the earlier version writes it.
    run("butadiene", None, fresh=False, checkout=earlier_checkout(), pt2=False, **settings)

    def rows() -> Iterator[list[object]]:
        for name, checkout in versions():
            (RESULTS / f"butadiene-{name}").mkdir(exist_ok=True)
            shutil.copy(RESULTS / "butadiene" / "input.h5", RESULTS / f"butadiene-{name}")
            job = run(f"butadiene-{name}", None, fresh=False, checkout=checkout, pt2={"error": 4e-5}, **settings)
            step = job.step
            found = f"{step['e_pt2']:.6f} +- {step['e_pt2_error']:.1e}"
            yield [name, f"{step['n_csf']:,}", found, f"{step['seconds']['pt2']:.1f}", f"{job.peak_gb:.2f}"]

    print_table(["version", "CSFs", "E_PT2", "PT2, s", "peak GB"], rows())
