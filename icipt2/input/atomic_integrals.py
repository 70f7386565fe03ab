"""The integrals over a molecule's basis functions, from PySCF: stored, direct or fitted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from ..model.arrays import Floats
from ..runtime.resources import Resources
from .pyscf_errors import silenced


@contextmanager
def pyscf_threads(resources: Resources) -> Iterator[None]:
    """Give PySCF and BLAS the run's threads for a while, and silence PySCF."""
    with lib.with_omp_threads(resources.threads), resources.threaded_blas(), silenced():
        yield


class MeanFieldIntegrals:
    """The AtomicIntegrals of a PySCF mean field, which need not have been run."""

    def __init__(self, mean_field: Any, resources: Resources, bare: Floats | None = None) -> None:
        self.mean_field, self.resources = mean_field, resources
        self.bare: Floats = mean_field.get_hcore() if bare is None else bare
        self.nuclear = float(mean_field.energy_nuc())

    def field(self, orbitals: Floats, density: Floats) -> Floats:
        """Return J - K / 2 over the basis functions, of a density matrix over these orbitals."""
        if not density.any():
            return np.zeros(self.bare.shape)
        occupations, natural = np.linalg.eigh(density)
        # With its orbitals named, a fitted exchange matrix costs much less.
        whole = lib.tag_array(orbitals @ density @ orbitals.T, mo_coeff=orbitals @ natural, mo_occ=occupations.clip(0))
        with pyscf_threads(self.resources):
            coulomb, exchange = self.mean_field.get_jk(self.mean_field.mol, whole)
        return np.asarray(coulomb - exchange / 2)

    def _transformed(self, sets: tuple[Floats, ...], *, compact: bool) -> Floats:
        mean_field = self.mean_field
        with pyscf_threads(self.resources):
            if getattr(mean_field, "with_df", None):
                return np.asarray(mean_field.with_df.ao2mo(sets, compact=compact))
            half_way = 4 * sets[0].shape[1] * sets[1].shape[1] * len(self.bare) ** 2
            if mean_field._eri is not None and self.resources.free_bytes(3 * half_way) > 0:
                return np.asarray(ao2mo.general(mean_field._eri, sets, compact=compact))
            megabytes = max(self.resources.free_bytes(0) / 3e6, 100)
            return np.asarray(ao2mo.general(mean_field.mol, sets, compact=compact, max_memory=megabytes))

    def block(self, first: Floats, second: Floats, third: Floats, fourth: Floats) -> Floats:
        """Return (pq|rs) with one set of orbitals for each index."""
        sets = first, second, third, fourth
        shape = [each.shape[1] for each in sets]
        self.resources.require(16 * int(np.prod(shape)), "Transforming the molecule's integrals")
        return self._transformed(sets, compact=False).reshape(shape) if all(shape) else np.zeros(shape)

    def packed(self, orbitals: Floats) -> Floats:
        """Return (pq|rs) over one set of orbitals, packed as in Integrals."""
        n = orbitals.shape[1]
        self.resources.require(5 * n**4, f"Transforming the integrals of {n} orbitals")
        return np.asarray(ao2mo.restore(8, self._transformed((orbitals,) * 4, compact=True), n)).ravel()
