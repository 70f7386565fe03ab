"""Strongly contracted NEVPT2, with Dyall's Hamiltonian and the root's own canonical orbitals.

The classes have PySCF's names: i and j are the closed orbitals that lose an electron, and r and s the virtual ones
that gain one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Floats
from ...model.determinants import count_determinants
from ...model.molecular import AtomicIntegrals, MolecularOrbitals
from ...model.results import Dynamic
from ...model.space import CsfSpace, WaveFunction
from ...model.symmetry import NOISE
from ...runtime.resources import Resources
from ...runtime.trace import stage
from ..orbitals.outer import canonical
from ..properties.density import averaged_densities
from ..properties.higher_densities import determinants_for
from .perturbers import Contribution, InAndOut, OneOut, TwoOut, contribution, quotients
from .reference import Reference, mean_field
from .sampling import Sampler


def default_error(cmin: float, space: CsfSpace) -> float:
    """Below what the truncation of the reference leaves. Without truncation, a small space is summed whole."""
    return 0.0 if cmin < 1e-7 and count_determinants(space) < 100_000 else float(np.clip(cmin, 1e-5, 2e-4))


@dataclass(frozen=True)
class _Outside:
    """The closed or the virtual orbitals. `bare` is [own, active], and `energies` are what it costs to use each."""

    orbitals: Floats
    energies: Floats
    bare: Floats


def _one_out(reference: Reference, direct: Floats, exchange: Floats, gaps: Floats) -> Contribution:
    """An active electron and one of i go to r and s, in either way. The last axis is that of the active orbital."""
    norms, commutators = (
        np.einsum("...a,...a->...", direct @ matrix, 2 * direct - exchange)
        + np.einsum("...a,...a->...", exchange @ matrix, 2 * exchange - direct)
        for matrix in (reference.one, reference.koopmans)
    )
    return contribution(norms / 2, gaps + quotients(commutators, norms))


def _with_closed_electron(
    atomic: AtomicIntegrals, sides: tuple[_Outside, Floats, _Outside], pictures: tuple[Reference, Reference], spare: int
) -> Iterator[tuple[str, Contribution]]:
    """The classes that two particles suffice for, from (ir|jx) and (ir|as) for some i at a time."""
    (closed, active, virtual), n = sides, sides[1].shape[1]
    inner, outer = np.hstack([active, closed.orbitals]), np.hstack([active, virtual.orbitals])
    count = max(1, spare // (48 * inner.shape[1] * outer.shape[1] ** 2))
    for start in range(0, len(closed.energies) * bool(len(virtual.energies)), count):
        block = atomic.block(closed.orbitals[:, start : start + count], outer, inner, outer)
        for own, cost in zip(block, closed.energies[start:], strict=False):
            gaps = cost + virtual.energies[:, None]
            doubles, pairs = own[n:, n:, n:], own[n:, :n, n:].transpose(0, 2, 1)
            norms = doubles * (2 * doubles - doubles.transpose(2, 1, 0))
            yield (
                "Sijrs",
                Contribution(float(-(norms / ((gaps + closed.energies)[..., None] + virtual.energies)).sum())),
            )
            yield "Srsi", _one_out(pictures[0], pairs, pairs.transpose(1, 0, 2), gaps + virtual.energies)
            yield (
                "Sijr",
                _one_out(pictures[1], own[n:, n:, :n], own[:n, n:, n:].transpose(2, 1, 0), gaps + closed.energies),
            )


def _classes(
    atomic: AtomicIntegrals,
    sides: tuple[_Outside, Floats, _Outside],
    particles: Reference,
    across: Floats,
    sampled: Sampler,
    resources: Resources,
) -> Iterator[tuple[str, Contribution]]:
    (closed, active, virtual), holes = sides, particles.of_holes()
    for letters, reference, side in (("ij", holes, closed), ("rs", particles, virtual)):
        if not len(side.energies) or not reference.electrons:
            continue
        repulsion = atomic.block(active, active, active, side.orbitals).transpose(3, 2, 0, 1)
        bare = side.bare if side is virtual else -side.bare - mean_field(repulsion)
        if reference.electrons == 1:
            norms, commutators = (
                np.einsum("ra,ra->r", bare @ each, bare) for each in (reference.one, reference.koopmans)
            )
            yield f"S{letters[0]}", contribution(norms, side.energies + quotients(commutators, norms))
            continue
        yield f"S{letters[0]}", sampled(OneOut(reference, bare, repulsion, side.energies))
        resources.require(24 * reference.one.size * (len(side.energies) ** 2 + 8 * reference.one.size), "NEVPT2")
        yield (
            f"S{letters}",
            sampled(TwoOut(reference, atomic.block(active, side.orbitals, active, side.orbitals), side.energies)),
        )
    if across.size:
        resources.require(48 * particles.one.size * (across.size + 8 * particles.one.size), "NEVPT2")
        direct = atomic.block(active, active, closed.orbitals, virtual.orbitals).transpose(2, 3, 0, 1)
        exchange = atomic.block(active, closed.orbitals, active, virtual.orbitals).transpose(1, 3, 0, 2)
        yield "Sir", sampled(InAndOut(particles, across, direct, exchange, closed.energies[:, None] + virtual.energies))
        del direct, exchange
    yield from _with_closed_electron(atomic, sides, (particles, holes), min(resources.require(0, "NEVPT2"), 4 << 30))


@stage("NEVPT2")
def nevpt2(
    wave: WaveFunction,
    atomic: AtomicIntegrals,
    orbitals: MolecularOrbitals,
    error: float,
    seed: int,
    resources: Resources,
) -> Dynamic:
    """Of the first root, which is over the active ones of `orbitals`. `error` is the standard error to reach."""
    state = determinants_for("NEVPT2", wave, resources)
    one, two = averaged_densities(wave.roots(slice(1)), np.ones(1), resources)
    dressed = orbitals.core(atomic)[1]
    fock = dressed + orbitals.active_field(atomic, one)
    if np.abs(fock[orbitals.irreps[:, None] != orbitals.irreps]).max(initial=0) > NOISE:  # as in an outer field
        orbitals = replace(orbitals, irreps=np.zeros_like(orbitals.irreps))
    energies, turn = canonical(orbitals, fock)
    dressed, coefficients = turn.T @ dressed @ turn, orbitals.coefficients @ turn
    closed, virtual = (
        _Outside(coefficients[:, places], sign * energies[places], dressed[np.ix_(places, orbitals.active)])
        for sign, places in ((-1, orbitals.closed), (1, orbitals.virtual))
    )
    active, bare = coefficients[:, orbitals.active], dressed[np.ix_(orbitals.active, orbitals.active)]
    reference = Reference(state, orbitals.irreps[orbitals.active], bare, atomic.block(*[active] * 4), one, two)
    across = dressed[np.ix_(orbitals.closed, orbitals.virtual)]
    found = dict.fromkeys(("Sr", "Si", "Sijrs", "Sijr", "Srsi", "Srs", "Sij", "Sir"), Contribution())
    sampled = Sampler(error, seed, resources)
    for name, part in _classes(atomic, (closed, active, virtual), reference, across, sampled, resources):
        found[name] += part
        resources.listener.advance("NEVPT2", sum(each.energy != 0 for each in found.values()), len(found))
        resources.communicator.check_stop()
    total = sum(found.values(), Contribution())
    return Dynamic(
        total.energy,
        float(np.sqrt(total.variance)),
        {name: part.energy for name, part in found.items()},
        {name: part.suspect for name, part in found.items() if np.isfinite(part.suspect)},
    )


def denominator_warning(dynamic: Dynamic) -> str | None:
    if not dynamic.small_denominators:
        return None
    found = ", ".join(f"{value:.3f} Eh in {name}" for name, value in dynamic.small_denominators.items())
    return (
        f"NEVPT2 has small or negative denominators ({found}), so its energy is unreliable. A truncated wave function "
        "can give false ones: lower cmin. If they stay, they are real, and the active space lacks an orbital"
    )
