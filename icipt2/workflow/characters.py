"""What sets each state apart from the lowest of the run: its excitation, singles, extent and oscillator strength.

Each ladder has orbitals of its own, so the lowest state is solved again in them, at a loose threshold.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..files.last_step import LastStep
from ..files.record import CharacterRecord, StepRecord
from ..input.problem import Problem
from ..method.orbitals.attempts import Attempts
from ..method.orbitals.trials import Journal, Trial
from ..method.properties.character import excitation, singles_share
from ..method.properties.density import one_particle
from ..method.properties.transitions import transition
from ..method.spin_orbit import oscillator_strength
from ..method.start.target import Target
from ..model.arrays import Floats
from ..model.results import Analysis, Character, LeadingCsf
from ..model.space import WaveFunction, first_largest
from ..runtime.listener import Listener
from ..runtime.trace import stage
from .dynamic_summary import corrections_of
from .molecular import multipoles_of_molecule
from .preparation import Preparation
from .spectrum import Solved, energies_for_gaps, ladder_states, reported

# A transition density takes this many CSFs of each state, but at least those above the cmin.
LEADING_CSFS, LOOSEST_CMIN = 5000, 5e-4


@stage("analysis")
def add_characters(preparation: Preparation) -> None:
    """Give the record the character of every state that is reported, if there are several."""
    record = preparation.record
    solved = reported(record, ladder_states(record))
    if len({each.state.level for each in solved}) < 2:
        return
    lowest = solved[int(np.argmin(energies_for_gaps(record, solved) + corrections_of(record, solved).energies))]
    wanted = sorted({(each.ladder, each.root, (lowest.ladder, lowest.root)) for each in solved})
    if [(each.ladder, each.root, each.lowest) for each in record.characters] != wanted:
        comparison, found = _Comparison(preparation, lowest), []
        for ladder in sorted({each.ladder for each in solved}):
            found += comparison.characters(ladder, [root for own, root, _ in wanted if own == ladder])
        record.characters = preparation.resources.communicator.broadcast(found)


def _threshold(step: StepRecord, problem: Problem) -> float:
    """Return the cmin of a state's leading CSFs. `properties` asks for moments of the whole wave functions."""
    if problem.active_space or problem.settings.properties:
        return LOOSEST_CMIN if problem.active_space else step.cmin
    sizes = np.abs(step.wave.coefficients).max(axis=0)
    last = np.partition(sizes, -LEADING_CSFS)[-LEADING_CSFS] if len(sizes) > LEADING_CSFS else 0.0
    return max(step.cmin, min(float(f"{last:.1e}"), LOOSEST_CMIN))


def _leading(wave: WaveFunction, cmin: float) -> WaveFunction:
    kept = wave.pruned(cmin)
    return replace(kept, coefficients=kept.coefficients / np.linalg.norm(kept.coefficients, axis=1, keepdims=True))


class _Comparison:
    """The states of a run beside its lowest one."""

    def __init__(self, preparation: Preparation, lowest: Solved) -> None:
        self.preparation, self.record, self.lowest = preparation, preparation.record, lowest
        self.resources = replace(preparation.resources, listener=Listener())
        self.step = self.record.entries[lowest.ladder].finished_steps[-1]
        self.target, self.cmin = preparation.target(lowest.ladder), _threshold(self.step, preparation.problem)
        problem = preparation.problem
        self.position, self.spread = problem.source.operators.position, None
        if problem.source.orbitals:
            self.position, self.spread = multipoles_of_molecule(problem, self.resources)
        self.extents: dict[int, Floats] = {}

    def extent(self, ladder: int, root: int) -> float:
        """Return <r^2> of the correlated electrons."""
        if ladder not in self.extents:
            last = LastStep(self.record, ladder, np.array([root]))
            assert self.spread is not None
            densities = one_particle(last.step.wave, self.resources)
            self.extents[ladder] = np.diag(last.matrix_elements(self.spread[None], densities)[0])
        return float(self.extents[ladder][root])

    def attempts(self, target: Target) -> Attempts:
        problem = self.preparation.problem
        return Attempts(problem.integrals, problem.blocks, [target], "ici", self.resources, Journal())

    def lowest_level(self, rotation: Floats) -> list[WaveFunction]:
        """Return all components of the lowest level in these orbitals, or none if they cannot be had."""
        table, root, own = self.record.term_table, self.lowest.root, self.target.sector.irrep
        term = self.step.terms[root] if self.step.terms else None
        if table and term and table.dimensions[term] > 1:
            return self.degenerate_level(rotation, term)
        wave = _leading(self.step.wave.roots(slice(root + 1)), self.cmin)
        if not np.array_equal(rotation, self.step.rotation):
            attempts = self.attempts(replace(self.target, n_roots=root + 1))
            waves = attempts.carry("lowest", rotation, self.cmin, Trial("", self.step.rotation, [wave], 0.0)).waves
            is_sought = not waves and not self.target.window and root == 0 and wave.space.most_open_shells < 10
            if not (waves := waves or (self.searched(rotation, own, 1) if is_sought else [])):
                return []
            wave = waves[0]
        return [wave.roots(slice(root, root + 1))]

    def degenerate_level(self, rotation: Floats, term: str) -> list[WaveFunction]:
        table, found = self.record.term_table, []
        assert table is not None
        irreps = table.components.get(term, [])
        for irrep in sorted(set(irreps)) if not self.target.window else []:
            for wave in self.searched(rotation, irrep, irreps.count(irrep) + self.lowest.root):
                terms = self.preparation.terms(wave, rotation, irrep)
                roots = [root for root, each in enumerate(terms) if each == term][: irreps.count(irrep)]
                found += [wave.roots(slice(root, root + 1)) for root in roots]
        return found if len(found) == len(irreps) else []

    def searched(self, rotation: Floats, irrep: int, n_roots: int) -> list[WaveFunction]:
        target = replace(self.target, sector=replace(self.target.sector, irrep=irrep), n_roots=n_roots, search="quick")
        return self.attempts(target).search("lowest", rotation, self.cmin).waves

    def characters(self, ladder: int, roots: list[int]) -> list[CharacterRecord]:
        """Return those of some roots of one ladder. f is for a gap of 1 Eh, and a mean over the lowest level."""
        entry, reference = self.record.entries[ladder], (self.lowest.ladder, self.lowest.root)
        last, change = LastStep(self.record, ladder, np.array(roots)), abs(entry.spin - self.target.sector.spin)
        wave = _leading(last.wave, _threshold(last.step, self.preparation.problem))
        starts = self.lowest_level(last.rotation) if change <= 2 else []
        densities = [transition(wave, start, self.resources) for start in starts]
        shares = [singles_share(each, entry.spin, self.target.sector.spin)[:, 0] for each in densities]
        singles = (
            np.minimum(np.sum(shares, axis=0), 1).tolist() if shares else [0.0 if change > 2 else None] * len(roots)
        )
        strengths = [0.0 if change else None] * len(roots)
        if densities and self.position is not None and not change:
            strengths = np.mean([_strengths(last, self.position, each.spin_free) for each in densities], 0).tolist()
        own, lowest = entry.analyses, self.record.entries[self.lowest.ladder].analyses[self.lowest.root]
        # Of a degenerate level, the component that is the fewest moves away.
        references = [lowest, *(_as_analysed(start, own[0]) for start in starts if len(starts) > 1)]
        found = []
        for root, share, strength in zip(roots, singles, strengths, strict=True):
            extent = None if self.spread is None else self.extent(ladder, root) - self.extent(*reference)
            moves = min((excitation(own[root], 0, each) for each in references), key=lambda text: text.count(" "))
            character = Character(share, extent, moves, strength)
            if (ladder, root) == reference:
                character = replace(character, singles=0.0, oscillator_strength=0.0)
            found.append(CharacterRecord(ladder, root, reference, character))
        return found


def _as_analysed(wave: WaveFunction, like: Analysis) -> Analysis:
    """Return an analysis in the same orbitals that has this wave function's leading CSF."""
    steps = wave.space.step_strings(np.array([first_largest(wave.coefficients[0], 8)]))[0]
    return replace(like, leading_csfs=[LeadingCsf(steps, 1.0)])


def _strengths(last: LastStep, position: Floats, densities: Floats) -> list[float]:
    """Return each root's f for a gap of 1 Eh. r counts from its mean, so that no overlap brings in the origin."""
    centre = np.einsum("kpp->k", last.to_own_orbitals(position)) / len(last.rotation)
    dipoles = last.matrix_elements(position - np.multiply.outer(centre, np.eye(len(position[0]))), densities)
    return [oscillator_strength(1.0, dipole) for dipole in dipoles[..., 0].T]
