"""A molecule's orbitals around an active space, and the integrals from which it is cut."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .arrays import Bytes, Floats
from .integrals import Integrals, subgroup_irreps


class AtomicIntegrals(Protocol):
    """The integrals over a molecule's basis functions. `bare` is h, and orbitals are given as columns."""

    bare: Floats
    nuclear: float

    def field(self, orbitals: Floats, density: Floats) -> Floats:
        """Return J - K / 2 over the basis functions, of a density matrix over these orbitals."""

    def block(self, first: Floats, second: Floats, third: Floats, fourth: Floats) -> Floats:
        """Return (pq|rs) with one set of orbitals for each index. It is quickest with the smaller sets first."""

    def packed(self, orbitals: Floats) -> Floats:
        """Return (pq|rs) over one set of orbitals, packed as in Integrals."""


@dataclass(frozen=True)
class MolecularOrbitals:
    """All orbitals of a molecule. `closed` and `active` are places among the columns of `coefficients`.

    CASSCF does not rotate the closed ones that are `frozen`.
    """

    coefficients: Floats
    irreps: Bytes
    closed: list[int]
    active: list[int]
    frozen: list[int] = field(default_factory=list)

    @property
    def virtual(self) -> list[int]:
        """The places of the orbitals that are neither closed nor active."""
        return sorted(set(range(len(self.irreps))) - {*self.closed, *self.active})

    def with_active_turned(self, unfrozen: list[int], rotation: Floats) -> MolecularOrbitals:
        """Return a wave function's orbitals: `rotation` is over the `unfrozen` active ones, and the rest close."""
        active = [self.active[place] for place in unfrozen]
        coefficients, irreps = self.coefficients.copy(), subgroup_irreps(self.irreps[active], rotation)[self.irreps]
        coefficients[:, active] = self.coefficients[:, active] @ rotation
        irreps[active] = irreps[active][np.abs(rotation).argmax(axis=0)]
        return MolecularOrbitals(coefficients, irreps, sorted({*self.closed, *self.active} - set(active)), active)

    def core(self, atomic: AtomicIntegrals) -> tuple[float, Floats]:
        """Return the energy of the nuclei and the closed shells, and h with their field over all orbitals."""
        closed = self.coefficients[:, self.closed]
        dressed = atomic.bare + atomic.field(closed, 2 * np.eye(len(self.closed)))
        energy = atomic.nuclear + float(np.sum(closed * ((atomic.bare + dressed) @ closed)))
        return energy, self.coefficients.T @ dressed @ self.coefficients

    def active_field(self, atomic: AtomicIntegrals, density: Floats) -> Floats:
        """Return J - K / 2 of the active electrons' density, over all orbitals."""
        return self.coefficients.T @ atomic.field(self.coefficients[:, self.active], density) @ self.coefficients

    def hamiltonian(self, atomic: AtomicIntegrals) -> Integrals:
        """Return the integrals of the active space, with the closed shells folded in."""
        energy, dressed = self.core(atomic)
        packed = atomic.packed(self.coefficients[:, self.active])
        return Integrals(energy, dressed[np.ix_(self.active, self.active)], packed, self.irreps[self.active])
