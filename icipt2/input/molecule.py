"""Integrals from a `molecule:` section, through PySCF's RHF or ROHF."""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._kernels import kernels
from ..errors import Icipt2Error
from ..files.text import open_text, plain
from ..model.arrays import Floats
from ..model.integrals import Integrals
from ..model.source import Source
from ..model.symmetry import Numbering
from ..model.units import format_axes
from ..runtime.extras import require_extra
from ..runtime.resources import Resources
from .core_potentials import check_cores, core_potentials
from .settings import MoleculeSettings, Settings
from .stability import descend, instability
from .yaml_input import Origin

# Linear molecules and atoms are treated in their largest Abelian subgroup.
SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
# In the other groups no irrep changes its name when the axes trade places.
GROUPS_WITH_AXES = ("C2v", "D2", "D2h")
Atom = tuple[str, tuple[float, ...]]


def build_molecule(settings: Settings, origin: Origin, resources: Resources, orbitals: Floats | None) -> Source:
    """With `orbitals` from an earlier run of the same molecule, the SCF is skipped."""
    require_extra("pyscf", "pyscf", "`molecule`")
    from pyscf import ao2mo, lib, symm

    wanted = settings.molecule
    assert wanted is not None
    atoms = _atoms(wanted, origin)
    doubts: list[str] = []
    with lib.with_omp_threads(resources.threads), resources.threaded_blas():
        with _blaming(origin):
            molecule = _molecule(wanted, atoms, settings.symmetry, resources.memory)
        _check_size(wanted, molecule, origin)
        mean_field = molecule.RHF().x2c() if wanted.x2c else molecule.RHF()
        overlap, scf_energy = mean_field.get_ovlp(), None
        if not _orthonormal(orbitals, overlap):
            _converge(mean_field, wanted, origin)
            mean_field = descend(mean_field) if wanted.stabilize else mean_field
            scf_energy = float(mean_field.e_tot)
            doubts += filter(None, [instability(mean_field)])
            orbitals = mean_field.mo_coeff[:, np.lexsort((mean_field.mo_energy.round(8), -mean_field.mo_occ))]
        assert orbitals is not None
        electrons = wanted.active.electrons if wanted.active else molecule.nelectron
        closed, active = _partition(wanted, orbitals.shape[1], (molecule.nelectron - electrons) // 2)
        bare, basis = mean_field.get_hcore(), orbitals[:, active]
        density = 2 * orbitals[:, closed] @ orbitals[:, closed].T
        coulomb, exchange = mean_field.get_jk(molecule, density) if closed else (0.0, 0.0)
        field = coulomb - exchange / 2
        core_energy = float(molecule.energy_nuc() + np.sum(density * (bare + field / 2)))
        resources.require(5 * len(active) ** 4, f"Transforming the integrals of {len(active)} orbitals")
        two_electron = ao2mo.restore(8, ao2mo.full(molecule, basis), len(active))

    irreps, names, axes = np.zeros(orbitals.shape[1], np.uint8), {}, None
    if molecule.symmetry and molecule.groupname != "C1":
        axes = (np.round(molecule._symm_axes, 6) + 0.0).tolist()
        if molecule.groupname in GROUPS_WITH_AXES and not np.allclose(np.abs(axes), np.eye(3), atol=1e-4):
            doubts.append(
                f"irreps of {molecule.groupname} refer to the axes {format_axes(axes)}, which are not the input's. "
                "Check the names against these, or turn the molecule, or set `molecule.point_group`"
            )
    if molecule.symmetry:
        # In Molpro's numbering, as in most FCIDUMP files.
        molpro = np.array(symm.param.IRREP_ID_MOLPRO[molecule.groupname], np.uint8) - 1
        names = {name: int(molpro[number]) for name, number in symm.param.IRREP_ID_TABLE[molecule.groupname].items()}
        with _blaming(origin):
            irreps = molpro[symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, orbitals, overlap)]
    n_pairs = (molecule.nelectron - molecule.spin) // 2
    return Source(
        "the molecule's SCF",
        Integrals(core_energy, basis.T @ (bare + field) @ basis, two_electron.ravel(), irreps[active]),
        electrons,
        molecule.spin,
        int(np.bitwise_xor.reduce(irreps[n_pairs : n_pairs + molecule.spin])),
        Numbering(1, names),
        tuple(doubts),
        # Without core potentials it is the digest that checkpoints of format 1 hold.
        digest=hashlib.sha256((repr(atoms) + "with core potentials" * bool(molecule.ecp)).encode()).hexdigest(),
        molecular_orbitals=np.array(orbitals),
        scf_energy=scf_energy,
        axes=axes,
    )


def _orthonormal(orbitals: Floats | None, overlap: Floats) -> bool:
    if orbitals is None or len(orbitals) != len(overlap):
        return False
    return bool(np.allclose(orbitals.T @ overlap @ orbitals, np.eye(orbitals.shape[1]), atol=1e-7))


@contextmanager
def _blaming(origin: Origin, *key: str) -> Iterator[None]:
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


def _atoms(wanted: MoleculeSettings, origin: Origin) -> list[Atom]:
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
        if not re.fullmatch(r"[\w+*(),@ -]+", name):  # PySCF would parse, and evaluate, anything else
            raise ValueError(f"{name[:40]!r} is not the name of a basis set")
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


def _check_size(wanted: MoleculeSettings, molecule: Any, origin: Origin) -> None:
    size = molecule.nao
    if active := wanted.active:
        n_closed, odd = divmod(molecule.nelectron - active.electrons, 2)
        listed = [] if isinstance(active.orbitals, int) else active.orbitals
        size = active.orbitals if isinstance(active.orbitals, int) else len(listed)
        if odd or n_closed < 0 or active.electrons > 2 * size or max([n_closed + size, *listed]) > molecule.nao:
            raise origin.error(
                ("molecule", "active"),
                f"it does not leave closed shells out of {molecule.nelectron} electrons in {molecule.nao} orbitals.",
            )
    if size > kernels.MAX_ORBITALS:
        raise origin.error(("molecule",), f"{size} orbitals exceed the limit of {kernels.MAX_ORBITALS}. Set `active`.")


def _partition(wanted: MoleculeSettings, n_orbitals: int, n_closed: int) -> tuple[list[int], list[int]]:
    chosen = wanted.active.orbitals if wanted.active else n_orbitals
    active = (
        list(range(n_orbitals))[n_closed:][:chosen] if isinstance(chosen, int) else [number - 1 for number in chosen]
    )
    return [orbital for orbital in range(n_orbitals) if orbital not in active][:n_closed], active


def _converge(mean_field: Any, wanted: MoleculeSettings, origin: Origin) -> None:
    molecule = mean_field.mol
    if wanted.occupations:
        names = {name.lower(): name for name in molecule.irrep_name} if molecule.symmetry else {}
        for name, count in wanted.occupations.items():
            if name.lower() not in names and np.any(count):
                known = ", ".join(names.values()) or "none, as symmetry is off"
                raise origin.error(("molecule", "occupations", name), f"no orbital has this irrep. There are {known}.")
        mean_field.irrep_nelec = {
            names[name.lower()]: n for name, n in wanted.occupations.items() if name.lower() in names
        }
    mean_field.conv_tol, mean_field.max_cycle, mean_field.chkfile = 1e-10, 200, None
    with _blaming(origin, *(["occupations"] if wanted.occupations else [])):
        mean_field.kernel()
    if not mean_field.converged:
        raise Icipt2Error("the molecule's SCF did not converge. Set `molecule.occupations`, or bring an FCIDUMP file.")
