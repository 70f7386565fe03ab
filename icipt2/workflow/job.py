"""One run from input to results: resources, the lock, the checkpoint and the driver."""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from .._kernels import INSTRUCTION_SET, kernels
from ..errors import OutOfMemory, Stopped
from ..files.atomic import locked
from ..files.checkpoint import read_checkpoint
from ..files.fcidump import read_fcidump
from ..files.operators import read_operators
from ..files.record import RunRecord
from ..files.trexio_input import is_trexio, read_trexio
from ..input.problem import resolve
from ..input.settings import Settings
from ..input.transport import ALONE, InScan
from ..input.yaml_input import Origin
from ..model.results import Results
from ..model.source import Source
from ..model.units import format_size
from ..runtime.communicator import Communicator
from ..runtime.limits import default_memory, default_threads
from ..runtime.listener import Listener
from ..runtime.resources import Resources
from ..runtime.trace import stage
from .agreement import agree_on_integrals, agree_on_settings
from .own_files import is_among, named_files
from .recorder import Recorder
from .restart import check_molecule, continued, new_record
from .solving import solve
from .summary import summarize


def resources_for(settings: Settings, communicator: Communicator, listener: Listener) -> Resources:
    """Return the threads and the memory budget that the input gives, or else the machine and its scheduler."""
    threads = settings.threads or default_threads(communicator.ranks_on_node, communicator.ranks_on_cores)
    if not kernels.OPENMP and threads > 1:
        listener.warn("this build has no OpenMP and runs on one thread; reinstall with a compiler that has it")
        threads = 1
    memory = settings.memory or default_memory(communicator.ranks_on_node, threads)
    return Resources(threads, memory, communicator, listener)


def input_files(settings: Settings, origin: Origin) -> list[Path]:
    """Return the input itself, if it is a file, and all that it names."""
    return [*filter(None, [origin.path]), *named_files(settings)]


def _read_integrals(path: Path, settings: Settings, resources: Resources) -> Source:
    if is_trexio(path):
        return read_trexio(path, resources, symmetry=settings.symmetry)
    return read_fcidump(path, symmetry=settings.symmetry, numbering=settings.numbering, memory=resources.memory)


@stage("reading")
def load_source(
    settings: Settings,
    origin: Origin,
    resources: Resources,
    earlier: RunRecord | None = None,
    scan: InScan = ALONE,
) -> Source:
    """Return the integrals. A molecule takes its orbitals from the `earlier` run."""
    communicator = resources.communicator
    if path := settings.integrals:
        source = communicator.on_every_rank(lambda: _read_integrals(path, settings, resources.alone()))
        source = replace(source, digest=source.integrals.digest())
        agree_on_integrals(source, communicator)
        if given := settings.operators:
            integrals = source.integrals
            source = replace(source, operators=communicator.on_first_rank(lambda: read_operators(given, integrals)))
    else:
        from ..input.molecule import build_molecule

        source = communicator.on_first_rank(lambda: build_molecule(settings, origin, resources.alone(), earlier, scan))
    packed = source.integrals.two_electron
    shared = communicator.team_for(packed.nbytes).holding(packed)
    return replace(source, integrals=replace(source.integrals, two_electron=shared))


def run_job(
    settings: Settings,
    origin: Origin,
    communicator: Communicator,
    listener: Listener,
    *,
    fresh: bool = False,
    scan: InScan = ALONE,
) -> Results:
    """Run one calculation, or continue it. It may be a point of a `scan`."""
    began, output = time.monotonic(), settings.output
    agree_on_settings(settings, communicator, fresh=fresh)
    resources = resources_for(settings, communicator, listener)
    with ExitStack() as stack:
        stack.enter_context(resources.in_use())
        old = None
        if output:
            if is_among(output, input_files(settings, origin)):
                raise origin.error(("output",), f"{output} is one of this run's inputs. Name another file.")
            communicator.on_first_rank(lambda: stack.enter_context(locked(output)))
            old = communicator.on_first_rank(lambda: read_checkpoint(output) if output.exists() and not fresh else None)
        if old:
            check_molecule(old, settings)
        source = load_source(settings, origin, resources, old, scan)
        problem = resolve(settings, source, origin)
        record = new_record(problem, [str(path) for path in (*input_files(settings, origin), *source.files)])
        record = continued(old, record, problem, settings) if old else record
        listener.note(
            f"{problem.electrons} electrons in {problem.integrals.n_orbitals} orbitals; {communicator.size} rank(s) of "
            f"{resources.threads} thread(s), {INSTRUCTION_SET}, {format_size(resources.memory)}"
            + (f"; SCF energy {source.scf_energy:.9f}" if source.scf_energy else "")
            + (f"; continuing from {output}" if old else "")
        )
        for warning in record.warnings:
            listener.warn(warning)
        resources.listener = recorder = stack.enter_context(Recorder(record, output, resources, began))
        for warning in problem.source.warnings:
            recorder.warn(warning)
        recorder.save_and_wait()
        try:
            solve(problem, record, resources, recorder.save, scan)
        except (Stopped, OutOfMemory):  # raised on all ranks together
            recorder.save_and_wait()
            raise
        recorder.save_and_wait()
    return summarize(record)
