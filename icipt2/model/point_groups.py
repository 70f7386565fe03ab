"""A Hamiltonian's whole point group, which may be larger than the subgroup of D2h that labels its orbitals."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .arrays import Floats

GREEK = {"Sigma": "\u03a3", "Pi": "\u03a0", "Delta": "\u0394", "Phi": "\u03a6", "Gamma": "\u0393"}


@dataclass(frozen=True)
class PointGroup:
    """A group as classes of operations [operation, p, q], with each term's characters over its dimension.

    A state of a term is an eigenfunction of the mean over a class, with that eigenvalue. The first `n_telling` classes
    are enough to tell the terms apart. `is_exact` says that the components of a term are degenerate, which they are not
    if frozen orbitals or an active space break the symmetry.
    """

    name: str
    classes: list[Floats]
    characters: dict[str, Floats]
    dimensions: dict[str, int]
    n_telling: int
    is_exact: bool = True

    def mapped(self, image: Callable[[Floats], Floats]) -> PointGroup:
        """Return the same group in another representation. `image` takes the operations of one class."""
        return replace(self, classes=list(map(image, self.classes)))

    def rotated(self, rotation: Floats) -> PointGroup:
        """Return the group over the orbitals that are the columns of `rotation`."""
        return self.mapped(lambda operations: rotation.T @ operations @ rotation)


@dataclass(frozen=True)
class TermTable:
    """The terms of a point group. `components` has each one's irreps from 0, if they are exactly degenerate."""

    group: str
    dimensions: dict[str, int]
    components: dict[str, list[int]] = field(default_factory=dict)

    def find(self, written: str) -> str | None:
        """Return the term that a user means, whatever the case, underscores and alphabet."""
        return next((term for term in self.dimensions if _spelling(term) == _spelling(written)), None)

    def equivalent_irreps(self, irrep: int) -> list[int]:
        """Return the irreps that have the same spectrum as this one, such as B2u and B3u of a linear molecule."""
        lists = self.components.values()
        if not any(irrep in irreps for irreps in lists):
            return [irrep]
        return [other for other in range(8) if all(irreps.count(other) == irreps.count(irrep) for irreps in lists)]

    def representatives(self, irreps: list[int]) -> list[int]:
        """Return the first of each set of these irreps that have the same spectrum."""
        return [irrep for irrep in irreps if irrep == min(set(self.equivalent_irreps(irrep)) & set(irreps))]


def _spelling(term: str) -> str:
    for name, letter in GREEK.items():
        term = term.replace(letter, name)
    plain = re.sub(r"[_^{}\s]", "", term.lower()).replace("''", '"').replace("\u2212", "-")
    return re.sub(r"([+-])([gu])$", r"\2\1", plain)
