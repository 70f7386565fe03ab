"""The stages of a calculation. Each piece of work is skipped if the record has it, so a restart takes the same path."""

from __future__ import annotations

from collections.abc import Iterable

from ..files.record import RunRecord
from ..input.problem import Problem
from ..input.transport import ALONE, InScan
from ..model.units import HARTREE_IN_EV
from ..runtime.resources import Resources
from .casscf import CasscfOptimizer
from .characters import add_characters
from .dynamic import add_dynamic
from .irrep_search import assign_ladders
from .ladder import Ladder
from .ladder_groups import LadderGroups
from .outlook import next_sweep, takes_turns
from .preparation import Preparation, Save
from .spectroscopy import add_moments
from .spectrum import ladder_states, levels_by_entry


def solve(problem: Problem, record: RunRecord, resources: Resources, save: Save, scan: InScan = ALONE) -> None:
    """Fill the record. In a `scan`, the ladders start from the orbitals and states of a neighbour."""
    if problem.settings.is_casscf and not (record.casscf and record.casscf.finished):
        assign_ladders(preparation := Preparation(problem, record, resources, save), for_casscf=True)
        problem = CasscfOptimizer(preparation).converge()
    preparation = Preparation(problem, record, resources, save, scan.neighbour)
    assign_ladders(preparation)
    record.term_table = preparation.term_table
    _run_ladders(preparation, first_steps_only=scan.first_steps_only)
    if scan.first_steps_only:
        return
    _warn_of_open_levels(record, resources)
    add_dynamic(problem, record, resources, save)
    add_moments(problem, record, resources)
    add_characters(preparation)
    record.finished = True


def _run_ladders(preparation: Preparation, *, first_steps_only: bool) -> None:
    record, communicator = preparation.record, preparation.resources.communicator

    def stalling(indices: Iterable[int]) -> set[int]:
        """Give the steps that these ladders have their PT2, and return those for which memory does not allow it."""
        begun = (index for index in indices if record.entries[index].steps)
        return {index for index in begun if not Ladder(preparation, index).take_step_within_memory(None)}

    def coming() -> dict[int, float]:
        sweep = next_sweep(record, stalled)
        return {at: cmin for at, cmin in sweep.items() if not (first_steps_only and record.entries[at].steps)}

    preparation.hold_once([step for entry in record.entries for step in entry.steps])
    stalled = stalling(record.ladders)
    groups, ladder = LadderGroups(preparation), None
    while sweep := communicator.broadcast(coming()):
        if shares := groups.shares(sweep):
            ladder = None
            groups.take_steps(shares)
            stalled |= stalling(sorted(groups.too_large & set(sweep)))
            continue
        # One ladder at a time holds its Hamiltonian.
        index = min(sweep)
        if ladder and ladder.index != index:
            ladder.close(is_done=ladder.index < index and not (takes_turns(record) or first_steps_only))
        ladder = ladder if ladder and ladder.index == index else Ladder(preparation, index)
        stalled |= set() if ladder.take_step_within_memory(sweep[index]) else {index}
    ladder = None
    for index in [] if first_steps_only else record.ladders:
        Ladder(preparation, index).close(is_done=True)


def _warn_of_open_levels(record: RunRecord, resources: Resources) -> None:
    """Tell where the states of an `irrep: all` or a `term` may not be the ones that were asked for."""
    warn, table = resources.listener.warn_for_now, record.term_table
    for item, levels in levels_by_entry(record, ladder_states(record)).items():
        if not levels.is_complete:
            warn(
                f"state {item} has only {len(levels.lowest)} of its levels, as a root has changed its term on the way. "
                "Ask for more `roots`, in a new run"
            )
        elif levels.rivals and (rival := levels.rivals[0]).uncertainty < float("inf"):
            gap = (rival.energy - levels.lowest[-1].energy) * HARTREE_IN_EV
            warn(
                f"state {item}: the next level ({rival.term or 'of no known term'}) lies only {gap:.3f} eV above the "
                "last one, which is too close to call. Ask for more `roots`, or for a finer `accuracy`"
            )
        if table and max(table.dimensions.values()) > 1 and any(level.term is None for level in levels.lowest):
            warn(f"state {item}: the term of a root is in doubt, so components of its level may be missing")
