"""How one state differs from another: by which excitation, and by how much of a single one."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...model.arrays import Floats
from ...model.results import Analysis
from .transitions import TransitionDensity

ELECTRONS = {"0": 0, "u": 1, "d": 1, "2": 2}


def singles_share(found: TransitionDensity, bra_spin: int, ket_spin: int) -> Floats:
    """Return sum |<bra|a+_ps a_qt|ket>|^2 over orbitals and spins, for M = S in both, as [bra root, ket root].

    It is 1 for a pure single excitation and 0 for a double one (Plasser et al., J. Chem. Phys. 141, 024106). The
    spins are 2S, and the factors are squared Clebsch-Gordan coefficients.
    """
    factor = {2: 1.0, 0: ket_spin / (ket_spin + 2), -2: (ket_spin - 1) / (ket_spin + 1)}[bra_spin - ket_spin]
    share = (found.spin_free**2 / 2 + 2 * factor * found.reduced_spin**2).sum(axis=(2, 3))
    clipped: Floats = np.minimum(share, 1.0)
    return clipped


def _electrons(analysis: Analysis, csf: int) -> Counter[int]:
    steps = analysis.leading_csfs[csf].steps
    return Counter(dict(zip(analysis.orbitals or range(1, len(steps) + 1), map(ELECTRONS.get, steps), strict=True)))


def excitation(analysis: Analysis, csf: int, reference: Analysis) -> str:
    """Return a leading CSF as the electrons' moves from the reference's first one, such as "4 5 -> 7 7"."""
    own, other = _electrons(analysis, csf), _electrons(reference, 0)
    holes, particles = (" ".join(map(str, sorted(side.elements()))) for side in (other - own, own - other))
    return f"{holes} -> {particles}" if holes else "none"
