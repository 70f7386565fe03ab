"""Solving a Hamiltonian that changes from call to call, as in CASSCF or along a scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.integrals import Integrals
from ..model.space import WaveFunction, joined
from ..runtime.resources import Resources
from .engine import Engine
from .solver.roots import Lowest
from .start.policy import SEARCH
from .start.target import Target
from .start.verdict import Verdict
from .variational import Variational


@dataclass(frozen=True)
class FollowingPolicy:
    """How closely a changing Hamiltonian is followed."""

    residual: float = 1e-7  # in Eh; PySCF's orbital gradient is linear in it
    # A space that kept changing by a few CSFs would keep CASSCF from converging, so a smaller share is not changed.
    least_change: float = 0.02


FOLLOWING = FollowingPolicy()


@dataclass(frozen=True)
class Followed:
    """The roots of a Hamiltonian, with the verdict of any search that was made for them."""

    engine: Engine
    wave: WaveFunction
    converged: bool
    verdict: Verdict


def solve_again(integrals: Integrals, guess: WaveFunction, resources: Resources) -> Followed:
    """Return the roots of a new Hamiltonian in the guess's own space, without a selection."""
    solver = Variational(Engine.around(integrals, guess, resources), Lowest(), "ici", 0.95)
    wave, residual = Lowest().solve(solver.hamiltonian, guess.space, guess, FOLLOWING.residual)
    return Followed(solver.engine, wave, residual <= FOLLOWING.residual, Verdict())


def follow(
    integrals: Integrals, target: Target, guess: WaveFunction | None, cmin: float, resources: Resources, *, search: bool
) -> Followed:
    """Return the lowest roots, selected at cmin from the guess.

    With `search`, a state that has come down since the guess was made takes its place.
    """
    outcome = target.start(integrals, cmin, resources) if search or guess is None else None
    first = guess or (outcome.last.wave if outcome else None)
    assert first is not None
    solver = Variational(Engine.around(integrals, first, resources), target.roots, "ici", 0.95)
    last = solver.restart(guess, cmin) if guess else None
    if outcome and (last is None or not _spans(last.wave, outcome.last.wave)):
        fresh = solver.settle(outcome.last, cmin)
        # H decides between the old roots and the new, and any beyond the wanted ones go once it has.
        last = solver.restart(joined([fresh.wave, _others(last.wave, fresh.wave)]), cmin) if last else fresh
    assert last is not None
    wave = solver.settle(last, cmin).wave.pruned(cmin)
    if guess and len(wave.space | guess.space) < (1 + FOLLOWING.least_change) * min(len(wave.space), len(guess.space)):
        wave = wave.in_space(guess.space)
    wave, residual = Lowest().solve(solver.hamiltonian, wave.space, wave, FOLLOWING.residual)
    return Followed(solver.engine, wave, residual <= FOLLOWING.residual, outcome.verdict if outcome else Verdict())


def _others(wave: WaveFunction, known: WaveFunction) -> WaveFunction:
    """The roots that lie mostly outside the known ones."""
    weights = (wave.overlaps(known) ** 2).sum(axis=1)
    return wave.roots(np.flatnonzero(weights < SEARCH.same_state))


def _spans(known: WaveFunction, wave: WaveFunction) -> bool:
    return _others(wave, known).n_roots == 0
