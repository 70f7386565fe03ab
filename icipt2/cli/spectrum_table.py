"""The table of a run's levels: term, gap, oscillator strength and character."""

from __future__ import annotations

from ..model.results import Results, State
from ..model.units import HARTREE_IN_EV, HARTREE_IN_WAVENUMBERS
from .columns import format_table

# A state with less singles than the first is called a double excitation. One whose <r^2> grows by the second, in
# bohr^2, is called Rydberg; valence states of the first rows stay under half of it.
DOUBLE, RYDBERG = 0.4, 12.0


def irrep_of(state: State) -> str:
    """Return the irrep's number, with any name."""
    return f"{state.irrep} ({state.irrep_name})" if state.irrep_name else str(state.irrep)


def name_of(state: State) -> str:
    """Return the term, or else the multiplicity and the irrep."""
    return state.term or f"2S+1 = {state.multiplicity}, irrep {state.irrep_name or state.irrep}"


def levels_of(results: Results) -> list[list[int]]:
    """Return the items of `states` that form each level, lowest first."""
    levels: dict[object, list[int]] = {}
    for at, state in enumerate(results.states):
        levels.setdefault(("alone", at) if state.level is None else state.level, []).append(at)
    return sorted(levels.values(), key=lambda level: results.states[level[0]].best_gap_ev)


def strength_of(level: list[int], results: Results) -> float | None:
    """Return a level's oscillator strength from the lowest, summed over its components."""
    characters = [results.states[at].character for at in level]
    strengths = [each.oscillator_strength for each in characters if each and each.oscillator_strength is not None]
    return sum(strengths) if len(strengths) == len(level) else None


def _number(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:z.{digits}f}"


def _row(level: list[int], results: Results, *, is_lowest: bool) -> dict[str, object]:
    states = [results.states[at] for at in level]
    first, gap = states[0], sum(state.best_gap_ev for state in states) / len(states)
    is_mixed = any(state.dynamic and state.dynamic.mixing for state in results.states)
    row: dict[str, object] = {
        "#": " ".join(f"#{at}" for at in level) if results.transitions or results.spin_orbit or is_mixed else "",
        "Term": first.term or "",
        "2S+1": first.multiplicity,
        "Irrep": irrep_of(first)
        if len(level) == 1
        else " ".join(str(each.irrep_name or each.irrep) for each in states),
        "Root": first.root,
        "Gap/eV": f"{gap:.4f}",
        "+-": "" if is_lowest else _number(first.gap_error_ev, 4),
        "Gap/cm-1": f"{gap / HARTREE_IN_EV * HARTREE_IN_WAVENUMBERS:.1f}",
        "Without NEVPT2/eV": f"{first.gap_ev:.4f}" if all(state.dynamic for state in results.states) else "",
    }
    if (character := first.character) and not is_lowest:
        is_double = character.singles is not None and character.singles < DOUBLE and character.excitation.count(" ") > 2
        kinds = ["double"] * is_double + ["Rydberg"] * ((character.extent or 0) > RYDBERG)
        row |= {
            "f": _number(strength_of(level, results), 4),
            "Singles": _number(character.singles, 2),
            "Extent": _number(character.extent, 1),
            "Excitation": character.excitation,
            "Kind": ", ".join(kinds),
        }
    return row


def format_spectrum(results: Results) -> str:
    """Return one row for each level, and no column that would be empty."""
    rows = [_row(level, results, is_lowest=not number) for number, level in enumerate(levels_of(results))]
    headings = [name for name in max(rows, key=len) if any(row.get(name, "") != "" for row in rows)]
    return format_table(headings, ([row.get(name, "") for name in headings] for row in rows))
