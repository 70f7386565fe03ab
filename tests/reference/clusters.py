"""Small model clusters: atoms with two half-filled orbitals each, and one closed ligand orbital."""

from itertools import combinations

import numpy as np

from icipt2.model.integrals import Integrals, triangle

REPULSION, HUND = 1.0, 0.05


def cluster_integrals(hoppings):
    """hoppings[a, b] joins like orbitals of two atoms. The ligand comes last, and gives a little to every atom."""
    n = 2 * len(hoppings) + 1
    bare, packed = np.zeros((n, n)), np.zeros(triangle(triangle(n, 0), 0))
    bare[:-1, :-1], bare[-1, -1] = -np.kron(hoppings, np.eye(2)), -0.5
    bare[-1, :-1] = bare[:-1, -1] = 0.004
    for p in range(n - 1):
        own, other, both = triangle(p, p), triangle(p ^ 1, p ^ 1), triangle(p, p ^ 1)
        packed[triangle(own, own)], packed[triangle(own, other)] = REPULSION, REPULSION - 2 * HUND
        packed[triangle(both, both)] = HUND
        bare[p, p] = -REPULSION
    packed[-1] = 0.2
    return Integrals(0.0, bare, packed, np.zeros(n, np.uint8))


def two_dimers(within, between):
    """Atoms 0 and 1, and atoms 2 and 3."""
    hoppings = np.zeros((4, 4))
    for a, b in combinations(range(4), 2):
        hoppings[a, b] = hoppings[b, a] = within if a // 2 == b // 2 else between
    return cluster_integrals(hoppings)


def superexchange(hopping):
    """J to second order: two paths, each worth 4 t^2 / (U + K), shared among four pairs of electrons."""
    return 2 * hopping**2 / (REPULSION + HUND)
