from functools import cache
from itertools import product

import numpy as np
import pytest

from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Engine, Sector
from icipt2.method.intruders import intruder_warnings, low_externals
from icipt2.method.pt2 import levels, pt2
from icipt2.method.pt2.heavy import take_heavy
from icipt2.method.pt2.plan import Planner
from icipt2.method.solver.eigensolver import solve_dense
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.roots import Lowest
from icipt2.method.start.target import Target
from icipt2.method.variational import Variational
from icipt2.model.space import CsfSpace, WaveFunction
from tests.reference.builders import engine_for, resources, space_of
from tests.support import C2, H2O_DZ, assert_close


@pytest.mark.parametrize(
    ("moves", "size", "e_var", "e_pt2"),
    [
        (0, 1, -74.4220363991, -0.5354501924),
        (2, 63, -74.6375902170, -0.0578705197),
        (3, 255, -74.6472507180, -0.0469765189),
    ],
)
def test_pyscf_reference_values(moves, size, e_var, e_pt2):
    integrals = read_fcidump(C2).integrals
    rows = np.array(list(product(range(3), repeat=10)))
    symmetric = np.bitwise_xor.reduce((rows == 1) * integrals.irreps, axis=1) == 0
    space = CsfSpace.of_configurations(
        rows[(rows.sum(axis=1) == 12) & (rows[:, 6:].sum(axis=1) <= moves) & symmetric], 0
    )
    engine = engine_for(integrals, space)
    wave = solve_dense(Hamiltonian(engine), space).roots(slice(1))
    found = pt2(engine, wave, cmin=1e-4, cutoff=0, error=0, seed=0, finished={})
    assert len(space) == size
    assert_close([wave.energies[0], found.energies[0]], [e_var, e_pt2], 1e-9)


@cache
def water_wave():
    integrals, limits = read_fcidump(H2O_DZ).integrals, resources()
    last = Target(Sector(10, 0, 0), 2).start(integrals, 3e-4, limits).last
    solver = Variational(Engine.around(integrals, last.wave, limits), Lowest(), "ici", 0.95)
    return solver.engine, solver.finish(solver.settle(last, 3e-4)).wave


def water():
    return lambda **options: pt2(*water_wave(), cmin=3e-4, **{"cutoff": 1e-3, "seed": 0, "finished": {}} | options)


@pytest.mark.long
@pytest.mark.parametrize("fine", [False, True])
def test_error_bars_are_honest(monkeypatch, fine):
    monkeypatch.setattr("icipt2.method.pt2.is_fine_grained", lambda *_: fine)
    exact, classes = water()(error=0).energies, {}
    runs = [water()(error=3e-5, seed=seed, finished=classes) for seed in range(100)]
    misses, errors = np.array([run.energies - exact for run in runs]), np.array([run.errors for run in runs])
    assert 0 < errors.min() <= errors.max() <= 3e-5
    assert (np.abs(misses.mean(axis=0)) < 3 * misses.std(axis=0) / 10).all()
    assert set(np.sum(np.abs(misses) < 2 * errors, axis=0)) <= set(range(90, 100))


class KnownClasses:
    """Stands in for a split whose sums are given."""

    def __init__(self, values):
        self.values, self.count = values[:, None, None], len(values)

    def sums(self, chosen, *_):
        return self.values[chosen]


def test_no_sample_decides_its_own_size():
    """Stopping on its own variance would end a skewed sample just when it has missed the large values."""
    values, random = np.random.default_rng(0).lognormal(size=4001), np.random.default_rng(1)
    misses = []
    for _ in range(1500):
        level = levels.ScreeningLevel(KnownClasses(values), None, None, random.permutation(len(values)), 1.0)
        total, error = levels.sample([level], 1000.0, lambda: None)
        assert 0 < error[0] <= 1000
        misses.append(total[0] - values.sum())
    assert abs(np.mean(misses)) < 3 * np.std(misses) / np.sqrt(len(misses))


@pytest.mark.long
@pytest.mark.parametrize("fine", [False, True])
def test_sampling_to_the_end_is_the_exact_sum(monkeypatch, fine):
    """Every class of three levels is sampled, so with the heavy externals they must add up to the tight sweep."""
    exact, sweeps = water()(error=0, cutoff=0), {}
    monkeypatch.setattr("icipt2.method.pt2.is_fine_grained", lambda *_: fine)
    monkeypatch.setattr(Planner, "may_sample", lambda _: True)
    monkeypatch.setattr(Planner, "choose", lambda planner: (0, 2, 5, planner.tight_index))
    sampled = water()(error=1e-14, cutoff=0, finished=sweeps)
    assert len(sweeps) == 7
    assert not sampled.errors.any()
    assert_close(sampled.energies, exact.energies, 1e-12)


def test_sums_with_and_without_the_heavy_externals_are_kept_apart(monkeypatch):
    """A restart with another `pt2.error` can change which externals the sweeps hold."""
    sweeps = {}
    water()(error=1e-4, finished=sweeps)
    earlier = set(sweeps)
    monkeypatch.setattr("icipt2.method.pt2.is_fine_grained", lambda *_: True)
    fresh = water()(error=1e-4, finished=(own := {}))
    assert not earlier & set(own)
    assert_close(water()(error=1e-4, finished=sweeps).energies, fresh.energies, 1e-13)


def test_heavy_externals_leave_the_sweeps_with_their_terms():
    engine, wave = water_wave()
    padded, heavy = take_heavy(engine, wave, 3e-4, search=True)
    rest = pt2(engine, padded, cmin=3e-4, cutoff=0, error=0, seed=0, finished={})
    assert (heavy.energies < -1e-5).all()
    assert_close(heavy.energies + rest.energies, water()(error=0, cutoff=0).energies, 1e-12)


@pytest.mark.parametrize("error", [0, 3e-5])
def test_a_running_estimate_closes_in_on_the_sum(monkeypatch, error):
    monkeypatch.setattr("icipt2.method.pt2.classes.pairs_per_class", lambda _: 1000)
    reports = []
    found = water()(error=error, on_progress=reports.append)
    reports = [report for report in reports if report]
    assert len(reports) > 1
    assert all(
        (np.abs(report.energies - found.energies) <= 5 * (report.errors + found.errors) + 1e-12).all()
        for report in reports
    )
    assert reports[0].errors.max() > reports[-1].errors.max()
    assert reports[-1].seconds_left == 0


def test_an_error_that_sampling_cannot_reach_gets_the_exact_sum():
    assert not water()(error=1e-12).errors.any()


def test_the_default_cutoff_is_close_to_none():
    assert 0 < np.abs(water()(error=0).energies - water()(error=0, cutoff=0).energies).max() < 1e-6


def test_an_intruder_is_named():
    integrals = read_fcidump(C2).integrals
    space, _ = space_of(["2222202000"])  # degenerate with 2222022000, which is left outside
    engine = engine_for(integrals, space)
    wave = solve_dense(Hamiltonian(engine), space)
    found = pt2(engine, wave, cmin=1e-3, cutoff=0, error=0, seed=0, finished={})
    assert np.isfinite(found.energies).all()
    assert "near-zero denominator" in intruder_warnings(engine, wave, found, 1e-3)[0]
    assert not intruder_warnings(*water_wave(), water()(error=1e-4), 3e-4)


def test_an_intruder_with_a_tiny_amplitude_is_named_when_pt2_is_sampled():
    """The root is given the energy of a CSF that is left outside, as an excited root can have by chance."""
    engine, wave = water_wave()[0], water_wave()[1].roots(slice(1, 2))
    diagonal = engine.diagonal(wave.space)
    intruder = np.where(np.abs(wave.coefficients[0]) < 1e-3, diagonal, np.inf).argmin()
    keep = np.arange(len(diagonal)) != intruder
    wave = WaveFunction(wave.space.subset(keep), wave.coefficients[:, keep].copy(), diagonal[[intruder]] + 1e-6)
    exact, sampled = (pt2(engine, wave, cmin=3e-4, cutoff=1e-3, error=error, seed=0, finished={}) for error in (0, 1.0))
    assert sampled.errors[0] > 0
    assert "near-zero denominator" in intruder_warnings(engine, wave, sampled, 3e-4)[0]
    np.testing.assert_allclose(low_externals(engine, wave, 3e-4)[1], exact.largest_coefficients, rtol=1e-2)
