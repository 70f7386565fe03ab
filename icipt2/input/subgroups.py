"""The subgroup of D2h that a molecule is solved in, with its axes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, permutations
from typing import Any

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.molecule import Molecule, Subgroup
from ..model.symmetry import NOISE
from .geometry import pyscf_molecule
from .near_symmetry import Symmetric, images_under
from .pyscf_errors import silenced

EVEN, ODD = r"\d*[02468]", r"\d*[13579]"
# Each subgroup, with the groups that it is the largest in.
LARGEST = {
    "D2h": rf"SO3|Dooh|[TOI]h|D{EVEN}h",
    "D2": rf"[TOI]|Td|D{EVEN}d?",
    "C2v": rf"Coov|C{EVEN}v|D{ODD}h",
    "C2h": rf"C{EVEN}h|D{ODD}d",
    "C2": rf"C{EVEN}|D{ODD}|S(4|8|12|16|20)",
    "Cs": rf"Cs|C{ODD}[vh]",
    "Ci": rf"Ci|S{EVEN}",
    "C1": rf"C{ODD}",
}
# In the other groups no irrep changes its name when the axes trade places.
GROUPS_WITH_AXES = ("C2v", "D2", "D2h")
EXACT = 1e-7  # bohr


def largest_subgroup(name: str) -> str | None:
    """Return the largest subgroup within D2h of a group with this Schoenflies symbol, or None if there is no such."""
    plain = re.sub("\u221e|inf|\\*", "oo", name)
    return next((own for own, groups in LARGEST.items() if re.fullmatch(groups, plain, re.IGNORECASE)), None)


def irrep_names(group: str) -> dict[str, int]:
    """Return the irreps by name, in Molpro's numbering as in most FCIDUMP files, but from 0."""
    from pyscf.symm import param

    return {name: param.IRREP_ID_MOLPRO[group][number] - 1 for name, number in param.IRREP_ID_TABLE[group].items()}


def _operations(name: str) -> list[Floats]:
    from pyscf.symm import param

    return [np.asarray(param.D2H_OPS[operation], float) for operation in param.OPERATOR_TABLE[name]]


def _pyscfs_choice(molecule: Molecule, name: str | None) -> Iterator[tuple[str, Subgroup]]:
    """Yield the full group that PySCF finds and its subgroup, unless it fails. Irreps keep its axes where they can."""
    try:
        with silenced():
            built = pyscf_molecule(molecule).build(symmetry=name or True)
            if built.groupname not in LARGEST:
                built.build(symmetry=True, symmetry_subgroup=largest_subgroup(built.groupname))
    except Exception:  # it fails in many ways, also on exact geometries
        return
    yield built.topgroup, Subgroup(built.groupname, built._symm_axes.tolist(), built._symm_orig.tolist())


def _own_choices(symmetric: Symmetric, name: str) -> Iterator[Subgroup]:
    """Yield the group along the input's axes, and then along each pair of the molecule's twofold axes and normals."""
    rotations = (turn * np.linalg.det(turn) for turn in symmetric.turns)
    lines = [np.linalg.eigh(turn)[1][:, 2] for turn in rotations if np.isclose(np.trace(turn), -1)]
    pairs = [(z, x) for z, x in permutations([*np.eye(3)[[2, 0, 1]], *lines], 2) if abs(z @ x) < EXACT]
    pairs += [(z, np.cross(z, np.eye(3)[np.abs(z).argmin()])) for z in lines]
    for z, across in pairs:
        x = across - z * (z @ across)
        axes = np.array([x, np.cross(z, x), z * np.linalg.norm(x)]) / np.linalg.norm(x)
        yield Subgroup(name, axes.tolist(), symmetric.positions.mean(axis=0).tolist())


def _is_obeyed(molecule: Molecule, group: Subgroup, kinds: Ints) -> bool:
    """Whether the atoms have the group, and PySCF's functions of different irreps are orthogonal."""
    if group.name == "C1":
        return True
    positions = (np.array([position for _, position in molecule.atoms]) - group.centre) @ np.transpose(group.axes)
    if any(images_under(turn, positions, kinds)[1] > EXACT for turn in _operations(group.name)):
        return False
    try:
        with silenced():
            built = pyscf_molecule(replace(molecule, group=group))
    except Exception:  # its matching of the atoms rounds their coordinates
        return False
    return _is_block_diagonal(built)


def _is_block_diagonal(built: Any) -> bool:
    functions, overlap = np.hstack(built.symm_orb), built.intor("int1e_ovlp")
    irreps = np.repeat(built.irrep_id, [block.shape[1] for block in built.symm_orb])
    across = (functions.T @ overlap @ functions)[irreps[:, None] != irreps]
    return functions.shape == overlap.shape and bool(np.abs(across).max(initial=0) < NOISE / 100)


def same_subgroup(molecule: Molecule, symmetric: Symmetric, kinds: Ints, earlier: Subgroup) -> Subgroup | None:
    """Return the subgroup whose operations are those of an earlier run, which knows its axes only to six decimals."""
    if earlier.name == "C1":
        return earlier

    def turns(group: Subgroup) -> Floats:
        return np.array([np.transpose(group.axes) @ turn @ group.axes for turn in _operations(group.name)])

    pyscfs = (group for name in (None, earlier.name) for _, group in _pyscfs_choice(molecule, name))
    groups = (group for group in chain(pyscfs, _own_choices(symmetric, earlier.name)) if group.name == earlier.name)
    same = (group for group in groups if not earlier.axes or np.allclose(turns(group), turns(earlier), atol=1e-3))
    return next((group for group in same if _is_obeyed(molecule, group, kinds)), None)


def choose_subgroup(molecule: Molecule, symmetric: Symmetric, kinds: Ints, name: str | None) -> Subgroup | None:
    """Return the named subgroup, or None if the molecule lacks it. Without a name, return the largest that works."""
    if symmetric.name == "C1" or name == "C1":
        return Subgroup() if name in (None, "C1") else None
    largest = largest_subgroup(symmetric.name) or "C1"

    def candidates() -> Iterator[Subgroup]:
        for full, group in _pyscfs_choice(molecule, name):
            if name or full == symmetric.name or len(_operations(group.name)) >= len(_operations(largest)):
                yield group
        for each in [name] if name else [largest, *LARGEST]:
            yield from _own_choices(symmetric, each)

    return next((group for group in candidates() if _is_obeyed(molecule, group, kinds)), None)


def with_pinned_axes(molecule: Molecule, symmetric: Symmetric, kinds: Ints, own: Subgroup) -> Subgroup:
    """Return the subgroup with the axes that its scan has for it, if the molecule lies that way."""
    like = next((group for group in molecule.pinned if group.name == own.name), own)
    return own if np.allclose(like.axes, own.axes) else same_subgroup(molecule, symmetric, kinds, like) or own
