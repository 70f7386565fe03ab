"""Whether a molecule's SCF is a minimum. An active space or a frozen core made from a saddle point can be poor."""

from __future__ import annotations

from typing import Any

import numpy as np

# Restarts from an unstable solution; each costs about one SCF.
MAX_DESCENTS = 4
# A solution must be lower by this many Eh to be named. Many open shells gain a little by breaking symmetry.
LOWER, LOWER_IF_BROKEN = 1e-5, 5e-3


def descend(mean_field: Any) -> Any:
    """Return the SCF that following its instabilities leads to, within its point group; itself if it has none."""
    for _ in range(MAX_DESCENTS):
        if (lower := _lower_solution(mean_field)) is None:
            break
        mean_field = lower
    return mean_field


def _lower_solution(mean_field: Any) -> Any:
    from pyscf.lib.exceptions import LinearDependencyError

    irreps = mean_field.get_orbsym() if mean_field.mol.symmetry else np.zeros(len(mean_field.mo_occ))
    # One electron's solution is exact, and where each irrep has one occupation no rotation changes anything.
    if mean_field.mol.nelectron == 1 or len(set(zip(irreps, mean_field.mo_occ, strict=True))) == len(set(irreps)):
        return None
    try:
        orbitals, _, stable, _ = mean_field.stability(return_status=True)
        if stable:
            return None
        lower = mean_field.copy().newton()
        lower.kernel(orbitals, mean_field.mo_occ)
    except (LinearDependencyError, np.linalg.LinAlgError):  # the gradient vanishes exactly, and PySCF has no start
        return None
    return lower.undo_soscf() if lower.converged and lower.e_tot < mean_field.e_tot - LOWER else None


def without_symmetry(mean_field: Any) -> Any:
    """Return the same RHF or ROHF solution in a molecule that has no point group."""
    molecule = mean_field.mol.copy()
    molecule.build(symmetry=False, symmetry_subgroup=None)
    fitting = getattr(mean_field, "with_df", None)
    free = molecule.RHF().density_fit(with_df=fitting) if fitting else molecule.RHF()
    free = free.x2c() if getattr(mean_field, "with_x2c", None) else free
    shared = ("mo_occ", "mo_energy", "e_tot", "conv_tol", "chkfile", "_eri")
    return free.set(mo_coeff=mean_field.mo_coeff.copy(), **{name: getattr(mean_field, name) for name in shared})


def instability(mean_field: Any) -> str | None:
    """Return a warning that names a lower SCF solution, or None. Occupations in the input are taken as meant."""
    lower, cure = descend(mean_field), "`molecule.stabilize: true`"
    if lower is mean_field and mean_field.mol.symmetry and not mean_field.irrep_nelec:
        broken = descend(without_symmetry(mean_field))
        if broken.e_tot < mean_field.e_tot - LOWER_IF_BROKEN:
            lower, cure = broken, f"{cure} with `symmetry: false`, or try other `molecule.occupations`"
    if lower is mean_field:
        return None
    return (
        f"the molecule's SCF at {mean_field.e_tot:.6f} Eh is unstable: another solution lies at {lower.e_tot:.6f} Eh. "
        f"An active space or frozen core depends on the choice. To start from the lower one, set {cure}"
    )
