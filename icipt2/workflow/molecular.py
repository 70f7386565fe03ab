"""What needs PySCF after the SCF. That runs on the first rank alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ..input.geometry import mean_field_of
from ..input.problem import Problem
from ..model.arrays import Floats
from ..model.molecular import AtomicIntegrals
from ..model.operators import Operators
from ..runtime.resources import Resources

T = TypeVar("T")
U = TypeVar("U")


class FirstRank(Generic[T]):
    """An object that only the first rank has. All ranks get what a call on it returns."""

    def __init__(self, resources: Resources, make: Callable[[Resources], T]) -> None:
        self._held: list[T] = []
        self._communicator = resources.communicator
        self._communicator.on_first_rank(lambda: self._held.append(make(resources.alone())))

    def __call__(self, action: Callable[[T], U]) -> U:
        return self._communicator.on_first_rank(lambda: action(self._held[0]))


def _mean_field(problem: Problem, resources: Resources) -> Any:
    assert problem.source.molecule is not None
    return mean_field_of(problem.source.molecule, resources.memory)


def atomic_integrals(problem: Problem, resources: Resources) -> AtomicIntegrals:
    from ..input.atomic_integrals import MeanFieldIntegrals

    return MeanFieldIntegrals(_mean_field(problem, resources), resources)


def operators_of_molecule(problem: Problem, density: Floats, resources: Resources) -> Operators:
    """`density` is over the source's orbitals, and gives the mean field."""
    from ..input.atomic_integrals import pyscf_threads
    from ..input.molecular_operators import molecular_operators

    def compute() -> Operators:
        assert problem.source.orbitals is not None
        with pyscf_threads(resources):
            mean_field = _mean_field(problem, resources)
            return molecular_operators(mean_field, problem.source.orbitals, density, problem.settings.spin_orbit)

    return resources.communicator.on_first_rank(compute)
