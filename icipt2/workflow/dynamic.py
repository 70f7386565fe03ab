"""`dynamic`: the correlation outside the active space, for each state at the last steps of its ladder."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

from ..files.record import RunRecord, StepRecord
from ..input.problem import Problem
from ..method.extrapolation import FIT, MIN_POINTS
from ..method.nevpt2 import Request, Unfinished, default_error, denominator_warning, nevpt2
from ..model.results import Dynamic
from ..runtime.resources import Resources
from .molecular import atomic_integrals
from .preparation import Save
from .spectrum import Solved, ladder_states, reported


def add_dynamic(problem: Problem, record: RunRecord, resources: Resources, save: Save) -> None:
    """Give the steps of each reported state the NEVPT2 energies that they lack."""
    orbitals = problem.source.orbitals
    if problem.settings.dynamic is None or orbitals is None:
        return
    atomic = cache(lambda: resources.communicator.on_every_rank(lambda: atomic_integrals(problem, resources)))

    def keep(step: StepRecord, root: int, unfinished: Unfinished) -> None:
        step.unfinished_dynamic[root] = unfinished
        save(False)

    for each in (solved := [each for each in reported(record, ladder_states(record)) if each.state.solved]):
        name = f"state {each.state.entry}, root {each.state.root}"
        for step, root, request in _requests(problem, record, each, solved):
            if _answers(step.dynamic.get(root), request):
                continue
            begun = step.unfinished_dynamic.get(root)
            begun = begun if begun and begun.request == request else Unfinished(request)
            own = orbitals.with_active_turned(problem.active, step.rotation)
            found = nevpt2(step.wave, root, atomic(), own, begun, resources, partial(keep, step, root))
            step.dynamic[root] = found
            step.unfinished_dynamic.pop(root, None)
            resources.listener.note(f"{name}, cmin {step.cmin:.2e}: NEVPT2 {found.energy:.8f}, sigma {found.error:.1e}")
            save(True)
        if warning := denominator_warning(record.entries[each.ladder].finished_steps[-1].dynamic[each.root]):
            resources.listener.warn_for_now(f"{name}: {warning}")


def _requests(
    problem: Problem, record: RunRecord, state: Solved, solved: list[Solved]
) -> Iterator[tuple[StepRecord, int, Request]]:
    """Yield what a state needs: its last step, and those before it if they can serve an extrapolation."""
    wanted, history = problem.settings.dynamic, record.entries[state.ladder].history(state.root)
    assert wanted is not None
    last, seed = history[-1][0], problem.settings.pt2.seed if problem.settings.pt2 else 0
    extrapolates = problem.has_pt2 and last.cmin > 0 and len(history) >= MIN_POINTS
    others = tuple(each.root for each in solved if each.ladder == state.ladder and each.root != state.root)
    for step, root in history[-FIT.points if extrapolates else -1 :]:
        # An earlier step lies further from the limit, and counts less.
        looser = 1 if step is last else step.cmin / last.cmin
        error = default_error(step.cmin, step.wave.space) if wanted.error is None else wanted.error * looser
        partners = others if step is last and wanted.method == "qd-nevpt2" else ()
        yield step, root, Request(error, seed, problem.n_uncorrelated, partners)


def _answers(known: Dynamic | None, request: Request) -> bool:
    if known is None or not set(request.partners) <= set(known.couplings):
        return False
    return min(known.error, known.error if known.target is None else known.target) <= request.error
