import numpy as np
import pytest

from icipt2._kernels import kernels
from icipt2.method.nevpt2.perturbers import operator_blocks
from icipt2.method.nevpt2.reference import Reference
from icipt2.model.determinants import Determinants
from icipt2.model.space import WaveFunction
from tests.reference.builders import random_integrals, some_of, space_of
from tests.reference.determinants import all_csfs
from tests.support import assert_close


def sums(csfs, places, n, rank, holes):
    """<T+ T> and <T+ [H, T]> of five orbitals that stand at these places among n, with the others empty or full."""
    small, spread = random_integrals(5, 0), np.full((len(csfs), n), "2" if holes else "0")
    spread[:, places] = list(map(list, csfs))
    space, ordered = space_of(list(map("".join, spread)))
    values = {steps: value for steps, value in zip(map("".join, spread), np.cos(np.arange(len(csfs))), strict=True)}
    state = Determinants.of(WaveFunction(space, np.array([[values[steps] for steps in ordered]]), np.zeros(1)))
    state = state.of_holes() if holes else state
    one, two, found = np.zeros((n, n)), np.zeros((n,) * 4), []
    one[np.ix_(places, places)], two[np.ix_(*[places] * 4)] = small.one_electron, small.unpacked()
    spin_orbitals = np.concatenate([places, np.add(places, n), [-1]])
    for operators in operator_blocks(Reference(state, small.irreps, one, two, one, two), *rank):
        operators, rates = spin_orbitals[operators], np.full(len(operators), 1e100)
        drawn = np.vstack([kernels.draw_determinants(state, operators, rates, 0, 2, part, 3) for part in range(3)])
        assert len(np.unique(drawn, axis=0)) == len(drawn)
        x, w = kernels.Commutators(state, one, two, operators, None, 1).evaluate(drawn, rates)[0]
        found += [(x.T @ x).ravel(), (x.T @ w).ravel()]
    return np.concatenate(found)


@pytest.mark.parametrize(("rank", "holes"), [((1, 2), False), ((0, 2), False), ((1, 1), False), ((1, 2), True)])
def test_orbitals_beyond_the_first_word_change_nothing(rank, holes):
    csfs = some_of(all_csfs(5, 5, 1), 20, 0)
    expected = sums(csfs, [0, 1, 2, 3, 4], 5, rank, holes)
    assert np.abs(expected).max() > 0.1
    assert_close(sums(csfs, [2, 31, 62, 63, 64], 66, rank, holes), expected, 1e-11)
