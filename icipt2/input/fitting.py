"""The auxiliary basis of `density_fit`, tested on each kind of atom against the exact integrals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.molecule import Functions
from .atoms import element_of
from .basis_sets import BasisReader, core_electrons, library_basis
from .pyscf_errors import blaming, silenced
from .settings import MoleculeSettings

# In Eh, for an atom's Coulomb and exchange energies. Sets that were made for the basis stay below the first. One
# that the input names is used up to the second, with a warning.
GOOD_FIT, WORST_FIT = 2e-3, 5e-2
DENSE_RATIO = 1.6  # of the exponents in the last set that is tried


def fitting_basis(reader: BasisReader, wanted: MoleculeSettings, basis: Functions) -> tuple[Functions, bool]:
    """Return the functions for each label, and whether all are PySCF's own choice or the input's."""
    fitting, as_given = {}, True
    for label, functions in basis.items():
        with blaming(reader.origin, "density_fit"):
            atom = _lone_atom(label, functions, reader.potential(label, wanted))
            if wanted.density_fit is not True:
                fitting[label] = reader.basis(label, wanted.density_fit, "density_fit")
                miss = fitting_error(atom, fitting[label])
            else:
                for number, candidate in enumerate(_candidates(atom, reader.choice_for(label, wanted.basis))):
                    fitting[label], as_given = candidate, as_given and number == 0
                    if (miss := fitting_error(atom, candidate)) <= GOOD_FIT:
                        break
        fault = f"the fitting basis misses the repulsion in an atom of {label} by {miss:.1e} Eh"
        cure = "Remove `density_fit`" + ("" if wanted.density_fit is True else ", or write `true` to have one made")
        if not miss <= WORST_FIT:
            raise reader.origin.error(("molecule", "density_fit"), f"{fault}. {cure}.")
        reader.warnings += [f"{fault}. {cure}"] * (miss > GOOD_FIT)
    return fitting, as_given


def _lone_atom(label: str, functions: list[Any], potential: list[Any]) -> Any:
    from pyscf import gto

    element = element_of(label)
    parts = {"basis": {element: functions}, "ecp": {element: potential} if potential else {}}
    spin = (gto.charge(element) - core_electrons(potential)) % 2
    return gto.M(atom=[(element, (0, 0, 0))], spin=spin, verbose=0, **parts)


def _candidates(atom: Any, name: object) -> Iterator[list[Any]]:
    """Yield PySCF's choice for the basis of that name, and then ever larger sets that are made from the basis."""
    from pyscf import df

    element, named = atom.atom_symbol(0), atom.copy()
    named.basis = {element: name} if isinstance(name, str) else atom.basis
    for make, *arguments in [(df.make_auxbasis, named), (df.autoaux, atom), (df.aug_etb, atom, DENSE_RATIO)]:
        try:
            made = make(*arguments)[element]
        except Exception:  # its tables end before the heaviest elements
            made = []
        yield library_basis(made, element) if isinstance(made, str) else made


def fitting_error(atom: Any, functions: list[Any]) -> float:
    """Return by how many Eh the fit misses the Coulomb energy of a neutral atom, plus the same for exchange."""
    from pyscf import df, scf

    if not functions:
        return np.inf
    with silenced():
        try:
            density = np.asarray(scf.hf.init_guess_by_minao(atom))
        except Exception:  # its tables end before the heaviest elements
            density = np.asarray(scf.hf.init_guess_by_1e(atom))
        exact = np.array(scf.hf.get_jk(atom, density))
        fitted = np.array(df.DF(atom, {atom.atom_symbol(0): functions}).get_jk(density))
    return float(np.abs(np.tensordot(exact - fitted, density)) @ [1 / 2, 1 / 4])
