"""The classes Sijrs, Srsi and Sijr, for which two-particle densities suffice. Ranks divide the closed orbitals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.arrays import Floats
from ...model.molecular import AtomicIntegrals
from ...runtime.resources import Resources
from .perturbers import Contribution, contribution, quotients
from .policy import NEVPT2
from .reference import Reference


@dataclass(frozen=True)
class Outside:
    """The closed or the virtual orbitals. `bare` is [own, active], and `energies` are what it costs to use each."""

    orbitals: Floats
    energies: Floats
    bare: Floats


def _one_out(reference: Reference, direct: Floats, exchange: Floats, gaps: Floats) -> Contribution:
    """An active electron and one of i go to r and s, in either way. The last axis is that of the active orbital."""
    norms, commutators, *mixed = (
        np.einsum("...a,...a->...", direct @ matrix, direct - exchange / 2)
        + np.einsum("...a,...a->...", exchange @ matrix, exchange - direct / 2)
        for matrix in (reference.one, reference.koopmans, *(each.one for each in reference.mixtures))
    )
    return contribution(norms, gaps + quotients(commutators, norms), mixed)


def with_closed_electron(
    atomic: AtomicIntegrals,
    sides: tuple[Outside, Floats, Outside],
    pictures: tuple[Reference, Reference],
    resources: Resources,
) -> dict[str, Contribution]:
    """Return the three classes, from (ir|jx) and (ir|as) for some i at a time. The pictures are particles and holes."""
    (closed, active, virtual), n, communicator = sides, sides[1].shape[1], resources.communicator
    inner, outer = np.hstack([active, closed.orbitals]), np.hstack([active, virtual.orbitals])
    spare = min(resources.require(0, "NEVPT2"), NEVPT2.largest_block)
    count = max(1, spare // (48 * inner.shape[1] * outer.shape[1] ** 2))

    def own_share() -> dict[str, Contribution]:
        found = dict.fromkeys(("Sijrs", "Srsi", "Sijr"), Contribution())
        own = np.arange(len(closed.energies) * bool(len(virtual.energies)))[communicator.rank :: communicator.size]
        for some in (own[start : start + count] for start in range(0, len(own), count)):
            blocks = atomic.block(closed.orbitals[:, some], outer, inner, outer)
            for block, cost in zip(blocks, closed.energies[some], strict=True):
                gaps = cost + virtual.energies[:, None]
                doubles, pairs = block[n:, n:, n:], block[n:, :n, n:].transpose(0, 2, 1)
                norms = doubles * (2 * doubles - doubles.transpose(2, 1, 0))
                energy = -(norms / ((gaps + closed.energies)[..., None] + virtual.energies)).sum()
                filling = block[n:, n:, :n], block[:n, n:, n:].transpose(2, 1, 0)
                found["Sijrs"] += Contribution(float(energy))
                found["Srsi"] += _one_out(pictures[0], pairs, pairs.transpose(1, 0, 2), gaps + virtual.energies)
                found["Sijr"] += _one_out(pictures[1], *filling, gaps + closed.energies)
                resources.alone().communicator.check_stop()
        return found

    shares = communicator.gather(communicator.on_every_rank(own_share))
    return {name: sum((share[name] for share in shares), Contribution()) for name in shares[0]}
