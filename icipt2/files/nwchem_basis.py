"""Basis sets and core potentials in NWChem's format. They are parsed here, because PySCF evaluates such files."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text import open_text, plain

MOMENTA = {letter: [l] for l, letter in enumerate("spdfghik")} | {"sp": [0, 1], "ul": [-1]}
POWERS = 7  # of r in a potential, as PySCF counts them
CURE = "Write it in NWChem's format, as the Basis Set Exchange does."


@dataclass
class BasisFileContents:
    """The basis sets and core potentials of a file, by element and in PySCF's nested lists."""

    basis: dict[str, list[Any]] = field(default_factory=dict)
    potentials: dict[str, list[Any]] = field(default_factory=dict)
    cartesian: bool = False


@dataclass
class _Block:
    """A line such as `Fe S`, and the rows of numbers under it."""

    line: int
    section: str
    element: str
    words: list[str]
    rows: list[list[float]] = field(default_factory=list)


def read_nwchem_basis(path: Path) -> BasisFileContents:
    """Return the basis sets and core potentials of all elements in a file."""
    contents, section, blocks = BasisFileContents(), "basis", list[_Block]()
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            words = plain(line).partition("#")[0].lower().replace(",", " ").split()
            if not words:
                continue
            if words[0] in ("basis", "ecp", "so", "end"):
                section = words[0].replace("end", "basis")
                contents.cartesian |= "cartesian" in words
            elif words[0][0].isalpha() or not blocks:
                section = "ecp" if words[1:2] == ["nelec"] else section
                blocks.append(_Block(number, section, words[0].capitalize(), words[1:]))
            else:
                blocks[-1].rows.append(_numbers(words, blocks[-1], f"{path}, line {number}"))
    for block in blocks:
        try:
            (_add_shell if block.section == "basis" else _add_potential)(contents, block)
        except ValueError as error:
            raise InputError(f"{path}, line {block.line}: {error}. {CURE}") from None
    return contents


def _numbers(words: list[str], block: _Block, place: str) -> list[float]:
    try:
        row = [float(word.replace("d", "e")) for word in words]
    except ValueError:
        row = [math.nan]
    if not all(map(math.isfinite, row)):
        raise InputError(f"{place}: {' '.join(words)[:60]!r} is not a row of numbers. {CURE}")
    if block.section == "basis" and block.rows and len(row) != len(block.rows[0]):
        raise InputError(f"{place}: it has {len(row)} numbers, and the line before has {len(block.rows[0])}. {CURE}")
    return row


def _momenta(block: _Block) -> list[int]:
    if len(block.words) != 1 or block.words[0] not in MOMENTA or not block.element.isalpha():
        raise ValueError("this is not an element and a shell, such as `Fe S`")
    if not block.rows:
        raise ValueError("this shell has no numbers, so the file may be cut short")
    return MOMENTA[block.words[0]]


def _add_shell(contents: BasisFileContents, block: _Block) -> None:
    momenta, columns = _momenta(block), list(zip(*block.rows, strict=True))
    if momenta == [-1] or len(columns) < 2 or min(columns[0]) <= 0 or not all(map(any, columns[1:])):
        raise ValueError("each row of a shell needs a positive exponent, and each column a coefficient")
    if len(momenta) > 1 and len(columns) != 3:
        raise ValueError("each row of an SP shell needs an exponent and two coefficients")
    shells = contents.basis.setdefault(block.element, [])
    for at, l in enumerate(momenta):
        shell = [l, *(row if len(momenta) == 1 else [row[0], row[1 + at]] for row in block.rows)]
        if shell in shells:
            raise ValueError(f"this shell of {block.element} is there twice, so the file may hold two basis sets")
        shells.append(shell)
    shells.sort(key=lambda shell: shell[0])


def _add_potential(contents: BasisFileContents, block: _Block) -> None:
    if block.section == "so":
        raise ValueError("an SO section is not read; give each spin-orbit coefficient as a fourth column of the ECP")
    if block.words[:1] == ["nelec"]:
        if len(block.words) != 2 or not block.words[1].isdecimal() or block.element in contents.potentials:
            raise ValueError("write one line such as `Fe nelec 10` for each element")
        contents.potentials[block.element] = [int(block.words[1]), []]
        return
    (l, *others), terms = _momenta(block), list[list[list[float]]]([] for _ in range(POWERS))
    if others or block.element not in contents.potentials:
        raise ValueError(f"a potential begins with `{block.element} nelec`, and has the parts ul, S, P and so on")
    for power, *numbers in block.rows:
        if power not in range(POWERS) or len(numbers) not in (2, 3) or numbers[0] <= 0:
            raise ValueError("each row of a potential needs a power of r from 0 to 6, an exponent and a coefficient")
        terms[int(power)] += [numbers] * any(numbers[1:])
    contents.potentials[block.element][1].append([l, terms])
    contents.potentials[block.element][1].sort(key=lambda part: part[0])
