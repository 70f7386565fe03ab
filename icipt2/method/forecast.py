"""What a ladder will need, from a few seconds of selection at loose thresholds.

The numbers of CSFs, of elements of H and of pairs in PT2 each follow a power of cmin, which the last two probes
give. The powers fall as a space fills up, so this errs on the high side for small problems.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from ..model.integrals import Integrals
from ..runtime.limits import resident_bytes
from ..runtime.resources import Resources
from .engine import MANY_OPEN, Engine, open_shells
from .solver.eigenproblem import vectors_needed
from .solver.hamiltonian import SEARCH_BYTES_PER_CSF
from .solver.layout import FAMILIES_BYTES_SHARE, LARGE_MATRIX
from .start.target import Target
from .variational import Variational

# Probes end after this many seconds, or at this cmin.
PROBE_SECONDS, PROBES = 3.0, (4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4, 1.25e-4)
# From cmin 1e-3 to 3e-5, Cr2's CSFs grow as cmin^-1.4 and N2's as cmin^-1.2; the first probes can be steeper.
STEEPEST = 1.5
# Sampled PT2 takes about this many times the variational stage; it was 0.5 to 10 in the benchmarks.
PT2_RATIO = 2.0
FAMILIES_ROOTS = 3  # with more, a large H may be held as elements


@dataclass(frozen=True)
class Forecast:
    """Of one step. With less than `roomy_bytes` part of H is recomputed, and with less than `least_bytes` it stops."""

    cmin: float
    n_csfs: float
    least_bytes: float
    roomy_bytes: float
    seconds: float


def forecast(
    integrals: Integrals, target: Target, ladder: list[float], full_size: float, resources: Resources, *, pt2: bool
) -> list[Forecast]:
    last, base = replace(target, search="quick").start(integrals, 1e-2, resources).last, resident_bytes()
    solver = Variational(Engine.around(integrals, last.wave, resources), target.roots, "ici", 0.9)
    began, probes = time.monotonic(), []
    for cmin in PROBES:
        before, last = time.monotonic(), solver.settle(last, cmin)
        packing = FAMILIES_BYTES_SHARE if solver.hamiltonian.layout.families else 1.0
        probes.append(
            (cmin, len(last.wave.space), solver.hamiltonian.stored_bytes / packing + 1, time.monotonic() - before)
        )
        if len(probes) > 1 and (cmin <= ladder[-1] or time.monotonic() - began > PROBE_SECONDS):
            break
    (looser, fewer, smaller, _), (cmin, size, stored, seconds) = probes[-2:]
    power = float(np.clip(np.log(size / fewer) / np.log(looser / cmin), 0, STEEPEST))
    # Rows grow longer with the space, but slowly.
    crowding = float(np.clip(np.log(stored / smaller) / np.log(max(size / fewer, 1.01)), 1, 1.2))
    per_csf = SEARCH_BYTES_PER_CSF + 8 * vectors_needed(last.wave.n_roots, resources)
    in_families = last.wave.n_roots <= FAMILIES_ROOTS and open_shells(last.wave) < MANY_OPEN

    def step(wanted: float) -> Forecast:
        n_csfs = min(size * (cmin / max(wanted, 1e-12)) ** power, full_size)
        least, growth = base + solver.engine.all_moves_bytes * pt2 + per_csf * n_csfs, (n_csfs / size) ** crowding
        matrix = stored * growth
        if in_families:
            matrix = min(matrix, max(8 * LARGE_MATRIX, FAMILIES_BYTES_SHARE * matrix))
        return Forecast(wanted, n_csfs, least, least + matrix, seconds * growth * (1 + PT2_RATIO * pt2))

    return [step(wanted) for wanted in ladder]
