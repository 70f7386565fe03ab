"""The Simons benchmark of 3d atoms, cations and oxides: Williams et al., Phys. Rev. X 10, 011041."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path

from .harness import RESULTS, print_table, run

# Element: the multiplicity and SHCI energy of the atom, and of the cation.
METALS = {
    "Sc": ((2, -46.39685), (3, -46.15683)),
    "Ti": ((3, -57.88305), (4, -57.63402)),
    "V": ((4, -71.07767), (5, -70.82840)),
    "Cr": ((7, -86.61203), (6, -86.37241)),
    "Mn": ((6, -103.94226), (7, -103.67336)),
    "Fe": ((5, -123.51812), (6, -123.23354)),
    "Cu": ((2, -197.23690), (1, -196.96723)),
}
# Name: atoms, charge, multiplicity and energy.
SYSTEMS = {
    f"{element}{'+' * charge}": ([f"{element} 0 0 0"], charge, *state)
    for element, states in METALS.items()
    for charge, state in enumerate(states)
} | {"ScO": (["Sc 0 0 0", "O 0 0 1.668"], 0, 2, -62.42004)}
ACCURACY = float(os.environ.get("ACCURACY", "4e-4"))


def _basis_file() -> Path:
    """Return the vdz sets and their core potentials in NWChem's format."""
    if not (source := os.environ.get("TRAIL")):
        raise SystemExit("Set TRAIL to the file trail.json, which docs/validation.md names.")
    sets = json.loads(Path(source).read_text()).values()
    lines = ["BASIS", *(each["vdz"] for each in sets), "END", "ECP", *(each["ecp"] for each in sets), "END"]
    RESULTS.mkdir(exist_ok=True)
    (path := RESULTS / "trail.nw").write_text("\n".join(lines))
    return path


def simons() -> None:
    """Seven 3d atoms, their cations and ScO, given only their spins. Needs PySCF and $TRAIL; $CASES picks some."""
    basis = {"file": str(_basis_file())}

    def rows() -> Iterator[list[object]]:
        for name in os.environ.get("CASES", " ".join(SYSTEMS)).split():
            atoms, charge, multiplicity, published = SYSTEMS[name]
            molecule = {"atoms": atoms, "basis": basis, "charge": charge, "multiplicity": multiplicity}
            job = run(f"simons/{name}", None, molecule=molecule, states={"irrep": "lowest"}, accuracy=ACCURACY)
            fit = job.states[0]["extrapolation"]
            difference = f"{1000 * (fit['energy'] - published):+.2f}"
            yield [name, multiplicity, "{energy:.5f} +- {error:.1e}".format(**fit), difference, f"{job.wall:.0f}"]

    print_table(["system", "2S+1", "limit", "mEh from SHCI", "seconds"], rows())
