from dataclasses import replace

import numpy as np
import pytest

from icipt2._kernels.fock import two_electron_field
from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Engine, Sector, leading_occupations
from icipt2.method.selection import Ranking, select
from icipt2.method.solver.eigensolver import solve_dense
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.roots import Lowest
from icipt2.method.start import structure
from icipt2.method.start.candidates import OrbitalSets, Survey, single_excitations
from icipt2.method.start.competition import past_cluster
from icipt2.method.start.fillings import single_couplings
from icipt2.method.start.mean_field import relax
from icipt2.method.start.pool import ConfigurationPool, starting_space
from icipt2.method.start.target import Target
from icipt2.method.variational import Round, Variational
from icipt2.model.integrals import triangle
from icipt2.model.space import CsfSpace, WaveFunction, count_csfs
from tests.reference import determinants as twin
from tests.reference.builders import engine_for, irrep_of, random_integrals, resources, space_of
from tests.support import C2, C2_ROOTS, DATA, H2O, assert_close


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


def singles_of(integrals, occupations, spin):
    """The start that the generator makes for a state spread evenly over a configuration's CSFs."""
    space, electrons = CsfSpace.of_configurations(occupations, spin, 9), int(np.sum(occupations))
    leaders = WaveFunction(space, np.full((1, len(space)), 1 / 3), np.zeros(1))
    pool = ConfigurationPool.of(integrals, electrons, spin, [0], resources())
    return next(single_excitations(Survey(OrbitalSets(pool), Sector(electrons, spin, 0), 2, leaders))).space


@pytest.mark.long
def test_excited_states_of_both_atoms_are_found():
    integrals = two_hund_atoms()
    full, _ = space_of(twin.all_csfs(8, 8, 2))
    hamiltonian = Hamiltonian(Engine(integrals, 2, np.ones(8, np.uint8), resources()))
    assert len(singles_of(integrals, np.ones(8, np.uint8), 2)) == 28 + 56 * 9
    found = Target(Sector(8, 2, 0), 6).start(integrals, 1e-4, resources()).last.wave
    solver = Variational(hamiltonian.engine, Lowest(), "ici", 0.95)
    assert_close(
        solver.settle(Round(found, 1e-3), 1e-4).wave.energies, solve_dense(hamiltonian, full).energies[:6], 1e-4
    )


def test_a_root_that_single_excitations_cannot_reach_is_found():
    """Without hopping each atom keeps its electrons, and the lowest state has moved two of them."""
    atoms, orbitals = two_hund_atoms(), np.arange(8)
    same = orbitals[:, None] // 4 == orbitals // 4
    within = same[np.tril_indices(8)]
    two = atoms.two_electron * np.outer(within, within)[np.tril_indices(len(within))]
    integrals = replace(atoms, one_electron=np.diag(1.5 * (orbitals // 4)), two_electron=two)
    engine = Engine(integrals, 2, np.ones(8, np.uint8), resources())
    ionic = solve_dense(Hamiltonian(engine), CsfSpace.of_configurations([2, 2, 1, 1, 1, 1, 0, 0], 2))
    found = Target(Sector(8, 2, 0)).start(integrals, 1e-3, resources()).last.wave
    assert found.energies[0] <= ionic.energies[0] + 1e-9
    assert leading_occupations(found)[:4].sum() == 6


def test_starts_and_selection_keep_to_the_limit_on_open_shells():
    occupations, integrals = np.array([2] + [1] * 28 + [0], np.uint8), random_integrals(30, 0)
    assert singles_of(integrals, occupations, 28).open_shells.max() == 28
    space = CsfSpace.of_configurations(occupations, 28)
    wave = WaveFunction(space, np.ones((1, 1)), np.zeros(1))
    assert select(engine_for(integrals, space), wave, Ranking.of("hbci", 1e-3)).open_shells.max() == 28


def test_spare_roots_split_no_cluster():
    energies = np.array([0, 0, 0, 0, 1e-4, 0.1, 0.1, 0.2])
    assert [past_cluster(energies, least, 7) for least in (1, 5, 6)] == [5, 5, 7]
    assert past_cluster(energies, 1, 3) == 3


@pytest.mark.parametrize("seed", range(4))
def test_hidden_sign_symmetries_are_those_that_were_built_in(seed):
    hidden = np.random.default_rng(seed).integers(0, 8, 9)
    labels = structure.sign_labels(replace(random_integrals(9, seed, hidden), irreps=np.zeros(9, np.uint8)))[:, 0]
    for found, built in [(labels, hidden), (labels[:, None] ^ labels, hidden[:, None] ^ hidden)]:
        assert np.array_equal(np.equal.outer(found, found), np.equal.outer(built, built))


def test_shells_and_parts():
    chains = read_fcidump(DATA / "two-chains.fcidump").integrals
    assert len(set(structure.parts(chains, np.array([1] * 3 + [0] * 9, np.uint8)))) == 2
    water = read_fcidump(H2O).integrals
    assert not structure.parts(water, np.array([2] * 5 + [0] * 8, np.uint8)).any()
    copper = structure.shells(read_fcidump(DATA / "cu.fcidump.gz").integrals)
    assert sorted(np.unique(copper, return_counts=True)[1]) == [1, 1, 3, 5, 5]


def test_the_mean_field_against_dense_algebra_and_pyscf():
    integrals, density = random_integrals(6, 0), random_integrals(6, 1).one_electron
    eri = integrals.unpacked()
    expected = np.einsum("pqrs,rs->pq", eri, density) - np.einsum("prsq,rs->pq", eri, density) / 2
    assert_close(two_electron_field(integrals.two_electron, density, 2), expected, 1e-12)
    coupling = single_couplings(integrals, np.array([[2, 2, 2, 0, 0, 0]], np.uint8))[0, 4, 1]
    assert_close(abs(twin.hamiltonian(["222000", "2u20d0"], integrals)[0, 1]), np.sqrt(2) * abs(coupling), 1e-12)
    water = replace(read_fcidump(H2O).integrals, irreps=np.zeros(13, np.uint8))
    turn = np.linalg.qr(np.eye(13) + 0.1 * np.random.default_rng(0).standard_normal((13, 13)))[0]
    solution = relax(water.rotated(turn), np.array([2] * 5 + [0] * 8, np.uint8), np.zeros(13, int), resources())
    assert_close(solution.energy, -75.984079909, 1e-3)


def test_a_contest_that_is_left_with_too_few_states_finds_further_ones():
    competition = Target(Sector(12, 0, 0), 4).competition(read_fcidump(C2).integrals, resources())
    competition.try_early_starts()
    competition.contenders = [competition.contenders[0].first(2, open_ended=False)] * 2
    assert_close(competition.run(1e-3).last.wave.energies, C2_ROOTS[1, 1], 0.02)
