"""Which of a molecule's orbitals are active: by count, by number, or by their overlap with atomic orbitals."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._kernels import kernels
from ..model.arrays import Floats
from .geometry import basis_name, blaming
from .settings import MoleculeSettings
from .yaml_input import Origin

KEY = ("molecule", "active")
# PySCF's own defaults.
AVAS_THRESHOLD, AVAS_BASIS = 0.2, "minao"


def check_size(wanted: MoleculeSettings, molecule: Any, origin: Origin) -> None:
    size, active = molecule.nao, wanted.active
    if active and active.atomic:
        _check_labels(active.atomic, active.basis or AVAS_BASIS, molecule, origin)
        return
    if active and active.electrons and active.orbitals is not None:
        n_closed, odd = divmod(molecule.nelectron - active.electrons, 2)
        listed = [] if isinstance(active.orbitals, int) else active.orbitals
        size = active.orbitals if isinstance(active.orbitals, int) else len(listed)
        if odd or n_closed < 0 or active.electrons > 2 * size or max([n_closed + size, *listed]) > molecule.nao:
            raise origin.error(
                KEY,
                f"it does not leave closed shells out of {molecule.nelectron} electrons in {molecule.nao} orbitals.",
            )
    if size > kernels.MAX_ORBITALS:
        raise origin.error(("molecule",), f"{size} orbitals exceed the limit of {kernels.MAX_ORBITALS}. Set `active`.")


def _pattern(label: str) -> str:
    """PySCF searches its labels, such as `0 Fe 3dxy`, with regular expressions. `0 Fe` must not find `10 Fe`."""
    *atom, shell = map(re.escape, label.split())
    return r"(?:^| )" + " +".join([*atom, shell]) + ("" if shell[0].isdigit() else " ")


def _check_labels(labels: list[str], basis: str, molecule: Any, origin: Origin) -> None:
    with blaming(origin, "active", "basis"):
        known = molecule.copy().build(basis=basis_name(basis), symmetry=False).ao_labels()
    for label in labels:
        if not label.split() or not any(re.search(_pattern(label), each) for each in known):
            shells = dict.fromkeys(re.sub(r"^\d+ (\S+ \d+.).*", r"\1", each) for each in known)
            raise origin.error(
                (*KEY, "atomic"),
                f"{label[:40]!r} is no atomic orbital of the basis {basis}, which has {', '.join(list(shells)[:40])}. "
                "Use one of these, or a larger `molecule.active.basis` such as ano.",
            )


def by_projection(wanted: MoleculeSettings, mean_field: Any, origin: Origin) -> tuple[Floats, int, int]:
    """AVAS: the orbitals, and how many of them are closed and active. The SCF's open shells are always active."""
    from pyscf import symm
    from pyscf.mcscf import avas

    active, molecule = wanted.active, mean_field.mol
    assert active is not None
    with blaming(origin, "active"):
        options = {"threshold": active.threshold or AVAS_THRESHOLD, "minao": active.basis or AVAS_BASIS}
        patterns = list(map(_pattern, active.atomic or []))
        size, electrons, orbitals = avas.avas(mean_field, patterns, openshell_option=3, canonicalize=False, **options)
    if not 0 < electrons < 2 * size <= 2 * kernels.MAX_ORBITALS:
        raise origin.error(
            KEY,
            f"these atomic orbitals give ({electrons}e, {size}o), which leaves nothing to correlate or is too large. "
            "Name others, or change `threshold`.",
        )
    n_closed, n_pairs = (molecule.nelectron - electrons) // 2, (molecule.nelectron - molecule.spin) // 2
    overlap, projection = mean_field.get_ovlp(), mean_field.mo_coeff.T @ mean_field.get_ovlp()
    parts = []
    for part in np.split(np.asarray(orbitals), [n_closed, n_pairs, n_pairs + molecule.spin, n_closed + size], axis=1):
        if not part.size:
            continue
        with blaming(origin, "active"):
            part = symm.symmetrize_space(molecule, part, overlap) if molecule.symmetry else part
        parts.append(_canonical(molecule, part, (projection @ part).T * mean_field.mo_energy @ projection @ part))
    return np.hstack(parts), int(n_closed), int(size)


def _canonical(molecule: Any, orbitals: Floats, fock: Floats) -> Floats:
    from pyscf import symm

    from ..method.tracking import diagonalize_in_blocks

    irreps = np.zeros(len(fock), np.int64)
    if molecule.symmetry:
        irreps = np.array(symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, orbitals))
    energies, turn = diagonalize_in_blocks(fock, irreps)
    return (orbitals @ turn)[:, np.argsort(energies.round(8), kind="stable")]


def by_number(wanted: MoleculeSettings, electrons: int, n_orbitals: int) -> tuple[list[int], list[int]]:
    """The places of the closed and of the active orbitals."""
    given = wanted.active
    n_closed = (electrons - given.electrons) // 2 if given and given.electrons else 0
    chosen = given.orbitals if given and given.orbitals is not None else n_orbitals
    active = (
        list(range(n_orbitals))[n_closed:][:chosen] if isinstance(chosen, int) else [number - 1 for number in chosen]
    )
    return [orbital for orbital in range(n_orbitals) if orbital not in active][:n_closed], active
