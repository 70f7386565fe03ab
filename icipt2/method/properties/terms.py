"""Degenerate terms: the states that the Hamiltonian's symmetry operations turn into each other.

Close energies alone never join two states, so a small but real splitting is kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats
from ...model.space import WaveFunction
from ..tracking import overlaps_across

# The overlaps take the leading determinants alone, which are too few for more open shells.
DETERMINANTS, MOST_OPEN_SHELLS = 1500, 12
# A squared overlap above the first joins two states. A term is partial if some state of it has an image with less
# than the second inside, which can be told only where the leading CSFs have the third as their weight.
JOINED, INSIDE, TELLING = 0.1, 0.5, 0.8


@dataclass(frozen=True)
class Term:
    roots: list[int]
    is_partial: bool = False


def find_terms(wave: WaveFunction, symmetries: list[Floats]) -> list[Term]:
    """Among all the roots of one spin. `symmetries` are over the wave function's orbitals."""
    count = max(DETERMINANTS // wave.n_roots, 20)
    sizes = np.abs(wave.coefficients)
    telling = np.sort(sizes**2)[:, -count // 4 :].sum(axis=1) > TELLING
    if not symmetries or wave.space.open_shells[wave.space.owners(sizes.argmax(axis=1))].max() > MOST_OPEN_SHELLS:
        return [Term([root]) for root in range(wave.n_roots)]
    from scipy.sparse.csgraph import connected_components

    images = np.array([overlaps_across(wave, wave, turn, count) for turn in symmetries])
    n_terms, labels = connected_components((images**2).max(axis=0) > JOINED, directed=False)
    terms = []
    for roots in (np.flatnonzero(labels == label) for label in range(n_terms)):
        inside = np.linalg.svd(images[:, roots[:, None], roots], compute_uv=False).min() ** 2
        terms.append(Term(roots.tolist(), bool(inside < INSIDE and telling[roots].all())))
    return terms
