import numpy as np
import pytest
from scipy import stats

from icipt2.method.extrapolation import extrapolate, extrapolate_cautiously, next_threshold
from tests.support import assert_close

# The [2Fe-2S] singlet of Zhang, Liu and Hoffmann.
E_VAR = np.array([-116.602301, -116.603153, -116.604010, -116.604196, -116.604554, -116.604908])
E_TOTAL = np.array([-116.604325, -116.604691, -116.605046, -116.605120, -116.605256, -116.605385])


def test_the_papers_fit():
    fit = extrapolate(E_TOTAL, E_TOTAL - E_VAR, np.zeros(6))
    assert (round(fit.energy, 5), round(fit.error, 5), fit.points) == (-116.60574, 0.00006, 6)
    line = stats.linregress(E_VAR - E_TOTAL, E_TOTAL)
    assert_close([fit.energy, fit.error], [line.intercept, stats.t.ppf(0.975, 4) * line.intercept_stderr], 1e-10)


def test_only_the_last_six_steps_count_and_three_are_needed():
    e_pt2 = E_TOTAL - E_VAR
    assert extrapolate([0, *E_TOTAL], [-1, *e_pt2], np.zeros(7)) == extrapolate(E_TOTAL, e_pt2, np.zeros(6))
    assert extrapolate(E_TOTAL[:2], e_pt2[:2], np.zeros(2)) is None


def test_sampling_errors_propagate_as_in_a_simulation():
    e_pt2, errors = np.array([-8e-3, -4e-3, -2e-3, -1e-3]), np.array([1e-5, 2e-5, 1e-5, 3e-5])
    e_total = -1 + 0.4 * np.abs(e_pt2)
    noises = np.random.default_rng(0).normal(0, errors, (2000, 4))
    spread = np.std([extrapolate(e_total + noise, e_pt2 + noise, 0 * errors).energy for noise in noises])
    assert_close(extrapolate(e_total, e_pt2, errors).error / (1.96 * spread), 1, 0.05)


def test_the_cautious_fit_covers_the_curvature_that_the_papers_misses():
    dmrg, columns = -116.6056091, (E_TOTAL, E_TOTAL - E_VAR, np.zeros(6))
    plain, cautious = extrapolate(*columns), extrapolate_cautiously(*columns)
    assert abs(plain.energy - dmrg) > plain.error
    assert abs(cautious.energy - dmrg) < cautious.error


@pytest.mark.parametrize("excess", [1.2, 1.7, 3, 30])
def test_thresholds_lead_to_the_accuracy_without_overshooting(excess):
    """With an uncertainty that follows E_PT2, and E_PT2 that follows cmin^0.8."""
    cmins = []
    while len(cmins) < 3 or excess * (cmins[-1] / 4e-4) ** 0.8 > 1:
        left = excess * (cmins[-1] / 4e-4) ** 0.8 if len(cmins) >= 3 else np.inf
        cmins.append(next_threshold(cmins, [cmin**0.8 for cmin in cmins], left))
    assert cmins[:3] == [1e-3, 6e-4, 4e-4]
    assert 0.8 < cmins[-1] / (4e-4 * excess**-1.25) <= 1
    assert len(cmins) == 3 + np.ceil(np.log2((1.1 * excess) ** 1.25))
