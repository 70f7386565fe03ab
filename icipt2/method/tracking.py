"""Which root, or orbital, became which."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels import kernels
from ..model.arrays import Bools, Floats, Ints
from ..model.space import WaveFunction


@dataclass(frozen=True)
class TrackingPolicy:
    """When a root continues one of the step before."""

    # A root with less of its weight in the earlier roots is a new state. A higher bar would also cut the history of a
    # spread state that a long step has changed much.
    same_state: float = 0.25
    same_level: float = 2e-5  # in Eh; an accident this close would change no limit by more
    # An overlap between two sets of orbitals takes a determinant for each pair of strings, so it uses only these.
    leading_csfs: int = 300
    leading_determinants: int = 400


TRACKING = TrackingPolicy()


def match_by_overlap(overlaps: Floats) -> Ints:
    """Return a distinct column for each row, taking the largest overlaps first; -1 if none is left.

    SciPy's optimal assignment differs only where overlaps are ambiguous, and takes most of a second to import.
    """
    weights = (overlaps**2).round(9)
    best: Ints = weights.argmax(axis=1)
    if len(set(best.tolist())) == len(best):
        return best
    best[:] = -1
    for _ in range(min(weights.shape)):
        row, column = np.unravel_index(weights.argmax(), weights.shape)
        best[row], weights[row], weights[:, column] = column, -1, -1
    return best


def diagonalize_in_blocks(matrix: Floats, blocks: Ints) -> tuple[Floats, Floats]:
    """Return eigenvalues and vectors. Blocks do not mix, and each vector takes the place that it resembles."""
    values, vectors = np.zeros(len(blocks)), np.zeros(matrix.shape)
    for block in np.unique(blocks):
        members = np.flatnonzero(blocks == block)
        # The ramp settles degenerate values the same way whatever the rounding errors.
        found, columns = np.linalg.eigh(matrix[np.ix_(members, members)] - np.diag(1e-9 * members))
        order = match_by_overlap(columns)
        values[members] = found[order]
        vectors[np.ix_(members, members)] = columns[:, order] * np.where(np.diag(columns[:, order]) < 0, -1, 1)
    return values, vectors


def match_roots(wave: WaveFunction, previous: WaveFunction, turn: Floats | None = None) -> Ints:
    """Return for each root the previous root that it continues, or -1 if it is a new state.

    `turn` holds the overlaps of the wave function's orbitals with the previous ones, if they differ.
    """
    overlaps = wave.overlaps(previous) if turn is None else overlaps_across(wave, previous, turn)
    # Sums over roots, since the members of a degenerate level mix freely.
    known, kept = ((overlaps**2).sum(axis=axis) > TRACKING.same_state for axis in (1, 0))
    matches = np.full(wave.n_roots, -1)
    if known.any() and kept.any():
        matches[known] = np.append(np.flatnonzero(kept), -1)[match_by_overlap(overlaps[np.ix_(known, kept)])]
    return matches


def with_partners(matches: Ints, energies: Floats, previous_totals: Floats) -> Ints:
    """Return the matches, with each new root given a lost one of the same energy, if there is one.

    Where the last wanted root splits a degenerate level, another member can take its place, and is no new state.
    """
    matches = matches.copy()
    for root in np.flatnonzero(matches < 0):
        gaps = np.abs(previous_totals - energies[root])
        gaps[matches[matches >= 0]] = np.inf
        matches[root] = gaps.argmin() if gaps.min() <= TRACKING.same_level else -1
    return matches


def overlaps_across(
    bra: WaveFunction, ket: WaveFunction, turn: Floats, count: int = TRACKING.leading_determinants
) -> Floats:
    """Return <bra|ket> over each root's leading determinants. `turn` has the overlaps [bra's orbital, ket's]."""
    return LeadingDeterminants.of(bra, count).overlaps(LeadingDeterminants.of(ket, count), turn)


@dataclass(frozen=True)
class LeadingDeterminants:
    """The largest determinants of some roots, with coefficients [determinant, root] of norm 1."""

    alpha: Bools
    beta: Bools
    values: Floats

    @classmethod
    def of(cls, wave: WaveFunction, count: int) -> LeadingDeterminants:
        """Return the `count` largest of each root."""
        sizes = np.abs(wave.coefficients).max(axis=0)
        wave = wave.pruned(float(np.sort(sizes)[-TRACKING.leading_csfs * wave.n_roots :][0]))
        configs, downs, values = kernels.expand_in_determinants(wave.space, wave.coefficients, 1e-4)
        chosen = np.unique(np.argsort(-np.abs(values).round(9), axis=0, kind="stable")[:count])
        alpha, beta, signs = wave.space.spin_strings(configs[chosen], downs[chosen])
        return cls(alpha, beta, signs[:, None] * values[chosen] / (np.linalg.norm(values[chosen], axis=0) + 1e-300))

    def first(self, count: int) -> LeadingDeterminants:
        """Return the largest few of the first root, as they are."""
        chosen = np.argsort(-np.abs(self.values[:, 0]).round(9), kind="stable")[:count]
        return LeadingDeterminants(self.alpha[chosen], self.beta[chosen], self.values[chosen])

    @cached_property
    def strings(self) -> list[tuple[Ints, Ints]]:
        """For each spin, the occupied orbitals of the distinct strings, and which of those each determinant has."""
        distinct = (np.unique(side, axis=0, return_inverse=True) for side in (self.alpha, self.beta))
        return [(np.nonzero(rows)[1].reshape(len(rows), -1), index.ravel()) for rows, index in distinct]

    def overlaps(self, ket: LeadingDeterminants, turn: Floats) -> Floats:
        """Return <self|ket> = sum c_I c_J det S(alpha_I, alpha_J) det S(beta_I, beta_J), with S = `turn`."""
        products = np.ones((len(self.values), len(ket.values)))
        for (left, left_index), (right, right_index) in zip(self.strings, ket.strings, strict=True):
            minors = np.array([np.linalg.det(turn[row][:, right].transpose(1, 0, 2)) for row in left])
            products *= minors[np.ix_(left_index, right_index)]
        overlaps: Floats = self.values.T @ products @ ket.values
        return overlaps
