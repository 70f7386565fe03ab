from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..model.arrays import Bools, Bytes, Floats, Ints, Paths, Words
from ..model.determinants import Determinants
from ..model.integrals import Integrals
from ..model.space import CsfSpace, WaveFunction
from ..model.team import Team

_T = TypeVar("_T")

OPENMP: bool
MAX_OPEN_SHELLS: int
MAX_ORBITALS: int
MAX_DETERMINANT_ORBITALS: int
MAX_CSFS: int
MOST_COPIES: int

def avx2_available() -> bool: ...
def stop_requested() -> bool: ...
def stop_on_signal(number: int) -> None: ...
def reset_stop(seconds: float = ...) -> None: ...
def release_memory() -> None: ...
def use_threads(threads: int) -> int: ...
def trace_loops(into: list[list[Any]] | None, cores: int = ...) -> None: ...
def in_slabs(function: Callable[[slice], _T], length: int) -> list[_T]: ...
def overlaps(left: list[Floats], right: list[Floats], threads: int) -> Floats: ...
def combine(weights: Floats, blocks: list[Floats], out: Floats, accumulate: bool, threads: int) -> None: ...
def add_scaled(out: Floats, factors: Floats, vectors: Floats, threads: int) -> None: ...
def precondition(
    residual: Floats, diagonal: Floats, shift: float, smallest: float, signed_gaps: bool, threads: int
) -> None: ...
def configuration_order(configs: Words) -> Ints: ...
def subset(space: CsfSpace, keep: Bools) -> tuple[Words, Ints, Paths, NDArray[np.int32]]: ...
def largest_sizes(space: CsfSpace, coefficients: Floats) -> tuple[Floats, Floats]: ...
def unite(spaces: Sequence[CsfSpace]) -> tuple[Words, Ints, Paths]: ...
def locate(wanted: CsfSpace, within: CsfSpace) -> NDArray[np.int32]: ...
def triangles(a: Ints, b: Ints) -> Ints: ...
def paths_of_ids(path_ids: Ints, shells: Ints, spin: int) -> Paths: ...
def diagonal(tables: IntegralTables, space: CsfSpace, start: int, end: int, threads: int) -> Floats: ...
def transform_integrals(
    packed: Floats, rotation: Floats, old_irreps: Bytes, new_irreps: Bytes, team: Team, interruptible: bool
) -> Floats: ...
def two_electron_slopes(integrals: Integrals, folded: Floats, with_curvature: bool = True) -> Floats: ...
def half_densities(
    couplings: Couplings,
    space: CsfSpace,
    side_masks: Words,
    coefficients: Floats,
    weights: Floats | None,
    threads: int,
    offset: int,
    stride: int,
    workers: int,
    folded: bool = False,
) -> tuple[Floats, Floats]: ...
def group_spin_correlations(space: CsfSpace, coefficients: Floats, group_of: Ints, threads: int) -> Floats: ...
def transition_densities(
    bra: WaveFunction, ket: WaveFunction, portions: Sequence[int], n_portions: int, threads: int
) -> Floats: ...
def hopping_amplitudes(wave: WaveFunction, portions: Sequence[int], n_portions: int, threads: int) -> Floats: ...
def expand_in_determinants(
    space: CsfSpace, coefficients: Floats, threshold: float, excess: int | None = ...
) -> tuple[Ints, Paths, Floats]: ...
def spin_overlaps(paths: Paths, downs: Paths, shells: Ints) -> Floats: ...
def ordered_densities(bra: Determinants, ket: Determinants, order: int, threads: int) -> Floats: ...
def draw_determinants(kets: Determinants, operators: Ints, rates: Floats, seed: int, threads: int) -> Words: ...

class Commutators:
    def __init__(
        self,
        kets: Determinants,
        one: Floats,
        two: Floats | None,
        operators: Ints,
        projection: Floats | None,
        threads: int,
    ) -> None: ...
    def evaluate(self, bras: Words, rates: Floats) -> tuple[Floats, Floats]: ...

class Couplings:
    spin: int
    walk_from: int
    max_bytes: int
    used_bytes: int
    def __init__(self, spin: int, max_bytes: int, file: BinaryIO | None = ..., team: Team | None = ...) -> None: ...

class IntegralTables:
    n_orbitals: int
    def __init__(self, integrals: Integrals, occupations: Floats, reference: Words, team: Team) -> None: ...

class Rows:
    def __init__(
        self,
        tables: IntegralTables,
        couplings: Couplings,
        space: CsfSpace,
        side_masks: Words,
        fresh: Bools,
        threshold: float,
        max_moves: int,
        threads: int,
        offset: int,
        stride: int,
        workers: int = ...,
    ) -> None: ...

def dense_half(rows: Rows) -> Floats: ...
def census(rows: Rows) -> Floats: ...

class PairTables:
    def __init__(self, tables: IntegralTables, couplings: Couplings, threads: int, team: Team) -> None: ...

def image_size(shells: int, spin: int) -> int: ...

class Doubles:
    n_pieces: int
    stored_bytes: int
    complete: bool
    def __init__(
        self,
        pairs: PairTables,
        space: CsfSpace,
        weights: NDArray[np.float32],
        strong_share: float,
        threads: int,
        offset: int,
        stride: int,
        add_up: Callable[[Floats], Floats],
        piece_pairs: float = ...,
    ) -> None: ...
    def store(self, max_bytes: int) -> None: ...

class SparseMatrix:
    stored_bytes: int
    complete: bool
    def __init__(self, threads: int) -> None: ...
    def clear(self) -> None: ...
    def renumber(self, new_index: NDArray[np.int32]) -> None: ...
    def plan(self, rows: Rows) -> None: ...
    def store(self, max_bytes: int, extending: bool) -> None: ...
    def multiply(self, vectors: Floats, strong: bool, weak: bool, doubles: Doubles | None = ...) -> Floats: ...

class Excitations:
    n_moves: int
    parent_bytes: int
    def __init__(
        self, tables: IntegralTables, space: CsfSpace, coefficients: Floats, cutoff: float, max_moves: int, threads: int
    ) -> None: ...
    def split(self, n_classes: int, team: Team) -> None: ...
    def estimate_pairs(self, cutoffs: Sequence[float]) -> Floats: ...

class Selection:
    def __init__(
        self,
        excitations: Excitations,
        couplings: Couplings,
        energies: Floats,
        max_bytes: int,
        *,
        cmin: float,
        floor: float,
        largest_term: bool,
        smallest_parent: float,
        child_cutoff: float,
        term_cutoff: float,
    ) -> None: ...
    def choose(self, classes: Sequence[int]) -> list[tuple[Words, Ints, Paths]]: ...

class Perturbation:
    def __init__(self, excitations: Excitations, couplings: Couplings, energies: Floats, max_bytes: int) -> None: ...
    def evaluate(
        self,
        classes: Ints,
        *,
        cutoff: float,
        csf_cutoff: float,
        child_cutoff: float,
        floor: float,
        term_cutoff: float = ...,
    ) -> Floats: ...
