"""The start of the roots in an energy window, which no competition for the lowest ones would find."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.integrals import Integrals
from ...runtime.resources import Resources
from ..engine import Sector
from ..solver.eigensolver import solve_dense
from ..solver.hamiltonian import Hamiltonian
from ..solver.roots import Window
from ..variational import Round, Variational
from .competition import THRESHOLDS
from .contenders import estimate_pt2
from .pool import Pool

# As many CSFs at the bottom and around the window as one dense solve handles in about a second.
WINDOW_START_SIZE = 1000
# A root is carried if this many times its PT2 energy, plus this many Eh, would bring it into the window.
FALL_FACTOR, FIXED_MARGIN = 1.5, 1e-3


def start_in_window(integrals: Integrals, sector: Sector, window: Window, cmin: float, resources: Resources) -> Round:
    """Every root of a sizeable space that its PT2 correction could bring into the window."""
    pool = Pool.of(integrals, sector.electrons, sector.spin, [sector.irrep], resources)
    engine, centre = pool.engine, (window.low + window.high) / 2
    pool.descend([sector.irrep], WINDOW_START_SIZE, centre)
    low, near = (pool.lowest_csfs(WINDOW_START_SIZE, pool.irreps == sector.irrep, at) for at in (None, centre))
    spectrum = solve_dense(Hamiltonian(engine), low | near)
    headroom = FIXED_MARGIN - FALL_FACTOR * estimate_pt2(engine, spectrum.roots(slice(1)), THRESHOLDS[1]).energies[0]
    wave = spectrum.roots(window.candidates(spectrum.energies, headroom))
    variational = Variational(engine, replace(window, headroom=headroom), "ici", 0.8)
    threshold = max(cmin, THRESHOLDS[1])
    wave = variational.settle(Round(wave, max(cmin, THRESHOLDS[0])), threshold).wave
    falls = np.abs(estimate_pt2(engine, wave, threshold).energies)
    return Round(wave.roots(window.candidates(wave.energies, FALL_FACTOR * falls + 10 * FIXED_MARGIN)), threshold)
