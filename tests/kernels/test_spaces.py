"""The passes over whole spaces, which threads share, against sets and NumPy."""

import numpy as np
import pytest

from icipt2._kernels import kernels
from icipt2.method.solver.eigenproblem import with_fixed_signs
from icipt2.method.solver.layout import strength_weights
from icipt2.model.space import CsfSpace, WaveFunction, first_largest, unite_all
from tests.reference.builders import resources


@pytest.fixture(params=[1, 5])
def threads(request):
    with resources(threads=request.param).in_use():
        yield


@pytest.fixture(scope="module")
def space():
    """Over two words, and long enough for several slabs of every kind."""
    random = np.random.default_rng(0)
    rows = random.permuted(np.tile(np.array([2] * 2 + [1] * 4 + [0] * 64, np.uint8), (70_000, 1)), axis=1)
    return CsfSpace.of_configurations(np.unique(rows, axis=0), 2)


def assert_is_part(found, space, keep):
    owners = space.owners(np.flatnonzero(keep))
    present, sizes = np.unique(owners, return_counts=True)
    assert np.array_equal(found.configs, space.configs[present])
    assert np.array_equal(found.offsets, np.append(0, sizes.cumsum()))
    assert np.array_equal(found.paths, space.paths[keep])


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.9, 0.0, 0.001), (0.02,) * 11, (0.0, 0.0)])
def test_subsets_their_union_and_their_places(space, threads, shares):
    marks = np.random.default_rng(1).random((len(shares), len(space))) < np.array(shares)[:, None]
    parts = [space.subset(keep) for keep in marks]
    assert_is_part(parts[0], space, marks[0])
    assert_is_part(unite_all(parts), space, marks.any(axis=0))
    expected = np.where(marks[1], marks[1].cumsum() - 1, -1)[marks[0]]
    assert np.array_equal(kernels.locate(parts[0], parts[1]), expected)


def test_pruning_signs_and_weights(space, threads):
    coefficients = np.random.default_rng(2).standard_normal((2, len(space))) ** 5
    coefficients[:, ::7] = 0
    coefficients[0, [200_000, 100_000]] = 1e5, -1e5
    assert first_largest(coefficients[0]) == 100_000
    keep = np.abs(coefficients).max(axis=0) >= 0.5
    pruned = WaveFunction(space, coefficients, np.zeros(2)).pruned(0.5)
    assert_is_part(pruned.space, space, keep)
    assert np.array_equal(pruned.coefficients_in(space), coefficients * keep)
    assert np.array_equal(with_fixed_signs(space, coefficients[:1].copy(), np.zeros(1)).coefficients, -coefficients[:1])
    exponents = np.frexp(np.maximum.reduceat(np.abs(coefficients).max(axis=0), space.offsets[:-1]))[1]
    expected = np.repeat(np.exp2(np.maximum(exponents, np.median(exponents)) / 2), np.diff(space.offsets))
    np.testing.assert_allclose(strength_weights(space, coefficients), expected, rtol=1e-6)
    assert space.shell_counts[:, 4].tolist() == [len(space.configs), len(space)]


def test_an_error_in_a_slab_reaches_the_caller(threads):
    with pytest.raises(ZeroDivisionError):
        kernels.in_slabs(lambda part: 1 / (part.start - (1 << 16)), 1 << 18)
