"""Hamiltonians whose full CI energy is known, in two halves. No constant of the program was set on the second."""

from __future__ import annotations

from dataclasses import dataclass

from .hamiltonians import Molecule, active_space, integrals_of, polyene

BOHR = 0.52917721092


@dataclass(frozen=True)
class Known:
    """Without an `energy`, PySCF's full CI gives it. Without a `molecule`, `name` is a benchmark file's."""

    name: str
    accuracy: float
    energy: float | None = None
    molecule: Molecule | None = None
    multiplicity: int | None = None


def _water(stretch: float, accuracy: float, energy: float) -> Known:
    """From Olsen et al., J. Chem. Phys. 104, 8007."""
    y, z = (stretch * BOHR * length for length in (1.515263, -1.049898))
    return Known(f"h2o-dz-{stretch}", accuracy, energy, Molecule(f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}", "cc-pvdz"))


def _nitrogen(bohr: float, accuracy: float, energy: float) -> Known:
    """From Chan, Kallay and Gauss, J. Chem. Phys. 121, 6110."""
    return Known(f"n2-dz-{bohr}", accuracy, energy, Molecule(f"N 0 0 0; N 0 0 {bohr * BOHR}", "cc-pvdz", frozen=2))


def _exact(name: str, accuracy: float, atoms: str, basis: str, frozen: int, active: int | None, spin: int = 0) -> Known:
    return Known(name, accuracy, molecule=Molecule(atoms, basis, frozen, active, spin))


def _hydrogens(rows: int, columns: int, spacing: float) -> str:
    return "; ".join(f"H {spacing * x} {1.1 * spacing * y} 0" for x in range(columns) for y in range(rows))


SETTING_HALF = [
    Known("h2o-dz", 3e-5, -76.241860),
    Known("h2o-dz-2re", 5e-5, -75.951665),
    _water(3.0, 5e-5, -75.911946),
    Known("n2-dz", 1e-4, -109.27834),
    _nitrogen(3.0, 2e-4, -109.08621),
    Known("n2-dz-stretched", 2e-4, -108.96695),
    Known("fe2s2", 1e-4, -116.6056091),
    Known("cr2-sv-48e", 1e-3, -2086.44468),
    Known("hubbard-4x4-u4", 1e-2, -13.6218548),
    Known("pentacene", 1e-3, -841.61787),
    _exact("c2", 2e-5, "C 0 0 0; C 0 0 1.25", "6-31g", 2, None),
    _exact("bh", 1e-5, "B 0 0 0; H 0 0 1.23", "cc-pvdz", 0, None),
    _exact("nh3", 2e-5, "N 0 0 0.12; H 0 0.94 -0.27; H 0.814 -0.47 -0.27; H -0.814 -0.47 -0.27", "6-31g", 1, None),
    _exact("o2", 2e-5, "O 0 0 0; O 0 0 1.21", "6-31g", 2, 14, spin=2),
    _exact("co-stretched", 5e-5, "C 0 0 0; O 0 0 1.6", "6-31g", 2, 13),
    _exact("ethylene", 2e-5, polyene(2), "sto-3g", 2, None),
    _exact("h2co", 1e-5, "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; H 0 -0.94 -0.58", "6-31g", 2, 12),
    _exact("ch2-triplet", 1e-5, "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", "6-31g*", 1, None, spin=2),
    _exact("h12-ladder", 1e-4, _hydrogens(2, 6, 1.2), "sto-3g", 0, None),
    _exact("lif", 1e-5, "Li 0 0 0; F 0 0 2.2", "6-31g", 2, 14),
    _exact("cn", 2e-5, "C 0 0 0; N 0 0 1.17", "6-31g", 2, 13, spin=1),
]
TESTING_HALF = [
    _water(1.5, 3e-5, -76.072348),
    _water(2.5, 5e-5, -75.917991),
    _nitrogen(2.4, 5e-4, -109.2384),
    _nitrogen(2.7, 1e-4, -109.16031),
    _nitrogen(3.6, 2e-4, -108.99491),
    Known("fe2s2", 2e-5, -116.5775350430, multiplicity=11),
    Known("cr2-dz", 1e-2, -2099.9223),
    Known("h12-chain", 1e-4, -6.04453479),
    Known("h2o-631g", 1e-5, -76.1223049687),
    Known("polyene-12-pi", 5e-5, molecule=Molecule(polyene(12), "sto-3g", pi=True)),
    _exact("c2-stretched", 5e-5, "C 0 0 0; C 0 0 1.5", "6-31g", 2, 15),
    _exact("ch4", 2e-5, "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", "6-31g", 1, 14),
    _exact("f2", 2e-5, "F 0 0 0; F 0 0 1.42", "6-31g", 2, 13),
    _exact("hcn", 2e-5, "H 0 0 -1.06; C 0 0 0; N 0 0 1.16", "6-31g", 2, 13),
    _exact("nh-triplet", 1e-5, "N 0 0 0; H 0 0 1.04", "cc-pvdz", 1, None, spin=2),
    _exact("h12-sheet", 1e-4, _hydrogens(3, 4, 1.3), "sto-3g", 0, None),
    _exact("beo", 5e-5, "Be 0 0 0; O 0 0 1.33", "6-31g", 2, 14),
    _exact("ozone", 5e-5, "O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67", "6-31g", 6, 12),
    _exact("h2s", 1e-5, "S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93", "cc-pvdz", 5, 15),
    _exact("nh2", 1e-5, "N 0 0 0; H 0 0.80 0.64; H 0 -0.80 0.64", "6-31g*", 1, 15, spin=1),
    _exact("acetylene", 2e-5, "H 0 0 -1.66; C 0 0 -0.6; C 0 0 0.6; H 0 0 1.66", "6-31g", 2, 14),
    _exact("sih2", 1e-5, "Si 0 0 0; H 0 1.09 1.05; H 0 -1.09 1.05", "cc-pvdz", 5, 18),
]


def limit_of(known: Known) -> float:
    """Return the published energy, or PySCF's, which is kept beside the integrals."""
    if known.energy is not None:
        return known.energy
    assert known.molecule is not None
    if not (path := integrals_of(known.name, known.molecule).with_suffix(".energy")).exists():
        casci = active_space(known.molecule)[0]
        casci.fcisolver.conv_tol, casci.fcisolver.max_cycle, casci.canonicalization = 1e-8, 300, False
        path.write_text(repr(float(casci.kernel()[0])))
    return float(path.read_text())
