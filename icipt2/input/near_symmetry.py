"""The point group that atoms have within a tolerance, and the nearest geometry that has it exactly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..model.arrays import Floats, Ints

# Where each atom goes, and the determinant of the operation that takes it there.
Operation = tuple[tuple[int, ...], int]
LINEAR_ORDER = 1000  # stands for the infinite order of an atom's or a linear molecule's group


@dataclass(frozen=True)
class Symmetric:
    """Exactly symmetric positions, and the farthest that an atom was moved to them.

    `turns` are the group's matrices about the mean position. An infinite group has one, the half turn about its axis.
    """

    name: str
    order: int
    positions: Floats
    moved: float
    turns: Floats


def _frame(first: Floats, second: Floats) -> Floats:
    normal = np.cross(first, second)
    axes = np.array([first, normal, np.cross(first, normal)])
    frame: Floats = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return frame


def candidate_turns(positions: Floats, tolerance: float) -> Iterator[Floats]:
    """Yield the orthogonal matrices that take two atoms of a non-linear molecule to two that lie alike."""
    radii = np.linalg.norm(positions, axis=1)
    first = positions[radii.argmax()]
    second = positions[np.linalg.norm(np.cross(first, positions), axis=1).argmax()]
    images = (positions[np.abs(radii - np.linalg.norm(each)) < tolerance] for each in (first, second))
    for one, other in product(*images):
        alike = abs(np.linalg.norm(one - other) - np.linalg.norm(first - second)) < 2 * tolerance
        if alike and np.cross(one, other).any():
            yield from (_frame(one, other).T * [1, hand, 1] @ _frame(first, second) for hand in (1, -1))


def images_under(turn: Floats, positions: Floats, kinds: Ints) -> tuple[Ints, float]:
    """Return the atom of its kind that each one lands nearest to, and the largest miss."""
    misses = np.linalg.norm((positions @ turn.T)[:, None] - positions, axis=2)
    misses[kinds[:, None] != kinds] = np.inf
    return misses.argmin(axis=1), float(misses.min(axis=1).max())


def _best_turn(positions: Floats, operation: Operation) -> Floats:
    """Kabsch's fit, with the operation's determinant."""
    left, _, right = np.linalg.svd(positions[list(operation[0])].T @ positions)
    turn: Floats = left * [1, 1, operation[1] * np.sign(np.linalg.det(left @ right))] @ right
    return turn


def _averaged(positions: Floats, group: set[Operation]) -> tuple[Floats, Floats]:
    """Return the mean over all images, and the group's matrices. Each round squares what is left of the asymmetry."""
    operations = sorted(group)
    for _ in range(5):
        turns = np.array([_best_turn(positions, operation) for operation in operations])
        positions = (positions[[list(images) for images, _ in operations]] @ turns).mean(axis=0)
    return positions, turns


def _generated(generators: list[Operation], among: dict[Operation, float]) -> set[Operation] | None:
    """Return all products of the generators, or None if one is not `among` the operations that were found."""
    group = new = set(generators)
    while new:
        new = {(tuple(a[0][at] for at in b[0]), a[1] * b[1]) for a in new for b in generators} - group
        if not new <= among.keys():
            return None
        group = group | new
    return group


def _farthest(first: Floats, second: Floats) -> float:
    return float(np.linalg.norm(first - second, axis=1).max())


def _linear(positions: Floats, kinds: Ints, tolerance: float) -> tuple[str, Floats, Floats] | None:
    axis = np.linalg.svd(positions, full_matrices=False)[2][0]
    on_axis, half_turn = np.outer(positions @ axis, axis), 2 * np.outer(axis, axis) - np.eye(3)
    if _farthest(on_axis, positions) > tolerance:
        return None
    images = images_under(-np.eye(3), on_axis, kinds)[0]
    even = (on_axis - on_axis[images]) / 2
    if np.array_equal(images[images], np.arange(len(kinds))) and _farthest(even, positions) <= tolerance:
        return "Dooh", even, half_turn[None]
    return "Coov", on_axis, half_turn[None]


def nearest_symmetric(given: Floats, kinds: Ints, tolerance: float) -> Symmetric:
    """Return the most symmetric geometry that moves no atom by more than `tolerance`. Only like kinds trade places."""
    centre = given.mean(axis=0)
    positions = given - centre
    if len(given) == 1:
        return Symmetric("SO3", 4 * LINEAR_ORDER, given, 0.0, np.eye(3)[None])
    if line := _linear(positions, kinds, tolerance):
        name, best, turns = line
        return Symmetric(name, LINEAR_ORDER * (1 + (name == "Dooh")), best + centre, _farthest(best, positions), turns)
    identity: Operation = tuple(range(len(given))), 1
    misses = {identity: 0.0}
    for turn in candidate_turns(positions, 2 * tolerance):
        images = images_under(turn, positions, kinds)[0]
        operation = tuple(images.tolist()), round(np.linalg.det(turn))
        miss = _farthest(positions @ _best_turn(positions, operation).T, positions[images])
        if miss <= 2 * tolerance and len(set(operation[0])) == len(given):
            misses[operation] = miss
    generators, group, best, turns = [identity], {identity}, positions, np.eye(3)[None]
    for operation in sorted(misses, key=lambda each: misses[each]):
        if operation not in group and (larger := _generated([*generators, operation], misses)):
            averaged, matrices = _averaged(positions, larger)
            if _farthest(averaged, positions) <= tolerance:
                generators, group, best, turns = [*generators, operation], larger, averaged, matrices
    return Symmetric(group_name(turns), len(group), best + centre, _farthest(best, positions), turns)


def group_name(turns: Floats) -> str:
    """Return Schoenflies' symbol of a finite group of matrices."""
    proper, traces = np.linalg.det(turns) > 0, np.trace(turns, axis1=1, axis2=2)
    angles = np.arccos(np.clip((traces[proper] - 1) / 2, -1, 1))
    n, rotations = round(2 * np.pi / angles[angles > 1e-3].min(initial=2 * np.pi)), int(proper.sum())
    mirrors, inversion = int(np.isclose(traces[~proper], 1).sum()), bool(np.isclose(traces, -3).any())
    if rotations > 2 * n:
        return {12: "T", 24: "O", 60: "I"}.get(rotations, "T") + ("" if proper.all() else "h" if inversion else "d")
    if rotations == 2 * n:
        return f"D{n}" + ("" if proper.all() else "h" if mirrors > n else "d")
    if proper.all():
        return f"C{n}"
    if n == 1:
        return "Cs" if mirrors else "Ci"
    return f"C{n}v" if mirrors == n else f"C{n}h" if mirrors else f"S{2 * n}"
