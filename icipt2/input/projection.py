"""The orbitals of a Molden file, carried to a molecule's own basis, geometry and irreps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.molden_input import MoldenFile, Shell
from ..model.arrays import Bytes, Floats
from .atoms import element_of
from .point_group import on_basis

# The order of Cartesian functions in the format.
CARTESIAN = {
    2: "xx yy zz xy xz yz",
    3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
    4: "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz",
}
# What a Cartesian shell's functions are divided by, given their norms: as the format has it, and as Psi4, CFOUR and
# Turbomole do.
CARTESIAN_NORMS: list[Callable[[Floats], Floats]] = [
    lambda norms: norms,
    lambda norms: np.full(len(norms), norms.max()),
    lambda norms: np.full(len(norms), norms.min()),
    lambda norms: norms / np.sqrt({6: 3, 10: 15, 15: 105}.get(len(norms), 1)),
]
ORTHONORMAL = 5e-3  # files have as few as five decimals, also where a diffuse basis has large coefficients
# An orbital is passed over if the basis, less the orbitals before it, holds under this share of it in any one irrep.
LEAST_WEIGHT = 0.05


def _primitive_norms(shell: Shell) -> Floats:
    """Return the factors that normalize the primitives, but for one that they share."""
    norms: Floats = shell.primitives[:, 0] ** (shell.momentum / 2 + 0.75)
    return norms


def _cartesian_molecule(file: MoldenFile, *, has_norms: bool) -> Any:
    """Return a PySCF molecule with a ghost atom for each of the file's shells, so that they keep their order."""
    from pyscf import gto

    basis = {}
    for number, shell in enumerate(file.shells):
        weights = shell.primitives[:, 1] / (_primitive_norms(shell) if has_norms else 1)
        basis[f"X{number + 1}"] = [[shell.momentum, *zip(shell.primitives[:, 0], weights, strict=True)]]
    atoms = [(label, file.positions[shell.atom]) for label, shell in zip(basis, file.shells, strict=True)]
    return gto.M(atom=atoms, basis=basis, unit="bohr", cart=True, verbose=0)


def _functions(shell: Shell, *, flipped: bool) -> Floats:
    """Return a shell's functions in the format's order, as columns over PySCF's Cartesian ones."""
    from pyscf import gto

    l = shell.momentum
    if l < 2:
        return np.eye(2 * l + 1)
    if shell.is_spherical:
        orders = np.array([0, *(sign * m for m in range(1, l + 1) for sign in (1, -1))])
        return np.asarray(gto.cart2sph(l)[:, l + orders] * np.where(flipped & np.isin(np.abs(orders), (3, 4)), -1, 1))
    own = ["x" * x + "y" * y + "z" * (l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1)]
    return np.eye(len(own))[:, [own.index(name) for name in CARTESIAN.get(l, " ".join(own)).split()]]


def _readings(file: MoldenFile) -> Iterator[tuple[float, Any, Floats]]:
    """Yield for each dialect of the format its orbitals' miss of orthonormality, a molecule, and the orbitals over it.

    Programs differ in whether contraction coefficients have the primitives' norms in them, in the signs of the
    functions with |m| of 3 and 4, and in the norms of Cartesian functions.
    """
    from scipy.linalg import block_diag

    bounds = np.cumsum([shell.size for shell in file.shells[:-1]], dtype=int)
    for has_norms in (False, True):
        molecule = _cartesian_molecule(file, has_norms=has_norms)
        overlap = molecule.intor("int1e_ovlp")
        for flipped, cartesian_norm in product((False, True), CARTESIAN_NORMS):
            functions = block_diag(*(_functions(shell, flipped=flipped) for shell in file.shells))
            norms = np.sqrt(np.einsum("pi,pi->i", functions, overlap @ functions))
            for shell, own in zip(file.shells, np.split(norms, bounds), strict=True):
                own[:] = own if shell.is_spherical else cartesian_norm(own)
            orbitals = functions / norms @ file.coefficients
            yield float(np.abs(orbitals.T @ overlap @ orbitals - np.eye(orbitals.shape[1])).max()), molecule, orbitals


def _root(overlap: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(overlap)
    kept = values > 1e-10 * values[-1]
    root: Floats = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return root


def _turn_between(theirs: Floats, ours: Floats) -> Floats:
    """Return the proper rotation that best lays one geometry on the other; the smallest one, if several do."""
    theirs, ours = theirs - theirs.mean(axis=0), ours - ours.mean(axis=0)
    left, _, right = np.linalg.svd(ours.T @ theirs + 1e-6 * np.eye(3))
    turn: Floats = left * [1, 1, np.linalg.det(left @ right)] @ right
    return turn


def carried_orbitals(file: MoldenFile, built: Any) -> Floats:
    """Return the file's orbitals over the molecule's basis functions, which they may not wholly fit.

    They are projected at the file's geometry. Their coefficients over Lowdin's functions then move with the atoms.
    """
    from pyscf import gto

    elements = [element_of(built.atom_symbol(atom)) for atom in range(built.natm)]
    if file.symbols != elements:
        raise InputError(
            f"{file.path} has the atoms {' '.join(file.symbols)[:80]}, and the molecule {' '.join(elements)[:80]}. "
            "List the same ones in the same order."
        )
    readings = (reading for reading in _readings(file) if reading[0] < ORTHONORMAL)
    if (reading := next(readings, None)) is None:
        raise InputError(
            f"{file.path}: its orbitals are not orthonormal in any dialect of the Molden format that is known here. "
            "Check that it is whole and has its [5D] mark, or bring it to the standard with Molden2AIM or IOData."
        )
    there = built.copy(deep=True).set(symmetry=False, unit="bohr").set_geom_(file.positions, inplace=False)
    cartesian = there.copy().set(cart=True)
    across = there.cart2sph_coeff().T @ gto.intor_cross("int1e_ovlp_cart", cartesian, reading[1])
    lowdins = _root(there.intor("int1e_ovlp"), -0.5) @ across @ reading[2]
    turn = on_basis(built, _turn_between(file.positions, built.atom_coords()), np.arange(built.natm))
    orbitals: Floats = _root(built.intor("int1e_ovlp"), -0.5) @ turn @ lowdins
    return orbitals


def adapted_in_turn(orbitals: Floats, irreps: Bytes) -> tuple[Floats, Floats]:
    """Return orthonormal columns of one irrep each, made from the given ones in their order, and what each has kept.

    The rows are orthonormal functions with these irreps. An orbital that is passed over gets no column.
    """
    chosen, kept = np.zeros((len(irreps), 0)), np.zeros(orbitals.shape[1])
    for number, orbital in enumerate(orbitals.T):
        for _ in range(2):
            orbital = orbital - chosen @ (chosen.T @ orbital)
        weights = np.bincount(irreps, orbital**2)
        if weights.max() >= LEAST_WEIGHT:
            own = orbital * (irreps == weights.round(6).argmax())
            chosen, kept[number] = np.column_stack([chosen, own / np.linalg.norm(own)]), weights.max()
    return chosen, kept
