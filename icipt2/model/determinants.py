"""Wave functions as determinants, with all alpha creators before all beta ones, each in orbital order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from .._kernels import kernels
from .arrays import Floats, Ints, Paths, Words
from .space import CsfSpace, WaveFunction, pack_bits

BYTES_PER_DETERMINANT = 100  # while they are made and sorted
ODD_ORBITALS = np.uint64(0xAAAAAAAAAAAAAAAA)


def count_determinants(space: CsfSpace, excess: int | None = None) -> int:
    """Return how many determinants the space's configurations have with 2M = `excess`, by default 2S."""
    excess = space.spin if excess is None else excess
    counts = space.shell_counts[0].tolist()
    return sum(count * comb(shells, (shells - excess) // 2) for shells, count in enumerate(counts) if count)


def _strings(space: CsfSpace, configs: Ints, downs: Paths, n_closed: int) -> tuple[Words, Ints]:
    """[determinant, words of alpha and then of beta], and the signs. Closed orbitals go in front."""

    def some(part: slice) -> tuple[Words, Ints]:
        alpha, beta, signs = space.spin_strings(configs[part], downs[part])
        padded = (np.pad(each, ((0, 0), (n_closed, 0)), constant_values=True) for each in (alpha, beta))
        return np.hstack([pack_bits(each) for each in padded]), signs

    strings, signs = zip(*kernels.in_slabs(some, len(configs)), strict=True)
    return np.concatenate(strings), np.concatenate(signs)


@dataclass(frozen=True)
class Expansion:
    """All determinants of a space's configurations, and the overlaps <determinant|CSF> that are not zero."""

    strings: Words
    csfs: Ints
    determinants: Ints
    overlaps: Floats

    @classmethod
    def of(cls, space: CsfSpace, excess: int | None = None, n_closed: int = 0) -> Expansion:
        """Return the expansion with 2M = `excess`, behind `n_closed` doubly occupied orbitals."""
        configs, downs, _ = kernels.expand_in_determinants(space, np.zeros((0, len(space))), -1.0, excess)
        strings, signs = _strings(space, configs, downs, n_closed)
        sizes = np.diff(space.offsets)[configs]
        determinants = np.repeat(np.arange(len(configs)), sizes)
        csfs = np.arange(len(determinants)) + (space.offsets[configs] + sizes - sizes.cumsum())[determinants]
        shells = space.open_shells[configs[determinants]]
        overlaps = signs[determinants] * kernels.spin_overlaps(space.paths[csfs], downs[determinants], shells)
        kept = np.flatnonzero(overlaps)
        kept = kept[np.argsort(csfs[kept], kind="stable")]
        return cls(strings, csfs[kept], determinants[kept], overlaps[kept])

    @staticmethod
    def bytes_for(space: CsfSpace, excess: int | None = None) -> int:
        """Return about the memory that making the expansion takes."""
        excess, counts = space.spin if excess is None else excess, space.shell_counts[1].tolist()
        return 80 * sum(count * comb(shells, (shells - excess) // 2) for shells, count in enumerate(counts) if count)

    def from_csfs(self, vector: Floats) -> Floats:
        """Return a vector over the CSFs as one over the determinants."""
        return np.bincount(self.determinants, self.overlaps * vector[self.csfs], len(self.strings)).astype(float)

    def to_csfs(self, vector: Floats) -> Floats:
        """Return the projection of a vector over the determinants on the CSFs."""
        return np.bincount(self.csfs, self.overlaps * vector[self.determinants]).astype(float)


@dataclass(frozen=True)
class Determinants:
    """One root. `strings` is [determinant, words of alpha and then of beta], sorted by alpha."""

    n_orbitals: int
    strings: Words
    values: Floats

    @classmethod
    def of(cls, wave: WaveFunction, excess: int | None = None, threshold: float = 1e-14) -> Determinants:
        """Return the first root's determinants with 2M = `excess` and a coefficient above the threshold."""
        configs, downs, values = kernels.expand_in_determinants(wave.space, wave.coefficients[:1], threshold, excess)
        strings, signs = _strings(wave.space, configs, downs, 0)
        order = np.lexsort(strings[:, : strings.shape[1] // 2].T)
        return cls(wave.space.n_orbitals, strings[order], (signs * values[:, 0])[order])

    @property
    def n_words(self) -> int:
        """The 64-bit words in one string."""
        return int(self.strings.shape[1] // 2)

    @property
    def electrons(self) -> list[int]:
        """The numbers of alpha and of beta electrons."""
        return list(np.bitwise_count(self.strings[0]).reshape(2, -1).sum(axis=1).tolist())

    def of_holes(self) -> Determinants:
        """Return the same state with creators and annihilators exchanged."""
        odd = np.bitwise_count(self.strings & ODD_ORBITALS).sum(axis=1) % 2
        holes = self.strings[::-1] ^ pack_bits(np.ones((2, self.n_orbitals), bool)).ravel()
        return replace(self, strings=holes, values=np.where(odd, -self.values, self.values)[::-1].copy())
