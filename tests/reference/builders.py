"""Seeded integrals and spaces."""

import numpy as np

from icipt2.method.engine import Engine
from icipt2.model.integrals import Integrals, triangle
from icipt2.model.space import CsfSpace, WaveFunction
from icipt2.runtime.resources import Resources
from tests.reference.determinants import all_csfs


def resources(threads=2, memory=16 << 30):
    return Resources(threads, memory)


def random_integrals(n, seed, irreps=None, strength=0.1):
    """Gapped like a molecule's, but with no other structure that could hide an error."""
    random = np.random.default_rng(seed)
    irreps = np.zeros(n, np.uint8) if irreps is None else np.array(irreps, np.uint8)
    one = strength * random.standard_normal((n, n))
    one = (one + one.T) * (irreps[:, None] == irreps) + np.diag(np.arange(n) - n / 2)
    high, low = np.tril_indices(n)
    two = strength * random.standard_normal(triangle(len(high), 0))
    if irreps.any():
        pair_irreps = irreps[high] ^ irreps[low]
        two *= (pair_irreps[:, None] == pair_irreps)[np.tril_indices(len(high))]
    return Integrals(0.7, one, two, irreps)


def irrep_of(steps, irreps):
    return np.bitwise_xor.reduce(np.array(irreps) * [step in "ud" for step in steps])


def space_of(csfs):
    """The space of these strings, and the strings in its order."""
    occupations = np.unique([["0ud2".index(step) - (step in "d2") for step in steps] for steps in csfs], axis=0)
    space = CsfSpace.of_configurations(occupations, csfs[0].count("u") - csfs[0].count("d"))
    space = space.subset(np.isin(space.step_strings(np.arange(len(space))), csfs))
    assert len(space) == len(csfs)
    return space, space.step_strings(np.arange(len(space)))


def some_of(csfs, count, seed):
    return list(np.random.default_rng(seed).permutation(csfs)[:count])


def random_subspace(electrons, extra_spin, seed):
    """Up to 40 CSFs of one irrep in seven orbitals, and integrals; an odd seed gives them symmetry."""
    spin = min(electrons % 2 + 2 * extra_spin, electrons, 14 - electrons)
    irreps = np.random.default_rng(seed).integers(0, 4, 7) * (seed % 2)
    csfs = all_csfs(7, electrons, spin)
    csfs = [steps for steps in csfs if irrep_of(steps, irreps) == irrep_of(csfs[0], irreps)]
    return some_of(csfs, 40, seed), random_integrals(7, seed, irreps)


def engine_for(integrals, space, *, walks=False, **limits):
    engine = Engine(integrals, space.spin, space.occupations()[0], resources(**limits))
    if walks:
        engine.couplings.walk_from = 0
    return engine


def lowest_roots(space, matrix, n_roots):
    values, vectors = np.linalg.eigh(matrix)
    return WaveFunction(space, np.ascontiguousarray(vectors.T[:n_roots]), values[:n_roots])
