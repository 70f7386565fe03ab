"""From the ladders' roots to the states of a run: which are reported, in what order, and their gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import isfinite, isnan

import numpy as np

from ..files.record import RunRecord, StepRecord
from ..method.extrapolation import (
    FIT,
    STEPS,
    Limit,
    extrapolate,
    extrapolate_cautiously,
    extrapolate_dynamic,
    fit_limit,
    widened_line,
)
from ..method.levels import Root, TermLevel, levels_of, lowest_levels, rival_levels, roots_needed
from ..method.start.policy import SEARCH
from ..model.arrays import Floats
from ..model.results import Dynamic, DynamicLimit, DynamicStep, Seconds, State, Step
from ..model.units import SIGMAS

# The states of each ladder, in the order of the record's entries.
LadderStates = list[list[State]]


@dataclass(frozen=True)
class Solved:
    """A state, with the ladder and the root of its last step that it is, or that stands for it."""

    state: State
    ladder: int
    root: int


def _step(record: StepRecord, root: int) -> Step:
    assert record.correction is not None
    correction, space, e_var = record.correction, record.wave.space, float(record.wave.energies[root])
    pople = None if correction.pople is None or isnan(correction.pople[root]) else float(correction.pople[root])
    return Step(
        record.cmin,
        len(space.configs),
        len(space),
        *space.full_sizes,
        e_var,
        float(correction.energies[root]),
        float(correction.errors[root]),
        e_var + float(correction.energies[root]),
        Seconds(record.variational_seconds, record.pt2_seconds),
        record.n_unpruned,
        record.converged,
        pople,
        None if correction.iterations is None else correction.iterations[:, root].tolist(),
        record.stored_bytes,
    )


def _columns(steps: list[Step]) -> Floats:
    return np.transpose([(step.e_total, step.e_pt2, step.e_pt2_error) for step in steps])


def _dynamic(history: list[tuple[StepRecord, int]], steps: list[Step], *, is_selected: bool) -> Dynamic | None:
    """Return a root's NEVPT2 at its last step, with the steps before and their limit."""
    known = [
        (step, record.dynamic[root])
        for step, (record, root) in zip(steps, history, strict=True)
        if root in record.dynamic
    ]
    if not known or known[-1][0] is not steps[-1]:
        return None
    last, fitted = known[-1][1], [(own.energy, own.error, step.e_pt2) for step, own in known[-FIT.points :]]
    limit = extrapolate_dynamic(*np.transpose(fitted)) if is_selected and steps[-1].e_pt2 else None
    if is_selected and steps[-1].cmin == 0:
        limit = DynamicLimit(last.energy, SIGMAS * last.error)
    return replace(
        last, steps=[DynamicStep(step.cmin, own.energy, own.error) for step, own in known], extrapolation=limit
    )


def states_of(record: RunRecord, index: int) -> list[State]:
    """Return the roots of one ladder, numbered by their variational energy at the last step."""
    entry, settings = record.entries[index], record.settings
    finished = entry.finished_steps
    if not finished or entry.irrep is None:
        return []
    is_selected = settings["method"] == "icipt2"
    fit = extrapolate_cautiously if settings.get("accuracy") else widened_line
    corrected = all(step.correction and isfinite(step.correction.target) for step in finished)
    states: list[State] = []
    for last_root in record.roots_of(index).tolist():
        history = entry.history(last_root)
        steps = [_step(step, root) for step, root in history]
        term = finished[-1].terms[last_root] if finished[-1].terms else None
        state = State(
            entry.spin + 1,
            record.numbering.label(entry.irrep),
            len(states),
            steps,
            fit(*_columns(steps)) if corrected else None,
            entry.item,
            record.numbering.name(entry.irrep),
            analysis=entry.analyses[last_root] if entry.analyses else None,
            properties=finished[-1].properties.get(last_root) if settings.get("properties") else None,
            dynamic=_dynamic(history, steps, is_selected=is_selected) if "dynamic" in settings else None,
            paper_line=extrapolate(*_columns(steps)) if corrected else None,
            term=f"{entry.spin + 1}{term}" if term else None,
        )
        states.append(state)
    return states


def ladder_states(record: RunRecord) -> LadderStates:
    """Return the roots of each ladder, with their fits, which change only when a step is finished."""
    return [states_of(record, index) for index in range(len(record.entries))]


def limit_of(state: State, method: str) -> Limit | None:
    """Return a state's weighted fit, or None if nothing tells how far it is from full CI."""
    if state.extrapolation:
        return fit_limit(*_columns(state.steps))
    last = state.steps[-1]
    return Limit(last.e_total, 1, 0.0, 0.0, (0.0, 0.0, 0.0)) if last.cmin == 0 and method == "icipt2" else None


def uncertainty_of(state: State) -> float:
    """Return how far the limit may be from the state's energy, generously enough to drop a state by it."""
    last = state.steps[-1]
    if state.extrapolation and len(state.steps) >= STEPS.fewest:
        return state.extrapolation.error
    if last.cmin and not last.e_pt2:  # there is no PT2
        return np.inf
    return SEARCH.gap_share * abs(last.e_pt2) + SIGMAS * last.e_pt2_error + abs(state.energy - last.e_total)


class EntryLevels:
    """The levels of an entry with `irrep: all` or a `term`, from all its ladders."""

    def __init__(self, record: RunRecord, states: LadderStates, item: int) -> None:
        self.ladders = [index for index in record.ladders if record.entries[index].item == item]
        self.solved: dict[Root, Solved] = {}
        for index in self.ladders:
            for number, state in enumerate(states[index]):
                entry = record.entries[index]
                assert entry.irrep is not None
                root = Root(entry.irrep, number, state.energy, uncertainty_of(state), bare_term(state))
                self.solved[root] = Solved(state, index, number)
        wanted, table = record.settings["states"][item], record.term_table
        self.count: int = wanted["roots"]
        self.term = table.find(wanted["term"]) if table and "term" in wanted else None
        self.levels = levels_of(list(self.solved), table, copying=record.entries[item].is_copying)
        self.lowest = lowest_levels(self.levels, self.count, self.term)
        self.rivals = rival_levels(self.levels, self.lowest, self.term)

    @property
    def is_complete(self) -> bool:
        """Whether it has as many states as were asked for."""
        return self.count <= sum(1 if self.term else len(level.components) for level in self.lowest)

    def roots_needed(self) -> dict[int, int]:
        """Return for each irrep the roots that are, or may yet be, among the wanted ones."""
        return roots_needed(self.levels, self.lowest + self.rivals if self.is_complete else self.levels)


def bare_term(state: State) -> str | None:
    """Return a state's term without its multiplicity, as the table of terms has it."""
    return state.term and state.term.lstrip("0123456789")


def levels_by_entry(record: RunRecord, states: LadderStates) -> dict[int, EntryLevels]:
    """Return the pool of each entry of `states` that has one."""
    items = range(len(record.settings["states"]))
    return {item: EntryLevels(record, states, item) for item in items if record.entries[item].n_roots is not None}


def drop_beaten_roots(record: RunRecord) -> None:
    """Lower each ladder's number of roots to those that can still be wanted."""
    if all(entry.n_roots is None for entry in record.entries):
        return
    for pool in levels_by_entry(record, ladder_states(record)).values():
        needed = pool.roots_needed()
        for entry in (record.entries[index] for index in pool.ladders):
            if entry.finished_steps and entry.irrep is not None:
                entry.n_roots = needed.get(entry.irrep, 0)


def reported(record: RunRecord, states: LadderStates, *, with_rivals: bool = False) -> list[Solved]:
    """Return the states of the results, in their order. `with_rivals` adds those that may yet replace one."""
    found: list[Solved] = []
    pooled, n_levels = levels_by_entry(record, states), 0
    for item in range(len(record.settings["states"])):
        if (pool := pooled.get(item)) is None:
            roots = record.roots_of(item).tolist()
            levels = [[Solved(state, item, root)] for state, root in zip(states[item], roots, strict=True)]
        else:
            levels = [_components(level, pool, record) for level in pool.lowest + pool.rivals * with_rivals]
        members = [(number, each) for number, level in enumerate(levels, n_levels) for each in level]
        found += [
            replace(each, state=replace(each.state, root=root, level=number))
            for root, (number, each) in enumerate(members)
        ]
        n_levels += len(levels)
    return found


def _components(level: TermLevel, pool: EntryLevels, record: RunRecord) -> list[Solved]:
    """A named term is reported once, unless spin-orbit coupling needs all its components."""
    found: list[Solved] = []
    for irrep, root in sorted(level.components, key=lambda each: each[0] != each[1].irrep):
        own = pool.solved[root]
        is_first = all((each.ladder, each.root) != (own.ladder, own.root) for each in found)
        names = {"irrep": record.numbering.label(irrep), "irrep_name": record.numbering.name(irrep)}
        found.append(replace(own, state=replace(own.state, solved=is_first, **names)))  # type: ignore[arg-type]
    return found[:1] if pool.term and "spin_orbit" not in record.settings else found


def energies_for_gaps(record: RunRecord, solved: list[Solved]) -> Floats:
    """Return the energies from which the gaps are taken.

    In a ladder of given thresholds and one irrep, a higher root takes the extrapolation distance of the first, as in
    the paper. Any other state has its own limit.
    """
    firsts = {each.ladder: each.state for each in reversed(solved)}

    def energy_of(each: Solved) -> float:
        if record.settings.get("accuracy") or record.entries[each.ladder].n_roots is not None:
            return each.state.energy
        first = firsts[each.ladder]
        return each.state.steps[-1].e_total - first.steps[-1].e_total + first.energy

    return np.array(list(map(energy_of, solved)))
