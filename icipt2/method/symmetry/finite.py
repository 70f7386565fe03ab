"""The character table of any finite point group, from its 3 x 3 matrices, with Mulliken's names."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.point_groups import PointGroup

SAME = 1e-3  # for elements of the matrices, characters, and distances in bohr


def finite_group(name: str, turns: Floats, positions: Floats, axes: Floats) -> PointGroup:
    """Return the group of these matrices. Two complex conjugate irreps count as one real E.

    `positions` are the atoms' about the centre. `axes` has x, y and z as rows, which C2v, D2 and D2h name their B by.
    """
    flat = turns.reshape(len(turns), 9)
    products = ((turns[:, None] @ turns).reshape(len(turns), len(turns), 9) @ flat.T).argmax(axis=2)
    inverses = (turns.transpose(0, 2, 1).reshape(flat.shape) @ flat.T).argmax(axis=1)
    conjugates = products[products, inverses[:, None]].min(axis=0)
    labels = np.unique(np.minimum(conjugates, conjugates[inverses]), return_inverse=True)[1]
    characters, dimensions = {}, {}
    for dimension, values in _irreps(products, labels):
        term = _mulliken(name, dimension, turns, values[labels], positions, axes)
        characters[term], dimensions[term] = values, dimension
    classes = [turns[labels == label] for label in range(labels.max() + 1)]
    order = sorted(characters, key=lambda term: (dimensions[term], term))
    return PointGroup(name, classes, characters, {term: dimensions[term] for term in order}, len(classes))


def _irreps(products: Ints, labels: Ints) -> list[tuple[int, Floats]]:
    """Return each irrep's dimension and its characters over that, by Burnside's method.

    In the regular representation the mean over a class is constant on the d^2 functions of each irrep.
    """
    size, members = len(products), np.bincount(labels)
    means = np.zeros((len(members), size, size))
    np.add.at(means, (labels[:, None], products, np.arange(size)), 1 / members[labels, None])
    values, vectors = np.linalg.eigh(np.tensordot(np.random.default_rng(0).random(len(means)), means, 1))
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-9)
    counts = np.diff(starts, append=size)
    return [
        (int(np.ceil(np.sqrt(count))), means @ vectors[:, start] @ vectors[:, start])
        for start, count in zip(starts, counts, strict=True)
    ]


def _mulliken(name: str, dimension: int, turns: Floats, values: Floats, positions: Floats, axes: Floats) -> str:
    """Return the name of the irrep that has these characters, over its dimension, for each of the matrices."""
    proper = np.linalg.det(turns) > 0
    traces = np.trace(turns, axis1=1, axis2=2)
    # An improper operation counts as a rotation by this angle, followed by the reflection across its axis.
    angles = np.arccos(np.clip((traces - np.where(proper, 1, -1)) / 2, -1, 1)).round(5)
    is_inversion, is_mirror = ~proper & (angles > np.pi - SAME), ~proper & (angles < SAME)

    def under(turn: Floats) -> float:
        return float(values[np.tensordot(turns, turn).argmax()])

    ending = "" if not is_inversion.any() else "g" if values[is_inversion][0] > 0 else "u"
    if name in ("D2", "D2h"):
        kept = [number for number, axis in enumerate(axes[::-1], 1) if under(_half_turn(axis)) > 0]
        return ("A" if len(kept) == 3 else f"B{kept[0]}") + ending
    if name[0] in "TOI":
        # A fourfold or fivefold axis numbers them. It is improper only in Td.
        main = np.flatnonzero((proper | (name == "Td")) & (angles > SAME) & (angles < np.pi / 2 + SAME))
        is_numbered = len(main) and (dimension == 3 or (dimension == 1 and name[0] != "I"))
        return "AETGH"[dimension - 1] + (("1" if values[main[0]] > 0 else "2") if is_numbered else "") + ending
    # The main operation is improper in S4, D2d and D4d, which have neither an inversion nor a horizontal mirror.
    is_alternating = not ending and (name[0] == "S" or name[-1] == "d")
    turning = np.flatnonzero((proper | is_alternating) & (angles > SAME))
    if not len(turning):
        return "A" + (ending or ("" if not is_mirror.any() else "'" if values[is_mirror][0] > 0 else '"'))
    main = turning[angles[turning].argmin()]
    axis, order = _axis_of(turns[main]), round(2 * np.pi / angles[main])
    if not ending and name[-1] == "h":
        ending = "'" if under(-_half_turn(axis)) > 0 else '"'
    if dimension == 2:
        number = round(np.arccos(np.clip(values[main], -1, 1)) / angles[main])
        return f"E{number if order > 4 else ''}{ending}"
    letter = "A" if values[main] > 0 else "B"
    across = np.flatnonzero((proper & (turns @ axis @ axis < 0)) if name[0] == "D" else is_mirror & (name[-1] == "v"))
    return letter + _number(name, turns[across], positions, axes, under) + ending


def _number(name: str, turns: Floats, positions: Floats, axes: Floats, under: Callable[[Floats], float]) -> str:
    """Return 1 or 2, by the sign under that one of these twofold axes or mirrors which holds the most atoms."""
    if not len(turns):
        return ""
    held = (np.linalg.norm(positions @ turns - positions, axis=2) < SAME).sum(axis=1)
    return "1" if under(-_half_turn(axes[1]) if name == "C2v" else turns[held.argmax()]) > 0 else "2"


def _half_turn(axis: Floats) -> Floats:
    turn: Floats = 2 * np.outer(axis, axis) - np.eye(3)
    return turn


def _axis_of(turn: Floats) -> Floats:
    axis: Floats = np.linalg.eigh(np.linalg.det(turn) * (turn + turn.T))[1][:, 2]
    return axis
