"""The last step of one state, written for other programs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._kernels import kernels
from ..model.arrays import Bytes, Floats
from ..model.integrals import Integrals, subgroup_irreps
from .atomic import replacing_text
from .fcidump import write_fcidump
from .last_step import LastStep

LINES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Exported(LastStep):
    """The roots that `export` writes, with the writers of the text formats."""

    @property
    def irrep(self) -> int:
        """The roots' irrep, from 0."""
        return self.record.entries[self.ladder].irrep or 0

    @property
    def entry(self) -> int:
        """The item of the input's `states` that the roots belong to."""
        return self.record.entries[self.ladder].item

    @property
    def subgroup(self) -> Bytes:
        """What each irrep becomes in the symmetry that the wave function's orbitals keep."""
        return subgroup_irreps(self.record.irreps[self.record.active], self.rotation)

    def in_same_orbitals(self) -> Iterator[Exported]:
        """Yield this one, and each other entry of `states` that has these orbitals and one irrep."""
        yield self
        for index, entry in enumerate(self.record.entries):
            roots, is_other = self.record.roots_of(index), index != self.entry and entry.n_roots is None
            if is_other and len(roots) and np.array_equal(entry.finished_steps[-1].rotation, self.rotation):
                yield Exported(self.record, index, roots)

    def heading(self) -> str:
        """Return the comment lines that name the state, its energies and the order of its orbitals."""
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
        """Write one line for each CSF with its coefficients, the largest first."""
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
        """Write one line for each determinant with M = S and a coefficient above the threshold."""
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

    def write_fcidump(self, path: Path, source: Integrals) -> None:
        """Write the Hamiltonian that the exported CSFs and determinants belong to."""
        integrals = source.frozen(self.frozen).rotated(self.rotation)
        electrons = self.record.settings["electrons"] - 2 * len(self.frozen)
        with replacing_text(path) as text:
            write_fcidump(text, integrals, electrons, self.wave.space.spin, int(self.subgroup[self.irrep]))


def _lines(labels: list[str], values: Floats) -> list[str]:
    layout = "{}" + " {: .15e}" * values.shape[1] + "\n"
    return list(map(layout.format, labels, *values.T.tolist()))
