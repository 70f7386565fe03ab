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
from .policy import EIGENSOLVER

MAX_ROOTS = 200


@dataclass(frozen=True)
class Lowest:
    """The lowest roots, as many as the guess has. Any beyond `count` are spare, and go once selection has settled."""

    count: int | None = None

    def solve(
        self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
    ) -> tuple[WaveFunction, float]:
        """Return the roots in a space, and their largest residual norm."""
        return solve_lowest(hamiltonian, space, guess, tolerance, rough=rough)


@dataclass(frozen=True)
class Window:
    """The roots with energies from `low` to `high`.

    Variational energies fall as the space grows, so roots up to `headroom` above the window are carried too.
    """

    low: float
    high: float
    headroom: float = 0.0
    count = None

    def solve(
        self, hamiltonian: Hamiltonian, space: CsfSpace, guess: WaveFunction, tolerance: float, *, rough: bool = False
    ) -> tuple[WaveFunction, float]:
        """Return the roots that are in the window or continue the guess, and their largest residual norm."""
        if len(space) > EIGENSOLVER.window_dense_limit:
            return iterate(hamiltonian, space, guess, tolerance, EIGENSOLVER.window_iterations, follow=True)
        spectrum = solve_dense(hamiltonian, space)
        carried = match_roots(guess, spectrum)
        return spectrum.roots(np.union1d(self.candidates(spectrum.energies, self.headroom), carried[carried >= 0])), 0.0

    def candidates(self, energies: Floats, headroom: Floats | float) -> Ints:
        """Return the roots that may yet fall into the window; if there are none, the nearest."""
        chosen = np.flatnonzero((energies >= self.low) & (energies - headroom <= self.high))
        if len(chosen) > MAX_ROOTS:
            raise InputError(
                f"states: {len(chosen)} roots lie in or just above the window [{self.low}, {self.high}], "
                f"and the limit is {MAX_ROOTS}. Narrow the window."
            )
        return chosen if len(chosen) else np.abs(energies - self.high).argsort()[:1]
