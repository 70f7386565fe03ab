from itertools import combinations

import numpy as np
import pytest

from icipt2.method.properties import transitions
from icipt2.method.properties.entanglement import entanglement
from icipt2.method.properties.spins import vector_coupling
from icipt2.model.space import CsfSpace, WaveFunction
from tests.reference import spin_orbitals as twin
from tests.reference.builders import resources, some_of, space_of
from tests.reference.determinants import all_csfs
from tests.support import assert_close


def random_wave(n, electrons, spin, roots, seed):
    """Truncated, with its components over all determinants as [root, M, determinant]."""
    space, csfs = space_of(some_of(all_csfs(n, electrons, spin), 90, seed))
    vectors = np.random.default_rng(seed).standard_normal((roots, len(space)))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rows = [twin.components(twin.determinants_of(n, electrons), csfs, vector) for vector in vectors]
    return WaveFunction(space, vectors, np.zeros(roots)), np.array(rows)


@pytest.mark.parametrize(
    ("electrons", "spins"), [(6, (0, 0, 2)), (6, (4, 2, 6)), (5, (1, 3, 5)), (7, (3, 1, 1)), (1, (1, 1)), (10, (2, 0))]
)
def test_elements_between_truncated_spaces(monkeypatch, electrons, spins):
    monkeypatch.setattr(transitions, "PORTION_BYTES", 9000)
    waves, rows = zip(
        *(random_wave(6, electrons, spin, 1 + seed % 2, seed) for seed, spin in enumerate(spins)), strict=True
    )
    determinants, operator = twin.determinants_of(6, electrons), np.random.default_rng(0).standard_normal((6, 6))
    plain = twin.matrix_of(determinants, operator)
    with_spin = np.array([twin.matrix_of(determinants, operator, spin) for spin in twin.HALF_PAULI])
    for bra, ket, found in transitions.transitions_among(waves, resources()):
        expected = np.einsum("ami,kij,bnj->abkmn", rows[bra], with_spin, rows[ket], optimize=True)
        reduced = np.tensordot(found.reduced_spin, operator)
        assert_close(np.multiply.outer(reduced, vector_coupling(spins[bra], spins[ket])), expected, 1e-12)
        assert_close(np.tensordot(found.spin_free, operator), rows[bra][:, 0] @ plain @ rows[ket][:, 0].T, 1e-12)


def test_orbitals_beyond_the_first_word():
    places, waves, wide = np.array([2, 40, 63, 64, 100, 129]), [], []
    for spin in (1, 3):
        waves.append(wave := random_wave(6, 5, spin, 1, spin)[0])
        occupations = np.zeros((len(wave.space.configs), 130), np.uint8)
        occupations[:, places] = wave.space.occupations()
        configs = CsfSpace.of_configurations(occupations, spin).configs
        space = CsfSpace(130, spin, configs, wave.space.offsets, wave.space.paths)
        wide.append(WaveFunction(space, wave.coefficients, wave.energies))
    found, expected = (transitions.transition(*pair, resources()).reduced_spin[0, 0] for pair in (wide, waves))
    assert_close(found[np.ix_(places, places)], expected, 1e-14)


@pytest.mark.parametrize(("electrons", "spin"), [(4, 0), (5, 1), (6, 2), (5, 3), (1, 1)])
def test_entropies(electrons, spin):
    wave, rows = random_wave(5, electrons, spin, 2, spin)
    determinants = twin.determinants_of(5, electrons)
    for (entropies, information), own in zip(entanglement(wave, resources()), rows, strict=True):
        assert_close(entropies, [twin.entropy(determinants, own, [p]) for p in range(5)], 1e-12)
        for p, q in combinations(range(5), 2):
            expected = entropies[p] + entropies[q] - twin.entropy(determinants, own, [p, q])
            assert_close([information[p, q], information[q, p]], expected, 1e-12)
