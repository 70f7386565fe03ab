from ..arrays import Bytes, Floats

class BadRecord(Exception): ...

class RecordReader:
    one_electron: Floats
    two_electron: Floats
    one_listed: Bytes
    orders: Bytes
    core_energy: float
    has_core: bool
    ends_with_core: bool
    line: int
    n_records: int
    def __init__(self, n_orbitals: int, first_line: int) -> None: ...
    def feed(self, chunk: bytes) -> None: ...
