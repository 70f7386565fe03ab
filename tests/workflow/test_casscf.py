"""CASSCF ends in a minimum, with the weights, irreps and frozen orbitals that were asked for."""

import numpy as np
import pytest
from pyscf import fci, gto, lib, mcscf
from scipy.linalg import expm

import icipt2
from benchmarks.casscf_reference import compare
from icipt2 import InputError
from icipt2.cli.tables import format_results
from icipt2.files.checkpoint import read_checkpoint
from icipt2.method.orbitals.curvature import softest_mode
from icipt2.method.orbitals.invariance import Invariance
from icipt2.method.solver.roots import Lowest
from tests.support import assert_close, command, energies, write_input

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def casscf(atoms=WATER, basis="6-31g", **active):
    return {"atoms": atoms, "basis": basis, "active": active or {"electrons": 4, "orbitals": 4}, "orbitals": "casscf"}


def pyscfs(size, electrons, **options):
    scf = gto.M(atom=WATER, basis="6-31g", symmetry=True, verbose=0).RHF().run(conv_tol=1e-11)
    return mcscf.CASSCF(scf, size, electrons, **options).set(conv_tol=1e-11)


def test_water_leaves_its_saddle_point():
    results = icipt2.run({"molecule": casscf(basis="sto-3g"), "symmetry": False, "cmin": 0})
    assert_close(results.casscf.energy, -75.009, 5e-4)
    assert results.casscf.converged
    assert results.casscf.gradient < 1e-5
    assert results.casscf.curvature > 0
    assert ["One of 100% O1 p" in warning for warning in results.warnings if "left the active" in warning] == [True]


@pytest.mark.long
@pytest.mark.parametrize("seed", [38, 64, 109, 116])
def test_pyscf_finds_nothing_lower_near_a_drawn_molecule_s_orbitals(seed):
    """The descent meets a saddle point in each of these.

    At the first, the way down needs CSFs of another irrep. At the second, the state is exactly degenerate.
    """
    with lib.with_omp_threads(1):
        found = compare(seed)
    assert found.is_converged
    assert found.ours < min(found.theirs, found.nearby) + 1e-7


@pytest.mark.parametrize("lowest", [-0.3, -0.03, 0.1])
def test_the_softest_mode_has_the_sign_of_the_lowest_curvature(lowest):
    random, pairs = np.random.default_rng(0), np.tril_indices(20, -1)
    turn, scales = np.linalg.qr(random.standard_normal((190, 190)))[0], random.lognormal(0, 1, 190)
    hessian = scales[:, None] * (turn * np.append(lowest, random.uniform(0.15, 1.5, 189)) @ turn.T) * scales

    def applying(matrix):
        def times(angles):
            (found := np.zeros((20, 20)))[pairs] = matrix @ angles[pairs]
            return found - found.T

        return times

    mode = softest_mode(applying(hessian), applying(np.diag(scales**-2)), np.copy, 20)
    assert np.sign(mode.curvature) == np.sign(lowest)
    assert softest_mode(applying(hessian), np.copy, np.zeros_like, 20) is None


def test_the_invariant_part_is_the_mean_over_the_group():
    cycle, swap = np.eye(4)[[1, 2, 3, 0]], np.eye(4)[[1, 0, 2, 3]]
    matrix = np.random.default_rng(0).standard_normal((4, 4))
    off = (matrix.sum() - matrix.trace()) / 12
    found = Invariance(np.array([cycle, swap]), np.zeros(4)).invariant_part(matrix)
    assert_close(found, off + (matrix.trace() / 4 - off) * np.eye(4), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("weights", [([0.5, 0.2], 0.3), ([1, 0], 0), (0.4, None)], ids=str)
def test_weights_are_pyscfs(weights):
    states = [{"roots": 2, "weight": weights[0]}, {"multiplicity": 3, "irrep": "B1", "weight": weights[1]}]
    active = {"electrons": 6, "irreps": {"A1": 2, "B1": 1, "B2": 2}}
    results = icipt2.run({"molecule": casscf(**active), "states": states, "cmin": 0})
    shares = np.append(weights[0] if weights[1] is not None else [0.2, 0.2], 1 if weights[1] is None else weights[1])
    reference = pyscfs(5, 6)
    solvers = [fci.direct_spin0_symm.FCI(reference.mol).set(spin=0, wfnsym="A1", nroots=2)]
    solvers.append(fci.direct_spin1_symm.FCI(reference.mol).set(spin=2, wfnsym="B1"))
    start = mcscf.sort_mo_by_irrep(reference, reference.mo_coeff, active["irreps"])
    with lib.with_omp_threads(1):
        mcscf.state_average_mix_(reference, solvers, shares / shares.sum()).run(start)
    assert_close(results.casscf.energy, reference.e_tot, 1e-8)
    assert_close(energies(results)[:, 0], reference.e_states, 3e-5)


@pytest.mark.long
def test_a_term_s_weight_passes_over_the_roots_below_it():
    molecule = casscf("O 0 0 0", "cc-pvdz", electrons=6, orbitals=4)
    by_term = icipt2.run({"molecule": molecule, "states": {"term": "1S"}, "cmin": 0})
    states = {"irrep": "Ag", "roots": 3, "weight": [0, 0, 1]}
    by_root = icipt2.run({"molecule": molecule, "states": states, "cmin": 0})
    assert_close([by_term.casscf.energy, by_root.casscf.energy], by_term.states[0].energy, 1e-7)


@pytest.mark.parametrize("cmin", [0, pytest.param(3e-3, marks=pytest.mark.long)])
def test_degenerate_states_stay_degenerate(cmin):
    molecule = casscf("B 0 0 0", "cc-pvdz", electrons=3, orbitals=8) | {"cmin": cmin}
    results = icipt2.run({"molecule": molecule, "states": {"roots": 3}, "cmin": 0, "symmetry": False})
    assert results.casscf.converged
    assert np.ptp(energies(results)) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize(
    ("active", "frozen", "count"),
    [({"electrons": 4, "orbitals": 4}, "core", 1), ({"electrons": 10, "orbitals": 7}, 3, 3), ({}, [1, 2], 2)],
)
def test_frozen_orbitals_are_pyscfs_and_stay_so_after_a_restart(tmp_path, active, frozen, count):
    settings = {"molecule": casscf(**active), "orbitals": {"frozen": frozen}, "output": tmp_path / "job.h5"}
    icipt2.run(settings | {"cmin": [0.1]})
    reference = pyscfs(4, 4, frozen=count).run(np.array(read_checkpoint(settings["output"]).molecular_orbitals))
    assert_close(energies(icipt2.run(settings | {"cmin": [0.1, 0]}))[0, -1], reference.e_tot, 1e-8)
    covariant = reference._scf.get_ovlp() @ reference._scf.mo_coeff[:, :count]
    assert_close(
        np.abs(read_checkpoint(settings["output"]).molecular_orbitals[:, :count].T @ covariant), np.eye(count), 1e-5
    )
    assert reference.e_tot > pyscfs(4, 4).run(reference.mo_coeff).e_tot + 1e-6


def test_counts_by_irrep_are_pyscfs_and_are_kept_for_a_restart(tmp_path):
    active = {"electrons": 4, "irreps": {"a1": 2, 3: 2}, "closed": {"A1": 2, "B1": 1}}
    settings = {
        "molecule": casscf(**active) | {"orbitals": "scf"},
        "output": tmp_path / "job.h5",
        "states": {"irrep": 1},
    }
    icipt2.run(settings | {"cmin": 0.1})
    reference = pyscfs(4, 4)
    start = mcscf.sort_mo_by_irrep(reference, reference.mo_coeff, {"A1": 2, "B2": 2}, active["closed"])
    expected = mcscf.CASCI(reference._scf, 4, 4).kernel(start)[0]
    assert_close(energies(icipt2.run(settings | {"cmin": [0.1, 0]}))[0, -1], expected, 1e-7)


@pytest.mark.long
def test_the_lowest_irrep_is_that_of_the_final_orbitals(monkeypatch):
    """The first choice is spoilt, as poor starting orbitals may do."""
    from icipt2.workflow.preparation import Preparation

    choose, settings = Preparation.choose_irrep, {"molecule": casscf(electrons=6, orbitals=5), "cmin": 0}
    settings["states"] = {"multiplicity": 3, "irrep": "lowest"}
    expected = icipt2.run(settings).states[0]

    def spoilt(self, index):
        return choose(self, index) if self.record.casscf and self.record.casscf.iterations else 2

    monkeypatch.setattr(Preparation, "choose_irrep", spoilt)
    assert icipt2.run(settings).states[0].irrep == expected.irrep != 3


def test_a_ci_that_does_not_converge_is_not_called_converged(monkeypatch):
    solve = Lowest.solve
    monkeypatch.setattr(Lowest, "solve", lambda *arguments, **options: (solve(*arguments, **options)[0], 1e-4))
    results = icipt2.run({"molecule": casscf(electrons=2, orbitals=2), "cmin": 0})
    assert not results.casscf.converged
    assert any("CI residual 1.0e-04" in warning for warning in results.warnings)


@pytest.mark.long
def test_the_active_orbitals_are_described(tmp_path):
    molecule = casscf("N 0 0 0; N 0 0 1.1", electrons=6, orbitals=6)
    results = icipt2.run({"molecule": molecule, "cmin": 0, "output": tmp_path / "job.h5"})
    orbitals = results.casscf.orbitals
    assert_close(
        sorted(each.occupation for each in orbitals)[::-1], results.states[0].analysis.natural_occupations, 1e-6
    )
    pi = next(each for each in orbitals if each.irrep_name == "B3u")
    assert pi.composition == pytest.approx({"N1 p": 0.5, "N2 p": 0.5})
    assert not results.warnings
    assert "50% N1 p, 50% N2 p" in format_results(icipt2.load(tmp_path / "job.h5"))
    assert "50% N1 p" in command("check", write_input(tmp_path, molecule=molecule), "--set", "integrals=").stdout


@pytest.mark.long
def test_a_turned_molecule_has_the_same_minimum():
    positions = gto.M(atom=WATER).atom_coords("angstrom") @ expm(np.cross(np.eye(3), [0.3, 1.1, -0.5])) + 2
    atoms = [f"{name} {x} {y} {z}" for name, (x, y, z) in zip("OHH", positions, strict=True)]
    found = [
        icipt2.run({"molecule": casscf(each), "symmetry": False, "cmin": 0}).casscf.energy for each in (WATER, atoms)
    ]
    assert_close(*found, 1e-8)


@pytest.mark.parametrize(
    ("molecule", "settings", "message"),
    [
        (casscf() | {"orbitals": "scf"}, {"states": {"weight": 1}}, "share in CASSCF"),
        (casscf(), {"states": {"weight": 0}}, "every `weight` is 0"),
        (casscf(), {"states": {"weight": -1}}, "from 0 up"),
        (casscf(), {"states": {"weight": "nan"}}, "from 0 up"),
        (casscf(), {"states": {"roots": 3, "weight": [1, 1]}}, "lists 2 for 3"),
        (casscf(), {"orbitals": {"frozen": [5]}}, "number 5 cannot be closed"),
        (casscf(), {"orbitals": {"frozen": 9}}, "cannot be closed"),
        (casscf(electrons=4, irreps={"E": 4}), {}, "active.irreps.E: .* A1, "),
        (casscf(electrons=4, irreps={"A1": 4}), {"symmetry": False}, "`symmetry` is off"),
        (casscf(electrons=4, irreps={"A2": 4}), {}, "of A2 are asked for, and the basis has 0"),
        (
            casscf(electrons=4, irreps={"A1": 4}, closed={"A1": 2}),
            {},
            "it has 2 orbitals, and the other electrons fill 3",
        ),
        (casscf(electrons=4, irreps={"A1": 1}), {}, "does not leave closed shells"),
        (casscf(electrons=3, orbitals=4), {}, "electrons: 3 of 10 leave an odd number"),
        (casscf(electrons=4, irreps={"A1": 4}, orbitals=4), {}, "remove one"),
        (casscf(electrons=4, orbitals=4, closed={"A1": 3}), {}, "goes with `irreps`"),
    ],
)
def test_bad_requests(molecule, settings, message):
    with pytest.raises(InputError, match=message):
        icipt2.run({"molecule": molecule} | settings)
