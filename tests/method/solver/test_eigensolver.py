import numpy as np
import pytest

from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.ivi import VectorAlgebra, ivi
from icipt2.method.solver.policy import EIGENSOLVER
from icipt2.method.tracking import match_by_overlap
from tests.support import C2, C2_ROOTS, H2O_DZ, assert_close, change_policy, energies, run


def matrix(size=600):
    noise = 0.01 * np.random.default_rng(0).standard_normal((size, size))
    return noise + noise.T + np.diag(0.3 * np.arange(size))


@pytest.mark.parametrize(("first", "follow"), [(0, False), (40, True)])
@pytest.mark.parametrize("n_roots", [1, 5])
def test_ivi_against_dense_diagonalization(first, follow, n_roots):
    dense, wanted = matrix(), slice(first, first + n_roots)
    options = {"tolerance": 1e-8, "max_iterations": 100, "follow": follow}
    pairs = ivi(lambda rows: rows @ dense, np.diag(dense).copy(), np.eye(600)[wanted], VectorAlgebra(2), **options)
    assert pairs.residual <= 1e-8
    assert_close(pairs.values, np.linalg.eigvalsh(dense)[wanted], 1e-11)
    assert_close(pairs.vectors @ dense, pairs.values[:, None] * pairs.vectors, 1e-8)


def test_non_convergence_is_reported(monkeypatch):
    change_policy(monkeypatch, EIGENSOLVER, most_exact_products=2, most_model_iterations=3, most_iterations=1)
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


@pytest.mark.long
@pytest.mark.parametrize(
    ("integrals", "roots", "kind", "cmin"),
    [(H2O_DZ, 4, "input", 5e-4), (H2O_DZ, 2, "natural", 2e-4), (C2, 4, "natural", 5e-4)],
)
def test_rounding_errors_do_not_steer_the_solver(monkeypatch, integrals, roots, kind, cmin):
    """Threads, ranks and restarts change the last bits of a product. Here seeded noise does."""
    settings = {"states": {"roots": roots}, "cmin": cmin, "pt2": False, "orbitals": {"kind": kind}, "threads": 1}
    plain, multiply, random = run(integrals, **settings), Hamiltonian.multiply, np.random.default_rng(0)

    def noisy(self, vectors, **parts):
        return multiply(self, vectors, **parts) * (1 + 1e-15 * random.standard_normal(vectors.shape))

    monkeypatch.setattr(Hamiltonian, "multiply", noisy)
    for _ in range(2):
        assert_close(energies(run(integrals, **settings), "e_var"), energies(plain, "e_var"), 1e-11)


def test_orthonormal_rows_stay_as_they_are():
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 4)))[0].T
    assert_close(VectorAlgebra(1).orthonormalize(rows.copy(), []), rows, 1e-14)


@pytest.mark.parametrize("length", [1, 37, 9001])
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 7])
def test_vector_algebra(length, rows):
    random, algebra = np.random.default_rng(0), VectorAlgebra(2)
    left, first, second = (random.standard_normal((count, length)) for count in (rows, 2, 5))
    weights, right = random.standard_normal((rows, 7)), np.vstack([first, second])
    assert_close(algebra.overlaps([left], [first, second]), left @ right.T, 1e-11)
    assert_close(algebra.combine(weights, [first, second]), weights @ right, 1e-13)
    assert_close(algebra.combine(weights, [first, second], onto=left.copy()), left + weights @ right, 1e-13)


def test_a_model_with_false_low_states_does_not_mislead(monkeypatch):
    multiply = Hamiltonian.multiply

    def with_a_false_well(self, vectors, *, strong=True, weak=True):
        """The two parts still add up to H."""
        well = 5 * vectors * (np.arange(vectors.shape[1]) % 3 == 1)
        return multiply(self, vectors, strong=strong, weak=weak) + (weak - strong) * well

    monkeypatch.setattr(Hamiltonian, "multiply", with_a_false_well)
    results = run(C2, states={"roots": 4}, cmin=1e-9, pt2=False)
    assert not results.warnings
    assert_close(energies(results, "e_var")[:, -1], C2_ROOTS[1, 1], 1e-8)
