"""The starting space: a search for the lowest CSFs of a spin and irrep.

Nothing is assumed of the order of the orbitals or of the number of open shells. Mean-field orbital
energies give the best configuration for each number of open shells, and a beam search improves them.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from .._kernels import kernels
from ..arrays import Bytes, Floats, Ints
from ..integrals import Integrals
from ..runtime.resources import Resources
from ..space import CsfSpace, count_spin_functions
from .engine import Engine, Sector

N_IRREPS = 8
BEAM = 24
MOVES_PER_IRREP = 12
# A configuration with more CSFs is judged by this many, the two extreme couplings among them.
CSFS_TRIED = 132
MAX_SWEEPS = 40
MAX_SINGLES = 30_000


def count_csfs(irreps: Bytes, electrons: int, spin: int) -> Floats:
    """The size of the full space in each irrep; exact up to 2^53."""
    most_open = min(electrons, 2 * len(irreps) - electrons)
    counts = np.zeros((electrons + 1, most_open + 1, N_IRREPS))
    counts[0, 0, 0] = 1
    for irrep in irreps:
        before = counts.copy()
        counts[1:, 1:] += before[:-1, :-1, np.arange(N_IRREPS) ^ irrep]
        counts[2:] += before[:-2]
    functions = np.array([float(count_spin_functions(shells, spin)) for shells in range(most_open + 1)])
    sizes: Floats = functions @ counts[electrons]
    return sizes


def mean_field(integrals: Integrals, occupations: Bytes) -> Floats:
    """The derivative of the spin-averaged energy by each occupation."""
    repulsion = integrals.mean_repulsion
    field: Floats = np.diag(integrals.one_electron) - np.diag(repulsion) / 2 + occupations @ repulsion
    return field


def _move_energies(integrals: Integrals, occupations: Bytes) -> Floats:
    """[configuration, to, from]: the change in spin-averaged energy; infinite where impossible."""
    repulsion, field = integrals.mean_repulsion, mean_field(integrals, occupations)
    own = np.diag(repulsion) / 2
    gain = np.where(occupations < 2, own + field, np.inf)
    loss = np.where(occupations > 0, own - field, np.inf)
    changes: Floats = gain[:, :, None] + loss[:, None, :] - repulsion
    changes[:, np.arange(len(own)), np.arange(len(own))] = np.inf
    return changes


def file_order_filling(n_orbitals: int, electrons: int, spin: int) -> Bytes:
    closed = (electrons - spin) // 2
    return np.array([2] * closed + [1] * spin + [0] * (n_orbitals - closed - spin), np.uint8)


def mean_field_filling(integrals: Integrals, electrons: int) -> Bytes:
    """A local minimum of the spin-averaged energy: electrons are added one by one, then moved."""
    occupations = np.zeros(integrals.n_orbitals, np.uint8)
    for _ in range(electrons):
        gain = mean_field(integrals, occupations) + np.diag(integrals.mean_repulsion) / 2
        occupations[np.where(occupations < 2, gain, np.inf).argmin()] += 1
    while (changes := _move_energies(integrals, occupations[None])[0]).min() < -1e-9:
        target, source = np.unravel_index(changes.argmin(), changes.shape)
        occupations[target] += 1
        occupations[source] -= 1
    return occupations


def _best_fillings(
    energies: Floats, irreps: Bytes, sector: Sector, targets: Sequence[int], open_energies: Floats | None = None
) -> list[Bytes]:
    """For each number of open shells, the configuration of each target irrep with the least orbital energy."""
    most_open = min(sector.electrons, kernels.MAX_OPEN_SHELLS)
    cost = np.full((sector.electrons + 1, most_open + 1, N_IRREPS), np.inf)
    cost[0, 0, 0] = 0
    choices = []
    open_energies = energies if open_energies is None else open_energies
    for energy, open_energy, irrep in zip(energies, open_energies, irreps, strict=True):
        options = np.full((3, *cost.shape), np.inf)
        options[0] = cost
        options[1, 1:, 1:] = cost[:-1, :-1, np.arange(N_IRREPS) ^ irrep] + open_energy
        options[2, 2:] = cost[:-2] + 2 * energy
        cost = options.min(axis=0)
        choices.append(options.argmin(axis=0).astype(np.uint8))
    fillings = []
    for open_left, irrep in product(range(sector.spin, most_open + 1, 2), targets):
        if np.isfinite(cost[-1, open_left, irrep]):
            filling, left = np.zeros(len(irreps), np.uint8), sector.electrons
            for orbital in reversed(range(len(irreps))):
                filling[orbital] = count = int(choices[orbital][left, open_left, irrep])
                left, open_left = left - count, open_left - (count == 1)
                irrep ^= int(irreps[orbital]) * (count == 1)
            fillings.append(filling)
    return fillings


class _Search:
    """Every configuration met so far, with its irrep and its lowest diagonal element."""

    def __init__(self, engine: Engine, spin: int) -> None:
        self.engine, self.spin = engine, spin
        self.occupations = np.zeros((0, engine.integrals.n_orbitals), np.uint8)
        self.energies = np.zeros(0)
        self.expanded = np.zeros(0, bool)

    @property
    def irreps(self) -> Ints:
        irreps: Ints = np.bitwise_xor.reduce((self.occupations == 1) * self.engine.integrals.irreps, axis=1)
        return irreps

    def add(self, occupations: Bytes) -> None:
        as_keys = f"V{occupations.shape[1]}"
        new = np.setdiff1d(occupations.view(as_keys), self.occupations.view(as_keys))
        occupations = new.view(np.uint8).reshape(len(new), occupations.shape[1])
        occupations = occupations[(occupations == 1).sum(axis=1) <= kernels.MAX_OPEN_SHELLS]
        space = CsfSpace.of_configurations(occupations, self.spin, CSFS_TRIED)
        if len(space):
            # Rounded, so that symmetry partners tie on every machine.
            energies = np.minimum.reduceat(self.engine.diagonal(space), space.offsets[:-1]).round(8)
            self.occupations = np.vstack([self.occupations, space.occupations()])
            self.energies = np.concatenate([self.energies, energies])
            self.expanded = np.concatenate([self.expanded, np.zeros(len(energies), bool)])

    def lowest(self, count: int, irrep: int, centre: float | None = None) -> Ints:
        """The lowest of one irrep, or the nearest to an energy."""
        members = np.flatnonzero(self.irreps == irrep)
        distance = self.energies[members] if centre is None else np.abs(self.energies[members] - centre)
        return members[np.argsort(distance, kind="stable")[:count]]

    def expand(self, chosen: Ints, moves_per_irrep: int) -> bool:
        """Adds the best single moves from each; other irreps are stepping stones to double moves."""
        chosen = np.unique(chosen[~self.expanded[chosen]])
        self.expanded[chosen] = True
        parents, irreps = self.occupations[chosen], self.engine.integrals.irreps
        changes = _move_energies(self.engine.integrals, parents).reshape(len(parents), len(irreps) ** 2).round(8)
        move_irreps = (irreps[:, None] ^ irreps).ravel()
        children = [parents]
        for irrep in np.unique(move_irreps):
            moves = np.flatnonzero(move_irreps == irrep)
            moves = moves[np.argsort(changes[:, moves], axis=1, kind="stable")[:, :moves_per_irrep]]
            parent, place = np.nonzero(np.isfinite(np.take_along_axis(changes, moves, axis=1)))
            target, source = np.divmod(moves[parent, place], len(irreps))
            children.append(parents[parent])
            children[-1][np.arange(len(parent)), target] += 1
            children[-1][np.arange(len(parent)), source] -= 1
        self.add(np.vstack(children))
        return len(chosen) > 0


def orbital_energies(integrals: Integrals, electrons: int) -> Floats:
    """The diagonal of the mean field's Fock matrix, rounded so that degenerate orbitals tie."""
    occupations = mean_field_filling(integrals, electrons)
    return (np.diag(integrals.one_electron) + (integrals.coulomb - integrals.exchange / 2) @ occupations).round(8)


def _seeded_search(integrals: Integrals, sector: Sector, irreps: Sequence[int], resources: Resources) -> _Search:
    reference = mean_field_filling(integrals, sector.electrons)
    in_order = file_order_filling(integrals.n_orbitals, sector.electrons, sector.spin)
    seeds = [reference, in_order]
    for filling in (reference, in_order):
        seeds += _best_fillings(mean_field(integrals, filling), integrals.irreps, sector, irreps)
    search = _Search(Engine(integrals, sector.spin, reference, resources), sector.spin)
    search.add(np.array(seeds))
    return search


def rival_starts(engine: Engine, sector: Sector, most_open: int) -> list[CsfSpace]:
    """One configuration for each number of open shells, with those on the orbitals that repel a pair most.

    In localized orbitals the lowest CSF can be a dead end. That of [2Fe-2S] has moved electrons from
    sulfur to iron, and lies 0.3 Eh below the d5-d5 CSF from which the ground state spreads.
    """
    integrals = engine.integrals
    energies = mean_field(integrals, mean_field_filling(integrals, sector.electrons))
    fillings = _best_fillings(energies, integrals.irreps, sector, [sector.irrep], energies - np.diag(integrals.coulomb))
    return [
        CsfSpace.of_configurations(filling, sector.spin, CSFS_TRIED)
        for filling in fillings
        if np.count_nonzero(filling == 1) <= most_open
    ]


def single_excitations(integrals: Integrals, occupations: Bytes, spin: int) -> CsfSpace:
    """A configuration and the cheapest single moves that keep its irrep, each with all its spin couplings."""
    changes = _move_energies(integrals, occupations[None])[0].round(8)
    targets, sources = np.nonzero(np.isfinite(changes) & (integrals.irreps[:, None] == integrals.irreps))
    cheapest, unit = np.argsort(changes[targets, sources], kind="stable"), np.eye(len(occupations), dtype=np.uint8)
    rows = np.vstack([occupations, occupations + unit[targets[cheapest]] - unit[sources[cheapest]]])
    rows = rows[(rows == 1).sum(axis=1) <= kernels.MAX_OPEN_SHELLS]
    sizes = np.array([count_spin_functions(shells, spin) for shells in (rows == 1).sum(axis=1).tolist()])
    return CsfSpace.of_configurations(rows[: 1 + np.searchsorted(np.cumsum(sizes[1:]), MAX_SINGLES)], spin, MAX_SINGLES)


def lowest_diagonals(integrals: Integrals, electrons: int, spin: int, resources: Resources) -> Floats:
    """The energy of the lowest CSF found in each irrep; infinite where there is none."""
    search = _seeded_search(integrals, Sector(electrons, spin, 0), range(N_IRREPS), resources)
    for _ in range(MAX_SWEEPS):
        if not search.expand(np.concatenate([search.lowest(BEAM // 4, irrep) for irrep in range(N_IRREPS)]), BEAM):
            break
    return np.array([search.energies[search.lowest(1, irrep)].min(initial=np.inf) for irrep in range(N_IRREPS)])


def starting_space(
    integrals: Integrals, sector: Sector, size: int, resources: Resources, window: tuple[float, float] | None = None
) -> tuple[Engine, CsfSpace]:
    """The `size` lowest CSFs that the search meets, and as many again around a window if one is given."""
    search = _seeded_search(integrals, sector, [sector.irrep], resources)
    engine = search.engine
    n_irreps = len(np.unique(integrals.irreps[:, None] ^ integrals.irreps))
    moves = max(MOVES_PER_IRREP, 4 * MOVES_PER_IRREP // n_irreps) if window is None else integrals.n_orbitals**2
    centres = [None] if window is None else [None, sum(window) / 2]
    for _ in range(MAX_SWEEPS):
        scarce = len(search.lowest(size, sector.irrep)) < size
        beam = [search.lowest(BEAM, sector.irrep, centre) for centre in centres]
        beam += [search.lowest(BEAM // 4, irrep) for irrep in range(N_IRREPS)]
        if scarce:
            waiting = np.flatnonzero(~search.expanded)
            beam.append(waiting[np.argsort(search.energies[waiting], kind="stable")[:size]])
        if not search.expand(np.concatenate(beam), moves):
            break
    spaces = []
    for centre in centres:
        chosen = search.occupations[search.lowest(size, sector.irrep, centre)]
        space = CsfSpace.of_configurations(chosen, sector.spin, max(CSFS_TRIED, size))
        distance = engine.diagonal(space) if centre is None else np.abs(engine.diagonal(space) - centre)
        # Whole sets of degenerate CSFs, if that does not double the space.
        order = np.argsort(distance.round(8), kind="stable")[: 2 * size]
        keep = np.zeros(len(space), bool)
        keep[order] = distance[order] <= distance[order[:size][-1]] + 1e-7
        spaces.append(space.subset(keep))
    return engine, spaces[0] | spaces[-1]
