"""Sets of configuration state functions, and wave functions over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels import kernels
from .arrays import Bools, Bytes, Floats, Ints, Paths, Words
from .team import Team

N_IRREPS = 8


def count_spin_functions(shells: int, spin: int) -> int:
    """Return the number of CSFs of a configuration with that many open shells; `spin` is 2S."""
    if shells < spin or (shells - spin) % 2:
        return 0
    return comb(shells + 1, (shells - spin) // 2) * (spin + 1) // (shells + 1)


def count_csfs(irreps: Bytes, electrons: int, spin: int, n_irreps: int = N_IRREPS) -> Floats:
    """Return the size of the full space in each irrep; exact up to 2^53."""
    most_open = min(electrons, 2 * len(irreps) - electrons)
    counts = np.zeros((electrons + 1, most_open + 1, n_irreps))
    counts[0, 0, 0] = 1
    for irrep in irreps:
        before = counts.copy()
        counts[1:, 1:] += before[:-1, :-1, np.arange(n_irreps) ^ irrep]
        counts[2:] += before[:-2]
    functions = np.array([float(count_spin_functions(shells, spin)) for shells in range(most_open + 1)])
    sizes: Floats = functions @ counts[electrons]
    return sizes


def pack_bits(flags: Bools) -> Words:
    """Return each row of flags as 64-bit words, with the lowest orbital in the lowest bit."""
    padded = np.zeros((len(flags), -(-flags.shape[1] // 64) * 64), bool)
    padded[:, : flags.shape[1]] = flags
    return np.packbits(padded, axis=1, bitorder="little").view("<u8").astype(np.uint64, copy=False)


def pack_occupations(occupations: ArrayLike) -> Words:
    """Return rows of occupations as configurations: the mask of occupied orbitals, then of full ones."""
    rows = np.atleast_2d(occupations)
    return np.hstack([pack_bits(rows >= 1), pack_bits(rows == 2)])


def unpack_occupations(configs: Words, n_orbitals: int) -> Bytes:
    """Return configurations as rows of occupations from 0 to 2."""
    bits = np.unpackbits(configs.astype("<u8", copy=False).view(np.uint8), axis=1, bitorder="little")
    half = bits.shape[1] // 2
    return bits[:, :n_orbitals] + bits[:, half : half + n_orbitals]


def moved(occupations: Bytes, targets: Ints, sources: Ints) -> Bytes:
    """Return the occupations after each move of an electron, from the matching row or from the only one."""
    unit = np.eye(occupations.shape[-1], dtype=np.uint8)
    rows: Bytes = occupations + unit[targets] - unit[sources]
    return rows


def count_open_shells(configs: Words) -> Ints:
    """Return the number of singly occupied orbitals in each configuration."""
    half = configs.shape[1] // 2
    shells: Ints = np.bitwise_count(configs[:, :half] ^ configs[:, half:]).sum(axis=1, dtype=np.int64)
    return shells


@dataclass(frozen=True, eq=False)
class CsfSpace:
    """A set of CSFs of one spin, sorted so that spaces merge in linear time.

    A row of `configs` is the mask of occupied orbitals, then that of doubly occupied ones.
    Configuration c owns paths[offsets[c]:offsets[c + 1]]. A path has a bit for each open
    shell, set where the spin couples down. `spin` is 2S.
    """

    n_orbitals: int
    spin: int
    configs: Words
    offsets: Ints
    paths: Paths

    @classmethod
    def of_configurations(cls, occupations: ArrayLike, spin: int, most: int | None = None) -> CsfSpace:
        """Return all CSFs of distinct configurations, or at most `most` of each, evenly spread."""
        configs = pack_occupations(occupations)
        configs = configs[kernels.configuration_order(configs)]
        shells = count_open_shells(configs)
        totals = np.array([count_spin_functions(n, spin) for n in range(shells.max(initial=0) + 1)])[shells]
        configs, shells, totals = configs[totals > 0], shells[totals > 0], totals[totals > 0]
        sizes = totals if most is None else np.minimum(totals, most)
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        owner = np.repeat(np.arange(len(sizes)), sizes)
        path_ids = (np.arange(offsets[-1]) - offsets[owner]) * (totals - 1)[owner] // np.maximum(sizes - 1, 1)[owner]
        paths = kernels.paths_of_ids(path_ids, shells[owner], spin)
        return cls(np.atleast_2d(occupations).shape[1], spin, configs, offsets, paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __or__(self, other: CsfSpace) -> CsfSpace:
        return unite_all([self, other])

    def holding(self, configs: Words, offsets: Ints, paths: Paths) -> CsfSpace:
        """Return another space over the same orbitals and spin."""
        return replace(self, configs=configs, offsets=offsets, paths=paths)

    def subset(self, keep: Bools) -> CsfSpace:
        """Return the space of the marked CSFs."""
        return self.holding(*kernels.subset(self, keep)[:3])

    @cached_property
    def shell_counts(self) -> Ints:
        """The numbers of configurations, and in a second row of CSFs, by their number of open shells."""

        def counts(part: slice) -> list[NDArray[Any]]:
            shells, sizes = count_open_shells(self.configs[part]), np.diff(self.offsets[part.start : part.stop + 1])
            return [np.bincount(shells, weights, self.n_orbitals + 1) for weights in (None, sizes)]

        total: Ints = np.sum(kernels.in_slabs(counts, len(self.configs)), axis=0).astype(np.int64)
        return total[:, : np.flatnonzero(total[0]).max(initial=0) + 1]

    @property
    def most_open_shells(self) -> int:
        """The largest number of open shells in any configuration."""
        return len(self.shell_counts[0]) - 1

    @property
    def open_shells(self) -> Ints:
        """The number of open shells of each configuration."""
        return count_open_shells(self.configs)

    def occupations(self, configs: Ints | slice = slice(None)) -> Bytes:
        """Return some or all configurations as rows of occupations."""
        return unpack_occupations(self.configs[configs], self.n_orbitals)

    def owners(self, csfs: Ints) -> Ints:
        """Return the configuration of each of these CSFs."""
        return np.searchsorted(self.offsets, csfs, side="right") - 1

    def step_strings(self, csfs: Ints) -> list[str]:
        """Return these CSFs written over the letters 0 u d 2."""
        occupations = self.occupations(self.owners(csfs))
        is_open = occupations == 1
        shell = np.maximum(np.cumsum(is_open, axis=1) - 1, 0)
        down = is_open & (self.paths[csfs, None] >> shell & 1 == 1)
        letters = np.frombuffer(b"0u2d", np.uint8)[np.where(down, 3, occupations)]
        return list(np.ascontiguousarray(letters).view(f"S{self.n_orbitals}").ravel().astype(str).tolist())

    def spin_strings(self, configs: Ints, downs: Paths) -> tuple[Bools, Bools, Ints]:
        """Return the alpha and beta strings of determinants, and the sign of putting alpha operators first.

        `downs` has a bit for each open shell, set where it holds a beta electron.
        """
        occupations = self.occupations(configs)
        is_open = occupations == 1
        is_down = is_open & (downs[:, None] >> np.maximum(np.cumsum(is_open, axis=1) - 1, 0) & 1 == 1)
        alpha, beta = (occupations > 0) & ~is_down, (occupations == 2) | is_down
        # Each alpha operator moves left past the beta operators of lower orbitals.
        swaps = (alpha * (np.cumsum(beta, axis=1) - beta)).sum(axis=1)
        return alpha, beta, 1 - 2 * (swaps % 2)

    @cached_property
    def full_sizes(self) -> tuple[int, int]:
        """All CSFs of these configurations, and the paper's estimate of the determinants."""
        n_csfs, n_determinants = 0, 0.0
        for shells, (configs, selected) in enumerate(self.shell_counts.T.tolist()):
            if configs:
                functions = count_spin_functions(shells, self.spin)
                n_csfs += functions * configs
                n_determinants += selected * comb(shells, (shells - self.spin) // 2) / functions
        return n_csfs, round(n_determinants)


def unite_all(spaces: Sequence[CsfSpace]) -> CsfSpace:
    """Return the union of spaces over the same orbitals and spin."""
    return spaces[0].holding(*kernels.unite(spaces)) if len(spaces) > 1 else spaces[0]


def take_columns(rows: Floats, index: NDArray[np.int32]) -> Floats:
    """Return rows[:, index], with zeros where the index is -1."""
    taken = np.empty((len(rows), len(index)))

    def take(part: slice) -> None:
        taken[:, part] = np.where(index[part] < 0, 0, rows.take(index[part], axis=1))

    kernels.in_slabs(take, len(index))
    return taken


def first_largest(vector: Floats, decimals: int | None = None) -> int:
    """Return the place of the largest size, rounded so that ties fall the same way on every machine."""

    def largest(part: slice) -> tuple[float, int]:
        sizes = np.abs(vector[part]) if decimals is None else np.abs(vector[part]).round(decimals)
        return -sizes.max(), part.start + int(sizes.argmax())

    return min(kernels.in_slabs(largest, len(vector)))[1]


@dataclass(frozen=True, eq=False)
class WaveFunction:
    """Some roots in one space, with a row of coefficients and a variational energy for each."""

    space: CsfSpace
    coefficients: Floats
    energies: Floats

    @property
    def n_roots(self) -> int:
        """The number of states in it."""
        return len(self.energies)

    def coefficients_in(self, space: CsfSpace) -> Floats:
        """Return the coefficients over another space, with zeros for the CSFs that this one lacks."""
        return take_columns(self.coefficients, kernels.locate(space, self.space))

    def in_space(self, space: CsfSpace) -> WaveFunction:
        """Return the same roots over another space, cut or padded with zeros and not renormalized."""
        return WaveFunction(space, self.coefficients_in(space), self.energies)

    def overlaps(self, other: WaveFunction) -> Floats:
        """Return <own root|other root>, for a wave function over the same orbitals."""
        return self.coefficients @ other.coefficients_in(self.space).T

    def pruned(self, cmin: float) -> WaveFunction:
        """Return the roots over the CSFs that reach cmin in any of them, but never fewer than there are roots."""
        largest, keep = kernels.largest_sizes(self.space, self.coefficients)[0], np.empty(len(self.space), bool)
        kernels.in_slabs(lambda part: np.greater_equal(largest[part], cmin, out=keep[part]), len(keep))
        keep[[first_largest(row) for row in self.coefficients]] = True
        if np.count_nonzero(keep) < self.n_roots:
            keep[np.argsort(-largest)[: self.n_roots]] = True
        configs, offsets, paths, kept = kernels.subset(self.space, keep)
        space = self.space.holding(configs, offsets, paths)
        return WaveFunction(space, take_columns(self.coefficients, kept), self.energies)

    def held_by(self, team: Team) -> WaveFunction:
        """Return the same wave function, in memory that the team shares. All its members must have it."""
        if team.size == 1:
            return self
        own = self.space
        space = own.holding(team.holding(own.configs), team.holding(own.offsets), team.holding(own.paths))
        return WaveFunction(space, team.holding(self.coefficients), self.energies)

    @property
    def n_bytes(self) -> int:
        """The memory that its arrays take."""
        space = self.space
        return space.configs.nbytes + space.offsets.nbytes + space.paths.nbytes + self.coefficients.nbytes

    def roots(self, chosen: Ints | slice) -> WaveFunction:
        """Return the chosen roots alone, in the same space."""
        return WaveFunction(self.space, np.ascontiguousarray(self.coefficients[chosen]), self.energies[chosen].copy())


def joined(waves: Sequence[WaveFunction]) -> WaveFunction:
    """Return all roots of the wave functions in the union of their spaces. They need not be orthogonal."""
    space = unite_all([wave.space for wave in waves])
    coefficients = np.vstack([wave.coefficients_in(space) for wave in waves])
    return WaveFunction(space, coefficients, np.concatenate([wave.energies for wave in waves]))
