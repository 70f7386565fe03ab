"""Where a state might start. Each generator is one idea, and yields its candidates with the best first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bytes, Floats, Ints, Words
from ...model.space import CsfSpace, WaveFunction, count_spin_functions, moved
from ..engine import Sector, leading_occupations, open_shells
from . import structure
from .fillings import best_fillings, energy_slopes, move_energies, relaxation
from .policy import SEARCH
from .pool import ConfigurationPool
from .spin_model import ModelStates, model_states


@dataclass(frozen=True)
class Candidate:
    """A small space from which a state may be grown.

    `rise` is how far it is expected above the leading state, if that can be told before it relaxes. It brings `spare`
    roots beyond the wanted number. The roots of a `spread` one have no low CSF, and are sought from random vectors,
    unless it brings its `roots`.
    """

    space: CsfSpace
    rise: float = 0.0
    spare: int = 0
    spread: bool = False
    roots: WaveFunction | None = None


def start_size(n_roots: int) -> int:
    """Return how many CSFs a start needs for so many roots."""
    return max(SEARCH.start_size, 12 * n_roots + 24)


def is_spread(wave: WaveFunction) -> bool:
    """Return whether the first root has no dominant CSF."""
    return bool(np.abs(wave.coefficients[0]).max() ** 2 < SEARCH.spread_weight)


@dataclass
class OrbitalSets:
    """The sets of orbitals that the integrals show, from which starts are made in any irrep."""

    pool: ConfigurationPool

    @cached_property
    def shells(self) -> Ints:
        """The atomic shell of each orbital."""
        return structure.shells(self.pool.integrals)

    @cached_property
    def parts(self) -> Ints:
        """The weakly coupled part of the molecule that each orbital is in."""
        return structure.parts(self.pool.integrals, self.pool.occupations[self.pool.energies.argmin()])

    @cached_property
    def signs(self) -> Words:
        """Each orbital's labels under the sign symmetries."""
        return structure.sign_labels(self.pool.integrals)


@dataclass
class Survey:
    """The state of the search in one irrep. `leaders` are the roots that can still win, the lowest first."""

    orbital_sets: OrbitalSets
    sector: Sector
    n_roots: int
    leaders: WaveFunction
    tried: set[tuple[str, bytes]] = field(default_factory=set)
    models: dict[bytes, ModelStates | None] = field(default_factory=dict)

    @property
    def pool(self) -> ConfigurationPool:
        """The low configurations that have been met so far."""
        return self.orbital_sets.pool

    @property
    def leading_configurations(self) -> Bytes:
        """The occupations of each leader's largest CSF."""
        space = self.leaders.space
        return space.occupations(space.owners(np.abs(self.leaders.coefficients).round(8).argmax(axis=1)))

    @property
    def model(self) -> ModelStates | None:
        """The Heisenberg model of the leading configuration."""
        leading = leading_occupations(self.leaders)
        if leading.tobytes() not in self.models:
            self.models[leading.tobytes()] = model_states(self.pool.engine, leading, self.n_roots)
        return self.models[leading.tobytes()]

    @property
    def lacks_couplings(self) -> bool:
        """Whether the Heisenberg model has a low state that the leaders lack."""
        return self.model is not None and self.model.weight_in(self.leaders) < SEARCH.same_state

    def is_new(self, generator: str, key: Ints | Bytes | Words) -> bool:
        """Return whether a generator has not yet tried this key, and note that it now has."""
        entry = generator, key.tobytes()
        new = entry not in self.tried
        self.tried.add(entry)
        return new

    def rises(self, energies: Floats) -> Floats:
        """Return how far these energies lie above the leading configuration in orbitals of its own."""
        pool, leading = self.pool, self.leading_configurations[:1]
        diagonal = pool.engine.diagonal(CsfSpace.of_configurations(leading, pool.spin, SEARCH.csfs_tried)).min()
        rises: Floats = (energies - diagonal + relaxation(pool.integrals, leading)[0]).round(7)
        return rises


def _counts(occupations: Bytes, groups: Ints) -> Ints:
    counts: Ints = (occupations.astype(float) @ (groups[:, None] == np.unique(groups))).astype(np.int64)
    return counts


def _families(
    survey: Survey, name: str, groups: Ints, key_of: Callable[[Bytes], Ints | Words], *, conserved: bool = False
) -> Iterator[Candidate]:
    """A start for each value of a key, in the order of their energies once the orbitals have relaxed.

    Nothing else can reach another value of a `conserved` key, so no estimate rules one out, and each has spare roots.
    """
    pool, irrep = survey.pool, survey.sector.irrep
    leaders, within = survey.leading_configurations, groups[:, None] == groups
    pool.add_moves(leaders, 4 * SEARCH.beam, ~within)
    members = pool.lowest(len(pool.energies), pool.irreps == irrep)
    best = members[np.sort(np.unique(key_of(pool.occupations[members]), axis=0, return_index=True)[1])][
        : SEARCH.most_families
    ]
    rises = survey.rises(pool.energies[best] - relaxation(pool.integrals, pool.occupations[best]))
    for at in np.argsort(rises, kind="stable"):
        if survey.is_new(name, key := key_of(pool.occupations[best[at : at + 1]])):
            for _ in range(2):
                seeds = pool.lowest(SEARCH.beam, (key_of(pool.occupations) == key).all(axis=1))
                pool.add_moves(pool.occupations[seeds], SEARCH.moves_per_irrep, within)
            family = (key_of(pool.occupations) == key).all(axis=1) & (pool.irreps == irrep)
            space = pool.lowest_csfs(start_size(survey.n_roots), family)
            yield Candidate(space, spare=2) if conserved else Candidate(space, float(rises[at]))


def shell_occupations(survey: Survey) -> Iterator[Candidate]:
    """Yield other electron counts in the shells: 3d10 4s1 starts high in the orbitals of 3d9 4s2."""
    return _families(
        survey, "shells", survey.orbital_sets.shells, lambda rows: _counts(rows, survey.orbital_sets.shells)
    )


def electrons_over_parts(survey: Survey) -> Iterator[Candidate]:
    """Yield other charges of weakly coupled parts, such as ions in place of atoms."""
    return _families(
        survey,
        "charges",
        survey.orbital_sets.parts,
        lambda rows: _counts(rows, survey.orbital_sets.parts),
        conserved=True,
    )


def spins_over_parts(survey: Survey) -> Iterator[Candidate]:
    """Yield other numbers of open shells on the parts, such as two triplets in place of two singlets."""
    parts = survey.orbital_sets.parts
    return _families(survey, "spins", parts, lambda rows: np.hstack([_counts(rows, parts), _counts(rows % 2, parts)]))


def sign_symmetries(survey: Survey) -> Iterator[Candidate]:
    """Yield the other sectors of symmetries that the file does not label."""
    signs, groups = (
        survey.orbital_sets.signs,
        np.unique(survey.orbital_sets.signs, axis=0, return_inverse=True)[1].ravel(),
    )

    def sector_of(rows: Bytes) -> Words:
        sectors: Words = np.bitwise_xor.reduce((rows == 1)[:, :, None] * signs, axis=1)
        return sectors

    return _families(survey, "signs", groups, sector_of, conserved=True)


def local_moments(survey: Survey) -> Iterator[Candidate]:
    """Yield for each number of open shells the configuration that has them where (pp|pp) is largest.

    In localized orbitals the lowest CSF can be a dead end. That of [2Fe-2S] has moved electrons from
    sulfur to iron, and lies 0.3 Eh below the d5-d5 CSF from which the ground state spreads.
    """
    integrals, sector = survey.pool.integrals, survey.sector
    slopes = energy_slopes(integrals, survey.pool.greedy)
    fillings = best_fillings(slopes, integrals.irreps, sector, [sector.irrep], slopes - np.diag(integrals.coulomb))
    most = open_shells(survey.leaders) + 4
    for filling in fillings[::-1]:
        if np.count_nonzero(filling == 1) <= most and survey.is_new("configuration", filling):
            yield Candidate(CsfSpace.of_configurations(filling, sector.spin, SEARCH.csfs_tried))


def single_excitations(survey: Survey) -> Iterator[Candidate]:
    """Yield the leading configuration with its cheapest single moves, each with all its spin couplings.

    An excitation of the atom that is coupled first is spread over many CSFs, and the lowest CSFs miss it.
    """
    integrals, spin, leading = survey.pool.integrals, survey.sector.spin, leading_occupations(survey.leaders)
    changes = move_energies(integrals, leading[None])[0]
    targets, sources = np.nonzero(np.isfinite(changes) & (integrals.irreps[:, None] == integrals.irreps))
    cheapest = np.argsort(changes[targets, sources], kind="stable")
    rows = np.vstack([leading, moved(leading, targets[cheapest], sources[cheapest])])
    rows = rows[(rows == 1).sum(axis=1) <= kernels.MAX_OPEN_SHELLS]
    sizes = np.array([count_spin_functions(shells, spin) for shells in (rows == 1).sum(axis=1).tolist()])
    rows = rows[: 1 + np.searchsorted(np.cumsum(sizes[1:]), SEARCH.most_singles)]
    if survey.is_new("singles", leading[:0]):
        yield Candidate(
            CsfSpace.of_configurations(rows, spin, SEARCH.most_singles), spare=3 + survey.n_roots // 2, spread=True
        )


def spin_couplings(survey: Survey) -> Iterator[Candidate]:
    """Yield the lowest couplings of three or more atoms' spins, from the Heisenberg model.

    Loose thresholds miss the superexchange that orders them.
    """
    if survey.model and survey.is_new("couplings", leading_occupations(survey.leaders)):
        yield Candidate(survey.model.wave.space, spread=True, roots=survey.model.wave)


def random_vectors(survey: Survey) -> Iterator[Candidate]:
    """Yield the leaders' own space anew, since an iterative solver keeps any symmetry of its guess."""
    if survey.is_new("random", np.zeros(0, np.uint8)):
        yield Candidate(survey.leaders.space, spread=True)
