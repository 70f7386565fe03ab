"""A molecule's symmetry, however its coordinates are written."""

import numpy as np
import pytest
from pyscf import gto, mcscf

from benchmarks.drawn_molecules import PRESENTATIONS, SHAPES, exact_positions, presented
from icipt2 import InputError
from icipt2.input.near_symmetry import nearest_symmetric
from tests.input.test_molecule_files import SMALL, casci, solve
from tests.support import assert_close

AMMONIA, METHANE = exact_positions("C3v", 1.01), exact_positions("Td", 1.09)


def lines(symbols, positions):
    return [f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in zip(symbols, positions.tolist(), strict=True)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_group_is_found_through_noise_and_is_then_exact(shape):
    random = np.random.default_rng(len(SHAPES[shape]))
    for noise in (0, 1e-7, 1e-4):
        positions = presented(exact_positions(shape, 2.0), "turned", random)
        positions += noise * random.uniform(-1, 1, positions.shape)
        kinds = np.minimum(np.arange(len(positions)), 1)
        found = nearest_symmetric(positions, kinds, 1e-3)
        assert found.name == shape
        assert found.moved == pytest.approx(np.linalg.norm(found.positions - positions, axis=1).max(), abs=1e-12)
        assert nearest_symmetric(found.positions, kinds, 1e-11).name == shape


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if len(SHAPES[shape]) > 1])
def test_any_presentation_gives_the_energy_of_its_geometry(shape):
    random = np.random.default_rng(list(SHAPES).index(shape))
    for how in PRESENTATIONS:
        positions = presented(exact_positions(shape, 2.2), how, random)
        atoms = lines(["Be", *["He"] * len(SHAPES[shape])], positions)
        expected = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().kernel()
        found = solve(atoms=atoms, basis="sto-3g", active={"electrons": 2, "orbitals": 1})
        assert_close(found.states[0].energy, expected, 1e-7)


def test_a_molecule_without_symmetry():
    atoms = ["O 0 0.734 -0.053", "O 0 -0.734 -0.053", "H 0.839 0.880 0.422", "H -0.80 -0.90 0.45"]
    assert_close(solve(atoms=atoms, basis="sto-3g", active=SMALL).states[0].energy, -148.75784873, 1e-7)


@pytest.mark.parametrize("decimals", [3, 4, 5])
def test_a_rounded_molecule_is_told_its_symmetry_and_can_be_moved_onto_it(decimals):
    atoms = lines("NHHH", presented(AMMONIA, "turned", np.random.default_rng(decimals)).round(decimals))
    found = solve(atoms=atoms, basis="sto-3g", active=SMALL)
    assert_close(found.states[0].energy, casci(atoms, "sto-3g"), 1e-7)
    assert "C3v" in " ".join(found.warnings)
    moved = solve(atoms=atoms, basis="sto-3g", active=SMALL, symmetry_tolerance=2e-3)
    assert moved.states[0].irrep_name == "A'"
    assert 0 < float(moved.warnings[0].split("up to ")[1].split()[0]) < 10.0**-decimals


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_methane_at_the_edge_of_pyscfs_tolerance(seed):
    atoms = lines("CHHHH", METHANE + 6e-6 * np.random.default_rng(seed).standard_normal((5, 3)))
    mean_field = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().run(conv_tol=1e-11)
    found = solve(atoms=atoms, basis="sto-3g", active={"electrons": 6, "orbitals": 6})
    assert_close(found.states[0].energy, mcscf.CASCI(mean_field, 6, 6).kernel()[0], 1e-7)


@pytest.mark.parametrize(
    ("symbols", "shape", "group", "subgroup", "irrep"),
    [
        ("NHHH", "C3v", "c3v", "Cs", "A'"),
        ("CHHHH", "Td", "Td", "D2", "A"),
        ("CHHHH", "Td", "C3v", "Cs", "A'"),
        ("BHHH", "D3h", "D3h", "C2v", "A1"),
        (["Be", *["He"] * 12], "Ih", "Ih", "D2h", "Ag"),
    ],
)
def test_a_group_with_degenerate_irreps_gives_its_largest_subgroup(symbols, shape, group, subgroup, irrep):
    atoms = lines(symbols, presented(exact_positions(shape, 1.1 + (shape == "Ih")), "turned", np.random.default_rng(0)))
    found = solve(atoms=atoms, basis="sto-3g", point_group=group, active={"electrons": 2, "orbitals": 1})
    assert found.states[0].irrep_name == irrep
    assert found.warnings[0].endswith(f"its subgroup {subgroup}")


@pytest.mark.parametrize(
    ("group", "message"),
    [("D2h", "symmetry C3v, which does not contain"), ("C5v", "does not contain"), ("Q", "no point")],
)
def test_a_group_that_the_molecule_lacks(group, message):
    with pytest.raises(InputError, match=message):
        solve(atoms=lines("NHHH", AMMONIA), basis="sto-3g", point_group=group)
