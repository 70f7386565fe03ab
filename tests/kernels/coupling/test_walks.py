"""Walks against both twins: forced onto small spaces, and where they are chosen, at 16 to 22 open shells."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icipt2._kernels import kernels
from icipt2.method.properties.density import averaged_densities
from icipt2.method.pt2 import Screening, screened_pt2
from icipt2.method.selection import Ranking, select
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.integrals import Integrals, triangle
from icipt2.model.space import CsfSpace, WaveFunction, unite_all
from tests.reference import determinants as twin
from tests.reference import many_shells
from tests.reference.builders import engine_for, random_subspace, space_of
from tests.support import assert_close

UNSCREENED = Screening.tight(0.0)


@given(st.integers(1, 13), st.integers(0, 3), st.integers(0, 1000))
@settings(max_examples=25)
def test_elements_and_densities_of_random_subspaces(electrons, extra_spin, seed):
    csfs, integrals = random_subspace(electrons, extra_spin, seed)
    space, csfs = space_of(csfs)
    engine, vector = engine_for(integrals, space, walks=True), np.random.default_rng(seed).standard_normal(len(space))
    assert_close(Hamiltonian(engine).dense(space), twin.hamiltonian(csfs, integrals), 1e-11)
    found = averaged_densities(WaveFunction(space, vector[None], np.zeros(1)), np.ones(1), engine.resources)
    for ours, expected in zip(found, twin.densities(csfs, vector, vector), strict=True):
        assert_close(ours, expected, 1e-10)


def sparse_integrals(n, one, two):
    bare, packed = np.zeros((n, n)), np.zeros(triangle(triangle(n, 0), 0))
    for (p, q), value in one.items():
        bare[p, q] = bare[q, p] = value
    for (p, q, r, s), value in two.items():
        packed[triangle(triangle(p, q), triangle(r, s))] = value
    return Integrals(0.0, bare, packed, np.zeros(n, np.uint8))


@cache
def cluster(shells, spin):
    """Four configurations that every kind of element connects, and H times a random vector over some of their CSFs."""
    random, n = np.random.default_rng(shells), shells + 2
    a, b, c, d, closed, empty, *others = random.permutation(n).tolist()
    rows = np.ones((4, n), np.uint8)
    rows[:, closed], rows[:, empty] = 2, 0
    rows[1, [closed, a]], rows[2, [b, empty]], rows[3, [a, b, c, d]] = (1, 2), (0, 1), (2, 0, 2, 0)
    one = {(closed, a): 0.3, (b, empty): -0.2, (c, others[0]): 0.1}
    quartets = [(a, b, c, d), (a, d, c, b), (closed, a, b, empty), (empty, closed, empty, c), (a, b, a, b)]
    quartets += [(closed, k, k, a) for k in others[:3]] + [(b, k, k, empty) for k in others[2:4]]
    quartets += [(k, l, l, k) for k, l in zip(others[:4], others[-4:], strict=True)] + [(closed, a, d, d)]
    two = dict(zip(quartets, 0.2 * random.standard_normal(len(quartets)), strict=True))
    whole = CsfSpace.of_configurations(rows, spin)
    integrals, lead = sparse_integrals(n, one, two), np.arange(len(whole)) == random.integers(len(whole))
    # Random CSFs would hardly ever be connected, so the space is grown from one.
    wave = WaveFunction(whole.subset(lead), np.ones((1, 1)), np.zeros(1))
    for _ in range(2):
        near = kernels.locate(whole, select(engine_for(integrals, whole), wave, Ranking(0, 1e-9, 0, False))) >= 0
        for start, end in zip(whole.offsets[:-1], whole.offsets[1:], strict=True):
            lead[start + random.permutation(np.flatnonzero(near[start:end]))[:5]] = True
        wave = WaveFunction(whole.subset(lead), random.standard_normal((1, lead.sum())), np.full(1, -3.0))
    state = many_shells.expand(wave.space.step_strings(np.arange(len(wave.space))), wave.coefficients[0])
    image = many_shells.multiply(state, one, two)
    children = many_shells.configurations_in(image, n)
    parts = []
    for count in np.unique((children == 1).sum(axis=1)):
        space = CsfSpace.of_configurations(children[(children == 1).sum(axis=1) == count], spin)
        if len(space):
            parts.append(WaveFunction(space, many_shells.project(image, space.occupations(), spin).reshape(1, -1), 0))
    space = unite_all([part.space for part in parts])
    image = WaveFunction(space, sum(part.coefficients_in(space) for part in parts), np.zeros(1))
    return integrals, wave, many_shells.merged(state), image, quartets


CLUSTERS = pytest.mark.parametrize(("shells", "spin"), [(16, 0), (17, 1), (19, 7), (22, 14)])


@CLUSTERS
def test_hamiltonian(shells, spin):
    integrals, wave, _, image, _ = cluster(shells, spin)
    engine = engine_for(integrals, wave.space)
    assert engine.couplings.walk_from <= shells == wave.space.open_shells.max()
    assert len(wave.space.configs) == 4
    assert_close(wave.coefficients @ Hamiltonian(engine).dense(wave.space), image.coefficients_in(wave.space), 1e-11)


@CLUSTERS
def test_densities(shells, spin):
    integrals, wave, state, _, quartets = cluster(shells, spin)
    one, two = averaged_densities(wave, np.ones(1), engine_for(integrals, wave.space).resources)
    for p, q, r, s in quartets:
        assert_close(one[p, q], many_shells.overlap(state, many_shells.excited(state, p, q)), 1e-10)
        assert_close(two[p, q, r, s], many_shells.overlap(state, many_shells.pair_excited(state, p, q, r, s)), 1e-10)


@CLUSTERS
@pytest.mark.parametrize("memory", [1 << 30, 0], ids=["whole", "in windows"])
def test_pt2_and_selection(shells, spin, memory):
    integrals, wave, _, image, _ = cluster(shells, spin)
    engine, outside = engine_for(integrals, wave.space), kernels.locate(image.space, wave.space) < 0
    coefficients = outside * image.coefficients[0] / (wave.energies[0] - engine.diagonal(image.space))
    excitations = engine.excitations(wave, 0.0)
    engine.split(excitations, 3)
    sums = kernels.Perturbation(excitations, engine.couplings, wave.energies, memory).evaluate(
        np.arange(3), **vars(UNSCREENED)
    )
    np.testing.assert_allclose(sums[:, 0, 0].sum(), coefficients @ image.coefficients[0], rtol=1e-10)
    options = {"floor": 1e-14, "largest_term": False, "smallest_parent": 0, "child_cutoff": 0, "term_cutoff": 0}
    selection = kernels.Selection(excitations, engine.couplings, wave.energies, memory, cmin=1e-3, **options)
    chosen = unite_all([wave.space.holding(*arrays) for arrays in selection.choose(range(3))])
    assert np.array_equal(kernels.locate(chosen, image.space), np.flatnonzero(np.abs(coefficients) >= 1e-3))


def test_a_walk_finds_every_element_above_its_threshold():
    integrals, wave, *_ = cluster(16, 0)
    walking, tabulating = engine_for(integrals, wave.space), engine_for(integrals, wave.space)
    tabulating.couplings.walk_from = 18
    sizes = []
    for cmin in (1e-1, 1e-2, 1e-3):
        first, second = (select(engine, wave, Ranking.of("hbci", cmin)) for engine in (walking, tabulating))
        assert np.array_equal(kernels.locate(first, second), np.arange(len(second)))
        sizes.append(len(first))
    assert 0 < sizes[0] < sizes[1] < sizes[2]


def test_dropped_terms_vanish_with_their_cutoff():
    integrals, wave, *_ = cluster(16, 0)
    engine = engine_for(integrals, wave.space)
    exact, *screened = (
        screened_pt2(engine, wave, replace(UNSCREENED, term_cutoff=cutoff)).energies[0] for cutoff in (0, 1e-2, 1e-4)
    )
    assert 0 < 100 * abs(screened[1] - exact) < abs(screened[0] - exact)
