"""A solver for PySCF's CASCI and CASSCF: `mc.fcisolver = icipt2.pyscf.FCISolver(mol, cmin=1e-4)`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .errors import InputError
from .method.engine import Engine, Sector
from .method.following import Followed, follow, solve_again
from .method.intruders import intruder_warnings
from .method.properties.axial import momentum_squared, with_momentum
from .method.pt2 import pt2
from .method.solver.roots import MAX_ROOTS
from .method.start.competition import Competition
from .method.start.target import Target
from .method.start.verdict import EFFORTS, Search
from .model.arrays import Floats
from .model.integrals import Integrals
from .model.space import WaveFunction, count_csfs, joined
from .runtime.extras import require_extra
from .runtime.limits import default_threads

require_extra("pyscf", "pyscf", "icipt2.pyscf")
from pyscf import lib  # noqa: E402

from .bridge import hooks  # noqa: E402
from .bridge.answers import Answers  # noqa: E402
from .bridge.arguments import Axis, read_axis, read_integrals, read_irrep, read_spin  # noqa: E402
from .bridge.vectors import Vector, restored  # noqa: E402

hooks.install()

__all__ = ["FCISolver"]

# States cannot have crossed unseen while no one-electron integral has moved by more Eh than this.
SEARCH_DISTANCE = 2e-3


class FCISolver(Answers):
    """Selected CI at one threshold, with PySCF's attributes `nroots`, `spin` (2S), `wfnsym` and `orbsym`.

    Energies and densities are variational, so that they agree; `pt2()` gives the correction afterwards.
    A CI vector is an object of its own, which numpy.array turns into PySCF's matrix.
    Without `spin` or `fix_spin_`, 2S is the excess of alpha electrons.
    """

    _keys = frozenset(
        {
            "mol",
            "cmin",
            "search",
            "nroots",
            "spin",
            "wfnsym",
            "orbsym",
            "threads",
            "converged",
            "eci",
            "ci",
            "nevpt2_error",
            "pt2_error",
        }
    )

    def __init__(self, mol: Any = None, cmin: float = 1e-4) -> None:
        self.mol, self.cmin = mol, cmin
        self.nroots, self.threads, self.converged = 1, default_threads(1), False
        self.search: Search = "normal"
        self.spin: int | None = None
        self.wfnsym: int | str | None = None
        self.orbsym: Any = None
        self.eci: Any = None
        self.ci: Any = None
        self.nevpt2_error: float | None = None
        self.pt2_error: Floats | None = None
        self._last: tuple[Integrals, WaveFunction] | None = None

    def dump_flags(self, verbose: Any = None) -> FCISolver:
        """Write the solver's threshold to PySCF's log."""
        lib.logger.new_logger(self.mol or self, verbose).info("icipt2 selected CI, cmin = %g", self.cmin)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> Any:
        """Select and solve, and return the energy and the CI vector, or lists of them for several roots."""
        self._last = None
        return self._solve(h1e, eri, norb, nelec, ci0, ecore, options, select=True)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> Any:
        """Solve the last space again without a new selection, as CASSCF's micro-iterations ask."""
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
        if self.search not in EFFORTS:
            raise InputError(f"FCISolver.search is {self.search!r}. Use one of {', '.join(EFFORTS)}.")
        orbsym, wfnsym = options.get("orbsym", self.orbsym), options.get("wfnsym", self.wfnsym)
        integrals, n_roots = read_integrals(h1e, eri, norb, ecore, orbsym), options.get("nroots") or self.nroots
        # What PySCF has made of the last vectors is close to them, and they have the space.
        vectors = _vectors(ci0) or (_vectors(self.ci) if ci0 is not None else [])
        with self._resources.in_use():
            sector = self._sector(integrals, nelec, read_irrep(self.mol, orbsym, wfnsym), n_roots, vectors)
            usable = len(vectors) == n_roots and all(
                each.turn is None and _sector_of(each.wave, integrals) == sector for each in vectors
            )
            before, target = vectors[0] if usable else None, Target(sector, n_roots, search=self.search)
            axis = before.axis if before and not select else read_axis(self.mol, orbsym, wfnsym, integrals)
            guess = None if before is None else before.carried if axis else joined([each.wave for each in vectors])
            guess = guess if guess and guess.n_roots >= n_roots else None  # a chkfile keeps no carried roots
            search = before is None or np.abs(before.searched - integrals.one_electron).max() > SEARCH_DISTANCE
            followed, wave = self._roots(integrals, target, guess, axis, select=select, search=bool(search))
        if reason := followed.verdict.warning(int):
            self._resources.listener.warn(f"a root may not be the lowest: {reason}. Set `search` or `nroots` higher")
        self.converged = followed.converged
        if select or not usable:
            self._last = integrals, wave
        searched = integrals.one_electron if before is None or (search and select) else before.searched
        self._space, excess = wave.space, read_spin(self, nelec)[1]
        ci = [
            Vector(wave.roots(slice(root, root + 1)), excess, followed.wave, searched, axis) for root in range(n_roots)
        ]
        self.eci, self.ci = (wave.energies, ci) if n_roots > 1 else (wave.energies[0], ci[0])
        return self.eci, self.ci

    def _roots(
        self,
        integrals: Integrals,
        target: Target,
        guess: WaveFunction | None,
        axis: Axis | None,
        *,
        select: bool,
        search: bool,
    ) -> tuple[Followed, WaveFunction]:
        """All that were solved for, and the wanted ones. With an axis, more are added until enough have its Lz."""
        sector, count = target.sector, guess.n_roots if guess else target.n_roots
        most = int(min(MAX_ROOTS, count_csfs(integrals.irreps, sector.electrons, sector.spin)[sector.irrep]))
        while True:
            if guess and not select:
                followed = solve_again(integrals, guess, self._resources)
            else:
                wider = replace(target, n_roots=count)
                followed = follow(integrals, wider, guess, self.cmin, self._resources, search=search)
            if axis is None:
                return followed, followed.wave
            squares = momentum_squared(followed.wave, axis.generator, axis.momenta, self._resources)
            wave = with_momentum(followed.wave, squares, axis.wanted)
            if wave.n_roots >= target.n_roots:
                return followed, wave.roots(slice(target.n_roots))
            if count >= most:
                raise InputError(
                    f"only {wave.n_roots} of the lowest {count} roots of this spin have |Lz| = {axis.wanted}. "
                    'Change `wfnsym` or `nroots`, lower `cmin`, or build the molecule with symmetry="D2h" or "C2v".'
                )
            guess, count = None, min(2 * count + 2, most)

    def _sector(
        self, integrals: Integrals, nelec: Any, irrep: int | None, n_roots: int, vectors: list[Vector]
    ) -> Sector:
        electrons, spin = int(np.sum(nelec)), read_spin(self, nelec)[0]
        possible = np.flatnonzero(count_csfs(integrals.irreps, electrons, spin) >= n_roots).tolist()
        if irrep is not None:
            possible = [irrep] if irrep in possible else []
        elif vectors and (known := _sector_of(vectors[0].wave, integrals)) and known.irrep in possible:
            possible = [known.irrep]
        if not possible:
            raise InputError(
                f"there are fewer than {n_roots} active CSFs with 2S = {spin} and wfnsym {self.wfnsym}. Change these."
            )
        sectors = [Sector(electrons, spin, irrep) for irrep in possible]
        if len(sectors) == 1:
            return sectors[0]
        return Sector(electrons, spin, Competition(integrals, sectors, 1, self.search, self._resources).run(0.0).irrep)

    def pt2(self, error: float = 1e-5) -> Floats:
        """Return the PT2 correction, within the active space, to each energy of the last CASCI or CASSCF.

        Its standard errors are left in `pt2_error`, and intruders are warned of.
        """
        if members := getattr(self, "fcisolvers", None):  # after state_average_mix_
            energies = np.concatenate([member.pt2(error) for member in members])
            self.pt2_error = np.concatenate([member.pt2_error for member in members])
            return energies
        if self._last is None:
            raise InputError("FCISolver.pt2 needs a finished CASCI or CASSCF calculation. Run that first.")
        integrals, wave = self._last
        if (root := getattr(self, "state", None)) is not None:  # after state_specific_
            wave = wave.roots(slice(root, root + 1))
        with self._resources.in_use():
            engine = Engine.around(integrals, wave, self._resources)
            result = pt2(engine, wave, cmin=self.cmin, cutoff=1e-3, error=error, seed=0, finished={})
            for warning in intruder_warnings(engine, wave, result, self.cmin):
                self._resources.listener.warn(warning)
        self.pt2_error = result.errors
        return result.energies


def _vectors(given: Any) -> list[Vector]:
    given = restored(given)
    return [
        each
        for each in map(restored, given if isinstance(given, list | tuple) else [given])
        if isinstance(each, Vector)
    ]


def _sector_of(wave: WaveFunction, integrals: Integrals) -> Sector | None:
    if wave.space.n_orbitals != integrals.n_orbitals:
        return None
    occupations = wave.space.occupations()
    irreps = np.unique(np.bitwise_xor.reduce((occupations == 1) * integrals.irreps, axis=1))
    return Sector(int(occupations[0].sum()), wave.space.spin, int(irreps[0])) if len(irreps) == 1 else None
