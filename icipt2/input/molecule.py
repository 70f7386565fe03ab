"""Integrals from a `molecule:` section, through PySCF's RHF or ROHF."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ..errors import Icipt2Error
from ..files.record import RunRecord
from ..model.arrays import Bytes, Floats
from ..model.molecular import MolecularOrbitals
from ..model.source import Source
from ..model.symmetry import Numbering
from ..model.units import format_axes
from ..runtime.resources import Resources
from .active_space import by_number, by_projection, check_size
from .geometry import blaming, mean_field_of, read_atoms
from .settings import MoleculeSettings, Settings
from .spin_orbit_integrals import check_potentials
from .stability import descend, instability
from .yaml_input import Origin

# In the other groups no irrep changes its name when the axes trade places.
GROUPS_WITH_AXES = ("C2v", "D2", "D2h")


def build_molecule(settings: Settings, origin: Origin, resources: Resources, earlier: RunRecord | None) -> Source:
    """With the orbitals of an earlier run of the same molecule, the SCF is skipped."""
    wanted, mean_field = settings.molecule, mean_field_of(settings, origin, resources.memory)
    assert wanted is not None
    from .atomic_integrals import MeanFieldIntegrals, pyscf_threads

    molecule, doubts, scf_energy = mean_field.mol, list[str](), None
    check_size(wanted, molecule, origin)
    if settings.spin_orbit:
        check_potentials(molecule, origin)
    projected = bool(wanted.active and wanted.active.atomic)
    with pyscf_threads(resources):
        if earlier and _orthonormal(earlier.molecular_orbitals, mean_field.get_ovlp()):
            coefficients, n_closed, size = earlier.molecular_orbitals, earlier.n_closed, len(earlier.irreps)
        else:
            mean_field.callback = lambda _: resources.communicator.check_stop()
            _converge(mean_field, wanted, origin)
            mean_field = descend(mean_field) if wanted.stabilize else mean_field
            scf_energy = float(mean_field.e_tot)
            # The test costs many times the SCF, whose orbitals CASSCF only starts from.
            doubts += filter(None, [None if settings.is_casscf else instability(mean_field)])
            order = np.lexsort((mean_field.mo_energy.round(8), -mean_field.mo_occ))
            coefficients = mean_field.mo_coeff[:, order]
            if projected:
                mean_field.set(
                    mo_coeff=coefficients, mo_occ=mean_field.mo_occ[order], mo_energy=mean_field.mo_energy[order]
                )
                coefficients, n_closed, size = by_projection(wanted, mean_field, origin)
    assert coefficients is not None
    if projected:
        closed, active = list(range(n_closed)), list(range(n_closed, n_closed + size))
    else:
        closed, active = by_number(wanted, molecule.nelectron, coefficients.shape[1])
    irreps, names = _irreps(molecule, coefficients, origin)
    orbitals, axes = MolecularOrbitals(np.array(coefficients), irreps, closed, active), None
    if molecule.symmetry and molecule.groupname != "C1":
        axes = (np.round(molecule._symm_axes, 6) + 0.0).tolist()
        if molecule.groupname in GROUPS_WITH_AXES and not np.allclose(np.abs(axes), np.eye(3), atol=1e-4):
            doubts.append(
                f"irreps of {molecule.groupname} refer to the axes {format_axes(axes)}, which are not the input's. "
                "Check the names against these, or turn the molecule, or set `molecule.point_group`"
            )
    n_pairs, atoms = (molecule.nelectron - molecule.spin) // 2, read_atoms(wanted, origin)
    return Source(
        "the molecule's SCF",
        orbitals.hamiltonian(MeanFieldIntegrals(mean_field, resources)),
        molecule.nelectron - 2 * len(closed),
        molecule.spin,
        int(np.bitwise_xor.reduce(irreps[n_pairs : n_pairs + molecule.spin])),
        Numbering(1, names),
        tuple(doubts),
        # Without core potentials it is the digest that checkpoints of format 1 hold.
        digest=hashlib.sha256((repr(atoms) + "with core potentials" * bool(molecule.ecp)).encode()).hexdigest(),
        orbitals=orbitals,
        scf_energy=scf_energy,
        axes=axes,
    )


def _irreps(molecule: Any, orbitals: Floats, origin: Origin) -> tuple[Bytes, dict[str, int]]:
    """Of the orbitals, and by name; in Molpro's numbering, as in most FCIDUMP files."""
    from pyscf import symm

    if not molecule.symmetry:
        return np.zeros(orbitals.shape[1], np.uint8), {}
    molpro = np.array(symm.param.IRREP_ID_MOLPRO[molecule.groupname], np.uint8) - 1
    names = {name: int(molpro[number]) for name, number in symm.param.IRREP_ID_TABLE[molecule.groupname].items()}
    with blaming(origin):
        return molpro[symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, orbitals)], names


def _orthonormal(orbitals: Floats | None, overlap: Floats) -> bool:
    if orbitals is None or len(orbitals) != len(overlap):
        return False
    return bool(np.allclose(orbitals.T @ overlap @ orbitals, np.eye(orbitals.shape[1]), atol=1e-7))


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
    with blaming(origin, *(["occupations"] if wanted.occupations else [])):
        mean_field.kernel()
        if not mean_field.converged:  # as is common with transition metals
            second_order = mean_field.newton().run(mean_field.mo_coeff, mean_field.mo_occ, max_cycle=50)
            for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
                setattr(mean_field, name, getattr(second_order, name))
    if not mean_field.converged:
        raise Icipt2Error("the molecule's SCF did not converge. Set `molecule.occupations`, or bring an FCIDUMP file.")
