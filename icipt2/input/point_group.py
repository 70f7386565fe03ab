"""The operations of a molecule's full point group that can mix degenerate states: those of order 3 and more."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.arrays import Floats
from .near_symmetry import candidate_turns, images_under

# In bohr: coordinates typed with four decimals pass, and a distortion that splits a term by a few cm-1 does not.
TOLERANCE = 5e-4
# No small multiple of these is near a half turn, so each mixes the components of any term.
ANGLES = (0.7, 1.9, 1.2)
MOST_OPERATIONS = 8


def _candidates(positions: Floats) -> Iterator[Floats]:
    from scipy.spatial.transform import Rotation

    radii = np.linalg.norm(positions, axis=1)
    first = positions[radii.argmax()]
    if radii.max() < TOLERANCE:
        yield from Rotation.from_euler("zyz", [np.roll(ANGLES, shift) for shift in range(3)]).as_matrix()
        return
    off_axis = np.linalg.norm(np.cross(first, positions), axis=1) / radii.max()
    if off_axis.max() < TOLERANCE:
        yield from Rotation.from_rotvec(np.outer(ANGLES, first / radii.max())).as_matrix()
        return
    yield from candidate_turns(positions, TOLERANCE)


def operations(molecule: Any) -> list[Floats]:
    """Each as the overlaps of the basis functions with their images."""
    from pyscf import gto

    kinds = np.array([molecule.atom_pure_symbol(atom) for atom in range(molecule.natm)])
    positions = molecule.atom_coords() - molecule.atom_coords().mean(axis=0)
    overlap, bounds = molecule.intor("int1e_ovlp"), molecule.aoslice_by_atom()[:, 2:]
    parities = np.repeat((-1) ** molecule._bas[:, gto.ANG_OF], np.diff(molecule.ao_loc))
    found = []
    for turn in _candidates(positions):
        images, miss = images_under(turn, positions, kinds)
        fits = miss < 4 * TOLERANCE and np.array_equal(np.diff(bounds[images]), np.diff(bounds))
        if fits and not np.allclose(turn, turn.T, atol=0.01):
            hand = np.sign(np.linalg.det(turn))
            moved = np.zeros(overlap.shape)
            moved[np.concatenate([np.arange(*bounds[image]) for image in images])] = gto.ao_rotation_matrix(
                molecule, hand * turn.T
            ) * (parities if hand < 0 else 1)
            if np.allclose(moved.T @ overlap @ moved, overlap, atol=0.01):  # else the atoms differ in their basis
                found.append(overlap @ moved)
    return [found[at] for at in np.sort(np.random.default_rng(0).permutation(len(found))[:MOST_OPERATIONS])]
