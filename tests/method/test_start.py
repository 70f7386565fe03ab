from dataclasses import replace

import numpy as np
import pytest

from icipt2.files.fcidump import read_fcidump
from icipt2.integrals import triangle
from icipt2.method.eigensolver import solve_dense
from icipt2.method.engine import Engine, Sector, leading_occupations
from icipt2.method.hamiltonian import Hamiltonian
from icipt2.method.start import count_csfs, single_excitations, starting_space
from icipt2.method.variational import Round
from icipt2.method.warmup import _from_single_excitations
from icipt2.space import CsfSpace, joined
from tests.reference import determinants as twin
from tests.reference.builders import irrep_of, random_integrals, resources, space_of
from tests.support import C2, assert_close


def test_full_space_sizes():
    irreps = read_fcidump(C2).integrals.irreps
    assert [count_csfs(irreps, 12, spin)[irrep] for spin, irrep in [(0, 0), (2, 1), (2, 3), (4, 0)]] == [
        1900,
        2610,
        2598,
        1000,
    ]
    assert count_csfs(np.zeros(20, np.uint8), 30, 0)[0] == 52_581_816


@pytest.mark.parametrize("seed", range(8))
def test_the_lowest_csf_is_found_in_shuffled_orbitals(seed):
    random = np.random.default_rng(seed)
    integrals = random_integrals(7, seed, random.integers(0, 4, 7), strength=0.5).rotated(
        np.eye(7)[random.permutation(7)]
    )
    electrons, spin = 6 + seed % 2, seed % 4
    csfs = twin.all_csfs(7, electrons, spin)
    irrep = int(irrep_of(csfs[seed], integrals.irreps))
    lowest = min(
        twin.hamiltonian([steps], integrals)[0, 0] for steps in csfs if irrep_of(steps, integrals.irreps) == irrep
    )
    engine, space = starting_space(integrals, Sector(electrons, spin, irrep), 1, resources())
    assert_close(engine.diagonal(space).min(), lowest, 1e-10)


def two_hund_atoms():
    """Eight half-filled orbitals, four on each atom, with ferromagnetic exchange within an atom."""
    noise, orbitals = random_integrals(8, 0, strength=0.002), np.arange(8)
    two, pairs = noise.two_electron.copy(), noise.pair_index
    same = (orbitals[:, None] // 4 == orbitals // 4) & (orbitals[:, None] != orbitals)
    two[triangle(np.diag(pairs)[:, None], np.diag(pairs))] += 0.1 + 0.3 * same + 0.4 * np.eye(8)
    two[triangle(pairs, pairs)] += 0.03 * same
    hopping = 0.03 * np.random.default_rng(1).standard_normal((8, 8)) * ~same
    return replace(noise, one_electron=hopping + hopping.T, two_electron=two)


def test_excited_states_of_both_atoms_grow_from_single_excitations():
    integrals = two_hund_atoms()
    full, _ = space_of(twin.all_csfs(8, 8, 2))
    engine = Engine(integrals, 2, np.ones(8, np.uint8), resources())
    singles = single_excitations(integrals, np.ones(8, np.uint8), 2)
    assert len(singles) == 28 + 56 * 9
    exact = solve_dense(Hamiltonian(engine), full).energies[:6]
    covalent = solve_dense(Hamiltonian(engine), CsfSpace.of_configurations([1] * 8, 2)).roots(slice(6))
    grown = _from_single_excitations(engine, Round(covalent, 1e-2), 6, 1e-4)
    assert_close(grown.wave.energies[:6], exact, 1e-4)


def test_a_root_that_single_excitations_cannot_reach_is_kept():
    """Without hopping each atom keeps its electrons, and the lowest state has moved two of them."""
    atoms, orbitals = two_hund_atoms(), np.arange(8)
    same = orbitals[:, None] // 4 == orbitals // 4
    within = same[np.tril_indices(8)]
    two = atoms.two_electron * np.outer(within, within)[np.tril_indices(len(within))]
    integrals = replace(atoms, one_electron=np.diag(1.5 * (orbitals // 4)), two_electron=two)
    engine = Engine(integrals, 2, np.ones(8, np.uint8), resources())
    neutral, ionic = (
        solve_dense(Hamiltonian(engine), CsfSpace.of_configurations(occupations, 2)).roots(slice(1))
        for occupations in ([1] * 8, [2, 2, 1, 1, 1, 1, 0, 0])
    )
    grown = _from_single_excitations(engine, Round(joined([neutral, ionic]), 1e-2), 1, 1e-3)
    assert grown.wave.energies[0] <= ionic.energies[0] + 1e-9
    assert leading_occupations(grown.wave)[:4].sum() == 6


def test_single_excitations_keep_to_the_limit_on_open_shells():
    occupations = np.array([2] + [1] * 28 + [0], np.uint8)
    assert single_excitations(random_integrals(30, 0), occupations, 28).open_shells.max() == 28
