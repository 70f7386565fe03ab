"""The results of a run, as typed objects that mirror the JSON document. Energies are in Eh."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from .units import SIGMAS


def _json_name(name: str) -> str:
    return name.removesuffix("_")


@dataclass(frozen=True)
class Seconds:
    """The wall time of a step's two stages. The first step's variational one includes the orbitals."""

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
    """A CSF over the letters `0 u d 2`, in coupling order, with its coefficient."""

    steps: str
    coefficient: float


@dataclass(frozen=True)
class GroupWeight:
    """The weight of all CSFs that have these numbers of electrons in the input's `groups`."""

    electrons: dict[str, int]
    weight: float


@dataclass(frozen=True)
class LocalSpins:
    """The spin correlations of sites: `correlations[a][b]` is <S_A . S_B>, with <S_A^2> on the diagonal.

    The last two fields are of the leading configuration alone; the last is None if it has open shells elsewhere too.
    """

    names: list[str]
    orbitals: list[list[int]]
    correlations: list[list[float]]
    open_shells: list[int]
    leading_correlations: list[list[float]] | None


@dataclass(frozen=True)
class Analysis:
    """What one root's variational wave function at the last step is made of."""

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
    """The entanglement and spin density of one root's variational wave function at the last step.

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
class DynamicStep:
    """NEVPT2 on one root's variational wave function at one cmin, with its standard error."""

    cmin: float
    energy: float
    error: float


@dataclass(frozen=True)
class DynamicLimit:
    """The NEVPT2 energy that the complete active space would give, and its uncertainty."""

    energy: float
    error: float


@dataclass(frozen=True)
class Dynamic:
    """NEVPT2 on one root's variational wave function at the last step, sampled to the standard error `target`.

    `couplings` are the quasi-degenerate form's elements to other roots of the ladder, with this root's denominators.
    `total` is the state's energy with its best correction: extrapolated, mixed with those roots, and the same for
    the components of a term. `mixing` has the coefficient of each item of `states` that is part of it.
    """

    energy: float
    error: float
    classes: dict[str, float]
    small_denominators: dict[str, float]
    total: float | None = None
    gap_ev: float | None = None
    frozen: int = 0
    target: float | None = None
    couplings: dict[int, float] = field(default_factory=dict)
    steps: list[DynamicStep] = field(default_factory=list)
    extrapolation: DynamicLimit | None = None
    total_error: float | None = None
    mixing: dict[int, float] = field(default_factory=dict)

    @property
    def best(self) -> float:
        """The root's own correction: extrapolated if there are steps enough."""
        return self.extrapolation.energy if self.extrapolation else self.energy

    @property
    def uncertainty(self) -> float:
        """The uncertainty of `best`. It has the truncation in it only if there is an extrapolation."""
        return self.extrapolation.error if self.extrapolation else SIGMAS * self.error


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
        """The energy with NEVPT2 once all states have that, and else `energy`."""
        own = self.dynamic
        return own.total if own and own.total is not None and own.gap_ev is not None else self.energy

    @property
    def best_error(self) -> float | None:
        """The uncertainty of `best_energy`, or None if there is no extrapolation to tell it."""
        if self.dynamic and self.dynamic.gap_ev is not None:
            return self.dynamic.total_error
        return self.extrapolation.error if self.extrapolation else None

    @property
    def best_gap_ev(self) -> float:
        """The gap that belongs to `best_energy`, in eV above the lowest state."""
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
    """An upward transition between two states or levels, in atomic units. In JSON `from_` is "from"."""

    __pydantic_config__: ClassVar[Any] = {"alias_generator": _json_name}

    from_: int
    to: int
    dipole: list[float]
    oscillator_strength: float


@dataclass(frozen=True)
class Level:
    """A spin-orbit level. `weights` has its share of each item of `states`."""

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
    """The spin-orbit levels, with g, D and E of those in `multiplet`.

    Axes are rows. D and E lack the spin-spin part.
    """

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
class Isotherm:
    """The magnetization of a powder in Bohr magnetons, at one temperature and at fields in tesla."""

    temperature_k: float
    fields_t: list[float]
    magnetization: list[float]


@dataclass(frozen=True)
class Magnetism:
    """A powder's molar susceptibility at zero field times the temperature, in cm3 K / mol, and its magnetization."""

    temperatures_k: list[float]
    chi_t: list[float]
    isotherms: list[Isotherm]
    spin_only: bool


@dataclass(frozen=True)
class ActiveOrbital:
    """An active orbital. `composition` has its largest Lowdin populations by atom and angular momentum."""

    irrep: int
    irrep_name: str | None
    occupation: float | None
    composition: dict[str, float]

    @staticmethod
    def as_text(composition: dict[str, float]) -> str:
        """Return a composition as text."""
        return ", ".join(f"{share:.0%} {name}" for name, share in composition.items())


@dataclass(frozen=True)
class Casscf:
    """How CASSCF went. `energy` is the weighted mean of E_var at `cmin`, and what is not known yet is None.

    `gradient` is the largest slope by an angle, `residual` the CI's norm, and `curvature` the lowest that was found.
    """

    cmin: float
    energy: float | None
    iterations: int
    converged: bool
    gradient: float | None = None
    residual: float | None = None
    curvature: float | None = None
    orbitals: list[ActiveOrbital] = field(default_factory=list)


@dataclass(frozen=True)
class Results:
    """All results of one run. `states` has one item for each root, in the order of the input."""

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
    magnetism: Magnetism | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return the JSON document."""
        return as_document(self)


def as_document(results: Any) -> dict[str, Any]:
    """Return the JSON document of any object that holds results."""
    return asdict(results, dict_factory=lambda fields: {_json_name(name): value for name, value in fields})
