"""The `operators` file of an FCIDUMP: NumPy's .npz, HDF5, or Dice's SOC.X, SOC.Y and SOC.Z."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..model.arrays import Bytes, Floats
from ..model.integrals import Integrals
from ..model.operators import Operators
from .reading import raise_if_system_fault
from .text import open_text, plain

# The sign that a transposition gives.
PARITIES = {"position": 1, "spin_orbit": -1, "angular_momentum": -1}
NAMES = (*PARITIES, "core_dipole", "one_electron")
NOISE = 1e-4  # relative to an operator's largest element
OWN_ORBITALS = "Transform it with the very orbitals that gave the FCIDUMP, in their order."


def operator_files(path: Path) -> dict[str, list[Path]]:
    """Return Dice's files by the array that they hold, if the path names one or their common part."""
    stem = path.with_suffix("") if path.suffix in (".X", ".Y", ".Z") else path
    if stem == path and (path.exists() or not Path(f"{path}.X").exists()):
        return {}
    stems = {"spin_orbit": stem, "angular_momentum": stem.with_name("GTensor")}
    files = {name: [Path(f"{own}.{axis}") for axis in "XYZ"] for name, own in stems.items()}
    return {name: paths for name, paths in files.items() if name == "spin_orbit" or paths[0].exists()}


def read_operators(path: Path, integrals: Integrals) -> Operators:
    """Return the operators in a file, once their shapes and symmetry have been checked against the integrals."""
    n = integrals.n_orbitals
    arrays: dict[str, Any]
    if dice := operator_files(path):
        # Dice's operator is i sum (X s_x - Y s_y + Z s_z). Half a turn of the spins about y, which moves no level,
        # makes that -i sum (X s_x + Y s_y + Z s_z), with the spins in the frame of L = -i GTensor.
        arrays = {name: -np.array([_dice_matrix(each, n) for each in paths]) for name, paths in dice.items()}
    else:
        arrays = _named_arrays(path)
    shapes = dict.fromkeys(PARITIES, (3, n, n)) | {"core_dipole": (3,), "one_electron": (n, n)}
    for name, array in arrays.items():
        try:
            arrays[name] = _checked(name, array, shapes[name], integrals)
        except ValueError as error:
            raise InputError(f"{path}: {name} {error}") from None
    arrays.pop("one_electron", None)
    return Operators(**arrays)


def _named_arrays(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            is_zip = stream.peek(2).startswith(b"PK")
            with np.load(stream) if is_zip else h5py.File(stream, "r") as file:
                if unknown := sorted(set(file) - set(NAMES)):
                    raise InputError(f"{path} has an array {unknown[0]!r}. The names are {', '.join(NAMES)}.")
                return {name: np.asarray(file[name]) for name in file}
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Paths in an input are relative to the input file.") from None
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise_if_system_fault(path, error)
        raise InputError(
            f"{path} is damaged, or holds no arrays of numbers. Write it with numpy.savez or as HDF5, or name "
            "Dice's SOC.X."
        ) from None


def _dice_matrix(path: Path, n: int) -> Floats:
    """The number of orbitals, then lines of `value p q`. As in Dice, repeats add up."""
    matrix = np.zeros((n, n))
    with open_text(path) as stream:
        split = ((number, plain(line).replace(",", " ").split()) for number, line in enumerate(stream, 1))
        lines = [(number, words) for number, words in split if words]
    if not lines or lines[0][1] != [str(n)]:
        found = " ".join(lines[0][1])[:40] if lines else ""
        raise InputError(f"{path} begins with {found!r}, and the FCIDUMP has {n} orbitals. {OWN_ORBITALS}")
    for number, words in lines[1:]:
        try:
            value, p, q = words
            if min(int(p), int(q)) < 1:
                raise IndexError
            matrix[int(p) - 1, int(q) - 1] += float(value.lower().replace("d", "e"))
        except (ValueError, IndexError):
            raise InputError(f"{path}, line {number}: write a value and two orbitals from 1 to {n}.") from None
    return matrix


def _checked(name: str, array: Any, shape: tuple[int, ...], integrals: Integrals) -> Floats:
    if array.shape != shape:
        raise ValueError(f"has the shape {array.shape}, and the FCIDUMP's orbitals need {shape}. {OWN_ORBITALS}")
    if array.dtype.kind not in "fiuc" or not np.isfinite(array).all():
        raise ValueError("has entries that are NaN, infinite or no numbers. Check the calculation that wrote it.")
    noise = NOISE * np.abs(array).max()
    if np.abs(array.imag).max() > noise:
        raise ValueError("is complex. Give real numbers: spin_orbit and angular_momentum without their factor i.")
    values: Floats = array.real.astype(float)
    if name == "one_electron" and (miss := np.abs(values - integrals.one_electron).max()) > 1e-5:
        raise ValueError(
            f"differs from the FCIDUMP's by {miss:.1e}, so the file is over other orbitals or signs. {OWN_ORBITALS}"
        )
    if name not in PARITIES:
        return values
    mirrored = PARITIES[name] * values.transpose(0, 2, 1)
    if np.abs(values - mirrored).max() > noise:
        kind = "symmetric" if PARITIES[name] > 0 else "antisymmetric"
        raise ValueError(f"is not {kind}. Give both triangles of each matrix, and check which operator it is.")
    if not _is_vector(values, integrals.irreps):
        raise ValueError(f"breaks the symmetry of ORBSYM, so it is over other orbitals. {OWN_ORBITALS}")
    return (values + mirrored) / 2


def _is_vector(operator: Floats, irreps: Bytes) -> bool:
    """Whatever the frame, each of three directions connects the orbitals of one product of irreps."""
    centred = operator - np.multiply.outer(np.einsum("kpp->k", operator), np.eye(len(irreps))) / len(irreps)
    products, floor = irreps[:, None] ^ irreps, 10 * NOISE * np.linalg.norm(operator)
    return sum(np.linalg.matrix_rank(centred[:, products == each], floor) for each in np.unique(products)) <= 3
