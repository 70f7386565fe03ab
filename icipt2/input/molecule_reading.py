"""From the `molecule` section to a molecule: its atoms, basis, core potentials, electrons and point group, checked."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np

from ..files.record import RunRecord
from ..model.arrays import Floats, Ints
from ..model.molecule import Atom, Functions, Molecule, Subgroup
from ..runtime.resources import Resources
from .atoms import atom_kinds, is_ghost, label_of, read_atoms
from .basis_sets import BasisReader, core_electrons
from .fitting import fitting_basis
from .near_symmetry import Symmetric, nearest_symmetric
from .settings import MoleculeSettings
from .subgroups import LARGEST, choose_subgroup, irrep_names, largest_subgroup, same_subgroup, with_pinned_axes
from .yaml_input import Origin

SCF_MATRICES = 40  # of the size of the overlap; most are the history of DIIS


@dataclass(frozen=True)
class GeometryPolicy:
    """Distances in bohr by which a geometry is judged."""

    always_moved: float = 2e-5  # atoms this near to a symmetry go onto it, which moves an energy by about 1e-10 Eh
    untold: float = 2e-6  # a smaller move is what six decimals explain, and gets no warning
    nearly: float = 5e-3  # a symmetry this near is pointed out; it takes in coordinates with three decimals
    closest_atoms: float = 0.05  # nearer ones are a repeated line


GEOMETRY = GeometryPolicy()


@dataclass(frozen=True)
class ReadMolecule:
    """A molecule, with its atoms as they were `given`. An older checkpoint knows it by `former_digest`."""

    molecule: Molecule
    given: list[Atom]
    former_digest: str | None

    def digest(self, reference: Functions) -> str:
        """Return a checksum of the atoms, and of all functions to ten digits. `reference` is the basis of AVAS."""
        functions = self.molecule.basis, self.molecule.potentials, self.molecule.fitting, reference
        text = json.dumps(functions, sort_keys=True, default=list)
        rounded = json.loads(text, parse_float=lambda number: f"{float(number) + 0.0:.9e}")
        return self.former_digest or hashlib.sha256(repr((self.given, rounded)).encode()).hexdigest()


def read_molecule(
    wanted: MoleculeSettings,
    reader: BasisReader,
    resources: Resources,
    earlier: RunRecord | None,
    *,
    symmetry: bool,
    pinned: tuple[Subgroup, ...] = (),
) -> ReadMolecule:
    """Return the molecule, or refuse it. Warnings and the files that were read are left in `reader`.

    A run that continues keeps the subgroup of the `earlier` one, whichever another version of PySCF would choose.
    A point of a scan takes the axes of a subgroup that is `pinned`, so that an irrep keeps its meaning.
    """
    from pyscf.data.nist import BOHR

    origin, unit = reader.origin, 1.0 if wanted.unit == "bohr" else BOHR
    given = read_atoms(wanted, origin)
    labels = [str(label_of(symbol)) for symbol, _ in given]
    basis, potentials = reader.of_atoms(sorted(set(labels)), wanted)
    size = sum((2 * shell[0] + 1) * (len(shell[-1]) - 1) for label in labels for shell in basis[label])
    spin = _spin(wanted, labels, potentials, size, origin)
    resources.require(8 * SCF_MATRICES * size**2, f"The SCF in {size:,} basis functions")
    positions = np.array([position for _, position in given]) / unit
    _check_distances(positions, given, origin, "xyz" if wanted.xyz else "atoms")
    # Older versions knew a molecule by its atoms, and by the names of the rest.
    former = hashlib.sha256((repr(given) + "with core potentials" * bool(potentials)).encode()).hexdigest()
    is_former = earlier is not None and earlier.digest == former
    fitting = fitting_basis(reader, wanted, basis, pyscfs=is_former) if wanted.density_fit else {}
    molecule = Molecule(
        _atoms(labels, positions), basis, potentials, wanted.charge, spin, wanted.x2c, fitting, pinned=pinned
    )
    if symmetry or wanted.symmetry_tolerance:
        numbers = atom_kinds(molecule)
        symmetric = _moved_onto_symmetry(wanted, positions, numbers, unit, reader)
        molecule = replace(molecule, atoms=_atoms(labels, symmetric.positions))
        if symmetry:
            group = same_subgroup(molecule, symmetric, numbers, _subgroup_of(earlier)) if earlier else None
            own = group or _subgroup(molecule, wanted, symmetric, numbers, reader)
            molecule = replace(molecule, group=group or with_pinned_axes(molecule, symmetric, numbers, own))
    return ReadMolecule(molecule, given, former if is_former else None)


def _subgroup_of(earlier: RunRecord) -> Subgroup:
    name = next((name for name in LARGEST if irrep_names(name) == earlier.numbering.names), "C1")
    return Subgroup(name, earlier.axes or [])


def _atoms(labels: list[str], positions: Floats) -> list[Atom]:
    return list(zip(labels, map(tuple, positions.tolist()), strict=True))


def _spin(wanted: MoleculeSettings, labels: list[str], potentials: Functions, size: int, origin: Origin) -> int:
    from pyscf import gto

    if all(map(is_ghost, labels)):
        raise origin.error(("molecule", "xyz" if wanted.xyz else "atoms"), "give at least one atom that is no ghost.")
    electrons = sum(gto.charge(label) - core_electrons(potentials.get(label)) for label in labels) - wanted.charge
    if not 0 < electrons <= 2 * size:
        raise origin.error(
            ("molecule", "charge"), f"it leaves {electrons} electrons for {size} orbitals. Change it, or the basis."
        )
    spin = electrons % 2 if wanted.multiplicity is None else wanted.multiplicity - 1
    if spin > (highest := min(electrons, 2 * size - electrons)) or (spin - electrons) % 2:
        raise origin.error(
            ("molecule", "multiplicity"),
            f"{spin + 1} is impossible for {electrons} electrons in {size} orbitals. Use an "
            f"{'even' if electrons % 2 else 'odd'} one up to {highest + 1}, or check `charge`.",
        )
    return int(spin)


def _check_distances(positions: Floats, given: list[Atom], origin: Origin, key: str) -> None:
    for second in range(1, len(given)):
        distances = np.linalg.norm(positions[:second] - positions[second], axis=1)
        if distances[first := int(distances.argmin())] < GEOMETRY.closest_atoms:
            pair = f"{given[first][0]} and {given[second][0]}, numbers {first + 1} and {second + 1},"
            raise origin.error(("molecule", key), f"the atoms {pair} are in the same place. Move or remove one.")


def _moved_onto_symmetry(
    wanted: MoleculeSettings, positions: Floats, kinds: Ints, unit: float, reader: BasisReader
) -> Symmetric:
    tolerance = (
        GEOMETRY.always_moved if wanted.symmetry_tolerance is None else max(wanted.symmetry_tolerance / unit, 1e-10)
    )
    symmetric = nearest_symmetric(positions, kinds, tolerance)
    if symmetric.moved > GEOMETRY.untold or (wanted.symmetry_tolerance and symmetric.moved > 1e-10):
        distance = f"{symmetric.moved * unit:.1e} {wanted.unit}"
        reader.warnings.append(f"the atoms were moved by up to {distance}, onto the symmetry {symmetric.name}")
    if (near := nearest_symmetric(positions, kinds, GEOMETRY.nearly)).order > symmetric.order:
        reader.warnings.append(
            f"the molecule is {symmetric.name}, but lies within {near.moved * unit:.1e} {wanted.unit} of {near.name}. "
            f"To move it there, set `molecule.symmetry_tolerance: {2 * near.moved * unit:.0e}`"
        )
    return symmetric


def _subgroup(
    molecule: Molecule, wanted: MoleculeSettings, symmetric: Symmetric, kinds: Ints, reader: BasisReader
) -> Subgroup:
    asked, key = wanted.point_group, ("molecule", "point_group")
    name = None if asked.lower() == "auto" else largest_subgroup(asked)
    if name is None and asked.lower() != "auto":
        raise reader.origin.error(key, f"{asked[:20]!r} is no point group. Write one such as C2v, or `auto`.")
    group = choose_subgroup(molecule, symmetric, kinds, name)
    if group is None or not _may_contain(symmetric, asked):
        raise reader.origin.error(
            key,
            f"the atoms have the symmetry {symmetric.name}, which does not contain {asked}. Write `auto`, or move them "
            "onto it with `molecule.symmetry_tolerance`.",
        )
    if name and name.lower() != asked.lower():
        reader.warnings.append(f"{asked} has degenerate irreps, so states are named in its subgroup {name}")
    return group


def _may_contain(symmetric: Symmetric, name: str) -> bool:
    """Whether the molecule has the main axis of the named group."""
    if "oo" in symmetric.name or symmetric.name == "SO3" or name.lower() == "auto":
        return True
    digits = "".join(filter(str.isdecimal, name))
    order = {"T": 3, "O": 4, "I": 5}.get(name[0].upper()) or int(digits or 1) // (1 + (name[0].upper() == "S"))
    rotations = np.trace(symmetric.turns, axis1=1, axis2=2)[np.linalg.det(symmetric.turns) > 0]
    return "oo" not in name.lower() and bool(np.isclose(rotations, 1 + 2 * np.cos(2 * np.pi / max(order, 1))).any())
