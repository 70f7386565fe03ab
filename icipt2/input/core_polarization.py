"""How the closed shells screen the spin-orbit operator that the active electrons feel.

The operator i v.s mixes virtual orbitals r into closed ones i, which gives these a spin-orbit density d. Its exchange
field acts on the closed shells again, and on the active orbitals. To first order in v, by coupled Hartree-Fock:

    w = v - K(d)        d_ri = -d_ir = w_ri / (e_i - e_r)        K(d)_pq = sum (pr|sq) d_rs

A CI would need every single excitation from the core for this, though none of them lowers the energy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Icipt2Error
from ..model.arrays import Floats
from ..model.molecular import MolecularOrbitals


@dataclass(frozen=True)
class PolarizationPolicy:
    """The response of the closed shells."""

    empty: float = 0.1  # an active natural orbital with fewer electrons takes part as a virtual one
    tolerance: float = 1e-5  # of the change that a further iteration makes to the active orbitals' operator
    most_iterations: int = 40
    smallest_gap: float = 0.05  # in Eh; below it the response is no small correction


POLARIZATION = PolarizationPolicy()


def polarized(mean_field: Any, orbitals: MolecularOrbitals, density: Floats, operator: Floats) -> Floats:
    """Return w over the basis functions, given v there as [k, p, q] and the density over the active orbitals."""
    from pyscf import lib

    built, (occupations, natural) = mean_field.mol, np.linalg.eigh(density)
    closed, active, virtual = (
        orbitals.coefficients[:, at] for at in (orbitals.closed, orbitals.active, orbitals.virtual)
    )
    empty = np.hstack([active @ natural[:, occupations < POLARIZATION.empty], virtual])
    if not closed.size or not empty.size:
        return operator
    coulomb, exchange = mean_field.get_jk(built, 2 * closed @ closed.T + active @ density @ active.T)
    fock = mean_field.get_hcore() + coulomb - exchange / 2
    (below, first), (above, second) = (np.linalg.eigh(each.T @ fock @ each) for each in (closed, empty))
    closed, empty, gaps = closed @ first, empty @ second, above[:, None] - below
    amplitudes, before, mixer = -empty.T @ operator @ closed / gaps, operator, lib.diis.DIIS(incore=True)
    for _ in range(POLARIZATION.most_iterations if gaps.min() > POLARIZATION.smallest_gap else 0):
        half = empty @ amplitudes @ closed.T
        screened: Floats = operator - mean_field.get_k(built, half - half.transpose(0, 2, 1), hermi=0)
        change, size = (np.abs(active.T @ each @ active).max() for each in (screened - before, operator))
        if change <= POLARIZATION.tolerance * size + 1e-12:
            return screened
        amplitudes, before = mixer.update(-empty.T @ screened @ closed / gaps), screened
    raise Icipt2Error(
        "`spin_orbit.core_polarization` finds no stable response of the closed shells, whose gap to the empty orbitals "
        f"is {gaps.min():.2f} Eh. The steps are kept: remove the key and run again, or enlarge the active space."
    )
