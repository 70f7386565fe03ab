"""Three functions of PySCF go past the solver to its vector. They are wrapped, and change only for our vectors."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from pyscf import fci, lib, mcscf, symm
from pyscf.mrpt.nevpt2 import NEVPT

from ..errors import InputError
from ..input.atomic_integrals import MeanFieldIntegrals
from ..method.nevpt2 import default_error, denominator_warning, nevpt2
from ..model.molecular import MolecularOrbitals
from .answers import Answers, spin_square
from .vectors import Vector, restored


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(lambda *arguments, **options: wrapper(original, *arguments, **options)))


def install() -> None:
    _wrap(NEVPT, "kernel", _nevpt)
    _wrap(fci.spin_op, "spin_square0", _spin_square)
    _wrap(mcscf.chkfile, "dump_mcscf", _dump)


def _spin_square(original: Callable[..., Any], fcivec: Any, *arguments: Any, **options: Any) -> Any:
    if isinstance(fcivec, list | tuple) and any(isinstance(each, Vector) for each in fcivec):
        raise InputError("mcscf.spin_square takes one root. Give it ci=mc.ci[root].")
    return spin_square(own) if isinstance(own := restored(fcivec), Vector) else original(fcivec, *arguments, **options)


def _dump(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    def packed(vector: Any) -> Any:
        if isinstance(vector, list | tuple) and any(isinstance(each, Vector) for each in vector):
            return list(map(packed, vector))
        return vector.packed() if isinstance(vector, Vector) else vector

    return original(*map(packed, arguments), **{name: packed(value) for name, value in options.items()})


def _irreps(calculation: Any) -> Any:
    molecule, coefficients = calculation.mol, np.asarray(calculation.mo_coeff)
    try:
        labels = (
            symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, coefficients)
            if molecule.symmetry
            else 0
        )
    except ValueError:  # the orbitals break the symmetry
        labels = 0
    return (np.zeros(coefficients.shape[1], int) + labels) % 10


def _nevpt(original: Callable[..., Any], calculation: Any) -> Any:
    solver, casci = calculation.fcisolver, calculation._mc
    if not any(isinstance(each, Answers) for each in [solver, *getattr(solver, "fcisolvers", [])]):
        return original(calculation)
    vectors = restored(calculation.ci)
    vectors = list(vectors) if isinstance(vectors, list | tuple) else [vectors]
    if not 0 <= calculation.root < len(vectors) or not isinstance(
        vector := restored(vectors[calculation.root]), Vector
    ):
        raise InputError(f"NEVPT needs root {calculation.root} of a finished CASCI or CASSCF. Run that first.")
    if getattr(casci, "frozen", None) is not None:
        raise InputError("NEVPT takes no `frozen` orbitals. Run a CASCI in the same orbitals, and give it that.")
    solver = solver if isinstance(solver, Answers) else solver.fcisolvers[0]
    resources, n_closed = solver._resources, calculation.ncore
    active = list(range(n_closed, n_closed + calculation.ncas))
    orbitals = MolecularOrbitals(
        np.array(calculation.mo_coeff), _irreps(calculation).astype(np.uint8), list(range(n_closed)), active
    )
    if vector.turn is not None:
        orbitals = orbitals.with_active_turned(list(range(len(active))), vector.turn.T)
    mean_field = casci._scf
    if getattr(casci, "with_df", None) and getattr(mean_field, "with_df", None) is not casci.with_df:
        mean_field = mean_field.density_fit(with_df=casci.with_df)
    error = default_error(solver.cmin, vector.wave.space) if solver.nevpt2_error is None else solver.nevpt2_error
    with resources.in_use():
        found = nevpt2(
            vector.wave, MeanFieldIntegrals(mean_field, resources, casci.get_hcore()), orbitals, error, 0, resources
        )
    for name, energy in found.classes.items():
        lib.logger.note(calculation, "%-5s E = %.14f", name, energy)
    lib.logger.note(calculation, "Nevpt2 Energy = %.15f +- %.1e", found.energy, found.error)
    if doubt := denominator_warning(found):
        resources.listener.warn(doubt)
    calculation._keys = calculation._keys | {"e_classes", "e_corr_error"}
    calculation.e_corr, calculation.e_corr_error, calculation.e_classes = found.energy, found.error, found.classes
    return found.energy
