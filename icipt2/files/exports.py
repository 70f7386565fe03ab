"""The last step of one state, written for other programs."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from .._kernels import kernels
from ..errors import InputError
from ..method.properties.density import averaged_densities, one_particle
from ..model.arrays import Floats
from ..model.integrals import Integrals
from ..model.space import WaveFunction
from ..runtime.resources import Resources
from .atomic import replacing, replacing_text
from .fcidump import write_fcidump
from .record import RunRecord

LINES_AT_ONCE = 100_000
RDM_CONVENTION = (
    "Spin-summed, over the input file's orbitals in its order, frozen ones included. rdm1[k, p, q] = <k|E_pq|k>; "
    "transition_rdm1[a, b, p, q] = <a|E_pq|b>; rdm2[k, p, q, r, s] = <k|E_pq E_rs - delta_qr E_ps|k>. "
    "E = core + sum h_pq rdm1_pq + sum (pq|rs) rdm2_pqrs / 2."
)


@dataclass(frozen=True)
class Exported:
    record: RunRecord
    wave: WaveFunction
    rotation: Floats
    irrep: int

    @classmethod
    def of(cls, record: RunRecord, index: int) -> Exported:
        if not 0 <= index < len(record.entries):
            raise InputError(f"--state {index}: the entries of `states` are numbered 0 to {len(record.entries) - 1}.")
        entry = record.entries[index]
        if not entry.finished_steps or entry.irrep is None:
            raise InputError(f"state {index} has no finished step yet. Let the run go on first.")
        step = entry.finished_steps[-1]
        if not len(roots := step.roots_within(record.settings["states"][index].get("window"))):
            raise InputError(f"state {index} has no root in its window, so there is nothing to export.")
        return cls(record, step.wave.roots(roots), step.rotation, entry.irrep)

    @property
    def frozen(self) -> list[int]:
        return list(np.setdiff1d(np.arange(len(self.record.irreps)), self.record.active).tolist())

    def heading(self) -> str:
        origins = self.record.active[np.abs(self.rotation).argmax(axis=0)] + 1
        if np.count_nonzero(self.rotation) == len(origins):
            order = f"# orbital order: {' '.join(map(str, origins))}\n"
        else:
            order = (
                f"# orbital order: {' '.join(map(str, range(1, len(origins) + 1)))}\n"
                "# these are rotated orbitals, numbered as in `icipt2 export --fcidump`, and not the input's\n"
            )
        frozen = "".join(f" {orbital + 1}" for orbital in self.frozen)
        return (
            f"# multiplicity {self.wave.space.spin + 1}, irrep {self.record.numbering.label(self.irrep)}\n"
            f"# variational energies: {' '.join(f'{energy:.12f}' for energy in self.wave.energies)}\n{order}"
            + (f"# frozen input orbitals, doubly occupied and not shown:{frozen}\n" if frozen else "")
        )

    def write_csfs(self, path: Path) -> None:
        order = np.argsort(-np.abs(self.wave.coefficients).max(axis=0), kind="stable")
        with replacing_text(path) as text:
            text.write(self.heading())
            text.write(
                "# phase convention: Yamanouchi-Kotani. Spins couple left to right with Condon-Shortley coefficients\n"
                "# <S M, 1/2 m|S' M'>; creation operators stand in orbital order, up before down within an orbital\n"
            )
            for start in range(0, len(order), LINES_AT_ONCE):
                chosen = order[start : start + LINES_AT_ONCE]
                text.writelines(_lines(self.wave.space.step_strings(chosen), self.wave.coefficients.T[chosen]))

    def write_determinants(self, path: Path, threshold: float) -> None:
        space = self.wave.space
        configs, downs, values = kernels.expand_in_determinants(space, self.wave.coefficients, threshold)
        order = np.argsort(-np.abs(values).max(axis=1), kind="stable")
        with replacing_text(path) as text:
            text.write(self.heading())
            text.write(
                f"# determinants with M = S and a coefficient above {threshold:g}, not renormalized\n"
                "# columns: alpha occupations, beta occupations, one coefficient for each root\n"
                "# phase convention: all alpha creation operators, then all beta ones, each in orbital order\n"
            )
            for start in range(0, len(order), LINES_AT_ONCE):
                chosen = order[start : start + LINES_AT_ONCE]
                alpha, beta, signs = space.spin_strings(configs[chosen], downs[chosen])
                letters = np.hstack([alpha, np.full((len(chosen), 1), -16), beta]).astype(np.int8) + ord("0")
                strings = letters.view(f"S{letters.shape[1]}").ravel().astype(str).tolist()
                text.writelines(_lines(strings, values[chosen] * signs[:, None]))

    def write_rdm(self, path: Path, resources: Resources) -> None:
        n, n_roots, frozen = len(self.record.irreps), self.wave.n_roots, self.frozen
        resources.require(32 * n**4, "Exporting density matrices")
        orbitals = np.zeros((n, len(self.rotation)))
        orbitals[self.record.active] = self.rotation
        transitions = orbitals @ one_particle(self.wave, resources) @ orbitals.T
        core = np.diag(2.0 * np.isin(np.arange(n), frozen))
        transitions += np.eye(n_roots)[:, :, None, None] * core
        with replacing(path) as stream, h5py.File(stream, "w") as file:
            file.attrs["convention"] = RDM_CONVENTION
            file["e_var"], file["transition_rdm1"] = self.wave.energies, transitions
            file["rdm1"] = np.einsum("aapq->apq", transitions)
            stored = file.create_dataset("rdm2", (n_roots, n, n, n, n), float)
            for root in range(n_roots):
                two = averaged_densities(self.wave.roots(slice(root, root + 1)), np.ones(1), resources)[1]
                for _ in range(4):
                    two = np.tensordot(two, orbitals, axes=(0, 1))
                # A frozen electron pair meets the other electrons as a mean field; each core-core term is met twice.
                field = transitions[root, root] - core / 2
                for orbital in frozen:
                    two[orbital, orbital] += 2 * field
                    two[:, :, orbital, orbital] += 2 * field
                    two[orbital, :, :, orbital] -= field
                    two[:, orbital, orbital, :] -= field
                stored[root] = two

    def write_fcidump(self, path: Path, source: Integrals) -> None:
        """The Hamiltonian that the exported CSFs and determinants belong to."""
        integrals = source.frozen(self.frozen).rotated(self.rotation)
        electrons = self.record.settings["electrons"] - 2 * len(self.frozen)
        with replacing_text(path) as text:
            write_fcidump(text, integrals, electrons, self.wave.space.spin, self.irrep)


def _lines(labels: list[str], values: Floats) -> list[str]:
    layout = "{}" + " {: .15e}" * values.shape[1] + "\n"
    return list(map(layout.format, labels, *values.T.tolist()))
