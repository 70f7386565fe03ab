"""Everything that a run has computed so far: what a checkpoint holds, and results are made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..method.nevpt2 import Unfinished
from ..method.orbitals.trials import Trial
from ..method.pt2 import ClassSums, Progress
from ..method.variational import Round
from ..model.arrays import Bytes, Floats, Ints
from ..model.operators import Moments
from ..model.point_groups import TermTable
from ..model.results import ActiveOrbital, Analysis, Character, Dynamic, Properties, RunnerUp
from ..model.space import WaveFunction
from ..model.symmetry import Numbering

FORMAT_VERSION = 6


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
    """One step of a ladder: the wave function at one cmin, and all that has been computed from it.

    `rotation` has the orbitals as columns over the unfrozen input orbitals, in coupling order.
    """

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
    unfinished_dynamic: dict[int, Unfinished] = field(default_factory=dict)
    terms: list[str | None] = field(default_factory=list)  # by root, without the multiplicity; empty until known

    @property
    def totals(self) -> Floats:
        """Each root's energy with its correction, or E_var until there is one."""
        return self.wave.energies + (self.correction.energies if self.correction else 0)

    def roots_within(self, window: Sequence[float] | None) -> Ints:
        """Return the roots whose total energy lies in the window; all if there is none."""
        low, high = window or (-np.inf, np.inf)
        return np.flatnonzero((low <= self.totals) & (self.totals <= high))


@dataclass
class EntryRecord:
    """The ladder of one irrep of the `item`-th entry of `states`. `round` and `rotation` belong to its present step.

    An entry with `irrep: all` or a `term` may have several. Each then has `n_roots`, which falls as states drop out,
    to 0 at the least. If it `is_copying`, one component of a term stands for the others.
    """

    spin: int
    item: int
    irrep: int | None = None
    n_roots: int | None = None
    is_copying: bool = False
    rotation: Floats | None = None
    round: Round | None = None
    pending_seconds: float = 0.0
    trials: list[Trial] = field(default_factory=list)
    steps: list[StepRecord] = field(default_factory=list)
    analyses: list[Analysis] = field(default_factory=list)
    next_cmin: float | None = None  # where ladders take turns: that of the step which it has been given

    @property
    def finished_steps(self) -> list[StepRecord]:
        """The steps that have their correction."""
        return [step for step in self.steps if step.correction]

    def history(self, root: int) -> list[tuple[StepRecord, int]]:
        """Return the finished steps that have a root of the last one, each with its number there."""
        found: list[tuple[StepRecord, int]] = []
        for step in reversed(self.finished_steps):
            if root >= 0:
                found.insert(0, (step, root))
                root = int(step.previous_roots[root])
        return found


@dataclass
class CasscfRecord:
    """How far CASSCF has come. Most fields are as in the results.

    `trial` has the present spaces, `unsearched` the energy gained since the lowest states were last sought, and `start`
    the first active orbitals over the basis functions.
    """

    cmin: float
    energy: float | None = None
    iterations: int = 0
    unsearched: float = 0.0
    converged: bool = False
    finished: bool = False
    trial: Trial | None = None
    start: Floats | None = None
    gradient: float | None = None
    residual: float | None = None
    curvature: float | None = None
    orbitals: list[ActiveOrbital] = field(default_factory=list)


@dataclass(frozen=True)
class CharacterRecord:
    """The character of the `root` of one `ladder`, against the `lowest` ladder and root. Its f is for a gap of 1 Eh."""

    ladder: int
    root: int
    lowest: tuple[int, int]
    character: Character


@dataclass
class RunRecord:
    """All that a run has computed so far.

    `irreps` are those of all the source's orbitals, and `active` the places of the unfrozen ones.
    """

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
    term_table: TermTable | None = None
    characters: list[CharacterRecord] = field(default_factory=list)

    def snapshot(self) -> RunRecord:
        """Return a copy that the run's further work leaves alone. It shares the wave functions, which never change."""

        def of_step(step: StepRecord) -> StepRecord:
            sums = {name: values.copy() for name, values in step.class_sums.items()}
            by_root = {name: dict(getattr(step, name)) for name in ("properties", "dynamic", "unfinished_dynamic")}
            return replace(step, class_sums=sums, **by_root)  # type: ignore[arg-type]

        entries = [
            replace(each, trials=list(each.trials), steps=list(map(of_step, each.steps))) for each in self.entries
        ]
        return replace(
            self,
            entries=entries,
            casscf=replace(self.casscf) if self.casscf else None,
            warnings=list(self.warnings),
            runners_up=list(self.runners_up),
            passing_warnings=list(self.passing_warnings),
        )

    @property
    def ladders(self) -> list[int]:
        """The places in `entries` of those that are still wanted."""
        return [index for index, entry in enumerate(self.entries) if entry.n_roots != 0]

    def roots_of(self, index: int) -> Ints:
        """Return the roots of a ladder's last finished step that are still wanted, and lie in any window."""
        entry = self.entries[index]
        if not entry.finished_steps:
            return np.zeros(0, np.int64)
        window = self.settings["states"][entry.item].get("window")
        return entry.finished_steps[-1].roots_within(window)[: entry.n_roots]

    def irrep_label(self, irrep: int) -> str:
        """Return how a message names an irrep."""
        return self.numbering.name(irrep) or f"irrep {self.numbering.label(irrep)}"

    def name_of(self, index: int) -> str:
        """Return how a message names a ladder."""
        entry = self.entries[index]
        irrep = "" if entry.n_roots is None or entry.irrep is None else f" in {self.irrep_label(entry.irrep)}"
        return f"state {entry.item}{irrep}"
