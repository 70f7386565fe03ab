"""From a `molecule:` section to PySCF's molecule and its mean field, before any SCF."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..files.text import open_text, plain
from ..runtime.extras import require_extra
from .core_potentials import check_cores, core_potentials
from .settings import MoleculeSettings, Settings
from .yaml_input import Origin

# Linear molecules and atoms are treated in their largest Abelian subgroup.
SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
Atom = tuple[str, tuple[float, ...]]


def mean_field_of(settings: Settings, origin: Origin, memory: int) -> Any:
    """RHF or ROHF, with the input's Hamiltonian."""
    require_extra("pyscf", "pyscf", "`molecule`")
    wanted = settings.molecule
    assert wanted is not None
    atoms = read_atoms(wanted, origin)
    with blaming(origin):
        mean_field = _molecule(wanted, atoms, settings.symmetry, memory).RHF()
    if wanted.density_fit:
        with blaming(origin, "density_fit"):
            name = None if wanted.density_fit is True else basis_name(wanted.density_fit)
            mean_field = mean_field.density_fit(auxbasis=name)
            if name:  # PySCF would look for it only in the SCF
                mean_field.mol.format_basis(dict.fromkeys(mean_field.mol._basis, name))
    return mean_field.x2c() if wanted.x2c else mean_field


def basis_name(name: str) -> str:
    if not re.fullmatch(r"[\w+*(),@ -]+", name):  # PySCF would parse, and evaluate, anything else
        raise ValueError(f"{name[:40]!r} is not the name of a basis set")
    return name


@contextmanager
def blaming(origin: Origin, *key: str) -> Iterator[None]:
    """PySCF reports bad input with many kinds of exception, and with warnings beside them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (RuntimeError, ValueError, KeyError, IndexError, AssertionError, OSError, np.linalg.LinAlgError) as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise origin.error(
            ("molecule", *key), f"PySCF refuses it ({reason}). Check the section against that."
        ) from None


def read_atoms(wanted: MoleculeSettings, origin: Origin) -> list[Atom]:
    """Parsed here, because PySCF evaluates coordinates as Python."""
    key, lines = "atoms", [line for item in wanted.atoms or [] for line in re.split("[;\n]", item) if line.strip()]
    if wanted.xyz:
        with open_text(wanted.xyz) as stream:
            count, _, *rest = [*plain(stream.read(1 << 20)).splitlines(), "", ""]
        key, lines = "xyz", [line for line in rest if line.strip()]
        if count.strip() != str(len(lines)):
            raise origin.error(
                ("molecule", key), f"{wanted.xyz} must start with its number of atoms, here {len(lines)}."
            )
    atoms: list[Atom] = []
    for line in lines:
        symbol, *numbers = line.replace(",", " ").split() or [""]
        try:
            position = tuple(float(number.lower().replace("d", "e")) for number in numbers)
        except ValueError:
            position = ()
        if len(position) != 3 or not np.isfinite(position).all() or not re.fullmatch(r"\w[\w:@^-]*", symbol):
            raise origin.error(("molecule", key), f"{line[:60]!r} is no atom. Write a symbol and three coordinates.")
        atoms.append((symbol, position))
    if not atoms or len({position for _, position in atoms}) < len(atoms):
        raise origin.error(("molecule", key), "give at least one atom, and no two in the same place.")
    return atoms


def _molecule(wanted: MoleculeSettings, atoms: list[Atom], symmetry: bool, memory: int) -> Any:
    from pyscf import gto

    for name in [wanted.basis] if isinstance(wanted.basis, str) else wanted.basis.values():
        basis_name(name)
    potentials = core_potentials(wanted.basis, [symbol for symbol, _ in atoms])
    used = {label: potential for label, potential in potentials.items() if potential}
    if used and wanted.x2c:
        raise ValueError(f"the basis of {min(used)} has a core potential, which `x2c` cannot be used with")
    group: bool | str = symmetry and (wanted.point_group.lower() == "auto" or wanted.point_group.capitalize())
    spin = None if wanted.multiplicity is None else wanted.multiplicity - 1
    options = {"atom": atoms, "unit": wanted.unit, "basis": wanted.basis, "charge": wanted.charge, "spin": spin}
    molecule = gto.M(**options, ecp=used, symmetry=group, verbose=0, max_memory=memory / 2e6)
    if molecule.symmetry and molecule.groupname in SUBGROUPS:
        molecule.build(symmetry_subgroup=SUBGROUPS[molecule.groupname], symmetry=True)
    if missing := {symbol for index, (symbol, _) in enumerate(atoms) if not molecule.atom_nshells(index)}:
        raise ValueError(f"no basis is given for {', '.join(sorted(missing))}")
    check_cores(molecule, potentials)
    return molecule
