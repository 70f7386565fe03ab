"""`export --rdm`: density matrices over the input's orbitals, as HDF5."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from ..method.properties.density import averaged_densities, turned
from ..method.properties.higher_densities import three_particle
from ..method.properties.transitions import spin_densities, transition
from ..model.arrays import Floats
from ..runtime.resources import Resources
from .atomic import replacing
from .exports import Exported

CONVENTION = (
    "Spin-summed, over the input file's orbitals in its order, frozen ones included. rdm1[k, p, q] = <k|E_pq|k>; "
    "transition_rdm1[a, b, p, q] = <a|E_pq|b>; rdm2[k, p, q, r, s] = <k|E_pq E_rs - delta_qr E_ps|k>. "
    "E = core + sum h_pq rdm1_pq + sum (pq|rs) rdm2_pqrs / 2. spin_rdm1 is alpha less beta for M = S. "
    "to_state/K has kets b of entry K: transition_rdm1, and transition_spin_rdm1 = R with "
    "<a M'|sum s^m_st a+_ps a_qt|b M> = <S_b M, 1 m|S_a M'> R. "
    "rdm3[k, p, q, r, s, t, u] = <k|a+_p a+_r a+_t a_u a_s a_q|k>, over the unfrozen rdm3_orbitals alone."
)


def write_rdm(path: Path, exported: Exported, resources: Resources, *, with_three: bool) -> None:
    """Write the roots' density matrices as CONVENTION defines them; `with_three` adds the three-particle one."""
    wave, frozen, n = exported.wave, exported.frozen, len(exported.record.irreps)
    resources.require(32 * n**4, "Exporting density matrices")
    own, core, to_input = transition(wave, wave, resources), exported.frozen_density, exported.to_input_orbitals
    transitions = to_input(own.spin_free) + np.eye(wave.n_roots)[:, :, None, None] * core
    with replacing(path) as stream, h5py.File(stream, "w") as file:
        file.attrs["convention"] = CONVENTION
        file["e_var"], file["transition_rdm1"] = wave.energies, transitions
        file["rdm1"] = np.einsum("aapq->apq", transitions)
        file["spin_rdm1"] = to_input(spin_densities(wave, own))
        for other in exported.in_same_orbitals():
            found = own if other.entry == exported.entry else transition(wave, other.wave, resources)
            group = file.create_group(f"to_state/{other.entry}")
            group["transition_rdm1"] = to_input(found.spin_free) + _overlaps(exported, other) * core
            group["transition_spin_rdm1"] = to_input(found.reduced_spin)
        stored = file.create_dataset("rdm2", (wave.n_roots, n, n, n, n), float)
        for root in range(wave.n_roots):
            two = averaged_densities(wave.roots(slice(root, root + 1)), np.ones(1), resources)[1]
            two = turned(two, exported.orbitals.T)
            # A frozen electron pair meets the other electrons as a mean field; each core-core term is met twice.
            field = transitions[root, root] - core / 2
            for orbital in frozen:
                two[orbital, orbital] += 2 * field
                two[:, :, orbital, orbital] += 2 * field
                two[orbital, :, :, orbital] -= field
                two[:, orbital, orbital, :] -= field
            stored[root] = two
        if with_three:
            file["rdm3_orbitals"] = exported.record.active + 1
            stored = file.create_dataset("rdm3", (wave.n_roots, *[wave.space.n_orbitals] * 6), float)
            for root in range(wave.n_roots):
                stored[root] = turned(three_particle(wave.roots(slice(root, root + 1)), resources), exported.rotation.T)


def _overlaps(bra: Exported, ket: Exported) -> Floats:
    return (bra.wave.overlaps(ket.wave) * (bra.wave.space.spin == ket.wave.space.spin))[:, :, None, None]
