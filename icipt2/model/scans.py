"""The results of a scan, as typed objects that mirror its JSON document."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .molecule import Subgroup
from .results import Results, as_document

Value = int | float | str


@dataclass(frozen=True)
class Point:
    """One point of a scan. `results` is None until it has begun, and `error` is why its last run failed.

    `checkpoint` is relative to the scan's output. A diatomic molecule has a `distance`, in the input's unit.
    """

    values: dict[str, Value]
    checkpoint: str
    results: Results | None = None
    error: str | None = None
    distance: float | None = None

    @property
    def label(self) -> str:
        """The values on one line."""
        return ", ".join(f"{name} = {printable(value)}" for name, value in self.values.items())

    @property
    def is_finished(self) -> bool:
        """Whether its run has come to its end."""
        return self.results is not None and self.results.finished


@dataclass(frozen=True)
class Curve:
    """One state along a scan. `states` has its item of each point's states, or None where that lacks it.

    The constants are those of a diatomic molecule's most common isotopes, with r_e in the input's unit.
    """

    states: list[int | None]
    term: str | None = None
    r_e: float | None = None
    omega_e_cm: float | None = None
    omega_x_cm: float | None = None
    r_e_error: float | None = None
    omega_e_error_cm: float | None = None
    omega_x_error_cm: float | None = None


@dataclass(frozen=True)
class Diatomic:
    """What a curve's constants need: the reduced mass in electron masses, and the input's unit of length."""

    reduced_mass: float
    unit: str
    bohr_in_unit: float


@dataclass(frozen=True)
class ScanResults:
    """The points in the input's order, and the curves through them."""

    points: list[Point]
    curves: list[Curve] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    finished: bool = False
    diatomic: Diatomic | None = None
    subgroups: list[Subgroup] = field(default_factory=list)  # each with the axes of the first point that had it

    def as_dict(self) -> dict[str, Any]:
        """Return the JSON document."""
        return as_document(self)


def printable(value: Value) -> str:
    """Return a value as one line of text, with any control characters spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(value))
