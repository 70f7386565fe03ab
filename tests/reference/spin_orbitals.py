"""The slow twin for what depends on spin: all components of a multiplet, and operators over complex spin orbitals."""

from collections import defaultdict
from itertools import combinations, product

import numpy as np

from tests.reference.determinants import _apply, determinant_element, expand

HALF_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2


def determinants_of(n_orbitals, electrons):
    return [sum(1 << place for place in places) for places in combinations(range(2 * n_orbitals), electrons)]


def matrix_of(determinants, spatial, spin=((1, 0), (0, 1))):
    """Of sum spatial[p, q] spin[s, t] a+_ps a_qt."""
    weights, place = np.kron(spatial, spin), {bits: at for at, bits in enumerate(determinants)}
    matrix = np.zeros((len(place),) * 2, complex)
    for (p, q), ket in product(np.argwhere(weights).tolist(), determinants):
        sign, bra = _apply(ket, [(p, 1), (q, 0)])
        if sign:
            matrix[place[bra], place[ket]] += sign * weights[p, q]
    return matrix


def spin_orbit_matrix(determinants, coupling):
    return sum(matrix_of(determinants, 1j * part, spin) for part, spin in zip(coupling, HALF_PAULI, strict=True))


def spin_free_matrix(determinants, integrals):
    return np.array([[determinant_element(bra, ket, integrals) for ket in determinants] for bra in determinants])


def components(determinants, csfs, vector):
    """Rows for M = S down to -S, made by the lowering operator."""
    terms = defaultdict(float)
    for steps, coefficient in zip(csfs, vector, strict=True):
        for bits, value in expand(steps).items():
            terms[bits] += coefficient * value
    rows = [np.array([terms[bits] for bits in determinants])]
    lowering = matrix_of(determinants, np.eye(len(csfs[0])), [[0, 0], [1, 0]]).real
    for _ in range(csfs[0].count("u") - csfs[0].count("d")):
        rows.append(lowering @ rows[-1])
        rows[-1] *= np.linalg.norm(rows[0]) / np.linalg.norm(rows[-1])
    return np.array(rows)


def entropy(determinants, rows, orbitals):
    """Of those orbitals, in the even mixture of the rows."""
    own = [2 * orbital + spin for orbital in orbitals for spin in range(2)]
    amplitudes = defaultdict(lambda: np.zeros(1 << len(own)))
    for (number, row), (at, bits) in product(enumerate(rows), enumerate(determinants)):
        sign, rest = _apply(bits, [(place, 0) for place in own if bits >> place & 1])
        amplitudes[number, rest][sum((bits >> place & 1) << bit for bit, place in enumerate(own))] = sign * row[at]
    weights = np.linalg.svd(list(amplitudes.values()), compute_uv=False) ** 2 / len(rows)
    return -sum(weight * np.log(weight) for weight in weights if weight > 1e-30)
