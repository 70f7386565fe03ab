from functools import reduce
from itertools import combinations

import numpy as np
import pytest

from icipt2._kernels import kernels
from icipt2.method.orbitals.coupling_order import atom_order, collinear_energy
from icipt2.method.start.policy import CLUSTERS
from icipt2.method.start.spin_model import broken_symmetry_couplings, high_spin_basis, solve_model
from tests.reference.builders import resources
from tests.reference.clusters import superexchange, two_dimers
from tests.support import assert_close, change_policy


def product_levels(couplings, sizes, spin):
    """The levels of one total spin, from spin matrices in the product basis."""

    def embedded(atom, matrix):
        return reduce(np.kron, [matrix if other == atom else np.eye(size + 1) for other, size in enumerate(sizes)])

    z = [embedded(atom, np.diag(np.arange(size + 1) - size / 2)) for atom, size in enumerate(sizes)]
    steps = [np.sqrt(np.arange(1, size + 1) * np.arange(size, 0, -1)) for size in sizes]
    up = [embedded(atom, np.diag(step, -1)) for atom, step in enumerate(steps)]
    matrix = sum(
        couplings[a, b] * (z[a] @ z[b] + (up[a] @ up[b].T + up[b] @ up[a].T) / 2)
        for a, b in combinations(range(len(sizes)), 2)
    )
    # Only states with M = S that no raising operator leaves escape the penalty.
    matrix += 1e3 * (sum(up).T @ sum(up) + (sum(z) - spin / 2 * np.eye(len(matrix))) ** 2)
    return np.linalg.eigvalsh(matrix)


def random_couplings(n, seed):
    half = np.triu(np.random.default_rng(seed).uniform(-0.3, 1, (n, n)), 1)
    return half + half.T


@pytest.mark.parametrize(("sizes", "spin"), [((3, 2, 3), 2), ((5, 4, 5), 4), ((2, 3, 1, 3), 1), ((1,) * 8, 0)])
@pytest.mark.parametrize("dense", [60, 0])
def test_the_model_has_the_levels_of_spin_matrices(monkeypatch, sizes, spin, dense):
    change_policy(monkeypatch, CLUSTERS, dense_states=dense)
    atoms, couplings = np.repeat(np.arange(len(sizes)), sizes), random_couplings(len(sizes), spin)
    basis = high_spin_basis(atoms, spin)
    levels, states = solve_model(couplings, atoms, basis, 3, resources())
    expected = product_levels(couplings, sizes, spin)[:3]
    assert_close(levels, expected - expected[0], 1e-7)
    correlations = kernels.group_spin_correlations(basis.space, states[0], atoms, 2)
    assert_close(np.diag(correlations), [size * (size + 2) / 4 for size in sizes], 1e-10)
    assert_close(np.vdot(correlations, couplings) / 2, expected[0], 1e-7)


def test_mean_fields_give_the_superexchange():
    filling, atoms = np.array([1] * 8 + [2], np.uint8), np.arange(8) // 2
    found = broken_symmetry_couplings(two_dimers(0.02, 0.03), filling, atoms, resources())
    np.testing.assert_allclose(found[0, 1:], superexchange(np.array([0.02, 0.03, 0.03])), rtol=0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("within", "pattern"), [(0.5, [1, 1, -1, -1]), (2.0, [1, -1, 1, -1])])
def test_the_order_makes_the_ground_state_one_csf(seed, within, pattern):
    dimer, sizes = np.random.default_rng(seed).permutation(4) // 2, np.full(4, 3)
    couplings = np.where(dimer[:, None] == dimer, within, 1.0) * (1 - np.eye(4))
    order, signs = atom_order(couplings, sizes)
    assert dimer[order[0]] == dimer[order[1]]
    assert signs[order].tolist() == pattern
    assert_close(collinear_energy(couplings, sizes, order, signs), product_levels(couplings, sizes, 0)[0], 1e-7)
