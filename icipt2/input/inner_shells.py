"""Whether an atom's basis functions can hold its inner electrons. One made for a core potential cannot."""

from __future__ import annotations

from math import factorial
from typing import Any

import numpy as np

from ..model.arrays import Floats

LETTERS = "spdf"
# (n, l) of the shells, each with the first element that cannot do without it. The outermost s and p are left out.
NEEDED_FROM = {(1, 0): 3, (2, 0): 11, (2, 1): 11, (3, 0): 19, (3, 1): 19, (3, 2): 21, (4, 0): 37, (4, 1): 37}
NEEDED_FROM |= {(4, 2): 39, (4, 3): 59, (5, 0): 55, (5, 1): 55, (5, 2): 72, (5, 3): 91, (6, 0): 87, (6, 1): 87}
# The innermost shells are nearly hydrogen's, from the element on that is given, with so much of its charge screened.
HYDROGEN_LIKE_FROM = {(1, 0): 3, (2, 1): 11, (3, 2): 37}
SCREENING = {(1, 0): 0.3, (2, 1): 4.15, (3, 2): 14.0}
# The basis must span this much of each. All-electron sets span 0.946 or more, and most valence sets under 0.1.
LEAST_WEIGHT = 0.93


def shells_in_core(core_electrons: int, element: str) -> list[int]:
    """Return how many shells of each angular momentum a core potential stands for."""
    from pyscf.gto import ecp

    try:
        return list(ecp.core_configuration(core_electrons, element))
    except RuntimeError:  # an unusual core, such as one with part of a shell: take the shells that it reaches into
        counts, left = [0] * 4, core_electrons
        for _, l in sorted(NEEDED_FROM):
            counts[l], left = counts[l] + (left > 0), left - 2 * (2 * l + 1)
        return counts


def _radial_functions(basis: list[Any], l: int, radii: Floats) -> Floats:
    """Return r R(r) of each contracted function, as columns."""
    columns = [np.zeros((len(radii), 0))]
    for shell in (shell for shell in basis if shell[0] == l):
        rows = np.array([row for row in shell[1:] if not np.isscalar(row)], float)
        exponents = rows[:, 0]
        primitives = radii[:, None] ** (l + 1) * np.exp(-np.outer(radii**2, exponents)) * exponents ** (l / 2 + 0.75)
        columns.append(primitives @ rows[:, 1:])
    return np.hstack(columns)


def held_weight(basis: list[Any], charge: int, shell: tuple[int, int]) -> float:
    """Return the share of a nodeless inner orbital that lies in the span of the basis."""
    (n, l), radii = shell, np.geomspace(1e-5, 60, 600)
    measure, decay = np.sqrt(radii * np.log(radii[1] / radii[0])), (charge - SCREENING[shell]) / n
    orbital = measure * radii**n * np.exp(-decay * radii) * np.sqrt((2 * decay) ** (2 * n + 1) / factorial(2 * n))
    functions = measure[:, None] * _radial_functions(basis, l, radii)
    functions /= np.linalg.norm(functions, axis=0) + 1e-300
    return float(orbital @ functions @ np.linalg.lstsq(functions, orbital, rcond=1e-8)[0])


def missing_shell(basis: list[Any], element: str, core_electrons: int = 0) -> str | None:
    """Return the name of an inner shell that neither the basis nor a core potential provides for, if there is one."""
    from pyscf import gto

    charge, in_core = gto.charge(element), shells_in_core(core_electrons, element)
    for n, l in (shell for shell, first in NEEDED_FROM.items() if charge >= first):
        too_few = _radial_functions(basis, l, np.ones(1)).shape[1] < n - l - in_core[l]
        innermost = charge >= HYDROGEN_LIKE_FROM.get((n, l), np.inf) and not in_core[l]
        if too_few or (innermost and held_weight(basis, charge, (n, l)) < LEAST_WEIGHT):
            return f"{n}{LETTERS[l]}"
    return None
