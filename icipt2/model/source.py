"""Integrals together with what their source says about the state."""

from dataclasses import dataclass, field
from pathlib import Path

from .arrays import Bytes
from .integrals import Integrals
from .molecular import MolecularOrbitals
from .molecule import Molecule
from .operators import Operators
from .symmetry import Numbering


@dataclass(frozen=True)
class Source:
    """The integrals, with what their file or molecule says of the state.

    `spin` is 2S and `irrep` counts from 0; None is unspecified.
    """

    name: str
    integrals: Integrals
    electrons: int | None = None
    spin: int | None = None
    irrep: int | None = None
    numbering: Numbering = field(default_factory=Numbering)
    warnings: tuple[str, ...] = ()
    # An SCF is not reproducible to the bit, so a molecule is known by its definition and keeps its orbitals.
    digest: str | None = None
    orbitals: MolecularOrbitals | None = None
    scf_energy: float | None = None
    # The x, y and z that a molecule's irrep names refer to, as rows in the input's frame.
    axes: list[list[float]] | None = None
    # The irreps in PySCF's numbering, if the file was read in Molpro's and fits both.
    rival_irreps: Bytes | None = None
    operators: Operators = field(default_factory=Operators)  # those of a file
    molecule: Molecule | None = None
    n_core: int = 0  # of a molecule's active orbitals, those of its chemical core
    n_closed_core: int = 0  # and of its closed ones
    files: tuple[Path, ...] = ()  # that were read for a molecule's basis sets
