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
from ..space import CsfSpace, WaveFunction, joined
from .eigensolver import roots_from_noise, solve_dense
from .engine import MANY_OPEN, Engine, Sector, leading_occupations, open_shells
from .hamiltonian import Hamiltonian
from .pt2 import Screening, screened_pt2
from .roots import Lowest, Window
from .start import rival_starts, single_excitations, starting_space
from .variational import Round, Variational

FIRST_CMIN = 1e-2
WARM_CMIN = 4e-3
# Below this, work is long enough to need checkpoints, so spare roots go on with the ladder.
LAST_CMIN = 4e-4
TIE_CMIN = 1e-4
START_SIZE = 100
# With no CSF above this weight the start may have misled, and rivals are tried at these thresholds.
DOUBTFUL_WEIGHT, RIVAL_CMINS = 0.4, (4e-3, 2e-3, 1e-3)
# A spare root is dropped once it is higher by this share of the PT2 energy, plus this many Eh.
PT2_MARGIN, FIXED_MARGIN = 0.15, 1e-3


def estimate_pt2(engine: Engine, wave: WaveFunction, cmin: float) -> Floats:
    return screened_pt2(engine, wave, Screening.loose(0.05 * cmin), {}).energies


def _grown(variational: Variational, space: CsfSpace, n_roots: int, cmin: float) -> Round:
    first = solve_dense(variational.hamiltonian, space).roots(slice(n_roots))
    return variational.settle(Round(first, max(cmin, 2.5 * FIRST_CMIN)), cmin)


def _with_best_rival(variational: Variational, sector: Sector, last: Round, n_roots: int) -> Round:
    """Other starts are grown beside the lowest root for as long as twice their PT2 energy would let them win."""
    most_open = open_shells(last.wave) + 4
    starts = rival_starts(variational.engine, sector, most_open)
    rounds = {number: _grown(variational, start, 1, FIRST_CMIN) for number, start in enumerate(starts, 1)}
    rounds[0] = Round(last.wave.roots(slice(1)), last.cmin)
    for threshold in RIVAL_CMINS:
        rounds = {number: variational.settle(rounds[number], threshold) for number in sorted(rounds)}
        falls = {number: estimate_pt2(variational.engine, rounds[number].wave, threshold)[0] for number in rounds}
        totals = {number: round(rounds[number].wave.energies[0] + falls[number], 8) for number in rounds}
        best = min(totals, key=totals.__getitem__)
        rounds = {number: rounds[number] for number in rounds if totals[number] - abs(falls[number]) <= totals[best]}
        if rounds.keys() == {0}:
            break
    if 0 in totals and totals[0] <= totals[best] + PT2_MARGIN * abs(falls[0]):
        return last
    # H decides between the winner and the earlier roots, which may still be excited states.
    both = joined([rounds[best].wave, last.wave])
    wave = Lowest().solve(variational.hamiltonian, both.space, both, 1e-3, rough=True)[0]
    return Round(wave.roots(slice(n_roots)), threshold)


def _from_single_excitations(engine: Engine, last: Round, n_wanted: int, cmin: float) -> Round:
    """The roots grown anew from the first one's leading configuration and its single excitations.

    A local excitation of the atom that is coupled first is spread over many CSFs. The lowest CSFs
    miss it and loose thresholds prune it, so whole configurations start, and go straight to a tight one.
    """
    variational, earlier = Variational(engine, Lowest(), "ici", 0.95), last.wave
    space = single_excitations(engine.integrals, leading_occupations(earlier), earlier.space.spin)
    if len(space) < 8 * earlier.n_roots:
        return last
    grown = variational.settle(Round(roots_from_noise(variational.hamiltonian, space, earlier.n_roots), cmin), cmin)
    # An earlier root of another kind stays if PT2 could bring it among the wanted ones.
    found = ((earlier.coefficients_in(grown.wave.space) @ grown.wave.coefficients.T) ** 2).sum(axis=1) > 0.5
    totals = earlier.energies + (1 + PT2_MARGIN) * estimate_pt2(engine, earlier, last.cmin)
    missed = np.flatnonzero(~found & (totals <= grown.wave.energies[:n_wanted].max() + FIXED_MARGIN))
    return variational.restart(joined([grown.wave, earlier.roots(missed)]), cmin) if len(missed) else grown


def warm_up(integrals: Integrals, sector: Sector, n_roots: int, cmin: float, resources: Resources) -> Round:
    """The lowest roots at a threshold no tighter than cmin, and any spare ones that are still close."""
    carried = n_roots + 3 + n_roots // 2
    engine, space = starting_space(integrals, sector, max(START_SIZE, 8 * carried), resources)
    variational = Variational(engine, Lowest(), "ici", 0.8)
    threshold = max(cmin, WARM_CMIN)
    last = _grown(variational, space, carried, threshold)
    if np.abs(last.wave.coefficients[0]).max() ** 2 < DOUBTFUL_WEIGHT:
        last = _with_best_rival(variational, sector, last, carried)
        if n_roots > 1 and open_shells(last.wave) >= MANY_OPEN:
            last = _from_single_excitations(engine, last, n_roots, max(cmin, RIVAL_CMINS[-1]))
        threshold = max(cmin, last.cmin)
    while last.wave.n_roots > n_roots and threshold >= LAST_CMIN:
        last = variational.settle(last, threshold)
        count = n_roots
        if threshold > cmin:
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
            rounds[irrep] = last = Variational(engine, Lowest(1), "ici", 0.9).settle(last, threshold)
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
