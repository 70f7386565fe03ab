"""Degenerate terms: the states that the Hamiltonian's symmetry operations turn into each other.

Close energies alone never join two states, so a small but real splitting is kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats
from ...model.space import WaveFunction
from ..tracking import overlaps_across


@dataclass(frozen=True)
class DegeneracyPolicy:
    """When symmetry operations join states into one term."""

    # The overlaps take this many leading determinants of all roots, which are too few for more open shells than these.
    determinants: int = 1500
    most_open_shells: int = 12
    joined: float = 0.1  # a larger squared overlap with an image joins two states
    inside: float = 0.5  # a term lacks a component if an image has less of its weight among the states,
    leading_weight: float = 0.8  # which can be told only where the leading CSFs have this weight


DEGENERACY = DegeneracyPolicy()


@dataclass(frozen=True)
class Term:
    """The roots that form one degenerate term. It `is_partial` if symmetry leads to a state that they lack."""

    roots: list[int]
    is_partial: bool = False


def find_terms(wave: WaveFunction, symmetries: list[Floats]) -> list[Term]:
    """Return the terms among all the roots of one spin. `symmetries` are over the wave function's orbitals."""
    count = max(DEGENERACY.determinants // wave.n_roots, 20)
    sizes = np.abs(wave.coefficients)
    telling = np.sort(sizes**2)[:, -count // 4 :].sum(axis=1) > DEGENERACY.leading_weight
    if (
        not symmetries
        or wave.space.open_shells[wave.space.owners(sizes.argmax(axis=1))].max() > DEGENERACY.most_open_shells
    ):
        return [Term([root]) for root in range(wave.n_roots)]
    from scipy.sparse.csgraph import connected_components

    images = np.array([overlaps_across(wave, wave, turn, count) for turn in symmetries])
    n_terms, labels = connected_components((images**2).max(axis=0) > DEGENERACY.joined, directed=False)
    terms = []
    for roots in (np.flatnonzero(labels == label) for label in range(n_terms)):
        inside = np.linalg.svd(images[:, roots[:, None], roots], compute_uv=False).min() ** 2
        terms.append(Term(roots.tolist(), bool(inside < DEGENERACY.inside and telling[roots].all())))
    return terms
