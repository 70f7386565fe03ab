"""The kernels' view of one Hamiltonian and spin, shared by all steps."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from .._kernels import kernels
from ..errors import Icipt2Error
from ..model.arrays import Bytes, Floats, Words
from ..model.integrals import Integrals
from ..model.space import CsfSpace, WaveFunction, first_largest, pack_bits, pack_occupations
from ..runtime.resources import Resources
from ..runtime.trace import stage

BYTES_PER_MOVE, SHARED_BYTES_PER_MOVE = 60, 36  # while they are being sorted, and afterwards
# From this many open shells on, the coupling of their spins is what makes a wave function long.
MANY_OPEN = 6
# A CSF that takes walks costs this many others more, in selection and at a loose screening. From [4Fe-4S].
WALK_COST = 12


@dataclass(frozen=True)
class Sector:
    """The quantum numbers of a state: `spin` is 2S, and `irrep` counts from 0."""

    electrons: int
    spin: int
    irrep: int


def split_orbitals(reference: Bytes) -> Words:
    """Return the masks of the hole side and the particle side, for the search for connected configurations.

    The reference's closed orbitals are the first, its empty ones the second, and its open shells are shared out.
    """
    holes = reference == 2
    opens = np.flatnonzero(reference == 1)
    holes[opens[: len(opens) // 2]] = True
    return pack_bits(np.array([holes, ~holes]))


def leading_occupations(wave: WaveFunction) -> Bytes:
    """Return the occupations of the first root's largest CSF."""
    leading: Bytes = wave.space.occupations(wave.space.owners(np.array([first_largest(wave.coefficients[0], 8)])))[0]
    return leading


def open_shells(wave: WaveFunction) -> int:
    """Return the number of open shells in the first root's largest CSF."""
    return int(np.count_nonzero(leading_occupations(wave) == 1))


def next_prime(least: float) -> int:
    """Return the first prime from `least` up, as a number of classes.

    Modulo a prime, twice an orbital's weight is as random as the weight itself.
    """
    number = max(1, int(np.ceil(least)))
    while any(number % factor == 0 for factor in range(2, isqrt(number) + 1)):
        number += 1
    return number


def even_share(least: float, ranks: int) -> int:
    """Return a number of classes from `least` up that leaves no rank idle.

    A large one ignores the ranks, so that a restart on others can keep it.
    """
    return next_prime(least) if least > 16 * ranks or ranks == 1 else ranks * max(2, int(np.ceil(least / ranks)))


class Engine:
    """The tables that the kernels need for one Hamiltonian and spin: sorted integrals and coupling coefficients.

    The `reference` configuration affects only the speed, and should be close to the wave function.
    """

    def __init__(self, integrals: Integrals, spin: int, reference: Bytes, resources: Resources) -> None:
        self.integrals, self.resources, n = integrals, resources, integrals.n_orbitals
        self.couplings = resources.couplings(spin)
        resources.require(8 * (self.n_integrals + n**3), f"Sorting the integrals of {n} orbitals")
        team = resources.communicator.team_for(8 * self.n_integrals)
        self.tables = kernels.IntegralTables(integrals, reference.astype(float), pack_occupations(reference)[0], team)
        self.side_masks = split_orbitals(reference)

    @classmethod
    def around(cls, integrals: Integrals, wave: WaveFunction, resources: Resources) -> Engine:
        """Return an engine whose reference is the wave function's leading configuration."""
        return cls(integrals, wave.space.spin, leading_occupations(wave), resources)

    def using(self, resources: Resources) -> Engine:
        """Return an engine with the same tables for a group of the workers."""
        engine = copy(self)
        engine.resources = resources
        return engine

    @property
    def n_integrals(self) -> int:
        """About how many two-electron integrals symmetry allows."""
        return len(self.integrals.two_electron) // len(np.unique(self.integrals.irreps))

    @cached_property
    def pair_tables(self) -> kernels.PairTables:
        """The integrals by electron pairs, which families need. They are made at first use."""
        self.resources.require(16 * self.n_integrals, f"Pairing the integrals of {self.integrals.n_orbitals} orbitals")
        team = self.resources.communicator.team_for(16 * self.n_integrals)
        return kernels.PairTables(self.tables, self.couplings, self.resources.threads, team)

    def diagonal(self, space: CsfSpace, stretch: slice = slice(None)) -> Floats:
        """Return H_II for each CSF of the space, or of a stretch of it."""
        check_limits(space)
        start, end, _ = stretch.indices(len(space))
        return kernels.diagonal(self.tables, space, start, end, self.resources.threads)

    def untabulated_share(self, space: CsfSpace) -> float:
        """Return the share of the CSFs that have too many open shells for the table of coupling coefficients."""
        return float(space.shell_counts[1, self.couplings.walk_from :].sum() / len(space))

    @property
    def all_moves_bytes(self) -> int:
        """About what the table of moves takes when nothing is screened."""
        return 2 * BYTES_PER_MOVE * self.n_integrals

    @stage("moves")
    def excitations(self, wave: WaveFunction, cutoff: float) -> kernels.Excitations:
        """Return the generator of all excitations from the wave function whose |H_IJ c_J| may reach the cutoff."""
        space, resources, purpose = wave.space, self.resources, f"Exciting from {len(wave.space):,} CSFs"
        size = 2 * space.configs.nbytes + 130 * len(space.configs) + (16 + 16 * wave.n_roots) * len(space)
        room = resources.require(size, purpose) // BYTES_PER_MOVE
        excitations = kernels.Excitations(self.tables, space, wave.coefficients, cutoff, room, resources.threads)
        if excitations.n_moves > room:
            raise resources.shortfall(BYTES_PER_MOVE * (excitations.n_moves - room), purpose)
        return excitations

    @stage("moves")
    def split(self, excitations: kernels.Excitations, n_classes: int) -> None:
        """Split the excitations into so many disjoint classes of external configurations."""
        size = SHARED_BYTES_PER_MOVE * excitations.n_moves + excitations.parent_bytes
        excitations.split(n_classes, self.resources.communicator.team_for(size))


def pairs_per_class(wave: WaveFunction) -> float:
    """Return how many pairs of a parent and a move one class of externals should have.

    Each class costs a visit to every occupied orbital of every parent, which this much work hides. Larger classes would
    leave the cache, and give sampling fewer to draw from.
    """
    occupied = np.count_nonzero(leading_occupations(wave))
    return max(50_000.0, 0.5 * occupied * len(wave.space.configs))


def check_limits(space: CsfSpace) -> None:
    """Refuse a space that has more CSFs than the kernels can number."""
    if len(space) >= kernels.MAX_CSFS:
        raise Icipt2Error(f"{len(space):,} CSFs were selected, and the limit is {kernels.MAX_CSFS:,}. Raise cmin.")
