"""State interaction: H[a M', b M] = E_a delta + <a M'|H_SO|b M> over all components, and what follows from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from ..model.arrays import Complexes, Floats, Ints
from ..model.operators import Moments
from ..model.results import DegenerateTerm, Level, SpinOrbit, Transition
from ..model.units import HARTREE_IN_WAVENUMBERS
from .properties.spins import spin_matrices, vector_coupling

FREE_ELECTRON_G = 2.00231930436


@dataclass(frozen=True)
class SpinOrbitPolicy:
    """Which levels are reported together."""

    # Levels within this many cm-1 of the lowest form its multiplet, where no spin says how many do. So do those within
    # this share of their term's splitting: orbitals that favour one component spread a level by some thousandths of it.
    same_level_cm: float = 2.0
    same_level_share: float = 0.02
    absorbing_levels: int = 32  # the lowest, from which transitions start; else their list grows as the square


SPIN_ORBIT = SpinOrbitPolicy()


def oscillator_strength(gap: float, dipole: Floats) -> float:
    """Return f = 2/3 gap |dipole|^2, in atomic units."""
    return float(2 / 3 * gap * dipole @ dipole)


def spin_free_transitions(energies: Floats, spins: list[int], dipoles: Floats) -> list[Transition]:
    """Return the upward transitions between all states of one spin that have a dipole between them."""
    return [
        Transition(low, high, dipole.tolist(), oscillator_strength(energies[high] - energies[low], dipole))
        for low, high in combinations(np.argsort(energies, kind="stable").tolist(), 2)
        if spins[low] == spins[high] and np.isfinite(dipole := dipoles[:, low, high]).all()
    ]


class Components:
    """The basis of state interaction: every state's components, with M from S down."""

    def __init__(self, spins: list[int]) -> None:
        self.spins = np.array(spins)
        self.owners = np.repeat(np.arange(len(spins)), self.spins + 1)

    def spread(self, between_states: Floats, *, is_vector: bool) -> Complexes:
        """Return an operator [k, state, state] over the components, by the Wigner-Eckart theorem.

        It is spin-free, or if it `is_vector`, its k-th part goes with the spin's.
        """
        matrices = np.zeros((3, len(self.owners), len(self.owners)), complex)
        for bra, ket in product(np.unique(self.spins).tolist(), repeat=2):
            parts = vector_coupling(bra, ket) if is_vector else [np.eye(bra + 1, ket + 1) * (bra == ket)] * 3
            states = np.ix_(self.spins == bra, self.spins == ket)
            block = np.ix_(self.spins[self.owners] == bra, self.spins[self.owners] == ket)
            for matrix, elements, part in zip(matrices, between_states, parts, strict=True):
                matrix[block] = np.kron(elements[states], part)
        return matrices

    def magnetic_moment(self, angular_momentum: Floats) -> Complexes:
        """Return L + g_e S as [k, component, component]."""
        spin = np.array([np.diag(np.sqrt(self.spins * (self.spins + 2) / 4))] * 3)
        return 1j * self.spread(angular_momentum, is_vector=False) + FREE_ELECTRON_G * self.spread(spin, is_vector=True)


def _hamiltonian(energies: Floats, basis: Components, moments: Moments) -> Complexes:
    """The components of a term share their mean energy, since truncation and sampling are all that splits them."""
    assert moments.spin_orbit is not None
    labels = np.array(moments.terms)
    heights = np.array([(energies[labels == label] - energies.min()).mean() for label in labels])
    matrix: Complexes = np.diag(heights[basis.owners]) + 1j * basis.spread(moments.spin_orbit, is_vector=True).sum(
        axis=0
    )
    return matrix


def magnetic_levels(energies: Floats, spins: list[int], moments: Moments | None) -> tuple[Floats, Complexes]:
    """Return the levels' energies, and L + g_e S between them. Without `moments` nothing couples the states."""
    basis, momentum = Components(spins), moments.angular_momentum if moments else None
    matrix = _hamiltonian(energies, basis, moments) if moments else np.diag((energies - energies.min())[basis.owners])
    values, vectors = np.linalg.eigh(matrix)
    moment = basis.magnetic_moment(np.zeros((3, len(spins), len(spins))) if momentum is None else momentum)
    return values, vectors.conj().T @ moment @ vectors


def interact(energies: Floats, spins: list[int], moments: Moments, *, with_transitions: bool) -> SpinOrbit:
    """Return the spin-orbit levels of states with these energies and 2S, and the g, D and E of the lowest."""
    basis, labels, zero = Components(spins), np.array(moments.terms), energies.min()
    members = [np.flatnonzero(labels == label) for label in dict.fromkeys(moments.terms)]
    values, vectors = np.linalg.eigh(_hamiltonian(energies, basis, moments))
    weights = np.add.reduceat(np.abs(vectors) ** 2, np.cumsum(basis.spins + 1) - basis.spins - 1).T
    gaps = (values - values[0]) * HARTREE_IN_WAVENUMBERS
    result = SpinOrbit(
        list(map(Level, (zero + values).tolist(), gaps.tolist(), weights.tolist())),
        [
            DegenerateTerm(own.tolist(), float(np.ptp(energies[own])) * HARTREE_IN_WAVENUMBERS)
            for own in members
            if own[1:].size
        ],
    )
    if with_transitions and moments.dipole is not None:
        dipoles = np.abs(
            vectors[:, : SPIN_ORBIT.absorbing_levels].conj().T @ basis.spread(moments.dipole, is_vector=False) @ vectors
        )
        transitions = [
            Transition(low, high, dipole.tolist(), oscillator_strength(values[high] - values[low], dipole))
            for low in range(dipoles.shape[1])
            for high, dipole in enumerate(dipoles[:, low, low + 1 :].T, low + 1)
        ]
        result = replace(result, transitions=transitions)
    ground = int(weights[0].argmax())
    levels: Ints = np.sort(np.argsort(-weights[:, ground], kind="stable")[: spins[ground] + 1])
    if np.count_nonzero(labels == labels[ground]) > 1 or weights[levels, ground].min() < 0.5 or levels[0]:
        of_term = weights[:, labels == labels[ground]].sum(axis=1) > 0.5
        levels = np.flatnonzero(
            gaps < max(SPIN_ORBIT.same_level_cm, SPIN_ORBIT.same_level_share * gaps[of_term].max(initial=0))
        )
    elif spins[ground] >= 2:
        result = _with_splitting(result, gaps[levels], vectors[basis.owners == ground][:, levels])
    result = replace(result, multiplet=levels.tolist())
    if moments.angular_momentum is None or len(levels) == 1:
        return result
    return _with_g(
        result, vectors[:, levels].conj().T @ basis.magnetic_moment(moments.angular_momentum) @ vectors[:, levels]
    )


def multiplet_warning(coupled: SpinOrbit) -> str | None:
    """Return a warning if g is of a degenerate term's levels that do not quite coincide."""
    spread = max(coupled.levels[level].gap_cm for level in coupled.multiplet)
    ground = int(np.argmax(coupled.levels[0].weights))
    if (
        coupled.g is None
        or spread < SPIN_ORBIT.same_level_cm
        or not any(ground in term.states for term in coupled.terms)
    ):
        return None
    return (
        f"g is that of the lowest {len(coupled.multiplet)} levels together, though they spread over {spread:.1f} cm-1. "
        "If they should coincide, the orbitals favour one component of the term: use `molecule.orbitals: casscf`"
    )


def _with_g(result: SpinOrbit, moment: Complexes) -> SpinOrbit:
    """For a pseudospin J, (g g^T)_kl = 3 Tr(mu_k mu_l) / (J (J + 1) (2 J + 1))."""
    size = len(moment[0])
    squares, axes = np.linalg.eigh(12 * np.einsum("kab,lba->kl", moment, moment).real / (size**3 - size))
    return replace(result, g=np.sqrt(squares.clip(0)).tolist(), g_axes=axes.T.tolist())


def _with_splitting(result: SpinOrbit, gaps: Floats, projections: Complexes) -> SpinOrbit:
    """Des Cloizeaux's Hamiltonian, as D (S_z^2 - S (S + 1) / 3) + E (S_x^2 - S_y^2) with 0 <= E / D <= 1/3."""
    left, _, right = np.linalg.svd(projections)
    effective, spin = (left @ right) * (gaps - gaps.mean()) @ (left @ right).conj().T, spin_matrices(len(gaps) - 1)
    quadrupole = spin[0] @ spin[1] + spin[1] @ spin[0]
    tensor = np.einsum("ab,kbc,lca->kl", effective, spin, spin, optimize=True).real
    values, axes = np.linalg.eigh((tensor + tensor.T) / np.trace(quadrupole @ quadrupole).real)
    order = np.argsort(np.abs(values), kind="stable")
    x, y, z = values[order].tolist()
    return replace(result, d_cm=1.5 * z, e_cm=(x - y) / 2, d_axes=axes.T[order].tolist())
