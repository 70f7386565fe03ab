"""The ideas for where a state might start, as one table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..engine import MANY_OPEN, open_shells
from . import candidates
from .candidates import Candidate, Survey, is_spread


@dataclass(frozen=True)
class Start:
    """One idea for a start: when it `applies`, and its `candidates`, the best first.

    Loose thresholds would prune a `late` start away, so it enters later.
    """

    name: str
    applies: Callable[[Survey], bool]
    candidates: Callable[[Survey], Iterator[Candidate]]
    late: bool = False


def _has_parts(survey: Survey) -> bool:
    return len(np.unique(survey.orbital_sets.parts)) > 1


def _has_shells(survey: Survey) -> bool:
    return len(np.unique(survey.orbital_sets.shells)) > 1


def _has_unlabelled_symmetry(survey: Survey) -> bool:
    return len(np.unique(survey.orbital_sets.signs, axis=0)) not in (1, len(np.unique(survey.pool.integrals.irreps)))


def _is_spread(survey: Survey) -> bool:
    return is_spread(survey.leaders)


def _excites_many_shells(survey: Survey) -> bool:
    return survey.n_roots > 1 and open_shells(survey.leaders) >= MANY_OPEN and is_spread(survey.leaders)


STARTS = [
    Start("electrons over parts", _has_parts, candidates.electrons_over_parts),
    Start("shell occupations", _has_shells, candidates.shell_occupations),
    Start("sign symmetries", _has_unlabelled_symmetry, candidates.sign_symmetries),
    Start("spins over parts", _has_parts, candidates.spins_over_parts),
    Start("local moments", _is_spread, candidates.local_moments),
    Start("spin couplings", lambda survey: survey.lacks_couplings, candidates.spin_couplings, late=True),
    Start("single excitations", _excites_many_shells, candidates.single_excitations, late=True),
    Start("random vectors", _is_spread, candidates.random_vectors, late=True),
]
