"""Whether a launcher started this process, and the communicator that follows from it."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import InputError
from .communicator import Communicator

# (size, rank) as Open MPI, MPICH and Intel MPI, MVAPICH and srun announce them. Then come the launchers that
# give no size: Cray's PALS, and whatever speaks PMIx or PMI.
LAUNCHER_VARIABLES = [
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    (None, "PALS_RANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    (None, "PMIX_RANK"),
    (None, "PMI_RANK"),
]
LOCAL_SIZE_VARIABLES = ["OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE"]
# Set by srun too, and so inherited by all that is typed into the shell of `srun --pty`.
SRUN_RANKS = {"PMI_RANK", "PMIX_RANK", "SLURM_PROCID"}
PROCESSES = Path("/proc")


@dataclass(frozen=True)
class Launch:
    """What the launcher's variables say of this process. `size` is None if they do not give it."""

    size: int | None = 1
    rank: int = 0
    on_node: int = 1


def _number(name: str | None) -> int | None:
    text = os.environ.get(name or "", "")
    return int(text) if text.isdecimal() else None


def _in_slurm_shell() -> bool:
    """Whether this was typed into the shell of `srun --pty`.

    A task of a further srun has the shell's variables too, but Slurm starts it, or its script, without a terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or "MPI_LOCALNRANKS" in os.environ:
        return False
    process, has_terminal = "self", True
    while process != "0":
        try:
            name, _, rest = (PROCESSES / process / "stat").read_text().partition("(")[2].rpartition(")")
        except OSError:  # root's processes are hidden here, and Slurm's is the first of those
            return has_terminal
        if name.startswith("slurmstepd"):
            return has_terminal
        fields = rest.split()
        process, has_terminal = fields[1], fields[4] != "0"
    return True


def _slurm_tasks_on_node() -> int:
    """From a list such as 4(x2),3."""
    counts: list[int] = []
    for item in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "").split(","):
        count, _, repeats = item.removesuffix(")").partition("(x")
        counts += [int(count)] * int(repeats or 1) if (count + repeats).isdecimal() else []
    node = _number("SLURM_NODEID") or 0
    return counts[node] if node < len(counts) else 1


def launched_as() -> Launch:
    """Return this process's rank and the number of ranks, from the variables of mpirun or srun."""
    inherited = SRUN_RANKS if _in_slurm_shell() else set()
    for size_name, rank_name in LAUNCHER_VARIABLES:
        size, rank = _number(size_name), _number(rank_name)
        if rank is not None and (size or not size_name) and rank_name not in inherited:
            return Launch(size, rank, next(filter(None, map(_number, LOCAL_SIZE_VARIABLES)), _slurm_tasks_on_node()))
    return Launch()


def connect(mpi: bool | None = None) -> Communicator:
    """Return the communicator of all launched ranks, or a serial one. `mpi` overrides the launcher's variables."""
    launch = launched_as()
    if mpi is False or (mpi is None and launch.size == 1):
        return Communicator(launch.on_node)
    started = "--mpi was given" if mpi else f"started on {launch.size or 'several'} ranks"
    try:
        communicator = _world()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). Install it with "
            '`pip install ".[mpi]"` in the icipt2 source folder. For one process, give --no-mpi.'
        ) from None
    if not mpi and (communicator.size != (launch.size or communicator.size) or communicator.size <= launch.rank):
        raise InputError(
            f"{started}, but MPI sees {communicator.size}. Use the launcher of the MPI library that mpi4py loads, "
            "or `srun --mpi=pmix`. For one process, give --no-mpi."
        )
    return communicator


@cache
def _world() -> Communicator:
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        mpi4py.rc.thread_level = "serialized"  # some transports refuse more, and the kernels' threads never call MPI
    from .mpi import WORLD, communicator_of

    return communicator_of(WORLD, 1)


def over(comm: Any) -> Communicator:
    """Return the ranks of an mpi4py communicator, which share their node with the launcher's others."""
    if not isinstance(comm, getattr(sys.modules.get("mpi4py.MPI"), "Intracomm", ())) or not comm:
        raise InputError(f"comm is {comm!r}. Give an mpi4py intracommunicator, such as MPI.COMM_SELF.")
    from .mpi import communicator_of

    return communicator_of(comm, launched_as().on_node)
