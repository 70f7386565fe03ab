from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model.arrays import Bools, Floats, Ints, Paths, Words
from ..model.integrals import Integrals
from ..model.space import CsfSpace

OPENMP: bool
MAX_OPEN_SHELLS: int
MAX_ORBITALS: int
MAX_CSFS: int

def avx2_available() -> bool: ...
def stop_requested() -> bool: ...
def stop_on_signal(number: int) -> None: ...
def reset_stop(seconds: float = ...) -> None: ...
def release_memory() -> None: ...
def overlaps(left: list[Floats], right: list[Floats], threads: int) -> Floats: ...
def combine(weights: Floats, blocks: list[Floats], out: Floats, accumulate: bool, threads: int) -> None: ...
def add_scaled(out: Floats, factors: Floats, vectors: Floats, threads: int) -> None: ...
def precondition(
    residual: Floats, diagonal: Floats, shift: float, smallest: float, signed_gaps: bool, threads: int
) -> None: ...
def configuration_order(configs: Words) -> Ints: ...
def unite(first: CsfSpace, second: CsfSpace) -> tuple[Words, Ints, Paths]: ...
def locate(wanted: CsfSpace, within: CsfSpace) -> NDArray[np.int32]: ...
def triangles(a: Ints, b: Ints) -> Ints: ...
def paths_of_ids(path_ids: Ints, shells: Ints, spin: int) -> Paths: ...
def diagonal(tables: IntegralTables, space: CsfSpace, start: int, end: int, threads: int) -> Floats: ...
def half_densities(
    couplings: Couplings,
    space: CsfSpace,
    side_masks: Words,
    coefficients: Floats,
    weights: Floats | None,
    threads: int,
    offset: int,
    stride: int,
) -> tuple[Floats, Floats]: ...
def group_spin_correlations(space: CsfSpace, coefficients: Floats, group_of: Ints, threads: int) -> Floats: ...
def expand_in_determinants(space: CsfSpace, coefficients: Floats, threshold: float) -> tuple[Ints, Paths, Floats]: ...

class Couplings:
    spin: int
    walk_from: int
    max_bytes: int
    used_bytes: int
    def __init__(self, spin: int, max_bytes: int) -> None: ...
    def clear(self) -> None: ...

class IntegralTables:
    n_orbitals: int
    def __init__(self, integrals: Integrals, occupations: Floats, reference: Words) -> None: ...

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
    ) -> None: ...

def dense_half(rows: Rows) -> Floats: ...
def census(rows: Rows) -> Floats: ...

class PairTables:
    def __init__(self, tables: IntegralTables, couplings: Couplings, threads: int) -> None: ...

def image_size(shells: int, spin: int) -> int: ...

class Doubles:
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
    def __init__(
        self, tables: IntegralTables, space: CsfSpace, coefficients: Floats, cutoff: float, max_moves: int, threads: int
    ) -> None: ...
    def split(self, n_classes: int) -> None: ...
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
