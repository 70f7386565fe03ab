"""The input's keys, their defaults and their limits."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from .._kernels import kernels
from ..method.solver.roots import MAX_ROOTS
from ..model.units import HARTREE_IN_EV, SPIN_NAMES, parse_size

T = TypeVar("T")
MAX_THREADS = 4096


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", value) if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _switch(value: Any) -> Any:
    """`false` is no section, and `true` one with its defaults."""
    word = str(value).lower()
    return None if word in ("false", "no", "off") else {} if word in ("true", "yes", "on") else value


def _named_spin(value: Any) -> Any:
    if isinstance(value, str) and value.isalpha():
        if value.lower() not in SPIN_NAMES:
            raise ValueError(f"write 2S+1, or one of {', '.join(SPIN_NAMES)}")
        return SPIN_NAMES.index(value.lower()) + 1
    return value


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _whole(value: Any) -> int | None:
    return int(value) if not isinstance(value, bool) and re.fullmatch(r"\+?[0-9]{1,9}", str(value)) else None


def _orbital_list(value: Any) -> list[int]:
    """Numbers and ranges such as 3-7."""
    orbitals: list[int] = []
    for item in _listed(value):
        match = re.fullmatch(r"([0-9]{1,4})(?:\s*-\s*([0-9]{1,4}))?", str(item))
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise ValueError("list orbitals, numbered from 1, or ranges of them, such as [1, 3-7]")
        orbitals += range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(set(orbitals)) < len(orbitals):
            raise ValueError("an orbital is listed twice; list each once")
    return orbitals


def _count_or_orbitals(value: Any) -> int | list[int]:
    count = _whole(value)
    return _orbital_list(value) if count is None else count


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or not str(value).isprintable():
        raise ValueError("write the path of one file")
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        path = folder / Path(value).expanduser()
        if "\\" in str(value) and not path.exists():  # typed on Windows
            path = folder / Path(str(value).replace("\\", "/")).expanduser()
    except (RuntimeError, OSError) as error:
        raise ValueError(f"this is no usable path ({error})") from None
    return path.absolute()


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
Multiplicity = Annotated[Whole, Field(ge=1, le=kernels.MAX_OPEN_SHELLS + 1), BeforeValidator(_named_spin)]
Threshold = Annotated[Number, Field(ge=0, lt=1)]
Word = Annotated[T, BeforeValidator(_lower)]
Listed = Annotated[list[T], BeforeValidator(_listed), Field(min_length=1, max_length=100)]
Orbitals = Annotated[list[int], BeforeValidator(_orbital_list)]
CountOrOrbitals = Annotated[int | list[int], BeforeValidator(_count_or_orbitals)]
FilePath = Annotated[Path, BeforeValidator(_path)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, values: Any) -> Any:
        if isinstance(values, dict):
            return {key: value for key, value in values.items() if value is not None or key not in cls.model_fields}
        return values


class BasisFile(Section):
    file: FilePath


def _one_basis(value: Any, info: ValidationInfo, *, switch: bool) -> BasisFile | str | bool:
    if isinstance(value, dict) and list(value) == ["file"]:
        return BasisFile(file=_path(value["file"], info))
    if switch and (switched := _switch(value)) in (None, {}):
        return switched is not None
    # PySCF would parse, and evaluate, anything but a name.
    if not isinstance(value, str) or not re.fullmatch(r"[\w+*(),@ -]+", value):
        raise ValueError(f"write {'true, false, ' * switch}the name of a set, or {{file: its path}}")
    return value


def _by_atom(value: Any, info: ValidationInfo, *, switch: bool, switch_each: bool = False) -> Any:
    """A name or a file, for all atoms or for each element."""
    if isinstance(value, dict) and value and "file" not in value:
        return {str(atom): _one_basis(own, info, switch=switch_each) for atom, own in value.items()}
    return _one_basis(value, info, switch=switch)


OneBasis = BasisFile | bool | str
Basis = Annotated[
    OneBasis | dict[str, OneBasis], BeforeValidator(lambda value, info: _by_atom(value, info, switch=False))
]
FittingBasis = Annotated[
    OneBasis | dict[str, OneBasis], BeforeValidator(lambda value, info: _by_atom(value, info, switch=True))
]
Potentials = Annotated[
    OneBasis | dict[str, OneBasis],
    BeforeValidator(lambda value, info: _by_atom(value, info, switch=True, switch_each=True)),
]


def _frozen(value: Any) -> str | int | list[int]:
    return "core" if str(value).lower() == "core" else _count_or_orbitals(value)


def _weights(value: Any) -> float | list[float]:
    try:
        numbers = [float(_number(each)) for each in _listed(value)]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 <= each <= 1e9 for each in numbers):
        raise ValueError("write a number from 0 up, or a list with one for each root")
    return numbers[0] if isinstance(value, str | int | float) else numbers


class StateSettings(Section):
    multiplicity: Multiplicity | None = None
    irrep: int | str | None = None
    term: Annotated[str, Field(min_length=1, max_length=30)] | None = None
    roots: Annotated[Whole, Field(ge=1, le=MAX_ROOTS)] = 1
    window: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    weight: Annotated[float | list[float], BeforeValidator(_weights)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _multiplicity_in_term(cls, values: Any) -> Any:
        """A term may be written as the output has it: 3Sigma_g-."""
        written = (
            re.fullmatch(r"\^?([0-9]{1,2})\s*(\D.*)", str(values.get("term"))) if isinstance(values, dict) else None
        )
        if not written:
            return values
        if values.get("multiplicity") is not None and _whole(_named_spin(values["multiplicity"])) != int(written[1]):
            raise ValueError(f"the term {written[0]!r} has another multiplicity than `multiplicity`; remove one")
        return values | {"multiplicity": written[1], "term": written[2]}

    @field_validator("irrep", mode="before")
    @classmethod
    def _label(cls, value: Any) -> int | str:
        label = _whole(value)
        if label is None and not (isinstance(value, str) and value[:1].isalpha() and value.isprintable()):
            raise ValueError("write one irrep's number, `lowest` or `all`")
        return str(value).lower() if label is None else label

    @model_validator(mode="after")
    def _roots_or_window(self) -> StateSettings:
        if self.window and self.roots > 1:
            raise ValueError("give `roots` or `window`, not both")
        if self.term and self.irrep is not None:
            raise ValueError("give `irrep` or `term`, not both")
        if isinstance(self.weight, list) and len(self.weight) != self.roots:
            raise ValueError(
                f"`weight` lists {len(self.weight)} for {self.roots} root(s); give each one, or all a number"
            )
        if self.window and self.is_pooled:
            raise ValueError("a `window` is for one irrep; name that, or use `roots`")
        if self.window and self.window[0] >= self.window[1]:
            raise ValueError("write the window as [low, high], in Eh with the core energy included")
        return self

    @property
    def is_pooled(self) -> bool:
        """Whether its states are picked from among the roots of several irreps or terms."""
        return self.irrep == "all" or self.term is not None


EnergyAccuracy = Annotated[Number, Field(ge=1e-9, le=1)]


class AccuracySettings(Section):
    energy: EnergyAccuracy | None = None
    gaps: Annotated[Number, Field(ge=1e-7, le=10)] | None = None

    @model_serializer(mode="wrap")
    def _as_it_was_written(self, dump: SerializerFunctionWrapHandler) -> Any:
        return dump(self) if self.gaps else self.energy

    @model_validator(mode="after")
    def _not_empty(self) -> AccuracySettings:
        if not (self.energy or self.gaps):
            raise ValueError("give `energy` in Eh, `gaps` in eV, or both")
        return self

    @property
    def finest(self) -> float:
        """The smaller of the two, in Eh."""
        return min(self.energy or 1.0, (self.gaps or HARTREE_IN_EV) / HARTREE_IN_EV)


def _energy_accuracy(value: Any) -> Any:
    return value if isinstance(value, dict | AccuracySettings) else {"energy": value}


class SelectionSettings(Section):
    criterion: Word[Literal["ici", "cipsi", "asci", "hbci", "summed"]] = "ici"
    similarity: Annotated[Number, Field(gt=0, le=1)] | None = None


class OrbitalSettings(Section):
    kind: Word[Literal["input", "natural", "optimized"]] | None = None
    schedule: Word[Literal["static", "dynamic"]] = "static"
    cmin: Threshold | None = None
    order: Literal["auto", "input"] | list[int] = "auto"
    frozen: Annotated[Literal["core"] | int | list[int], BeforeValidator(_frozen)] = 0
    shared: bool = False
    symmetric: bool = False
    cycles: Annotated[Whole, Field(ge=0, le=100)] | None = None

    @field_validator("order", mode="before")
    @classmethod
    def _order(cls, value: Any) -> Any:
        if isinstance(value, str) and value.isalpha():
            if value.lower() not in ("auto", "input"):
                raise ValueError("write auto, input or a list of orbitals")
            return value.lower()
        return _orbital_list(value)

    @model_validator(mode="after")
    def _dynamic_is_natural(self) -> OrbitalSettings:
        if self.schedule == "dynamic" and (self.kind not in (None, "natural") or self.shared):
            raise ValueError("`schedule: dynamic` needs `kind: natural`, and orbitals that are not shared")
        return self


class Pt2Settings(Section):
    error: Annotated[Number, Field(ge=0, le=1)] | None = None
    cutoff: Annotated[Number, Field(ge=0, le=1)] = 1e-3
    seed: Annotated[Whole, Field(ge=0, lt=1 << 63)] = 0


class ActiveSpace(Section):
    electrons: Annotated[Whole, Field(ge=1)]
    orbitals: CountOrOrbitals


class SdsSettings(Section):
    active: ActiveSpace | None = None
    threshold: Threshold = 1e-6
    macro_iterations: Annotated[Whole, Field(ge=1, le=1000)] = 50
    micro_iterations: Annotated[Whole, Field(ge=0, le=1000)] = 5


class SpinOrbitSettings(Section):
    operator: Word[Literal["x2c", "breit-pauli"]] | None = None
    one_center: bool = False
    core_polarization: bool = False


Temperature = Annotated[Number, Field(ge=0.01, le=1e5)]


class MagnetismSettings(Section):
    temperatures: Listed[Temperature] = [2, 3, 5, 7, 10, 15, 20, 30, 50, 75, 100, 150, 200, 250, 300]
    isotherms: Listed[Temperature] = [2, 5]
    fields: Listed[Annotated[Number, Field(gt=0, le=1000)]] = [0.5, 1, 2, 3, 4, 5, 6, 7]


def _core_or_count(value: Any) -> str | int:
    if (count := _whole(value)) is None and str(value).lower() != "core":
        raise ValueError("write `core`, or the number of the lowest orbitals to leave uncorrelated")
    return "core" if count is None else count


class DynamicSettings(Section):
    method: Word[Literal["nevpt2", "qd-nevpt2"]] = "nevpt2"
    error: Annotated[Number, Field(ge=0, le=1)] | None = None
    frozen: Annotated[Literal["core"] | int, BeforeValidator(_core_or_count)] = 0


def _method(value: Any) -> Any:
    switched = _switch(value)
    return {"method": switched} if isinstance(switched, str) else switched


def _named(counts: Any) -> Any:
    return {str(irrep): count for irrep, count in counts.items()} if isinstance(counts, dict) else counts


CountsByIrrep = Annotated[dict[str, Annotated[Whole, Field(ge=0, le=10_000)]], BeforeValidator(_named)]


class MolecularActiveSpace(Section):
    electrons: Annotated[Whole, Field(ge=1)] | None = None
    orbitals: CountOrOrbitals | None = None
    atomic: Listed[str] | None = None
    threshold: Annotated[Number, Field(gt=0, lt=1)] | None = None
    basis: Basis | None = None
    irreps: CountsByIrrep | None = None
    closed: CountsByIrrep | None = None

    @model_validator(mode="after")
    def _counted_or_projected(self) -> MolecularActiveSpace:
        counted = [self.electrons is not None, self.orbitals is not None or self.irreps is not None]
        if any(counted) if self.atomic else not all(counted) or self.threshold or self.basis:
            raise ValueError(
                "give either `electrons` with `orbitals` or `irreps`, or `atomic` with any `threshold` and `basis`"
            )
        if self.irreps is not None and self.orbitals is not None:
            raise ValueError("`irreps` takes the place of `orbitals`; remove one")
        if self.closed is not None and self.irreps is None:
            raise ValueError("`closed` goes with `irreps`; count the active orbitals by irrep too")
        return self


def _start(value: Any, info: ValidationInfo) -> BasisFile | str:
    if isinstance(value, dict) and list(value) == ["file"]:
        return BasisFile(file=_path(value["file"], info))
    if not isinstance(value, str) or not re.fullmatch(r"[\w+*(),. -]{1,80}", value):
        raise ValueError("write rhf, uhf, the name of a functional, or {file: the path of a Molden file}")
    return "rhf" if value.lower() in ("rohf", "hf") else value.lower()


class MoleculeSettings(Section):
    atoms: Annotated[list[str], BeforeValidator(_listed)] | None = None
    xyz: FilePath | None = None
    unit: Word[Literal["angstrom", "bohr"]] = "angstrom"
    basis: Basis
    ecp: Potentials | None = None
    charge: Whole = 0
    multiplicity: Multiplicity | None = None
    point_group: str = "auto"
    symmetry_tolerance: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    x2c: bool = False
    start: Annotated[BasisFile | str, BeforeValidator(_start)] = "rhf"
    stabilize: bool = False
    occupations: dict[str, Whole | tuple[Whole, Whole]] = {}
    active: MolecularActiveSpace | None = None
    orbitals: Word[Literal["scf", "casscf"]] = "scf"
    cmin: Threshold | None = None
    density_fit: FittingBasis = False

    @model_validator(mode="after")
    def _one_geometry(self) -> MoleculeSettings:
        if (self.atoms is None) == (self.xyz is None):
            raise ValueError("give either `atoms` or `xyz`")
        if isinstance(self.start, BasisFile) and (self.stabilize or self.occupations):
            raise ValueError("a `start` from a file needs no SCF; remove `stabilize` and `occupations`")
        if self.orbitals == "casscf" and not self.active:
            raise ValueError("`orbitals: casscf` needs an active space; add `active`")
        if self.orbitals != "casscf" and self.cmin is not None:
            raise ValueError("`cmin` here is that of `orbitals: casscf`; for the ladder, write it without indentation")
        return self


class Settings(Section):
    integrals: FilePath | None = None
    molecule: MoleculeSettings | None = None
    electrons: Annotated[Whole, Field(ge=1)] | None = None
    symmetry: bool = True
    numbering: Word[Literal["molpro", "pyscf"]] | None = None
    states: Listed[StateSettings] = Field(default_factory=lambda: [StateSettings()])
    method: Word[Literal["icipt2", "sdspt2", "sdsci", "ici"]] = "icipt2"
    cmin: Listed[Threshold] | None = None
    accuracy: Annotated[AccuracySettings, BeforeValidator(_energy_accuracy)] | None = None
    search: Word[Literal["quick", "normal", "thorough"]] = "normal"
    selection: SelectionSettings = Field(default_factory=SelectionSettings)
    orbitals: OrbitalSettings = Field(default_factory=OrbitalSettings)
    groups: dict[str, Orbitals] = {}
    pt2: Annotated[Pt2Settings | None, BeforeValidator(_switch)] = Field(default_factory=Pt2Settings)
    operators: FilePath | None = None
    properties: bool = False
    dynamic: Annotated[DynamicSettings | None, BeforeValidator(_method)] = None
    spin_orbit: Annotated[SpinOrbitSettings | None, BeforeValidator(_switch)] = None
    magnetism: Annotated[MagnetismSettings | None, BeforeValidator(_switch)] = None
    sds: SdsSettings = Field(default_factory=SdsSettings)
    memory: int | None = None
    threads: Annotated[Whole, Field(ge=1, le=MAX_THREADS)] | None = None
    output: FilePath | None = None

    @field_validator("memory", mode="before")
    @classmethod
    def _size(cls, value: Any) -> int:
        # A bare number this large can only be bytes; a small one could be MB or GB.
        return int(value) if str(value).isdecimal() and 8 <= len(str(value)) <= 18 else parse_size(str(value))

    @field_validator("cmin")
    @classmethod
    def _falling(cls, ladder: list[float]) -> list[float]:
        if any(lower >= upper for upper, lower in pairwise(ladder)):
            raise ValueError("each value must be smaller than the one before, as in [2e-4, 1e-4, 5e-5]")
        return ladder

    @field_validator("groups")
    @classmethod
    def _disjoint(cls, groups: dict[str, list[int]]) -> dict[str, list[int]]:
        members = [orbital for group in groups.values() for orbital in group]
        if len(set(members)) < len(members) or not all(name.isprintable() for name in groups):
            raise ValueError("groups need printable names and must not share orbitals")
        return groups

    @model_validator(mode="after")
    def _consistent(self) -> Settings:
        if (self.integrals is None) == (self.molecule is None):
            raise ValueError("give either `integrals`, the path of an FCIDUMP file, or `molecule`")
        if self.numbering and self.molecule:
            raise ValueError("`numbering` tells how to read an FCIDUMP file; remove it, as `molecule` uses Molpro's")
        if self.accuracy and (self.cmin or not self.pt2 or self.method != "icipt2"):
            raise ValueError("`accuracy` replaces `cmin`, and needs `method: icipt2` with PT2; remove one of them")
        first = self.states[0]
        if self.accuracy and not self.accuracy.energy and len(self.states) == first.roots == 1 and not first.window:
            raise ValueError("`accuracy.gaps` needs two states or more; add one, or give `accuracy.energy`")
        if self.sds.active and any(state.is_pooled for state in self.states):
            raise ValueError("`sds.active` needs named irreps; give those, or select the primary space with `cmin`")
        if self.method != "icipt2" and any(state.window for state in self.states):
            raise ValueError(f"`method: {self.method}` finds the lowest roots; use `roots` in place of `window`")
        if self.method == "icipt2" and self.sds != SdsSettings():
            raise ValueError("`sds` applies to the methods sdspt2, sdsci and ici; set `method`, or remove `sds`")
        dynamic = self.orbitals.schedule == "dynamic"
        if self.sds.active and (self.cmin or self.orbitals.kind not in (None, "input") or dynamic):
            raise ValueError(
                "`sds.active` replaces `cmin` and names input orbitals; remove `cmin`, `kind` and `schedule`"
            )
        return self

    @model_validator(mode="after")
    def _operators_available(self) -> Settings:
        coupling, molecule = self.spin_orbit, self.molecule
        if molecule and self.operators:
            raise ValueError("`operators` goes with `integrals`; remove it, as those of `molecule` are computed")
        if coupling and not molecule and not self.operators:
            raise ValueError("`spin_orbit` needs its integrals; name their file in `operators`, or use `molecule`")
        if coupling and not molecule and coupling != SpinOrbitSettings():
            raise ValueError("the `operators` file decides the spin-orbit operator; write `spin_orbit: true`")
        if coupling and coupling.core_polarization and not (molecule and molecule.active):
            raise ValueError("`spin_orbit.core_polarization` is that of closed shells; give `molecule.active`")
        if coupling and molecule and coupling.operator == "x2c" and not molecule.x2c:
            raise ValueError("`spin_orbit.operator: x2c` needs orbitals of that Hamiltonian; set `molecule.x2c: true`")
        if coupling and len(self.states) > 1 and self.orbitals.schedule == "dynamic":
            raise ValueError("`spin_orbit` needs one set of orbitals for all states; remove `schedule: dynamic`")
        return self

    @model_validator(mode="after")
    def _outside_possible(self) -> Settings:
        if self.dynamic and not (self.molecule and self.molecule.active):
            raise ValueError("`dynamic` correlates what lies outside an active space; give `molecule` with `active`")
        if self.orbitals.frozen == "core" and not self.molecule:
            raise ValueError(
                "`orbitals.frozen: core` needs `molecule`, as a file does not name its atoms; give a count"
            )
        if not self.is_casscf and any(state.weight is not None for state in self.states):
            raise ValueError("`weight` is a state's share in CASSCF; remove it, or set `molecule.orbitals: casscf`")
        if all(state.weight is not None and not np.any(state.weight) for state in self.states):
            raise ValueError("every `weight` is 0, which leaves CASSCF nothing to minimize; raise one")
        if self.is_casscf and any(state.window for state in self.states):
            raise ValueError("CASSCF averages over the lowest roots; use `roots` in place of `window`")
        return self

    @property
    def is_casscf(self) -> bool:
        return self.molecule is not None and self.molecule.orbitals == "casscf"

    @property
    def couples_states(self) -> bool:
        return self.properties or self.spin_orbit is not None

    @property
    def shares_orbitals(self) -> bool:
        return self.orbitals.shared or (self.couples_states and self.orbitals.schedule == "static")

    def as_document(self) -> dict[str, Any]:
        """Plain values that, written as YAML, are a valid input."""
        document = self.model_dump(mode="json", exclude_none=True)
        document.setdefault("pt2", False)
        if self.method == "icipt2":
            del document["sds"]
        return document


def flatten(document: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of a document, each with its key as `--set` spells it."""
    if isinstance(document, list) and document and isinstance(document[0], dict):
        document = dict(enumerate(document))
    if isinstance(document, dict):
        for key, value in document.items():
            yield from flatten(value, f"{prefix}{key}.")
    else:
        yield prefix[:-1], document
