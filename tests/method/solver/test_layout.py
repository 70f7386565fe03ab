import numpy as np
import pytest

from icipt2.method.solver import layout
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.policy import LAYOUT
from icipt2.model.space import CsfSpace
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, random_integrals, space_of
from tests.support import C2, C2_ROOTS, H2O_DZ, assert_close, change_policy, energies, rounding, run


def use_families(monkeypatch, wanted=lambda space: True):
    monkeypatch.setattr(
        "icipt2.method.solver.hamiltonian.choose_layout", lambda _, space, *rest: layout.Layout(families=wanted(space))
    )


@pytest.mark.parametrize(("multiplicity", "irrep"), [(1, 1), (3, 2), (5, 1)])
def test_families_give_pyscf_roots(monkeypatch, multiplicity, irrep):
    use_families(monkeypatch)
    results = run(C2, states={"roots": 4, "multiplicity": multiplicity, "irrep": irrep}, cmin=1e-9, pt2=False)
    assert not results.warnings
    assert_close(energies(results, "e_var")[:, -1], C2_ROOTS[multiplicity, irrep], 1e-8)


def test_the_layout_can_change_with_the_space(monkeypatch):
    full, _ = space_of(twin.all_csfs(7, 7, 1))
    use_families(monkeypatch, lambda space: len(space) > len(full) / 2)
    hamiltonian, random = Hamiltonian(engine_for(random_integrals(7, 1), full)), np.random.default_rng(2)
    for share in (0.2, 0.6, 0.9, 0.3, 1.0):
        space = full.subset(random.random(len(full)) < share)
        hamiltonian.update(space, 10, vectors := random.standard_normal((2, len(space))))
        dense = hamiltonian.dense(space)
        np.fill_diagonal(dense, 0)
        parts = hamiltonian.multiply(vectors, weak=False), hamiltonian.multiply(vectors, strong=False)
        assert hamiltonian.layout.families == (share > 0.5)
        assert_close(sum(parts), vectors @ dense, rounding(dense))
        assert_close(hamiltonian.multiply(vectors), vectors @ dense, rounding(dense))


def test_rounding_errors_do_not_choose_the_strong_elements(monkeypatch):
    use_families(monkeypatch)
    settings = {"states": {"roots": 2}, "cmin": 3e-4, "pt2": False, "orbitals": {"kind": "input"}}
    plain, multiply, random = run(H2O_DZ, threads=1, **settings), Hamiltonian.multiply, np.random.default_rng(0)

    def noisy(self, vectors, **parts):
        return multiply(self, vectors, **parts) * (1 + 1e-15 * random.standard_normal(vectors.shape))

    monkeypatch.setattr(Hamiltonian, "multiply", noisy)
    assert_close(energies(run(H2O_DZ, threads=2, **settings), "e_var"), energies(plain, "e_var"), 1e-11)


@pytest.mark.parametrize("families", [False, True])
def test_storing_nothing_changes_no_energy(monkeypatch, caplog, families):
    use_families(monkeypatch, lambda _: families)
    settings = {"cmin": 1e-4, "pt2": False, "orbitals": {"kind": "input"}}
    roomy = run(C2, **settings)
    change_policy(monkeypatch, LAYOUT, usable_share=0.0)
    with caplog.at_level("INFO", "icipt2"):
        assert_close(energies(run(C2, **settings), "e_var"), energies(roomy, "e_var"), 1e-10)
    assert "recomputed" in caplog.text


def test_families_suit_long_rows_and_few_open_shells():
    closed, opened = (CsfSpace.of_configurations([2] * 4 + [1] * n + [0] * (20 - n), 0, 2) for n in (4, 20))
    assert layout.families_cost(closed, closed, 500, 1) < 500 * LAYOUT.build_cost
    assert layout.families_cost(closed, closed, 5, 1) > 5 * (LAYOUT.build_cost + LAYOUT.products_cost)
    assert layout.families_cost(opened, opened, 500, 1) == np.inf


@pytest.mark.parametrize("elements", [300, 3000])
def test_long_rows_have_no_more_strong_elements(monkeypatch, elements):
    change_policy(monkeypatch, LAYOUT, fewest_for_families=0)
    space, _ = space_of(twin.all_csfs(7, 7, 1))
    sampled = np.full(64, elements * 20**2 / 64)
    found = layout.choose_layout(engine_for(random_integrals(7, 1), space), space, 1, lambda _: sampled)
    assert found.families
    assert found.strong_share * elements == pytest.approx(min(elements / 10, LAYOUT.most_strong))
