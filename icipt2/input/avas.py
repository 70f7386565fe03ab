"""`active.atomic`: the orbitals that overlap some atomic ones (AVAS; Sayfutyarova et al., JCTC 13, 4063)."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import kernels
from ..method.tracking import diagonalize_in_blocks
from ..model.arrays import Floats
from ..model.molecular import MolecularOrbitals
from ..model.molecule import Functions, Molecule
from .atoms import element_of, is_ghost
from .basis_sets import BasisReader, core_electrons, library_basis
from .core_potentials import own_potential
from .geometry import pyscf_molecule
from .inner_shells import LETTERS, missing_shell, shells_in_core
from .pyscf_errors import reported_at
from .settings import MolecularActiveSpace
from .start_orbitals import StartOrbitals
from .yaml_input import Origin

KEY = ("molecule", "active")
THRESHOLD = 0.2  # PySCF's default
BROKEN_SYMMETRY = 1e-3  # an element of the projector between two irreps


@dataclass(frozen=True)
class AtomicOrbitals:
    """The functions `chosen` of a PySCF molecule in the reference basis."""

    reference: Any
    chosen: list[int]


def _pattern(label: str) -> str:
    """PySCF's labels read `0 Fe 3dxy`. `0 Fe` must not find `10 Fe`, and `Fe` finds `Fe1` too."""
    *atom, last = map(re.escape, label.split())
    parts = [part + r"\d*" * part.isalpha() for part in atom] + [last + r"\d*" * last.isalpha()]
    return r"(?:^| )" + " +".join(parts) + ("" if last[0].isdigit() and not last.isdecimal() else " ")


def _minimal_basis(element: str, *, all_electron: bool) -> list[Any]:
    """Return PySCF's minao; or as many ANO functions, where it lacks the element, or the core that the atom has."""
    from pyscf.data.elements import CONFIGURATION, charge

    counts = [-(-electrons // (4 * l + 2)) for l, electrons in enumerate(CONFIGURATION[charge(element)])]
    shells = "".join(f"{count}{letter}" for count, letter in zip(counts, LETTERS, strict=True) if count)
    if (minao := library_basis("minao", element)) and not (all_electron and missing_shell(minao, element)):
        return minao
    return library_basis(f"ano@{shells}", element)


def _reference_functions(active: MolecularActiveSpace, molecule: Molecule, reader: BasisReader) -> list[Functions]:
    """Return the reference basis, and its own core potentials, which tell from where its shells are numbered."""
    basis, potentials = {}, {}
    for label in (label for label in molecule.basis if not is_ghost(label)):
        element, choice = element_of(label), reader.choice_for(label, active.basis, "active", "basis") or "minao"
        file, name = reader.file_of(choice, element), str(choice).lower()
        if file:
            functions, potential = file.basis.get(element, []), file.potentials.get(element, [])
        elif name == "minao":
            functions = _minimal_basis(element, all_electron=label not in molecule.potentials)
            potential = own_potential("cc-pvtz-pp", element)
        else:
            functions, potential = library_basis(name, element), own_potential(name, element)
        if functions:
            basis[label] = functions
        if functions and potential and (name != "minao" or missing_shell(functions, element)):
            potentials[label] = potential
    return [basis, potentials]


def atomic_orbitals(active: MolecularActiveSpace, molecule: Molecule, reader: BasisReader) -> AtomicOrbitals:
    """Return the functions that the labels name. Shells have their usual numbers, with a core potential too."""
    origin, (basis, potentials) = reader.origin, _reference_functions(active, molecule, reader)
    if not basis:
        raise origin.error((*KEY, "basis"), "it has none of these elements. Name another, such as ano, or a `file`.")
    with reported_at(origin, "active", "basis"):
        reference = pyscf_molecule(Molecule(molecule.atoms, basis, potentials, 0, None))
        known, parts = reference.ao_labels(), reference.ao_labels(fmt=False)

    def is_valence(symbol: str, shell: str) -> bool:
        in_core = [*shells_in_core(core_electrons(molecule.potentials.get(symbol)), element_of(symbol)), *[0] * 9]
        l = "spdfghiklmno".index(shell[-1])
        return int(shell[:-1]) - l > in_core[l]

    usable, chosen = [at for at, (_, symbol, shell, _) in enumerate(parts) if is_valence(symbol, shell)], set[int]()
    for label in active.atomic or []:
        if not (found := [at for at in usable if label.split() and re.search(_pattern(label), known[at] + " ")]):
            shells = list(dict.fromkeys(f"{parts[at][1]} {parts[at][2]}" for at in usable))
            raise origin.error(
                (*KEY, "atomic"),
                f"{label[:40]!r} is no atomic orbital of the reference basis, which outside any core potential has "
                f"{', '.join(shells[:40])}. Use one of these, or a larger `molecule.active.basis` such as ano.",
            )
        chosen.update(found)
    return AtomicOrbitals(reference, sorted(chosen))


def by_projection(
    atomic: AtomicOrbitals, threshold: float | None, built: Any, start: StartOrbitals, origin: Origin
) -> MolecularOrbitals:
    """Return the SCF's orbitals turned so that the active ones follow the closed. Its open shells are always active."""
    from pyscf import gto

    across = gto.intor_cross("int1e_ovlp", atomic.reference, built)[atomic.chosen] @ start.coefficients
    own = atomic.reference.intor("int1e_ovlp")[np.ix_(atomic.chosen, atomic.chosen)]
    projector, filling = across.T @ np.linalg.lstsq(own, across, 1e-12)[0], np.rint(start.filling).astype(np.int64)
    irreps = start.irreps
    if np.abs(projector[irreps[:, None] != irreps]).max(initial=0) > BROKEN_SYMMETRY:
        raise origin.error(
            (*KEY, "atomic"),
            f"these orbitals lack the symmetry {built.groupname}. Name their partners too, or set `symmetry: false`.",
        )
    weights, turn = diagonalize_in_blocks(projector, 8 * filling + irreps)
    is_active = (weights >= (threshold or THRESHOLD)) | (filling == 1)
    size, electrons = int(is_active.sum()), int(filling[is_active].sum())
    if not 0 < electrons < 2 * size <= 2 * kernels.MAX_ORBITALS:
        raise origin.error(
            KEY,
            f"these atomic orbitals give ({electrons}e, {size}o), which leaves nothing to correlate or is too large. "
            "Name others, or change `threshold`.",
        )
    # From 0 to 4: closed; active and full, open or empty; virtual.
    parts = np.where(is_active, 3 - filling, 4 - 2 * filling)
    energies, canonical = diagonalize_in_blocks(turn.T @ start.fock @ turn, 8 * parts + irreps)
    order, n_closed = np.lexsort((energies.round(8), parts)), int(np.count_nonzero(parts == 0))
    coefficients: Floats = (start.coefficients @ turn @ canonical)[:, order]
    return MolecularOrbitals(coefficients, irreps[order], list(range(n_closed)), list(range(n_closed, n_closed + size)))
