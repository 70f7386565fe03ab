"""Whether a checkpoint belongs to an input, and what of it the input still wants."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.record import EntryRecord, RunRecord
from ..input.key_rules import Rule, rule_for
from ..input.problem import Problem
from ..input.settings import Settings, flatten
from ..method.extrapolation import STEPS
from ..method.orbitals.trials import KNOWN_STATES
from ..method.variational import ROUNDS
from .casscf import threshold
from .spectroscopy import stamp

# Keys that older checkpoints lack, with the value that stands for them.
ADDED_KEYS = {
    "search": "normal",
    "orbitals.symmetric": False,
    "molecule.start": "rhf",
    "molecule.stabilize": False,
    "molecule.orbitals": "scf",
    "molecule.density_fit": False,
}


def new_record(problem: Problem, files: list[str]) -> RunRecord:
    """Return the record of a run that has done nothing yet. `files` are those that it has read."""
    source = problem.source
    return RunRecord(
        problem.settings.as_document(),
        source.digest or source.integrals.digest(),
        source.integrals.irreps,
        np.array(problem.active),
        source.numbering,
        [EntryRecord(entry.target.sector.spin, item) for item, entry in enumerate(problem.entries)],
        source.orbitals.coefficients if source.orbitals else None,
        axes=source.axes,
        n_closed=len(source.orbitals.closed) if source.orbitals else 0,
        files=files,
    )


def changed_keys(old: dict[str, Any], new: dict[str, Any], prefixes: tuple[str, ...] = ("",)) -> Iterator[str]:
    """Yield a phrase for each key that defines the job and differs between two inputs."""
    before, now = (ADDED_KEYS | dict(flatten(document)) for document in (old, new))
    is_respelt = _atoms(before) == _atoms(now)
    adds_pt2 = old["pt2"] is False
    for key in sorted(key for key in before.keys() | now.keys() if key.startswith(prefixes)):
        is_excused = (adds_pt2 and key.startswith("pt2")) or (is_respelt and key == "molecule.atoms")
        if rule_for(key) is Rule.DEFINES and before.get(key) != now.get(key) and not is_excused:
            yield f"{key} is {before.get(key, 'unset')} there and {now.get(key, 'unset')} here"


def _atoms(values: dict[str, Any]) -> list[str]:
    """Return the words of `molecule.atoms`, with one spelling for each number."""
    words = " ".join(values.get("molecule.atoms", [])).split()
    return [
        repr(float(word)) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word) else word for word in words
    ]


def refuse(differences: Iterable[str], output: Path | None) -> None:
    """Refuse to continue an output, if there are any differences."""
    if listed := list(differences):
        raise InputError(
            f"{output} belongs to another calculation: {'; '.join(listed[:4])}. "
            "Restore the input, set another `output`, or replace the checkpoint with --fresh."
        )


def check_molecule(old: RunRecord, settings: Settings) -> None:
    """Refuse a changed molecule by its key, before the checkpoint's orbitals are used for it."""
    if settings.molecule:
        prefixes = "molecule.", "symmetry", *["orbitals.frozen"] * settings.is_casscf
        refuse(changed_keys(old.settings, settings.as_document(), prefixes), settings.output)


def _differences(old: RunRecord, new: RunRecord, problem: Problem, given: Settings) -> Iterator[str]:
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
    yield from changed_keys(old.settings, new.settings)
    if old.casscf and problem.settings.is_casscf and old.casscf.cmin != threshold(problem):
        yield f"molecule.cmin, by default the first cmin, is {old.casscf.cmin:g} there and {threshold(problem):g} here"
    yield from _changed_selection(old, new, given)
    before, now = (record.settings["orbitals"].get("cycles") for record in (old, new))
    # The default follows the ladder, which goes on in the orbitals that it has.
    follows = given.orbitals.cycles is None and old.settings.get("cmin") != new.settings.get("cmin")
    if None not in (before, now) and before != now and not follows and _has_orbitals(old):
        yield f"orbitals.cycles is {before} there and {now} here"


def _changed_selection(old: RunRecord, new: RunRecord, given: Settings) -> Iterator[str]:
    """Up to format 3, a checkpoint has the paper's values where its input had none."""
    before, now = old.settings["selection"], new.settings["selection"]
    default = "summed" if old.settings.get("accuracy") and old.version > 3 else "ici"
    follows = before["criterion"] == default and "criterion" not in given.selection.model_fields_set
    if before["criterion"] != now["criterion"] and not follows:
        yield f"selection.criterion is {before['criterion']} there and {now['criterion']} here"
    before, now = (each.get("similarity", "unset") for each in (before, now))
    if before != now and (old.version > 3 or (before, now) != (ROUNDS.paper_similarity, "unset")):
        yield f"selection.similarity is {before} there and {now} here"


def _has_orbitals(record: RunRecord) -> bool:
    return any(entry.trials or entry.rotation is not None for entry in record.entries)


def continued(old: RunRecord, new: RunRecord, problem: Problem, given: Settings) -> RunRecord:
    """Return the old record under the new input, or refuse it. `given` is that input without its defaults."""
    refuse(_differences(old, new, problem, given), problem.settings.output)
    rotations = {entry.rotation.tobytes() for entry in old.entries if entry.rotation is not None}
    if problem.settings.spin_orbit and len(rotations) > 1:
        raise InputError(
            f"`spin_orbit` needs one set of orbitals for all states, but each entry in {problem.settings.output} has "
            "its own. Set another `output`, or replace the checkpoint with --fresh."
        )
    if problem.settings.spin_orbit and any(entry.is_copying for entry in old.entries):
        raise InputError(
            f"`spin_orbit` needs every component of each term, but {problem.settings.output} has solved one for all. "
            "Set another `output`, or replace the checkpoint with --fresh."
        )
    coupled = bool(old.settings.get("properties") or "spin_orbit" in old.settings)
    if old.moments and old.moments.stamp != stamp(problem):
        old.moments = None
    for entry in old.entries:
        if coupled != problem.settings.couples_states:  # its trials are for other states than the search now has
            entry.trials = [trial for trial in entry.trials if trial.name == KNOWN_STATES]
        for step in entry.steps if problem.settings.dynamic else ():
            step.dynamic = {root: own for root, own in step.dynamic.items() if own.frozen == problem.n_uncorrelated}
        if any(old.settings.get(key) != new.settings.get(key) for key in ("cmin", "accuracy")):
            entry.next_cmin = None
        # A round on its way to a step that the input no longer has would leave its mark on the next.
        upcoming = slice(len(entry.steps), len(entry.steps) + 1)
        before, now = (list(record.settings.get("cmin") or STEPS.first)[upcoming] for record in (old, new))
        if entry.round and before != now and not _is_from_orbital_trial(entry, problem.settings):
            entry.round = None
    old.settings, old.axes, old.finished = new.settings, new.axes, False
    old.files = list(dict.fromkeys(old.files + new.files))
    return old


def _is_from_orbital_trial(entry: EntryRecord, settings: Settings) -> bool:
    """Whether the entry's round is still the one that came with its orbitals, which no ladder has a part in."""
    return bool(entry.round and not entry.steps and not entry.round.count and settings.orbitals.kind == "optimized")
