"""FCIDUMP files. Whatever could give a wrong energy is refused by name."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from .._kernels import kernels
from .._kernels.fcidump_lines import BadLine, LineReader
from ..errors import InputError, OutOfMemory
from ..model.arrays import Bytes
from ..model.integrals import BLOCK_ELEMENTS, Integrals, packed_row, triangle
from ..model.source import Source
from ..model.symmetry import NOISE, Numbering, largest_forbidden
from ..model.units import format_size
from .namelist import Namelist, read_namelist
from .text import open_text, plain

CHUNK_CHARACTERS = 1 << 21
NUMBERINGS = {"molpro": Numbering(1), "pyscf": Numbering(0)}
RESTRICTED = "Write the file from real, restricted (RHF, ROHF or CASSCF) orbitals."
UNSUPPORTED_FLAGS = {
    "ST": "similarity-transformed, and so non-Hermitian",
    "UHF": "unrestricted",
    "IUHF": "unrestricted",
    "TREL": "relativistic and complex",
    "COMPLEX": "complex",
    "SYMLZ": "over complex Lz orbitals, with four-fold symmetry only",
}
LINE_FAULTS = {
    "complex": f"the integrals are complex. {RESTRICTED}",
    "short": "a line needs a value and four indices; the file may have been cut short. Write or copy it again.",
    "long": "a line has a value and four indices, and no more: complex values and decimal commas cannot be read.",
    "index": "an orbital index is not a whole number from 0 up. Correct the line.",
    "range": f"an index exceeds NORB, as in unrestricted files or with a wrong header. {RESTRICTED}",
    "value": "the value is NaN, infinite, absurdly large or no number. Check the calculation that wrote it.",
    "zeros": "these indices are none of `i j k l`, `i j 0 0`, `i 0 0 0` and `0 0 0 0`. Correct the line.",
    "conflict": "this conflicts with an earlier line that must be equal by permutational symmetry, so the "
    f"integrals are unrestricted, non-Hermitian, only four-fold symmetric or damaged. {RESTRICTED}",
}


def read_fcidump(
    path: Path, *, symmetry: bool = True, numbering: str | None = None, memory: int | None = None
) -> Source:
    """Return an FCIDUMP file's integrals, with what its header says of the state.

    Without `numbering`, ORBSYM is read as Molpro's if that fits the integrals, and else as PySCF's.
    """
    with open_text(path) as stream:
        header = read_namelist(stream, path)
        flags = [key for key in UNSUPPORTED_FLAGS if header.is_set(key)]
        if flags:
            kinds = " and ".join(f"{UNSUPPORTED_FLAGS[key]} ({key})" for key in flags)
            raise header.error(flags[0], f"the integrals are {kinds}. {RESTRICTED}")
        n_orbitals = _orbital_count(header, memory)
        lines = _read_lines(stream, header, n_orbitals)
    orbitals = np.arange(n_orbitals)
    one_electron = lines.one_electron[triangle(orbitals[:, None], orbitals)]
    integrals = Integrals(lines.core_energy, one_electron, lines.two_electron, np.zeros(n_orbitals, np.uint8))
    _check_complete(lines, integrals, path)
    _check_eightfold(lines, path)
    spin = header.integer("MS2")
    source = Source(
        str(path),
        integrals,
        electrons=header.integer("NELEC") or None,
        spin=None if spin is None else abs(spin),
        irrep=0,
        warnings=() if lines.has_core else (f"{path} has no core energy (`value 0 0 0 0`), so it is taken as 0",),
    )
    return _with_symmetry(source, header, numbering) if symmetry else source


def _orbital_count(header: Namelist, memory: int | None) -> int:
    count = header.integer("NORB")
    if count is None and "ORBSYM" not in header.values:
        raise header.error("NORB", "the header has no NORB. Add the number of orbitals to it.")
    count = len(header.values["ORBSYM"]) if count is None else count
    if not 1 <= count <= kernels.MAX_ORBITALS:
        raise header.error(
            "NORB", f"NORB is {count}, outside the limit of 1 to {kernels.MAX_ORBITALS}. Use a smaller active space."
        )
    size = 9 * int(triangle(count * (count + 1) // 2, 0))
    if memory is not None and size > memory:
        raise OutOfMemory(
            f"{header.path}: the integrals of {count} orbitals alone need {format_size(size)}, "
            f"but the memory budget is {format_size(memory)}. Raise `memory`."
        )
    return count


def _read_lines(stream: TextIO, header: Namelist, n_orbitals: int) -> LineReader:
    lines = LineReader(n_orbitals, header.last_line)
    chunk = header.rest or "\n"
    try:
        while chunk:
            lines.feed(plain(chunk).encode("ascii", "replace"))
            chunk = stream.read(CHUNK_CHARACTERS) + stream.readline(CHUNK_CHARACTERS)
    except BadLine as error:
        fault, line, text = error.args
        raise InputError(f"{header.path}, line {line} ({text!r}): {LINE_FAULTS[fault]}") from None
    return lines


def _check_complete(lines: LineReader, integrals: Integrals, path: Path) -> None:
    """Programs write the core energy last. Without that seal, look for what a cut would have removed."""
    diagonal = lines.one_listed[np.diag(integrals.pair_index)]
    on_site = np.diag(integrals.coulomb)
    is_molecule = np.count_nonzero(integrals.exchange) > np.count_nonzero(on_site)
    if lines.n_integrals == 0:
        missing = "there are no integrals"
    elif not lines.one_listed.any() and (is_molecule or not lines.ends_with_core):
        missing = "there are no one-electron integrals"
    elif lines.ends_with_core:
        return
    elif not diagonal.all() and (diagonal.any() or is_molecule):
        missing = f"orbital {diagonal.argmin() + 1} has no diagonal one-electron integral"
    elif not lines.orders.any() or (is_molecule and not integrals.coulomb.all()):
        missing = "two-electron integrals (ii|jj) are missing"
    else:
        return
    raise InputError(
        f"{path}, line {lines.line}: the file seems cut short: {missing}. Write or copy it again; "
        "if it is whole, list the zeros and end it with the core energy, such as `0.0 0 0 0 0`."
    )


def _check_eightfold(lines: LineReader, path: Path) -> None:
    """Complex orbitals have (ij|kl) = (ji|lk), but (ji|kl) is another integral, mostly zero and unlisted."""
    counts = np.zeros(256, np.int64)
    for start in range(0, len(lines.orders), BLOCK_ELEMENTS):
        if (block := lines.orders[start : start + BLOCK_ELEMENTS]).any():
            counts += np.bincount(block, minlength=256)
    orders = np.arange(256)
    swaps = (orders | orders >> 4) & 15  # which of no swap, the first, the second and both occur
    only_both = counts[(swaps == 0b1001) | (swaps == 0b0110)].sum()
    single = counts[np.bitwise_count(swaps) > 2].sum() + counts[(swaps == 0b1010) | (swaps == 0b1100)].sum()
    if only_both > single:
        raise InputError(
            f"{path}: {only_both} integrals are listed as (ij|kl) and (ji|lk) but not as (ji|kl), so they have only "
            f"the four-fold symmetry of complex orbitals such as plane waves. {RESTRICTED}"
        )


def _with_symmetry(source: Source, header: Namelist, wanted: str | None) -> Source:
    labels = header.integers("ORBSYM")
    cure = f"Correct ORBSYM{' or `numbering`' * bool(wanted)}, or ignore it with `symmetry: false`."
    if not any(labels) or set(labels) == {1}:
        return replace(source, numbering=NUMBERINGS[wanted or "molpro"])
    if len(labels) != source.integrals.n_orbitals:
        raise header.error(
            "ORBSYM", f"ORBSYM has {len(labels)} labels for {source.integrals.n_orbitals} orbitals. {cure}"
        )
    problems: list[str] = []
    readings: list[tuple[Numbering, Bytes]] = []
    for numbering in [NUMBERINGS[wanted]] if wanted else NUMBERINGS.values():
        if all(numbering.irrep(label) is not None for label in labels):
            irreps = np.array([numbering.irrep(label) for label in labels], np.uint8)
            size, indices = largest_forbidden(source.integrals, irreps, enough=NOISE if readings else np.inf)
            if size <= NOISE:
                readings.append((numbering, irreps))
            line = " ".join(map(str, indices))
            problems.append(
                f"ORBSYM contradicts the integrals: its symmetry labels forbid `{line}`, which is {size:.2g}"
            )
    if not readings:
        other = f"not in the numbering `{wanted}`" if wanted else "neither Molpro's 1 to 8 nor PySCF's ids from 0"
        raise header.error("ORBSYM", f"{[*problems, f'ORBSYM is {other}'][0]}. {cure}")
    (numbering, irreps), irrep = readings[0], _state_irrep(header, readings[0][0])
    # PySCF writes no ISYM above 1. Its label 1 has nodal planes, and is not that of the lowest of many orbitals.
    is_plain = labels[np.diag(source.integrals.one_electron).argmin()] == 1 and labels.count(1) >= 3
    rival = readings[1][1] if len(readings) == 2 and not irrep and not is_plain else None
    integrals = replace(source.integrals, irreps=irreps)
    return replace(source, integrals=integrals, numbering=numbering, irrep=irrep, rival_irreps=rival)


def _state_irrep(header: Namelist, numbering: Numbering) -> int | None:
    label = header.integer("ISYM")
    if not label:
        return None
    irrep = 0 if label == 1 else numbering.irrep(label)  # PySCF writes 1 even when it counts from 0
    if irrep is None:
        raise header.error("ISYM", f"ISYM={label} is no irrep of D2h or a subgroup. Correct it, or set it to 0.")
    return irrep


def write_fcidump(stream: TextIO, integrals: Integrals, electrons: int, spin: int, irrep: int) -> None:
    """Write integrals in the FCIDUMP format, with irreps counted from 1."""
    n = integrals.n_orbitals
    labels = "".join(f"{irrep + 1}," for irrep in integrals.irreps)
    stream.write(f" &FCI NORB={n},NELEC={electrons},MS2={spin},\n  ORBSYM={labels}\n  ISYM={irrep + 1},\n &END\n")
    high, low = np.tril_indices(n)
    pair_irreps = integrals.irreps[high] ^ integrals.irreps[low]
    names = [f"{i + 1:4d}{j + 1:4d}" for i, j in zip(high, low, strict=True)]
    for pair, name in enumerate(names):
        row = packed_row(integrals.two_electron, pair)
        listed = np.flatnonzero((np.abs(row) > 1e-15) & (pair_irreps[: pair + 1] == pair_irreps[pair]))
        stream.writelines(f"{value:24.16e}{name}{names[at]}\n" for value, at in zip(row[listed], listed, strict=True))
    for pair in np.flatnonzero(pair_irreps == 0).tolist():
        stream.write(f"{integrals.one_electron[high[pair], low[pair]]:24.16e}{names[pair]}   0   0\n")
    stream.write(f"{integrals.core_energy:24.16e}   0   0   0   0\n")
