"""Integrals together with what their source says about the state."""

from dataclasses import dataclass, field

from .arrays import Floats
from .integrals import Integrals
from .symmetry import Numbering


@dataclass(frozen=True)
class Source:
    """`spin` is 2S and `irrep` counts from 0; None is unspecified."""

    name: str
    integrals: Integrals
    electrons: int | None = None
    spin: int | None = None
    irrep: int | None = None
    numbering: Numbering = field(default_factory=Numbering)
    warnings: tuple[str, ...] = ()
    # An SCF is not reproducible to the bit, so a molecule is known by its definition and keeps its orbitals.
    digest: str | None = None
    molecular_orbitals: Floats | None = None
    scf_energy: float | None = None
