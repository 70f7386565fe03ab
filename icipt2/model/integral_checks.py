"""What a Hamiltonian from PySCF or TREXIO must satisfy before the solver sees it. Each test returns a fault or None."""

from __future__ import annotations

import numpy as np

from .arrays import Floats
from .integrals import Integrals, triangle
from .symmetry import NOISE, largest_forbidden

# An overlap that is off by this much moves the energy of a light molecule by about 0.1 mEh.
ORTHONORMAL = 1e-5
# A molecule holds a charge about as well as a sphere that is as large as its orbitals are far apart.
MOST_CAPACITANCE = 10.0
MOST_PAIRS = 2500  # bounds that test's time to half a second


def overlap_fault(orbitals: Floats, overlap: Floats) -> str | None:
    """Test that the columns of `orbitals` are orthonormal."""
    miss = np.abs(orbitals.T @ overlap @ orbitals - np.eye(orbitals.shape[1])).max()
    return None if miss <= ORTHONORMAL else f"the orbitals are not orthonormal: their overlaps are off by {miss:.1e}"


def charge_fault(integrals: Integrals, noise: float) -> str | None:
    """Test that the orbitals are orthonormal by their Coulomb repulsion alone, which is good to `noise`.

    If they are, the density sum x_pq p q has the charge Q = sum x_pp. Its self-repulsion x V x is then at least
    Q^2 / C, with the capacitance C of the molecule. If not, some density of next to no repulsion seems charged.
    """
    high, low = np.tril_indices(integrals.n_orbitals)
    pairs = np.argsort(-np.where(high == low, np.inf, integrals.exchange[high, low]), kind="stable")[:MOST_PAIRS]
    repulsion = integrals.two_electron[triangle(pairs[:, None], pairs)] + noise * np.eye(len(pairs))
    charges = (high == low)[pairs].astype(float)
    if charges @ np.linalg.solve(repulsion, charges) * max(integrals.coulomb.min(), 0) <= MOST_CAPACITANCE:
        return None
    return "the orbitals are not orthonormal over the functions that the two-electron integrals belong to"


def integral_fault(integrals: Integrals) -> str | None:
    """Test that the integrals are finite, and obey their symmetry labels."""
    bare = integrals.one_electron
    if not all(np.isfinite(values).all() for values in (integrals.core_energy, bare, integrals.two_electron)):
        return "some integrals are not finite"
    if not np.allclose(bare, bare.T, atol=1e-7):
        return "the one-electron integrals are not symmetric"
    size, _ = largest_forbidden(integrals, integrals.irreps, NOISE)
    return None if size <= NOISE else f"an integral that the orbitals' irreps forbid is {size:.1e}"
