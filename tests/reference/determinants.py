"""The slow twin: CSFs expanded in determinants, and operators applied one by one.

It shares no code with the kernels. A determinant is an integer with bit 2p for p-up and 2p + 1 for
p-down, and stands for its creation operators in ascending order.
"""

from collections import defaultdict
from functools import cache
from itertools import combinations, product
from math import sqrt

import numpy as np


@cache
def expand(steps):
    """{determinant: coefficient} of the M = S component of a CSF over the letters 0 u d 2."""
    terms, spin = {(0, 0.0): 1.0}, 0.0
    for orbital, step in enumerate(steps):
        if step == "2":
            terms = {(bits | 3 << 2 * orbital, m): value for (bits, m), value in terms.items()}
        elif step != "0":
            grown = {}
            for (bits, m), value in terms.items():
                for down, sigma in enumerate((0.5, -0.5)):
                    if step == "u":
                        factor = sqrt((spin + 2 * sigma * (m + sigma) + 0.5) / (2 * spin + 1))
                    else:
                        factor = -2 * sigma * sqrt((spin - 2 * sigma * (m + sigma) + 0.5) / (2 * spin + 1))
                    if factor:
                        grown[bits | 1 << 2 * orbital + down, m + sigma] = value * factor
            terms, spin = grown, spin + (0.5 if step == "u" else -0.5)
    return {bits: value for (bits, m), value in terms.items() if m == spin}


def all_csfs(n_orbitals, electrons, spin):
    """Every CSF with 2S = spin, as a string."""
    found = []
    for steps in product("0ud2", repeat=n_orbitals):
        if 2 * steps.count("2") + steps.count("u") + steps.count("d") == electrons:
            running = np.cumsum([{"u": 1, "d": -1}.get(step, 0) for step in steps])
            if running.min() >= 0 and running[-1] == spin:
                found.append("".join(steps))
    return found


def _apply(bits, operators):
    """The operators, rightmost first, as (spin orbital, creates) pairs: (sign, determinant)."""
    sign = 1
    for orbital, creates in reversed(operators):
        if (bits >> orbital & 1) == creates:
            return 0, 0
        sign *= -1 if (bits & ((1 << orbital) - 1)).bit_count() % 2 else 1
        bits ^= 1 << orbital
    return sign, bits


def _members(bits):
    return [index for index in range(bits.bit_length()) if bits >> index & 1]


def determinant_element(bra, ket, integrals):
    """The Slater-Condon rules."""
    if (bra ^ ket).bit_count() > 4:
        return 0.0

    def eri(p, q, r, s):
        if p % 2 != q % 2 or r % 2 != s % 2:
            return 0.0
        low, high = sorted([integrals.pair_index[p // 2, q // 2], integrals.pair_index[r // 2, s // 2]])
        return integrals.two_electron[high * (high + 1) // 2 + low]

    gained, lost, kept = _members(bra & ~ket), _members(ket & ~bra), _members(bra & ket)
    sign, _ = _apply(ket, [(p, 1) for p in gained] + [(q, 0) for q in reversed(lost)])
    if len(gained) == 2:
        (p, r), (q, s) = gained, lost
        return sign * (eri(p, q, r, s) - eri(p, s, r, q))
    if gained:
        (p,), (q,) = gained, lost
        bare = integrals.one_electron[p // 2, q // 2] * (p % 2 == q % 2)
        return sign * (bare + sum(eri(p, q, k, k) - eri(p, k, k, q) for k in kept))
    bare = integrals.core_energy + sum(integrals.one_electron[p // 2, p // 2] for p in kept)
    return bare + sum(eri(p, p, q, q) - eri(p, q, q, p) for p, q in combinations(kept, 2))


def _basis(csfs):
    determinants = sorted({bits for steps in csfs for bits in expand(steps)})
    place = {bits: index for index, bits in enumerate(determinants)}
    transform = np.zeros((len(determinants), len(csfs)))
    for column, steps in enumerate(csfs):
        for bits, value in expand(steps).items():
            transform[place[bits], column] = value
    return determinants, transform


def hamiltonian(csfs, integrals):
    determinants, transform = _basis(csfs)
    matrix = np.zeros((len(determinants),) * 2)
    for row, bra in enumerate(determinants):
        for column, ket in enumerate(determinants[: row + 1]):
            matrix[row, column] = matrix[column, row] = determinant_element(bra, ket, integrals)
    return transform.T @ matrix @ transform


def densities(csfs, bra, ket):
    """<E_pq> and <E_pq E_rs - delta_qr E_ps> between two vectors over the CSFs."""
    determinants, transform = _basis(csfs)
    n = len(csfs[0])

    def excited(vector):
        images = defaultdict(lambda: np.zeros((n, n)))
        for bits, value in zip(determinants, transform @ vector, strict=True):
            for p, q, down in product(range(n), range(n), range(2)):
                sign, image = _apply(bits, [(2 * p + down, 1), (2 * q + down, 0)])
                if sign:
                    images[image][p, q] += sign * value
        return images

    left, right = excited(bra), excited(ket)
    one = sum(value * right[bits] for bits, value in zip(determinants, transform @ bra, strict=True))
    two = sum(np.einsum("qp,rs->pqrs", left[bits], right[bits]) for bits in list(left))
    return one, two - np.einsum("qr,ps->pqrs", np.eye(n), one)
