import numpy as np
import pytest
from pyscf import ao2mo
from scipy.linalg import expm

from icipt2._kernels import kernels
from icipt2.files.checkpoint import read_checkpoint
from icipt2.files.fcidump import read_fcidump
from icipt2.method.orbitals.localization import exchange_order, localize
from icipt2.method.orbitals.rotations import Slope
from icipt2.method.properties.density import averaged_densities, folded_share
from icipt2.model.integrals import Integrals
from icipt2.model.space import WaveFunction
from tests.reference import determinants as twin
from tests.reference.builders import random_integrals, resources, space_of
from tests.support import C2, C2_ROOTS, H2O, N2_STRETCHED, assert_close, energies, run, write_integrals

SHUFFLED = [7, 3, 10, 1, 5, 9, 2, 8, 4, 6]


@pytest.mark.parametrize(
    "orbitals",
    [
        {},
        {"kind": "input", "order": SHUFFLED},
        {"kind": "natural"},
        {"kind": "natural", "order": "input", "cmin": 1e-2},
        {"schedule": "dynamic", "order": SHUFFLED},
        {"kind": "optimized", "order": "input", "shared": True},
    ],
)
def test_the_limit_does_not_depend_on_the_orbitals(orbitals):
    results = run(C2, states=[{"roots": 2}, {"multiplicity": 3, "irrep": 4}], cmin=[1e-3, 1e-9], orbitals=orbitals)
    assert_close(energies(results, "e_var")[:, -1], [*C2_ROOTS[1, 1][:2], C2_ROOTS[3, 4][0]], 1e-8)


def test_a_shuffled_file_with_frozen_orbitals(tmp_path):
    integrals = read_fcidump(C2).integrals
    path = write_integrals(tmp_path / "shuffled", integrals.rotated(np.eye(10)[:, np.array(SHUFFLED) - 1]), 12)
    assert_close(energies(run(path, cmin=1e-9)), C2_ROOTS[1, 1][0], 1e-8)
    from pyscf import fci

    valence = integrals.frozen([0, 1])
    exact = fci.direct_spin0.kernel(
        valence.one_electron, valence.two_electron, 8, 8, ecore=valence.core_energy, tol=1e-12
    )[0]
    for frozen in (2, [4, 7]):
        assert_close(energies(run(path, cmin=1e-9, orbitals={"frozen": frozen})), exact, 1e-8)


def test_freezing_and_rotating_against_dense_algebra():
    integrals = random_integrals(5, 0)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    expected = np.einsum("pqrs,pi,qj,rk,sl->ijkl", integrals.unpacked(), *[rotation] * 4)
    assert_close(integrals.rotated(rotation).unpacked(), expected, 1e-13)
    csfs = twin.all_csfs(3, 3, 1)
    whole = twin.hamiltonian([f"{steps[0]}2{steps[1:]}2" for steps in csfs], integrals)
    assert_close(twin.hamiltonian(csfs, integrals.frozen([1, 4])), whole, 1e-12)


@pytest.mark.parametrize("mixing", [0, 0.1])
def test_rotating_within_irreps_to_fewer_orbitals(mixing):
    """With `mixing` the rotation breaks the symmetry, which must then not be used."""
    random = np.random.default_rng(0)
    integrals = random_integrals(23, 0, irreps := random.integers(0, 8, 23))
    rotation = (random.random((23, 23)) * np.where(irreps[:, None] == irreps, 1, mixing))[
        :, random.permutation(23)[:17]
    ]
    expected = np.einsum("pqrs,pi,qj,rk,sl->ijkl", integrals.unpacked(), *[rotation] * 4, optimize=True)
    with resources(threads=3).in_use():
        assert_close(integrals.rotated(rotation).unpacked(), expected, 1e-12)


@pytest.mark.parametrize("irreps", [[0] * 5, [1, 1, 0, 2, 0]])
def test_slope_against_finite_differences(irreps):
    integrals, (space, _) = random_integrals(5, 1, irreps), space_of(twin.all_csfs(5, 5, 1))
    vector = np.random.default_rng(0).standard_normal((1, len(space)))
    state = WaveFunction(space, vector / np.linalg.norm(vector), np.zeros(1)), np.ones(1), resources()
    (one, two), folded = averaged_densities(*state), folded_share(*state)[1]
    slope = Slope.of(0.0, integrals, one, kernels.two_electron_slopes(integrals, folded))
    for p, q in [(1, 0), (4, 2)]:
        generator = np.zeros((5, 5))
        generator[p, q], generator[q, p] = 1e-3, -1e-3
        turned = [integrals.rotated(expm(sign * generator)) for sign in (-1, 0, 1)]
        low, middle, high = (np.vdot(at.one_electron, one) + np.vdot(at.unpacked(), two) / 2 for at in turned)
        assert_close(
            [slope.gradient[p, q], slope.curvature[p, q]], [(high - low) / 2e-3, (high + low - 2 * middle) / 1e-6], 1e-5
        )


def test_localization_finds_the_sites_of_a_hubbard_model():
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    repulsion = ao2mo.restore(8, np.einsum("pi,pj,pk,pl->ijkl", *[mixing] * 4), 5)
    integrals = Integrals(0.0, np.zeros((5, 5)), repulsion, np.zeros(5, np.uint8))
    rotation = localize(integrals, np.zeros(5, int))
    assert_close(np.abs(mixing @ rotation).max(axis=0), 1, 1e-7)
    assert_close(integrals.rotated(rotation).exchange, np.eye(5), 1e-7)


def test_exchange_order_keeps_atoms_together():
    atoms = np.array([0, 1, 2, 1, 0, 2, 0, 1])
    order = exchange_order(0.03 * 0.01 ** np.abs(atoms[:, None] - atoms))
    assert list(atoms[order]) in (sorted(atoms), sorted(atoms, reverse=True))


@pytest.mark.long
def test_better_orbitals_are_more_compact():
    given, natural, default = (
        run(N2_STRETCHED, cmin=cmin, pt2=False, orbitals={"kind": kind}).states[0].steps[0]
        for kind, cmin in [("input", 8e-4), ("natural", 1e-3), (None, 1e-3)]
    )
    assert max(natural.e_var, default.e_var) < given.e_var
    assert max(natural.n_csf, default.n_csf) < given.n_csf


def test_natural_orbitals_keep_symmetry_and_diagonalize_the_density(tmp_path):
    run(H2O, cmin=1e-4, pt2=False, orbitals={"kind": "natural"}, output=tmp_path / "job.h5")
    record = read_checkpoint(tmp_path / "job.h5")
    step = record.entries[0].steps[0]
    one = averaged_densities(step.wave, np.ones(1), resources())[0]
    assert_close(one, np.diag(np.sort(np.diag(one))[::-1]), 1e-3)
    assert all(len(set(record.irreps[column != 0])) == 1 for column in step.rotation.T)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["input", "optimized"])
def test_analysis_against_pyscf(kind):
    from pyscf import fci

    integrals = read_fcidump(C2).integrals
    vector = fci.direct_spin0.kernel(integrals.one_electron, integrals.two_electron, 10, 12, tol=1e-13)[1]
    strings = fci.cistring.make_strings(range(10), 6)
    analysis = run(C2, cmin=1e-9, groups={"pi": [5, 6], "rest": "8-9"}, orbitals={"kind": kind}).states[0].analysis
    assert_close(
        analysis.natural_occupations, np.linalg.eigvalsh(fci.direct_spin1.make_rdm1(vector, 10, 12))[::-1], 1e-6
    )
    counts = [np.add.outer(*[np.bitwise_count(strings & mask)] * 2) for mask in (0b110000, 0b110000000)]
    for group in analysis.group_weights:
        matching = (counts[0] == group.electrons["pi"]) & (counts[1] == group.electrons["rest"])
        assert_close(group.weight, np.sum(vector[matching] ** 2), 1e-6)
    for shells, weight in analysis.seniority_weights.items() if kind == "input" else []:
        assert_close(weight, np.sum(vector[np.bitwise_count(strings[:, None] ^ strings) == shells] ** 2), 1e-6)
