"""The atoms of `molecule`, from its lines or an xyz file. They are parsed here, because PySCF evaluates coordinates."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.text import open_text, plain
from ..model.arrays import Ints
from ..model.molecule import Atom, Molecule
from .settings import MoleculeSettings
from .yaml_input import Origin

MOST_LINES = 100_000


def label_of(symbol: str) -> str | None:
    """Return PySCF's spelling of an atom's symbol, such as Fe1 or GHOST-H, or None if it names no element."""
    from pyscf import gto

    try:
        label = str(gto.format_atom([(re.sub(r"^[DTdt](?![A-Za-z])", "H", symbol), (0, 0, 0))])[0][0])
        return label if gto.charge(element_of(label)) else None
    except (RuntimeError, KeyError, IndexError, ValueError):
        return None


def element_of(label: str) -> str:
    """Return the element of an atom, or the one whose basis a ghost atom has."""
    return re.sub(r"^(GHOST|X(?!e))|[^A-Za-z]", "", label)


def is_ghost(label: str) -> bool:
    """Return whether the atom has basis functions alone."""
    return bool(re.match("GHOST|X(?!e)", label))


def atom_kinds(molecule: Molecule) -> Ints:
    """Return a number for each atom, which is the same for those that a symmetry may exchange."""
    kinds = [
        repr((element_of(label), is_ghost(label), molecule.basis[label], molecule.potentials.get(label)))
        for label, _ in molecule.atoms
    ]
    return np.unique(kinds, return_inverse=True)[1]


def _atom(words: list[str]) -> Atom | None:
    """Exponents may be Fortran's, or Mathematica's as in QM9. A scan's -$r may give two signs."""
    try:
        position = tuple(
            float(word.removeprefix("--").lower().replace("d", "e").replace("*^", "e")) for word in words[1:]
        )
    except ValueError:
        return None
    fits = len(position) == 3 and np.abs(position).max() < 1e9 and re.fullmatch(r"\w[\w:@^-]*", words[0])
    return (words[0], position) if fits and label_of(words[0]) else None


def _words(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _no_atom(words: list[str]) -> str:
    return f"{' '.join(words)[:60]!r} is no atom. Write an element's symbol and three coordinates."


def read_atoms(wanted: MoleculeSettings, origin: Origin) -> list[Atom]:
    """Return the symbols as they were written, with the coordinates in the input's unit."""
    if wanted.xyz:
        return _read_xyz(wanted.xyz)
    atoms = []
    for at, item in enumerate(wanted.atoms or []):
        for words in filter(None, map(_words, re.split("[;\n]", item))):
            if (atom := _atom(words)) is None:
                raise origin.error(("molecule", "atoms", at) if at else ("molecule", "atoms"), _no_atom(words))
            atoms.append(atom)
    return atoms


def _read_xyz(path: Path) -> list[Atom]:
    """Further columns are ignored, and so are the lines of properties that QM9 puts after the atoms."""
    from pyscf import gto

    with open_text(path) as stream:
        first, comment, *rest = [*map(plain, islice(stream, MOST_LINES)), "", ""]
    rows = [(number, words) for number, line in enumerate(rest, 3) if (words := _words(line))]
    count = int(first) if re.fullmatch(r"\s*[0-9]{1,9}\s*", first) else 0
    found = [_atom(words[:4]) for _, words in rows]
    if any(found[count:]) and count and len(rows[count][1]) == 1 and rows[count][1][0].isdecimal():
        raise InputError(f"{path}, line {rows[count][0]}: a second frame begins here. Keep the one that you want.")
    if not 0 < count <= len(rows) or any(found[count:]):
        raise InputError(f"{path}, line 1: it must be the number of atoms, here {len(list(filter(None, found)))}.")
    if (columns := re.search(r'Properties="?(\S+)', comment)) and not columns[1].startswith("species:S:1:pos:R:3"):
        raise InputError(f"{path}, line 2: its first columns are not the species and the position. Put those first.")
    for (number, words), atom in zip(rows[:count], found, strict=False):
        if atom is None:
            raise InputError(f"{path}, line {number}: {_no_atom(words)}")
    atoms = list(filter(None, found))
    # GAMESS puts the nuclear charge there, and Gaussian a flag. Either would pass for x.
    if all(
        len(words) == 5 and (words[1] in ("0", "-1") or position[0] == gto.charge(label_of(symbol)))
        for (_, words), (symbol, position) in zip(rows, atoms, strict=False)
    ):
        raise InputError(f"{path}, line {rows[0][0]}: the second column looks like a charge or a flag. Remove it.")
    return atoms
