"""Irrep labels of D2h and its subgroups, as files number them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .arrays import Bytes
from .integrals import Integrals, packed_row

# A forbidden integral of this size changes the energy only in second order, by about 1e-10 Eh.
NOISE = 1e-5


@dataclass(frozen=True)
class Numbering:
    """How a file labels its irreps: Molpro counts from 1, and PySCF from 0. From 0, the product is XOR in both.

    PySCF's ids of 10 and up, for linear molecules, end in the digit of their D2h irrep.
    """

    first: int = 1
    names: dict[str, int] = field(default_factory=dict)

    def irrep(self, label: int | str) -> int | None:
        """Return the irrep from 0 that a number or name stands for, or None if there is no such label."""
        if isinstance(label, str):
            return {name.lower(): irrep for name, irrep in self.names.items()}.get(label.lower())
        irrep = label - 1 if self.first else label % 10
        return irrep if label >= 0 and 0 <= irrep < 8 else None

    def label(self, irrep: int) -> int:
        """Return the number by which the user knows an irrep."""
        return irrep + self.first

    def name(self, irrep: int) -> str | None:
        """Return an irrep's name, such as B1u, or None if the source has no names."""
        return next((name for name, number in self.names.items() if number == irrep), None)


def largest_forbidden(
    integrals: Integrals, irreps: Bytes, enough: float = np.inf
) -> tuple[float, tuple[int, int, int, int]]:
    """Return the largest integral that the labels forbid, or the first above `enough`, and its indices."""
    worst, where = 0.0, (0, 0, 0, 0)
    if not irreps.any():
        return worst, where
    high, low = np.tril_indices(len(irreps))
    pair_irreps = irreps[high] ^ irreps[low]
    for pair, irrep in enumerate(pair_irreps):
        orbitals = int(high[pair]) + 1, int(low[pair]) + 1
        if irrep and abs(integrals.one_electron[high[pair], low[pair]]) > worst:
            worst, where = abs(integrals.one_electron[high[pair], low[pair]]), (*orbitals, 0, 0)
        row = np.abs(packed_row(integrals.two_electron, pair)) * (pair_irreps[: pair + 1] != irrep)
        if row[other := row.argmax()] > worst:
            worst, where = row[other], (*orbitals, int(high[other]) + 1, int(low[other]) + 1)
        if worst > enough:
            break
    return float(worst), where
