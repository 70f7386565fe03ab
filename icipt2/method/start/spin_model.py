"""The Heisenberg model of a cluster, H = sum over A < B of J_AB S_A . S_B, with each atom in its highest spin.

Selection favours whichever coupling of the atoms takes the fewest CSFs, by more than the couplings differ.
The model has no such bias, so it chooses the coupling order and proposes the states.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Bytes, Floats, Ints
from ...model.integrals import Integrals, triangle
from ...model.space import CsfSpace, WaveFunction, count_spin_functions, pack_occupations
from ...runtime.communicator import Communicator
from ...runtime.resources import Resources
from ..engine import MANY_OPEN, Engine
from ..solver.hamiltonian import Hamiltonian
from .policy import CLUSTERS
from .spin_field import SpinField, relax_spins
from .structure import components


@dataclass(frozen=True)
class ModelStates:
    """The model's lowest states, and how far the next lies above the last of them."""

    wave: WaveFunction
    next_gap: float | None

    def weight_in(self, roots: WaveFunction) -> float:
        """Return the least weight that a model state has among the roots' parts in this configuration."""
        _, sizes, parts = np.linalg.svd(roots.coefficients_in(self.wave.space), full_matrices=False)
        return float(((self.wave.coefficients @ parts[sizes > CLUSTERS.smallest_part].T) ** 2).sum(axis=1).min())


def atoms_of(exchange: Floats) -> Ints:
    """Return the atom of each localized orbital from their exchange integrals, numbered as they first appear."""
    sizes = np.diag(exchange)
    linked = exchange > CLUSTERS.same_atom * np.minimum(sizes[:, None], sizes)
    return np.unique(components(linked), return_inverse=True)[1]


def _neighbours(parallel: SpinField, opens: Ints, atoms: Ints) -> Ints:
    """The pairs of atoms between which an electron hops, through the ligands too."""
    magnetic = (parallel.densities[0] - parallel.densities[1])[opens]
    members = np.eye(atoms.max() + 1)[atoms]
    hopping = members.T @ (magnetic @ parallel.focks.mean(axis=0) @ magnetic.T) ** 2 @ members
    np.fill_diagonal(hopping, 0)
    strongest = hopping.max(axis=1)
    return np.argwhere(np.triu(hopping > CLUSTERS.weak_hopping * np.minimum(strongest[:, None], strongest)))


def broken_symmetry_couplings(integrals: Integrals, filling: Bytes, atoms: Ints, resources: Resources) -> Floats:
    """Return J between the atoms, from mean fields with the spins of one and of two atoms flipped.

    `atoms` has the atom of each open shell of the filling. Turning both A and B changes the energy by 4 S_A S_B J_AB
    more than turning each does.
    """
    opens, sizes = np.flatnonzero(filling == 1), np.bincount(atoms)

    def solution(*turned: int) -> SpinField:
        held = np.array([filling > 0, filling > 1])
        held[:, opens[np.isin(atoms, turned)]] = [[False], [True]]
        densities = np.array([np.diag(row) for row in held], float)
        return relax_spins(integrals, densities, integrals.irreps.astype(np.int64), resources)

    parallel, singly = solution(), [solution(atom).energy for atom in range(len(sizes))]
    couplings = np.zeros((len(sizes),) * 2)
    for a, b in resources.communicator.broadcast(_neighbours(parallel, opens, atoms)):
        excess = solution(a, b).energy + parallel.energy - singly[a] - singly[b]
        couplings[a, b] = couplings[b, a] = excess / (sizes[a] * sizes[b])
    return resources.communicator.broadcast(couplings.round(7))


@dataclass(frozen=True)
class HighSpinBasis:
    """The states in which each atom has its highest spin. A CSF is in only one of the `states`, with its weight."""

    space: CsfSpace
    states: Ints
    weights: Floats

    def __len__(self) -> int:
        return int(self.states.max()) + 1

    def to_csfs(self, rows: Floats) -> Floats:
        """Return vectors over the states as vectors over the CSFs."""
        return np.ascontiguousarray(rows[:, self.states] * self.weights)

    def from_csfs(self, rows: Floats) -> Floats:
        """Return the projection of vectors over the CSFs on the states."""
        return np.array([np.bincount(self.states, row * self.weights) for row in rows])


def high_spin_basis(atoms: Ints, spin: int) -> HighSpinBasis | None:
    """Return the high-spin states of the open shells; None if they are too many, or an atom's are not in a row.

    It has a state for each list of the spins after each atom. Let the atoms before have the spin a, and k shells
    of the next be coupled to it with the result s, all doubled. The k-th shell is parallel to the atom's others with
    the probability (k + s - a) (k + s + a + 2) / (4 k (s + 1)) if it stepped up, and with the rest if it stepped down.
    """
    if (np.diff(atoms) < 0).any() or count_spin_functions(len(atoms), spin) > CLUSTERS.most_paths:
        return None
    space = CsfSpace.of_configurations(np.ones(len(atoms), np.uint8), spin)
    downs = space.paths[:, None].astype(np.int64) >> np.arange(len(atoms)) & 1
    spins, starts = np.cumsum(1 - 2 * downs, axis=1), np.searchsorted(atoms, atoms)
    before, k = np.pad(spins, [(0, 0), (1, 0)])[:, starts], np.arange(len(atoms)) - starts + 1
    up = (k + spins - before) * (k + spins + before + 2) / (4 * k * (spins + 1))
    squares = np.where(downs, 1 - up, up).prod(axis=1)
    kept = squares > 1e-14
    if np.count_nonzero(kept) > CLUSTERS.most_csfs:
        return None
    states = np.unique(before[kept], axis=0, return_inverse=True)[1].ravel()
    return HighSpinBasis(space.subset(kept), states, np.sqrt(squares[kept]))


def solve_model(
    couplings: Floats, atoms: Ints, basis: HighSpinBasis, count: int, resources: Resources
) -> tuple[Floats, Floats]:
    """Return the model's lowest levels, and their states as rows over the CSFs, on one rank.

    It is the H of electrons whose only integrals are (pq|qp) = -J / 2.
    """
    n, size = len(atoms), len(basis)
    high, low = np.tril_indices(n)
    packed = np.zeros(int(triangle(len(high), 0)))
    packed[triangle(*[np.arange(len(high))] * 2)] = -couplings[atoms[high], atoms[low]] / 2
    integrals = Integrals(0.0, np.zeros((n, n)), packed, np.zeros(n, np.uint8))
    hamiltonian = Hamiltonian(engine := Engine(integrals, basis.space.spin, np.ones(n, np.uint8), resources))
    hamiltonian.update(basis.space, min(size, CLUSTERS.dense_states) * (4 + 2 * resources.threads))
    # The ramp settles degenerate levels the same way whatever the rounding errors.
    diagonal = engine.diagonal(basis.space) + 1e-8 * basis.states / size

    def multiply(rows: Floats) -> Floats:
        vectors = basis.to_csfs(rows)
        return basis.from_csfs(hamiltonian.multiply(vectors) + vectors * diagonal)

    if size <= max(CLUSTERS.dense_states, 4 * count):
        levels, states = np.linalg.eigh(multiply(np.eye(size)))
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import

        operator = LinearOperator((size, size), lambda vector: multiply(vector.reshape(1, -1))[0], dtype=float)
        levels, states = eigsh(operator, count, which="SA", v0=np.random.default_rng(0).standard_normal(size), tol=1e-9)
    return levels[:count] - levels[0], basis.to_csfs(states.T[:count])


def model_states(engine: Engine, filling: Bytes, count: int) -> ModelStates | None:
    """Return the lowest spin couplings of a configuration in localized orbitals, or None if there is no choice."""
    opens, resources = np.flatnonzero(filling == 1), engine.resources
    if len(opens) < MANY_OPEN:
        return None
    atoms = atoms_of(engine.integrals.exchange[np.ix_(opens, opens)])
    basis = high_spin_basis(atoms, engine.couplings.spin) if atoms.max() > 1 else None
    if basis is None or len(basis) == 1:
        return None
    couplings = broken_symmetry_couplings(engine.integrals, filling, atoms, resources)
    if not couplings.any():
        return None
    alone = replace(resources, communicator=Communicator())
    levels, states = resources.communicator.on_first_rank(
        lambda: solve_model(couplings, atoms, basis, count + 1, alone)
    )
    space = replace(basis.space, n_orbitals=len(filling), configs=pack_occupations(filling))
    # The next selection needs only rough energies, and the couplings change them by little beside any denominator.
    parallel = CsfSpace.of_configurations(filling, len(opens))
    wave = WaveFunction(space, states[:count], engine.diagonal(parallel) + levels[:count])
    return ModelStates(wave, float(levels[count] - levels[count - 1]) if count < len(levels) else None)
