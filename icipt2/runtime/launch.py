"""Whether a launcher started this process, and the communicator that follows from it."""

import os
from functools import cache

from ..errors import InputError
from .communicator import Communicator

# (size, rank) as Open MPI, MPICH and Intel MPI, MVAPICH and srun announce them.
LAUNCHER_VARIABLES = [
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
]


def launched_as() -> tuple[int, int]:
    """The (size, rank) that a launcher gave this process."""
    for size, rank in LAUNCHER_VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


@cache
def connect() -> Communicator:
    size, _ = launched_as()
    if size == 1:
        return Communicator()
    try:
        from .mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started on {size} ranks, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). "
            'Install it with `pip install ".[mpi]"` in the icipt2 source folder, or start one process.'
        ) from None
    communicator = MpiCommunicator()
    if communicator.size != size:
        raise InputError(
            f"started on {size} ranks, but MPI sees {communicator.size}. "
            "Use the launcher of the MPI library that mpi4py loads, or `srun --mpi=pmix`."
        )
    return communicator
