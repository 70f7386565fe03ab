"""Everything that a run has computed so far: what a checkpoint holds, and results are made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..method.orbitals.trials import Trial
from ..method.pt2 import ClassSums, Progress
from ..method.variational import Round
from ..model.arrays import Bytes, Floats, Ints
from ..model.operators import Moments
from ..model.results import Analysis, Dynamic, Properties, RunnerUp
from ..model.space import WaveFunction
from ..model.symmetry import Numbering

FORMAT_VERSION = 4


@dataclass
class Correction:
    """What PT2, or an SDS method, adds to each root. `target` is the standard error that was asked for."""

    energies: Floats
    errors: Floats
    target: float = 0.0
    pople: Floats | None = None
    iterations: Floats | None = None


@dataclass
class StepRecord:
    """`rotation` has the orbitals as columns over the unfrozen input orbitals, in coupling order."""

    cmin: float
    wave: WaveFunction
    rotation: Floats
    previous_roots: Ints
    converged: bool
    n_unpruned: int
    variational_seconds: float
    pt2_seconds: float = 0.0
    class_sums: ClassSums = field(default_factory=dict)
    correction: Correction | None = None
    stored_bytes: int = 0
    progress: Progress | None = None  # of its PT2; a restart derives it again from `class_sums`
    properties: dict[int, Properties] = field(default_factory=dict)  # by root
    dynamic: dict[int, Dynamic] = field(default_factory=dict)

    @property
    def totals(self) -> Floats:
        """With the correction, once there is one."""
        return self.wave.energies + (self.correction.energies if self.correction else 0)

    def roots_within(self, window: Sequence[float] | None) -> Ints:
        """Those whose total energy lies in the window; all if there is none."""
        low, high = window or (-np.inf, np.inf)
        return np.flatnonzero((low <= self.totals) & (self.totals <= high))


@dataclass
class EntryRecord:
    """One item of `states`. `round` and `rotation` belong to the step in progress."""

    spin: int
    irrep: int | None = None
    rotation: Floats | None = None
    round: Round | None = None
    pending_seconds: float = 0.0
    trials: list[Trial] = field(default_factory=list)
    steps: list[StepRecord] = field(default_factory=list)
    analyses: list[Analysis] = field(default_factory=list)

    @property
    def finished_steps(self) -> list[StepRecord]:
        return [step for step in self.steps if step.correction]


@dataclass
class CasscfRecord:
    """`trial` has the present spaces, and `unsearched` the energy gained since the lowest states were last sought."""

    cmin: float
    energy: float | None = None
    iterations: int = 0
    unsearched: float = 0.0
    converged: bool = False
    finished: bool = False
    trial: Trial | None = None


@dataclass
class RunRecord:
    """`irreps` are those of all the source's orbitals, and `active` the places of the unfrozen ones."""

    settings: dict[str, Any]
    digest: str
    irreps: Bytes
    active: Ints
    numbering: Numbering
    entries: list[EntryRecord]
    molecular_orbitals: Floats | None = None
    wall_seconds: float = 0.0
    peak_memory_bytes: int = 0
    finished: bool = False
    warnings: list[str] = field(default_factory=list)
    runners_up: list[RunnerUp] = field(default_factory=list)
    axes: list[list[float]] | None = None
    # They are in the results, but a continued run starts without them.
    passing_warnings: list[str] = field(default_factory=list)
    n_closed: int = 0  # of a molecule's orbitals; kept since format 3, and needed only where projection chose them
    casscf: CasscfRecord | None = None
    moments: Moments | None = None
    files: list[str] = field(default_factory=list)  # that the run has read, so that no export replaces one
    version: int = FORMAT_VERSION  # of the checkpoint that it was read from
