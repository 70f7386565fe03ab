"""What decides how a run scales to many threads and ranks, measured on two cores."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.workflow.summary import summarize

from .harness import (
    ICIPT2,
    INPUT_ORBITALS,
    RESULTS,
    ROOT,
    Measured,
    fcidump,
    measure,
    print_table,
    versions,
    write_input,
)
from .replay import Machine, Recording

# Waiting threads must sleep, or they would count as working.
PASSIVE = {"OMP_WAIT_POLICY": "passive"}
CHROMIUM = {"case": "cr2-sv-48e-no", "cmin": 5e-5, **INPUT_ORBITALS}
ROW = 2e-5


def _run(name: str, case: str | None, *options: str, ranks: int = 1, **settings: Any) -> Measured:
    path, launcher = write_input(name, case, **settings), ["mpirun", "-n", str(ranks)] * (ranks > 1)
    return measure([*launcher, *ICIPT2, "run", path, "--json", "--fresh", *options], path.parent, **PASSIVE)


def _stolen_and_all() -> Any:
    """In clock ticks: what the host of a virtual machine has kept from its cores, and all their time."""
    ticks = np.array(Path("/proc/stat").read_text().split()[1:9], float)
    return np.array([ticks[-1], ticks.sum()])


def serial_share() -> None:
    """(2 wall - CPU) / CPU on two threads, for the variational stage of Cr2 and for a default run."""

    def rows() -> Iterator[list[str]]:
        job = _run("serial-share", "cr2-dz-no", "--profile=trace.json", cmin=7e-5, pt2=False, **INPUT_ORBITALS)
        share = Recording(RESULTS / "serial-share" / "trace.json").serial_share("variational")
        yield [
            "variational stage",
            f"{job.step['n_csf']:,}",
            f"{job.step['seconds']['variational']:.0f}",
            f"{share:.1%}",
        ]
        job = _run("serial-share", "cr2-dz-no")
        yield ["default run", f"{job.step['n_csf']:,}", f"{job.wall:.0f}", f"{2 * job.wall / job.cpu - 1:.1%}"]

    before = _stolen_and_all()
    print_table(["run", "CSFs", "seconds", "serial share"], rows())
    stolen, ticks = _stolen_and_all() - before
    print(f"\nThe host took {stolen / ticks:.1%} of the cores' time, which these shares include.")


def many_threads() -> None:
    """The memory and CPU time of Cr2 on 128 threads, beside two."""
    few, many = (_run("many-threads", **CHROMIUM, threads=count) for count in (2, 128))
    rows = ([f"{job.step['e_total']:.9f}", f"{job.cpu:.1f}", f"{job.peak_gb:.3f}"] for job in (few, many))
    print_table(["E_total", "CPU seconds", "peak GB"], rows)
    print(f"\n{1e3 * (many.peak_gb - few.peak_gb) / 126:.1f} MB a thread, {many.cpu / few.cpu:.2f} times the CPU time")


def replay_check() -> None:
    """The replay of a run on one thread, beside runs on two threads and on two ranks."""

    def traced(threads: int, ranks: int) -> tuple[Measured, Recording]:
        job = _run("replay-check", CHROMIUM["case"], "--profile=trace.json", ranks=ranks, threads=threads, **settings)
        return job, Recording(RESULTS / "replay-check" / "trace.json")

    def row(threads: int, ranks: int) -> list[object]:
        job, recording = traced(threads, ranks) if threads * ranks > 1 else (first, alone)
        predicted = alone.seconds(Machine(threads, ranks, bandwidth=5e9))
        efficiency = alone.wall / recording.wall / threads / ranks
        times = f"{recording.wall:.1f}", f"{predicted:.1f}"
        return [threads, ranks, f"{job.step['e_total']:.9f}", *times, f"{efficiency:.0%}", f"{job.peak_gb:.2f}"]

    settings = {"cmin": CHROMIUM["cmin"], **INPUT_ORBITALS}
    first, alone = traced(1, 1)
    headings = ["threads", "ranks", "E_total", "seconds", "replay", "efficiency", "peak GB"]
    print_table(headings, (row(*shape) for shape in [(1, 1), (2, 1), (1, 2)]))


def long_tasks() -> None:
    """The variational stage of Cr2, traced on 64 threads and replayed on many cores; also by $EARLIER."""
    machines = [Machine(64), Machine(64, 16)]

    def row(name: str, checkout: str | None) -> list[object]:
        path = write_input("long-tasks", "cr2-dz-no", cmin=7e-5, pt2=False, threads=64, **INPUT_ORBITALS)
        environment = PASSIVE | ({"PYTHONPATH": checkout} if checkout else {})
        job = measure([*ICIPT2, "run", path, "--json", "--fresh", "--profile=trace.json"], path.parent, **environment)
        trace = Recording(path.parent / "trace.json", ("variational",))
        longest = max(max(tasks) for tasks, scope in trace.loops if scope == "divided")
        times = [trace.parts(machine)["divided"] for machine in (Machine(1), *machines)]
        return [name, f"{job.step['n_csf']:,}", f"{longest:.3f}", *(f"{seconds:.2f}" for seconds in times)]

    headings = ["version", "CSFs", "longest divided task, s", "divided loops on 1 core, s", "on 64", "on 1,024"]
    print_table(headings, (row(*version) for version in versions()))


def side_by_side() -> None:
    """The spectrum of water on one rank of one thread, one of two, and two ranks, which form groups. Needs PySCF."""
    document = yaml.safe_load((ROOT / "inputs" / "water-spectrum.yaml").read_text())

    def row(ranks: int, threads: int) -> list[object]:
        job = _run("side-by-side", None, ranks=ranks, threads=threads, **document)
        return [ranks, threads, f"{job.states[-1]['gap_ev']:.7f}", f"{job.wall:.1f}"]

    print_table(["ranks", "threads", "the last gap, eV", "seconds"], (row(*each) for each in [(1, 1), (1, 2), (2, 1)]))


def _trace_row(threads: int) -> Recording:
    """From the checkpoint of `make cr2`, cut back to the step before."""
    if not (finished := RESULTS / "cr2-dz" / "result.h5").exists():
        raise SystemExit("Run cr2 first, at least to cmin 3e-5.")
    record, folder = read_checkpoint(finished), RESULTS / "replay-cr2"
    (entry,) = record.entries
    entry.steps, entry.round, entry.analyses = [step for step in entry.steps if step.cmin > ROW], None, []
    folder.mkdir(exist_ok=True)
    write_checkpoint(folder / "result.h5", record, summarize(record))
    changes = [f"cmin={[step.cmin for step in entry.steps] + [ROW]}", "molecule="]
    changes += [f"output={json.dumps(str(folder / 'result.h5'))}", f"integrals={json.dumps(str(fcidump('cr2-dz')))}"]
    options = [f"--threads={threads}", f"--profile=trace-{threads}.json", *(f"--set={each}" for each in changes)]
    measure([*ICIPT2, "run", ROOT / "inputs" / "cr2-dz.yaml", *options], folder, **PASSIVE)
    return Recording(folder / f"trace-{threads}.json", ("variational", "PT2"))


def replay_cr2() -> None:
    """Predicts the Cr2 row at cmin 2e-5 on 64 threads and on up to 16 ranks of 64, from its trace on 64 threads."""
    many, kinds = _trace_row(64), ["serial", "repeated", "divided", "sweeps", "exchanges"]
    print(f"Replayed on one thread: {(alone := many.seconds(Machine(1))):.0f} s")

    def row(machine: Machine) -> list[object]:
        parts = many.parts(machine)
        efficiency = alone / parts.total() / machine.threads / machine.ranks
        times = (f"{seconds:.2f}" for seconds in [*(parts[kind] for kind in kinds), parts.total()])
        return [machine.threads, machine.ranks, *times, f"{efficiency:.0%}"]

    print_table(["threads", "ranks", *kinds, "all, s", "efficiency"], (row(Machine(64, ranks)) for ranks in (1, 4, 16)))


LARGE_MESSAGES = """
import time, numpy as np
from icipt2.runtime.launch import connect
ranks, count = connect(), 280_000_000
def own():
    return np.full(count, 1.0 + ranks.rank)
for name, exchange, expected in [
    ("broadcast", lambda: ranks.broadcast(own()), 1),
    ("gather", lambda: ranks.gather(own())[1], 2),
    ("sum", lambda: ranks.sum(own()), 3),
    ("scatter and join", lambda: ranks.join_stretches(ranks.sum_to_stretches(own()[None]), count)[0], 3),
]:
    began, found = time.monotonic(), exchange()
    assert len(found) == count and found.min() == found.max() == expected
    if ranks.rank == 0:
        print(f"{name} of {found.nbytes / 1e9:.2f} GB: right, {time.monotonic() - began:.1f} s")
    del found
"""


def large_messages() -> None:
    """Each kind of exchange with more than 2 GB, on two ranks. It takes 16 GB."""
    print(measure(["mpirun", "-n", "2", sys.executable, "-c", LARGE_MESSAGES], RESULTS / "large-messages").output)
