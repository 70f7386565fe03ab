"""The doubles of H as families, against the determinant twin."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icipt2._kernels import kernels
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.space import CsfSpace
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, random_integrals, random_subspace, space_of
from tests.support import assert_close, rounding


def doubles_of(engine, space, *, share=0.1, threads=2, rank=0, ranks=1, limit=1 << 30, piece_pairs=np.inf):
    weights = np.ones(len(space), np.float32)
    arguments, histogram = (engine.pair_tables, space, weights, share, threads), []
    for each in range(ranks):
        kernels.Doubles(*arguments, each, ranks, lambda counts: histogram.append(counts) or counts, piece_pairs)
    doubles = kernels.Doubles(*arguments, rank, ranks, lambda _: sum(histogram), piece_pairs)
    doubles.store(limit)
    return doubles


def times(doubles, vectors, *, strong=True, weak=True, threads=2):
    return kernels.SparseMatrix(threads).multiply(vectors, strong, weak, doubles)


def twin_doubles(space, integrals):
    csfs = np.arange(len(space))
    occupations = space.occupations(space.owners(csfs)).astype(int)
    two_moves = np.abs(occupations[:, None] - occupations).sum(axis=2) == 4
    return twin.hamiltonian(space.step_strings(csfs), integrals) * two_moves


def assert_equals_twin(space, integrals):
    found = times(doubles_of(engine_for(integrals, space), space), np.eye(len(space)))
    assert_close(found, twin_doubles(space, integrals), 1e-12)


@pytest.mark.parametrize("spin", range(7))
def test_full_spaces(spin):
    n = 6 if spin < 4 else 7
    assert_equals_twin(space_of(twin.all_csfs(n, n + (n + spin) % 2, spin))[0], random_integrals(n, spin))


@given(st.integers(1, 13), st.integers(0, 3), st.integers(0, 1000))
@settings(max_examples=25)
def test_random_subspaces(electrons, extra_spin, seed):
    csfs, integrals = random_subspace(electrons, extra_spin, seed)
    assert_equals_twin(space_of(csfs)[0], integrals)


@pytest.mark.long
def test_orbitals_on_both_sides_of_a_word():
    rows = np.zeros((3**6, 67), int)
    rows[:, [1, 30, 62, 63, 64, 65]], rows[:, [0, 61, 66]] = list(product(range(3), repeat=6)), 2
    assert_equals_twin(CsfSpace.of_configurations(rows[rows.sum(axis=1) == 12], 0), random_integrals(67, 0))


def two_moves_apart(shells, spin, most):
    rows = [[2, 2, *[1] * shells], [0, 2, 2, 2, *[1] * (shells - 2)], [1, 1, 2, *[1] * (shells - 2), 2]]
    return CsfSpace.of_configurations([*rows, [2, 2, 2, 0, *[1] * (shells - 4), 0, 2]], spin, most)


@pytest.mark.parametrize(("shells", "spin", "most"), [(10, 2, 70), (11, 1, 6), (12, 6, 6)])
def test_long_images_and_more_than_64_csfs(shells, spin, most):
    assert_equals_twin(two_moves_apart(shells, spin, most), random_integrals(shells + 2, shells))


def large_case():
    """Most configurations have one prefix, so that its residues are split among several tasks."""
    random = np.random.default_rng(0)
    rows = np.array([random.permutation([2] * 4 + [1] * 4 + [0] * 4) for _ in range(5000)])
    heads = np.array([[2, 2, 1, 1, 0, 0]] * 4800 + [random.permutation([2, 2, 1, 1, 0, 0]) for _ in range(200)])
    rows = np.vstack([np.hstack([heads, rows]), np.hstack([rows[:300], heads[-300:]])])
    space = CsfSpace.of_configurations(np.unique(rows, axis=0), 0, 2)
    return engine_for(random_integrals(18, 0), space), space, random.standard_normal((3, len(space)))


def test_tasks_threads_and_ranks_cover_each_double_once():
    """Against the elements, which the twin checks elsewhere. Their rounding is that of their largest."""
    engine, space, vectors = large_case()
    doubles = Hamiltonian(engine).multiply_once(space, vectors, fresh := np.ones(len(space), bool))
    singles = kernels.SparseMatrix(2)
    singles.plan(kernels.Rows(engine.tables, engine.couplings, space, engine.side_masks, fresh, 0.0, 1, 2, 0, 1))
    doubles -= singles.multiply(vectors, True, True)
    shares = [times(doubles_of(engine, space, threads=5, rank=rank, ranks=3), vectors, threads=5) for rank in range(3)]
    some_rows = Hamiltonian(engine).multiply_once(space, np.eye(100, len(space)), np.arange(len(space)) < 100)
    assert all(share.any() for share in shares)
    assert_close(sum(shares), doubles, 2 * rounding(some_rows))


@pytest.mark.parametrize("n_vectors", [1, 3])
def test_outboxes_give_what_copies_give(n_vectors):
    engine, space, vectors = large_case()
    few, many = doubles_of(engine, space), doubles_of(engine, space, threads=kernels.MOST_COPIES + 1)
    for parts in ({"weak": False}, {"strong": False}, {}):
        found = times(many, vectors[:n_vectors], threads=kernels.MOST_COPIES + 1, **parts)
        assert_close(found, times(few, vectors[:n_vectors], **parts), 1e-13)


@pytest.mark.parametrize("share", [0, 0.05, 0.5])
def test_what_does_not_fit_is_found_again(share):
    engine, space, vectors = large_case()
    roomy = doubles_of(engine, space)
    tight = doubles_of(engine, space, limit=int(share * roomy.stored_bytes))
    assert roomy.complete
    assert not tight.complete
    assert tight.stored_bytes <= share * roomy.stored_bytes
    for parts in ({"weak": False}, {"strong": False}, {}):
        assert_close(times(tight, vectors, **parts), times(roomy, vectors, **parts), 1e-13)


@pytest.mark.long
@pytest.mark.parametrize("share", [0.3, 1])
def test_tasks_that_are_cut_into_pieces_give_the_same_parts(share):
    engine, space, vectors = large_case()
    whole = doubles_of(engine, space)
    cut = doubles_of(engine, space, threads=5, piece_pairs=3000, limit=int(share * whole.stored_bytes))
    assert cut.n_pieces > 3 * whole.n_pieces
    for parts in ({"weak": False}, {"strong": False}, {}):
        assert_close(times(cut, vectors, threads=5, **parts), times(whole, vectors, **parts), 1e-13)


def test_the_strong_part_is_the_largest_elements_roughly():
    space, integrals = space_of(twin.all_csfs(6, 6, 0))[0], random_integrals(6, 0)
    doubles, expected = doubles_of(engine_for(integrals, space), space, share=0.3), twin_doubles(space, integrals)
    strong, weak = (times(doubles, np.eye(len(space)), **{part: False}) for part in ("weak", "strong"))
    kept, present = strong != 0, np.abs(expected) > 1e-5
    assert 0.2 < kept[present].mean() <= 0.3
    assert np.abs(expected[kept]).min() >= np.abs(expected[~kept]).max()
    np.testing.assert_allclose(strong[kept], expected[kept], rtol=1 / 16)
    assert_close(strong + weak, expected, 1e-12)
