"""Strongly contracted NEVPT2, with Dyall's Hamiltonian and the root's own canonical orbitals.

The classes have PySCF's names: i and j are the closed orbitals that lose an electron, and r and s the virtual ones
that gain one.

The quasi-degenerate form (Angeli et al., JCP 121, 4043) couples root m to root n by -sum <m|T+ T|n> / D over the
perturbers T, with the denominators D of n. That is half the difference of the same sum in (n + m) / sqrt 2 and in
(n - m) / sqrt 2, so it needs the norms in those two mixtures and no transition densities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...model.arrays import Bytes, Floats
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
from .closed_classes import Outside, with_closed_electron
from .perturbers import Contribution, InAndOut, OneOut, TwoOut, contribution, quotients
from .reference import Reference, mean_field
from .sampling import Sampler

CLASSES = ("Sr", "Si", "Sijrs", "Sijr", "Srsi", "Srs", "Sij", "Sir")
Classes = dict[str, Contribution]


@dataclass(frozen=True)
class Request:
    """The standard error to reach, how many of the lowest orbitals to leave out, and the roots to couple to."""

    error: float
    seed: int = 0
    frozen: int = 0
    partners: tuple[int, ...] = ()


@dataclass(frozen=True)
class Unfinished:
    """The classes that a stopped sum has."""

    request: Request
    classes: Classes = field(default_factory=dict)


def default_error(cmin: float, space: CsfSpace) -> float:
    """Return a standard error below what the truncation at cmin leaves; 0 for a small, complete space."""
    return 0.0 if cmin < 1e-7 and count_determinants(space) < 100_000 else float(np.clip(cmin, 1e-5, 2e-4))


@dataclass(frozen=True)
class _Setting:
    """What all classes share. Each rank has `atomic`, but takes from the first what decides a sample."""

    atomic: AtomicIntegrals
    closed: Outside
    active: Floats
    virtual: Outside
    across: Floats  # the bare [closed, virtual]
    particles: Reference
    resources: Resources

    def block(self, *orbitals: Floats) -> Floats:
        return self.resources.communicator.on_first_rank(lambda: self.atomic.block(*orbitals))

    def one_out(self, side: Outside, reference: Reference, sampled: Sampler) -> Contribution:
        """Return the class Sr, or Si in the picture of holes."""
        if not len(side.energies) or not reference.electrons:
            return Contribution()
        repulsion = self.block(self.active, self.active, self.active, side.orbitals).transpose(3, 2, 0, 1)
        bare = side.bare if side is self.virtual else -side.bare - mean_field(repulsion)
        if reference.electrons > 1:
            return sampled(OneOut(reference, bare, repulsion, side.energies))
        matrices = reference.one, reference.koopmans, *(each.one for each in reference.mixtures)
        norms, commutators, *mixed = (np.einsum("ra,ra->r", bare @ each, bare) for each in matrices)
        return contribution(norms, side.energies + quotients(commutators, norms), mixed)

    def two_out(self, side: Outside, reference: Reference, sampled: Sampler) -> Contribution:
        """Return the class Srs, or Sij in the picture of holes."""
        if not len(side.energies) or reference.electrons < 2:
            return Contribution()
        self.resources.require(24 * reference.one.size * (len(side.energies) ** 2 + 8 * reference.one.size), "NEVPT2")
        return sampled(TwoOut(reference, self.block(*[self.active, side.orbitals] * 2), side.energies))

    def in_and_out(self, sampled: Sampler) -> Contribution:
        """Return the class Sir."""
        if not self.across.size:
            return Contribution()
        closed, active, virtual, size = self.closed, self.active, self.virtual, self.particles.one.size
        self.resources.require(48 * size * (self.across.size + 8 * size), "NEVPT2")
        direct = self.block(active, active, closed.orbitals, virtual.orbitals).transpose(2, 3, 0, 1)
        exchange = self.block(active, closed.orbitals, active, virtual.orbitals).transpose(1, 3, 0, 2)
        gaps = closed.energies[:, None] + virtual.energies
        return sampled(InAndOut(self.particles, self.across, direct, exchange, gaps))


def _states(wave: WaveFunction, root: int, partners: Sequence[int]) -> list[WaveFunction]:
    """Return the root, and then its sum and its difference with each partner."""
    own = wave.roots(slice(root, root + 1))
    vectors = (own.coefficients + sign * wave.coefficients[other] for other in partners for sign in (1, -1))
    return [own, *(replace(own, coefficients=vector / np.sqrt(2)) for vector in vectors)]


def _setting(
    states: list[WaveFunction], atomic: AtomicIntegrals, orbitals: MolecularOrbitals, frozen: int, resources: Resources
) -> _Setting:
    def in_canonical_orbitals() -> tuple[Outside, Floats, Outside, Floats, tuple[Floats, Floats], Bytes]:
        dressed, own = orbitals.core(atomic)[1], replace(orbitals, frozen=[])
        fock = dressed + orbitals.active_field(atomic, densities[0][0])
        if np.abs(fock[orbitals.irreps[:, None] != orbitals.irreps]).max(initial=0) > NOISE:  # as in an outer field
            own = replace(own, irreps=np.zeros_like(orbitals.irreps))
        energies, turn = canonical(own, fock)
        dressed, coefficients = turn.T @ dressed @ turn, orbitals.coefficients @ turn
        correlated = sorted(sorted(orbitals.closed, key=lambda place: energies[place].round(8))[frozen:])
        closed, virtual = (
            Outside(coefficients[:, places], sign * energies[places], dressed[np.ix_(places, orbitals.active)])
            for sign, places in ((-1, correlated), (1, orbitals.virtual))
        )
        active, bare = coefficients[:, orbitals.active], dressed[np.ix_(orbitals.active, orbitals.active)]
        integrals = bare, atomic.block(*[active] * 4)
        return closed, active, virtual, dressed[np.ix_(correlated, orbitals.virtual)], integrals, own.irreps

    resources.require(16 * len(states) * len(orbitals.active) ** 4, "NEVPT2")
    densities = [averaged_densities(state, np.ones(1), resources) for state in states]
    closed, active, virtual, across, integrals, irreps = resources.communicator.on_first_rank(in_canonical_orbitals)
    first, *mixtures = (
        Reference(determinants_for("NEVPT2", state, resources), irreps[orbitals.active], *integrals, *own)
        for state, own in zip(states, densities, strict=True)
    )
    return _Setting(atomic, closed, active, virtual, across, replace(first, mixtures=tuple(mixtures)), resources)


@stage("NEVPT2")
def nevpt2(
    wave: WaveFunction,
    root: int,
    atomic: AtomicIntegrals,
    orbitals: MolecularOrbitals,
    begun: Unfinished,
    resources: Resources,
    on_class: Callable[[Unfinished], None] = lambda _: None,
) -> Dynamic:
    """Return the correction of one root, which is over the active ones of `orbitals`. All ranks share the sums."""
    request, found, communicator = begun.request, dict(begun.classes), resources.communicator
    setting = _setting(_states(wave, root, request.partners), atomic, orbitals, request.frozen, resources)
    particles, holes = setting.particles, setting.particles.of_holes()
    # The dearest come last, when the others have left them what they can of the variance.
    sampled_classes: dict[str, Callable[[Sampler], Contribution]] = {
        "Sij": partial(setting.two_out, setting.closed, holes),
        "Srs": partial(setting.two_out, setting.virtual, particles),
        "Sir": setting.in_and_out,
        "Si": partial(setting.one_out, setting.closed, holes),
        "Sr": partial(setting.one_out, setting.virtual, particles),
    }

    def keep(classes: Classes) -> None:
        found.update(communicator.broadcast(classes))
        resources.listener.advance("NEVPT2", len(found), len(CLASSES))
        on_class(Unfinished(request, dict(found)))

    if "Sijrs" not in found:
        sides = setting.closed, setting.active, setting.virtual
        keep(with_closed_electron(atomic, sides, (particles, holes), resources))
    for number, (name, compute) in enumerate(sampled_classes.items()):
        if name not in found:
            left = max(request.error**2 - sum(each.variance for each in found.values()), request.error**2 / 8)
            keep({name: compute(Sampler(left, [request.seed, number], resources))})
    total = sum(found.values(), Contribution())
    mixed = total.mixed or (0.0,) * (2 * len(request.partners))
    return Dynamic(
        total.energy,
        float(np.sqrt(total.variance)),
        {name: found[name].energy for name in CLASSES},
        {name: found[name].suspect for name in CLASSES if np.isfinite(found[name].suspect)},
        frozen=request.frozen,
        target=request.error,
        couplings={other: (mixed[2 * at] - mixed[2 * at + 1]) / 2 for at, other in enumerate(request.partners)},
    )


def denominator_warning(dynamic: Dynamic) -> str | None:
    """Return a warning if any class has small or negative denominators, and else None."""
    if not dynamic.small_denominators:
        return None
    found = ", ".join(f"{value:.3f} Eh in {name}" for name, value in dynamic.small_denominators.items())
    return (
        f"NEVPT2 has small or negative denominators ({found}), so its energy is unreliable. A truncated wave function "
        "can give false ones: lower cmin. If they stay, they are real, and the active space lacks an orbital"
    )
