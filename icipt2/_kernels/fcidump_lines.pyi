from ..model.arrays import Bytes, Floats

class BadLine(Exception): ...

class LineReader:
    one_electron: Floats
    two_electron: Floats
    one_listed: Bytes
    orders: Bytes
    core_energy: float
    has_core: bool
    ends_with_core: bool
    line: int
    n_integrals: int
    def __init__(self, n_orbitals: int, first_line: int) -> None: ...
    def feed(self, chunk: bytes) -> None: ...
