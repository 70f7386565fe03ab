"""Which of a molecule's orbitals are active, by count or by number, and whether that cuts a degenerate shell."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._kernels import kernels
from ..method.start.structure import components
from ..model.arrays import Floats, Ints
from ..model.molecular import MolecularOrbitals
from .point_group import operations
from .settings import MoleculeSettings
from .yaml_input import Origin

KEY = ("molecule", "active")
# Two orbitals are of one shell if an operation of the point group turns this share of one into the other, which
# holds in an open-shell SCF too, or if their energies are this many Eh apart.
PARTNERS, DEGENERATE = 0.2, 1e-4


def check_size(wanted: MoleculeSettings, electrons: int, n_orbitals: int, origin: Origin) -> None:
    """Refuse a counted active space that the molecule's orbitals cannot give."""
    size, active = n_orbitals, wanted.active
    if active and active.atomic:
        return
    if active and active.electrons and active.orbitals is not None:
        n_closed, odd = divmod(electrons - active.electrons, 2)
        listed = [] if isinstance(active.orbitals, int) else active.orbitals
        size = active.orbitals if isinstance(active.orbitals, int) else len(listed)
        if odd or n_closed < 0 or active.electrons > 2 * size or max([n_closed + size, *listed]) > n_orbitals:
            raise origin.error(
                KEY,
                f"it does not leave closed shells out of {electrons} electrons in {n_orbitals} orbitals. Change it.",
            )
    if size > kernels.MAX_ORBITALS:
        raise origin.error(("molecule",), f"{size} orbitals exceed the limit of {kernels.MAX_ORBITALS}. Set `active`.")


def by_number(wanted: MoleculeSettings, electrons: int, n_orbitals: int) -> tuple[list[int], list[int]]:
    """The places of the closed and of the active orbitals."""
    given = wanted.active
    n_closed = (electrons - given.electrons) // 2 if given and given.electrons else 0
    chosen = given.orbitals if given and given.orbitals is not None else n_orbitals
    active = (
        list(range(n_orbitals))[n_closed:][:chosen] if isinstance(chosen, int) else [number - 1 for number in chosen]
    )
    return [orbital for orbital in range(n_orbitals) if orbital not in active][:n_closed], active


def degenerate_shells(molecule: Any, coefficients: Floats, energies: Floats | None) -> Ints:
    """Return for each orbital the first one of its degenerate shell."""
    linked = np.eye(coefficients.shape[1], dtype=bool)
    if energies is not None:
        linked |= np.abs(energies[:, None] - energies) < DEGENERATE
    for operation in operations(molecule):
        linked |= (coefficients.T @ operation @ coefficients) ** 2 > PARTNERS
    return components(linked | linked.T)


def cut_shell_warning(orbitals: MolecularOrbitals, shells: Ints, electrons: int, *, projected: bool) -> str | None:
    """Return a warning if the active space has only part of a shell. It names the nearest sizes that would not."""
    inside = np.isin(np.arange(len(shells)), orbitals.active)
    cut = np.isin(shells, shells[inside]) & np.isin(shells, shells[~inside])
    if not cut.any():
        return None
    closed = np.isin(np.arange(len(shells)), orbitals.closed)
    # The SCF's electrons: two in each closed orbital, and the active ones in the first of theirs.
    filling = 2 * closed
    filling[orbitals.active] = np.clip(electrons - 2 * np.arange(len(orbitals.active)), 0, 2)
    sizes = [(int(filling[whole].sum()), int(whole.sum())) for whole in (inside & ~cut, inside | cut)]
    choices = " or ".join(f"({count}e, {size}o)" for count, size in sizes if 0 < count <= 2 * size)
    numbers = ", ".join(str(place + 1) for place in np.flatnonzero(cut).tolist())
    cure = "Name whole atomic shells, or change `threshold`" if projected else "Change `molecule.active`"
    return (
        f"the active space takes only some of the degenerate orbitals {numbers}, so the energy depends on an arbitrary "
        f"choice among them. {cure}: whole shells give {choices}"
    )
