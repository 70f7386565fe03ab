"""States of one Lz in a linear molecule, where D2h's irreps hold several: Ag has Sigma, Delta, Gamma and so on.

Real orbitals come in pairs (x, y) of momentum m, and Lz = -i sum m (E_xy - E_yx). CSFs over them are no
eigenfunctions of Lz, so the roots of the irrep are found as usual and then sorted by Lz^2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._kernels import kernels
from ...model.arrays import Floats, Ints
from ...model.integrals import Integrals
from ...model.space import WaveFunction, pack_occupations
from ...runtime.resources import Resources
from ..engine import Engine
from ..selection import Ranking, select
from ..solver.hamiltonian import Hamiltonian

# Smaller terms of Lz|Psi> are dropped, which changes Lz^2 by far less than the distance between its eigenvalues.
SMALLEST_TERM = 1e-7


def _asymmetry(one: Floats, two: Floats, generator: Floats) -> float:
    """The largest change of an integral, for each radian of rotation about the axis."""
    turned = np.tensordot(generator, two, 1)
    turned = turned + turned.transpose(1, 0, 2, 3)
    return float(
        max(np.abs(generator @ one - one @ generator).max(), np.abs(turned + turned.transpose(2, 3, 0, 1)).max())
    )


def axial_generator(integrals: Integrals, momenta: Ints, partners: Ints) -> Floats | None:
    """Return the matrix l with Lz = -i sum l_pq E_pq, or None if an orbital lacks its partner.

    `momenta` are m for an x orbital and -m for a y one, and `partners` is equal where an x and a y can pair up.
    The pairs are the eigenvectors of h. Each has an unknown sign, settled by the integrals with those before it.
    CASSCF on a Pi state relaxes x and y apart, so the symmetry need only be good enough for `with_momentum`.
    """
    basis, members, pairs = np.eye(len(momenta)), np.flatnonzero(momenta == 0).tolist(), []
    for momentum, kind in sorted(
        {(abs(m), kind) for m, kind in zip(momenta.tolist(), partners.tolist(), strict=True) if m}
    ):
        xs, ys = (np.flatnonzero((momenta == m) & (partners == kind)) for m in (momentum, -momentum))
        if len(xs) != len(ys):
            return None
        for side in (xs, ys):
            basis[np.ix_(side, side)] = np.linalg.eigh(integrals.one_electron[np.ix_(side, side)])[1]
        pairs += [(x, y, momentum) for x, y in zip(xs.tolist(), ys.tolist(), strict=True)]
    turned, generator = integrals.rotated(basis), np.zeros(basis.shape)
    one, two = turned.one_electron, turned.unpacked()
    for x, y, momentum in pairs:
        members += [x, y]
        block, asymmetries = np.ix_(members, members), {}
        for signed in (momentum, -momentum):
            generator[x, y], generator[y, x] = signed, -signed
            asymmetries[signed] = _asymmetry(one[block], two[np.ix_(*[members] * 4)], generator[block])
        signed = min(asymmetries, key=asymmetries.__getitem__)
        generator[x, y], generator[y, x] = signed, -signed
    in_given_orbitals: Floats = basis @ generator @ basis.T
    return in_given_orbitals


def momentum_squared(wave: WaveFunction, generator: Floats, momenta: Ints, resources: Resources) -> Floats:
    """Return <a|Lz^2|b> between the roots.

    The kernels apply symmetric operators only. With S = sum l_xy (E_xy + E_yx), and N the number of electrons
    in x orbitals, i Lz is the commutator N S - S N.
    """
    n, is_x = len(momenta), momenta > 0
    upper = generator * is_x[:, None]
    pairs = n * (n + 1) // 2
    operator = Integrals(0.0, upper + upper.T, np.zeros(pairs * (pairs + 1) // 2), np.zeros(n, np.uint8))
    engine, wave = Engine.around(operator, wave, resources), replace(wave, energies=np.zeros(wave.n_roots))
    space = wave.space | select(engine, wave, Ranking.of("hbci", SMALLEST_TERM))
    counts = np.repeat(np.bitwise_count(space.configs & pack_occupations(2 * is_x)).sum(axis=1), np.diff(space.offsets))
    vectors = wave.coefficients_in(space)
    plain, counted = np.vsplit(
        Hamiltonian(engine).multiply_once(
            space, np.vstack([vectors, counts * vectors]), kernels.locate(space, wave.space) >= 0
        ),
        2,
    )
    images: Floats = counts * plain - counted
    return images @ images.T


def with_momentum(wave: WaveFunction, squares: Floats, momentum: int) -> WaveFunction:
    """Return the states of that |Lz| that the roots span, lowest first. Degenerate roots are unmixed."""
    values, vectors = np.linalg.eigh(squares)
    # Within an irrep |Lz| goes in steps of two, so this allows for a tenth of admixture.
    basis = vectors[:, np.abs(values - momentum**2) < 0.4 * max(1, momentum)]
    shift = wave.energies[0]
    energies, mixing = np.linalg.eigh(basis.T * (wave.energies - shift) @ basis)
    return WaveFunction(wave.space, (basis @ mixing).T @ wave.coefficients, energies + shift)
