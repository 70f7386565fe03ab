"""The ionic-covalent avoided crossing of LiF, by three methods. Needs the pyscf and plot extras.

The SDS methods start from six electrons in the F 2p, Li 2s and F 3p orbitals.
Usage: python lif_crossing.py FIGURE.png
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pyscf import fci, gto, mcscf
from pyscf.tools import fcidump

import icipt2

DISTANCES = np.arange(2.6, 6.01, 0.2)  # Angstrom
ACTIVE = {"active": {"electrons": 6, "orbitals": "4-10"}}
METHODS = {
    "near-exact (iCIPT2)": {"cmin": 1e-4},
    "SDSPT2": {"method": "sdspt2", "sds": ACTIVE},
    "SDSCI": {"method": "sdsci", "sds": ACTIVE},
}


def write_integrals(distance: float, path: Path, previous: np.ndarray | None) -> np.ndarray:
    """In CASSCF(6e,7o) orbitals averaged over both states, started from those of the last distance."""
    molecule = gto.M(atom=f"Li 0 0 0; F 0 0 {distance}", basis="6-31g", symmetry="C2v", verbose=0)
    casscf = mcscf.CASSCF(molecule.RHF().run(), 7, 6)
    casscf.fcisolver = fci.direct_spin0_symm.FCI(molecule).set(wfnsym="A1")
    casscf.state_average_([0.5, 0.5])
    if previous is None:
        guess = casscf.sort_mo_by_irrep({"A1": 3, "B1": 2, "B2": 2}, {"A1": 3})
    else:
        guess = mcscf.project_init_guess(casscf, previous)
    casscf.kernel(guess)
    fcidump.from_mo(molecule, str(path), casscf.mo_coeff, orbsym=casscf.mo_coeff.orbsym)
    return casscf.mo_coeff


curves: dict[str, list[list[float]]] = {name: [] for name in METHODS}
orbitals = None
with tempfile.TemporaryDirectory() as folder:
    for distance in DISTANCES:
        orbitals = write_integrals(distance, path := Path(folder, "FCIDUMP"), orbitals)
        common = {
            "integrals": path,
            "states": {"irrep": 0, "roots": 2},
            "orbitals": {"kind": "input", "frozen": [1, 2]},
        }
        for name, settings in METHODS.items():
            curves[name].append([state.energy for state in icipt2.run(common | settings).states])

figure = Figure(figsize=(7.2, 3), layout="constrained")
energy, gap = figure.subplots(1, 2)
for number, (name, rows) in enumerate(curves.items()):
    gaps = 1000 * np.diff(rows)[:, 0]
    energy.plot(DISTANCES, rows, color=f"C{number}", marker=".", linewidth=1)
    gap.plot(DISTANCES, gaps, color=f"C{number}", marker=".", linewidth=1, label=name)
    print(f"{name}: smallest gap {gaps.min():.1f} mEh at {DISTANCES[gaps.argmin()]:.1f} A")
energy.set(xlabel="R / Å", ylabel=r"Energy / $E_\mathrm{h}$")
gap.set(xlabel="R / Å", ylabel=r"Gap / m$E_\mathrm{h}$")
gap.legend(frameon=False)
figure.savefig(sys.argv[1], dpi=130)
