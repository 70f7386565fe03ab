"""Three functions of PySCF go past the solver to its vector. They are wrapped, and change only for our vectors."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import numpy as np
from pyscf import fci, lib, mcscf, symm
from pyscf.mcscf import df
from pyscf.mrpt.nevpt2 import NEVPT

from ..errors import InputError
from ..input.atomic_integrals import MeanFieldIntegrals
from ..method.nevpt2 import Request, Unfinished, default_error, denominator_warning, nevpt2
from ..model.molecular import MolecularOrbitals
from .answers import Answers, spin_square
from .vectors import Vector, restored


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(lambda *arguments, **options: wrapper(original, *arguments, **options)))


def install() -> None:
    """Wrap PySCF's NEVPT2, `spin_square0` and `dump_mcscf`, so that they take our vectors."""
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


def _orbitals(calculation: Any, vector: Vector) -> MolecularOrbitals:
    """Those that the vector was solved in."""
    molecule, coefficients, n_closed = calculation.mol, np.array(calculation.mo_coeff), calculation.ncore
    active, irreps = list(range(n_closed, n_closed + calculation.ncas)), np.zeros(coefficients.shape[1], np.uint8)
    if vector.turn is not None:
        coefficients[:, active] = coefficients[:, active] @ vector.turn.T
    if molecule.symmetry:
        with suppress(ValueError):  # the orbitals break it
            irreps[:] = symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, coefficients) % 10
    return MolecularOrbitals(coefficients, irreps, list(range(n_closed)), active)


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
    resources, orbitals = solver._resources, _orbitals(calculation, vector)
    mean_field = casci._scf
    # After approx_hessian, `with_df` has fitted only the steps of CASSCF, and not its energy.
    is_fitted = isinstance(casci, df._DFCAS) and casci.with_df
    if is_fitted and getattr(mean_field, "with_df", None) is not casci.with_df:
        mean_field = mean_field.density_fit(with_df=casci.with_df)
    error = default_error(solver.cmin, vector.wave.space) if solver.nevpt2_error is None else solver.nevpt2_error
    with resources.in_use():
        atomic = MeanFieldIntegrals(mean_field, resources.alone(), casci.get_hcore())
        found = nevpt2(vector.wave, 0, atomic, orbitals, Unfinished(Request(error)), resources)
    for name, energy in found.classes.items():
        lib.logger.note(calculation, "%-5s E = %.14f", name, energy)
    lib.logger.note(calculation, "Nevpt2 Energy = %.15f +- %.1e", found.energy, found.error)
    if warning := denominator_warning(found):
        resources.listener.warn(warning)
    calculation._keys = calculation._keys | {"e_classes", "e_corr_error"}
    calculation.e_corr, calculation.e_corr_error, calculation.e_classes = found.energy, found.error, found.classes
    return found.energy
