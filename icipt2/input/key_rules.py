"""What a change of each input key means for a run that continues a checkpoint."""

from __future__ import annotations

from enum import Enum, auto


class Rule(Enum):
    """What a key means for a restart."""

    DEFINES = auto()  # the job, so that a change is refused
    LOCATES = auto()  # a file, which may move; what is read from it defines the job
    DERIVED = auto()  # a value that defines the job is derived from it, and only that is compared
    RESOURCE = auto()  # no result depends on it
    EXTENDS = auto()  # the ladder or its precision; finished work is kept
    ADDS = auto()  # something on top of the finished steps, which is computed again if it changes


def _keys(section: str, names: str) -> list[str]:
    return [f"{section}.{name}" if section else name for name in names.split()]


_DEFINING = [
    *_keys("", "electrons symmetry method search groups"),
    *_keys("states", "multiplicity irrep term roots window weight"),
    *_keys("orbitals", "kind schedule cmin order frozen shared symmetric"),
    *_keys("pt2", "cutoff seed"),
    *_keys("sds", "active.electrons active.orbitals threshold macro_iterations micro_iterations"),
    *_keys("molecule", "atoms unit basis ecp charge multiplicity point_group symmetry_tolerance x2c"),
    *_keys("molecule", "start stabilize occupations orbitals density_fit"),
    *_keys("molecule.active", "electrons orbitals atomic threshold basis irreps closed"),
]
_FILES = ["integrals", *_keys("molecule", "xyz basis.file ecp.file density_fit.file active.basis.file start.file")]
RULES = {
    **dict.fromkeys(_DEFINING, Rule.DEFINES),
    **dict.fromkeys(_FILES, Rule.LOCATES),
    **dict.fromkeys(["numbering", "orbitals.cycles", "molecule.cmin"], Rule.DERIVED),
    **dict.fromkeys(_keys("selection", "criterion similarity"), Rule.DERIVED),
    **dict.fromkeys(["memory", "threads", "output"], Rule.RESOURCE),
    **dict.fromkeys(["cmin", "accuracy", "accuracy.energy", "accuracy.gaps", "pt2.error"], Rule.EXTENDS),
    **dict.fromkeys(["operators", "properties", "spin_orbit.operator", "spin_orbit.one_center"], Rule.ADDS),
    **dict.fromkeys(["spin_orbit.core_polarization", *_keys("dynamic", "method error frozen")], Rule.ADDS),
    **dict.fromkeys(_keys("magnetism", "temperatures isotherms fields"), Rule.ADDS),
}


def rule_for(key: str) -> Rule:
    """Return the rule of a key as `--set` spells it, with any entry's number, element or group's name."""
    parts = [part for part in key.split(".") if not part.isdecimal()]
    for length in range(len(parts), 0, -1):
        if (stem := ".".join(parts[:length])) in RULES:
            return RULES.get(f"{stem}.file", RULES[stem]) if parts[-1] == "file" else RULES[stem]
    return Rule.DEFINES
