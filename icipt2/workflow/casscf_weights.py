"""The weight of each root in the mean energy of CASSCF."""

from __future__ import annotations

import numpy as np

from ..input.settings import StateSettings
from ..method.orbitals.trials import Trial
from ..model.arrays import Floats
from .irrep_search import term_of
from .preparation import Preparation


def root_weights(preparation: Preparation, trial: Trial) -> list[Floats]:
    """Return the weights of each ladder's roots in the trial, which add up to 1.

    An entry with a `term` gives none to the other roots that its ladders must solve.
    """
    entries = [preparation.record.entries[index] for index in preparation.record.ladders]
    weights = [np.zeros(wave.n_roots) for wave in trial.waves]
    for item, state in enumerate(preparation.problem.settings.states):
        ladders = [at for at, entry in enumerate(entries) if entry.item == item]
        roots = [(at, root) for at in ladders for root in range(trial.waves[at].n_roots)]
        roots.sort(key=lambda each: trial.waves[each[0]].energies[each[1]].round(9))
        size = 1
        if (term := term_of(preparation, item)) and preparation.term_table:
            size = preparation.term_table.dimensions[term]
            terms = {at: preparation.terms(trial.waves[at], trial.rotation, entries[at].irrep or 0) for at in ladders}
            # In orbitals that are far from symmetric a term may be in doubt, or be taken for another.
            choices = ([each for each in roots if terms[each[0]][each[1]] in names] for names in ([term], [term, None]))
            roots = next((own for own in choices if len(own) >= size * state.roots), roots)
        for (at, root), weight in zip(roots, _shares(state, len(roots), size), strict=True):
            weights[at][root] = weight
    total = sum(each.sum() for each in weights)
    return [each / total for each in weights]


def _shares(state: StateSettings, count: int, size: int) -> Floats:
    """Return the weights of so many roots, lowest first, of which `size` are the components of one of the entry's."""
    if isinstance(state.weight, list):
        shares: Floats = np.array(state.weight)[np.minimum(np.arange(count) // size, state.roots - 1)] / size
        return shares
    return np.full(count, 1.0 if state.weight is None else state.weight / count)
