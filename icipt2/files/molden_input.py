"""Atoms, basis functions and orbitals from a Molden file, as they are written there."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.arrays import Floats
from .text import open_text, plain

BOHR_IN_ANGSTROM = 0.529177210903
LETTERS = "spdfgh"
# The angular momenta that a section makes spherical.
SPHERICAL = {"5d": {2, 3}, "5d7f": {2, 3}, "5d10f": {2}, "7f": {3}, "9g": {4, 5}, "11h": {5}}
Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Shell:
    """A contracted shell on the `atom`-th atom. `primitives` has a row (exponent, coefficient) for each."""

    atom: int
    momentum: int
    is_spherical: bool
    primitives: Floats

    @property
    def size(self) -> int:
        """The number of its functions."""
        return 2 * self.momentum + 1 if self.is_spherical else (self.momentum + 1) * (self.momentum + 2) // 2


@dataclass(frozen=True)
class MoldenFile:
    """The atoms, shells and orbitals of a Molden file, with positions in bohr.

    Of unrestricted orbitals it has the alpha ones, with the occupations of both spins.
    """

    path: Path
    digest: str
    symbols: list[str]
    positions: Floats
    shells: list[Shell]
    coefficients: Floats
    energies: Floats
    occupations: Floats


class _Parser:
    def __init__(self, path: Path, text: str) -> None:
        self.path, self.sections, self.headings = path, dict[str, Lines](), dict[str, str]()
        lines: Lines = []
        for number, line in enumerate(text.lower().splitlines(), 1):
            if heading := re.match(r"\s*\[([^]]*)](.*)", line):
                lines, self.headings[heading[1].strip()] = self.sections.setdefault(heading[1].strip(), []), heading[2]
            elif line.strip():
                lines.append((number, line.replace("=", " = ").split()))

    def error(self, line: int | None, problem: str) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}. Write the Molden file again.")

    def section(self, name: str) -> Lines:
        if not self.sections.get(name.lower()):
            raise self.error(None, f"it has no section [{name}]")
        return self.sections[name.lower()]

    def numbers(self, line: int, words: list[str], count: int) -> list[float]:
        try:
            found = [float(word.replace("d", "e")) for word in words[:count]]
        except ValueError:
            found = []
        if len(found) < count or not all(map(math.isfinite, found)):
            raise self.error(line, f"{count} number(s) should stand in {' '.join(words)[:60]!r}")
        return found

    def atoms(self) -> tuple[list[str], Floats]:
        lines = self.section("Atoms")
        positions = np.array([self.numbers(line, words[3:], 3) for line, words in lines])
        unit = BOHR_IN_ANGSTROM if "ang" in self.headings["atoms"] else 1.0
        return [re.sub("[^a-z].*", "", words[0]).capitalize() for _, words in lines], positions / unit

    def shells(self, n_atoms: int) -> Iterator[Shell]:
        spherical = {0, 1}.union(*(momenta for name, momenta in SPHERICAL.items() if name in self.sections))
        spherical |= {4, 5} if {2, 3} <= spherical and "15g" not in self.sections else set()
        lines, atom = iter(self.section("GTO")), -1
        for line, words in lines:
            if words[0].isdecimal():
                atom = int(self.numbers(line, words, 1)[0]) - 1
                continue
            if words[0] not in (*LETTERS, "sp") or not 0 <= atom < n_atoms:
                raise self.error(line, f"{words[0][:20]!r} is no shell from s to h on one of the atoms")
            count = int(self.numbers(line, words[1:], 1)[0])
            rows = np.array([self.numbers(*row, 1 + len(words[0])) for row in islice(lines, max(count, 0))])
            if not 0 < count == len(rows) or rows[:, 0].min() <= 0 or not rows[:, 1:].any(axis=0).all():
                raise self.error(line, "this shell lacks primitives, or positive exponents")
            for column, letter in enumerate(words[0], 1):
                yield Shell(atom, LETTERS.index(letter), LETTERS.index(letter) in spherical, rows[:, [0, column]])

    def orbitals(self, size: int) -> list[tuple[dict[str, float], Floats]]:
        """Return each one's `ene`, `occup` and `spin`, which is 1 for beta, and its coefficients."""
        found: list[tuple[dict[str, float], Floats]] = []
        is_heading = False
        for line, words in self.section("MO"):
            if "=" in words:
                found += [] if is_heading else [({}, np.zeros(size))]
                if words[0] in ("ene", "occup"):
                    found[-1][0][words[0]] = self.numbers(line, words[2:], 1)[0]
                elif words[0] == "spin":
                    found[-1][0]["spin"] = "beta" in words
            else:
                place, value = self.numbers(line, words, 2)
                if not found or not 1 <= place <= size:
                    raise self.error(line, f"this is no coefficient of an orbital in the {size} functions of [GTO]")
                found[-1][1][int(place) - 1] = value
            is_heading = "=" in words
        return found


def read_molden(path: Path) -> MoldenFile:
    """Return the contents of a Molden file, or refuse it by its first fault."""
    with open_text(path) as stream:
        parser = _Parser(path, text := plain(stream.read()))
    symbols, positions = parser.atoms()
    shells = list(parser.shells(len(symbols)))
    orbitals = parser.orbitals(sum(shell.size for shell in shells))
    alphas, betas = ([each for each in orbitals if each[0].get("spin", 0) == spin] for spin in (0, 1))
    if not alphas:
        raise parser.error(None, "it has no alpha orbitals")
    energies, occupations = (np.array([facts.get(name, 0.0) for facts, _ in alphas]) for name in ("ene", "occup"))
    occupations[: len(betas)] += [facts.get("occup", 0.0) for facts, _ in betas[: len(alphas)]]
    coefficients, digest = np.transpose([each[1] for each in alphas]), hashlib.sha256(text.encode()).hexdigest()
    return MoldenFile(path, digest, symbols, positions, shells, coefficients, energies, occupations)
