import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icipt2._kernels import kernels
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.policy import LAYOUT
from icipt2.model.space import CsfSpace
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, random_integrals, random_subspace, some_of, space_of
from tests.support import assert_close, change_policy, rounding


def assert_equals_twin(csfs, integrals):
    space, csfs = space_of(csfs)
    found = Hamiltonian(engine_for(integrals, space)).dense(space)
    np.testing.assert_allclose(found, twin.hamiltonian(csfs, integrals), rtol=0, atol=1e-11)


@pytest.mark.parametrize("spin", range(7))
def test_full_spaces_hold_every_excitation_class(spin):
    n = 6 if spin < 4 else 7
    assert_equals_twin(twin.all_csfs(n, n + (n + spin) % 2, spin), random_integrals(n, spin))


@given(st.integers(1, 13), st.integers(0, 3), st.integers(0, 1000))
@settings(max_examples=25)
def test_random_subspaces(electrons, extra_spin, seed):
    assert_equals_twin(*random_subspace(electrons, extra_spin, seed))


@pytest.mark.long
@pytest.mark.parametrize(("n", "edge"), [(35, 32), (67, 64), (131, 128)])
def test_orbitals_on_both_sides_of_a_word(n, edge):
    active = [1, edge // 2, edge - 2, edge - 1, edge, edge + 1]
    integrals = random_integrals(n, edge)
    for electrons, spin in [(6, 0), (5, 1), (6, 2)]:
        csfs = []
        for steps in some_of(twin.all_csfs(6, electrons, spin), 90, edge):
            letters = ["2" if orbital in (0, edge - 3, edge + 2) else "0" for orbital in range(n)]
            for orbital, step in zip(active, steps, strict=True):
                letters[orbital] = step
            csfs.append("".join(letters))
        assert_equals_twin(csfs, integrals)


def test_configurations_with_more_than_64_csfs():
    open_shells = [[1] * 10, [2, 0] + [1] * 8, [1] * 4 + [0] + [1] * 4 + [2], [0, 2, 1, 1, 2, 1, 1, 0, 1, 1]]
    space = CsfSpace.of_configurations(open_shells, 2)
    assert_equals_twin(some_of(space.step_strings(np.arange(len(space))), 110, 0), random_integrals(10, 3))


@pytest.mark.parametrize("n_vectors", [1, 3, 21])
@pytest.mark.parametrize("walks", [False, True])
def test_extended_and_pruned_matrix_multiplies_like_a_dense_one(n_vectors, walks):
    full, _ = space_of(twin.all_csfs(7, 7, 1))
    hamiltonian = Hamiltonian(engine_for(random_integrals(7, 1, strength=0.01), full, walks=walks))
    random = np.random.default_rng(2)
    for share in (0.2, 0.6, 0.9, 0.3, 1.0):
        space = full.subset(random.random(len(full)) < share)
        hamiltonian.update(space, 10)
        dense = hamiltonian.dense(space)
        np.fill_diagonal(dense, 0)
        vectors = random.standard_normal((n_vectors, len(space)))
        parts = hamiltonian.multiply(vectors, weak=False), hamiltonian.multiply(vectors, strong=False)
        assert all(part.any() for part in parts)
        np.testing.assert_allclose(sum(parts), vectors @ dense, rtol=0, atol=rounding(dense))
        np.testing.assert_allclose(hamiltonian.multiply(vectors), vectors @ dense, rtol=0, atol=rounding(dense))


@pytest.mark.parametrize("limit", [0, 150_000, 400_000])
def test_what_does_not_fit_is_recomputed(limit):
    space, _ = space_of(twin.all_csfs(8, 8, 0))
    hamiltonian = Hamiltonian(engine_for(random_integrals(8, 1, strength=0.002), space, threads=1))
    vectors = np.random.default_rng(0).standard_normal((2, len(space)))
    matrix = kernels.SparseMatrix(1)
    matrix.plan(hamiltonian._rows(space))
    matrix.store(limit, False)
    assert not matrix.complete
    assert limit // 2 <= matrix.stored_bytes <= limit
    dense = hamiltonian.dense(space)
    np.fill_diagonal(dense, 0)
    np.testing.assert_allclose(matrix.multiply(vectors, True, True), vectors @ dense, rtol=0, atol=rounding(dense))


def test_a_large_matrix_keeps_its_strong_part_small(monkeypatch):
    change_policy(monkeypatch, LAYOUT, large_matrix=1000, fewest_for_families=0)
    monkeypatch.setattr("icipt2.method.solver.layout.families_cost", lambda *_: np.inf)
    space, _ = space_of(twin.all_csfs(8, 8, 0))
    hamiltonian = Hamiltonian(engine_for(random_integrals(8, 1, strength=0.012), space))
    hamiltonian.update(space, 10)
    sizes = np.abs(np.tril(hamiltonian.dense(space), -1))
    sizes, threshold = sizes[sizes > 1e-14], hamiltonian.layout.threshold
    assert np.mean(sizes >= threshold) <= LAYOUT.strong_share < np.mean(sizes >= threshold / 2)


@pytest.mark.long
@pytest.mark.parametrize(("shells", "spin"), [(11, 1), (12, 6), (14, 10)])
def test_more_than_ten_open_shells(shells, spin):
    """Its own spin couplings, singles, doubles, and two more open shells."""
    random, rows = np.random.default_rng(shells), [[2, *[1] * shells, 0]]
    for moves in (1, 1, 2, 2, 2):
        rows.append(list(rows[0]))
        for target, source in zip(*random.permutation(range(1, shells + 1))[: 2 * moves].reshape(2, -1), strict=True):
            rows[-1][target if len(rows) % 2 else -1] += 1
            rows[-1][source] -= 1
    space = CsfSpace.of_configurations(np.unique([*rows, [1] * (shells + 2)], axis=0), spin, 8)
    assert_equals_twin(space.step_strings(np.arange(len(space))), random_integrals(shells + 2, shells))


@pytest.mark.parametrize(("threads", "n_vectors"), [(3, 2), (16, 2), (17, 1), (40, 5)])
def test_many_threads(threads, n_vectors):
    space, csfs = space_of(some_of(twin.all_csfs(7, 7, 1), 300, 0))
    integrals, vectors = (
        random_integrals(7, 2, strength=0.01),
        np.random.default_rng(0).standard_normal((n_vectors, 300)),
    )
    hamiltonian, expected = (
        Hamiltonian(engine_for(integrals, space, threads=threads)),
        twin.hamiltonian(csfs, integrals),
    )
    assert_close(hamiltonian.dense(space), expected, 1e-11)
    hamiltonian.update(space, 10)
    np.fill_diagonal(expected, 0)
    assert_close(hamiltonian.multiply(vectors), vectors @ expected, rounding(expected))
