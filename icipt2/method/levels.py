"""From roots in several irreps to levels: which are the lowest, which may still be, and which need not be solved."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..model.point_groups import TermTable
from .tracking import TRACKING


@dataclass(frozen=True)
class Root:
    """The `index`-th root of one irrep, by E_var. Its limit lies within `uncertainty` of `energy`."""

    irrep: int
    index: int
    energy: float
    uncertainty: float
    term: str | None


@dataclass(frozen=True)
class TermLevel:
    """The components of one term. Each has an irrep, and the root that is or stands for it.

    `solved` has all roots of the level, of which one is enough if it `is_copied`.
    """

    components: list[tuple[int, Root]]
    solved: list[Root]
    is_copied: bool = False

    @property
    def energy(self) -> float:
        """The mean of its components' energies."""
        return float(np.mean([root.energy for _, root in self.components]))

    @property
    def uncertainty(self) -> float:
        """The largest of its components' uncertainties."""
        return max(root.uncertainty for _, root in self.components)

    @property
    def term(self) -> str | None:
        """The term symbol without the multiplicity, or None if it is unknown."""
        return self.solved[0].term


def levels_of(roots: list[Root], table: TermTable | None, *, copying: bool) -> list[TermLevel]:
    """Return the levels, lowest first. With `copying`, symmetry supplies the components that were not solved."""
    roots, levels = sorted(roots, key=lambda root: (round(root.energy, 9), root.irrep)), []
    by_term = copying and table is not None and all(root.term in table.components for root in roots)
    for term in dict.fromkeys(root.term for root in roots):
        own = [root for root in roots if root.term == term]
        if table and term and by_term:
            levels += _copied_levels(own, table.components[term])
            continue
        irreps = table.equivalent_irreps if table and copying else lambda irrep: [irrep]
        components = [(irrep, root) for root in own for irrep in irreps(root.irrep)]
        size = table.dimensions[term] if table and term else 1
        for start in range(0, len(components), size):
            chunk = components[start : start + size]
            levels.append(TermLevel(chunk, list(dict.fromkeys(root for _, root in chunk))))
    return sorted(levels, key=lambda level: round(level.energy, 9))


def _copied_levels(roots: list[Root], irreps: list[int]) -> list[TermLevel]:
    """Each irrep has all levels of the term in the same order, and each as often as it stands in `irreps`."""
    members: dict[int, list[Root]] = {}
    seen: Counter[int] = Counter()
    for root in roots:
        members.setdefault(seen[root.irrep] // max(irreps.count(root.irrep), 1), []).append(root)
        seen[root.irrep] += 1
    best = [min(solved, key=lambda root: round(root.uncertainty, 9)) for solved in members.values()]
    return [
        TermLevel([(irrep, root) for irrep in irreps], solved, is_copied=True)
        for root, solved in zip(best, members.values(), strict=True)
    ]


def lowest_levels(levels: list[TermLevel], count: int, term: str | None) -> list[TermLevel]:
    """Return the first `count` levels of that term; without one, those that hold the first `count` components."""
    if term:
        return [level for level in levels if level.term == term][:count]
    enough = 1 + int(np.searchsorted(np.cumsum([len(level.components) for level in levels]), count))
    # Without terms, equal energies are the only sign that a level goes on.
    while enough < len(levels) and levels[enough].term is None and _may_be_one(*levels[enough - 1 : enough + 1]):
        enough += 1
    return levels[:enough]


def _may_be_one(lower: TermLevel, upper: TermLevel) -> bool:
    margin = min(lower.uncertainty, upper.uncertainty, 5 * TRACKING.same_level)
    return lower.term is None and upper.energy - lower.energy < TRACKING.same_level + margin


def rival_levels(levels: list[TermLevel], lowest: list[TermLevel], term: str | None) -> list[TermLevel]:
    """Return the other levels that may yet fall below one of the lowest."""
    top = max((level.energy + level.uncertainty for level in lowest), default=np.inf)
    others = (level for level in levels if level not in lowest and (not term or level.term in (term, None)))
    return [level for level in others if level.energy - level.uncertainty < top + TRACKING.same_level]


def roots_needed(levels: list[TermLevel], kept: list[TermLevel]) -> dict[int, int]:
    """Return how many roots each irrep must solve for the kept levels. A root needs all those below it."""
    needed: Counter[int] = Counter()
    # The levels that have no choice go first, since the roots below theirs come free.
    for level in sorted(kept, key=lambda level: (len(level.solved) * level.is_copied, -level.energy)):
        cheapest = min(level.solved, key=lambda root: (max(root.index + 1 - needed[root.irrep], 0), -root.irrep))
        for root in [cheapest] if level.is_copied else level.solved:
            needed[root.irrep] = max(needed[root.irrep], root.index + 1)
    # A root of another level that may still fall below the highest needed one would push that out.
    places = {(root.irrep, root.index): (root, level) for level in levels for root in level.solved}
    for irrep, count in needed.items():
        top, own = places.get((irrep, count - 1), (None, None))
        for root, level in places.values() if top else ():
            close = top and root.energy - root.uncertainty < top.energy + top.uncertainty + TRACKING.same_level
            if root.irrep == irrep and level is not own and close:
                needed[irrep] = max(needed[irrep], root.index + 1)
    return {irrep: count for irrep, count in needed.items() if count}
