"""The order in which a cluster's atoms are coupled, and where the other orbitals stand among them.

A state is one CSF if every atom is parallel or opposed to the sum of those before it. So the order is the one whose
best such CSF is lowest in the cluster's Heisenberg model.
"""

from __future__ import annotations

import numpy as np

from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..start.spin_model import broken_symmetry_couplings
from .centres import NO_ATOM, Centres
from .localization import exchange_order
from .rotations import rotate


def collinear_energy(couplings: Floats, sizes: Ints, order: Ints, signs: Ints) -> float:
    """Return the Heisenberg energy of the CSF in which each atom adds its spin to those before, or opposes it.

    The atoms have `sizes` open shells. By the projection theorem, an earlier atom acts as its share of their sum.
    """
    energy, total, shares = 0.0, 0.0, np.zeros(len(sizes))
    for atom in order:
        spin, before = sizes[atom] / 2, total * (total + 1)
        total = abs(total + signs[atom] * spin)
        after, own = total * (total + 1), spin * (spin + 1)
        energy += (after - before - own) / 2 * couplings[atom] @ shares
        share = (after + own - before) / (2 * after) if after else 0.0
        shares *= 1 - share
        shares[atom] = share
    return round(float(energy), 7)


def sublattices(couplings: Floats, sizes: Ints) -> Ints:
    """Return the atoms' spin signs of lowest classical energy, sought from each eigenvector by single flips."""
    weighted = couplings * np.outer(sizes, sizes)
    found = []
    for vector in np.linalg.eigh(weighted)[1].T:
        signs = np.where(vector.round(6) < 0, -1, 1)
        while (gains := (signs * (weighted @ signs)).round(9)).max() > 0:
            signs[gains.argmax()] *= -1
        found.append(signs if (signs @ sizes, signs[0]) > (0, 0) else -signs)
    return min(found, key=lambda signs: (round(float(signs @ weighted @ signs), 7), *-signs))


def atom_order(couplings: Floats, sizes: Ints) -> tuple[Ints, Ints]:
    """Return the order in which the atoms are coupled, and the sign of each one's spin.

    Either strongly coupled atoms stand side by side, each opposed to those before where it can be, or all up spins
    come first.
    """
    chain, paired, total = exchange_order(couplings), np.ones(len(sizes), np.int64), 0
    for atom in chain:
        paired[atom] = -1 if total >= sizes[atom] else 1
        total += paired[atom] * sizes[atom]
    signs = sublattices(couplings, sizes)
    options = [(chain, paired), (chain[np.argsort(-signs[chain], kind="stable")], signs)]
    return min(options, key=lambda option: collinear_energy(couplings, sizes, *option))


def orbital_order(centres: Centres, order: Ints, signs: Ints) -> Ints:
    """Return the order of all orbitals, given that of the atoms.

    Closed and empty orbitals stand where the spin so far peaks, at the peak that their atom leads to or from. An
    electron of either spin that moves there then ends a run of up steps or begins one of down steps, which is one CSF.
    With the ligands first, the same energy of [4Fe-4S] takes three times as many.
    """
    rising = signs[order] > 0
    hills = np.cumsum(rising & ~np.append(False, rising[:-1]))
    place = np.where(centres.atoms == NO_ATOM, 0, np.argsort(order)[centres.atoms])
    side = np.where(centres.filling == 1, np.where(rising[place], 0, 2), 1)
    return np.lexsort((place, side, hills[place]))


def cluster_orbitals(integrals: Integrals, centres: Centres, resources: Resources) -> Floats:
    """Return a cluster's localized orbitals in their coupling order."""
    sizes = np.bincount(centres.open_atoms)
    couplings = np.ones((2, 2)) - np.eye(2)  # two atoms have only one order
    if len(sizes) > 2:
        localized = rotate(integrals, centres.orbitals, resources)
        couplings = broken_symmetry_couplings(localized, centres.filling, centres.open_atoms, resources)
    return centres.orbitals[:, orbital_order(centres, *atom_order(couplings, sizes))]
