"""From each root's own NEVPT2 energy to the states' totals: mixed by the quasi-degenerate form, and even over terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..files.record import RunRecord
from ..method.tracking import match_by_overlap
from ..model.arrays import Floats
from ..model.results import State
from .spectrum import Solved, bare_term, energies_for_gaps, uncertainty_of

# In Eh. Components of one term lie within the first, and their uncertainties up to the second, of each other.
SAME_TERM, MOST_APART = 1e-6, 2e-3


@dataclass(frozen=True)
class Corrections:
    """What NEVPT2 adds to each state, or 0. `mixings` has items of the states, and their mixtures as columns."""

    energies: Floats
    mixings: list[tuple[list[int], Floats]]

    def mixed(self, moments: Floats | None) -> Floats | None:
        """Return an operator [k, bra, ket] between the mixed states, from that between the roots."""
        if moments is None:
            return None
        moments = moments.copy()
        for items, mixing in self.mixings:
            moments[:, :, items] = moments[:, :, items] @ mixing
            moments[:, items] = mixing.T @ moments[:, items]
        return moments


def corrections_of(record: RunRecord, solved: list[Solved]) -> Corrections:
    """Return the best NEVPT2 correction of each state that has one."""
    energies = np.array([each.state.dynamic.best if each.state.dynamic else 0.0 for each in solved])
    own = {(each.ladder, each.root): at for at, each in enumerate(solved) if each.state.solved and each.state.dynamic}
    active, mixings = energies_for_gaps(record, solved), []
    is_coupled = record.settings.get("dynamic", {}).get("method") == "qd-nevpt2"
    for ladder in dict.fromkeys(ladder for ladder, _ in own) if is_coupled else ():
        items = [at for (other, _), at in own.items() if other == ladder]
        if len(items) > 1 and (couplings := _couplings([solved[at] for at in items])) is not None:
            diagonal = (active + energies)[items] - active[items[0]]
            values, vectors = np.linalg.eigh(np.diag(diagonal) + couplings)
            order = match_by_overlap(vectors)
            energies[items] += values[order] - diagonal
            mixings.append((items, vectors[:, order] * np.where(np.diag(vectors[:, order]) < 0, -1, 1)))
    for items in _terms(record, {at: solved[at].state for at in own.values()}, active):
        energies[items] = energies[items].mean()
    standing_for = [own.get((each.ladder, each.root), at) for at, each in enumerate(solved)]
    return Corrections(energies[standing_for], mixings)


def _couplings(roots: list[Solved]) -> Floats | None:
    """Return the symmetric part of the effective Hamiltonian off its diagonal, or None until all of it is known.

    Strong contraction also couples different terms a little, which symmetry forbids.
    """
    matrix = np.zeros((len(roots),) * 2)
    for row, column in zip(*np.nonzero(~np.eye(len(roots), dtype=bool)), strict=True):
        bra, ket = roots[row], roots[column]
        if not ket.state.dynamic or bra.root not in ket.state.dynamic.couplings:
            return None
        is_allowed = len({bra.state.term, ket.state.term} - {None}) < 2
        matrix[row, column] = ket.state.dynamic.couplings[bra.root] * is_allowed
    return (matrix + matrix.T) / 2


def _terms(record: RunRecord, states: dict[int, State], energies: Floats) -> Iterator[list[int]]:
    """Yield the states that are components of one degenerate term. Strong contraction does not treat them alike."""
    if not (table := record.term_table):
        return
    waiting = sorted((at for at, state in states.items() if state.term), key=lambda at: energies[at])
    while waiting:
        first, term, members = waiting[0], bare_term(states[waiting[0]]) or "", list[int]()
        places = [record.numbering.label(irrep) for irrep in table.components.get(term, [])]
        for at in waiting:
            margin = SAME_TERM + min(uncertainty_of(states[at]) + uncertainty_of(states[first]), MOST_APART)
            taken = sum(states[other].irrep == states[at].irrep for other in members)
            has_room = taken < places.count(states[at].irrep) if places else len(members) < table.dimensions[term]
            is_alike = states[at].term == states[first].term and energies[at] - energies[first] <= margin
            if at == first or (is_alike and has_room):
                members.append(at)
        waiting = [at for at in waiting if at not in members]
        yield members


def with_totals(states: list[State], corrections: Corrections, gaps: list[float] | None) -> Iterator[State]:
    """Yield the states with NEVPT2 added to their energies. The `gaps` in eV are None until every state has it."""
    mixings = {
        at: dict(zip(items, column.tolist(), strict=True))
        for items, mixing in corrections.mixings
        for at, column in zip(items, mixing.T, strict=True)
    }
    for at, state in enumerate(states):
        if own := state.dynamic:
            active = state.extrapolation.error if state.extrapolation else None if state.steps[-1].cmin else 0.0
            error = (
                float(np.hypot(active, own.extrapolation.error)) if own.extrapolation and active is not None else None
            )
            total, gap = state.energy + float(corrections.energies[at]), gaps[at] if gaps else None
            own = replace(own, total=total, total_error=error, gap_ev=gap, mixing=mixings.get(at, {}))
        yield replace(state, dynamic=own)
