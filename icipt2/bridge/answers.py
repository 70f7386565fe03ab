"""What PySCF asks a solver about its vectors. Those that PySCF has made itself are matrices of all determinants."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import fci, lib

from ..errors import InputError
from ..method.properties.density import averaged_densities, one_particle
from ..method.properties.higher_densities import determinants_for, two_particle_by_spin
from ..method.properties.transitions import transition
from ..model.arrays import Floats, Ints, Words
from ..model.determinants import Expansion
from ..model.space import CsfSpace
from ..runtime.limits import default_memory
from ..runtime.listener import LoggingListener
from ..runtime.resources import Resources
from .arguments import read_spin
from .vectors import Vector, addresses, full_shape, restored

FULL = fci.direct_spin1


class Unsupported(InputError, AttributeError):
    """A method of PySCF's own solver that ours lacks. As an AttributeError, it lets PySCF test for the method."""


def _are_ours(*vectors: Any) -> bool:
    if not all(isinstance(each, Vector) for each in vectors):
        return False
    if not all(np.array_equal(np.asarray(each.turn), np.asarray(vectors[0].turn)) for each in vectors):
        raise InputError("FCISolver needs two vectors over the same orbitals. Solve for both at once.")
    return True


class Answers(lib.StreamObject):  # type: ignore[misc]
    """The methods of PySCF's solver interface that take CI vectors. Arguments and index orders are PySCF's.

    `_space` is that of the last vectors, while they are over the caller's orbitals.
    """

    threads: int
    _space: CsfSpace | None = None
    _held_resources: Resources | None = None
    _expansion: tuple[CsfSpace, tuple[int, int], Expansion, Ints] | None = None

    @property
    def _resources(self) -> Resources:
        if self._held_resources is None:
            self._held_resources = Resources(self.threads, default_memory(1), listener=LoggingListener(True))
        self._held_resources.threads = self.threads
        return self._held_resources

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_held_resources", "_expansion", "stdout")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and callable(getattr(FULL.FCISolver, name, None)):
            raise Unsupported(
                f"icipt2's FCISolver has no `{name}`. In a small active space, give numpy.array(ci) to PySCF's own."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _by_excess(self, nelec: Any) -> tuple[int, int]:
        total, excess = int(np.sum(nelec)), read_spin(self, nelec)[1]
        return (total + excess) // 2, (total - excess) // 2

    def _electrons(self, norb: int, nelec: Any) -> tuple[int, int]:
        """Of each spin, for what needs all determinants."""
        full_shape(norb, electrons := self._by_excess(nelec))
        return electrons

    def _in_full(self, function: Any, vectors: list[Any], norb: int, nelec: Any) -> Any:
        return function(*(np.asarray(each) for each in vectors), norb, self._electrons(norb, nelec))

    def _excess(self, vector: Vector, nelec: Any) -> int:
        return int(np.clip(read_spin(self, nelec)[1], -vector.wave.space.spin, vector.wave.space.spin))

    def states_transform_ci_for_orbital_rotation(self, fcivec: Any, norb: int, nelec: Any, turn: Floats) -> Any:
        """Return the same states over rotated orbitals, for `natorb`. PySCF would otherwise select again."""
        self._space = None
        if isinstance(fcivec := restored(fcivec), Vector):
            return replace(fcivec, turn=np.array(turn) if fcivec.turn is None else fcivec.turn @ turn)
        if isinstance(fcivec, np.ndarray):
            return fci.addons.transform_ci(fcivec, self._electrons(norb, nelec), turn)
        return [self.states_transform_ci_for_orbital_rotation(each, norb, nelec, turn) for each in fcivec]

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Any:
        """Return the spin-summed one-particle density matrix."""
        if not _are_ours(fcivec := restored(fcivec)):
            return self._in_full(FULL.make_rdm1, [fcivec], norb, nelec)
        return fcivec.turned(one_particle(fcivec.wave, self._resources)[0, 0])

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> Any:
        """Return the spin-summed one- and two-particle density matrices."""
        if _are_ours(fcivec := restored(fcivec)):
            one, two = map(fcivec.turned, averaged_densities(fcivec.wave, np.ones(1), self._resources))
        else:
            one, two = self._in_full(FULL.make_rdm12, [fcivec], norb, nelec)
        return one, _ordered(two, one, options)

    def make_rdm2(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> Any:
        """Return the spin-summed two-particle density matrix."""
        return self.make_rdm12(fcivec, norb, nelec, **options)[1]

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Any:
        """Return the alpha and beta density matrices. Their difference is 2 M R / sqrt(S (S + 1))."""
        if not _are_ours(fcivec := restored(fcivec)):
            return self._in_full(FULL.make_rdm1s, [fcivec], norb, nelec)
        own, spin = transition(fcivec.wave, fcivec.wave, self._resources), fcivec.wave.space.spin
        density = 2 * self._excess(fcivec, nelec) / np.sqrt(max(spin * (spin + 2), 1)) * own.reduced_spin[0, 0]
        return tuple(fcivec.turned(own.spin_free[0, 0] + sign * density) / 2 for sign in (1, -1))

    def _by_spin(self, bra: Vector, ket: Vector, nelec: Any) -> list[Floats]:
        states = [
            determinants_for("A density by spins", each.wave, self._resources, self._excess(each, nelec))
            for each in (bra, ket)
        ]
        return list(map(ket.turned, two_particle_by_spin(states[0], states[1], self._resources)))

    def make_rdm12s(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> Any:
        """Return the one-particle matrices by spin, and the alpha-alpha, alpha-beta and beta-beta ones."""
        if _are_ours(fcivec := restored(fcivec)):
            ones, twos = Answers.make_rdm1s(self, fcivec, norb, nelec), self._by_spin(fcivec, fcivec, nelec)
        else:
            ones, twos = self._in_full(FULL.make_rdm12s, [fcivec], norb, nelec)
        return ones, (_ordered(twos[0], ones[0], options), twos[1], _ordered(twos[2], ones[1], options))

    def trans_rdm1(self, bra: Any, ket: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Any:
        """Return the transition density in PySCF's order: [p, q] is <bra|E_qp|ket>."""
        if not _are_ours(bra := restored(bra), ket := restored(ket)):
            return self._in_full(FULL.trans_rdm1, [bra, ket], norb, nelec)
        return ket.turned(transition(bra.wave, ket.wave, self._resources).spin_free[0, 0].T)

    def trans_rdm12(self, bra: Any, ket: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> Any:
        """Return the one- and two-particle transition densities."""
        one = Answers.trans_rdm1(self, bra := restored(bra), ket := restored(ket), norb, nelec)
        if not _are_ours(bra, ket):
            two = self._in_full(FULL.trans_rdm12, [bra, ket], norb, nelec)[1]
        elif bra.wave.space.spin != ket.wave.space.spin:
            two = np.zeros((norb,) * 4)
        else:
            alphas, mixed, betas = self._by_spin(bra, ket, nelec)
            two = alphas + mixed + mixed.transpose(2, 3, 0, 1) + betas
        return one, _ordered(two, one, options)

    def spin_square(self, fcivec: Any, norb: int, nelec: Any, **_: Any) -> Any:
        """Return <S^2> and the multiplicity."""
        if not _are_ours(fcivec := restored(fcivec)):
            return self._in_full(fci.spin_op.spin_square0, [fcivec], norb, nelec)
        return spin_square(fcivec)

    def large_ci(self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True) -> Any:
        """Return the determinants above `tol`, or else the largest, as PySCF lists them."""
        if not _are_ours(fcivec := restored(fcivec)):  # the caller holds all determinants already, so no limit applies
            return fci.addons.large_ci(np.asarray(fcivec), norb, self._by_excess(nelec), tol, return_strs)
        if fcivec.turn is not None:
            try:
                return fci.addons.large_ci(np.asarray(fcivec), norb, self._electrons(norb, nelec), tol, return_strs)
            except InputError:
                self._resources.listener.warn("large_ci lists the determinants in the orbitals before `natorb`")
        state = determinants_for("large_ci", fcivec.wave, self._resources, self._excess(fcivec, nelec))
        sizes = np.abs(state.values)
        chosen = np.flatnonzero((sizes > tol) | (np.arange(len(sizes)) == sizes.argmax()))

        def whole(words: Words) -> int:
            return int.from_bytes(words.astype("<u8").tobytes(), "little")

        def spelt(bits: int) -> Any:
            return bin(bits) if return_strs else np.array([at for at in range(norb) if bits >> at & 1])

        strings = [tuple(map(whole, each)) for each in state.strings[chosen].reshape(len(chosen), 2, -1)]
        rows = sorted(zip(strings, state.values[chosen].tolist(), strict=True))
        return [(value, spelt(alpha), spelt(beta)) for (alpha, beta), value in rows]

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Any:
        """Return the two-electron integrals with h folded in, as `contract_2e` takes them."""
        return FULL.absorb_h1e(h1e, eri, norb, nelec, fac)

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any, **_: Any) -> Any:
        """Return the diagonal of H over all determinants."""
        return FULL.make_hdiag(h1e, eri, norb, self._electrons(norb, nelec))

    def contract_ss(self, fcivec: Any, norb: int, nelec: Any) -> Any:
        """Return S^2 times the vector, over all determinants."""
        return self._in_full(fci.spin_op.contract_ss, [fcivec], norb, nelec)

    def contract_2e(self, eri: Any, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Any:
        """Return H times the vector, projected on the selected CSFs, in which the vectors are stationary."""
        electrons = self._electrons(norb, nelec)
        product = np.asarray(FULL.contract_2e(eri, np.asarray(restored(fcivec)), norb, electrons))
        if self._space is None:
            return product
        if not self._expansion or self._expansion[0] is not self._space or self._expansion[1] != electrons:
            excess = electrons[0] - electrons[1]
            self._resources.require(Expansion.bytes_for(self._space, excess), "Expanding the CSFs in determinants")
            expansion = Expansion.of(self._space, excess)
            self._expansion = self._space, electrons, expansion, addresses(norb, electrons, expansion.strings)
        (expansion, places), projected = self._expansion[2:], np.zeros(product.shape)
        projected.flat[places] = expansion.from_csfs(expansion.to_csfs(product.ravel()[places]))
        return projected


def spin_square(vector: Vector) -> tuple[float, float]:
    """Return <S^2> and the multiplicity, which are exact for CSFs."""
    spin = vector.wave.space.spin
    return spin * (spin + 2) / 4, spin + 1.0


def _ordered(two: Floats, one: Floats, options: dict[str, Any]) -> Floats:
    """With `reorder=False` PySCF means <E_pq E_rs>."""
    return two if options.get("reorder", True) else two + np.einsum("sp,qr->pqrs", one, np.eye(len(one)))
