import numpy as np
import pytest

from icipt2.method import eigensolver
from icipt2.method.ivi import VectorAlgebra, ivi
from icipt2.method.tracking import match_by_overlap
from tests.reference.builders import resources
from tests.support import C2, assert_close, energies, run


def matrix(size=600):
    noise = 0.01 * np.random.default_rng(0).standard_normal((size, size))
    return noise + noise.T + np.diag(0.3 * np.arange(size))


@pytest.mark.parametrize(("first", "follow"), [(0, False), (40, True)])
@pytest.mark.parametrize("n_roots", [1, 5])
def test_ivi_against_dense_diagonalization(first, follow, n_roots):
    dense, wanted = matrix(), slice(first, first + n_roots)
    options = {"tolerance": 1e-8, "max_iterations": 100, "follow": follow}
    pairs = ivi(
        lambda rows: rows @ dense, np.diag(dense).copy(), np.eye(600)[wanted], VectorAlgebra(resources()), **options
    )
    assert pairs.residual <= 1e-8
    assert_close(pairs.values, np.linalg.eigvalsh(dense)[wanted], 1e-11)
    assert_close(pairs.vectors @ dense, pairs.values[:, None] * pairs.vectors, 1e-8)


def test_non_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(eigensolver, "MAX_EXACT_PRODUCTS", 2)
    monkeypatch.setattr(eigensolver, "MAX_MODEL_ITERATIONS", 3)
    results = run(C2, cmin=1e-6)
    assert not results.states[0].steps[0].converged
    assert any("did not converge" in warning for warning in results.warnings)


def test_matching_is_one_to_one():
    assert list(match_by_overlap(np.array([[0.8, 0.6], [0.9, 0.1], [0.1, 0.0]]))) == [1, 0, -1]


def test_extrapolation_follows_roots_through_a_crossing(tmp_path):
    from icipt2.files.checkpoint import read_checkpoint

    results = run(C2, states={"roots": 12}, cmin=[0.1, 3e-2, 1e-3], output=tmp_path / "job.h5")
    waves = [step.wave for step in read_checkpoint(tmp_path / "job.h5").entries[0].steps]
    e_var = energies(results, "e_var")
    assert (np.diff(e_var[:, -1]) >= 0).all()
    assert (np.diff(e_var[:, :-1], axis=0) < 0).any()  # the order was different before
    before = np.searchsorted(waves[1].energies, e_var[:, 1])
    overlaps = np.abs(waves[2].coefficients @ waves[1].coefficients_in(waves[2].space).T)
    assert list(overlaps.argmax(axis=1)[:8]) == list(before[:8])
