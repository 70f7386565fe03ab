"""What needs PySCF after the SCF. That runs on the first rank alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ..input.geometry import mean_field_of, pyscf_molecule
from ..input.point_group import group_of_molecule, operations
from ..input.problem import Problem
from ..method.symmetry.from_integrals import group_of_integrals
from ..model.arrays import Floats
from ..model.molecular import AtomicIntegrals
from ..model.operators import Operators
from ..model.point_groups import PointGroup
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
    """Return the integrals over the molecule's basis functions, for this rank alone."""
    from ..input.atomic_integrals import MeanFieldIntegrals

    return MeanFieldIntegrals(_mean_field(problem, resources), resources.alone())


def mixing_operations(problem: Problem) -> list[Floats]:
    """Return some operations of the molecule's point group that mix degenerate states, over its basis functions."""
    assert problem.source.molecule is not None
    return operations(pyscf_molecule(problem.source.molecule))


def operators_of_molecule(problem: Problem, density: Floats, resources: Resources) -> Operators:
    """Return the molecule's operators over its active orbitals. `density` gives the spin-orbit mean field."""
    from ..input.atomic_integrals import pyscf_threads
    from ..input.molecular_operators import molecular_operators

    def compute() -> Operators:
        assert problem.source.orbitals is not None
        with pyscf_threads(resources):
            mean_field = _mean_field(problem, resources)
            return molecular_operators(mean_field, problem.source.orbitals, density, problem.settings.spin_orbit)

    return resources.communicator.on_first_rank(compute)


def point_group_of(problem: Problem, resources: Resources) -> PointGroup | None:
    """Return the point group over the correlated orbitals: a molecule's, or the one that a file's integrals show."""
    source = problem.source

    def find() -> PointGroup | None:
        if source.molecule is None or source.orbitals is None:
            return group_of_integrals(problem.integrals, source.numbering, resources.threads)
        places = np.array(source.orbitals.active)[problem.active]
        return group_of_molecule(source.molecule, source.orbitals.coefficients[:, places])

    return resources.communicator.on_first_rank(find)


def multipoles_of_molecule(problem: Problem, resources: Resources) -> tuple[Floats, Floats]:
    """Return r as [k, p, q] and r^2 over the source's orbitals, from the centre of the nuclear charge."""
    molecule, orbitals = problem.source.molecule, problem.source.orbitals

    def compute() -> tuple[Floats, Floats]:
        assert molecule is not None and orbitals is not None
        built, active = pyscf_molecule(molecule), orbitals.coefficients[:, orbitals.active]
        with built.with_common_origin(np.average(built.atom_coords(), axis=0, weights=built.atom_charges())):
            return active.T @ built.intor("int1e_r") @ active, active.T @ built.intor("int1e_r2") @ active

    return resources.communicator.on_first_rank(compute)
