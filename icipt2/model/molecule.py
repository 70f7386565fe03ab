"""A molecule as it was read: all that its Hamiltonian depends on, so that no file is read twice."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

Atom = tuple[str, tuple[float, ...]]
# By the atoms' labels, in PySCF's nested lists.
Functions = dict[str, list[Any]]


@dataclass(frozen=True)
class Subgroup:
    """D2h or one of its subgroups. `axes` are its x, y and z as rows, and `centre` is in bohr."""

    name: str = "C1"
    axes: list[list[float]] = field(default_factory=list)
    centre: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Molecule:
    """The atoms in bohr, with their functions. `spin` is 2S or None for the lowest; `fitting` may be empty."""

    atoms: list[Atom]
    basis: Functions
    potentials: Functions
    charge: int
    spin: int | None
    x2c: bool = False
    fitting: Functions = field(default_factory=dict)
    group: Subgroup = field(default_factory=Subgroup)
    pinned: tuple[Subgroup, ...] = ()  # in a scan: whichever of these the molecule has, it takes with their axes
