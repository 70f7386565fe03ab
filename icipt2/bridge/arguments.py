"""What PySCF means by the arguments and attributes that it gives a solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, symm

from ..errors import InputError
from ..method.properties.axial import axial_generator
from ..model.arrays import Floats, Ints
from ..model.integrals import Integrals
from ..model.symmetry import NOISE, largest_forbidden

LINEAR_GROUPS = ("Dooh", "Coov")


@dataclass(frozen=True)
class Axis:
    """A linear molecule's Lz over the active orbitals, as in method.properties.axial, and the |Lz| that is `wanted`."""

    generator: Floats
    momenta: Ints
    wanted: int


def _is_given(orbsym: Any) -> bool:
    return orbsym is not None and len(orbsym) > 0


def read_integrals(h1e: Any, eri: Any, norb: int, ecore: float, orbsym: Any) -> Integrals:
    """Return PySCF's arrays as Integrals, or refuse them if they are complex or contradict `orbsym`."""
    if np.iscomplexobj(h1e) or np.iscomplexobj(eri) or np.shape(h1e) != (norb, norb):
        raise InputError("FCISolver needs real, restricted orbitals: use it with CASCI or CASSCF, not UCASSCF.")
    irreps = (np.array(orbsym) % 10 if _is_given(orbsym) else np.zeros(norb)).astype(np.uint8)
    integrals = Integrals(float(ecore), np.array(h1e, float), ao2mo.restore(8, np.asarray(eri), norb).ravel(), irreps)
    if len(irreps) != norb or largest_forbidden(integrals, irreps)[0] > NOISE:
        raise InputError(
            "FCISolver.orbsym contradicts the integrals. Correct it, or build the molecule without symmetry."
        )
    return integrals


def read_spin(solver: Any, nelec: Any) -> tuple[int, int]:
    """Return 2S and 2M. As in PySCF, `spin` overrides the split of `nelec`, and `fix_spin_` can raise S."""
    electrons = int(np.sum(nelec))
    excess = solver.spin if solver.spin is not None else electrons % 2 if np.ndim(nelec) == 0 else nelec[0] - nelec[1]
    if (square := getattr(solver, "ss_value", None)) is None:
        return int(abs(excess)), int(excess)
    spin = round(np.sqrt(1 + 4 * max(square, 0)) - 1)
    if abs(spin * (spin + 2) / 4 - square) > 1e-3 or spin < abs(excess) or (spin - electrons) % 2:
        raise InputError(
            f"fix_spin_ asks for S(S + 1) = {square}, which {electrons} electrons with 2M = {excess} cannot have. "
            "Change `ss` or `nelec`."
        )
    return int(spin), int(excess)


def _irrep_id(mol: Any, wfnsym: int | str) -> int:
    try:
        return int(symm.irrep_name2id(mol.groupname, wfnsym) if isinstance(wfnsym, str) else wfnsym)
    except (AttributeError, KeyError, ValueError, RuntimeError):
        raise InputError(
            f"wfnsym {wfnsym!r} is no irrep of the solver's molecule. Correct it, or give FCISolver the molecule."
        ) from None


def read_irrep(mol: Any, orbsym: Any, wfnsym: int | str | None) -> int | None:
    """Return the wanted irrep in D2h or a subgroup. Like PySCF, a solver without `orbsym` ignores `wfnsym`."""
    return _irrep_id(mol, wfnsym) % 10 if wfnsym is not None and _is_given(orbsym) else None


def read_axis(mol: Any, orbsym: Any, wfnsym: int | str | None, integrals: Integrals) -> Axis | None:
    """Return the angular momentum about a linear molecule's axis, or None unless `wfnsym` names an Lz."""
    if wfnsym is None or not _is_given(orbsym):
        return None
    label = _irrep_id(mol, wfnsym)
    linear = getattr(mol, "groupname", None) in LINEAR_GROUPS if mol else max(label, *orbsym) >= 10
    momenta = np.array([symm.basis.linearmole_irrep2momentum(int(irrep)) for irrep in orbsym])
    wanted = abs(symm.basis.linearmole_irrep2momentum(label))
    if not linear or not (momenta.any() or wanted):
        return None
    generator = axial_generator(integrals, momenta, integrals.irreps.astype(np.int64) // 4)
    if generator is None:
        raise InputError(
            "a linear molecule is solved for its Lz, but the active space cuts a degenerate pair and has no axial "
            "symmetry. "
            'Take whole pairs, or build the molecule with symmetry="D2h" or "C2v".'
        )
    return Axis(generator, momenta, wanted)
