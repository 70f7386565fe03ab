import numpy as np
import pytest
from scipy import stats

from icipt2.method.extrapolation import coming_thresholds, extrapolate, extrapolate_cautiously, widened_line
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


@pytest.mark.parametrize("seed", range(20))
def test_the_cautious_fit_covers_other_powers_and_its_sampling(seed):
    random = np.random.default_rng(seed)
    distances = 10 ** random.uniform(-4, -2.5) * np.cumprod(random.uniform(1.4, 2, 5))[::-1]
    rises = random.uniform(0, 1) * distances[-1] * (distances / distances[-1]) ** random.uniform(1, 1.2)
    fit = extrapolate_cautiously(-1 + rises, -distances, np.zeros(5))
    assert abs(fit.energy + 1) < fit.error < 0.5 * rises[-1] + 0.03 * distances[-1]


def test_the_cautious_fit_counts_sampling_once():
    e_pt2, errors = np.array([-8e-4, -4e-4, -2e-4, -1e-4]), np.array([2e-5, 2e-5, 1e-5, 1e-5]) / 2
    noises = np.random.default_rng(0).normal(0, errors, (1000, 4))
    fits = [extrapolate_cautiously(-1 + noise, e_pt2 + noise, errors) for noise in noises]
    assert_close(np.median([fit.error for fit in fits]) / (1.96 * np.std([fit.energy for fit in fits])), 1, 0.1)


def test_a_noisy_step_hardly_moves_the_cautious_fit():
    e_pt2, errors = np.array([-8e-3, -4e-3, -2e-3, -1e-3]), np.array([0, 0, 1e-3, 0])
    fits = [extrapolate_cautiously(-1 - 0.1 * e_pt2 + shift * errors, e_pt2, errors).energy for shift in (0, 1)]
    assert_close(*fits, 1e-5)


def test_a_ladder_of_given_thresholds_has_the_papers_energy_and_an_error_that_covers_dmrg():
    columns = E_TOTAL, E_TOTAL - E_VAR, np.zeros(6)
    assert (line := widened_line(*columns)).energy == extrapolate(*columns).energy
    assert abs(line.energy - -116.6056091) < line.error


@pytest.mark.parametrize("excess", [1.3, 1.7, 3, 30])
def test_thresholds_lead_to_the_accuracy_without_overshooting(excess):
    """With an uncertainty that follows E_PT2, and E_PT2 that follows cmin^0.8."""
    cmins = coming_thresholds([], [], np.inf)
    foreseen, first = coming_thresholds(cmins, np.power(cmins, 0.8), excess), cmins[-1]
    while (left := excess * (cmins[-1] / first) ** 0.8) > 1:
        cmins.append(coming_thresholds(cmins, np.power(cmins, 0.8), left)[0])
    assert 0.8 < cmins[-1] / (first * excess**-1.25) <= 1
    assert len(cmins) == 3 + len(foreseen)
