"""The input keys, with their defaults, limits and descriptions. `make reference` makes docs/keys.md of them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from ..method.selection import Criterion
from ..method.solver.roots import MAX_ROOTS
from ..model.units import HARTREE_IN_EV, parse_size
from .values import (
    ORBITAL_LIST,
    AlsoWritten,
    Basis,
    BasisFile,
    CoreOrCount,
    CountOrOrbitals,
    CountsByIrrep,
    FilePath,
    FittingBasis,
    Frozen,
    Lines,
    Listed,
    Multiplicity,
    Number,
    Orbitals,
    Potentials,
    Section,
    StartingOrbitals,
    Switched,
    SwitchedOrNamed,
    Threshold,
    Weights,
    Whole,
    Word,
    key,
    named_spin,
    orbital_list,
    whole_number,
)

MAX_THREADS = 4096


class StateSettings(Section):
    """One entry of `states`."""

    multiplicity: Multiplicity | None = key(
        "2S+1, or a word from `singlet` to `decet`. By default the file's MS2 + 1, or that of the SCF.", None
    )
    irrep: int | str | None = key(
        "A number in the file's own numbering, a name with `molecule`, `lowest` for the irrep of the lowest state, "
        "or `all` for the lowest states of any. By default ISYM, or `lowest` without one.",
        None,
    )
    term: Annotated[str, Field(min_length=1, max_length=30)] | None = key(
        "In place of `irrep`: a term symbol such as `3B1`, `Delta_u` or `2Po`.", None
    )
    roots: Annotated[Whole, Field(ge=1, le=MAX_ROOTS)] = key("How many of the lowest states to find.", 1)
    window: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = key(
        "`[low, high]` in Eh, in place of `roots`: the roots whose last E_total lies there.", None
    )
    weight: Weights | None = key(
        "The share in CASSCF: one number for the whole entry, or a list with one for each root. By default each "
        "root has 1.",
        None,
    )

    @model_validator(mode="before")
    @classmethod
    def _multiplicity_in_term(cls, values: Any) -> Any:
        """A term may be written as the output has it: 3Sigma_g-."""
        written = (
            re.fullmatch(r"\^?([0-9]{1,2})\s*(\D.*)", str(values.get("term"))) if isinstance(values, dict) else None
        )
        if not written:
            return values
        if values.get("multiplicity") is not None and whole_number(named_spin(values["multiplicity"])) != int(
            written[1]
        ):
            raise ValueError(f"the term {written[0]!r} has another multiplicity than `multiplicity`; remove one")
        return values | {"multiplicity": written[1], "term": written[2]}

    @field_validator("irrep", mode="before")
    @classmethod
    def _label(cls, value: Any) -> int | str:
        label = whole_number(value)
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
    """The uncertainties at which the ladders end."""

    energy: EnergyAccuracy | None = key("Of each state's energy, in Eh.", None)
    gaps: Annotated[Number, Field(ge=1e-7, le=10)] | None = key("Of each gap above the lowest state, in eV.", None)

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
    """The section `selection`."""

    criterion: Word[Criterion] = key(
        "The rule by which a CSF enters the space. With `accuracy` the default is `summed`.", "ici"
    )
    similarity: Annotated[Number, Field(gt=0, le=1)] | None = key(
        "Select until two rounds share this fraction of their CSFs; the paper has 0.95. Without it, rounds end "
        "earlier.",
        None,
    )


class OrbitalSettings(Section):
    """The section `orbitals`."""

    kind: Word[Literal["input", "natural", "optimized"]] | None = key(
        "The given orbitals, natural ones, or the most compact that can be found. By default `optimized`.", None
    )
    schedule: Word[Literal["static", "dynamic"]] = key(
        "`dynamic` makes natural orbitals anew at every step, and implies `kind: natural`.", "static"
    )
    cmin: Threshold | None = key(
        "The threshold at which static orbitals are made. By default the ladder's first, but for `optimized` at "
        "least 1e-3.",
        None,
    )
    order: Annotated[Literal["auto", "input"] | list[int], AlsoWritten(ORBITAL_LIST)] = key(
        "The spin-coupling order: `auto`, `input` or a list of orbitals. With `kind: input`, `auto` is the file's "
        "order.",
        "auto",
    )
    frozen: Frozen = key(
        "The orbitals that stay doubly occupied: a count from the lowest energy up, a list, or with `molecule` also"
        " `core`. CASSCF does not rotate them.",
        0,
    )
    shared: bool = key(
        "Use one set of orbitals for all entries of `states`. `properties` and `spin_orbit` imply it.", False
    )
    symmetric: bool = key("Keep every orbital within one irrep, where bond orbitals would mix them.", False)
    cycles: Annotated[Whole, Field(ge=0, le=100)] | None = key(
        "The most cycles of optimization. By default 12 with `accuracy` or a written `kind: optimized`, and else 2 "
        "to 12, by the length of the ladder.",
        None,
    )

    @field_validator("order", mode="before")
    @classmethod
    def _order(cls, value: Any) -> Any:
        if isinstance(value, str) and value.isalpha():
            if value.lower() not in ("auto", "input"):
                raise ValueError("write auto, input or a list of orbitals")
            return value.lower()
        return orbital_list(value)

    @model_validator(mode="after")
    def _dynamic_is_natural(self) -> OrbitalSettings:
        if self.schedule == "dynamic" and (self.kind not in (None, "natural") or self.shared):
            raise ValueError("`schedule: dynamic` needs `kind: natural`, and orbitals that are not shared")
        return self


class Pt2Settings(Section):
    """The section `pt2`."""

    error: Annotated[Number, Field(ge=0, le=1)] | None = key(
        "The standard error in Eh to reach at every step; 0 is deterministic. By default what the extrapolation needs.",
        None,
    )
    cutoff: Annotated[Number, Field(ge=0, le=1)] = key("The screening, as a fraction of cmin; 0 is none.", 1e-3)
    seed: Annotated[Whole, Field(ge=0, lt=1 << 63)] = key("The seed of the sampling, also in NEVPT2.", 0)


class ActiveSpace(Section):
    """The primary space of an SDS method."""

    electrons: Annotated[Whole, Field(ge=1)] = key(
        "The electrons in it. The lowest other orbitals are doubly occupied."
    )
    orbitals: CountOrOrbitals = key("A list of input orbitals, or a count upward in orbital energy.")


class SdsSettings(Section):
    """The section `sds`."""

    active: ActiveSpace | None = key("A complete active space as the primary space, in place of `cmin`.", None)
    threshold: Threshold = key("External CSFs with a smaller first-order coefficient in every root are left out.", 1e-6)
    macro_iterations: Annotated[Whole, Field(ge=1, le=1000)] = key(
        "The limit of `ici`, which ends earlier once no root falls by 1e-10 Eh.", 50
    )
    micro_iterations: Annotated[Whole, Field(ge=0, le=1000)] = key(
        "The eigensolver's iterations after each macro-iteration of `ici`.", 5
    )


class SpinOrbitSettings(Section):
    """The section `spin_orbit`."""

    operator: Word[Literal["x2c", "breit-pauli"]] | None = key(
        "The mean-field operator. By default `x2c` if `molecule.x2c` is set, and else `breit-pauli`.", None
    )
    one_center: bool = key(
        "Keep only the integrals within each atom, which is much quicker in a large molecule.", False
    )
    core_polarization: bool = key(
        "Let the closed shells respond to the operator. Splittings from chlorine on are 7% too low without it.", False
    )


Temperature = Annotated[Number, Field(ge=0.01, le=1e5)]


class MagnetismSettings(Section):
    """The section `magnetism`."""

    temperatures: Listed[Temperature] = key(
        "The temperatures of the susceptibility, in K.", [2, 3, 5, 7, 10, 15, 20, 30, 50, 75, 100, 150, 200, 250, 300]
    )
    isotherms: Listed[Temperature] = key("The temperatures of the magnetization curves, in K.", [2, 5])
    fields: Listed[Annotated[Number, Field(gt=0, le=1000)]] = key(
        "The fields of the magnetization curves, in T.", [0.5, 1, 2, 3, 4, 5, 6, 7]
    )


class DynamicSettings(Section):
    """The section `dynamic`."""

    method: Word[Literal["nevpt2", "qd-nevpt2"]] = key(
        "Strongly contracted NEVPT2, or its quasi-degenerate form, which mixes the roots of one spin and irrep.",
        "nevpt2",
    )
    error: Annotated[Number, Field(ge=0, le=1)] | None = key(
        "The standard error of the sampling in Eh; 0 sums everything. By default the last cmin, kept between 1e-5 "
        "and 2e-4.",
        None,
    )
    frozen: CoreOrCount = key("How many of the lowest orbitals stay uncorrelated, or `core`.", 0)


class MolecularActiveSpace(Section):
    """The active space of a molecule: counted, or chosen by its atomic orbitals."""

    electrons: Annotated[Whole, Field(ge=1)] | None = key("The active electrons.", None)
    orbitals: CountOrOrbitals | None = key("A count of orbitals above the closed ones, or a list.", None)
    atomic: Listed[str] | None = key("In place of those two: atomic orbitals such as `[Fe 3d, S 3p]`, for AVAS.", None)
    threshold: Annotated[Number, Field(gt=0, lt=1)] | None = key(
        "The least weight that an orbital must have on the `atomic` ones. By default 0.2.", None
    )
    basis: Basis | None = key(
        "The basis that defines the `atomic` orbitals. By default `minao`; shells beyond the valence need `ano`.", None
    )
    irreps: CountsByIrrep | None = key(
        "In place of `orbitals`: the active orbitals by irrep, such as `{A1: 3, B1: 1}`.", None
    )
    closed: CountsByIrrep | None = key("With `irreps`: the closed orbitals by irrep. By default the lowest.", None)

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


class MoleculeSettings(Section):
    """The section `molecule`."""

    atoms: Lines | None = key(
        "Lines of a symbol and three coordinates. Ghost atoms are `ghost-H` or `X-H`; D and T are hydrogen.", None
    )
    xyz: FilePath | None = key("In place of `atoms`: an xyz file of one frame. Further columns are ignored.", None)
    unit: Word[Literal["angstrom", "bohr"]] = key("The unit of the coordinates.", "angstrom")
    basis: Basis = key("A name that PySCF knows, or `{file: path}` in NWChem's format; for all atoms, or by element.")
    ecp: Potentials | None = key(
        "Core potentials, given as `basis` is; `false` for none. By default those that the basis was made for.", None
    )
    charge: Whole = key("The total charge.", 0)
    multiplicity: Multiplicity | None = key(
        "2S+1 of the SCF. By default 1, or 2 for an odd number of electrons. No other spin is tried.", None
    )
    point_group: str = key("The symmetry to use, such as `C2v`.", "auto")
    symmetry_tolerance: Annotated[Number, Field(ge=0, le=0.5)] | None = key(
        "In `unit`: the atoms are moved onto any symmetry that they have within this distance. By default 2e-5 bohr.",
        None,
    )
    x2c: bool = key("Use the spin-free X2C Hamiltonian.", False)
    start: StartingOrbitals = key(
        "The starting orbitals: `rhf`, `uhf` for its natural orbitals, a functional such as `b3lyp`, or `{file: "
        "path}` of a Molden file.",
        "rhf",
    )
    stabilize: bool = key("Follow the SCF's instabilities, within its point group.", False)
    occupations: dict[str, Whole | tuple[Whole, Whole]] = key(
        "The SCF's electrons by irrep name: a number, or `[alpha, beta]`.", {}
    )
    active: MolecularActiveSpace | None = key(
        "The active space. By default all orbitals. Orbital numbers elsewhere in the input count within it.", None
    )
    orbitals: Word[Literal["scf", "casscf"]] = key("Keep the starting orbitals, or optimize them by CASSCF.", "scf")
    cmin: Threshold | None = key(
        "The threshold of CASSCF's selection. By default the ladder's first, 5e-4 with `accuracy`, and 0 up to "
        "5,000 CSFs.",
        None,
    )
    density_fit: FittingBasis = key(
        "`true`, or an auxiliary basis given as `basis` is. All two-electron integrals but those of spin-orbit "
        "coupling are then fitted.",
        False,
    )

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
    """The whole input of one calculation."""

    integrals: FilePath | None = key(
        "An FCIDUMP file, which may be compressed with gzip, bzip2 or xz; or a TREXIO file.", None
    )
    molecule: MoleculeSettings | None = key(
        "A geometry and a basis, in place of `integrals`. It needs the extra `pyscf`.", None
    )
    electrons: Annotated[Whole, Field(ge=1)] | None = key(
        "The number of electrons, frozen ones included. By default the file's NELEC.", None
    )
    symmetry: bool = key("`false` ignores the irreps of the orbitals. Every state then has irrep 1.", True)
    numbering: Word[Literal["molpro", "pyscf"]] | None = key(
        "How to read ORBSYM. By default it is read as Molpro's if that fits the integrals.", None
    )
    states: Listed[StateSettings] = key(
        "One entry for each spin and irrep, or term. By default the lowest state of the file's MS2 and ISYM, or of "
        "the SCF.",
        default_factory=lambda: [StateSettings()],
    )
    method: Word[Literal["icipt2", "sdspt2", "sdsci", "ici"]] = key(
        "Selected CI with PT2, or one of its relatives, which take the section `sds`.", "icipt2"
    )
    cmin: Listed[Threshold] | None = key(
        "A falling ladder of coefficient thresholds. Each step starts from the one before. By default `[5e-4, 2e-4,"
        " 1e-4]`.",
        None,
    )
    accuracy: Annotated[AccuracySettings, BeforeValidator(_energy_accuracy), AlsoWritten({"type": "number"})] | None = (
        key(
            "In place of `cmin`: go on until the uncertainty is this many Eh, or until memory ends. Or a section.", None
        )
    )
    search: Word[Literal["quick", "normal", "thorough"]] = key(
        "The effort of the search for the lowest states.", "normal"
    )
    selection: SelectionSettings = key("How CSFs are chosen.", default_factory=SelectionSettings)
    orbitals: OrbitalSettings = key("The orbitals in which the CSFs are selected.", default_factory=OrbitalSettings)
    groups: dict[str, Orbitals] = key(
        "Named lists of input orbitals, such as `{A: [2], B: [3]}`, for weights by electron count and for local spins. "
        "Orbitals then rotate only within a group, which keeps the counts exact but costs compactness.",
        {},
    )
    pt2: Switched[Pt2Settings] = key(
        "The second-order correction. `false` leaves it out, and with it the extrapolation.",
        default_factory=Pt2Settings,
    )
    operators: FilePath | None = key(
        "A file with the dipole and spin-orbit integrals that belong to `integrals`.", None
    )
    properties: bool = key(
        "Add dipoles, transition dipoles, oscillator strengths, spin densities and entanglement.", False
    )
    dynamic: SwitchedOrNamed[DynamicSettings] = key(
        "Add the correlation outside the active space of a `molecule`: `nevpt2`, `qd-nevpt2` or a section.", None
    )
    spin_orbit: Switched[SpinOrbitSettings] = key(
        "Add spin-orbit levels, g and D from all components of all states: `true` or a section.", None
    )
    magnetism: Switched[MagnetismSettings] = key(
        "Add the susceptibility and the magnetization of a powder: `true` or a section.", None
    )
    sds: SdsSettings = key("The options of the methods `sdspt2`, `sdsci` and `ici`.", default_factory=SdsSettings)
    memory: Annotated[int, AlsoWritten({"type": "string"})] | None = key(
        "The budget of each process, such as `16GB`. `GB` is 10^9 bytes; `GiB` and `G` are 2^30. By default it is "
        "detected.",
        None,
    )
    threads: Annotated[Whole, Field(ge=1, le=MAX_THREADS)] | None = key(
        "The threads of each process. By default they are detected.", None
    )
    output: FilePath | None = key("The checkpoint. By default the input's name with the ending `.h5`.", None)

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
        if self.accuracy and self.cmin:
            raise ValueError("`accuracy` replaces `cmin`; remove one of them")
        if self.accuracy and (not self.pt2 or self.method != "icipt2"):
            raise ValueError("`accuracy` needs `method: icipt2` with PT2; give `cmin` in its place")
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
        """Whether the molecule's orbitals are optimized by CASSCF."""
        return self.molecule is not None and self.molecule.orbitals == "casscf"

    @property
    def couples_states(self) -> bool:
        """Whether operators between the states are wanted."""
        return self.properties or self.spin_orbit is not None

    @property
    def shares_orbitals(self) -> bool:
        """Whether all entries of `states` are solved in one set of orbitals."""
        return self.orbitals.shared or (self.couples_states and self.orbitals.schedule == "static")

    def as_document(self) -> dict[str, Any]:
        """Return the settings as plain values that, written as YAML, are a valid input."""
        document = self.model_dump(mode="json", exclude_none=True)
        document.setdefault("pt2", False)
        if self.method == "icipt2":
            del document["sds"]
        return document


def flatten(document: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of a document, each with its key as `--set` spells it."""
    if isinstance(document, list) and document and isinstance(document[0], dict):
        document = dict(enumerate(document))
    if isinstance(document, dict):
        for name, value in document.items():
            yield from flatten(value, f"{prefix}{name}.")
    else:
        yield prefix[:-1], document
