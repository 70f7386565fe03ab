import numpy as np
import pytest

from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Sector
from icipt2.method.start import count_csfs, starting_space
from tests.reference import determinants as twin
from tests.reference.builders import irrep_of, random_integrals, resources
from tests.support import C2, assert_close


def test_full_space_sizes():
    irreps = read_fcidump(C2).integrals.irreps
    assert [count_csfs(irreps, 12, spin)[irrep] for spin, irrep in [(0, 0), (2, 1), (2, 3), (4, 0)]] == [
        1900,
        2610,
        2598,
        1000,
    ]
    assert count_csfs(np.zeros(20, np.uint8), 30, 0)[0] == 52_581_816


@pytest.mark.parametrize("seed", range(8))
def test_the_lowest_csf_is_found_in_shuffled_orbitals(seed):
    random = np.random.default_rng(seed)
    integrals = random_integrals(7, seed, random.integers(0, 4, 7), strength=0.5).rotated(
        np.eye(7)[random.permutation(7)]
    )
    electrons, spin = 6 + seed % 2, seed % 4
    csfs = twin.all_csfs(7, electrons, spin)
    irrep = int(irrep_of(csfs[seed], integrals.irreps))
    lowest = min(
        twin.hamiltonian([steps], integrals)[0, 0] for steps in csfs if irrep_of(steps, integrals.irreps) == irrep
    )
    engine, space = starting_space(integrals, Sector(electrons, spin, irrep), 1, resources())
    assert_close(engine.diagonal(space).min(), lowest, 1e-10)
