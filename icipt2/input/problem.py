"""Settings checked against the integrals, with every default filled in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .._kernels import kernels
from ..method.engine import Sector
from ..method.solver.roots import Window
from ..method.start.fillings import orbital_energies
from ..method.start.target import Target
from ..model.arrays import Floats, Ints
from ..model.integrals import Integrals
from ..model.source import Source
from ..model.space import count_csfs
from .active_space import DEGENERATE
from .conventions import depends_on_numbering, with_numbering_settled, with_spin_settled
from .settings import Settings, StateSettings
from .yaml_input import Origin

DEFAULT_CMIN = [5e-4, 2e-4, 1e-4]
# Orbitals are optimized at this cmin unless the ladder starts above it.
OPTIMIZATION_CMIN = 1e-3
# Cycles of orbital optimization. The first two bring three quarters of the gain in [2Fe-2S], and eight all of it.
MIN_CYCLES, MAX_CYCLES = 2, 12
MAX_ACTIVE_CSFS = 50_000_000


@dataclass(frozen=True)
class Entry:
    """One item of `states`. The target's irrep is provisional where `lowest` is still to be found."""

    target: Target
    lowest: bool
    irrep_given: bool
    sizes: Floats  # of the full space, by irrep
    is_pooled: bool = False  # from several irreps, by `irrep: all` or a `term`; it then counts as `lowest` too


@dataclass(frozen=True)
class Problem:
    """A calculation that is ready to run: its settings with all defaults, its integrals and its states.

    `integrals` lacks the frozen orbitals. `active` gives the places of its orbitals in the source, from 0.
    """

    settings: Settings
    source: Source
    integrals: Integrals
    active: list[int]
    electrons: int
    entries: list[Entry]
    order: Ints
    groups: dict[str, list[int]]
    active_space: tuple[list[int], list[int]] | None  # its closed and its active orbitals
    origin: Origin
    orbital_accuracy: float | None = None  # that sizes their optimization, unless the input says how to optimize

    @property
    def blocks(self) -> Ints:
        """A number for each orbital; only those of one number may mix.

        They share an irrep, and any group of the input, so that its electron count keeps its meaning.
        """
        blocks = self.integrals.irreps.astype(np.int64)
        for number, members in enumerate(self.groups.values(), 1):
            blocks[members] += 8 * number
        return blocks

    @property
    def permutation(self) -> Floats:
        """The rotation that only puts the orbitals in their coupling order."""
        return np.eye(len(self.order))[:, self.order]

    @property
    def n_uncorrelated(self) -> int:
        """The number of the lowest orbitals that NEVPT2 leaves out. Those of the core that are active stay in."""
        wanted, source = self.settings.dynamic.frozen if self.settings.dynamic else 0, self.source
        if isinstance(wanted, int):
            return wanted
        return source.n_closed_core + min(source.n_core, source.integrals.n_orbitals - len(self.active))

    @property
    def has_pt2(self) -> bool:
        """Whether the steps get Epstein-Nesbet PT2."""
        return self.settings.pt2 is not None and self.settings.method == "icipt2"


def resolve(settings: Settings, source: Source, origin: Origin) -> Problem:
    """Return the problem that the settings pose for these integrals, or refuse it by its first fault."""
    source = with_spin_settled(with_numbering_settled(source, settings), settings)
    n = source.integrals.n_orbitals
    electrons = settings.electrons or source.electrons
    if electrons is None or not 0 < electrons <= 2 * n:
        found = (
            "no electron count (NELEC is missing or 0)" if electrons is None else f"no room for {electrons} electrons"
        )
        raise origin.error(("electrons",), f"{source.name} has {found}. Set `electrons`, from 1 to {2 * n}.")

    frozen = source.n_core if settings.orbitals.frozen == "core" else settings.orbitals.frozen
    frozen = 0 if settings.is_casscf else frozen  # the molecule has closed them
    n_frozen = frozen if isinstance(frozen, int) else len(frozen)
    if 2 * n_frozen >= electrons:
        raise origin.error(
            ("orbitals", "frozen"), f"{n_frozen} frozen orbitals leave none of {electrons} electrons. Freeze fewer."
        )
    if isinstance(frozen, int):
        core = _by_energy(source.integrals, electrons)[:frozen] if frozen else []
    else:
        core = _places(frozen, list(range(n)), ("orbitals", "frozen"), origin)
    active = [orbital for orbital in range(n) if orbital not in core]
    integrals, correlated = source.integrals.frozen(core), electrons - 2 * n_frozen

    order = list(range(len(active)))
    if isinstance(listed := settings.orbitals.order, list):
        order = _places(
            [orbital for orbital in listed if orbital - 1 not in core], active, ("orbitals", "order"), origin
        )
        if len(order) < len(active):
            raise origin.error(
                ("orbitals", "order"), f"it names {len(order)} orbitals. List all {len(active)} that are not frozen."
            )
    groups = {name: _places(members, active, ("groups", name), origin) for name, members in settings.groups.items()}
    entries = [
        _entry(settings, index, replace(source, integrals=integrals), correlated, origin)
        for index in range(len(settings.states))
    ]
    _check_couplings(settings, source, entries, origin)
    n_closed = len(core) + (len(source.orbitals.closed) if source.orbitals else 0)
    if settings.dynamic and isinstance(settings.dynamic.frozen, int) and settings.dynamic.frozen > n_closed:
        raise origin.error(
            ("dynamic", "frozen"), f"only {n_closed} orbitals lie below the active space. Freeze fewer, or shrink that."
        )
    active_space = _active_space(settings, integrals, active, entries, origin)
    warnings = *_numbering_warnings(settings, source, electrons, entries), *_cut_core(source.integrals, electrons, core)
    source = replace(source, warnings=(*source.warnings, *warnings))
    resolved = _with_defaults(settings, source, electrons, entries)
    is_prescribed = settings.orbitals.kind or settings.orbitals.cycles is not None
    accuracy = settings.accuracy.finest if settings.accuracy and not is_prescribed else None
    parts = integrals, active, correlated, entries, np.array(order), groups, active_space
    return Problem(resolved, source, *parts, origin, accuracy)


def _check_couplings(settings: Settings, source: Source, entries: list[Entry], origin: Origin) -> None:
    if not settings.spin_orbit:
        return
    if settings.operators and source.operators.spin_orbit is None:
        raise origin.error(("spin_orbit",), f"{settings.operators} has no array `spin_orbit`. Add it to the file.")
    for (first, one), (second, other) in combinations(enumerate(entries), 2):
        windows = one.target.window, other.target.window
        apart = windows[0] and windows[1] and (windows[0].high < windows[1].low or windows[1].high < windows[0].low)
        same = one.lowest or other.lowest or one.target.sector.irrep == other.target.sector.irrep
        terms = {(settings.states[at].term or "").lower() for at in (first, second)} - {""}
        if one.target.sector.spin == other.target.sector.spin and same and not apart and len(terms) < 2:
            raise origin.error(
                ("states", second),
                f"this may be the same state as entry {first}, and `spin_orbit` would count it twice. Give each spin "
                "and irrep one entry, with `roots`, and name the irreps.",
            )


def _numbering_warnings(settings: Settings, source: Source, electrons: int, entries: list[Entry]) -> Iterator[str]:
    for index, (state, entry) in enumerate(zip(settings.states, entries, strict=True)):
        label = state.irrep if isinstance(state.irrep, int) else None
        if not entry.lowest and depends_on_numbering(source, label, electrons, entry.target.sector.spin):
            yield (
                f"state {index}: ORBSYM in {source.name} fits both Molpro's numbering and PySCF's, and they mean "
                "different states here. Molpro's is used; settle it with `numbering: molpro` or `numbering: pyscf`"
            )


def _cut_core(integrals: Integrals, electrons: int, core: list[int]) -> Iterator[str]:
    """Yield a warning if only part of a degenerate shell is frozen."""
    if not core:
        return
    energies, frozen = orbital_energies(integrals, electrons), np.isin(np.arange(integrals.n_orbitals), core)
    partners = np.abs(energies[frozen, None] - energies[~frozen]) < DEGENERATE
    if partners.any():
        fewer, more = len(core) - partners.any(axis=1).sum(), len(core) + partners.any(axis=0).sum()
        yield (
            "`orbitals.frozen` takes only some of a set of degenerate orbitals, so the energy depends on an arbitrary "
            f"choice among them. Whole shells give {fewer} or {more} frozen orbitals"
        )


def _by_energy(integrals: Integrals, electrons: int) -> list[int]:
    return list(np.argsort(orbital_energies(integrals, electrons), kind="stable").tolist())


def _places(numbers: list[int], among: list[int], key: tuple[str, ...], origin: Origin) -> list[int]:
    for number in numbers:
        if number - 1 not in among:
            raise origin.error(
                key, f"orbital {number} is frozen or does not exist. Use orbitals up to {among[-1] + 1}."
            )
    return [among.index(number - 1) for number in numbers]


def _entry(settings: Settings, index: int, source: Source, electrons: int, origin: Origin) -> Entry:
    state, n, numbering = settings.states[index], source.integrals.n_orbitals, source.numbering
    spin = source.spin if state.multiplicity is None else state.multiplicity - 1
    # The file's MS2 says nothing about another number of electrons.
    if spin is None or (state.multiplicity is None and ((source.electrons or electrons + 1) - electrons) % 2):
        spin = spin if spin is not None and (spin - electrons) % 2 == 0 else electrons % 2
    highest = min(electrons, 2 * n - electrons, kernels.MAX_OPEN_SHELLS - electrons % 2)
    if spin > highest or (spin - electrons) % 2:
        whose = "" if state.multiplicity else f" (from MS2 in {source.name})"
        raise origin.error(
            ("states", index, "multiplicity"),
            f"{spin + 1}{whose} is impossible for {electrons} electrons in {n} orbitals. "
            f"Use an {'even' if electrons % 2 else 'odd'} multiplicity up to {highest + 1}.",
        )
    sizes = count_csfs(source.integrals.irreps, electrons, spin)
    possible = ", ".join(
        str(numbering.name(irrep) or numbering.label(irrep)) for irrep in np.flatnonzero(sizes).tolist()
    )
    lowest = state.is_pooled or state.irrep == "lowest" or (state.irrep is None and source.irrep is None)
    irrep = int(sizes.argmax()) if lowest else source.irrep if state.irrep is None else numbering.irrep(state.irrep)
    if irrep is None or sizes[irrep] == 0:
        asked = state.irrep if state.irrep is not None else f"{numbering.label(irrep or 0)} (from {source.name})"
        raise origin.error(
            ("states", index, "irrep"),
            f"there is no CSF of multiplicity {spin + 1} in irrep {asked}. Use {possible} or `lowest`"
            + ("." if source.rival_irreps is None else ", or `numbering: pyscf` if the file's labels are PySCF's."),
        )
    if state.roots > (available := sizes.sum() if state.is_pooled else sizes[irrep]):
        whose = "this spin has" if state.is_pooled else "this spin and irrep have"
        raise origin.error(
            ("states", index, "roots"),
            f"{state.roots} roots were asked for, but {whose} only {available:.0f} CSFs. Ask for fewer.",
        )
    window = Window(*state.window) if state.window else None
    target = Target(Sector(electrons, spin, irrep), state.roots, window, settings.search)
    return Entry(target, lowest, state.irrep is not None, sizes, state.is_pooled)


def _active_space(
    settings: Settings, integrals: Integrals, active: list[int], entries: list[Entry], origin: Origin
) -> tuple[list[int], list[int]] | None:
    wanted, key = settings.sds.active, ("sds", "active")
    if wanted is None:
        return None
    electrons = entries[0].target.sector.electrons
    n_closed, odd = divmod(electrons - wanted.electrons, 2)
    size = wanted.orbitals if isinstance(wanted.orbitals, int) else len(wanted.orbitals)
    if odd or n_closed < 0 or wanted.electrons > 2 * size or n_closed + size > len(active):
        raise origin.error(
            key,
            f"({wanted.electrons}e, {size}o) does not leave closed shells out of ({electrons}e, {len(active)}o). "
            "Change it.",
        )
    by_energy = _by_energy(integrals, electrons)
    chosen = (
        by_energy[n_closed:][:size]
        if isinstance(wanted.orbitals, int)
        else _places(wanted.orbitals, active, key, origin)
    )
    for entry in entries:
        sector = entry.target.sector
        found = count_csfs(integrals.irreps[chosen], wanted.electrons, sector.spin)
        found = found.max() if entry.lowest else found[sector.irrep]
        if not entry.target.n_roots <= found <= MAX_ACTIVE_CSFS:
            raise origin.error(
                key,
                f"it holds {found:.3g} CSFs of multiplicity {sector.spin + 1} in the wanted irrep, and must hold "
                f"{entry.target.n_roots} to {MAX_ACTIVE_CSFS:,}. Change it, or select the primary space with `cmin`.",
            )
    return [orbital for orbital in by_energy if orbital not in chosen][:n_closed], chosen


def _cycles_for(descent: float) -> int:
    """A cycle costs about two steps at its cmin, and a step's cost grows about as cmin^-1.5."""
    return int(np.clip(round(descent**1.5 / 2), MIN_CYCLES, MAX_CYCLES))


def _resolved_irrep(state: StateSettings, entry: Entry, source: Source) -> int | str | None:
    if state.is_pooled:
        return state.irrep
    return "lowest" if entry.lowest else source.numbering.label(entry.target.sector.irrep)


def _with_defaults(settings: Settings, source: Source, electrons: int, entries: list[Entry]) -> Settings:
    cmin = settings.cmin or (None if settings.accuracy or settings.sds.active else DEFAULT_CMIN)
    orbitals, first = settings.orbitals, cmin[0] if cmin else OPTIMIZATION_CMIN
    kind = orbitals.kind or (
        "input" if settings.sds.active else "natural" if orbitals.schedule == "dynamic" else "optimized"
    )
    made_at = orbitals.cmin
    if made_at is None and kind != "input":
        made_at = max(first, OPTIMIZATION_CMIN) if kind == "optimized" else first
    states = [
        state.model_copy(
            update={
                "multiplicity": entry.target.sector.spin + 1,
                "irrep": _resolved_irrep(state, entry, source),
            }
        )
        for state, entry in zip(settings.states, entries, strict=True)
    ]
    cycles = orbitals.cycles
    if cycles is None and kind == "optimized":
        cycles = MAX_CYCLES if orbitals.kind or not cmin or not cmin[-1] else _cycles_for((made_at or 0.0) / cmin[-1])
    coupling = settings.spin_orbit
    if coupling and settings.molecule and not coupling.operator:
        coupling = coupling.model_copy(update={"operator": "x2c" if settings.molecule.x2c else "breit-pauli"})
    selection = settings.selection
    if settings.accuracy and "criterion" not in selection.model_fields_set:
        selection = selection.model_copy(update={"criterion": "summed"})
    orbitals = orbitals.model_copy(update={"kind": kind, "cmin": made_at, "cycles": cycles})
    return settings.model_copy(
        update={
            "electrons": electrons,
            "states": states,
            "cmin": cmin,
            "selection": selection,
            "orbitals": orbitals,
            "spin_orbit": coupling,
        }
    )
