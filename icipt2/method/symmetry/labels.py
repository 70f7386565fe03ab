"""The term of each root, from the characters of its wave function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.arrays import Bytes, Floats
from ...model.point_groups import PointGroup, TermTable
from ...model.space import N_IRREPS, WaveFunction
from ..tracking import LeadingDeterminants, match_by_overlap
from .policy import TERMS


def term_table(group: PointGroup, irreps: Bytes, one_electron: Floats) -> TermTable:
    """Return the group's terms with the irreps of their components. The arguments are over the same orbitals."""
    signs = 1 - 2 * (np.bitwise_count(np.arange(N_IRREPS)[:, None] & np.arange(N_IRREPS)).astype(np.int64) % 2)
    classes = [_class_of(np.diag(row[irreps]).astype(float), group, one_electron) for row in signs]
    components: dict[str, list[int]] = {}
    if group.is_exact and None not in classes:
        for term, dimension in group.dimensions.items():
            counts = dimension * group.characters[term][np.array(classes)] @ signs / N_IRREPS
            if np.abs(counts - counts.round()).max() < 1e-6 and counts.min() > -0.5:
                components[term] = np.repeat(np.arange(N_IRREPS), counts.round().astype(int)).tolist()
    return TermTable(group.name, group.dimensions, components)


def _class_of(operation: Floats, group: PointGroup, one_electron: Floats) -> int | None:
    """Return the class of an operation. An infinite class lists a few members, so traces with powers of h decide."""
    levels, orbitals = np.linalg.eigh(one_electron)
    scaled = (levels - levels.mean()) / (np.ptp(levels) + 1e-12)
    probes = np.array([orbitals * np.cos(frequency * scaled + 1) @ orbitals.T for frequency in (0, 5, 20)])
    distances = {
        number: np.abs(members - operation).max(axis=(1, 2)).min()
        for number, members in enumerate(group.classes)
        if np.abs(np.tensordot(probes, members[0] - operation)).max() < 0.02
    }
    return min(distances, key=distances.__getitem__, default=None)


def terms_of(wave: WaveFunction, group: PointGroup) -> list[str | None]:
    """Return each root's term, or None where it is in doubt. The group is over the wave function's orbitals.

    Roots of different terms mix where they are degenerate, as at a dissociation limit. They then share out the terms
    of the space that they span.
    """
    terms = _each_term(wave, group)
    for roots in np.split(
        np.arange(wave.n_roots), 1 + np.flatnonzero(np.abs(np.diff(wave.energies)) > TERMS.mixing_gap)
    ):
        if len(roots) > 1 and any(terms[root] is None for root in roots) and _has_few_open_shells(wave.roots(roots)):
            turn = _unmixing(close := wave.roots(roots), group)
            pure = _each_term(replace(close, coefficients=turn.T @ close.coefficients), group)
            for root, at in zip(roots, match_by_overlap(turn), strict=True) if all(pure) else ():
                terms[root] = pure[at]
    return terms


def _each_term(wave: WaveFunction, group: PointGroup) -> list[str | None]:
    return [_term(wave.roots(slice(root, root + 1)), group) for root in range(wave.n_roots)]


def _unmixing(wave: WaveFunction, group: PointGroup) -> Floats:
    """Return the mixtures of the roots, as columns, that are eigenfunctions of a random sum of the classes."""
    bra, ket = (LeadingDeterminants.of(wave, count) for count in (TERMS.bra_determinants, TERMS.ket_determinants))
    weights = 1 + np.random.default_rng(0).random(group.n_telling)
    means = [
        np.mean([bra.overlaps(ket, each) for each in members], axis=0) for members in group.classes[: len(weights)]
    ]
    operator = np.linalg.pinv(bra.overlaps(ket, np.eye(wave.space.n_orbitals))) @ np.tensordot(weights, means, 1)
    vectors: Floats = np.linalg.eigh(operator + operator.T)[1]
    return vectors


def _term(wave: WaveFunction, group: PointGroup) -> str | None:
    if not _has_few_open_shells(wave):
        return None
    ket = LeadingDeterminants.of(wave, TERMS.ket_determinants)
    bra = ket.first(TERMS.bra_determinants)
    norm = bra.overlaps(ket, np.eye(wave.space.n_orbitals))[0, 0]
    telling = group.classes[: group.n_telling]
    measured = np.array([np.mean([bra.overlaps(ket, each) for each in members]) for members in telling]) / norm
    table = np.array([values[: group.n_telling] for values in group.characters.values()])
    best = int(np.linalg.norm(table - measured, axis=1).argmin())
    ways, miss = np.delete(table, best, axis=0) - table[best], measured - table[best]
    admixture = (ways @ miss / (ways**2).sum(axis=1)).max(initial=0)
    return (
        list(group.characters)[best]
        if admixture < TERMS.admixture and np.abs(miss).max() < TERMS.largest_miss
        else None
    )


def _has_few_open_shells(wave: WaveFunction) -> bool:
    leading = wave.space.owners(np.abs(wave.coefficients).argmax(axis=1))
    return bool(wave.space.open_shells[leading].max() <= TERMS.most_open_shells)


def are_components(wave: WaveFunction, group: PointGroup) -> bool:
    """Return whether the two roots belong to one degenerate level: they have one term, and turn into each other."""
    first, second = _each_term(wave, group)
    if first is None or first != second or group.dimensions[first] == 1:
        return False
    bra, ket = (LeadingDeterminants.of(wave.roots(slice(root, root + 1)), 60) for root in range(2))
    single = [each for members in group.classes[: group.n_telling] for each in members]
    # An atom's rotations are small ones, and it may take several to bring one component to another.
    turns = (np.linalg.matrix_power(each, power) for power in (1, 2, 3) for each in single)
    return any(bra.overlaps(ket, turn)[0, 0] ** 2 > TERMS.partner_weight for turn in turns)
