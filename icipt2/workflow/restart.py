"""Whether a checkpoint belongs to an input, and what of it the input still wants."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..files.record import EntryRecord, RunRecord
from ..input.problem import Problem
from ..input.settings import flatten
from .spectroscopy import stamp

# These change no finished result, or are compared in their own way.
FREE_KEYS = {"integrals", "molecule.xyz", "memory", "threads", "output", "cmin", "accuracy", "pt2.error", "numbering"}
# Its default follows the ladder, which may grow. Orbitals that are made already stay.
FREE_KEYS |= {"orbitals.cycles"}
# What these add rests on the finished steps.
FREE_KEYS |= {
    "operators",
    "properties",
    "spin_orbit.operator",
    "spin_orbit.one_center",
    "dynamic.method",
    "dynamic.error",
}
# Keys that older checkpoints lack, with the value that stands for them.
ADDED_KEYS = {
    "search": "normal",
    "molecule.stabilize": False,
    "molecule.orbitals": "scf",
    "molecule.density_fit": False,
}


def new_record(problem: Problem) -> RunRecord:
    source = problem.source
    return RunRecord(
        problem.settings.as_document(),
        source.digest or source.integrals.digest(),
        source.integrals.irreps,
        np.array(problem.active),
        source.numbering,
        [EntryRecord(entry.target.sector.spin) for entry in problem.entries],
        source.orbitals.coefficients if source.orbitals else None,
        axes=source.axes,
        n_closed=len(source.orbitals.closed) if source.orbitals else 0,
    )


def _differences(old: RunRecord, new: RunRecord, problem: Problem) -> Iterator[str]:
    if old.digest != new.digest:
        yield "the integrals differ"
    elif not np.array_equal(old.irreps, new.irreps) and old.settings["symmetry"] == new.settings["symmetry"]:
        yield "the integrals' symmetry labels differ"
    # `accuracy` goes on from any steps.
    for entry in old.entries if not problem.settings.accuracy else []:
        done = [step.cmin for step in entry.steps]
        if done != (problem.settings.cmin or [0.0])[: len(done)]:
            yield f"cmin has reached {done} there, and the input's ladder does not begin with these"
            break
    before, now = (ADDED_KEYS | dict(flatten(record.settings)) for record in (old, new))
    adds_pt2 = old.settings["pt2"] is False
    for key in sorted(before.keys() | now.keys()):
        if key not in FREE_KEYS and before.get(key) != now.get(key) and not (adds_pt2 and key.startswith("pt2")):
            yield f"{key} is {before.get(key, 'unset')} there and {now.get(key, 'unset')} here"


def continued(old: RunRecord, new: RunRecord, problem: Problem) -> RunRecord:
    """The old record under the new input, which may add steps or tighten PT2 but change nothing else."""
    if differences := list(_differences(old, new, problem)):
        raise InputError(
            f"{problem.settings.output} belongs to another calculation: {'; '.join(differences[:4])}. "
            "Restore the input, set another `output`, or replace the checkpoint with --fresh."
        )
    rotations = {entry.rotation.tobytes() for entry in old.entries if entry.rotation is not None}
    if problem.settings.spin_orbit and len(rotations) > 1:
        raise InputError(
            f"`spin_orbit` needs one set of orbitals for all states, but each entry in {problem.settings.output} has "
            "its own. Set another `output`, or replace the checkpoint with --fresh."
        )
    coupled = bool(old.settings.get("properties") or "spin_orbit" in old.settings)
    if old.moments and old.moments.stamp != stamp(problem):
        old.moments = None
    for entry in old.entries:
        if coupled != problem.settings.couples_states:  # its trials are for other states than the search now has
            entry.trials = []
        # A round on its way to a step that the input no longer has would leave its mark on the next.
        upcoming = slice(len(entry.steps), len(entry.steps) + 1)
        if entry.round and (old.settings.get("cmin") or [])[upcoming] != (new.settings.get("cmin") or [])[upcoming]:
            entry.round = None
    old.settings, old.axes, old.finished = new.settings, new.axes, False
    return old
