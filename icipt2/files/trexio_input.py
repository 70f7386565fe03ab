"""Integrals from a TREXIO file, of either back end. Its two-electron integrals are <ij|kl> = (ik|jl)."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arrays import Bytes, Floats
from ..model.integrals import Integrals, triangle
from ..model.source import Source
from ..model.symmetry import NOISE, Numbering, largest_forbidden
from ..runtime.extras import require_extra
from ..runtime.resources import Resources
from .fcidump import RESTRICTED

INTEGRALS_AT_ONCE = 1 << 20
# In the order of Molpro's numbers.
POINT_GROUPS = ["A' A''", "A B", "Ag Au", "A1 B1 B2 A2", "Ag Au Bu Bg", "A B3 B2 B1", "Ag B3u B2u B1g B1u B2g B3g Au"]


def is_trexio(path: Path) -> bool:
    """A folder of the text back end, or any HDF5 file."""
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
        classes = np.array([kind.strip().lower() for kind in self.get("mo_class", [""] * self.get("mo_num"))])
        kept, warnings = np.flatnonzero(classes != "deleted"), []
        core = np.flatnonzero(classes[kept] == "core").tolist()
        integrals = self.integrals().rotated(np.eye(len(classes))[:, kept]).frozen(core)
        if integrals.n_orbitals < len(classes):
            warnings.append(
                f"{self.path}: its {len(core)} Core orbitals stay doubly occupied and its {len(classes) - len(kept)} "
                "Deleted ones empty. Orbitals and electrons count without them"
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

    def integrals(self) -> Integrals:
        """Over the molecular orbitals, from the atomic ones if need be."""
        two, one = (
            "ao" if self.has(f"ao_{name}") and not self.has(f"mo_{name}") else "mo"
            for name in ("2e_int_eri", "1e_int_core_hamiltonian")
        )
        bare, n = np.array(self.get(f"{one}_1e_int_core_hamiltonian")), self.get(f"{two}_num")
        if not self.has(f"{two}_2e_int_eri"):
            raise InputError(f"{self.path} has no mo_2e_int_eri or ao_2e_int_eri. Write these, not Cholesky vectors.")
        self.resources.require(5 * n**4, f"Reading the integrals of {n} orbitals")
        packed = self.repulsion(two, n)
        if two == "ao":
            atomic = Integrals(0.0, np.zeros((n, n)), packed, np.zeros(n, np.uint8))
            packed = atomic.rotated(self.get("mo_coefficient").T).two_electron
        if one == "ao":
            bare = self.get("mo_coefficient") @ bare @ self.get("mo_coefficient").T
        if not (np.isfinite(packed).all() and np.isfinite(bare).all() and np.allclose(bare, bare.T, atol=1e-7)):
            raise ValueError("its integrals are not finite, or not symmetric")
        return Integrals(
            float(self.get("nucleus_repulsion", 0.0)), (bare + bare.T) / 2, packed, np.zeros(len(bare), np.uint8)
        )

    def repulsion(self, basis: str, n: int) -> Floats:
        packed = np.zeros(triangle(triangle(n, 0), 0))
        size = getattr(self.library, f"read_{basis}_2e_int_eri_size")(self.file)
        for start in range(0, size, INTEGRALS_AT_ONCE):
            indices, values, *_ = getattr(self.library, f"read_{basis}_2e_int_eri")(
                self.file, start, min(INTEGRALS_AT_ONCE, size - start)
            )
            if np.min(indices) < 0 or np.max(indices) >= n:
                raise ValueError("an index of its integrals is no orbital")
            i, j, k, l = np.reshape(indices, (-1, 4)).T
            places = triangle(triangle(i, k), triangle(j, l))
            before, packed[places] = packed[places], values
            if np.abs([packed[places] - values, (before - values) * (before != 0)]).max() > 1e-7:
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
