"""A spin-free Hamiltonian over real orbitals, and changes of those orbitals."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import kernels
from .arrays import Bytes, Floats, Ints
from .team import ALONE, Team

# Elements of the temporary arrays in a pass over the integrals: bounds its memory, and suits the cache.
BLOCK_ELEMENTS = 1 << 19
LEAST_MIXING = 1e-9  # a smaller part of an orbital in another irrep is a rounding error


def triangle(a: ArrayLike, b: ArrayLike) -> Ints:
    """Return the place of (a, b) in a packed lower triangle."""
    first, second = np.broadcast_arrays(np.asarray(a, np.int64), np.asarray(b, np.int64))
    return kernels.triangles(first.ravel(), second.ravel()).reshape(first.shape)


def packed_row(packed: Floats, row: int) -> Floats:
    """Return a view of one row of a packed lower triangle."""
    return packed[row * (row + 1) // 2 :][: row + 1]


def subgroup_irreps(irreps: Bytes, rotation: Floats) -> Bytes:
    """Return what each of the eight irreps becomes in the subgroup that the columns of `rotation` leave whole.

    Irreps that a column mixes get one label, the least of them, and the direct product is still XOR.
    """
    mixed = (irreps[:, None] ^ irreps[np.abs(rotation).argmax(axis=0)])[np.abs(rotation) > LEAST_MIXING]
    labels = np.arange(8, dtype=np.uint8)
    for product in np.unique(mixed):
        labels = np.minimum(labels, labels[np.arange(8) ^ product])
    return labels


@dataclass(frozen=True)
class Integrals:
    """A spin-free Hamiltonian. `two_electron` holds (ij|kl) at triangle(triangle(i, j), triangle(k, l)).

    `irreps` count from 0, in any numbering in which the direct product is XOR.
    """

    core_energy: float
    one_electron: Floats
    two_electron: Floats
    irreps: Bytes

    @property
    def n_orbitals(self) -> int:
        """The number of spatial orbitals."""
        return len(self.irreps)

    @cached_property
    def pair_index(self) -> Ints:
        """The matrix of triangle(p, q)."""
        orbitals = np.arange(self.n_orbitals)
        return triangle(orbitals[:, None], orbitals)

    @cached_property
    def coulomb(self) -> Floats:
        """The Coulomb integrals (pp|qq)."""
        pairs = np.diag(self.pair_index)
        return self.two_electron[triangle(pairs[:, None], pairs)]

    @cached_property
    def exchange(self) -> Floats:
        """The exchange integrals (pq|qp)."""
        return self.two_electron[triangle(self.pair_index, self.pair_index)]

    @cached_property
    def mean_repulsion(self) -> Floats:
        """The spin-averaged repulsion of two electrons: (pp|qq) - (pq|qp) / 2, or (pp|pp) in one orbital."""
        repulsion = self.coulomb - self.exchange / 2
        np.fill_diagonal(repulsion, np.diag(self.coulomb))
        return repulsion

    @cached_property
    def orbital_fields(self) -> Floats:
        """What an electron in k adds to the Fock matrix, as [k, i, j]: (ij|kk) - (ik|kj) / 2."""
        fields = np.empty((self.n_orbitals,) * 3)
        for k, pairs in enumerate(self.pair_index):
            fields[k] = self.two_electron[triangle(self.pair_index, pairs[k])]
            fields[k] -= self.two_electron[triangle(pairs[:, None], pairs)] / 2
        return fields

    def pair_rows(self, pairs: Ints) -> Floats:
        """Return (pair|kl) for these packed pairs and all packed pairs kl."""
        n_pairs = self.n_orbitals * (self.n_orbitals + 1) // 2
        starts = triangle(np.arange(n_pairs), 0)
        rows = np.empty((len(pairs), n_pairs))
        for row, pair in zip(rows, pairs, strict=True):
            row[:pair] = self.two_electron[starts[pair] : starts[pair] + pair]
            row[pair:] = self.two_electron[starts[pair:] + pair]
        return rows

    def unpacked(self) -> Floats:
        """Return (pq|rs) with four indices."""
        rows = self.pair_rows(np.arange(self.pair_index.max() + 1))
        return rows.take(self.pair_index, axis=1).take(self.pair_index, axis=0)

    def digest(self) -> str:
        """Return a checksum of the numbers, which a file's layout or compression does not change."""
        digest = hashlib.sha256(np.float64(self.core_energy + 0.0).tobytes())
        for values in (self.one_electron.ravel(), self.two_electron):
            for start in range(0, len(values), BLOCK_ELEMENTS):
                digest.update((values[start : start + BLOCK_ELEMENTS] + 0.0).tobytes())  # -0.0 becomes 0.0
        return digest.hexdigest()

    def rotated(self, rotation: Floats, team: Team = ALONE, *, interruptible: bool = False) -> Integrals:
        """Return the integrals in the columns of `rotation`, labelled in the symmetry that those keep.

        Columns may be missing.
        """
        if rotation.shape[0] == rotation.shape[1] and np.array_equal(rotation, np.eye(len(rotation))):
            return self
        before = subgroup_irreps(self.irreps, rotation)[self.irreps]
        irreps = before[np.abs(rotation).argmax(axis=0)]
        packed = kernels.transform_integrals(self.two_electron, rotation, before, irreps, team, interruptible)
        return Integrals(self.core_energy, rotation.T @ self.one_electron @ rotation, packed, irreps)

    def frozen(self, core: list[int]) -> Integrals:
        """Return the integrals without the given orbitals, whose electron pairs act as a mean field."""
        if not core:
            return self
        field = 2 * self.orbital_fields[core].sum(axis=0)
        energy = self.core_energy + float(np.diag(2 * self.one_electron + field)[core].sum())
        dressed = replace(self, core_energy=energy, one_electron=self.one_electron + field)
        return dressed.rotated(np.delete(np.eye(self.n_orbitals), core, axis=1))
