"""The auxiliary basis of `density_fit`, tested on each kind of atom against the exact integrals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.molecule import Functions
from .atoms import element_of
from .basis_sets import BasisReader, library_basis
from .pyscf_errors import reported_at
from .scf import first_density
from .settings import MoleculeSettings


@dataclass(frozen=True)
class FittingPolicy:
    """By how many Eh a fitting basis may miss an atom's Coulomb and exchange energies."""

    good: float = 2e-3  # published sets stay below this
    good_if_generated: float = 2e-4  # a set that is made here has no record to vouch for it
    worst: float = 5e-2  # a set that the input or a checkpoint prescribes is used up to here, with a warning
    last_paired: int = 18  # the heaviest element that is tested as a bonded pair; heavier ones take seconds


FITTING = FittingPolicy()


def fitting_basis(reader: BasisReader, wanted: MoleculeSettings, basis: Functions, *, pyscfs: bool) -> Functions:
    """Return the functions for each label. With `pyscfs` they are PySCF's own choice, as in older checkpoints."""
    fitting = {}
    for label, functions in basis.items():
        with reported_at(reader.origin, "density_fit"):
            probe = _probe(label, functions, reader.potential(label, wanted))
            exact = _repulsions(probe)
            if wanted.density_fit is True:
                candidates = _candidates(probe, reader.choice_for(label, wanted.basis))
            else:
                candidates = iter([(reader.basis(label, wanted.density_fit, "density_fit"), FITTING.good)])
            for candidate, enough in candidates:
                fitting[label], miss = candidate, _miss(probe, candidate, *exact)
                if miss <= enough or pyscfs:
                    break
        fault = f"the fitting basis misses the repulsion in an atom of {label} by {miss:.1e} Eh"
        cure = "Remove `density_fit`" + ("" if wanted.density_fit is True else ", or write `true` to have one made")
        if not miss <= FITTING.worst:
            raise reader.origin.error(("molecule", "density_fit"), f"{fault}. {cure}.")
        reader.warnings += [f"{fault}. {cure}"] * (miss > FITTING.good)
    return fitting


def _probe(label: str, functions: list[Any], potential: list[Any]) -> Any:
    """Return an atom; or two bonded ones if its functions end at p, since a fit may then lack what a bond needs."""
    from pyscf import gto
    from pyscf.data.radii import COVALENT

    element = element_of(label)
    is_small = gto.charge(element) <= FITTING.last_paired and max(shell[0] for shell in functions) < 2
    atoms = [(element, (0, 0, side * COVALENT[gto.charge(element)])) for side in (1, -1)] if is_small else element
    parts = {"basis": {element: functions}, "ecp": {element: potential} if potential else {}}
    return gto.M(atom=atoms, unit="bohr", spin=None, verbose=0, **parts)


def _candidates(probe: Any, name: object) -> Iterator[tuple[list[Any], float]]:
    """Yield PySCF's choice for the basis of that name and then a larger set, each with the miss that it may have."""
    from pyscf import df, gto

    element, named = probe.atom_symbol(0), probe.copy()
    named.basis = {element: name} if isinstance(name, str) else probe.basis
    functions = probe.basis[element]
    highest = max(shell[0] for shell in functions)
    polarized = [*functions, *([highest + 1, *shell[1:]] for shell in functions if shell[0] == highest)]
    larger = gto.M(atom=element, basis={element: polarized}, spin=None, verbose=0)
    for make, basis_of in [(df.make_auxbasis, named), (df.autoaux, larger)]:
        try:
            made = make(basis_of)[element]
        except Exception:  # its tables end before the heaviest elements
            made = []
        yield (
            (library_basis(made, element), FITTING.good) if isinstance(made, str) else (made, FITTING.good_if_generated)
        )


def _repulsions(probe: Any) -> tuple[Floats, Floats]:
    """Return a likely density, and its exact Coulomb and exchange matrices."""
    from pyscf import scf

    mean_field = scf.hf.RHF(probe)
    density = first_density(mean_field)
    if probe.natm > 1:  # the guess has no bond
        orbitals = mean_field.eig(mean_field.get_fock(dm=density), mean_field.get_ovlp())[1][:, : probe.nelectron // 2]
        density = 2 * orbitals @ orbitals.T
    return np.asarray(density), np.array(mean_field.get_jk(probe, density))


def _miss(probe: Any, functions: list[Any], density: Floats, exact: Floats) -> float:
    """Return by how many Eh for each atom the fit misses the Coulomb energy, plus the same for exchange."""
    from pyscf import df

    if not functions:
        return np.inf
    fitted = np.array(df.DF(probe, {probe.atom_symbol(0): functions}).get_jk(density))
    return float(np.abs(np.tensordot(exact - fitted, density)) @ [1 / 2, 1 / 4] / probe.natm)
