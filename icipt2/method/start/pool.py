"""A beam search for low configurations, from which the candidate starts are drawn.

Nothing is assumed of the order of the orbitals or of the number of open shells. Mean-field orbital
energies give the best configuration for each number of open shells, and single moves improve them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Bools, Bytes, Floats, Ints
from ...model.integrals import Integrals
from ...model.space import N_IRREPS, CsfSpace, moved
from ...runtime.resources import Resources
from ..engine import Engine, Sector
from .fillings import best_fillings, energy_slopes, file_order_filling, greedy_filling, move_energies
from .policy import SEARCH


class ConfigurationPool:
    """The configurations met so far, each with its irrep and its lowest diagonal element."""

    def __init__(self, engine: Engine, electrons: int, spin: int, irreps: Sequence[int]) -> None:
        self.engine, self.integrals, self.spin = engine, engine.integrals, spin
        self.occupations = np.zeros((0, self.integrals.n_orbitals), np.uint8)
        self.energies, self.irreps, self.expanded = np.zeros(0), np.zeros(0, np.uint8), np.zeros(0, bool)
        self.greedy = greedy_filling(self.integrals, electrons)
        seeds = np.array([self.greedy, file_order_filling(self.integrals.n_orbitals, electrons, spin)])
        fillings = list(seeds)
        for slopes in energy_slopes(self.integrals, seeds):
            fillings += best_fillings(slopes, self.integrals.irreps, Sector(electrons, spin, 0), irreps)
        self.add(np.array(fillings))

    @classmethod
    def of(
        cls, integrals: Integrals, electrons: int, spin: int, irreps: Sequence[int], resources: Resources
    ) -> ConfigurationPool:
        """Return a pool with an engine of its own, seeded with the best fillings of these irreps."""
        return cls(Engine(integrals, spin, greedy_filling(integrals, electrons), resources), electrons, spin, irreps)

    def add(self, occupations: Bytes) -> None:
        """Add those of these configurations that are new and have CSFs of the spin."""
        as_keys = f"V{occupations.shape[1]}"
        new = np.setdiff1d(occupations.view(as_keys), self.occupations.view(as_keys))
        occupations = new.view(np.uint8).reshape(len(new), occupations.shape[1])
        occupations = occupations[(occupations == 1).sum(axis=1) <= kernels.MAX_OPEN_SHELLS]
        space = CsfSpace.of_configurations(occupations, self.spin, SEARCH.csfs_tried)
        if len(space):
            # Rounded, so that symmetry partners tie on every machine.
            energies = np.minimum.reduceat(self.engine.diagonal(space), space.offsets[:-1]).round(8)
            occupations = space.occupations()
            irreps = np.bitwise_xor.reduce((occupations == 1) * self.integrals.irreps, axis=1)
            self.occupations, self.irreps = np.vstack([self.occupations, occupations]), np.append(self.irreps, irreps)
            self.energies = np.concatenate([self.energies, energies])
            self.expanded = np.concatenate([self.expanded, np.zeros(len(energies), bool)])

    def lowest(self, count: int, among: Bools, centre: float | None = None) -> Ints:
        """Return the places of the lowest marked configurations, or of the nearest to an energy."""
        members = np.flatnonzero(among)
        distance = self.energies[members] if centre is None else np.abs(self.energies[members] - centre)
        return members[np.argsort(distance, kind="stable")[:count]]

    def add_moves(self, parents: Bytes, moves_per_irrep: int, allowed: Bools | bool = True) -> None:
        """Add the best single moves from each parent. Those into other irreps lead on to double moves."""
        irreps = self.integrals.irreps
        changes = np.where(allowed, move_energies(self.integrals, parents), np.inf)
        changes = changes.reshape(len(parents), len(irreps) ** 2)
        move_irreps = (irreps[:, None] ^ irreps).ravel()
        children = [parents]
        for irrep in np.unique(move_irreps):
            moves = np.flatnonzero(move_irreps == irrep)
            moves = moves[np.argsort(changes[:, moves], axis=1, kind="stable")[:, :moves_per_irrep]]
            parent, place = np.nonzero(np.isfinite(np.take_along_axis(changes, moves, axis=1)))
            children.append(moved(parents[parent], *np.divmod(moves[parent, place], len(irreps))))
        self.add(np.vstack(children))

    def descend(self, irreps: Sequence[int], size: int, centre: float | None = None) -> None:
        """Add the neighbours of each irrep's lowest configurations, and of those near `centre`, until none is new."""
        n_irreps = len(np.unique(self.integrals.irreps[:, None] ^ self.integrals.irreps))
        moves = (
            max(SEARCH.moves_per_irrep, 4 * SEARCH.moves_per_irrep // n_irreps)
            if centre is None
            else self.integrals.n_orbitals**2
        )
        for _ in range(SEARCH.most_sweeps):
            beam = [
                self.lowest(SEARCH.beam if irrep in irreps else SEARCH.beam // 4, self.irreps == irrep)
                for irrep in range(N_IRREPS)
            ]
            beam += [self.lowest(SEARCH.beam, self.irreps == irrep, centre) for irrep in irreps]
            if any(np.count_nonzero(self.irreps == irrep) < size for irrep in irreps):
                beam.append(self.lowest(size, ~self.expanded))
            chosen = np.unique(np.concatenate(beam))
            if not len(chosen := chosen[~self.expanded[chosen]]):
                break
            self.expanded[chosen] = True
            self.add_moves(self.occupations[chosen], moves)

    def lowest_csfs(self, size: int, among: Bools, centre: float | None = None) -> CsfSpace:
        """Return the `size` lowest CSFs, with whole degenerate sets if that does not double the space."""
        chosen = self.occupations[self.lowest(size, among, centre)]
        space = CsfSpace.of_configurations(chosen, self.spin, max(SEARCH.csfs_tried, size))
        distance = self.engine.diagonal(space) if centre is None else np.abs(self.engine.diagonal(space) - centre)
        order = np.argsort(distance.round(8), kind="stable")[: 2 * size]
        keep = np.zeros(len(space), bool)
        keep[order] = distance[order] <= distance[order[:size][-1]] + 1e-7
        return space.subset(keep)


def lowest_diagonals(integrals: Integrals, electrons: int, spin: int, resources: Resources) -> Floats:
    """Return the energy of the lowest CSF found in each irrep; infinite where there is none."""
    pool = ConfigurationPool.of(integrals, electrons, spin, range(N_IRREPS), resources)
    pool.descend([], 0)
    return np.array([pool.energies[pool.irreps == irrep].min(initial=np.inf) for irrep in range(N_IRREPS)])


def starting_space(integrals: Integrals, sector: Sector, size: int, resources: Resources) -> tuple[Engine, CsfSpace]:
    """Return an engine, and the `size` lowest CSFs that the search meets."""
    pool = ConfigurationPool.of(integrals, sector.electrons, sector.spin, [sector.irrep], resources)
    pool.descend([sector.irrep], size)
    return pool.engine, pool.lowest_csfs(size, pool.irreps == sector.irrep)
