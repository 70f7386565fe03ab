"""Integrals from a TREXIO file, of either back end. Its two-electron integrals are <ij|kl> = (ik|jl)."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arrays import Bytes, Floats, Ints
from ..model.cholesky import repulsion_from
from ..model.integral_checks import charge_fault, integral_fault, overlap_fault
from ..model.integrals import Integrals, triangle
from ..model.source import Source
from ..model.symmetry import NOISE, Numbering, largest_forbidden
from ..runtime.extras import require_extra
from ..runtime.resources import Resources
from .fcidump import RESTRICTED

INTEGRALS_AT_ONCE = 1 << 20
SMALLEST_NORM = 1e-9  # of an eigenvector of the overlap
WHOLE_NOISE, CHOLESKY_NOISE = 1e-6, 1e-3  # Eh: how far the integrals are trusted, as they were given
# In the order of Molpro's numbers.
POINT_GROUPS = ["A' A''", "A B", "Ag Au", "A1 B1 B2 A2", "Ag Au Bu Bg", "A B3 B2 B1", "Ag B3u B2u B1g B1u B2g B3g Au"]


def is_trexio(path: Path) -> bool:
    """Return whether the path is a folder of TREXIO's text back end, or any HDF5 file."""
    try:
        if path.is_dir():
            return (path / "metadata.txt").exists()
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as stream:
            return stream.read(8) == b"\x89HDF\r\n\x1a\n"
    except OSError:
        return False


def read_trexio(path: Path, resources: Resources, *, symmetry: bool = True) -> Source:
    """Return the integrals of a TREXIO file over its correlated orbitals, with its electrons and irreps."""
    require_extra("trexio", "trexio", f"Reading {path} as a TREXIO file")
    import trexio

    try:
        with trexio.File(str(path), "r", trexio.TREXIO_TEXT if path.is_dir() else trexio.TREXIO_HDF5) as file:
            return _Reader(trexio, file, path, resources).source(symmetry=symmetry)
    except (trexio.Error, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged, or no TREXIO file ({error}). Write or copy it again.") from None


class _Reader:
    def __init__(self, library: Any, file: Any, path: Path, resources: Resources) -> None:
        self.library, self.file, self.path, self.resources = library, file, path, resources

    def has(self, name: str) -> bool:
        return bool(getattr(self.library, f"has_{name}")(self.file))

    def get(self, name: str, default: Any = None) -> Any:
        if self.has(name):
            return getattr(self.library, f"read_{name}")(self.file)
        if default is None:
            raise InputError(f"{self.path} has no {name}. Let the program that wrote it add the integrals.")
        return default

    def source(self, *, symmetry: bool) -> Source:
        complex_parts = ("mo_coefficient_im", "mo_1e_int_core_hamiltonian_im", "ao_1e_int_core_hamiltonian_im")
        if np.any(self.get("mo_spin", 0)) or any(np.any(self.get(name, 0)) for name in complex_parts):
            raise InputError(f"{self.path} has unrestricted or complex orbitals. {RESTRICTED}")
        whole, warnings = self.integrals(), []
        classes = np.array([kind.strip().lower() for kind in self.get("mo_class", [""] * whole.n_orbitals)])
        # Without an active space, nothing but the core and the deleted orbitals is set apart.
        full, empty = (("core", "inactive"), ("deleted", "virtual")) if "active" in classes else ("core", "deleted")
        kept = np.flatnonzero(~np.isin(classes, empty))
        core = np.flatnonzero(np.isin(classes[kept], full)).tolist()
        if len(core) == len(kept):
            raise InputError(f"{self.path}: mo_class leaves no orbital to correlate. Mark some as Active.")
        integrals = whole.rotated(np.eye(len(classes))[:, kept]).frozen(core)
        if integrals.n_orbitals < len(classes):
            warnings.append(
                f"{self.path}: by their mo_class, {len(core)} orbitals stay doubly occupied and "
                f"{len(classes) - len(kept)} empty. Orbitals and electrons count without them"
            )
        if not self.has("nucleus_repulsion"):
            warnings.append(f"{self.path} has no nucleus_repulsion, so the core energy is taken as 0")
        labels = np.delete(np.array(self.get("mo_symmetry", [""] * len(classes)))[kept], core).tolist()
        irreps, names = _irreps(labels, integrals) if symmetry else (integrals.irreps, {})
        if symmetry and not irreps.any() and len(set(labels)) > 1:
            warnings.append(f"{self.path}: mo_symmetry fits no subgroup of D2h in these integrals, and is not used")
        up, down = (self.get(f"electron_{spin}_num", 0) for spin in ("up", "dn"))
        electrons = up + down or self.get("electron_num", 0)
        return Source(
            str(self.path),
            Integrals(integrals.core_energy, integrals.one_electron, integrals.two_electron, irreps),
            electrons - 2 * len(core) if electrons else None,
            abs(up - down) if up + down else None,
            None if irreps.any() else 0,
            Numbering(1, names),
            tuple(warnings),
        )

    def basis_of(self, *names: str) -> str:
        """Return `ao` if only the atomic orbitals have one of these, and else `mo`."""
        has_ao, has_mo = (any(self.has(f"{basis}_{name}") for name in names) for basis in ("ao", "mo"))
        return "ao" if has_ao and not has_mo else "mo"

    def orbitals(self) -> Floats:
        """Return the molecular orbitals as columns. A file without any gets Lowdin's."""
        overlap = np.array(self.get("ao_1e_int_overlap", np.eye(self.get("ao_num"))))
        if self.has("mo_coefficient") or self.has("mo_1e_int_core_hamiltonian") or self.has("mo_2e_int_eri"):
            orbitals = np.array(self.get("mo_coefficient")).T
            self.refuse(overlap_fault(orbitals, overlap) if self.has("ao_1e_int_overlap") else None)
            return orbitals
        norms, vectors = np.linalg.eigh(overlap)
        if not norms[0] > SMALLEST_NORM:
            raise InputError(f"{self.path}: its basis functions are linearly dependent. Add mo_coefficient.")
        return np.asarray(vectors / np.sqrt(norms) @ vectors.T)

    def refuse(self, fault: str | None) -> None:
        if fault:
            raise InputError(
                f"{self.path}: {fault}. Let the program that wrote it store the coefficients, ao_1e_int_overlap and "
                "the other integrals in one order and normalization of the basis functions."
            )

    def integrals(self) -> Integrals:
        """Over the molecular orbitals, from the atomic ones if need be."""
        one, two = self.basis_of("1e_int_core_hamiltonian"), self.basis_of("2e_int_eri", "2e_int_eri_cholesky")
        bare, n = np.array(self.get(f"{one}_1e_int_core_hamiltonian")), self.get(f"{two}_num")
        is_whole = self.has(f"{two}_2e_int_eri")
        if not is_whole and not self.has(f"{two}_2e_int_eri_cholesky"):
            raise InputError(
                f"{self.path} has no mo_2e_int_eri or ao_2e_int_eri, nor their Cholesky vectors. Add them."
            )
        self.resources.require(5 * n**4, f"Reading the integrals of {n} orbitals")
        packed = self.repulsion(two, n) if is_whole else repulsion_from(self.cholesky_vectors(two, n))
        orbitals = self.orbitals() if "ao" in (one, two) else np.eye(n)
        if two == "ao":
            packed = Integrals(0.0, np.zeros((n, n)), packed, np.zeros(n, np.uint8)).rotated(orbitals).two_electron
        if one == "ao":
            bare = orbitals.T @ bare @ orbitals
        integrals = Integrals(float(self.get("nucleus_repulsion", 0.0)), bare, packed, np.zeros(len(bare), np.uint8))
        if fault := integral_fault(integrals):
            raise ValueError(fault)
        if two == "ao":
            self.refuse(charge_fault(integrals, WHOLE_NOISE if is_whole else CHOLESKY_NOISE))
        return replace(integrals, one_electron=(bare + bare.T) / 2)

    def entries(self, name: str, sizes: list[int]) -> Iterator[tuple[Ints, Floats]]:
        """Yield the indices and values of a sparse array, some at a time."""
        size = getattr(self.library, f"read_{name}_size")(self.file)
        for start in range(0, size, INTEGRALS_AT_ONCE):
            count = min(INTEGRALS_AT_ONCE, size - start)
            indices, values, *_ = getattr(self.library, f"read_{name}")(self.file, start, count)
            indices = np.reshape(indices, (-1, len(sizes)))
            if indices.min() < 0 or (indices >= sizes).any():
                raise ValueError("an index of its integrals is no orbital")
            yield indices.T, np.asarray(values)

    def cholesky_vectors(self, basis: str, n: int) -> Floats:
        """Return them as [vector, packed pair], from either triangle or both."""
        count = self.get(f"{basis}_2e_int_eri_cholesky_num")
        self.resources.require(4 * count * n * (n + 1), "Reading the Cholesky vectors")
        vectors = np.zeros((count, triangle(n, 0)))
        for (p, q, k), values in self.entries(f"{basis}_2e_int_eri_cholesky", [n, n, count]):
            if not _stored_alike(vectors.reshape(-1), k.astype(np.int64) * vectors.shape[1] + triangle(p, q), values):
                raise InputError(f"{self.path} has Cholesky vectors that are not symmetric. {RESTRICTED}")
        return vectors

    def repulsion(self, basis: str, n: int) -> Floats:
        packed = np.zeros(triangle(triangle(n, 0), 0))
        for (i, j, k, l), values in self.entries(f"{basis}_2e_int_eri", [n] * 4):
            if not _stored_alike(packed, triangle(triangle(i, k), triangle(j, l)), values):
                raise InputError(
                    f"{self.path} has integrals that differ though they must be equal: they are not <ij|kl> in the "
                    f"physicists' order, or not real. {RESTRICTED}"
                )
        # (pp|qq) > (pq|pq) for any two functions; in the chemists' order the file gives the opposite, or nothing.
        found = Integrals(0.0, np.zeros((n, n)), packed, np.zeros(n, np.uint8))
        if found.coulomb.sum() < found.exchange.sum() - 1e-9:
            raise InputError(
                f"{self.path} seems to hold (ij|kl). TREXIO's order is the physicists', <ij|kl>; write it so."
            )
        return packed


def _stored_alike(packed: Floats, places: Ints, values: Floats) -> bool:
    """Store the values, and return whether those that share a place agree."""
    before, packed[places] = packed[places], values
    return not np.abs([packed[places] - values, (before - values) * (before != 0)]).max() > 1e-7


def _irreps(labels: list[str], integrals: Integrals) -> tuple[Bytes, dict[str, int]]:
    """From names, or from Molpro's numbers. All are 0 if the labels fit no group, or not the integrals."""
    plain = [re.sub(r"^\d+\.?(?=[a-z])", "", label.strip().lower().replace('"', "''")) for label in labels]
    for group in (*POINT_GROUPS, "1 2 3 4 5 6 7 8"):
        names = group.split()
        if set(plain) <= set(lower := group.lower().split()):
            irreps = np.array([lower.index(label) for label in plain], np.uint8)
            if largest_forbidden(integrals, irreps, NOISE)[0] <= NOISE:
                return irreps, {name: number for number, name in enumerate(names) if not name.isdecimal()}
    return integrals.irreps, {}
