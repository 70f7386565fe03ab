"""`irrep: all` and `term`: one search over the irreps tells how many roots each needs, and each then has a ladder."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..files.record import EntryRecord
from ..input.problem import Entry
from ..method.levels import Root, levels_of, lowest_levels, rival_levels, roots_needed
from ..method.orbitals.rotations import rotate
from ..method.orbitals.trials import KNOWN_STATES, Trial
from ..method.start.competition import Competition
from ..model.point_groups import TermTable
from ..model.space import WaveFunction
from .preparation import Preparation

MOST_ROOTS_BELOW_A_TERM = 60


def term_of(preparation: Preparation, item: int) -> str | None:
    """Return the point group's name for the term that an entry of `states` asks for, or refuse it."""
    if (written := preparation.problem.settings.states[item].term) is None:
        return None
    table, origin, key = preparation.term_table, preparation.problem.origin, ("states", item, "term")
    if table is None:
        raise origin.error(
            key,
            f"{preparation.problem.source.name} does not show the symmetry of an atom or a linear molecule, and a "
            "file shows no other. Give `irrep` in place of `term`, or use `molecule`.",
        )
    if (term := table.find(written)) is None:
        raise origin.error(key, f"{table.group} has no term {written!r}. Use one of {', '.join(table.dimensions)}.")
    return term


def assign_ladders(preparation: Preparation, *, for_casscf: bool = False) -> None:
    """Give each entry with `irrep: all` or a `term` its ladders, unless it has them.

    The first takes the entry's place in the record, and the others come after all entries.
    """
    entries = preparation.record.entries
    terms = {item: term_of(preparation, item) for item in range(len(preparation.problem.entries))}
    for item, term in terms.items():
        if preparation.problem.entries[item].is_pooled and entries[item].irrep is None:
            entries[item], *others = ladders_for(preparation, item, term, for_casscf=for_casscf)
            entries += others
            preparation.save(False)


def ladders_for(preparation: Preparation, item: int, term: str | None, *, for_casscf: bool) -> list[EntryRecord]:
    """Return one for each irrep that has a wanted state, or one that may be.

    CASSCF averages over the wanted ones alone, with all their components.
    """
    problem, table = preparation.problem, preparation.term_table
    entry, spin = problem.entries[item], problem.entries[item].target.sector.spin
    copying = bool(table and table.components) and not problem.settings.couples_states and not for_casscf
    irreps, wanted = _irreps_to_search(entry, table, term, copying=copying), entry.target.n_roots
    count, available = wanted * (len(irreps) if term else 1), int(min(entry.sizes[irreps].sum(), 1e9))
    while irreps:
        waves, roots = _search(preparation, item, irreps, min(count, available), decide=for_casscf)
        levels = levels_of(roots, table, copying=copying)
        lowest = lowest_levels(levels, wanted, term)
        # Orbitals that break the symmetry can put the components of a term far apart.
        is_whole = not table or all(len(each.components) >= table.dimensions.get(each.term or "", 1) for each in lowest)
        is_last = count >= min(available, wanted + MOST_ROOTS_BELOW_A_TERM)
        if (is_whole or is_last) and (not term or len(lowest) == wanted):
            break
        irreps, count = [] if is_last else irreps, 2 * count + 1 if term else count + 2
    if not irreps:
        raise problem.origin.error(
            ("states", item, "term"),
            f"the low states of multiplicity {spin + 1} have fewer than {wanted} of the term {term}. "
            "Check both, or see which terms there are with `irrep: all`.",
        )
    needed = roots_needed(levels, lowest + ([] if for_casscf else rival_levels(levels, lowest, term)))
    names = (f"{n} in {preparation.record.irrep_label(irrep)}" for irrep, n in sorted(needed.items()))
    preparation.resources.listener.note(f"state {item}: the roots to solve are {', '.join(names)}")
    ladders = []
    for irrep in sorted(needed, key=lambda irrep: waves[irrep].energies[0].round(8)):
        known = [Trial(KNOWN_STATES, problem.permutation, [waves[irrep].roots(slice(needed[irrep]))], 0.0)]
        ladders.append(EntryRecord(spin, item, irrep, needed[irrep], copying, trials=[] if for_casscf else known))
    return ladders


def _irreps_to_search(entry: Entry, table: TermTable | None, term: str | None, *, copying: bool) -> list[int]:
    irreps = np.flatnonzero(entry.sizes).tolist()
    if table and term and table.components:
        holding = table.components.get(term, [])
        irreps = [irrep for irrep in irreps if irrep in holding]
        if copying:  # the irreps with higher numbers have fewer other states
            return sorted(irreps, key=lambda irrep: (holding.count(irrep), -irrep))[:1]
    return table.representatives(irreps) if table and copying else irreps


def _search(
    preparation: Preparation, item: int, irreps: list[int], count: int, *, decide: bool
) -> tuple[dict[int, WaveFunction], list[Root]]:
    """Return the roots that may be among the lowest `count` of these irreps, and their wave functions by irrep."""
    problem, resources, target = preparation.problem, preparation.resources, preparation.problem.entries[item].target
    integrals = rotate(problem.integrals, problem.permutation, resources)
    sectors = [replace(target.sector, irrep=irrep) for irrep in irreps]
    waves, roots = {}, []
    for found in Competition(integrals, sectors, count, target.search, resources).winners_by_irrep(decide=decide):
        terms = preparation.terms(found.wave, problem.permutation, found.irrep)
        waves[found.irrep] = found.wave
        rows = zip(found.totals.tolist(), found.uncertainties.tolist(), terms, strict=True)
        roots += [Root(found.irrep, index, *row) for index, row in enumerate(rows)]
    return waves, roots
