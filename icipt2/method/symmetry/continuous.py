"""The character tables of atoms and linear molecules, in whatever representation their rotations are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.arrays import Floats
from ...model.point_groups import PointGroup

LINEAR_NAMES = ["Sigma", "Pi", "Delta", "Phi", "Gamma", "H", "I"]
ATOMIC_NAMES = "SPDFGHI"
# In radians. Up to the highest momentum, the cosine of each multiple of the first is lower than the one before.
LINEAR_ANGLES = (0.5, 1.4)
# The corners of an icosahedron average a rotation by so small an angle over all axes, to 0.05 for the highest L.
ATOMIC_ANGLE = 0.6
# No small multiple of these is near a half turn, so each mixes the components of any term.
MIXING_ANGLES = (0.7, 1.9, 1.2)
GOLDEN = (1 + 5**0.5) / 2
CORNERS = np.array([np.roll([0, one, GOLDEN * other], at) for at in range(3) for one in (1, -1) for other in (1, -1)])


def linear_group(rotation: Callable[[float], Floats], mirror: Floats, inversion: Floats | None) -> PointGroup:
    """Return C-infinity-v, or with an inversion D-infinity-h. `mirror` is any plane through the axis."""
    planes = len(LINEAR_NAMES)  # so many average to zero for every momentum above 0
    classes = [np.array([rotation(angle), rotation(-angle)]) for angle in LINEAR_ANGLES]
    classes.append(np.array([rotation(2 * np.pi * plane / planes) @ mirror for plane in range(planes)]))
    classes += [rotation(np.pi)[None], rotation(0.0)[None]]
    characters, dimensions = {}, {}
    for momentum, name in enumerate(LINEAR_NAMES):
        for sign, reflected in [("", 0)] if momentum else [("+", 1), ("-", -1)]:
            cosines = np.cos(momentum * np.array(LINEAR_ANGLES))
            characters[name + sign] = np.array([*cosines, reflected, (-1) ** momentum, 1])
            dimensions[name + sign] = 2 if momentum else 1
    group = PointGroup("Coov", classes, characters, dimensions, 3)
    if inversion is None:
        return group

    def with_parity(term: str, parity: int) -> str:
        name = term.rstrip("+-")
        return f"{name}_{'g' if parity > 0 else 'u'}{term[len(name) :]}"

    return replace(_with_inversion(group, inversion, with_parity), name="Dooh")


def atomic_group(rotation: Callable[[Floats], Floats], inversion: Floats) -> PointGroup:
    """Return the group of a sphere. `rotation` takes the axis times the angle."""
    turns = np.array([rotation(ATOMIC_ANGLE * axis / np.linalg.norm(axis)) for axis in CORNERS])
    classes = [turns, rotation(np.array([0, 0, np.pi]))[None], rotation(np.zeros(3))[None]]
    halves = np.array([ATOMIC_ANGLE, np.pi]) / 2
    dimensions = {name: 2 * momentum + 1 for momentum, name in enumerate(ATOMIC_NAMES)}
    characters = {
        name: np.append(np.sin(size * halves) / np.sin(halves) / size, 1) for name, size in dimensions.items()
    }
    group = PointGroup("SO3", classes, characters, dimensions, 1)
    return _with_inversion(group, inversion, lambda term, parity: term + "o" * (parity < 0))


def _with_inversion(group: PointGroup, inversion: Floats, name: Callable[[str, int], str]) -> PointGroup:
    """Return the direct product. The last class must be the identity, whose product then comes first."""
    classes = [inversion[None], *group.classes, *(operations @ inversion for operations in group.classes[:-1])]
    terms = [(term, parity) for term in group.characters for parity in (1, -1)]
    characters = {
        name(term, parity): np.concatenate([[parity], group.characters[term], parity * group.characters[term][:-1]])
        for term, parity in terms
    }
    dimensions = {name(term, parity): group.dimensions[term] for term, parity in terms}
    return PointGroup(group.name, classes, characters, dimensions, group.n_telling + 1)
