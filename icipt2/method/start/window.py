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
from .contenders import estimate_pt2
from .policy import SEARCH
from .pool import ConfigurationPool


def start_in_window(integrals: Integrals, sector: Sector, window: Window, cmin: float, resources: Resources) -> Round:
    """Return a first round with every root of a sizeable space that PT2 could bring into the window."""
    pool = ConfigurationPool.of(integrals, sector.electrons, sector.spin, [sector.irrep], resources)
    engine, centre = pool.engine, (window.low + window.high) / 2
    pool.descend([sector.irrep], SEARCH.window_size, centre)
    low, near = (pool.lowest_csfs(SEARCH.window_size, pool.irreps == sector.irrep, at) for at in (None, centre))
    spectrum = solve_dense(Hamiltonian(engine), low | near)
    headroom = (
        SEARCH.window_margin
        - SEARCH.window_pt2_factor * estimate_pt2(engine, spectrum.roots(slice(1)), SEARCH.cmins[1]).energies[0]
    )
    wave = spectrum.roots(window.candidates(spectrum.energies, headroom))
    variational = Variational(engine, replace(window, headroom=headroom), "ici", SEARCH.similarity)
    threshold = max(cmin, SEARCH.cmins[1])
    wave = variational.settle(Round(wave, max(cmin, SEARCH.cmins[0])), threshold).wave
    pt2_sizes = np.abs(estimate_pt2(engine, wave, threshold).energies)
    return Round(
        wave.roots(window.candidates(wave.energies, SEARCH.window_pt2_factor * pt2_sizes + 10 * SEARCH.window_margin)),
        threshold,
    )
