"""Integrals from a `molecule:` section, through PySCF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Icipt2Error, InputError
from ..files.molden_input import read_molden
from ..files.record import RunRecord
from ..model.arrays import Floats
from ..model.integral_checks import integral_fault, overlap_fault
from ..model.molecular import MolecularOrbitals
from ..model.molecule import Molecule
from ..model.source import Source
from ..model.symmetry import Numbering
from ..model.units import format_axes
from ..runtime.extras import require_extra
from ..runtime.resources import Resources
from .active_space import by_irrep, by_number, check_size, cut_shell_warning, degenerate_shells, with_frozen
from .avas import AtomicOrbitals, atomic_orbitals, by_projection
from .basis_sets import BasisReader
from .geometry import mean_field_of
from .molecule_reading import read_molecule
from .pyscf_errors import reported_at
from .settings import MoleculeSettings, Settings
from .spin_orbit_integrals import check_potentials
from .start_orbitals import StartOrbitals, irreps_of, start_orbitals
from .subgroups import GROUPS_WITH_AXES, irrep_names
from .transport import ALONE, InScan, continuing
from .values import BasisFile
from .yaml_input import Origin

# Stored orbitals may miss by this much: older versions did not move the atoms exactly onto their symmetry.
STORED_OVERLAP = 1e-4


@dataclass(frozen=True)
class _Orbitals:
    orbitals: MolecularOrbitals
    scf_energy: float | None = None
    warnings: tuple[str, ...] = ()


def build_molecule(
    settings: Settings,
    origin: Origin,
    resources: Resources,
    earlier: RunRecord | None,
    scan: InScan = ALONE,
) -> Source:
    """Return the molecule's integrals. With the orbitals of an `earlier` run of the same one, the SCF is skipped.

    In a scan, CASSCF starts from the orbitals of the neighbour.
    """
    require_extra("pyscf", "pyscf", "`molecule`")
    from pyscf.data.elements import chemcore

    from .atomic_integrals import MeanFieldIntegrals, pyscf_threads

    wanted, reader = settings.molecule, BasisReader(origin)
    assert wanted is not None
    with pyscf_threads(resources), reported_at(origin):
        read = read_molecule(wanted, reader, resources, earlier, symmetry=settings.symmetry, pinned=scan.subgroups)
        molecule, mean_field = read.molecule, mean_field_of(read.molecule, resources.memory)
        built = mean_field.mol
        check_size(wanted, built.nelectron, built.nao, origin)
        atomic = atomic_orbitals(wanted.active, molecule, reader) if wanted.active and wanted.active.atomic else None
        if settings.spin_orbit:
            check_potentials(molecule, origin)
        file = read_molden(wanted.start.file) if isinstance(wanted.start, BasisFile) else None
        digest = read.digest((atomic.reference._basis if atomic else {}) | ({"start": [file.digest]} if file else {}))
        if earlier:
            if earlier.digest != digest:
                raise _another_molecule(earlier)
            found = _Orbitals(_stored(earlier, wanted, built))
        else:
            mean_field.callback = lambda _: resources.communicator.check_stop()
            found = _cut_from(start_orbitals(mean_field, wanted, file, origin), built, wanted, atomic, origin)
        n_pairs, orbitals = (built.nelectron - built.spin) // 2, found.orbitals
        irrep = int(np.bitwise_xor.reduce(orbitals.irreps[n_pairs : n_pairs + built.spin]))
        if settings.is_casscf:
            orbitals = with_frozen(settings, orbitals, chemcore(built), origin)
        if scan.neighbour and settings.is_casscf and not earlier:
            orbitals = continuing(orbitals, scan.neighbour)
        integrals = orbitals.hamiltonian(MeanFieldIntegrals(mean_field, resources))
    if fault := overlap_fault(orbitals.coefficients, mean_field.get_ovlp()) or integral_fault(integrals):
        raise Icipt2Error(
            f"PySCF's result for the molecule cannot be used: {fault}. Try `symmetry: false`, or a less diffuse basis."
        )
    axes, axes_warnings = _axes(molecule)
    places = range(len(orbitals.closed), len(orbitals.irreps)) if atomic else orbitals.active
    n_core = sum(place < chemcore(built) for place in places)
    return Source(
        "the molecule's SCF",
        integrals,
        built.nelectron - 2 * len(orbitals.closed),
        built.spin,
        irrep,
        Numbering(1, irrep_names(molecule.group.name) if settings.symmetry else {}),
        (*dict.fromkeys(reader.warnings), *found.warnings, *axes_warnings),
        digest=digest,
        orbitals=orbitals,
        scf_energy=found.scf_energy,
        axes=axes,
        molecule=molecule,
        n_core=n_core,
        n_closed_core=min(chemcore(built) - n_core, len(orbitals.closed)),
        files=tuple(reader.files),
    )


def _another_molecule(earlier: RunRecord) -> InputError:
    return InputError(
        f"{earlier.settings.get('output')} belongs to another calculation: the integrals differ, as the atoms, a "
        "basis, a core potential or the starting orbitals have changed. Restore them; or set another `output`, or "
        "replace the checkpoint with --fresh."
    )


def _stored(earlier: RunRecord, wanted: MoleculeSettings, built: Any) -> MolecularOrbitals:
    coefficients = earlier.molecular_orbitals
    if coefficients is None or len(coefficients) != built.nao:
        raise _another_molecule(earlier)
    excess = coefficients.T @ built.intor("int1e_ovlp") @ coefficients - np.eye(coefficients.shape[1])
    if np.abs(excess).max() > STORED_OVERLAP:
        raise _another_molecule(earlier)
    coefficients = coefficients - coefficients @ excess / 2  # Lowdin's orbitals, to first order
    if wanted.active and wanted.active.orbitals is None:
        places = list(range(earlier.n_closed + len(earlier.irreps)))
        closed, active = places[: earlier.n_closed], places[earlier.n_closed :]
    else:
        closed, active = by_number(wanted, built.nelectron, coefficients.shape[1])
    return MolecularOrbitals(coefficients, irreps_of(built, coefficients), closed, active)


def _cut_from(
    start: StartOrbitals, built: Any, wanted: MoleculeSettings, atomic: AtomicOrbitals | None, origin: Origin
) -> _Orbitals:
    """Return the start's orbitals, divided into closed, active and virtual ones."""
    n, active, warnings = start.coefficients.shape[1], wanted.active, list[str | None](start.warnings)
    energies: Floats | None = np.diag(start.fock)
    if n < built.nao:
        warnings.append(f"the basis is nearly linearly dependent, so its {built.nao} functions give {n} orbitals")
    check_size(wanted, built.nelectron, n, origin)
    if atomic and active:
        orbitals, energies = by_projection(atomic, active.threshold, built, start, origin), None
    elif active and active.irreps is not None:
        numbering = Numbering(1, irrep_names(built.groupname) if built.symmetry else {})
        orbitals, order = by_irrep(active, built.nelectron, (start.coefficients, start.irreps), numbering, origin)
        energies = np.diag(start.fock)[order]
    else:
        orbitals = MolecularOrbitals(start.coefficients, start.irreps, *by_number(wanted, built.nelectron, n))
    if active:
        shells = degenerate_shells(built, orbitals.coefficients, energies)
        electrons = built.nelectron - 2 * len(orbitals.closed)
        warnings.append(cut_shell_warning(orbitals, shells, electrons, projected=bool(atomic)))
    return _Orbitals(orbitals, start.energy, tuple(filter(None, warnings)))


def _axes(molecule: Molecule) -> tuple[list[list[float]] | None, list[str]]:
    """Return the axes that irrep names refer to, and a warning if they are not the input's."""
    group = molecule.group
    if group.name == "C1":
        return None, []
    axes = (np.round(group.axes, 6) + 0.0).tolist()
    # About a line, x and y are alike.
    is_along_z = np.ptp([position[:2] for _, position in molecule.atoms], axis=0).max() < 1e-4 < abs(axes[2][2])
    if group.name not in GROUPS_WITH_AXES or is_along_z or np.allclose(np.abs(axes), np.eye(3), atol=1e-4):
        return axes, []
    return axes, [
        f"irreps of {group.name} refer to the axes {format_axes(axes)}, which are not the input's. "
        "Check the names against these, or turn the molecule, or set `molecule.point_group`"
    ]
