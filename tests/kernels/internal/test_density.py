import numpy as np
import pytest

from icipt2.method.properties.density import averaged_densities, one_particle
from icipt2.model.space import WaveFunction
from tests.reference import determinants as twin
from tests.reference.builders import resources, some_of, space_of


@pytest.mark.parametrize(("electrons", "spin"), [(6, 0), (5, 1), (6, 2), (7, 3), (1, 1), (12, 0)])
def test_densities_in_a_truncated_space(electrons, spin):
    space, csfs = space_of(some_of(twin.all_csfs(6, electrons, spin), 80, spin))
    vectors = np.random.default_rng(0).standard_normal((2, len(space)))
    wave = WaveFunction(space, vectors, np.zeros(2))
    expected = [[twin.densities(csfs, bra, ket) for ket in vectors] for bra in vectors]
    transitions = [[one for one, _ in row] for row in expected]
    np.testing.assert_allclose(one_particle(wave, resources()), transitions, rtol=0, atol=1e-11)
    for order, found in enumerate(averaged_densities(wave, np.array([0.25, 0.75]), resources())):
        np.testing.assert_allclose(found, 0.25 * expected[0][0][order] + 0.75 * expected[1][1][order], atol=1e-11)
