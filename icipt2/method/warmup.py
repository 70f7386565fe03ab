"""From nothing to a first wave function, with spare roots so that no state is missed.

The order of states in a small space is often wrong, and selection for one state never finds another
of a symmetry that the labels do not show. So spare roots are selected for as well, until a cheap
PT2 estimate puts them clearly above the wanted ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..integrals import Integrals
from ..runtime.resources import Resources
from ..space import WaveFunction
from .eigensolver import solve_dense
from .engine import Engine, Sector
from .hamiltonian import Hamiltonian
from .pt2 import Screening, screened_pt2
from .roots import Lowest, Window
from .start import starting_space
from .variational import Round, Variational

FIRST_CMIN = 1e-2
WARM_CMIN = 4e-3
TIE_CMIN = 1e-4
START_SIZE = 100
# A spare root is dropped once it is higher by this share of the PT2 energy, plus this many Eh.
PT2_MARGIN, FIXED_MARGIN = 0.15, 1e-3


def estimate_pt2(engine: Engine, wave: WaveFunction, cmin: float) -> Floats:
    return screened_pt2(engine, wave, Screening.loose(0.05 * cmin), {}).energies


def warm_up(integrals: Integrals, sector: Sector, n_roots: int, cmin: float, resources: Resources) -> Round:
    """The lowest roots, at a threshold no tighter than cmin."""
    carried = n_roots + 3 + n_roots // 2
    engine, space = starting_space(integrals, sector, max(START_SIZE, 8 * carried), resources)
    variational = Variational(engine, Lowest(), "ici", 0.8)
    threshold = max(cmin, WARM_CMIN)
    last = Round(solve_dense(variational.hamiltonian, space).roots(slice(carried)), max(cmin, 2.5 * FIRST_CMIN))
    while last.wave.n_roots > n_roots:
        last = variational.settle(last, threshold)
        count = n_roots
        if threshold > max(cmin, 1e-5):
            correction = estimate_pt2(engine, last.wave, threshold)
            totals = last.wave.energies + correction
            margin = FIXED_MARGIN + PT2_MARGIN * np.abs(correction).max()
            count = 1 + np.flatnonzero(totals <= totals[:n_roots].max() + margin).max()
        last = Round(last.wave.roots(slice(count)), threshold)
        threshold = max(cmin, threshold / 2)
    return last


def lowest_irrep(
    integrals: Integrals, electrons: int, spin: int, among: list[int], cmin: float, resources: Resources
) -> int:
    """Irreps compete at falling thresholds until one is clearly lowest. Of degenerate ones the first wins."""
    if len(among) == 1:
        return among[0]
    threshold = max(cmin, WARM_CMIN)
    rounds = {irrep: warm_up(integrals, Sector(electrons, spin, irrep), 1, threshold, resources) for irrep in among}
    while True:
        totals, margin = {}, FIXED_MARGIN
        for irrep, last in rounds.items():
            engine = Engine.around(integrals, last.wave, resources)
            rounds[irrep] = last = Variational(engine, Lowest(), "ici", 0.9).settle(last, threshold)
            correction = estimate_pt2(engine, last.wave, threshold)[0]
            totals[irrep] = last.wave.energies[0] + correction
            margin = max(margin, FIXED_MARGIN + PT2_MARGIN * abs(correction))
        lowest = min(totals.values())
        rounds = {irrep: last for irrep, last in rounds.items() if totals[irrep] <= lowest + margin}
        if len(rounds) == 1 or threshold <= max(cmin, TIE_CMIN):
            return min(irrep for irrep in rounds if totals[irrep] <= lowest + 1e-7)
        threshold = max(cmin, TIE_CMIN, threshold / 2)


def warm_up_window(integrals: Integrals, sector: Sector, window: Window, cmin: float, resources: Resources) -> Round:
    """Every root of a sizeable space that its PT2 correction could bring into the window."""
    engine, space = starting_space(integrals, sector, 10 * START_SIZE, resources, (window.low, window.high))
    spectrum = solve_dense(Hamiltonian(engine), space)
    fall = -estimate_pt2(engine, spectrum.roots(slice(1)), WARM_CMIN)[0]
    wave = spectrum.roots(window.candidates(spectrum.energies, 1.5 * fall + FIXED_MARGIN))
    variational = Variational(engine, replace(window, headroom=1.5 * fall + FIXED_MARGIN), "ici", 0.8)
    threshold = max(cmin, WARM_CMIN)
    wave = variational.settle(Round(wave, max(cmin, FIRST_CMIN)), threshold).wave
    falls = np.abs(estimate_pt2(engine, wave, threshold))
    return Round(wave.roots(window.candidates(wave.energies, 1.5 * falls + 10 * FIXED_MARGIN)), threshold)
