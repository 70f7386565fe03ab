"""The work of `check` and `init`."""

from __future__ import annotations

import json
import os
from pathlib import Path

import yaml

from ..errors import InputError
from ..files.atomic import check_writable, replacing_text
from ..input.composition import describe_active
from ..input.conventions import with_spin_settled
from ..input.problem import resolve
from ..input.scan_input import Scan
from ..input.schema import SHIPPED
from ..input.settings import Settings
from ..input.yaml_input import Origin
from ..method.engine import Sector
from ..method.orbitals.rotations import rotate
from ..method.start.pool import lowest_diagonals, starting_space
from ..model.units import format_axes, format_duration, format_size
from ..runtime.communicator import Communicator
from ..runtime.listener import Listener
from ..runtime.resources import Resources
from ..workflow.forecast import Forecast, forecast
from ..workflow.irrep_search import term_of
from ..workflow.job import load_source, resources_for
from ..workflow.preparation import Preparation
from ..workflow.restart import new_record
from .molecular_tables import format_orbitals

TEMPLATE = """\
# yaml-language-server: $schema={schema}
# {orbitals} orbitals. Run with `icipt2 run`; `icipt2 check` shows every setting with its default.
integrals: {path}
electrons: {electrons}
states:
  - multiplicity: {multiplicity}  # 2S+1
    irrep: lowest  # or a number, counted from {first} as in the file
    roots: 1
# Each threshold starts from the one before, and three or more give an extrapolation.
# Append smaller ones and run again to extend a finished run.
cmin: [1e-3, 5e-4, 2e-4, 1e-4]
# accuracy: 1e-4  # in place of cmin: go on until the limit is known to this many Eh
orbitals:
  kind: optimized  # input | natural | optimized
  frozen: 0  # this many of the lowest orbitals stay doubly occupied
# pt2: {{error: 1e-5}}  # in Eh, and 0 is deterministic; default: what the extrapolation needs
# memory: 16GB  # default: what the scheduler allows
"""


def check_input(job: Settings | Scan, origin: Origin, listener: Listener) -> str:
    """Return valid YAML: the resolved input, with the findings as comments. Of a scan it is the first point's."""
    settings, heading = job, ""
    if isinstance(job, Scan):
        first = job.point(0, job.output or Path("scan.h5"))
        settings, heading = job.settings[0], f"# a scan of {len(job.texts)} points; this is point 0, {first.label}\n"
        for number, own in enumerate(job.settings[1:], 1):
            for path in (
                path for path in (own.integrals, own.molecule and own.molecule.xyz) if path and not path.exists()
            ):
                listener.warn(f"point {number} will fail, as {path} does not exist")
    assert isinstance(settings, Settings)
    with (resources := resources_for(settings, Communicator(), listener)).in_use():
        return heading + _findings(settings, origin, resources)


def _findings(settings: Settings, origin: Origin, resources: Resources) -> str:
    listener = resources.listener
    if settings.output:
        check_writable(settings.output)
    problem = resolve(settings, load_source(settings, origin, resources), origin)
    source = problem.source
    for warning in source.warnings:
        listener.warn(warning)
    document = problem.settings.as_document() | {"threads": resources.threads, "memory": format_size(resources.memory)}
    lines = [yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True)]
    lines.append(f"# {problem.electrons} electrons in {problem.integrals.n_orbitals} orbitals")
    lines += [f"# SCF energy {source.scf_energy:.9f}"] if source.scf_energy else []
    lines += [f"# irreps refer to the axes {format_axes(source.axes)}"] if source.axes else []
    lines += ["# all states will share one set of orbitals"] * (settings.shares_orbitals and len(problem.entries) > 1)
    lines += ["# what follows is in the orbitals that CASSCF starts from"] * settings.is_casscf
    if settings.molecule and settings.molecule.active:
        lines += [f"# {line}" for line in format_orbitals(describe_active(source)).splitlines()]
    lines += [f"# NEVPT2 leaves out the lowest {problem.n_uncorrelated} orbital(s)"] * bool(problem.n_uncorrelated)
    integrals = rotate(problem.integrals, problem.permutation, resources)
    preparation = Preparation(problem, new_record(problem, []), resources, lambda _: None)
    for index, entry in enumerate(problem.entries):
        sector = entry.target.sector
        lines += [f"# state {index}: the term is {term}"] if (term := term_of(preparation, index)) else []
        if entry.lowest:
            irrep = int(lowest_diagonals(integrals, sector.electrons, sector.spin, resources).argmin())
            sector = Sector(sector.electrons, sector.spin, irrep)
        else:
            preparation.choose_irrep(index)  # which warns as the run would, if another irrep is lower
        engine, space = starting_space(integrals, sector, 1, resources)
        energies, size = engine.diagonal(space), entry.sizes[sector.irrep]
        first = space.step_strings(energies.argsort(kind="stable")[:1])[0]
        lines += [
            f"# state {index}: multiplicity {sector.spin + 1}, irrep {source.numbering.label(sector.irrep)}"
            + (" (that of the lowest CSF; the run decides)" if entry.lowest else ""),
            f"#   full space: {size:,.0f} CSFs" if size < 2**53 else f"#   full space: {size:.3e} CSFs",
            f"#   starting CSF: {first}, energy {energies.min():.10f}",
        ]
        if problem.settings.cmin and not problem.active_space:
            steps = forecast(problem, index, sector.irrep, resources)
            lines += ["#   rough needs, within a factor of three:", *map(_needs, steps)]
            if steps[-1].least_bytes > resources.memory:
                listener.warn(
                    f"state {index} will probably need more than `memory`. Raise it, or end the ladder earlier"
                )
    return "\n".join(lines)


def _needs(step: Forecast) -> str:
    memory = f"{format_size(step.least_bytes)} ({format_size(step.roomy_bytes)} to store H)"
    return (
        f"#     cmin {step.cmin:g}: {float(f'{step.n_csfs:.2g}'):,.0f} CSFs, {memory}, {format_duration(step.seconds)}"
    )


def write_template(fcidump: Path, output: Path) -> None:
    """Write a commented input for an FCIDUMP file, with its electrons and spin filled in."""
    if output.exists():
        raise InputError(f"{output} exists already. Name another file with -o.")
    settings = Settings(integrals=fcidump)
    source = load_source(settings, Origin(str(fcidump)), resources_for(settings, Communicator(), Listener()))
    source = with_spin_settled(source, settings)
    check_writable(output)
    relative = os.path.relpath(fcidump.resolve(), output.resolve().parent)
    with replacing_text(output) as text:
        text.write(
            TEMPLATE.format(
                schema=SHIPPED.as_uri(),
                orbitals=source.integrals.n_orbitals,
                path=json.dumps(f"./{relative}" if relative.startswith("~") else relative, ensure_ascii=False),
                electrons=source.electrons or " # the file does not say: fill this in",
                multiplicity=1 + (source.spin if source.spin is not None else (source.electrons or 0) % 2),
                first=source.numbering.first,
            )
        )
