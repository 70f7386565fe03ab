"""A solver for PySCF's CASCI and CASSCF: `mc.fcisolver = icipt2.pyscf.FCISolver(mol, cmin=1e-4)`."""

from __future__ import annotations

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .arrays import Floats
from .errors import InputError
from .extras import require_extra
from .integrals import Integrals
from .method.density import averaged_densities, one_particle
from .method.engine import Engine, Sector
from .method.pt2 import pt2
from .method.roots import Lowest
from .method.start import count_csfs
from .method.variational import Round, Variational
from .method.warmup import lowest_irrep, warm_up
from .runtime.limits import default_memory, default_threads
from .runtime.resources import LoggingListener, Resources
from .space import WaveFunction, joined
from .symmetry import NOISE, largest_forbidden

require_extra("pyscf", "pyscf", "icipt2.pyscf")
from pyscf import ao2mo, lib, symm  # noqa: E402

__all__ = ["FCISolver"]


class FCISolver(lib.StreamObject):  # type: ignore[misc]
    """Selected CI at one threshold, with PySCF's attributes `nroots`, `spin` (2S), `wfnsym` and `orbsym`.

    Energies and densities are variational, so that they agree; `pt2()` gives the correction afterwards.
    A CI vector is an opaque object. Without `spin`, 2S is the excess of alpha electrons.
    """

    _keys = frozenset({"mol", "cmin", "nroots", "spin", "wfnsym", "orbsym", "threads", "converged", "eci", "ci"})

    def __init__(self, mol: Any = None, cmin: float = 1e-4) -> None:
        self.mol, self.cmin = mol, cmin
        self.nroots, self.threads, self.converged = 1, default_threads(1), False
        self.spin: int | None = None
        self.wfnsym: int | str | None = None
        self.orbsym: Any = None
        self.eci: Any = None
        self.ci: Any = None
        self._resources = Resources(self.threads, default_memory(1), listener=LoggingListener(True))
        self._last: tuple[Engine, WaveFunction] | None = None

    def dump_flags(self, verbose: Any = None) -> FCISolver:
        lib.logger.new_logger(self.mol or self, verbose).info("icipt2 selected CI, cmin = %g", self.cmin)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> Any:
        """The energy and CI vector, or lists of them for several roots."""
        return self._solve(h1e, eri, norb, nelec, ci0, ecore, options, select=True)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> Any:
        """For CASSCF's micro-iterations: the same space, solved again."""
        return self._solve(h1e, eri, norb, nelec, ci0, ecore, options, select=False)

    def _solve(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any,
        ecore: float,
        options: dict[str, Any],
        *,
        select: bool,
    ) -> Any:
        self._resources.threads, self._last = self.threads, None
        integrals = self._integrals(h1e, eri, norb, ecore, options.get("orbsym", self.orbsym))
        n_roots = options.get("nroots") or self.nroots
        guesses = [
            vector for vector in (ci0 if isinstance(ci0, list | tuple) else [ci0]) if isinstance(vector, WaveFunction)
        ]
        with threadpool_limits(1, "blas"):
            sector = self._sector(integrals, nelec, options.get("wfnsym", self.wfnsym), n_roots, guesses)
            usable = len(guesses) == n_roots and all(_sector_of(guess, integrals) == sector for guess in guesses)
            last = (
                Round(joined(guesses), self.cmin)
                if usable
                else warm_up(integrals, sector, n_roots, self.cmin, self._resources)
            )
            solver = Variational(Engine.around(integrals, last.wave, self._resources), Lowest(n_roots), "ici", 0.95)
            wave = last.wave
            if select or not usable:
                wave = solver.settle(solver.restart(wave, self.cmin) if usable else last, self.cmin).wave.pruned(
                    self.cmin
                )
                # A space that kept changing by a few CSFs would keep CASSCF from converging.
                if usable and len(wave.space | last.wave.space) < 1.02 * min(len(wave.space), len(last.wave.space)):
                    wave = last.wave
            wave, residual = Lowest().solve(solver.hamiltonian, wave.space, wave, 1e-7)
        self.converged, self._last = residual <= 1e-7, (solver.engine, wave)
        vectors = [wave.roots(slice(root, root + 1)) for root in range(n_roots)]
        self.eci, self.ci = (wave.energies, vectors) if n_roots > 1 else (float(wave.energies[0]), vectors[0])
        return self.eci, self.ci

    @staticmethod
    def _integrals(h1e: Any, eri: Any, norb: int, ecore: float, orbsym: Any) -> Integrals:
        if np.iscomplexobj(h1e) or np.iscomplexobj(eri) or np.shape(h1e) != (norb, norb):
            raise InputError("FCISolver needs real, restricted orbitals: use it with CASCI or CASSCF, not UCASSCF.")
        irreps = (
            np.zeros(norb, np.uint8) if orbsym is None or len(orbsym) == 0 else (np.array(orbsym) % 10).astype(np.uint8)
        )
        integrals = Integrals(
            float(ecore), np.array(h1e, float), ao2mo.restore(8, np.asarray(eri), norb).ravel(), irreps
        )
        if largest_forbidden(integrals, irreps)[0] > NOISE:
            raise InputError(
                "FCISolver.orbsym contradicts the integrals. Correct it, or build the molecule without symmetry."
            )
        return integrals

    def _sector(
        self, integrals: Integrals, nelec: Any, wfnsym: Any, n_roots: int, guesses: list[WaveFunction]
    ) -> Sector:
        electrons = int(np.sum(nelec))
        spin = (
            self.spin if self.spin is not None else electrons % 2 if np.ndim(nelec) == 0 else abs(nelec[0] - nelec[1])
        )
        possible = np.flatnonzero(count_csfs(integrals.irreps, electrons, spin) >= n_roots).tolist()
        if wfnsym is not None and (integrals.irreps.any() or wfnsym == 0):
            irrep = (symm.irrep_name2id(self.mol.groupname, wfnsym) if isinstance(wfnsym, str) else int(wfnsym)) % 10
            possible = [irrep] if irrep in possible else []
        elif guesses and (known := _sector_of(guesses[0], integrals)) and known.irrep in possible:
            possible = [known.irrep]
        if not possible:
            raise InputError(f"there are fewer than {n_roots} CSFs with 2S = {spin} and wfnsym {wfnsym}. Change these.")
        return Sector(
            electrons, int(spin), lowest_irrep(integrals, electrons, spin, possible, self.cmin, self._resources)
        )

    def pt2(self, error: float = 1e-5) -> Floats:
        """The PT2 correction to each root of the last solve, within the active space."""
        if self._last is None:
            raise InputError("FCISolver.pt2 needs a finished CASCI or CASSCF calculation. Run that first.")
        return pt2(*self._last, cmin=self.cmin, cutoff=1e-3, error=error, seed=0, finished={}).energies

    def make_rdm1(self, fcivec: WaveFunction, norb: int, nelec: Any, **_: Any) -> Floats:
        density: Floats = one_particle(fcivec, self._resources)[0, 0]
        return density

    def make_rdm12(self, fcivec: WaveFunction, norb: int, nelec: Any, **_: Any) -> tuple[Floats, Floats]:
        return averaged_densities(fcivec, np.ones(1), self._resources)

    def make_rdm1s(self, fcivec: WaveFunction, norb: int, nelec: Any, **_: Any) -> tuple[Floats, Floats]:
        """For M = S the spin density is ((2 - N/2) one_pq - sum_r two_prrq) / (S + 1)."""
        one, two = averaged_densities(fcivec, np.ones(1), self._resources)
        spin_density = ((2 - np.trace(one) / 2) * one - np.einsum("prrq->pq", two)) / (fcivec.space.spin / 2 + 1)
        return (one + spin_density) / 2, (one - spin_density) / 2

    def trans_rdm1(self, bra: WaveFunction, ket: WaveFunction, norb: int, nelec: Any, **_: Any) -> Floats:
        """In PySCF's order: [p, q] is <bra|E_qp|ket>."""
        if bra.space.spin != ket.space.spin:
            return np.zeros((norb, norb))
        density: Floats = one_particle(joined([bra, ket]), self._resources)[1, 0]
        return density

    def spin_square(self, fcivec: WaveFunction, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        return fcivec.space.spin * (fcivec.space.spin + 2) / 4, fcivec.space.spin + 1.0


def _sector_of(wave: WaveFunction, integrals: Integrals) -> Sector | None:
    if wave.space.n_orbitals != integrals.n_orbitals:
        return None
    occupations = wave.space.occupations()
    irreps = np.unique(np.bitwise_xor.reduce((occupations == 1) * integrals.irreps, axis=1))
    return Sector(int(occupations[0].sum()), wave.space.spin, int(irreps[0])) if len(irreps) == 1 else None
