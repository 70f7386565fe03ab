"""The command line. Each command imports what it needs, so that start-up stays short."""

from __future__ import annotations

import json
import os
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from ..errors import Icipt2Error, InputError, Stopped
from ..model.results import Results
from ..model.scans import ScanResults
from ..version import VERSION

if TYPE_CHECKING:
    from ..runtime.communicator import Communicator

F = TypeVar("F", bound=Callable[..., None])
FILE = click.Path(path_type=Path)
# Set once a run has joined its ranks, so that a failure can end them all.
_ranks: list[Communicator] = []


def _show_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    from importlib.metadata import PackageNotFoundError, version

    from .._kernels import INSTRUCTION_SET, kernels
    from ..runtime.limits import default_threads

    try:
        mpi = f"mpi4py {version('mpi4py')}"
    except PackageNotFoundError:
        mpi = "not installed"
    threads = f"{default_threads(1)} (OpenMP)" if kernels.OPENMP else "1 (built without OpenMP)"
    click.echo(f"icipt2 {VERSION}\nthreads: {threads}\ninstruction set: {INSTRUCTION_SET}\nMPI: {mpi}")
    context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version", is_flag=True, is_eager=True, expose_value=False, callback=_show_version, help="Show the build."
)
def commands() -> None:
    """Near-exact energies by spin-adapted selected CI with PT2.

    Exit status: 0 done, 2 bad input, 75 stopped early (run again to continue), 1 anything else.
    """


def _input_options(command: F) -> F:
    command = click.option("--set", "changes", multiple=True, metavar="KEY=VALUE", help="Override a key: pt2.error=0.")(
        command
    )
    command = click.option("--memory", metavar="SIZE", help="The memory budget of each process, such as 16GB.")(command)
    command = click.option("--threads", metavar="N", help="Threads in each process.")(command)
    return click.argument("path", metavar="INPUT.yaml", type=FILE)(command)


def _overrides(changes: tuple[str, ...], **flags: str | None) -> list[tuple[str, str]]:
    given = [(f"--{key}", f"{key}={value}") for key, value in flags.items() if value is not None]
    return [("--set", change) for change in changes] + given


def _print(results: Results | ScanResults, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(results.as_dict(), indent=1))
    elif isinstance(results, ScanResults):
        from .scan_tables import format_scan

        click.echo(format_scan(results))
    else:
        from .tables import format_results

        click.echo(format_results(results))


@commands.command()
@_input_options
@click.option("--time-limit", metavar="H:MM:SS", help="Save and exit with status 75 after this long.")
@click.option("--fresh", is_flag=True, help="Replace the checkpoint instead of continuing from it.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@click.option("--quiet", is_flag=True, help="Print warnings but no progress.")
@click.option("--mpi/--no-mpi", default=None, help="Join the launcher's ranks, or run alone. Detected by default.")
@click.option("--profile", type=FILE, help="Write a trace of stages, tasks and exchanges, for Perfetto.")
@click.option("--point", type=int, metavar="K", help="Run one point of a scan, from 0. Several may run at once.")
def run(
    path: Path,
    changes: tuple[str, ...],
    threads: str | None,
    memory: str | None,
    time_limit: str | None,
    fresh: bool,
    as_json: bool,
    quiet: bool,
    mpi: bool | None,
    profile: Path | None,
    point: int | None,
) -> None:
    """Run a calculation, or continue it from its checkpoint."""
    began = time.monotonic()
    from ..model.units import parse_duration
    from ..runtime.launch import connect
    from ..runtime.stopping import stopping_cleanly

    _ranks.append(communicator := connect(mpi))
    try:
        seconds = None if time_limit is None else parse_duration(time_limit) - (time.monotonic() - began)
    except ValueError as error:
        raise InputError(f"--time-limit {time_limit!r}: {error}.") from None
    with stopping_cleanly(seconds, until_exit=True):
        from ..input.scan_input import Scan, read_job
        from ..workflow.profiling import profiled
        from ..workflow.scan import run_any
        from .progress import listening

        overrides = _overrides(changes, threads=threads, memory=memory)
        job, origin = communicator.on_every_rank(lambda: read_job(path, overrides))
        with (
            profiled(profile, job.settings if isinstance(job, Scan) else [job], origin, communicator, began) as ranks,
            listening(quiet=quiet, speaks=communicator.rank == 0) as listener,
        ):
            results, failures = run_any(job, origin, ranks, listener, fresh=fresh, point=point)
        if communicator.rank == 0:
            _print(results, as_json)
        if failures:
            kind = InputError if all(isinstance(error, InputError) for error in failures) else Icipt2Error
            raise kind(f"{len(failures)} point(s) of the scan failed, as told above. Mend those, and run it again.")


@commands.command()
@_input_options
def check(path: Path, changes: tuple[str, ...], threads: str | None, memory: str | None) -> None:
    """Validate an input and its integrals, and print the resolved settings and what they will need."""
    from ..input.scan_input import read_job
    from .actions import check_input
    from .progress import WarningsOnly

    click.echo(check_input(*read_job(path, _overrides(changes, threads=threads, memory=memory)), WarningsOnly()))


@commands.command()
@click.argument("fcidump", type=FILE)
@click.option("-o", "--output", type=FILE, default="input.yaml", show_default=True, help="The input to write.")
def init(fcidump: Path, output: Path) -> None:
    """Write a commented input to start from."""
    from .actions import write_template

    write_template(fcidump, output)
    click.echo(f"Wrote {output}. Edit it, then give it to `icipt2 run`.", err=True)


@commands.command()
@click.argument("path", metavar="RESULT.h5", type=FILE)
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print one row for each root and step, or curve and point.")
def show(path: Path, as_json: bool, as_csv: bool) -> None:
    """Print the results of a finished, running or stopped job."""
    from ..workflow.scan_summary import read_output
    from .scan_tables import format_scan_csv
    from .tables import format_csv

    if as_json and as_csv:
        raise InputError("--json and --csv exclude each other. Give one.")
    results = read_output(path)
    if as_csv:
        click.echo(format_scan_csv(results) if isinstance(results, ScanResults) else format_csv(results))
    else:
        _print(results, as_json)


@commands.command()
@click.argument("path", metavar="RESULT.h5", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="A .png, .svg or .pdf file.")
def plot(path: Path, output: Path) -> None:
    """Plot the extrapolation and, where there are any, the spectrum, spin-orbit levels and properties; or a scan."""
    from ..workflow.scan_summary import read_output
    from .plot import plot_results

    plot_results(read_output(path), output)


@commands.command()
@click.argument("path", metavar="RESULT.h5", type=FILE)
@click.option("--csfs", type=FILE, help="The CSFs and their coefficients, as text.")
@click.option("--determinants", type=FILE, help="The same wave function in determinants, as text.")
@click.option("--rdm", type=FILE, help="Density matrices in the input's orbitals, as HDF5.")
@click.option("--fcidump", type=FILE, help="The integrals in the final orbitals.")
@click.option("--trexio", type=FILE, help="Orbitals, integrals, determinants and CSFs of one root, as TREXIO.")
@click.option("--molden", type=FILE, help="A molecule's natural orbitals, in the Molden format.")
@click.option("--rdm3", is_flag=True, help="Add the three-particle density to --rdm.")
@click.option("--root", default=0, metavar="R", help="The root, from 0: for --trexio, `irrep: all` or a `term`.")
@click.option("--state", default=0, metavar="K", help="The entry of `states`, from 0.")
@click.option("--threshold", default=1e-12, show_default=True, help="The smallest determinant coefficient to write.")
def export(path: Path, state: int, root: int, rdm3: bool, threshold: float, **files: Path | None) -> None:
    """Write the last step's wave function, densities, integrals or orbitals."""
    from ..workflow.exporting import export
    from .progress import WarningsOnly

    if not (targets := {kind: file for kind, file in files.items() if file}):
        raise InputError(
            "nothing to export. Give --csfs, --determinants, --rdm, --fcidump, --trexio or --molden a file name."
        )
    if rdm3 and "rdm" not in targets:
        raise InputError("--rdm3 goes with --rdm FILE. Add that.")
    if not 0 <= threshold < 1:
        raise InputError(f"--threshold {threshold}: it must be at least 0 and below 1.")
    export(path, state, targets, threshold, WarningsOnly(), root=root, rdm3=rdm3)


@commands.command()
def schema() -> None:
    """Print the JSON Schema with which editors complete and check an input."""
    from ..input.schema import SHIPPED

    click.echo(SHIPPED.read_text(), nl=False)


def _fail(message: str, status: int) -> None:
    def tell() -> None:
        print(message, file=sys.stderr, flush=True)

    if _ranks:
        _ranks[0].fail(tell, status)
    else:
        from ..runtime.launch import launched_as

        if launched_as().rank == 0:
            tell()
        else:
            time.sleep(3)  # a launcher kills all ranks when one exits, and the first must speak before that
    sys.exit(status)


def main() -> None:
    """Run the command line, and turn any failure into one message and an exit status."""
    # Idle BLAS threads otherwise spin for a while on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    try:
        commands()
    except Stopped as error:
        _fail(f"icipt2: {error}", error.exit_status)
    except Icipt2Error as error:
        _fail(f"error: {error}", error.exit_status)
    except MemoryError:
        _fail("error: the system refused memory. Finished steps are kept: set `memory` lower, and run again.", 1)
    except OSError as error:
        _fail(f"error: {error}", 1)
    except Exception:
        _fail(f"{traceback.format_exc()}error: this is a fault in icipt2; please report it with the input.", 1)
