"""A CI vector for PySCF. It is held as CSFs, and becomes PySCF's matrix of all determinants only on demand."""

from __future__ import annotations

import io
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from pyscf import fci

from ..errors import InputError
from ..method.properties.density import turned
from ..model.arrays import Bytes, Floats, Ints, Words
from ..model.determinants import Determinants
from ..model.space import CsfSpace, WaveFunction
from .arguments import Axis

# PySCF's second-order drivers hold dozens of vectors of this length. It admits (14e, 14o).
MOST_DETERMINANTS = 20_000_000


def full_shape(n_orbitals: int, electrons: tuple[int, int]) -> tuple[int, int]:
    """Return the numbers of alpha and beta strings, or refuse a space whose determinants are too many."""
    shape = comb(n_orbitals, electrons[0]), comb(n_orbitals, electrons[1])
    if shape[0] * shape[1] > MOST_DETERMINANTS or n_orbitals >= 64:
        raise InputError(
            f"this part of PySCF works on all {shape[0] * shape[1]:.2g} determinants of the active space, and "
            f"FCISolver gives it at most {MOST_DETERMINANTS:.0g}. That holds for newton() and for the gradient of one "
            "state of an average. Use the ordinary CASSCF, with the gradient of its own energy, or fewer orbitals."
        )
    return shape


def addresses(n_orbitals: int, electrons: tuple[int, int], strings: Words) -> Ints:
    """Return the place of each determinant in PySCF's flattened matrix."""
    alpha, beta = (
        fci.cistring.strs2addr(n_orbitals, count, own.astype(np.int64)).astype(np.int64)
        for count, own in zip(electrons, strings.T, strict=True)
    )
    places: Ints = alpha * full_shape(n_orbitals, electrons)[1] + beta
    return places


@dataclass(frozen=True, eq=False)
class Vector(np.lib.mixins.NDArrayOperatorsMixin):
    """One root, with 2M = `excess`. `carried` are all the roots that were solved for with it, and `searched` is h
    where they were sought.

    `turn` has the caller's orbitals as columns over the wave function's, if those have been rotated since.
    """

    wave: WaveFunction
    excess: int
    carried: WaveFunction
    searched: Floats
    axis: Axis | None = None
    turn: Floats | None = None

    def turned(self, density: Floats) -> Floats:
        """Return a density matrix of the wave function over the caller's orbitals."""
        return density if self.turn is None else turned(density, self.turn)

    @property
    def electrons(self) -> tuple[int, int]:
        """The numbers of alpha and of beta electrons."""
        total = int(self.wave.space.occupations(slice(1)).sum())
        return (total + self.excess) // 2, (total - self.excess) // 2

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of PySCF's matrix of all determinants."""
        return full_shape(self.wave.space.n_orbitals, self.electrons)

    @property
    def size(self) -> int:
        """The number of all determinants."""
        return self.shape[0] * self.shape[1]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        n, matrix, state = self.wave.space.n_orbitals, np.zeros(self.shape), Determinants.of(self.wave, self.excess)
        matrix.flat[addresses(n, self.electrons, state.strings)] = state.values
        return matrix if self.turn is None else np.asarray(fci.addons.transform_ci(matrix, self.electrons, self.turn))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(np.asarray(each) for each in inputs), **options)

    def ravel(self) -> Floats:
        """Return the coefficients of all determinants in one row."""
        return np.asarray(self).ravel()

    def reshape(self, *shape: Any) -> Floats:
        """Return the coefficients of all determinants in that shape."""
        return np.asarray(self).reshape(*shape)

    def copy(self) -> Vector:
        """Return the vector itself, since it never changes."""
        return self

    def packed(self) -> Bytes:
        """Return the vector as bytes for PySCF's chkfile. The roots of one solver give the same length."""
        space, stream = self.wave.space, io.BytesIO()
        arrays = {"configs": space.configs, "offsets": space.offsets, "paths": space.paths}
        turn = np.zeros(0) if self.turn is None else self.turn
        np.savez(
            stream,
            numbers=[space.n_orbitals, space.spin, self.excess],
            coefficients=self.wave.coefficients,
            energies=self.wave.energies,
            turn=turn,
            **arrays,  # type: ignore[arg-type]
        )
        return np.frombuffer(stream.getvalue(), np.uint8)


def restored(given: Any) -> Any:
    """Return the vector that `packed` made these bytes from, or anything else as it is."""
    if not (isinstance(given, np.ndarray) and given.dtype == np.uint8):
        return given
    if given.ndim > 1:
        return list(map(restored, given))
    with np.load(io.BytesIO(given.tobytes())) as file:
        n, spin, excess = file["numbers"].tolist()
        space = CsfSpace(n, spin, file["configs"], file["offsets"], file["paths"])
        wave, turn = WaveFunction(space, file["coefficients"], file["energies"]), file["turn"]
    return Vector(wave, excess, wave, np.full((n, n), np.inf), None, turn if turn.size else None)
