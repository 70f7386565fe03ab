"""What a wave function is made of: the weight of a set of CSFs is sum c_I^2 over it."""

from __future__ import annotations

import numpy as np

from ...model.results import Analysis, GroupWeight, LeadingCsf
from ...model.space import WaveFunction, pack_occupations
from ...runtime.resources import Resources
from ...runtime.trace import stage
from .density import one_particle
from .local_spins import Site, local_spins

N_LEADING = 5
SMALLEST_WEIGHT = 1e-8


@stage("analysis")
def analyse(
    wave: WaveFunction, groups: list[Site], sites: list[Site], n_frozen: int, resources: Resources
) -> list[Analysis]:
    """Return each root's leading CSFs, natural occupations and weights.

    `groups` get weights by electron count, and `sites` get local spins.
    """
    space = wave.space
    occupations = np.linalg.eigvalsh(np.einsum("aapq->apq", one_particle(wave, resources)))[:, ::-1]
    counts = np.zeros((len(space.configs), len(groups)), np.int64)
    for column, group in enumerate(groups):
        mask = pack_occupations(2 * np.isin(np.arange(space.n_orbitals), group.places))
        counts[:, column] = np.bitwise_count(space.configs & mask).sum(axis=1)
    patterns, pattern_of = np.unique(counts, axis=0, return_inverse=True) if groups else (counts[:0], counts[:0])
    analyses, names = [], [group.name for group in groups]
    for coefficients, natural in zip(wave.coefficients, occupations, strict=True):
        weights = np.add.reduceat(coefficients**2, space.offsets[:-1])
        leading = np.argsort(-np.abs(coefficients).round(9), kind="stable")[:N_LEADING]
        by_group = np.bincount(pattern_of.ravel(), weights) if groups else np.zeros(0)
        analyses.append(
            Analysis(
                list(map(LeadingCsf, space.step_strings(leading), coefficients[leading].tolist())),
                [2.0] * n_frozen + natural.tolist(),
                {
                    shells: weight
                    for shells, weight in enumerate(np.bincount(space.open_shells, weights).tolist())
                    if weight
                },
                [
                    GroupWeight(dict(zip(names, patterns[at].tolist(), strict=True)), float(by_group[at]))
                    for at in np.argsort(-by_group, kind="stable")
                    if by_group[at] > SMALLEST_WEIGHT
                ],
                local_spins(space, coefficients, sites, resources) if sites else None,
            )
        )
    return analyses
