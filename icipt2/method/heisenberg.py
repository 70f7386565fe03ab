"""Heisenberg couplings from the lowest state of each spin: E = E_0 + sum over A < B of J_AB <S_A . S_B>.

The correlations are those within a state's leading configuration, where each site has a whole number of open shells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..model.results import Coupling, Heisenberg, State
from ..model.units import HARTREE_IN_WAVENUMBERS, SIGMAS

CONVENTION = "H = sum over A < B of J_AB S_A.S_B; J > 0 is antiferromagnetic"


@dataclass(frozen=True)
class CouplingFitPolicy:
    """Which pairs of sites get a J, by shares of the largest change of any <S_A . S_B> among the states."""

    steady: float = 0.15  # a pair that changes less says nothing of its J
    alike: float = 0.25  # two pairs that differ by less cannot be told apart, and share one J


COUPLING_FIT = CouplingFitPolicy()


def _classes(changes: Floats) -> list[list[int]]:
    """The pairs that share one J, from [pair, state]; all of them if the states are too few for more."""
    sizes = np.linalg.norm(changes, axis=1)
    classes: list[list[int]] = []
    for pair in np.flatnonzero(sizes > COUPLING_FIT.steady * sizes.max()).tolist():
        near = (
            each
            for each in classes
            if np.linalg.norm(changes[each[0]] - changes[pair]) < COUPLING_FIT.alike * sizes.max()
        )
        if (known := next(near, None)) is None:
            classes.append(known := [])
        known.append(pair)
    design = np.array([changes[members].sum(axis=0) for members in classes])
    apart = np.linalg.matrix_rank(design, COUPLING_FIT.steady * sizes.max()) == len(classes)
    return classes if apart else [list(range(len(changes)))]


def _uncertainty(state: State) -> float:
    """Return how far the state's best energy may be from its limit, at 95%; NaN if nothing tells.

    Without an extrapolation, the limit is taken to lie within the last correction of the corrected energy.
    """
    last, sampled = state.steps[-1], state.dynamic.uncertainty if state.dynamic else 0
    if state.extrapolation:
        return float(np.hypot(state.extrapolation.error, sampled))
    if last.cmin and not last.e_pt2:
        return np.nan
    return float(np.linalg.norm([last.e_pt2, SIGMAS * last.e_pt2_error, sampled]))


def fit_couplings(states: list[State]) -> Heisenberg | None:
    """Return the Heisenberg couplings that fit the lowest state of each spin.

    It is None unless two or more of those have the same open shells, all on two or more sites.
    """
    lowest = {state.multiplicity: at for at, state in sorted(enumerate(states), key=lambda item: -item[1].best_energy)}
    known = {at: analysis.local_spins for at in sorted(lowest.values()) if (analysis := states[at].analysis)}
    usable = {at: spins for at, spins in known.items() if spins and spins.leading_correlations}
    if len(usable) < 2:
        return None
    ground = usable[min(usable, key=lambda at: states[at].best_energy)]
    usable = {at: spins for at, spins in usable.items() if spins.open_shells == ground.open_shells}
    sites, fitted = np.flatnonzero(ground.open_shells), [states[at] for at in usable]
    if len(usable) < 2 or len(sites) < 2:
        return None
    first, second = (sites[side] for side in np.triu_indices(len(sites), 1))
    values = np.array([spins.leading_correlations for spins in usable.values()])[:, first, second].T
    # A site's spin is a little below its highest, so the sum over the pairs is brought to what the total spin implies.
    values += (np.array([state.multiplicity**2 / 8 for state in fitted]) - values.sum(axis=0)) / len(values)
    changes = values - values.mean(axis=1, keepdims=True)
    classes = _classes(changes)
    # What the other pairs still change is given to these, which is to assume the mean J for them rather than none.
    varying = np.concatenate(classes)
    changes[varying] += np.delete(changes, varying, axis=0).sum(axis=0) / len(varying)
    design = np.array([changes[members].sum(axis=0) for members in classes]).T
    energies = HARTREE_IN_WAVENUMBERS * np.array([state.best_energy - fitted[0].best_energy for state in fitted])
    errors = np.array([_uncertainty(state) for state in fitted])
    weights = np.linalg.pinv(design)
    residuals = energies - energies.mean() - design @ weights @ energies
    couplings = [
        Coupling(
            [[ground.names[first[pair]], ground.names[second[pair]]] for pair in members],
            float(row @ energies),
            None if np.isnan(errors).any() else float(HARTREE_IN_WAVENUMBERS * np.linalg.norm(row * errors)),
        )
        for members, row in zip(classes, weights, strict=True)
    ]
    residual = float(np.sqrt(np.mean(residuals**2))) if len(fitted) > len(classes) + 1 else None
    return Heisenberg(CONVENTION, couplings, residual, list(usable))
