"""Ranks share one calculation, so they must all have been given the same one."""

from __future__ import annotations

from typing import Any

from .._kernels import INSTRUCTION_SET
from ..errors import InputError
from ..input.settings import Settings, flatten
from ..model.source import Source
from ..runtime.communicator import Communicator
from ..version import VERSION

# These may differ. So may the place of the integrals, such as a node's own disk; their numbers are compared.
OWN_KEYS = {"threads", "memory", "integrals", "operators"}
SAME_INPUT = (
    "All ranks share one calculation: give them the same input. For a calculation on each, use --no-mpi, or "
    "comm=MPI.COMM_SELF in Python."
)


def agree_on_settings(settings: Settings, communicator: Communicator, *, fresh: bool) -> None:
    """Refuse ranks whose version, instruction set or input differs."""
    build = {"the version of icipt2": VERSION, "the instruction set": INSTRUCTION_SET}
    _agree(build, communicator, "Use one installation, and set ICIPT2_ISA=portable if the nodes' CPUs differ.")
    facts = {key: value for key, value in flatten(settings.as_document()) if key not in OWN_KEYS}
    _agree(facts | {"--fresh": fresh}, communicator, SAME_INPUT)


def agree_on_points(texts: list[dict[str, str]], point: int | None, communicator: Communicator, *, fresh: bool) -> None:
    """Refuse ranks that would run different points of a scan."""
    _agree({"scan": texts, "--point": point, "--fresh": fresh}, communicator, SAME_INPUT)


def agree_on_integrals(source: Source, communicator: Communicator) -> None:
    """Refuse ranks that have read different integrals or headers."""
    facts = {
        "the checksum of the integrals": (source.digest or "")[:16],
        "ORBSYM": source.integrals.irreps.tolist(),
        "(NELEC, MS2, ISYM from 0)": (source.electrons, source.spin, source.irrep),
    }
    _agree(facts, communicator, SAME_INPUT)


def _agree(facts: dict[str, Any], communicator: Communicator, cure: str) -> None:
    first, *others = communicator.gather(facts)
    for rank, other in enumerate(others, 1):
        differences = [
            f"{key} is {first.get(key, 'unset')} on rank 0 and {other.get(key, 'unset')} on rank {rank}"
            for key in first | other
            if first.get(key) != other.get(key)
        ]
        if differences:
            raise InputError(f"the ranks differ: {'; '.join(differences[:4])}. {cure}")
