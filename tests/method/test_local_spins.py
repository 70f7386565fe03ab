import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from icipt2.method.properties.local_spins import Site, local_spins
from tests.reference import determinants as twin
from tests.reference.builders import random_subspace, resources, space_of
from tests.support import assert_close


@given(st.integers(2, 12), st.integers(0, 2), st.integers(0, 1000))
@settings(max_examples=10)
def test_correlations_follow_from_the_twins_densities(electrons, extra_spin, seed):
    space, csfs = space_of(random_subspace(electrons, extra_spin, seed)[0])
    random = np.random.default_rng(seed)
    vector, site_of = random.standard_normal(len(space)), random.integers(0, 4, 7)
    vector /= np.linalg.norm(vector)
    one, two = twin.densities(csfs, vector, vector)
    by_orbital = 0.75 * np.diag(np.diag(one)) - np.einsum("pqqp->pq", two) / 2 - np.einsum("ppqq->pq", two) / 4
    members = site_of == np.arange(3)[:, None]  # the fourth set belongs to no site
    sites = [Site("", np.flatnonzero(row).tolist(), []) for row in members]
    assert_close(local_spins(space, vector, sites, resources()).correlations, members @ by_orbital @ members.T, 1e-11)
