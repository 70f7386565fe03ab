"""One-electron operators beside the Hamiltonian, in atomic units."""

from __future__ import annotations

from dataclasses import dataclass, field

from .arrays import Floats


@dataclass(frozen=True)
class Operators:
    """The matrices are [k, p, q] over the source's orbitals, and None if they are not known.

    H_SO = i sum spin_orbit[k, p, q] s^k_st a+_ps a_qt, and <p|L_k|q> = i angular_momentum[k, p, q].
    """

    position: Floats | None = None
    core_dipole: Floats | None = None  # of the nuclei, and of any electrons outside the orbitals
    spin_orbit: Floats | None = None
    angular_momentum: Floats | None = None
    populations: dict[str, Floats] = field(default_factory=dict)  # Mulliken's, by atom
    symmetries: list[Floats] = field(default_factory=list)  # <p|R|q> of operations that can mix degenerate states


@dataclass(frozen=True)
class Moments:
    """The same operators as [k, bra, ket] between all states of a run; NaN if two have different orbitals.

    `spin_orbit` holds reduced elements. States with one number in `terms` are degenerate by symmetry, and `stamp`
    identifies the operators.
    """

    stamp: str
    terms: list[int]
    dipole: Floats | None = None
    spin_orbit: Floats | None = None
    angular_momentum: Floats | None = None
