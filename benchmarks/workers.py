"""What decides how a run scales to many threads and ranks, measured on two cores."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import yaml

from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.files.fcidump import read_fcidump
from icipt2.method.engine import Engine
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.method.solver.layout import Layout
from icipt2.runtime.resources import Resources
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
    write_input,
)
from .replay import Machine, Recording

# Waiting threads must sleep, or they would count as working.
PASSIVE = {"OMP_WAIT_POLICY": "passive"}
CHROMIUM = {"case": "cr2-sv-48e-no", "cmin": 5e-5, **INPUT_ORBITALS}
ROW_BEFORE, ROW = 3e-5, 2e-5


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
        share = Recording.read(RESULTS / "serial-share" / "trace.json").serial_share("variational")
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


def products() -> None:
    """The CPU time of a product with H on 32 threads, which share the vectors, beside two, which have copies."""
    job = write_input("products", **CHROMIUM, pt2=False)
    measure([*ICIPT2, "run", job], job.parent)
    wave = read_checkpoint(job.with_suffix(".h5")).entries[0].steps[0].wave
    integrals = read_fcidump(fcidump(CHROMIUM["case"])).integrals

    def seconds(threads: int, layout: Layout) -> float:
        with (resources := Resources(threads, 16 << 30)).in_use():
            hamiltonian, times = Hamiltonian(Engine.around(integrals, wave, resources)), []
            with patch("icipt2.method.solver.hamiltonian.choose_layout", lambda *_: layout):
                hamiltonian.update(wave.space, 0, wave.coefficients)
            for _ in range(8):
                began = time.process_time()
                hamiltonian.multiply(wave.coefficients)
                times.append(time.process_time() - began)
        return min(times)

    def row(name: str, layout: Layout) -> list[object]:
        few, many = (seconds(threads, layout) for threads in (2, 32))
        return [name, f"{few:.3f}", f"{many:.3f}", f"{many / few:.2f}"]

    layouts = [("families", Layout(families=True)), ("elements", Layout())]
    print_table(["H as", "2 threads, s", "32 threads, s", "ratio"], (row(*each) for each in layouts))


def _proportional_bytes(process: int) -> int:
    """Return the memory of a process and all below it, in which a shared page counts once."""
    try:
        folder = Path(f"/proc/{process}")
        children = [int(child) for path in folder.glob("task/*/children") for child in path.read_text().split()]
        own = 1024 * int((folder / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
    except (OSError, IndexError):
        return 0
    return own + sum(map(_proportional_bytes, children))


def node_memory() -> None:
    """The peak memory of two ranks together, beside one rank with two threads."""

    def peak(ranks: int) -> float:
        path, launcher = write_input("node-memory", **CHROMIUM, threads=2 // ranks), ["mpirun", "-n", "2"] * (ranks > 1)
        command, sizes = [*launcher, *ICIPT2, "run", path, "--fresh", "--quiet"], []
        job = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        while job.poll() is None:
            sizes.append(_proportional_bytes(job.pid))
            time.sleep(0.1)
        assert job.returncode == 0
        return max(sizes) / 1e9

    one, two = peak(1), peak(2)
    print(f"Two threads take {one:.2f} GB and two ranks {two:.2f} GB, or {two / one:.2f} times as much.")


def replay_check() -> None:
    """The replay of a run on one thread, beside runs on two threads and on two ranks; each the best of three."""
    shapes, best = [(1, 1), (2, 1), (1, 2)], dict[tuple[int, int], Recording]()
    for threads, ranks in 3 * shapes:
        settings = {"cmin": CHROMIUM["cmin"], "threads": threads, **INPUT_ORBITALS}
        _run("replay-check", CHROMIUM["case"], "--profile=trace.json", ranks=ranks, **settings)
        found = Recording.read(RESULTS / "replay-check" / "trace.json")
        best[threads, ranks] = min(found, best.get((threads, ranks), found), key=lambda each: each.wall)

    def row(threads: int, ranks: int) -> list[object]:
        wall, predicted = best[threads, ranks].wall, best[1, 1].seconds(Machine(threads, ranks, bandwidth=5e9))
        efficiency = best[1, 1].wall / wall / threads / ranks
        return [threads, ranks, f"{wall:.1f}", f"{predicted:.1f}", f"{predicted / wall - 1:+.0%}", f"{efficiency:.0%}"]

    print_table(["threads", "ranks", "seconds", "replay", "off by", "efficiency"], (row(*shape) for shape in shapes))


def side_by_side() -> None:
    """The spectrum of water on one rank of one thread, one of two, and two ranks, which form groups. Needs PySCF."""
    document = yaml.safe_load((ROOT / "inputs" / "water-spectrum.yaml").read_text())

    def row(ranks: int, threads: int) -> list[object]:
        job = _run("side-by-side", None, ranks=ranks, threads=threads, **document)
        return [ranks, threads, f"{job.states[-1]['gap_ev']:.7f}", f"{job.wall:.1f}"]

    print_table(["ranks", "threads", "the last gap, eV", "seconds"], (row(*each) for each in [(1, 1), (1, 2), (2, 1)]))


def _trace_row(threads: int) -> Recording:
    """Trace the step to cmin 2e-5 and its PT2. The step before is made once, without its own PT2."""
    settings = {"cmin": [ROW_BEFORE], "pt2": {"error": 5e-5}, **INPUT_ORBITALS}
    if not (before := RESULTS / "replay-cr2" / "before.h5").exists():
        _run("replay-cr2", "cr2-dz-no", **settings | {"pt2": False, "output": before.name})
    record = read_checkpoint(before)
    record.entries[0].steps[0].correction.target = 0.0
    path = write_input("replay-cr2", "cr2-dz-no", **settings | {"cmin": [ROW_BEFORE, ROW], "threads": threads})
    write_checkpoint(path.with_suffix(".h5"), record, summarize(record))
    job = measure([*ICIPT2, "run", path, "--json", f"--profile=trace-{threads}.json"], path.parent, **PASSIVE)
    print(f"{threads} thread(s): {job.step['n_csf']:,} CSFs, E_total {job.step['e_total']:.6f}", flush=True)
    return Recording.read(path.parent / f"trace-{threads}.json", ("variational", "PT2"))


def replay_cr2() -> None:
    """Predicts Cr2 at cmin 2e-5 on up to 16 nodes of 64 cores, from a trace on 64 threads and a run on one."""
    many, alone = _trace_row(64), _trace_row(1).wall
    print(f"One thread takes {alone:.0f} s, and the tasks of 64 add up to {many.seconds(Machine(1)):.0f} s.")
    kinds = ["serial", "repeated", "divided", "sweeps", "exchanges"]

    def row(machine: Machine) -> list[object]:
        parts, streaming = many.parts(machine), sum(map(machine.streaming, many.loops))
        times = (f"{seconds:.2f}" for seconds in [*(parts[kind] for kind in kinds), parts.total(), streaming])
        return [machine.ranks, *times, f"{alone / parts.total() / machine.threads / machine.ranks:.0%}"]

    headings = ["nodes", *kinds, "all, s", "memory alone, s", "efficiency"]
    print_table(headings, (row(Machine(64, ranks)) for ranks in (1, 4, 16)))


def replay_spectrum() -> None:
    """Predicts N2's lowest triplet in each of eight irreps on eight nodes of 64 cores, from a trace on 64 threads."""
    settings = {"states": [{"multiplicity": 3, "irrep": irrep} for irrep in range(1, 9)], "cmin": [1e-4, 3e-5]}
    job = _run("replay-spectrum", "n2-dz", "--profile=trace.json", threads=64, **settings, **INPUT_ORBITALS)
    trace = Recording.read(RESULTS / "replay-spectrum" / "trace.json", tuple(f"ladder {index}" for index in range(8)))
    print("CSFs:", ", ".join(f"{state['steps'][-1]['n_csf']:,}" for state in job.states))
    node = trace.seconds(Machine(64))
    ways = [("one node", node, 1), ("eight, each step on all", trace.seconds(Machine(64, 8)), 8)]
    ways += [("eight, a ladder on each", trace.seconds_side_by_side(Machine(64)), 8)]
    rows = ([name, f"{seconds:.2f}", f"{node / seconds / nodes:.0%}"] for name, seconds, nodes in ways)
    print_table(["", "seconds", "efficiency against one node"], rows)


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
