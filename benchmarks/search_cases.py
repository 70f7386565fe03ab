"""Seeded problems in which a selected CI can settle on the wrong state, each with its exact energies.

The answers come from the complete space, so no search takes part in them. Atoms are solved with their D2h
labels, which the case itself then lacks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from icipt2.method.engine import Engine, Sector
from icipt2.method.sds import complete_active_space
from icipt2.method.solver.eigensolver import iterate
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.integrals import Integrals, triangle
from icipt2.model.space import WaveFunction, count_csfs
from icipt2.runtime.resources import Resources

METALS = [("Sc", "Y"), ("Ti", "Zr"), ("V", "Nb"), ("Cr", "Mo"), ("Mn", "Tc"), ("Fe", "Ru"), ("Co", "Rh"), ("Ni", "Pd")]
METALS += [("Cu", "Ag")]
SALTS = [("Li", "F"), ("Na", "F"), ("Li", "Cl"), ("Na", "Cl"), ("Be", "O"), ("Mg", "O"), ("Li", "O"), ("Be", "F")]
DENSE_CSFS, MOST_ROOTS = 1500, 8


@dataclass(frozen=True)
class System:
    """`spin` is 2S."""

    name: str
    integrals: Integrals
    electrons: int
    spin: int


def exact_energies(system: System) -> list[float]:
    """The lowest of all irreps together: densely, or by a block of random vectors with some to spare."""
    integrals, energies = system.integrals, []
    for irrep in np.flatnonzero(count_csfs(integrals.irreps, system.electrons, system.spin)).tolist():
        sector = Sector(system.electrons, system.spin, irrep)
        space = complete_active_space(integrals.irreps, sector, [], list(range(integrals.n_orbitals)))
        hamiltonian = Hamiltonian(Engine(integrals, system.spin, space.occupations()[0], Resources(1, 8 << 30)))
        if len(space) <= DENSE_CSFS:
            energies += np.linalg.eigvalsh(hamiltonian.dense(space))[:MOST_ROOTS].tolist()
            continue
        count = MOST_ROOTS + 4 * (not integrals.irreps.any())
        diagonal = hamiltonian.engine.diagonal(space)
        noise = np.random.default_rng(0).standard_normal((count, len(space))) / (0.5 + diagonal - diagonal.min()) ** 2
        guess = WaveFunction(space, noise, np.full(count, diagonal.min()))
        energies += iterate(hamiltonian, space, guess, 1e-3, 150)[0].energies.tolist()
    return sorted(energies)[:MOST_ROOTS]


def _active_integrals(mean_field, orbitals, closed, active, irreps=None) -> Integrals:
    from pyscf import ao2mo

    molecule, bare, basis = mean_field.mol, mean_field.get_hcore(), orbitals[:, active]
    density = 2 * orbitals[:, closed] @ orbitals[:, closed].T
    coulomb, exchange = mean_field.get_jk(molecule, density)
    field = coulomb - exchange / 2
    core = float(molecule.energy_nuc() + np.sum(density * (bare + field / 2)))
    two = ao2mo.restore(8, ao2mo.full(molecule, basis), len(active)).ravel()
    labels = np.zeros(len(active), np.uint8) if irreps is None else np.array(irreps, np.uint8)
    return Integrals(core, basis.T @ (bare + field) @ basis, two, labels)


def atom(random: Generator) -> System:
    """A 3d or 4d atom or cation in d, s and second d orbitals, made for a random count of s electrons."""
    from pyscf import gto, scf, symm

    column, row, charge = random.choice(9, p=np.arange(3, 12) / 63), random.integers(2), int(random.random() < 0.3)
    symbol, electrons = METALS[column][row], int(column) + 3 - charge
    in_s = int(random.choice([count for count in (0, 1, 2, 2) if 0 < electrons - count <= 10]))
    options = {"basis": "def2-svp", "ecp": "def2-svp" if row else None, "symmetry": "D2h", "verbose": 0}
    molecule = gto.M(atom=symbol, charge=charge, spin=electrons % 2, **options)
    momenta = np.array(["spdf".index(label[2][-1]) for label in molecule.ao_labels(fmt=False)])
    components = np.array([label[3] for label in molecule.ao_labels(fmt=False)])
    n_core = (1, 1, 0, 0) if row else (3, 2, 0, 0)
    mean_field = scf.hf.RHF(molecule)
    overlap, bare = mean_field.get_ovlp(), mean_field.get_hcore()
    # Spherical Hartree-Fock with fractional occupations, so that every shell stays degenerate.
    density, fock = np.zeros_like(bare), bare
    for _ in range(40):
        orbitals, occupations, levels = np.zeros_like(bare), np.zeros(len(bare)), np.zeros(len(bare), int)
        for momentum, component in sorted(set(zip(momenta, components, strict=True))):
            members = np.flatnonzero((momenta == momentum) & (components == component))
            block = np.ix_(members, members)
            orbitals[block] = scf.hf.eig(fock[block], overlap[block])[1]
            levels[members] = np.arange(len(members)) - n_core[momentum]
            valence = (in_s, 0, (electrons - in_s) / 5, 0)[momentum]
            occupations[members] = np.where(levels[members] < 0, 2, valence * (levels[members] == 0))
        density = 0.7 * density + 0.3 * (orbitals * occupations) @ orbitals.T
        fock = bare + mean_field.get_veff(molecule, density)
    active = np.flatnonzero((momenta == 0) & (levels == 0) | (momenta == 2) & (levels < 2))
    active = active[np.argsort(-occupations[active], kind="stable")]
    irreps = symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, orbitals[:, active])
    highest = min(electrons, 12 - electrons)
    spin = int(random.choice([spin for spin in (highest, highest - 2) if spin >= 0]))
    integrals = _active_integrals(mean_field, orbitals, np.flatnonzero(levels < 0), active, irreps)
    return System(f"{symbol}{'+' * charge} in s{in_s} orbitals", integrals, electrons, spin)


def _valence_system(name: str, molecule, electrons: int, size: int, spin: int) -> System:
    mean_field = molecule.RHF().run(level_shift=0.3, max_cycle=40, chkfile=None)
    orbitals = mean_field.mo_coeff[:, np.lexsort((mean_field.mo_energy.round(7), -mean_field.mo_occ))]
    n_closed = (molecule.nelectron - electrons) // 2
    integrals = _active_integrals(mean_field, orbitals, np.arange(n_closed), np.arange(n_closed, n_closed + size))
    return System(name, integrals, electrons, spin)


def salt(random: Generator) -> System:
    """A metal and a non-metal far apart, in the orbitals of a low- or a high-spin mean field."""
    from pyscf import gto

    (metal, other), length = SALTS[random.integers(len(SALTS))], random.uniform(2.5, 9.0)
    electrons = (1 if metal in ("Li", "Na") else 2) + (4 if other == "O" else 5)
    made_for = electrons % 2 + 2 * int(random.integers(2))
    molecule = gto.M(atom=f"{metal} 0 0 0; {other} 0 0 {length}", basis="6-31g", spin=made_for, verbose=0)
    return _valence_system(f"{metal}{other} at {length:.1f} A, 2S = {made_for}", molecule, electrons, 10, electrons % 2)


def hubbard(hopping: np.ndarray, repulsion: np.ndarray) -> Integrals:
    n = len(hopping)
    two, sites = np.zeros(triangle(n * (n + 1) // 2, 0)), triangle(np.arange(n), np.arange(n))
    two[triangle(sites, sites)] = repulsion
    return Integrals(0.0, hopping, two, np.zeros(n, np.uint8))


def grid(rows: int, columns: int, *, periodic: bool, diagonal: float = 0.0) -> np.ndarray:
    """The hopping matrix, with t = 1."""
    hopping = np.zeros((rows * columns,) * 2)
    for first, second in combinations(range(rows * columns), 2):
        steps = np.abs(np.subtract(divmod(first, columns), divmod(second, columns)))
        steps = np.minimum(steps, (rows, columns) - steps) if periodic else steps
        hopping[first, second] = hopping[second, first] = -1 if steps.sum() == 1 else -diagonal * (steps == 1).all()
    return hopping


def fragments(random: Generator) -> System:
    """Two or three Hubbard clusters with no bond or a weak one, or two molecules far apart."""
    if random.random() < 0.35:
        return _distant_molecules(random)
    sizes = [[4, 4], [3, 5], [4, 5], [3, 3, 3], [2, 3, 4], [3, 6]][random.integers(6)]
    blocks = [grid(1, size, periodic=random.random() < 0.5) * random.uniform(0.4, 1.2) for size in sizes]
    hopping = block_diag(*(block + random.uniform(-1, 1) * np.eye(len(block)) for block in blocks))
    bond = hopping[0, -1] = hopping[-1, 0] = random.choice([0, 0, 1e-4, 1e-2])
    integrals = hubbard(hopping, np.repeat(random.uniform(1, 8, len(sizes)), sizes))
    if random.random() < 0.3:
        integrals = integrals.rotated(np.eye(len(hopping))[:, random.permutation(len(hopping))])
    electrons = int(random.integers(3, len(hopping) + 2))
    spin = electrons % 2 + 2 * int(random.random() < 0.4)
    return System(f"clusters {sizes}, bond {bond:g}", integrals, electrons, spin)


def _distant_molecules(random: Generator) -> System:
    from pyscf import gto

    sizes, charge = [[2, 2], [2, 3], [1, 3], [1, 4]][random.integers(4)], int(random.integers(-1, 2))
    atoms = [
        ("H", (25.0 * place, 0, at * spacing))
        for place, (size, spacing) in enumerate(zip(sizes, random.uniform(0.7, 2.2, 2), strict=True))
        for at in range(size)
    ]
    electrons = len(atoms) - charge
    molecule = gto.M(atom=atoms, basis="6-31g", charge=charge, spin=electrons % 2, verbose=0)
    spin = electrons % 2 + 2 * int(random.random() < 0.4)
    return _valence_system(f"H{sizes[0]} and H{sizes[1]}, charge {charge}", molecule, electrons, molecule.nao, spin)


def lattice(random: Generator) -> System:
    """A ring, ladder or square, perhaps frustrated, in its sites or its band orbitals."""
    rows, columns = [(1, 7), (1, 8), (1, 8), (2, 4), (2, 4), (2, 4), (3, 3)][random.integers(7)]
    hopping = grid(rows, columns, periodic=random.random() < 0.7, diagonal=random.choice([0, 0, 0.5, -0.3]))
    repulsion, in_bands = random.choice([2, 4, 8, 16]), random.random() < 0.5
    integrals = hubbard(hopping, np.full(len(hopping), repulsion))
    electrons = int(random.integers(4, len(hopping) + 1))
    name = f"{rows}x{columns}, U = {repulsion}, in {'bands' if in_bands else 'sites'}"
    integrals = integrals.rotated(np.linalg.eigh(hopping)[1]) if in_bands else integrals
    return System(name, integrals, electrons, electrons % 2 + 2 * int(random.random() < 0.3))


FAMILIES: dict[str, Callable[[Generator], System]] = {
    "atoms": atom,
    "salts": salt,
    "fragments": fragments,
    "lattices": lattice,
}


def make_system(family: str, seed: int) -> tuple[System, list[float], int]:
    """The system without labels, its exact energies, and the number of roots for its second case."""
    from pyscf import lib

    random = np.random.default_rng([list(FAMILIES).index(family), seed])
    with lib.with_omp_threads(1):  # threads would turn degenerate orbitals at random
        system = FAMILIES[family](random)
    energies, integrals = exact_energies(system), system.integrals
    if integrals.irreps.any() and random.random() < 0.5:
        # As an SCF without symmetry leaves them: each degenerate shell turned at random.
        shells, turn = np.diag(integrals.one_electron).round(5), np.eye(integrals.n_orbitals)
        for members in (np.flatnonzero(shells == shell) for shell in np.unique(shells)):
            turn[np.ix_(members, members)] = np.linalg.qr(random.standard_normal((len(members),) * 2))[0]
        integrals = integrals.rotated(turn)
    unlabelled = replace(system, integrals=replace(integrals, irreps=np.zeros_like(integrals.irreps)))
    return unlabelled, energies, int(random.integers(2, MOST_ROOTS + 1 if family == "atoms" else 6))
