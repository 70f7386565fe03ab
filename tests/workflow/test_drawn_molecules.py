"""The quick part of the benchmark `molecules`: light elements only."""

import pytest

from benchmarks.molecule_reference import CAUSES, outcome_of


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(12, 30))])
def test_a_drawn_molecule_is_right_or_refused_for_a_reason(seed):
    outcome, cause = outcome_of(seed, heaviest=10)
    assert outcome == "right" or (outcome == "refused" and cause in CAUSES.values()), cause
