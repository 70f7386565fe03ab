"""A powder's susceptibility and magnetization, from levels and the magnetic moment mu = L + g_e S between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.arrays import Complexes, Floats
from ..model.results import Isotherm

KELVIN, BOHR_MAGNETON = 3.166811563e-6, 2.127191079e-6  # in Eh, and in Eh for each tesla
CURIE = 0.375148096  # N_A mu_B^2 / k, in cm3 K / mol


@dataclass(frozen=True)
class PowderPolicy:
    """The mean over the directions of the field, on a hemisphere."""

    # Gauss's points in cos(theta), and twice as many in phi. An Ising doublet at 2 K and 7 T is good to 0.3% then.
    rings: int = 8
    most_levels: int = 128  # the lowest, which the field may mix; each direction diagonalizes them


POWDER = PowderPolicy()


def chi_t(energies: Floats, moment: Complexes, temperatures: Sequence[float]) -> list[float]:
    """Return chi T at zero field by Van Vleck's formula, given ascending energies and mu as [k, bra, ket].

    chi T = (N_A mu_B^2 / 3 k) sum over a and b of |mu_ab|^2 (p_a - p_b) k T / (E_b - E_a), with the populations p.
    """
    squares, found = (np.abs(moment) ** 2).sum(axis=0), []
    for temperature in temperatures:
        heights = (energies - energies[0]) / (KELVIN * temperature)
        gaps = np.maximum(np.abs(np.subtract.outer(heights, heights)), 1e-12)
        factors = np.exp(-np.minimum.outer(heights, heights)) * -np.expm1(-gaps) / gaps
        found.append(float(CURIE * np.sum(squares * factors) / 3 / np.exp(-heights).sum()))
    return found


def _directions() -> tuple[Floats, Floats]:
    """Return unit vectors as rows, and their weights. A field and its opposite give the same magnetization."""
    nodes, weights = np.polynomial.legendre.leggauss(POWDER.rings)
    count = 2 * POWDER.rings
    heights, angles = np.repeat((nodes + 1) / 2, count), np.tile(2 * np.pi * np.arange(count) / count, POWDER.rings)
    radii = np.sqrt(1 - heights**2)
    return np.transpose([radii * np.cos(angles), radii * np.sin(angles), heights]), np.repeat(
        weights / 2 / count, count
    )


def isotherms(
    energies: Floats, moment: Complexes, temperatures: Sequence[float], fields: Sequence[float], *, isotropic: bool
) -> list[Isotherm]:
    """Return the magnetization along the field, in Bohr magnetons, with the Zeeman term to all orders."""
    kept = slice(None if isotropic else POWDER.most_levels)
    heights, moment = np.diag(energies[kept] - energies[0]), moment[:, kept, kept]
    found, thermal = np.zeros((len(temperatures), len(fields))), KELVIN * np.array(temperatures)[:, None]
    for direction, weight in zip(*((np.eye(3)[2:], np.ones(1)) if isotropic else _directions()), strict=True):
        along = np.tensordot(direction, moment, 1)
        for column, field in enumerate(fields):
            values, vectors = np.linalg.eigh(heights + BOHR_MAGNETON * field * along)
            factors = np.exp(-(values - values[0]) / thermal)
            moments = -np.einsum("ab,ab->b", vectors.conj(), along @ vectors).real
            found[:, column] += weight * factors @ moments / factors.sum(axis=1)
    return [
        Isotherm(temperature, list(fields), row.tolist()) for temperature, row in zip(temperatures, found, strict=True)
    ]
