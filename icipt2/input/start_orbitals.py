"""`molecule.start`: the orbitals from which an active space is cut, and with which CASSCF begins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Icipt2Error, InputError
from ..files.molden_input import MoldenFile
from ..method.tracking import diagonalize_in_blocks
from ..model.arrays import Bytes, Floats
from .projection import adapted_in_turn, carried_orbitals
from .scf import converge, solve_scf
from .settings import MoleculeSettings
from .stability import MAX_DESCENTS, instability, without_symmetry
from .subgroups import irrep_names
from .yaml_input import Origin

INTEGER = 1e-4  # a natural occupation this near to 0 or 2 does not define its orbital, and the Fock matrix does
LINEARLY_DEPENDENT = 1e-7  # an eigenvalue of the overlap
MOST_CHARGE = 4.5  # by which a file of another ion may differ from the molecule
POORLY_HELD = 0.8  # of an occupied orbital of a file, in the molecule's basis


@dataclass(frozen=True)
class StartOrbitals:
    """Orbitals with the fullest first. `filling` has 2, 1 or 0 electrons for each, and `fock` is over them."""

    coefficients: Floats
    irreps: Bytes
    filling: Floats
    fock: Floats
    energy: float | None = None
    warnings: tuple[str, ...] = ()


def irreps_of(built: Any, orbitals: Floats) -> Bytes:
    """Return the irrep that holds most of each orbital. A later check tests whether that is all of it."""
    if not built.symmetry:
        return np.zeros(orbitals.shape[1], np.uint8)
    covariant = built.intor("int1e_ovlp") @ orbitals
    weights = [(block.T @ orbitals * (block.T @ covariant)).sum(axis=0) for block in built.symm_orb]
    numbers = irrep_names(built.groupname)
    irreps: Bytes = np.array([numbers[name] for name in built.irrep_name], np.uint8)[np.argmax(weights, axis=0)]
    return irreps


def start_orbitals(mean_field: Any, wanted: MoleculeSettings, file: MoldenFile | None, origin: Origin) -> StartOrbitals:
    """Return the orbitals that `start` names. `mean_field` is the molecule's RHF or ROHF, not yet run."""
    if file:
        return _from_file(mean_field, file)
    is_hartree_fock = wanted.start in ("rhf", "uhf")
    solved = solve_scf(mean_field if is_hartree_fock else _kohn_sham(mean_field, wanted, origin), wanted, origin)
    if wanted.start == "uhf":
        return _natural(solved)
    # The test costs many times the SCF, whose orbitals CASSCF only starts from.
    warning = instability(solved) if is_hartree_fock and wanted.orbitals != "casscf" else None
    irreps, fock = irreps_of(solved.mol, solved.mo_coeff), np.diag(solved.mo_energy)
    return StartOrbitals(
        solved.mo_coeff, irreps, solved.mo_occ, fock, float(solved.e_tot), (warning,) if warning else ()
    )


def _kohn_sham(mean_field: Any, wanted: MoleculeSettings, origin: Origin) -> Any:
    """Return restricted Kohn-Sham theory with the same Hamiltonian."""
    from pyscf import dft

    try:
        is_known = any(dft.libxc.parse_xc(wanted.start)[0][:2]) or len(dft.libxc.parse_xc(wanted.start)[1])
    except (KeyError, ValueError, IndexError, NotImplementedError, AssertionError):
        is_known = False
    if not is_known:
        raise origin.error(
            ("molecule", "start"),
            f"{wanted.start!r} is no functional that PySCF knows. Write rhf, uhf, one such as b3lyp, or {{file: ...}}.",
        )
    own = dft.RKS(mean_field.mol, xc=wanted.start)
    own = own.density_fit(with_df=mean_field.with_df) if getattr(mean_field, "with_df", None) else own
    return (own.x2c() if wanted.x2c else own).set(callback=mean_field.callback)


def _natural(restricted: Any) -> StartOrbitals:
    """Return the natural orbitals of the stable UHF that a restricted solution leads to, adapted to the irreps.

    The UHF may break the point group, as that of a stretched bond must.
    """
    built, basis, filling = restricted.mol, restricted.mo_coeff, restricted.mo_occ
    unrestricted = without_symmetry(restricted).to_uhf().set(callback=restricted.callback)
    density = np.array([basis * (filling > least) @ basis.T for least in (0, 1)])
    for _ in range(MAX_DESCENTS + 1):
        converge(unrestricted, density)
        if not unrestricted.converged:
            raise Icipt2Error("the molecule's UHF did not converge. Try another `molecule.start`.")
        if (turned := _downhill(unrestricted)) is None:
            break
        density = unrestricted.make_rdm1(turned, unrestricted.mo_occ)
    irreps, covariant = irreps_of(built, basis).astype(np.int64), restricted.get_ovlp() @ basis
    occupations, turn = diagonalize_in_blocks(covariant.T @ unrestricted.make_rdm1().sum(axis=0) @ covariant, irreps)
    fock = turn.T @ basis.T @ np.mean(unrestricted.get_fock(), axis=0) @ basis @ turn
    # From 0: full, and by energy; partly filled, and by occupation; empty, and by energy.
    parts = (occupations < 2 - INTEGER).astype(int) + (occupations < INTEGER)
    levels = np.where(parts == 1, np.rint(occupations / INTEGER) + 3, parts).astype(np.int64)
    energies, canonical = diagonalize_in_blocks(fock, 8 * levels + irreps)
    order = np.lexsort((energies.round(8), -levels * (parts == 1), parts))
    canonical = canonical[:, order]
    facts = filling, canonical.T @ fock @ canonical, float(unrestricted.e_tot)
    return StartOrbitals(basis @ turn @ canonical, irreps[order].astype(np.uint8), *facts)


def _downhill(unrestricted: Any) -> Floats | None:
    """Return the orbitals turned along the lowest mode of the UHF Hessian, or None if that is not negative.

    PySCF's own test starts from equal alpha and beta rotations, and may never try opposite ones.
    """
    from pyscf import lib
    from pyscf.soscf.newton_ah import gen_g_hop_uhf

    if all(own.all() or not own.any() for own in unrestricted.mo_occ):
        return None
    _, times, diagonal = gen_g_hop_uhf(unrestricted, unrestricted.mo_coeff, unrestricted.mo_occ, with_symmetry=False)
    start = np.random.default_rng(0).standard_normal(len(diagonal)) / (0.1 + np.abs(diagonal)) ** 4
    value, mode = lib.davidson(times, start, lambda slopes, *_: slopes / (0.1 + np.abs(diagonal)), tol=1e-6)
    if value > -1e-4:
        return None
    second_order = unrestricted.newton()
    rotation = second_order.update_rotate_matrix(0.8 * mode, unrestricted.mo_occ)
    return np.asarray(second_order.rotate_mo(unrestricted.mo_coeff, rotation))


def _adapted_basis(built: Any) -> Floats:
    """Return orthonormal functions of one irrep each that span the basis."""
    overlap, columns = built.intor("int1e_ovlp"), []
    for block in built.symm_orb if built.symmetry else [np.eye(built.nao)]:
        values, vectors = np.linalg.eigh(block.T @ overlap @ block)
        columns.append(block @ vectors[:, values > LINEARLY_DEPENDENT] / np.sqrt(values[values > LINEARLY_DEPENDENT]))
    return np.hstack(columns)


def _from_file(mean_field: Any, file: MoldenFile) -> StartOrbitals:
    """Return the file's orbitals by falling occupation and then by energy, and canonical ones for any that it lacks."""
    built, basis = mean_field.mol, _adapted_basis(mean_field.mol)
    irreps, order = irreps_of(built, basis), np.lexsort((file.energies, -file.occupations.round(6)))
    given = basis.T @ built.intor("int1e_ovlp") @ carried_orbitals(file, built)[:, order]
    known, kept = adapted_in_turn(given, irreps)
    filling = np.sum([np.arange(len(irreps)) < count for count in built.nelec], axis=0).astype(float)
    n_occupied, held = np.count_nonzero(filling), (given**2).sum(axis=0)
    if len(kept) < n_occupied or not kept[:n_occupied].all():
        raise InputError(
            f"{file.path}: its orbitals do not give the {n_occupied} occupied ones of the molecule. Use a file with "
            "the same core potentials, and with all occupied orbitals."
        )
    counted, least, warnings = file.occupations.sum(), held[:n_occupied].min(), []
    if least < POORLY_HELD:
        warnings.append(f"the basis holds only {least:.0%} of an occupied orbital of {file.path}")
    if counted and round(counted) != built.nelec[0] and abs(counted - built.nelectron) > MOST_CHARGE:
        warnings.append(
            f"{file.path} has {counted:.0f} electrons and the molecule {built.nelectron}. If its core potentials are "
            "others, the active space has the wrong orbitals: see them with `icipt2 check`"
        )
    density = basis @ known[:, :n_occupied] * filling[:n_occupied] @ (basis @ known[:, :n_occupied]).T
    coulomb, exchange = mean_field.get_jk(built, density)
    fock = basis.T @ (mean_field.get_hcore() + coulomb - exchange / 2) @ basis
    weights, rest = diagonalize_in_blocks(known @ known.T, irreps.astype(np.int64))
    rest, rest_irreps = rest[:, weights < 0.5], irreps[weights < 0.5].astype(np.int64)
    energies, canonical = diagonalize_in_blocks(rest.T @ fock @ rest, rest_irreps)
    turn = np.hstack([known, (rest @ canonical)[:, np.argsort(energies.round(8), kind="stable")]])
    own_irreps = irreps[np.abs(turn).argmax(axis=0)]
    return StartOrbitals(basis @ turn, own_irreps, filling, turn.T @ fock @ turn, None, tuple(warnings))
