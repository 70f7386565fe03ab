"""`export --trexio`: one root with its integrals and, for a molecule, all that quantum Monte Carlo needs."""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Icipt2Error
from ..model.arrays import Floats
from ..model.cholesky import cholesky_vectors, repulsion_from
from ..model.determinants import Expansion
from ..model.integrals import Integrals, packed_row
from ..model.space import WaveFunction
from ..runtime.resources import Resources
from ..version import VERSION
from .atomic import replacing

INTEGRALS_AT_ONCE = 1 << 20
CHOLESKY_TOLERANCE = 1e-8  # Eh


@dataclass(frozen=True)
class Contents:
    """What goes into a TREXIO file. `occupations` are those of the wave function's orbitals.

    `integrals` and `labels` are over `n_closed` doubly occupied orbitals, the wave function's, and virtual ones.
    """

    wave: WaveFunction
    integrals: Integrals
    labels: list[str]
    occupations: Floats
    n_closed: int = 0
    molecule: Any = None
    coefficients: Floats | None = None


def write_trexio(path: Path, contents: Contents, resources: Resources) -> None:
    """Write one root as CSFs and as determinants, with its integrals and any molecule."""
    import trexio

    wave, n_closed, n = contents.wave, contents.n_closed, contents.integrals.n_orbitals
    resources.require(Expansion.bytes_for(wave.space), "Expanding the CSFs in determinants")
    expansion = Expansion.of(wave.space, n_closed=n_closed)
    electrons = 2 * n_closed + int(wave.space.occupations(slice(1)).sum())
    n_virtual, words = n - n_closed - wave.space.n_orbitals, -(-n // 64)
    by_spin = expansion.strings.reshape(len(expansion.strings), 2, -1)
    strings = np.pad(by_spin, ((0, 0), (0, 0), (0, words - by_spin.shape[2]))).reshape(len(by_spin), -1)
    fields = {
        "pbc_periodic": 0,
        "state_num": 1,
        "state_id": 0,
        "state_label": ["Selected CI"],
        "metadata_code_num": 1,
        "metadata_code": [f"icipt2 {VERSION}"],
        "nucleus_repulsion": contents.integrals.core_energy,
        "electron_up_num": (electrons + wave.space.spin) // 2,
        "electron_dn_num": (electrons - wave.space.spin) // 2,
        "state_energy": float(wave.energies[0]),
        "mo_num": n,
        "mo_type": "Selected CI",
        "mo_class": ["Core"] * n_closed + ["Active"] * wave.space.n_orbitals + ["Virtual"] * n_virtual,
        "mo_occupation": np.concatenate([[2.0] * n_closed, contents.occupations, [0.0] * n_virtual]),
        "mo_spin": [0] * n,
        "mo_symmetry": contents.labels,
        "mo_1e_int_core_hamiltonian": contents.integrals.one_electron,
        "csf_num": len(wave.space),
    }
    if contents.molecule is not None and contents.coefficients is not None:
        fields |= _nuclei(contents.molecule) | _basis(contents.molecule, contents.coefficients)
        fields |= _potentials(contents.molecule)
    # The library writes only by name, and adds to what exists.
    with tempfile.TemporaryDirectory(dir=path.resolve().parent) as folder:
        try:
            with trexio.File(scratch := str(Path(folder, "export.h5")), "w", trexio.TREXIO_HDF5) as file:
                for name, value in fields.items():
                    getattr(trexio, f"write_{name}")(file, value)
                _write_repulsion(trexio, file, contents.integrals)
                _write_cholesky(trexio, file, contents.integrals)
                count, pairs = len(expansion.strings), np.transpose([expansion.csfs, expansion.determinants])
                trexio.write_determinant_list(file, 0, count, strings.view(np.int64))
                trexio.write_determinant_coefficient(file, 0, count, expansion.from_csfs(wave.coefficients[0]))
                trexio.write_csf_coefficient(file, 0, len(wave.space), wave.coefficients[0])
                trexio.write_csf_det_coefficient(file, 0, len(pairs), pairs.astype(np.int32, "C"), expansion.overlaps)
        except trexio.Error as error:
            raise Icipt2Error(f"{path} could not be written ({error}). Check the folder and its free space.") from None
        with open(scratch, "rb") as finished, replacing(path) as stream:
            shutil.copyfileobj(finished, stream)


def _write_repulsion(library: Any, file: Any, integrals: Integrals) -> None:
    """Each distinct integral once."""
    (high, low), written = np.tril_indices(integrals.n_orbitals), 0
    step = max(1, INTEGRALS_AT_ONCE // len(high))
    for start in range(0, len(high), step):
        pairs = np.arange(start, min(start + step, len(high)))
        values = np.concatenate([packed_row(integrals.two_electron, pair) for pair in pairs.tolist()])
        kept = np.flatnonzero(np.abs(values) > 1e-15)
        row, column = (each[kept] for each in np.nonzero(np.arange(len(high)) <= pairs[:, None]))
        indices = np.transpose([high[pairs[row]], high[column], low[pairs[row]], low[column]])
        if len(kept):
            library.write_mo_2e_int_eri(file, written, len(kept), indices.astype(np.int32, "C"), values[kept])
        written += len(kept)


def _write_cholesky(library: Any, file: Any, integrals: Integrals) -> None:
    """Both triangles of each vector. A repulsion that is not positive, as in some models, has no vectors."""
    vectors = cholesky_vectors(integrals, CHOLESKY_TOLERANCE)
    if not len(vectors) or np.abs(repulsion_from(vectors) - integrals.two_electron).max() > 10 * CHOLESKY_TOLERANCE:
        return
    library.write_mo_2e_int_eri_cholesky_num(file, len(vectors))
    written = 0
    for p, pairs in enumerate(integrals.pair_index):
        q, k = np.nonzero(np.abs(values := vectors[:, pairs].T) > 1e-15)
        if len(q):
            indices = np.transpose([np.full(len(q), p), q, k]).astype(np.int32, "C")
            library.write_mo_2e_int_eri_cholesky(file, written, len(q), indices, values[q, k])
        written += len(q)


def _nuclei(molecule: Any) -> dict[str, Any]:
    return {
        "nucleus_num": molecule.natm,
        "nucleus_charge": molecule.atom_charges().astype(float),
        "nucleus_coord": molecule.atom_coords(),
        "nucleus_label": [molecule.atom_pure_symbol(atom).replace("GHOST-", "X-") for atom in range(molecule.natm)],
        "nucleus_point_group": molecule.groupname,
    }


def _basis(molecule: Any, coefficients: Floats) -> dict[str, Any]:
    """A shell for each contraction. Its solid harmonics have Racah's norm, and the order 0, +1, -1, +2 and so on."""
    from pyscf import gto

    shells = [
        (molecule.bas_atom(shell), molecule.bas_angular(shell), molecule.bas_exp(shell)[own != 0], own[own != 0])
        for shell in range(molecule.nbas)
        for own in molecule.bas_ctr_coeff(shell).T
    ]
    atoms, momenta, exponents, contractions = zip(*shells, strict=True)
    sizes = 2 * np.array(momenta) + 1
    # PySCF has m from -l to l, but p as x, y, z.
    within = ([2, 0, 1] if l == 1 else sorted(range(2 * l + 1), key=lambda at: (abs(at - l), -at)) for l in momenta)
    order = np.concatenate([start + np.array(own) for start, own in zip(sizes.cumsum() - sizes, within, strict=True)])
    norms = [
        gto.gto_norm(l, own) * np.sqrt((2 * l + 1) / (4 * np.pi)) for l, own in zip(momenta, exponents, strict=True)
    ]
    return {
        "basis_type": "Gaussian",
        "basis_shell_num": len(shells),
        "basis_prim_num": sum(map(len, exponents)),
        "basis_nucleus_index": list(map(int, atoms)),
        "basis_shell_ang_mom": list(map(int, momenta)),
        "basis_shell_factor": np.ones(len(shells)),
        "basis_r_power": [0] * len(shells),
        "basis_shell_index": np.repeat(range(len(shells)), list(map(len, exponents))),
        "basis_exponent": np.concatenate(exponents),
        "basis_coefficient": np.concatenate(contractions),
        "basis_prim_factor": np.concatenate(norms),
        "ao_cartesian": 0,
        "ao_num": len(order),
        "ao_shell": np.repeat(range(len(shells)), sizes),
        "ao_normalization": np.ones(len(order)),
        "ao_1e_int_overlap": molecule.intor("int1e_ovlp")[np.ix_(order, order)],
        "mo_coefficient": np.ascontiguousarray(coefficients[order].T),
    }


def _potentials(molecule: Any) -> dict[str, Any]:
    """Their scalar parts. The local channel has the angular momentum above the highest of the others."""
    from pyscf import gto

    if not molecule.has_ecp():
        return {}
    rows = molecule._ecpbas[molecule._ecpbas[:, gto.SO_TYPE_OF] == 0]
    local = [int(rows[rows[:, gto.ATOM_OF] == atom, gto.ANG_OF].max(initial=-1)) + 1 for atom in range(molecule.natm)]
    terms = [
        (
            row[gto.ATOM_OF],
            local[row[gto.ATOM_OF]] if row[gto.ANG_OF] < 0 else row[gto.ANG_OF],
            row[gto.RADI_POWER] - 2,
            float(molecule._env[row[gto.PTR_EXP] + at]),
            float(molecule._env[row[gto.PTR_COEFF] + at]),
        )
        for row in rows.tolist()
        for at in range(row[gto.NPRIM_OF])
    ]
    names = "nucleus_index", "ang_mom", "power", "exponent", "coefficient"
    return {
        "ecp_num": len(terms),
        "ecp_max_ang_mom_plus_1": local,
        "ecp_z_core": [int(molecule.atom_nelec_core(atom)) for atom in range(molecule.natm)],
    } | {f"ecp_{name}": list(column) for name, column in zip(names, zip(*terms, strict=True), strict=True)}
