"""Which roots a state asks for: the lowest few, or those in an energy window."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...model.arrays import Floats, Ints
from ...model.space import CsfSpace, WaveFunction
from ..tracking import match_roots
from .eigensolver import iterate, solve_dense, solve_lowest
from .hamiltonian import Hamiltonian

MAX_ROOTS = 200
MAX_FOLLOWING_ITERATIONS = 250  # interior roots converge slowly, or not at all
# Up to this size all roots are computed, so that none in a window can be missed. It takes seconds and 300 MB.
WINDOW_DENSE_LIMIT = 2500


@dataclass(frozen=True)
class Lowest:
    """As many roots as the guess has. Any beyond `count` are spare, and go once selection has settled."""

    count: int | None = None

    def solve(
        self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
    ) -> tuple[WaveFunction, float]:
        return solve_lowest(hamiltonian, space, guess, tolerance, rough=rough)


@dataclass(frozen=True)
class Window:
    """Variational energies fall as the space grows, so roots up to `headroom` above the window are carried too."""

    low: float
    high: float
    headroom: float = 0.0
    count = None

    def solve(
        self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
    ) -> tuple[WaveFunction, float]:
        if len(space) > WINDOW_DENSE_LIMIT:
            return iterate(hamiltonian, space, guess, tolerance, MAX_FOLLOWING_ITERATIONS, follow=True)
        spectrum = solve_dense(hamiltonian, space)
        carried = match_roots(guess, spectrum)
        return spectrum.roots(np.union1d(self.candidates(spectrum.energies, self.headroom), carried[carried >= 0])), 0.0

    def candidates(self, energies: Floats, headroom: Floats | float) -> Ints:
        """The roots that may yet fall into the window; if there are none, the nearest."""
        chosen = np.flatnonzero((energies >= self.low) & (energies - headroom <= self.high))
        if len(chosen) > MAX_ROOTS:
            raise InputError(
                f"states: {len(chosen)} roots lie in or just above the window [{self.low}, {self.high}], "
                f"and the limit is {MAX_ROOTS}. Narrow the window."
            )
        return chosen if len(chosen) else np.abs(energies - self.high).argsort()[:1]
