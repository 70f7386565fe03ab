"""Degenerate terms: the states that the Hamiltonian's symmetry operations turn into each other.

Close energies alone never join two states, so a small but real splitting is kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.fock import two_electron_field
from ...model.arrays import Floats
from ...model.integrals import Integrals
from ...model.space import WaveFunction
from ..tracking import overlaps_across

DEGENERATE = 1e-5  # Eh between levels of h, and the part of the repulsion that a symmetry may change
MOST_PAIRS = 600  # of degenerate orbitals; each costs a Fock matrix
# The overlaps take the leading determinants alone, which are too few for more open shells.
DETERMINANTS, MOST_OPEN_SHELLS = 1500, 12
# A squared overlap above the first joins two states. A term is partial if some state of it has an image with less
# than the second inside, which can be told only where the leading CSFs have the third as their weight.
JOINED, INSIDE, TELLING = 0.1, 0.5, 0.8


@dataclass(frozen=True)
class Term:
    roots: list[int]
    is_partial: bool = False


def continuous_symmetries(integrals: Integrals, threads: int) -> list[Floats]:
    """Some rotations of an atom or a linear molecule, from the integrals alone.

    A generator K keeps within the levels of h, and commutes with the mean field G: [K, G(D)] = G([K, D]).
    """
    levels, vectors = np.linalg.eigh(integrals.one_electron)
    pairs = np.argwhere(np.tril(levels[:, None] - levels < DEGENERATE, -1))
    if not 0 < len(pairs) <= MOST_PAIRS:
        return []
    random = np.random.default_rng(0)
    density = random.standard_normal(vectors.shape)
    density += density.T
    field = two_electron_field(integrals.two_electron, density, threads)
    turns = np.array([np.outer(vectors[:, p], vectors[:, q]) for p, q in pairs])
    turns = turns - turns.transpose(0, 2, 1)
    changes = [
        turn @ field
        - field @ turn
        - two_electron_field(integrals.two_electron, turn @ density - density @ turn, threads)
        for turn in turns
    ]
    mixtures, sizes, _ = np.linalg.svd(np.reshape(changes, (len(pairs), -1)), full_matrices=False)
    generators = np.tensordot(mixtures[:, sizes < DEGENERATE * np.linalg.norm(field)].T, turns, 1)
    rotations = []
    for angle in (0.7, 1.9, 1.2) if len(generators) else ():
        momenta, states = np.linalg.eigh(1j * np.tensordot(random.standard_normal(len(generators)), generators, 1))
        unit = momenta[momenta > 0.01 * momenta.max()].min()
        rotations.append((states * np.exp(1j * angle * momenta / unit) @ states.conj().T).real)
    return rotations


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
