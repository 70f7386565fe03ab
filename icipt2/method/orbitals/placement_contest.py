"""The contest between the placements of a mixed-valence cluster, each in its own orbitals and coupling order."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...model.arrays import Floats
from ..engine import Engine
from ..start.contenders import estimate_pt2
from ..start.policy import CLUSTERS, SEARCH
from .attempts import Attempts
from .centres import Centres
from .optimization import optimized
from .placements import Placement, placement_orbitals, rank_placements
from .rotations import rotate
from .trials import Trial


def best_placement(attempts: Attempts, centres: Centres, cycles: int) -> tuple[Floats, float | None]:
    """Return the orbitals of the placement with the lowest E_var + E_PT2, and the gap to the next if there is one."""
    resources, target = attempts.resources, replace(attempts.targets[0], n_roots=1, search="quick")
    attempts, blocks = replace(attempts, targets=[target]), attempts.blocks_of(centres.orbitals)
    integrals = rotate(attempts.integrals, centres.orbitals, resources)
    on_first_rank = resources.communicator.on_first_rank
    ranked = on_first_rank(lambda: rank_placements(integrals, centres, blocks, target.sector.spin, resources.alone()))
    ranked = [
        each for each in ranked[: CLUSTERS.most_selected] if each.energy < ranked[0].energy + CLUSTERS.selected_within
    ]

    def orbitals_of(placement: Placement) -> Floats:
        own = on_first_rank(lambda: placement_orbitals(integrals, centres, blocks, placement, resources.alone()))
        return centres.orbitals @ own

    def selected(name: str, placement: Placement) -> Trial:
        probe = attempts.probe(orbitals := orbitals_of(placement))
        probe.try_early_starts()
        leader = probe.standings().wave_of(probe.standings().winners)
        return attempts.attempt(name, orbitals, SEARCH.fine_cmin, guide=Trial(name, orbitals, [leader], 0.0))

    if len(ranked) == 1:
        return orbitals_of(ranked[0]), None
    names = [f"placement {number + 1}" for number in range(len(ranked))]
    trials = [attempts.journal(name, partial(selected, name, each)) for name, each in zip(names, ranked, strict=True)]
    table = _by_total(attempts, trials)
    close = [
        trial for total, trial in table[: CLUSTERS.most_optimized] if total < table[0][0] + CLUSTERS.optimized_within
    ]
    if len(close) > 1:
        relaxed = [
            optimized(attempts, each, SEARCH.fine_cmin, each.price, cycles, f"{each.name}, optimized") for each in close
        ]
        table = _by_total(attempts, relaxed)
    (lowest, winner), *others = table
    gaps = (total - lowest for total, trial in others if _differ(attempts, winner, trial))
    return winner.rotation, next(gaps, None)


def _by_total(attempts: Attempts, trials: list[Trial]) -> list[tuple[float, Trial]]:
    """Return each trial with its E_var + E_PT2, the lowest first."""

    def total(trial: Trial) -> float:
        wave, integrals = trial.waves[0], rotate(attempts.integrals, trial.rotation, attempts.resources)
        correction = estimate_pt2(Engine.around(integrals, wave, attempts.resources), wave, SEARCH.fine_cmin)
        return round(float(wave.energies[0] + correction.energies[0]), 7)

    return sorted(((total(trial), trial) for trial in trials), key=lambda scored: scored[0])


def _differ(attempts: Attempts, first: Trial, second: Trial) -> bool:
    naturals = (attempts.natural(trial.rotation, trial.waves) for trial in (first, second))
    one, other = (orbitals * occupations @ orbitals.T for occupations, orbitals in naturals)
    return bool(np.linalg.norm(one - other, 2) > CLUSTERS.same_density)
