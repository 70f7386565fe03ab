"""`properties` and `spin_orbit`: operators between the variational wave functions of every entry's last step."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ..files.last_step import LastStep
from ..files.record import RunRecord
from ..input.problem import Problem
from ..method.properties.density import summed_density
from ..method.properties.entanglement import entanglement
from ..method.properties.terms import find_terms
from ..method.properties.transitions import TransitionDensity, spin_densities, transitions_among
from ..method.symmetry.from_integrals import continuous_symmetries
from ..method.tracking import match_by_overlap
from ..model.arrays import Floats, Ints
from ..model.operators import Moments, Operators
from ..model.results import Properties
from ..model.space import joined
from ..runtime.resources import Resources
from ..runtime.trace import stage
from .molecular import operators_of_molecule
from .spectrum import Solved, ladder_states, reported

# Smaller CSFs do not tell which states form a term.
LEADING = 1e-3


@dataclass(frozen=True)
class _Entry(LastStep):
    """A ladder's reported roots, with their places among the run's `states`."""

    states: Ints


def stamp(problem: Problem) -> str:
    """Return a checksum of the operators, which changes when the moments between the states would."""
    digest, given = hashlib.sha256(repr(problem.settings.spin_orbit).encode()), problem.source.operators
    for array in (given.position, given.core_dipole, given.spin_orbit, given.angular_momentum):
        digest.update(b"none" if array is None else array.tobytes())
    return digest.hexdigest()


def _entries(record: RunRecord, solved: list[Solved]) -> list[_Entry]:
    """A state that another stands for is in none, and so has no moments."""
    entries = []
    for ladder in dict.fromkeys(each.ladder for each in solved):
        own = [(each.root, at) for at, each in enumerate(solved) if each.ladder == ladder and each.state.solved]
        entries.append(_Entry(record, ladder, *np.transpose(own)))
    return entries


@stage("couplings")
def add_moments(problem: Problem, record: RunRecord, resources: Resources) -> None:
    """Give the record the operators between all reported states, and each root its properties."""
    if not (settings := problem.settings).couples_states:
        return
    entries = _entries(record, solved := reported(record, ladder_states(record)))
    lacking = settings.properties and any(root not in each.step.properties for each in entries for root in each.roots)
    if not entries or (record.moments and not lacking):
        return
    frozen = entries[0].frozen_density
    operators, n_states = _operators(problem, entries, frozen, resources), len(solved)
    counting = np.eye(len(frozen))[None] / problem.electrons
    given = {name: getattr(operators, name) for name in ("position", "spin_orbit", "angular_momentum")}
    given = {name: operator for name, operator in given.items() if operator is not None} | {"overlap": counting}
    between = {name: np.full((len(operator), n_states, n_states), np.nan) for name, operator in given.items()}
    groups: dict[bytes, list[_Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.orbitals.tobytes(), []).append(entry)
    for group in groups.values():
        for bra, ket, found in transitions_among([entry.wave for entry in group], resources):
            for name, operator in given.items():
                density = found.reduced_spin if name == "spin_orbit" else found.spin_free
                elements = group[0].matrix_elements(operator, density)
                between[name][:, group[bra].states[:, None], group[ket].states] = elements
            if bra == ket and lacking:
                _add_properties(group[bra], found, operators, problem, resources)
    if len(groups) > 1:
        resources.listener.warn(
            "entries of `states` that were solved in orbitals of their own have no transitions between them. For "
            "these, start a new run with `properties` and static orbitals"
        )
    terms = _terms(entries, solved, operators, resources) if settings.spin_orbit else list(range(n_states))
    dipoles = _dipoles(between, operators, frozen)
    moments = Moments(stamp(problem), terms, dipoles, between.get("spin_orbit"), between.get("angular_momentum"))
    record.moments = resources.communicator.broadcast(moments)


def _dipoles(between: dict[str, Floats], operators: Operators, frozen: Floats) -> Floats | None:
    """Roots of two entries with one spin and irrep may overlap, which must not bring the origin into their moment."""
    if operators.position is None:
        return None
    own = np.einsum("kaa->ka", between["position"])
    dipoles: Floats = between["overlap"] * (own[:, :, None] + own[:, None]) / 2 - between["position"]
    core = np.full(3, np.nan) if operators.core_dipole is None else operators.core_dipole
    np.einsum("kaa->ka", dipoles)[:] = (core - np.tensordot(operators.position, frozen))[:, None] - own
    return dipoles


def _operators(problem: Problem, entries: list[_Entry], frozen: Floats, resources: Resources) -> Operators:
    source, wanted = problem.source, problem.settings.spin_orbit
    if source.orbitals is None:
        if not wanted:
            return source.operators
        symmetries = continuous_symmetries(source.integrals, resources.threads)
        return replace(source.operators, symmetries=resources.communicator.broadcast(symmetries))
    density, count = frozen, sum(len(entry.roots) for entry in entries)
    for entry in entries if wanted else []:
        density = density + entry.to_input_orbitals(summed_density(entry.wave, resources)) / count
    return operators_of_molecule(problem, density, resources)


def _add_properties(
    entry: _Entry, own: TransitionDensity, operators: Operators, problem: Problem, resources: Resources
) -> None:
    if all(root in entry.step.properties for root in entry.roots):
        return
    # Each of the wave function's orbitals is named after the input orbital that is most like it.
    order = match_by_overlap(entry.step.rotation)
    likeness = np.abs(entry.step.rotation[range(len(order)), order]).tolist()
    spins = entry.to_input_orbitals(spin_densities(entry.wave, own))
    for root, spin, (entropies, information) in zip(
        entry.roots, spins, entanglement(entry.wave, resources), strict=True
    ):
        entry.step.properties[int(root)] = Properties(
            [place + 1 for place in problem.active],
            likeness,
            entropies[order].tolist(),
            information[np.ix_(order, order)].tolist(),
            spin.tolist() if entry.wave.space.spin else None,
            {atom: float(np.vdot(part, spin)) for atom, part in operators.populations.items() if entry.wave.space.spin},
        )


def _terms(entries: list[_Entry], solved: list[Solved], operators: Operators, resources: Resources) -> list[int]:
    """For each state, the first of its term."""
    labels = np.arange(len(solved))
    symmetries = [entries[0].to_own_orbitals(each) for each in operators.symmetries]
    for spin in sorted({entry.wave.space.spin for entry in entries}) if symmetries else []:
        own = [entry for entry in entries if entry.wave.space.spin == spin]
        states = np.concatenate([entry.states for entry in own])
        names = [f"{solved[at].state.entry} (root {solved[at].state.root})" for at in states]
        for term in find_terms(joined([entry.wave.pruned(LEADING) for entry in own]), symmetries):
            labels[states[term.roots]] = states[term.roots[0]]
            if term.is_partial:
                members = ", ".join(names[at] for at in term.roots)
                resources.listener.warn(
                    f"`states` holds only part of the degenerate term of state {members}, "
                    "so the spin-orbit levels, g and D are wrong. Add its other components, as irreps or `roots`; "
                    "an active space must hold whole shells too"
                )
    return list(labels.tolist())
