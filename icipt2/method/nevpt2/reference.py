"""The active wave function as NEVPT2 sees it. Its picture in holes turns each class that adds electrons into one that
takes them out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.arrays import Bytes, Floats
from ...model.determinants import Determinants


def mean_field(repulsion: Floats) -> Floats:
    """Return the field of doubly occupied active orbitals as [p, a], from (pa|bc)."""
    field: Floats = 2 * np.einsum("pabb->pa", repulsion) - np.einsum("pbba->pa", repulsion)
    return field


@dataclass(frozen=True)
class Reference:
    """The active wave function with its integrals, and its density matrices `one` and `two`.

    `bare` has the field of the closed shells. The `mixtures` are other states, whose norms are divided by this one's
    denominators.
    """

    state: Determinants
    irreps: Bytes
    bare: Floats
    repulsion: Floats
    one: Floats
    two: Floats
    mixtures: tuple[Reference, ...] = ()

    @property
    def electrons(self) -> int:
        """The number of active electrons."""
        return sum(self.state.electrons)

    @cached_property
    def koopmans(self) -> Floats:
        """The extended Koopmans matrix <a+_a [H, a_b]>, summed over spins."""
        matrix: Floats = -self.one @ self.bare - np.tensordot(self.two, self.repulsion, ((1, 2, 3), (1, 2, 3)))
        return matrix

    @cached_property
    def orbital_energies(self) -> Floats:
        """The diagonal of the Fock matrix over the active orbitals."""
        field = (
            np.einsum("aabc,bc->a", self.repulsion, self.one) - np.einsum("abca,bc->a", self.repulsion, self.one) / 2
        )
        energies: Floats = np.diag(self.bare) + field
        return energies

    def of_holes(self) -> Reference:
        """Return the same state with holes as its particles."""
        unit = np.eye(len(self.one))
        product = np.multiply.outer(unit, unit - self.one)
        product = product + product.transpose(2, 3, 0, 1)
        two = self.two + 2 * product - product.transpose(0, 3, 2, 1)
        bare = -self.bare - mean_field(self.repulsion)
        mixtures = tuple(each.of_holes() for each in self.mixtures)
        return Reference(self.state.of_holes(), self.irreps, bare, self.repulsion, 2 * unit - self.one, two, mixtures)
