"""The mean-field spin-orbit operator over a molecule's basis functions, as in Operators.

Breit-Pauli: v = alpha^2 / 2 (h + J - 3/2 (K + K')). X2C: the so-DKH1 operator of Li, Xiao and Liu,
v = alpha^2 / 2 R+ (G_LL + G_LS X + X+ G_SL + X+ (h + G_SS) X) R, which is the former if X = R = 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.molecule import Molecule
from .atoms import element_of
from .core_potentials import has_spin_orbit, with_spin_orbit
from .settings import SpinOrbitSettings
from .yaml_input import Origin


def _has_potential(molecule: Any, atom: int) -> bool:
    return bool(molecule.atom_nelec_core(atom))


def check_potentials(molecule: Molecule, origin: Origin) -> None:
    """Refuse a core potential without a spin-orbit part, in which nearly all of a heavy atom's coupling lies."""
    for label, potential in molecule.potentials.items():
        if potential[0] and not has_spin_orbit(potential):
            others = " or ".join(with_spin_orbit(element_of(label), potential[0])[:3])
            raise origin.error(
                ("spin_orbit",),
                f"the core potential of {label} has no spin-orbit part. Give `molecule.ecp` one for the same "
                f"{potential[0]} electrons that has, {f'such as {others}' if others else 'from a file'}; or use an "
                "all-electron basis with `molecule.x2c`.",
            )


def _centres(molecule: Any, *, one_center: bool) -> Iterator[tuple[list[int], Any, Any]]:
    """The atoms that are taken together, a molecule with their functions alone, and the places of these.

    A core potential stands for its atom's nucleus and screening.
    """
    atoms = [atom for atom in range(molecule.natm) if not _has_potential(molecule, atom)]
    bounds = molecule.aoslice_by_atom()
    for members in [[atom] for atom in atoms] if one_center else [atoms] * bool(atoms):
        part = molecule.copy()
        part._bas = np.vstack([molecule._bas[slice(*bounds[atom, :2])] for atom in members])
        places = np.concatenate([np.arange(*bounds[atom, 2:]) for atom in members])
        yield members, part, np.ix_(places, places)


def _nuclear(part: Any, atoms: list[int]) -> Floats:
    total = np.zeros((3, part.nao, part.nao))
    for atom in atoms:
        with part.with_rinv_origin(part.atom_coord(atom)):
            total -= part.atom_charge(atom) * part.intor("int1e_prinvxp", 3)
    return total


def breit_pauli(molecule: Any, density: Floats, *, one_center: bool) -> Floats:
    """Return h + J - 3/2 (K + K') of the Breit-Pauli operator as [k, p, q], in the mean field of a density."""
    from pyscf.scf import jk

    total = np.zeros((3, *density.shape))
    for atoms, part, block in _centres(molecule, one_center=one_center):
        scripts = ["ijkl,lk->ij", "ijkl,jk->il"]
        coulomb, exchange = jk.get_jk(part, [density[block]] * 2, scripts, "int2e_p1vxp1", "a4ij", comp=3)
        total[:, *block] = _nuclear(part, atoms) + coulomb - 1.5 * (exchange - exchange.transpose(0, 2, 1))
    return total


def decoupled(molecule: Any, density: Floats, ratio: Floats, norm: Floats, *, one_center: bool) -> Floats:
    """Return the so-DKH1 operator as [k, p, q]. `ratio` is X, of the small component to the large, and `norm` R."""
    from pyscf.scf import jk

    large = norm @ density @ norm.T / 2
    mixed, small = large @ ratio.T, ratio @ large @ ratio.T
    # Over K_ijkl = (grad i j| x |grad k l): the weight, the density, and which of G_LL, G_LS and G_SS it adds to.
    terms = [
        (-2, small, "ijkl,ik->jl", 0),
        (-1, mixed, "ijkl,jk->il", 1),
        (-1, mixed, "ijkl,ik->jl", 1),
        (-4, large, "ijkl,lk->ij", 2),
        (2, large, "ijkl,jl->ik", 2),
    ]
    fields = np.zeros((3, 3, *density.shape))
    for atoms, part, block in _centres(molecule, one_center=one_center):
        densities, scripts = [term[1][block] for term in terms], [term[2] for term in terms]
        found = jk.get_jk(part, densities, scripts, "int2e_ip1ip2", "s1", comp=9)
        for (weight, _, _, field), values in zip(terms, found, strict=True):
            fields[field][:, *block] += weight * (values[[5, 6, 1]] - values[[7, 2, 3]])
        fields[2][:, *block] += _nuclear(part, atoms)
    across = fields[1] @ ratio
    total: Floats = norm.T @ (fields[0] + across - across.transpose(0, 2, 1) + ratio.T @ fields[2] @ ratio) @ norm
    return total


def spin_orbit_operator(mean_field: Any, density: Floats, wanted: SpinOrbitSettings) -> Floats:
    """Return v over the basis functions: the mean-field operator, and that of any core potentials."""
    from pyscf import lib

    molecule = mean_field.mol
    if wanted.operator == "x2c":
        helper = mean_field.with_x2c
        (primitive, contraction), ratio = helper.get_xmol(molecule), helper.get_xmat()
        arguments = contraction @ density @ contraction.T, ratio, helper._get_rmat(ratio)
        total = contraction.T @ decoupled(primitive, *arguments, one_center=wanted.one_center) @ contraction
    else:
        total = breit_pauli(molecule, density, one_center=wanted.one_center)
    operator: Floats = total / (2 * lib.param.LIGHT_SPEED**2)
    return operator - molecule.intor("ECPso") if molecule.has_ecp_soc() else operator
