"""Which of a molecule's orbitals are active and which frozen, and whether that cuts a degenerate shell."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels import kernels
from ..method.start.structure import components
from ..model.arrays import Bytes, Floats, Ints
from ..model.molecular import MolecularOrbitals
from ..model.space import N_IRREPS
from ..model.symmetry import Numbering
from .point_group import operations
from .settings import MolecularActiveSpace, MoleculeSettings, Settings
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
    if active and active.electrons:
        n_closed, odd = divmod(electrons - active.electrons, 2)
        listed = active.orbitals if isinstance(active.orbitals, list) else []
        size = (
            active.orbitals if isinstance(active.orbitals, int) else len(listed) + sum((active.irreps or {}).values())
        )
        if odd and n_closed >= 0:
            raise origin.error(
                (*KEY, "electrons"),
                f"{active.electrons} of {electrons} leave an odd number for the closed shells. Take one more or less.",
            )
        if n_closed < 0 or active.electrons > 2 * size or max([n_closed + size, *listed]) > n_orbitals:
            raise origin.error(
                KEY,
                f"it does not leave closed shells out of {electrons} electrons in {n_orbitals} orbitals. Change it.",
            )
    if size > kernels.MAX_ORBITALS:
        raise origin.error(("molecule",), f"{size} orbitals exceed the limit of {kernels.MAX_ORBITALS}. Set `active`.")


def by_number(wanted: MoleculeSettings, electrons: int, n_orbitals: int) -> tuple[list[int], list[int]]:
    """Return the places of the closed and of the active orbitals, for a space that is counted or listed."""
    given = wanted.active
    n_closed = (electrons - given.electrons) // 2 if given and given.electrons else 0
    chosen = given.orbitals if given and given.orbitals is not None else n_orbitals
    active = (
        list(range(n_orbitals))[n_closed:][:chosen] if isinstance(chosen, int) else [number - 1 for number in chosen]
    )
    return [orbital for orbital in range(n_orbitals) if orbital not in active][:n_closed], active


def by_irrep(
    wanted: MolecularActiveSpace, electrons: int, orbitals: tuple[Floats, Bytes], numbering: Numbering, origin: Origin
) -> tuple[MolecularOrbitals, Ints]:
    """Return the orbitals with the closed ones first and then the active ones, and the places that they came from.

    Each irrep gives its first orbitals. Without `closed`, those are the first of all irreps together.
    """
    (coefficients, irreps), n_closed = orbitals, (electrons - (wanted.electrons or 0)) // 2

    def counts(key: str, given: dict[str, int]) -> Ints:
        found = np.zeros(N_IRREPS, np.int64)
        for name, count in given.items():
            irrep = numbering.irrep(int(name) if name.isascii() and name.isdecimal() else name)
            if irrep is None or irrep >= max(len(numbering.names), 1):
                known = ", ".join(numbering.names) or "only 1, as `symmetry` is off"
                raise origin.error((*KEY, key, name), f"the molecule has no such irrep. Use one of its own: {known}.")
            found[irrep] += count
        return found

    closed = (
        np.bincount(irreps[:n_closed], minlength=N_IRREPS) if wanted.closed is None else counts("closed", wanted.closed)
    )
    if closed.sum() != n_closed:
        raise origin.error(
            (*KEY, "closed"), f"it has {closed.sum()} orbitals, and the other electrons fill {n_closed}. Change either."
        )
    used, available = closed + counts("irreps", wanted.irreps or {}), np.bincount(irreps, minlength=N_IRREPS)
    for irrep in np.flatnonzero(used > available).tolist():
        raise origin.error(
            (*KEY, "irreps"),
            f"{used[irrep]} closed and active orbitals of {numbering.name(irrep) or 'irrep 1'} are asked for, and the "
            f"basis has {available[irrep]}. Ask for fewer, or check the axes with `icipt2 check`.",
        )
    ranks = np.array([np.count_nonzero(irreps[:place] == irrep) for place, irrep in enumerate(irreps)])
    order = np.argsort((ranks >= closed[irreps]).astype(int) + (ranks >= used[irreps]), kind="stable")
    places = list(range(used.sum()))
    return MolecularOrbitals(coefficients[:, order], irreps[order], places[:n_closed], places[n_closed:]), order


def with_frozen(settings: Settings, orbitals: MolecularOrbitals, n_core: int, origin: Origin) -> MolecularOrbitals:
    """Return the orbitals with those that CASSCF must not turn. Any of the first active ones among them are closed."""
    given, key = settings.orbitals.frozen, ("orbitals", "frozen")
    count = n_core if given == "core" else given if isinstance(given, int) else 0
    frozen = [number - 1 for number in given] if isinstance(given, list) else list(range(min(count, 1 << 16)))
    wanted = settings.molecule and settings.molecule.active
    is_listed = isinstance(given, list) or bool(wanted and isinstance(wanted.orbitals, list))
    closable = orbitals.closed + ([] if is_listed else orbitals.active[:-1])
    if strays := [place for place in frozen if place not in closable]:
        raise origin.error(
            key,
            f"under CASSCF it counts the molecule's orbitals, and number {strays[0] + 1} cannot be closed. "
            "Freeze fewer, or change `molecule.active`.",
        )
    active = [place for place in orbitals.active if place not in frozen]
    return replace(orbitals, closed=sorted({*orbitals.closed, *frozen}), active=active, frozen=frozen)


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
