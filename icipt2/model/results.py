"""The results of a run, as typed objects that mirror the JSON document. Energies are in Eh."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar


def _json_name(name: str) -> str:
    return name.removesuffix("_")


@dataclass(frozen=True)
class Seconds:
    variational: float
    pt2: float


@dataclass(frozen=True)
class Step:
    """One root at one cmin. `e_pt2` is the method's whole correction, `e_total - e_var`."""

    cmin: float
    n_cfg: int
    n_csf: int
    n_csf_full: int
    n_det: int
    e_var: float
    e_pt2: float
    e_pt2_error: float
    e_total: float
    seconds: Seconds
    n_csf_unpruned: int
    converged: bool
    e_pople: float | None = None
    iterations: list[float] | None = None
    hamiltonian_bytes: int = 0


@dataclass(frozen=True)
class Extrapolation:
    """The limit from the last `points` steps. Near the last of them, E_total = energy + slope |E_PT2|."""

    energy: float
    error: float
    points: int
    slope: float


@dataclass(frozen=True)
class LeadingCsf:
    steps: str
    coefficient: float


@dataclass(frozen=True)
class GroupWeight:
    electrons: dict[str, int]
    weight: float


@dataclass(frozen=True)
class LocalSpins:
    """`correlations[a][b]` is <S_A . S_B> of two sites, and so <S_A^2> on the diagonal.

    The last two fields are of the leading configuration alone; the last is None if it has open shells elsewhere too.
    """

    names: list[str]
    orbitals: list[list[int]]
    correlations: list[list[float]]
    open_shells: list[int]
    leading_correlations: list[list[float]] | None


@dataclass(frozen=True)
class Analysis:
    """Of one root's variational wave function at the last step."""

    leading_csfs: list[LeadingCsf]
    natural_occupations: list[float]
    seniority_weights: dict[int, float]
    group_weights: list[GroupWeight]
    local_spins: LocalSpins | None = None
    orbitals: list[int] | None = None  # for each letter of a CSF, the input orbital that is most like its own


@dataclass(frozen=True)
class Character:
    """What sets a state apart from the lowest of the run, from variational wave functions. None is unknown.

    `singles` is the share of one-electron excitations, and `extent` the growth of <r^2> in bohr^2. `excitation` leads
    from that state's leading configuration to this one's. `oscillator_strength` is that of this component.
    """

    singles: float | None
    extent: float | None
    excitation: str
    oscillator_strength: float | None


@dataclass(frozen=True)
class Properties:
    """Of one root's variational wave function at the last step.

    The entanglement is that of the orbitals it was solved in. Each stands in the place of the input orbital that it
    resembles, which `orbitals` names, with the overlap `likeness`. The spin density is over the input's, for M = S.
    """

    orbitals: list[int]
    likeness: list[float]
    entropies: list[float]
    mutual_information: list[list[float]]
    spin_density: list[list[float]] | None
    atomic_spins: dict[str, float]


@dataclass(frozen=True)
class Dynamic:
    """NEVPT2 on one root's variational wave function at the last step. `total` adds it to the state's `energy`."""

    energy: float
    error: float
    classes: dict[str, float]
    small_denominators: dict[str, float]
    total: float | None = None
    gap_ev: float | None = None


@dataclass(frozen=True)
class State:
    """One root of the `entry`-th item of the input's `states`."""

    multiplicity: int
    irrep: int
    root: int
    steps: list[Step]
    extrapolation: Extrapolation | None
    entry: int
    irrep_name: str | None = None
    gap_ev: float | None = None
    analysis: Analysis | None = None
    dipole: list[float] | None = None
    properties: Properties | None = None
    dynamic: Dynamic | None = None
    paper_line: Extrapolation | None = None
    term: str | None = None
    gap_error_ev: float | None = None
    character: Character | None = None
    level: int | None = None  # the same for the components of a term within one entry
    solved: bool = True  # or else it has the steps and analysis of another component

    @property
    def energy(self) -> float:
        """The best estimate within the active space: extrapolated if there are steps enough."""
        return self.extrapolation.energy if self.extrapolation else self.steps[-1].e_total

    @property
    def best_energy(self) -> float:
        """With the dynamic correlation, once all states have it."""
        return self.energy + (self.dynamic.energy if self.dynamic and self.dynamic.gap_ev is not None else 0)

    @property
    def best_gap_ev(self) -> float:
        return self.dynamic.gap_ev if self.dynamic and self.dynamic.gap_ev is not None else self.gap_ev or 0.0


@dataclass(frozen=True)
class RunnerUp:
    """A state that lost the search of the `entry`-th item of `states`, by `gap` at that `cmin`.

    `start` names the idea behind it. If `undecided`, the search ended while it could still have won.
    """

    entry: int
    start: str
    irrep: int
    cmin: float
    gap: float
    uncertainty: float
    undecided: bool


@dataclass(frozen=True)
class Pending:
    """A root of a step whose PT2 is not finished. The estimate and the time are None until they are known."""

    entry: int
    root: int
    cmin: float
    n_csf: int
    e_var: float
    e_pt2: float | None
    e_pt2_error: float | None
    e_total: float | None
    seconds_left: float | None


@dataclass(frozen=True)
class Coupling:
    """One J for these pairs of sites. Its uncertainty is from the energies', and None if they have none."""

    pairs: list[list[str]]
    j_cm: float
    error_cm: float | None


@dataclass(frozen=True)
class Heisenberg:
    """A fit to these items of `states`. The residual is a root mean square, and None if the fit is exact by count."""

    convention: str
    couplings: list[Coupling]
    residual_cm: float | None
    states: list[int]


@dataclass(frozen=True)
class Transition:
    """Upwards, between two states or levels. In JSON `from_` is "from"."""

    __pydantic_config__: ClassVar[Any] = {"alias_generator": _json_name}

    from_: int
    to: int
    dipole: list[float]
    oscillator_strength: float


@dataclass(frozen=True)
class Level:
    """`weights` has its share of each item of `states`."""

    energy: float
    gap_cm: float
    weights: list[float]


@dataclass(frozen=True)
class DegenerateTerm:
    """Items of `states` that symmetry makes degenerate. They enter with their mean energy, but lay this far apart."""

    states: list[int]
    spread_cm: float


@dataclass(frozen=True)
class SpinOrbit:
    """g, D and E are those of the levels in `multiplet`, and their axes are rows. D and E lack the spin-spin part."""

    levels: list[Level]
    terms: list[DegenerateTerm]
    transitions: list[Transition] = field(default_factory=list)
    multiplet: list[int] = field(default_factory=list)
    g: list[float] | None = None
    g_axes: list[list[float]] | None = None
    d_cm: float | None = None
    e_cm: float | None = None
    d_axes: list[list[float]] | None = None


@dataclass(frozen=True)
class Casscf:
    """`energy` is the mean variational energy at `cmin`, and None before the first step."""

    cmin: float
    energy: float | None
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Results:
    states: list[State]
    wall_seconds: float
    peak_memory_bytes: int
    method: str
    finished: bool
    warnings: list[str] = field(default_factory=list)
    runners_up: list[RunnerUp] = field(default_factory=list)
    axes: list[list[float]] | None = None
    pending: list[Pending] = field(default_factory=list)
    heisenberg: Heisenberg | None = None
    transitions: list[Transition] = field(default_factory=list)
    spin_orbit: SpinOrbit | None = None
    casscf: Casscf | None = None
    seconds_left: float | None = None
    point_group: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return as_document(self)


def as_document(results: Any) -> dict[str, Any]:
    """Return the JSON document of any object that holds results."""
    return asdict(results, dict_factory=lambda fields: {_json_name(name): value for name, value in fields})
