import numpy as np
import pytest

from icipt2.method.tracking import match_roots, overlaps_across, with_partners
from icipt2.model.space import WaveFunction
from tests.reference import determinants as twin
from tests.reference.builders import lowest_roots, random_integrals, space_of
from tests.support import assert_close


@pytest.mark.parametrize(("electrons", "spin"), [(4, 0), (5, 1), (4, 2), (1, 1)])
def test_the_same_states_overlap_fully_across_any_rotation(electrons, spin):
    integrals, (space, csfs) = random_integrals(4, 0), space_of(twin.all_csfs(4, electrons, spin))
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
    before, after = (
        lowest_roots(space, twin.hamiltonian(csfs, each), 3) for each in (integrals, integrals.rotated(turn))
    )
    assert_close(np.abs(overlaps_across(after, before, turn.T)), np.eye(3), 1e-3)
    assert list(match_roots(after.roots(np.array([2, 0])), before, turn.T)) == [2, 0]


def test_a_root_without_overlap_is_new_and_a_mixed_level_is_not():
    space, _ = space_of(twin.all_csfs(4, 4, 0))
    unit, mixing = np.eye(len(space)), np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]

    def matches(now, before):
        return match_roots(*(WaveFunction(space, rows, np.zeros(len(rows))) for rows in (now, before))).tolist()

    assert matches(unit[[0, 7, 1]], unit[:3]) == [0, -1, 1]
    assert sorted(matches(mixing @ unit[:6], unit[:6])) == list(range(6))


def test_a_degenerate_partner_continues_the_root_that_it_replaces():
    before = np.array([-1.0, -0.5, -0.5])
    assert list(with_partners(np.array([0, -1, 1]), before, before)) == [0, 2, 1]
    assert list(with_partners(np.array([0, -1, 1]), np.array([-1.0, -0.6, -0.5]), before)) == [0, -1, 1]
