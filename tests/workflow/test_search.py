"""Whole runs in which a state is easily missed."""

import numpy as np
import pytest

import icipt2
from benchmarks.search import _outcomes
from benchmarks.search_cases import System, exact_energies, grid, hubbard
from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.method.solver.policy import EIGENSOLVER
from icipt2.method.start import competition, verdict
from icipt2.method.start.policy import SEARCH
from icipt2.workflow.summary import summarize
from tests.support import (
    C2,
    C2_ROOTS,
    DATA,
    assert_close,
    change_policy,
    command,
    energies,
    run,
    write_input,
    write_integrals,
)


@pytest.mark.parametrize("orbitals", [{}, {"kind": "input"}])
def test_copper_is_doublet_s(orbitals):
    results = run(DATA / "cu.fcidump.gz", orbitals=orbitals)
    assert_close(results.states[0].energy, -1638.8481, 5e-4)  # block2, M = 300
    assert not results.warnings
    assert 0.03 < results.runners_up[0].gap < 0.05


@pytest.mark.long
def test_the_eighth_root_of_cobalt_has_eight_d_electrons():
    results = icipt2.run({"integrals": DATA / "co.fcidump.gz", "states": {"roots": 8}})
    assert -1381.243 < max(state.energy for state in results.states) < -1381.2398  # block2's upper bound


@pytest.mark.parametrize("search", verdict.EFFORTS)
@pytest.mark.parametrize("orbitals", [{}, {"kind": "input"}])
def test_electrons_find_the_better_of_two_unconnected_chains(search, orbitals):
    assert_close(run(DATA / "two-chains.fcidump", orbitals=orbitals, search=search).states[0].energy, -3.913710, 2e-6)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("atoms", 6),
        ("salts", 0),
        ("salts", 1),
        ("fragments", 4),
        ("fragments", 6),
        ("fragments", 118),
        ("lattices", 2),
        ("lattices", 121),
    ],
)
@pytest.mark.long
def test_a_part_of_the_benchmark(tmp_path, family, seed):
    for outcome in _outcomes(family, seed, tmp_path):
        assert outcome.right
        assert not outcome.warnings


@pytest.mark.long
def test_hopeless_site_orbitals_are_abandoned_for_the_mean_field(tmp_path):
    system = System("ring", hubbard(grid(1, 10, periodic=True), np.full(10, 1.0)), 10, 0)
    done = command("run", write_input(tmp_path, write_integrals(tmp_path / "ring", system.integrals, 10)))
    assert "input orbitals: abandoned" in done.stderr
    assert "mean-field orbitals:" in done.stderr
    assert_close(icipt2.load(tmp_path / "job.h5").states[0].energy, exact_energies(system)[0], 1e-3)


def test_a_contest_that_the_effort_cuts_short_is_a_warning(monkeypatch):
    """The first threshold alone, judged with an uncertainty that no gap survives."""
    monkeypatch.setitem(competition.EFFORTS, "quick", verdict.Effort(1, 0.3, 12, 6, 10.0, 1e-2, 1e5))
    change_policy(monkeypatch, SEARCH, first_gap_share=5.0)
    results = run(DATA / "cu.fcidump.gz", cmin=1e-2, search="quick", states={"roots": 2})
    assert "may not be the lowest" in results.warnings[0]
    assert "search: thorough" in results.warnings[0]
    assert results.runners_up[0].undecided


def test_a_new_state_does_not_inherit_a_history(tmp_path, monkeypatch):
    """The first step is made to lack the second state, which a dense solve then brings in."""
    settings = {"states": {"roots": 2}, "output": tmp_path / "job.h5"}
    run(C2, cmin=1e-3, **settings | {"states": {"roots": 3}})
    record, kept = read_checkpoint(settings["output"]), np.array([0, 2])
    step = record.entries[0].steps[0]
    step.wave, step.previous_roots = step.wave.roots(kept), step.previous_roots[kept]
    step.correction, step.class_sums, record.settings["states"][0]["roots"] = None, {}, 2
    write_checkpoint(settings["output"], record, summarize(record))
    change_policy(monkeypatch, EIGENSOLVER, dense_limit=2000)
    results = run(C2, cmin=[1e-3, 3e-4, 1e-4], **settings)
    assert [len(state.steps) for state in results.states] == [3, 2]
    assert_close(results.states[1].energy, C2_ROOTS[1, 1][1], 1e-4)
    assert "root 1 at cmin 0.0003 is a state that the step before did not have" in results.warnings[0]


def test_the_dynamic_schedule_follows_roots_through_its_rotations():
    results = run(C2, states={"roots": 3}, cmin=[3e-3, 1e-3, 1e-4], orbitals={"schedule": "dynamic"})
    assert not results.warnings
    assert_close(energies(results), np.repeat(C2_ROOTS[1, 1][:3], 3).reshape(3, 3), 2e-3)
