"""The Fortran namelist that heads an FCIDUMP file."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from ..errors import InputError
from .text import plain

MAX_HEADER_CHARACTERS = 1 << 20
MAX_VALUES = 10_000

START = re.compile(r"\s*[&$]\s*FCI(?![A-Z0-9_])", re.IGNORECASE)
TOKEN = re.compile(
    r"""(?P<comment>[!\#].*) | (?P<end>[&$]\s*END\b | [&$/]) | (?P<equals>=)
    | (?P<word>'[^']*' | "[^"]*" | [^\s,;=!\#&$/(]+ (?:\s*\([^)]*\))? | \()""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass
class Namelist:
    """The keys of a header, each with its values as text and the line on which it stands."""

    path: Path
    values: dict[str, list[str]] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)
    last_line: int = 0
    rest: str = ""  # what follows the terminator on its line

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that names the file and the key's line."""
        where = f", line {self.lines[key]}" if key in self.lines else ""
        return InputError(f"{self.path}{where}: {problem}")

    def integers(self, key: str) -> list[int]:
        """Return a key's values as whole numbers; none if the key is missing."""
        words = self.values.get(key, [])
        for word in words:
            if not re.fullmatch(r"[+-]?[0-9]{1,18}", word):
                raise self.error(key, f"{key} holds {word[:40]!r}, which is no whole number. Correct the header.")
        return [int(word) for word in words]

    def integer(self, key: str) -> int | None:
        """Return a key's one whole number, or None if the key is missing."""
        numbers = self.integers(key)
        if len(numbers) > 1:
            raise self.error(key, f"{key} has {len(numbers)} values and must have one. Correct the header.")
        return numbers[0] if numbers else None

    def is_set(self, key: str) -> bool:
        """Return whether any value of a key is a true logical or a number other than zero."""
        return any(not re.fullmatch(r"\.?f.*|[+-]?0+\.?0*", word, re.I) for word in self.values.get(key, []))

    def assign(self, name: str, words: list[str], line: int) -> None:
        """Store one assignment, which may have a subscript such as ORBSYM(3) and repeat counts such as 4*1."""
        key, _, subscript = re.sub(r"\s", "", name.upper()).partition("(")
        self.lines.setdefault(key, line)
        values = self.values.setdefault(key, [])
        first = re.match(r"[0-9]{1,9}", subscript)
        at = int(first[0]) - 1 if first else 0
        for word in words:
            repeated = re.fullmatch(r"([0-9]{1,18})\*(.+)", word)
            count, value = (int(repeated[1]), repeated[2]) if repeated else (1, word)
            if not 0 <= at <= len(values) or at + count > MAX_VALUES:
                raise self.error(key, f"{key} skips elements or has over {MAX_VALUES:,}. List its values in order.")
            if any(old != value for old in values[at : at + count]):
                raise self.error(key, f"{key} is given again on line {line}, with another value. Keep one.")
            values[at : at + count] = [value] * count
            at += count


def read_namelist(stream: TextIO, path: Path) -> Namelist:
    """Return the header of an FCIDUMP file, and leave the stream at the line after it."""
    header = Namelist(path)
    assignments: list[tuple[str, list[str], int]] = [("", [], 0)]
    started, room = False, MAX_HEADER_CHARACTERS
    while room > 0 and (line := stream.readline(room)):
        room -= len(line)
        header.last_line += 1
        line = plain(line)
        if not started:
            if not (start := START.match(line)):
                continue
            started, line = True, line[start.end() :]
        for token in TOKEN.finditer(line):
            if token["end"]:
                for name, words, number in assignments[1:]:
                    header.assign(name, words, number)
                header.rest = line[token.end() :]
                return header
            if token["word"]:
                assignments[-1][1].append(token["word"])
            elif token["equals"] and assignments[-1][1]:
                assignments.append((assignments[-1][1].pop(), [], header.last_line))
    if started:
        raise InputError(f"{path}: the header never ends, or the file was cut short. Close it with &END or /.")
    raise InputError(f"{path}: there is no &FCI header. `integrals` must name an FCIDUMP file in text form.")
