"""Classes of perturbers T|Psi>, each with the energy -N / (gap + A / N), N = <T+ T> and A = <T+ [H, T]>.

Where A needs more than two particles, it is a sum over determinants K of <Psi|T+|K> <K|[H, T]|Psi>.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import product, zip_longest
from typing import Any

import numpy as np

from ...model.arrays import Floats, Ints
from .policy import NEVPT2
from .reference import Reference


@dataclass(frozen=True)
class Contribution:
    """The energy of some perturbers, with the variance of its sample.

    `suspect` is the lowest denominator that is suspect, or infinite. `mixed` has any mixtures' energies.
    """

    energy: float = 0.0
    variance: float = 0.0
    suspect: float = np.inf
    mixed: tuple[float, ...] = ()

    def __add__(self, other: Contribution) -> Contribution:
        mixed = tuple(map(sum, zip_longest(self.mixed, other.mixed, fillvalue=0.0)))
        sums = self.energy + other.energy, self.variance + other.variance
        return Contribution(*sums, min(self.suspect, other.suspect), mixed)


def quotients(commutators: Floats, norms: Floats) -> Floats:
    """Return A / N. A perturber that no determinant of the sample reached takes that of its whole class."""
    mean = commutators.sum() / max(norms.sum(), NEVPT2.smallest_norm)
    return np.where(norms > NEVPT2.smallest_norm, commutators / np.maximum(norms, NEVPT2.smallest_norm), mean)


def contribution(norms: Floats, denominators: Floats, mixed_norms: Sequence[Floats] = ()) -> Contribution:
    """Return the sum of -N / D over some perturbers, also with the norms of any mixtures."""
    energies, *mixed = (
        np.divide(-each, denominators, out=np.zeros(norms.shape), where=each > NEVPT2.smallest_norm)
        for each in (norms, *mixed_norms)
    )
    suspect = denominators[(denominators < NEVPT2.small_denominator) & (np.abs(energies) > NEVPT2.noticeable)]
    lowest = float(suspect.min(initial=np.inf))
    return Contribution(float(energies.sum()), 0.0, lowest, tuple(float(each.sum()) for each in mixed))


def _safe(denominators: Floats) -> Floats:
    """For the slopes, which only guide the size of a sample."""
    return np.maximum(np.abs(denominators), NEVPT2.small_denominator)


def operator_blocks(reference: Reference, creators: int, annihilators: int) -> list[Ints]:
    """Return the operators a+_c a_u a_t with u < t, in blocks of one spin and irrep.

    Each is a row (c, u, t) of spin orbitals, with -1 for an operator that is left out.
    """
    n = len(reference.irreps)
    ranges = [np.arange(2 * n) if used else np.array([-1]) for used in (creators, True, annihilators == 2)]
    operators = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
    operators = operators[(operators[:, 1] < operators[:, 2]) | (annihilators == 1)]
    irreps = np.bitwise_xor.reduce(reference.irreps[operators % n] * (operators >= 0), axis=1)
    keys = 8 * ((operators >= n) @ [1, -1, -1]) + irreps
    return [operators[keys == key] for key in np.unique(keys)]


class OperatorBlock(ABC):
    """The operators of a class that reach the same determinants. `importance` is what each is likely to add."""

    operators: Ints
    importance: Floats
    sums: Floats
    projection: Floats | None = None

    @abstractmethod
    def add(self, x: Floats, w: Floats, weights: Floats) -> Floats:
        """Add determinants with the amplitudes x = <K|T|Psi> and w = <K|[H, T]|Psi> to the sums.

        Return how much each moves the energy, by the slopes of the last sweep.
        """


class SampledClass(ABC):
    """A class of perturbers whose energy needs a sum over determinants, which may be sampled."""

    reference: Reference
    with_commutators = True

    @abstractmethod
    def begin(self) -> list[Any]:
        """Return its blocks of operators, with empty sums."""

    @abstractmethod
    def finish(self, parts: list[Any]) -> Contribution:
        """Return the energy from the blocks' sums, and keep its slopes by those for the next sweep."""


class _SingleBlock(OperatorBlock):
    """Its sums are N, the part of A that the orbital energies give, and the rest of A."""

    def __init__(self, operators: Ints, coefficients: Floats, costs: Floats, gaps: Floats, slopes: Floats) -> None:
        self.operators, self.labels = operators, np.flatnonzero(np.abs(coefficients).max(axis=0, initial=0) > 1e-10)
        own = coefficients[:, self.labels]
        self.projection = np.ascontiguousarray(np.hstack([own, costs[:, None] * own]))
        self.importance = own**2 @ (1 / (1 + np.abs(gaps[self.labels])))
        self.importance[(operators[:, :1] == operators[:, 1:]).any(axis=1)] *= NEVPT2.idle_share
        self.slopes, self.sums = slopes[:, self.labels], np.zeros((3, len(self.labels)))

    def add(self, x: Floats, w: Floats, weights: Floats) -> Floats:
        x, plain = np.hsplit(x, 2)
        terms = x * np.array([x, plain, w[:, : x.shape[1]] - plain])
        self.sums += weights @ terms
        moves: Floats = np.einsum("skl,sl->k", terms, self.slopes)
        return moves


class OneOut(SampledClass):
    """The class in which one electron leaves for the orbital r: T = h_ra a_a + (ra|bc) E_bc a_a.

    N, and the part of A that the orbital energies give, need only the amplitudes of T|Psi>, which cost little and
    get a large sample. So the first sample, with the commutators, has only to find the rest of A / N.
    """

    def __init__(self, reference: Reference, bare: Floats, repulsion: Floats, gaps: Floats) -> None:
        # With more than one electron, a_a = E_bb a_a / (N - 1).
        self.coefficients = repulsion + np.multiply.outer(bare, np.eye(len(reference.one))) / (reference.electrons - 1)
        self.reference, self.gaps = reference, gaps
        self.plain, self.rest = np.ones((2, len(gaps)))
        self.is_mixture = False

    def of_mixture(self, mixture: Reference) -> OneOut:
        """Return the class for the norms of another state alone, with the denominators that this one has found."""
        other = copy(self)
        other.reference, other.with_commutators, other.is_mixture = mixture, False, True
        return other

    def begin(self) -> list[_SingleBlock]:
        parts, energies, denominators = [], self.reference.orbital_energies, _safe(self.gaps + self.plain + self.rest)
        ones, zeros = np.ones(len(self.gaps)), np.zeros(len(self.gaps))
        slopes = [-self.rest, zeros, ones] if self.with_commutators else [-denominators - self.plain, ones, zeros]
        slopes = [-denominators, zeros, zeros] if self.is_mixture else slopes
        for operators in operator_blocks(self.reference, 1, 2):
            (own, first, second), (c, u, t) = np.divmod(operators.T, len(energies))
            direct, exchange = self.coefficients[:, t, c, u], self.coefficients[:, u, c, t]
            coefficients, costs = (
                direct * (own == first) - exchange * (own == second),
                energies[c] - energies[u] - energies[t],
            )
            parts.append(_SingleBlock(operators, coefficients.T, costs, self.gaps, slopes / denominators**2))
        return parts

    def finish(self, parts: list[_SingleBlock]) -> Contribution:
        norms, plain, rest = sums = np.zeros((3, len(self.gaps)))
        for part in parts:
            sums[:, part.labels] += part.sums
        self.plain = self.plain if self.is_mixture else quotients(plain, norms)
        self.rest = quotients(rest, norms) if self.with_commutators else self.rest
        return contribution(norms, self.gaps + self.plain + self.rest)


class _PairBlock(OperatorBlock):
    """`maps` has, for each metric, the matrices from the operators to orbital pairs whose squares add up to it."""

    def __init__(self, operators: Ints, maps: list[list[Any]], importance: Floats, slopes: Floats) -> None:
        self.operators, self.maps, self.sums = operators, maps, np.zeros((2, len(operators), len(operators)))
        self.importance, *self.slopes = (self._pulled_back(each) for each in (importance, *slopes))
        self.importance = np.abs(np.diag(self.importance))

    def _pulled_back(self, matrices: Floats) -> Floats:
        parts = [each.T @ matrix @ each for own, matrix in zip(self.maps, matrices, strict=True) for each in own]
        return np.asarray(sum(parts))

    def add(self, x: Floats, w: Floats, weights: Floats) -> Floats:
        from scipy.sparse import csr_array

        few = csr_array(x)
        weighted = few.multiply(weights[:, None]).T.tocsr()
        self.sums[0] += weighted @ x
        self.sums[1] += weighted @ w
        moves: Floats = np.einsum("ka,ka->k", few @ self.slopes[0], x) + np.einsum("ka,ka->k", few @ self.slopes[1], w)
        return moves


class PairClass(SampledClass):
    """A class whose T is linear in products of two operators. Its norm is exact, and the sample gives A / N.

    A form (metric M, factor, left, right) adds factor left[l] M right[l] to the perturber l, which counts `shares[l]`.
    """

    rank: tuple[int, int]

    def __init__(self, forms: list[tuple[int, float, Floats, Floats]], gaps: Floats, shares: Floats) -> None:
        self.forms, self.gaps, self.shape = forms, gaps, (1 + forms[-1][0], *[self.reference.one.size] * 2)
        states = self.reference, *self.reference.mixtures
        self.norms, *self.mixed_norms = (shares * self._values(self.metrics(each)) for each in states)
        self.importance, self.slopes = self._slopes(shares / (1 + np.abs(gaps)) ** 2), np.zeros((2, *self.shape))

    def _values(self, matrices: Floats) -> Floats:
        parts = [factor * np.einsum("la,la->l", left @ matrices[at], right) for at, factor, left, right in self.forms]
        values: Floats = np.sum(parts, axis=0)
        return values

    def _slopes(self, weights: Floats) -> Floats:
        """Of weights . values, by the matrices."""
        slopes = np.zeros(self.shape)
        for at, factor, left, right in self.forms:
            slopes[at] += (left.T * (factor * weights)) @ right
        return (slopes + slopes.transpose(0, 2, 1)) / 2

    def _map(self, first: Ints, second: Ints, signs: Floats) -> Any:
        from scipy.sparse import csr_array

        n = len(self.reference.one)
        return csr_array((signs, (first % n * n + second % n, np.arange(len(signs)))), (n * n, len(signs)))

    @abstractmethod
    def metrics(self, reference: Reference) -> Floats:
        """Return the matrices M whose forms give the norms, from a state's density matrices."""

    @abstractmethod
    def maps(self, operators: Ints) -> list[list[Any]]:
        """Return for each metric the sparse matrices that take a block's operators to pairs of orbitals."""

    def begin(self) -> list[_PairBlock]:
        return [
            _PairBlock(each, self.maps(each), self.importance, self.slopes)
            for each in operator_blocks(self.reference, *self.rank)
        ]

    def finish(self, parts: list[_PairBlock]) -> Contribution:
        sums = np.zeros((2, *self.shape))
        for part, kind, metric in product(parts, range(2), range(self.shape[0])):
            sums[kind, metric] += sum(each @ part.sums[kind] @ each.T for each in part.maps[metric])
        sampled, commutators = (self._values((each + each.transpose(0, 2, 1)) / 2) for each in sums)
        shifts = quotients(commutators, sampled)
        weights = self.norms / np.maximum(sampled, NEVPT2.smallest_norm) * (sampled > NEVPT2.smallest_norm)
        weights = weights.clip(0, 4) / _safe(self.gaps + shifts) ** 2
        self.slopes = np.array([self._slopes(-weights * shifts), self._slopes(weights)])
        return contribution(self.norms, self.gaps + shifts, self.mixed_norms)


class TwoOut(PairClass):
    """The class in which two electrons leave for r and s: T = (ra|sb) a_b a_a, for each two spins."""

    rank = 0, 2

    def __init__(self, reference: Reference, repulsion: Floats, energies: Floats) -> None:
        """`repulsion` is [a, r, b, s]."""
        (r, s), size, self.reference = np.tril_indices(len(energies)), reference.one.size, reference
        coefficients = repulsion[:, r, :, s].reshape(len(r), size)
        super().__init__([(0, 1, coefficients, coefficients)], energies[r] + energies[s], 1 - (r == s) / 2)

    def metrics(self, reference: Reference) -> Floats:
        return reference.two.transpose(0, 2, 1, 3).reshape(self.shape)

    def maps(self, operators: Ints) -> list[list[Any]]:
        (_, u, t), n = operators.T, len(self.reference.one)
        forward, backward = self._map(t, u, np.ones(len(u))), self._map(u, t, -np.ones(len(u)))
        return [[forward + backward] if u[0] // n == t[0] // n else [forward, backward]]


class InAndOut(PairClass):
    """The class in which an electron of spin t leaves i, and one of spin s enters r.

    T = delta_st (h_ri + (ri|ba) E_ba) - (ra|bi) a+_bt a_as
    """

    rank = 1, 1

    def __init__(self, reference: Reference, bare: Floats, direct: Floats, exchange: Floats, gaps: Floats) -> None:
        """All are [i, r], and the integrals go on with b and a."""
        unit, size, self.reference = np.eye(len(reference.one)), reference.one.size, reference
        direct = (direct + np.multiply.outer(bare, unit) / reference.electrons).reshape(-1, size)
        exchange = exchange.reshape(-1, size)
        forms = [(0, 2.0, direct, direct - exchange), (1, 1.0, exchange, exchange)]
        super().__init__(forms, gaps.ravel(), np.ones(gaps.size))

    def metrics(self, reference: Reference) -> Floats:
        through = np.einsum("bd,ac->badc", np.eye(len(reference.one)), reference.one)
        metrics = [through + reference.two.transpose(1, 0, 2, 3), 2 * through - reference.two.transpose(3, 0, 2, 1)]
        return np.reshape(metrics, self.shape)

    def maps(self, operators: Ints) -> list[list[Any]]:
        (c, u, _), n = operators.T, len(self.reference.one)
        by_spin = [self._map(c, u, 1.0 * (c // n == spin)) for spin in range(2)]
        return [[(by_spin[0] + by_spin[1]) * int(c[0] // n == u[0] // n)], by_spin]
