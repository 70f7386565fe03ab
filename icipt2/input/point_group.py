"""A molecule's whole point group, as operations on its basis functions and orbitals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..method.symmetry.continuous import MIXING_ANGLES, atomic_group, linear_group
from ..method.symmetry.finite import finite_group
from ..model.arrays import Floats, Ints
from ..model.molecule import Molecule
from ..model.point_groups import PointGroup
from .atoms import atom_kinds
from .geometry import pyscf_molecule
from .near_symmetry import Symmetric, candidate_turns, images_under, nearest_symmetric
from .subgroups import GROUPS_WITH_AXES, choose_subgroup, with_pinned_axes

# In bohr: coordinates typed with four decimals pass, and a distortion that splits a term by a few cm-1 does not.
TOLERANCE = 5e-4
MOST_OPERATIONS = 8
# A term is exactly degenerate if no operation takes more than this weight of an orbital out of the correlated ones.
LEAK = 1e-6


def _rotation(vector: Floats) -> Floats:
    """Return the rotation about a vector by its length, from Rodrigues' formula."""
    angle, cross = np.linalg.norm(vector), np.cross(np.eye(3), vector)
    turn: Floats = np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / 2 / np.pi) ** 2 / 2 * cross @ cross
    return turn


def on_basis(built: Any, turn: Floats, images: Ints) -> Floats:
    """Return the matrix of an operation on the basis functions. `images` tells where each atom goes."""
    from pyscf import gto

    bounds, hand = built.aoslice_by_atom()[:, 2:], np.sign(np.linalg.det(turn))
    parities = np.repeat(hand ** built._bas[:, gto.ANG_OF], np.diff(built.ao_loc))
    moved = np.zeros((built.nao,) * 2)
    rows = np.concatenate([np.arange(*bounds[image]) for image in images])
    # In two parts, as PySCF's Euler angles are imprecise for the turns about and across z that groups are full of.
    aside = _rotation(np.array([0.3, 0.5, 0.7]))
    first, second = (gto.ao_rotation_matrix(built, part.T) for part in (aside, aside.T @ turn * hand))
    moved[rows] = first @ second * parities
    return moved


def _candidates(positions: Floats) -> Iterator[Floats]:
    from scipy.spatial.transform import Rotation

    radii = np.linalg.norm(positions, axis=1)
    first = positions[radii.argmax()]
    if radii.max() < TOLERANCE:
        yield from Rotation.from_euler("zyz", [np.roll(MIXING_ANGLES, shift) for shift in range(3)]).as_matrix()
        return
    off_axis = np.linalg.norm(np.cross(first, positions), axis=1) / radii.max()
    if off_axis.max() < TOLERANCE:
        yield from map(_rotation, np.outer(MIXING_ANGLES, first / radii.max()))
        return
    yield from candidate_turns(positions, TOLERANCE)


def operations(molecule: Any) -> list[Floats]:
    """Return some that can mix degenerate states, each as the overlaps of the basis functions with their images."""
    kinds = np.array([molecule.atom_pure_symbol(atom) for atom in range(molecule.natm)])
    positions = molecule.atom_coords() - molecule.atom_coords().mean(axis=0)
    overlap, bounds = molecule.intor("int1e_ovlp"), molecule.aoslice_by_atom()[:, 2:]
    found = []
    for turn in _candidates(positions):
        images, miss = images_under(turn, positions, kinds)
        fits = miss < 4 * TOLERANCE and np.array_equal(np.diff(bounds[images]), np.diff(bounds))
        if fits and not np.allclose(turn, turn.T, atol=0.01):
            moved = on_basis(molecule, turn, images)
            if np.allclose(moved.T @ overlap @ moved, overlap, atol=0.01):  # else the atoms differ in their basis
                found.append(overlap @ moved)
    return [found[at] for at in np.sort(np.random.default_rng(0).permutation(len(found))[:MOST_OPERATIONS])]


def group_of_molecule(molecule: Molecule, orbitals: Floats) -> PointGroup:
    """Return the molecule's point group over these orbitals, which are columns over its basis functions."""
    kinds, built = atom_kinds(molecule), pyscf_molecule(molecule)
    symmetric = nearest_symmetric(np.array([position for _, position in molecule.atoms]), kinds, TOLERANCE)
    positions, covariant = (
        symmetric.positions - symmetric.positions.mean(axis=0),
        orbitals.T @ built.intor("int1e_ovlp"),
    )

    def on_orbitals(turns: Floats) -> Floats:
        moved = (on_basis(built, turn, images_under(turn, positions, kinds)[0]) for turn in turns)
        return np.array([covariant @ each @ orbitals for each in moved])

    group = _in_space(molecule, symmetric, positions, kinds).mapped(on_orbitals)
    leak = max(np.abs((members**2).sum(axis=1) - 1).max() for members in group.classes)
    return replace(group, is_exact=bool(leak < LEAK and symmetric.moved < 1e-7))


def _in_space(molecule: Molecule, symmetric: Symmetric, positions: Floats, kinds: Ints) -> PointGroup:
    """Return the group as 3 x 3 matrices. Its B irreps have the axes of the subgroup that the run would choose."""
    if symmetric.name == "SO3":
        return atomic_group(_rotation, -np.eye(3))
    if "oo" in symmetric.name:
        axis, normal, _ = np.linalg.svd(positions)[2]
        mirror, inversion = np.eye(3) - 2 * np.outer(normal, normal), -np.eye(3) if symmetric.name == "Dooh" else None
        return linear_group(lambda angle: _rotation(angle * axis), mirror, inversion)
    named = molecule.group
    if symmetric.name in GROUPS_WITH_AXES and named.name != symmetric.name:
        atoms = [
            (label, tuple(at)) for (label, _), at in zip(molecule.atoms, symmetric.positions.tolist(), strict=True)
        ]
        unlabelled = replace(molecule, atoms=atoms, group=replace(named, name="C1"))
        named = choose_subgroup(unlabelled, symmetric, kinds, None) or named
        named = with_pinned_axes(unlabelled, symmetric, kinds, named)
    return finite_group(symmetric.name, symmetric.turns, positions, np.array(named.axes or np.eye(3)))
