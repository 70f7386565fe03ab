"""Local spins: <S_A . S_B>, where S_A is the sum of the electrons' spins in the orbitals of A."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats
from ...model.results import LocalSpins
from ...model.space import CsfSpace
from ...runtime.resources import Resources


@dataclass(frozen=True)
class Site:
    """A group or an atom. `places` are its orbitals in the CSFs, and `orbitals` their numbers in the input."""

    name: str
    places: list[int]
    orbitals: list[int]


def local_spins(space: CsfSpace, vector: Floats, sites: list[Site], resources: Resources) -> LocalSpins:
    """Return <S_A . S_B> between the sites, for one root and for its leading configuration alone."""
    site_of = np.full(space.n_orbitals, len(sites))
    for number, site in enumerate(sites):
        site_of[site.places] = number

    def correlations(part: CsfSpace, values: Floats) -> list[list[float]]:
        found = kernels.group_spin_correlations(part, values / np.linalg.norm(values), site_of, resources.threads)
        return list(np.pad(found, (0, len(sites)))[: len(sites), : len(sites)].tolist())  # a group may be empty

    leading = int(np.add.reduceat(vector**2, space.offsets[:-1]).round(8).argmax())
    within = np.zeros(len(space), bool)
    within[space.offsets[leading] : space.offsets[leading + 1]] = True
    opens = np.bincount(site_of[space.occupations(slice(leading, leading + 1))[0] == 1], minlength=len(sites) + 1)
    return LocalSpins(
        [site.name for site in sites],
        [site.orbitals for site in sites],
        correlations(space, vector),
        opens[:-1].tolist(),
        None if opens[-1] else correlations(space.subset(within), vector[within]),
    )
