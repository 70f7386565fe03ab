"""Spin functions of a multiplet, with M from S down to -S. `spin` is 2S."""

from __future__ import annotations

import numpy as np

from ...model.arrays import Complexes


def vector_coupling(bra: int, ket: int) -> Complexes:
    """Return as [k, M', M] the Cartesian components of a vector operator whose reduced element is 1.

    They come from <S M, 1 m|S' M'>, which has a closed form for each of S' = S + 1, S and S - 1.
    """
    spherical, s = np.zeros((3, bra + 1, ket + 1)), ket / 2
    for column, own in enumerate(s - np.arange(ket + 1)):
        for m in (-1, 0, 1):
            if abs(own + m) > bra / 2 or abs(bra - ket) > 2 or bra + ket == 0:
                continue
            along, against = s + m * own, s - m * own
            if bra > ket:
                square = (along + 1) * (along + 2) / 2 if m else (s + 1) ** 2 - own**2
                value = np.sqrt(square / ((2 * s + 1) * (s + 1)))
            elif bra == ket:
                value = (-m * np.sqrt((along + 1) * against / 2) if m else own) / np.sqrt(s * (s + 1))
            else:
                value = np.sqrt(against * (against - 1) / 2) if m else -np.sqrt(s**2 - own**2)
                value /= np.sqrt(s * (2 * s + 1))
            spherical[m + 1, round(bra / 2 - own - m), column] = value
    down, level, up = spherical
    return np.array([(down - up) / np.sqrt(2), 1j * (down + up) / np.sqrt(2), level])


def spin_matrices(spin: int) -> Complexes:
    """Return S_x, S_y and S_z of a multiplet."""
    matrices: Complexes = vector_coupling(spin, spin) * np.sqrt(spin * (spin + 2) / 4)
    return matrices
