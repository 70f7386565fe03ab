"""`dynamic`: the correlation outside the active space, for each state at its last step."""

from __future__ import annotations

from functools import partial

from ..files.record import RunRecord, StepRecord
from ..input.problem import Problem
from ..method.nevpt2 import default_error, denominator_warning, nevpt2
from ..model.molecular import AtomicIntegrals
from ..model.results import Dynamic
from ..runtime.resources import Resources
from .molecular import FirstRank, atomic_integrals
from .preparation import Save
from .spectrum import ladder_states, reported


def add_dynamic(problem: Problem, record: RunRecord, resources: Resources, save: Save) -> None:
    wanted, orbitals = problem.settings.dynamic, problem.source.orbitals
    if wanted is None or orbitals is None:
        return
    seed, atomic = problem.settings.pt2.seed if problem.settings.pt2 else 0, None

    def compute(step: StepRecord, root: int, error: float, integrals: AtomicIntegrals) -> Dynamic:
        own = orbitals.with_active_turned(problem.active, step.rotation)
        return nevpt2(step.wave.roots(slice(root, root + 1)), integrals, own, error, seed, resources.alone())

    for each in reported(record, ladder_states(record)):
        step, name = record.entries[each.ladder].finished_steps[-1], f"state {each.state.entry}, root {each.state.root}"
        error = default_error(step.cmin, step.wave.space) if wanted.error is None else wanted.error
        if each.root not in step.dynamic or step.dynamic[each.root].error > error:
            atomic = atomic or FirstRank(resources, partial(atomic_integrals, problem))
            step.dynamic[each.root] = found = atomic(partial(compute, step, each.root, error))
            resources.listener.note(f"{name}: NEVPT2 {found.energy:.8f}, sigma {found.error:.1e}")
            save(True)
        if each.state.solved and (doubt := denominator_warning(step.dynamic[each.root])):
            resources.listener.warn_for_now(f"{name}: {doubt}")
