"""The static-dynamic-static family: SDSPT2, SDSCI and iCI.

One SDS step diagonalizes H over the primary functions, their first-order functions
Q (E - D)^-1 H Psi0 with D the diagonal of H, and the secondary functions P_s H Psi1.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._kernels import kernels
from ..model.arrays import Bytes, Floats
from ..model.space import CsfSpace, WaveFunction
from .engine import Engine, Sector
from .selection import Ranking, select
from .solver.eigensolver import iterate
from .solver.hamiltonian import SEARCH_BYTES_PER_CSF, Hamiltonian, product_vectors
from .solver.ivi import VectorAlgebra


@dataclass(frozen=True)
class SdsPolicy:
    """The thresholds that the input does not set, in Eh."""

    ici_tolerance: float = 1e-10  # iCI has converged when a macro-iteration lowers no root by this
    smallest_gap: float = 1e-8  # of a denominator, so that a degenerate external CSF gives no infinity


SDS = SdsPolicy()


@dataclass(frozen=True)
class SdsSolution:
    """The roots of an SDS step, each with its weight in the primary space and its largest first-order coefficient."""

    wave: WaveFunction
    primary_weights: Floats
    largest_coefficients: Floats


def complete_active_space(irreps: Bytes, sector: Sector, closed: list[int], active: list[int]) -> CsfSpace:
    """Return all CSFs of a sector in which `closed` is doubly occupied and the rest is in `active`."""
    electrons, rows = sector.electrons - 2 * len(closed), []
    for n_open in range(sector.spin, min(electrons, 2 * len(active) - electrons) + 1, 2):
        n_pairs = (electrons - n_open) // 2
        opens = np.array(list(combinations(range(len(active)), n_open)), int)
        is_open = np.zeros((len(opens), len(active)), bool)
        np.put_along_axis(is_open, opens, True, axis=1)
        is_open = is_open[np.bitwise_xor.reduce(is_open * irreps[active], axis=1) == sector.irrep]
        others = np.argsort(is_open, axis=1, kind="stable")[:, : len(active) - n_open]
        for pairs in combinations(range(len(active) - n_open), n_pairs):
            rows.append(is_open.astype(np.uint8))
            np.put_along_axis(rows[-1], others[:, list(pairs)], 2, axis=1)
    occupations = np.zeros((sum(map(len, rows)), len(irreps)), np.uint8)
    occupations[:, closed] = 2
    occupations[:, active] = np.vstack(rows)
    return CsfSpace.of_configurations(occupations, sector.spin)


def sds_step(engine: Engine, primary: WaveFunction, threshold: float, *, perturbative: bool) -> SdsSolution:
    """Return the roots of SDSCI or, with QHQ replaced by its diagonal, of SDSPT2.

    External CSFs whose first-order coefficient is below `threshold` in all roots are left out.
    """
    resources, n_roots = engine.resources, primary.n_roots
    space = primary.space | select(engine, primary, Ranking.of("cipsi", threshold))
    size = (SEARCH_BYTES_PER_CSF + 8 * (10 * n_roots + product_vectors(n_roots, resources.threads))) * len(space)
    resources.require(size, f"A first-order space of {len(space):,} CSFs (raise sds.threshold for a smaller one)")
    hamiltonian, algebra = Hamiltonian(engine), VectorAlgebra(resources.threads)
    inside = kernels.locate(space, primary.space) >= 0
    shift = primary.energies[0]
    diagonal = engine.diagonal(space) - shift

    def multiply(vectors: Floats, *, with_qq: bool = False) -> Floats:
        product: Floats = hamiltonian.multiply_once(space, vectors, inside | with_qq) + diagonal * vectors
        return product

    basis = [primary.coefficients_in(space)]
    images = [multiply(basis[0])]
    gaps = (primary.energies - shift)[:, None] - diagonal
    first_order = np.where(inside, 0, images[0] / np.where(np.abs(gaps) > SDS.smallest_gap, gaps, -SDS.smallest_gap))
    largest = np.abs(first_order).max(axis=1)
    # Orthonormalizing drops dependent functions, and turns the generalized eigenproblem into a plain one.
    basis.append(algebra.orthonormalize(first_order, []))
    images.append(multiply(basis[1], with_qq=not perturbative))
    basis.append(algebra.orthonormalize(images[1] * inside, basis[:1]))
    images.append(multiply(basis[2]))
    projected = algebra.overlaps(basis, images)
    values, ritz = np.linalg.eigh((projected + projected.T) / 2)
    vectors = algebra.combine(ritz.T[:n_roots], basis)
    return SdsSolution(WaveFunction(space, vectors, values[:n_roots] + shift), vectors**2 @ inside, largest)


def ici(engine: Engine, primary: WaveFunction, threshold: float, macro: int, micro: int) -> tuple[Floats, bool]:
    """Return iCI's energies after each macro-iteration, and whether they converged.

    A macro-iteration is an SDSCI step from the last solutions, then `micro` iVI iterations in its space.
    """
    hamiltonian, history = Hamiltonian(engine), [primary.energies]
    for _ in range(macro):
        hamiltonian.make_room(engine.resources.memory // 2)
        primary = sds_step(engine, primary, threshold, perturbative=False).wave
        if micro:
            primary = iterate(hamiltonian, primary.space, primary, 1e-8, micro)[0]
        engine.resources.listener.detail(f"iCI: {len(primary.space):,} CSFs, E {primary.energies[0]:.9f}")
        history.append(primary.energies)
        if (history[-2] - history[-1]).max() < SDS.ici_tolerance:
            return np.array(history[1:]), True
    return np.array(history[1:]), False


def pople_correction(correlation: Floats, primary_weights: Floats, electrons: int) -> Floats:
    """Return Pople, Seeger and Krishnan's size-consistency correction; NaN below a primary weight of half.

    With cos^2(t) the weight, E_corr is scaled by (sqrt(n^2 + 2 n tan^2 2t) - n) / (2 sec 2t - 2),
    written here without its 0/0 at t = 0.
    """
    secant = 1 / np.where(primary_weights > 0.5, 2 * primary_weights - 1, np.nan)
    scale: Floats = (secant + 1) / (1 + np.sqrt(1 + 2 * (secant**2 - 1) / electrons))
    return correlation * (scale - 1)
