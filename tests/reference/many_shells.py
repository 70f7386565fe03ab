"""The slow twin for up to 22 open shells: whole vectors of determinants in NumPy arrays, and a few integrals.

Determinants are integers as in determinants.py. A state is an array of them, which may repeat, and their values.
"""

from collections import defaultdict
from functools import cache
from itertools import combinations, product
from math import comb

import numpy as np


def coupling(spin, step, projection, sigma):
    """<S M - sigma, 1/2 sigma|S + step M>, all doubled."""
    square = (spin + 1 + step * sigma * projection) / (2 * spin + 2)
    return np.sqrt(np.maximum(square, 0)) * np.where(step < 0, -sigma, 1)


@cache
def spin_strings(shells, spin):
    """[string, shell]: 1 where the spin is down. Those that begin with an up spin come first, and so on."""
    places = np.array(list(combinations(range(shells), (shells - spin) // 2))[::-1], int)
    strings = np.zeros((len(places), shells), int)
    np.put_along_axis(strings, places, 1, axis=1)
    return strings


def determinants_of(occupations, spin):
    opens = np.flatnonzero(np.equal(occupations, 1))
    closed = sum(3 << 2 * int(orbital) for orbital in np.flatnonzero(np.equal(occupations, 2)))
    return closed + (1 << 2 * opens + spin_strings(len(opens), spin)).sum(axis=1)


def expand(csfs, coefficients):
    by_configuration = defaultdict(float)
    for steps, coefficient in zip(csfs, coefficients, strict=True):
        path = np.array([{"u": 1, "d": -1}[step] for step in steps if step in "ud"])
        sigmas = 1 - 2 * spin_strings(len(path), path.sum())
        factors = coupling(np.cumsum(path) - path, path, np.cumsum(sigmas, axis=1), sigmas)
        occupations = tuple({"0": 0, "2": 2}.get(step, 1) for step in steps)
        by_configuration[occupations] += coefficient * factors.prod(axis=1)
    return joined([(determinants_of(key, path.sum()), values) for key, values in by_configuration.items()])


def joined(states):
    return tuple(map(np.concatenate, zip(*states, strict=True)))


def excited(state, p, q):
    """E_pq times the state."""
    images = []
    for target, source in [(2 * p, 2 * q), (2 * p + 1, 2 * q + 1)]:
        bits, values = state
        allowed = (bits >> source & 1 == 1) & ((bits ^ 1 << source) >> target & 1 == 0)
        bits = bits[allowed] ^ 1 << source
        passed = np.bitwise_count(bits & ((1 << source) - 1 ^ (1 << target) - 1))
        images.append((bits | 1 << target, np.where(passed & 1, -1, 1) * values[allowed]))
    return joined(images)


def pair_excited(state, p, q, r, s):
    """(E_pq E_rs - delta_qr E_ps) times the state."""
    bits, values = excited(state, p, s) if q == r else (state[0][:0], state[1][:0])
    return joined([excited(excited(state, r, s), p, q), (bits, -values)])


def merged(state):
    bits, places = np.unique(state[0], return_inverse=True)
    return bits, np.bincount(places, state[1], len(bits))


def values_at(state, wanted):
    """Of a merged state."""
    places = np.minimum(np.searchsorted(state[0], wanted), len(state[0]) - 1)
    return np.where(state[0][places] == wanted, state[1][places], 0)


def overlap(merged_state, state):
    return values_at(merged_state, state[0]) @ state[1]


def multiply(state, one, two):
    """H times the state, where `one` and `two` map indices to the integrals that are not zero, each given once."""
    terms = []
    for (p, q), value in one.items():
        terms += [(excited(state, *order), value) for order in {(p, q), (q, p)}]
    for (p, q, r, s), value in two.items():
        orders = {left + right for left, right in product([(p, q), (q, p)], [(r, s), (s, r)])}
        orders |= {order[2:] + order[:2] for order in orders}
        # The operator is the same with its two pairs swapped.
        terms += [
            (pair_excited(state, *order), value / (1 + (order[:2] == order[2:])))
            for order in orders
            if order[:2] <= order[2:]
        ]
    return merged(joined([(bits, factor * values) for (bits, values), factor in terms]))


def configurations_in(state, n):
    low = state[0] & int("01" * n, 2)
    counts = np.unique(low + (state[0] >> 1 & int("01" * n, 2)))
    return counts[:, None] >> 2 * np.arange(n) & 3


def project(state, rows, spin):
    """[configuration, CSF]: a merged state on all CSFs of configurations with equally many open shells."""
    shells = np.count_nonzero(rows[0] == 1)
    # By spin and projection so far: [configuration, path so far, spins to come].
    parts = {(0, 0): np.array([values_at(state, determinants_of(row, spin)) for row in rows])[:, None]}
    for left in reversed(range(shells)):
        grown = defaultdict(dict)
        for (so_far, projection), part in parts.items():
            ups = comb(left, (left + 1 - spin + projection) // 2)
            for step, (sigma, values) in product((1, -1), [(1, part[:, :, :ups]), (-1, part[:, :, ups:])]):
                if values.size and abs(projection + sigma) <= so_far + step and abs(so_far + step - spin) <= left:
                    steps = grown[so_far + step, projection + sigma]
                    steps[step] = steps.get(step, 0) + coupling(so_far, step, projection + sigma, sigma) * values
        parts = {
            key: np.concatenate([steps[step] for step in (1, -1) if step in steps], axis=1)
            for key, steps in grown.items()
        }
    return parts[spin, spin][:, :, 0]
