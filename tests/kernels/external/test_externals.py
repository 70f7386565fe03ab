"""Selection and PT2 against the full matrix of the slow twin."""

from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np
import pytest

from icipt2._kernels import kernels
from icipt2.method.pt2 import pt2
from icipt2.method.selection import SELECTION, Criterion, Ranking, select
from icipt2.model.integrals import Integrals, triangle
from icipt2.model.space import pack_occupations
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, irrep_of, lowest_roots, random_integrals, some_of, space_of

IRREPS = [0, 1, 0, 0, 1, 0, 1]


@cache
def problem(electrons, spin, n_roots):
    integrals = random_integrals(7, spin, IRREPS)
    _, csfs = space_of([steps for steps in twin.all_csfs(7, electrons, spin) if irrep_of(steps, IRREPS) == 1])
    matrix = twin.hamiltonian(csfs, integrals)
    space, chosen = space_of(some_of(csfs, len(csfs) // 8, 0))
    inside = np.isin(csfs, chosen)
    wave = lowest_roots(space, matrix[inside][:, inside], n_roots)
    terms = matrix[~inside][:, inside] * wave.coefficients[:, None, :]  # [root, external, parent]
    gaps = wave.energies[:, None] - np.diag(matrix)[~inside]
    return integrals, wave, np.array(csfs)[~inside], terms, gaps


CASES = [(6, 0, 1), (7, 1, 3), (8, 2, 2), (7, 3, 1)]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("walks", [False, True])
def test_unscreened_pt2(case, walks):
    integrals, wave, _, terms, gaps = problem(*case)
    engine = engine_for(integrals, wave.space, walks=walks)
    found = pt2(engine, wave, cmin=1e-3, cutoff=0, error=0, seed=0, finished={})
    contributions = terms.sum(axis=2) ** 2 / gaps
    np.testing.assert_allclose(found.energies, contributions.sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(found.raising, (contributions * (gaps > 0)).sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(found.largest_coefficients, np.abs(terms.sum(axis=2) / gaps).max(axis=1), rtol=1e-10)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("criterion", get_args(Criterion))
@pytest.mark.parametrize("walks", [False, True])
def test_criteria(case, criterion, walks):
    integrals, wave, externals, terms, gaps = problem(*case)
    cmin, largest = 0.02, np.abs(terms).max(axis=2)
    core = np.abs(wave.coefficients).max(axis=0) >= SELECTION.asci_core * cmin
    passes = {
        "ici": (largest >= cmin) & (largest >= cmin * np.abs(gaps)),
        "hbci": largest >= cmin,
        "cipsi": np.abs(terms.sum(axis=2) / gaps) >= cmin,
        "summed": np.abs(terms.sum(axis=2)) >= cmin * np.maximum(np.abs(gaps), 1),
        "asci": np.abs(terms[:, :, core].sum(axis=2) / gaps) >= cmin,
    }[criterion].any(axis=0)
    # Without the integral screening, which is no strict bound.
    ranking = Ranking.of(criterion, cmin)
    assert ranking.cutoff <= ranking.floor
    ranking = Ranking(**vars(ranking) | {"cutoff": 0.0, "child_cutoff": 0.0})
    chosen = select(engine_for(integrals, wave.space, walks=walks), wave, ranking)
    assert 0 < passes.sum() < len(passes)
    assert chosen.step_strings(np.arange(len(chosen))) == list(externals[passes])


def test_integral_screening_drops_few_of_the_chosen():
    integrals, wave, *_ = problem(6, 0, 1)
    engine, ranking = engine_for(integrals, wave.space), Ranking.of("ici", 0.01)
    screened = select(engine, wave, ranking)
    unscreened = select(engine, wave, Ranking(**vars(ranking) | {"cutoff": 0.0}))
    assert (kernels.locate(screened, unscreened) >= 0).all()
    assert len(screened) >= 0.9 * len(unscreened)


@pytest.mark.parametrize("threads", [2, 19])
def test_classes_and_memory_do_not_change_the_sum(threads):
    space, _ = space_of(some_of(twin.all_csfs(8, 8, 0), 900, 0))
    engine = engine_for(random_integrals(8, 5), space, threads=threads)
    wave = lowest_roots(space, np.diag(engine.diagonal(space)) - 0.01, 1)
    totals = []
    for n_classes, memory in [(1, 1 << 30), (1, 0), (37, 1 << 30), (7, 0)]:
        excitations = engine.excitations(wave, 0.0)
        engine.split(excitations, n_classes)
        kernel = kernels.Perturbation(excitations, engine.couplings, wave.energies, memory)
        totals.append(
            kernel.evaluate(np.arange(n_classes), cutoff=0, csf_cutoff=0, child_cutoff=0, floor=0)[:, 0].sum(axis=0)[
                [0, 3]
            ]
        )
    assert totals[0][1] > 1 << 15  # more pairs than the smallest buffer holds
    np.testing.assert_allclose(totals, [totals[0]] * 4, rtol=1e-12)


@pytest.mark.parametrize(("n", "threads"), [(67, 2), (130, 5)])
def test_pt2_beyond_64_orbitals(n, threads):
    """The seven orbitals stand on both sides of each word's edge, among empty ones that nothing leads to."""
    small, wave, _, terms, gaps = problem(7, 1, 3)
    embedding = np.eye(n)[[1, 30, 62, 63, 64, n - 2, n - 1]]
    places = small.pair_index[np.ix_(*[embedding.argmax(axis=0)] * 2)]
    high, low = (
        side[embedding.any(axis=0)[np.transpose(np.tril_indices(n))].all(axis=1)] for side in np.tril_indices(n)
    )
    two = np.zeros(triangle(triangle(n, 0), 0))
    two[triangle(triangle(high, low)[:, None], triangle(high, low))] = small.two_electron[
        triangle(places[high, low][:, None], places[high, low])
    ]
    irreps = (small.irreps @ embedding).astype(np.uint8)
    large = Integrals(small.core_energy, embedding.T @ small.one_electron @ embedding, two, irreps)
    space = wave.space.holding(
        pack_occupations(wave.space.occupations() @ embedding), wave.space.offsets, wave.space.paths
    )
    wave = replace(wave, space=replace(space, n_orbitals=n))
    found = pt2(engine_for(large, wave.space, threads=threads), wave, cmin=1e-3, cutoff=0, error=0, seed=0, finished={})
    np.testing.assert_allclose(found.energies, (terms.sum(axis=2) ** 2 / gaps).sum(axis=1), rtol=1e-10)
