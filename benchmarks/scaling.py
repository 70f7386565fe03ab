"""How time and memory follow threads, ranks, the budget and the size of the space."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.files.fcidump import read_fcidump, write_fcidump
from icipt2.method.engine import Engine
from icipt2.method.solver.hamiltonian import Hamiltonian
from icipt2.model.integrals import Integrals
from icipt2.runtime.resources import Resources
from icipt2.workflow.summary import summarize

from .harness import (
    ICIPT2,
    INPUT_ORBITALS,
    RESULTS,
    Measured,
    fcidump,
    measure,
    print_table,
    run,
    versions,
    write_input,
)

CHROMIUM = {"case": "cr2-sv-48e-no", "cmin": 8.8e-5, **INPUT_ORBITALS}


def _stored_gb(job: Measured) -> float:
    """The most of H that a rank held."""
    return round(job.step.get("hamiltonian_bytes", 0) / 1e9, 2)


def _row(label: str, job: Measured) -> list[object]:
    seconds = "{variational:.1f} + {pt2:.1f}".format(**job.step["seconds"])
    return [label, f"{job.step['e_total']:.10f}", seconds, f"{job.wall:.1f}", _stored_gb(job), f"{job.peak_gb:.2f}"]


HEADINGS = ["run", "E_total", "variational + PT2, s", "whole, s", "stored H, GB", "peak GB"]


def threads() -> None:
    """Deterministic PT2 on Cr2, on two threads and on one."""
    jobs = ((count, run("threads", **CHROMIUM, pt2={"error": 0}, threads=count)) for count in (2, 1))
    print_table(HEADINGS, (_row(f"{count} thread(s)", job) for count, job in jobs))


def ranks() -> None:
    """Cr2 at two sizes, on one rank and two of one thread each, and the time to write a checkpoint."""
    for cmin in (8.8e-5, 3e-5):
        settings = CHROMIUM | {"cmin": cmin, "threads": 1, "pt2": {"error": 1e-5}}
        jobs = ((count, run("ranks", launcher=["mpirun", "-n", str(count)], **settings)) for count in (1, 2))
        print_table(HEADINGS, (_row(f"cmin {cmin:g}, {count} rank(s)", job) for count, job in jobs))
    record, began = read_checkpoint(path := RESULTS / "ranks" / "input.h5"), time.monotonic()
    write_checkpoint(path, record, summarize(record))
    print(f"\nOne checkpoint of {path.stat().st_size / 1e6:.1f} MB takes {time.monotonic() - began:.3f} s.")


def memory() -> None:
    """The variational stage with room to spare, and with a quarter of the 2.47 GB that H takes as elements."""
    settings = {"case": "hf-dimer-adz", "cmin": 2.5e-5, "pt2": False, **INPUT_ORBITALS}
    jobs = ((budget, run("memory", **settings, memory=budget)) for budget in ("16GB", "618MB"))
    print_table(HEADINGS, (_row(*job) for job in jobs))


def growth() -> None:
    """The cost of each element of H, as the space grows tenfold."""
    case, resources = "cr2-sv-48e-no", Resources(2, 16 << 30)
    integrals = read_fcidump(fcidump(case)).integrals
    run("growth", case, cmin=[2e-4, 3.4e-5], pt2=False, **INPUT_ORBITALS)

    def rows() -> Iterator[list[object]]:
        for step in read_checkpoint(RESULTS / "growth" / "input.h5").entries[0].steps:
            hamiltonian, wave = Hamiltonian(Engine.around(integrals, step.wave, resources)), step.wave
            elements = hamiltonian.count_by_size(wave.space).sum()  # which also fills the coupling table
            times = [time.process_time()]
            hamiltonian.update(wave.space, 0, wave.coefficients)
            times.append(time.process_time())
            hamiltonian.multiply(wave.coefficients)
            times.append(time.process_time())
            costs = np.append(1e9 * np.diff(times), hamiltonian.stored_bytes) / elements
            held = "families" if hamiltonian.layout.families else "elements"
            yield [f"{len(wave.space):,}", f"{elements:.2e}", held, *(f"{cost:.1f}" for cost in costs)]

    with threadpool_limits(1, "blas"):
        print_table(["CSFs", "elements", "held as", "build, CPU ns each", "product, CPU ns each", "bytes each"], rows())


def open_shells() -> None:
    """A stretched H18 chain in atomic orbitals, inside 4 GB; also by the built version in $EARLIER. Needs PySCF."""
    from pyscf import ao2mo, gto, lo

    chain = gto.M(atom=[("H", (0, 0, 3.6 * place)) for place in range(18)], unit="bohr", basis="sto-6g")
    basis = lo.orth_ao(chain, "lowdin")
    two_electron = ao2mo.restore(8, ao2mo.full(chain, basis), 18)
    integrals = Integrals(
        chain.energy_nuc(), basis.T @ chain.RHF().get_hcore() @ basis, two_electron, np.zeros(18, np.uint8)
    )
    RESULTS.mkdir(exist_ok=True)
    with (path := RESULTS / "h18.fcidump").open("w") as file:
        write_fcidump(file, integrals, 18, 0, 0)
    settings = {"integrals": str(path), "cmin": [1e-3, 5e-4], "memory": "4GB", "pt2": {"error": 1e-4}, **INPUT_ORBITALS}
    jobs = ((name, run("h18", None, checkout=checkout, **settings)) for name, checkout in versions())
    print_table(HEADINGS, (_row(f"{name}, {job.step['n_csf']:,} CSFs", job) for name, job in jobs))


def kills() -> None:
    """SIGKILL at 50 seeded random moments, with a rerun after each."""
    settings = {"states": [{"irrep": 1}, {"multiplicity": 3, "irrep": "lowest"}], "cmin": [4e-4, 2e-4, 1e-4, 6e-5]}
    expected = run("kills", "n2-dz", **settings)
    path, random, largest, finished = write_input("kills", "n2-dz", **settings), np.random.default_rng(0), 0.0, 0

    def deviation(states: list[dict[str, list[dict[str, float]]]]) -> float:
        totals = [
            [step["e_total"] for state in found for step in state["steps"]] for found in (states, expected.states)
        ]
        return float(np.abs(np.subtract(*totals)).max())

    (checkpoint := path.with_suffix(".h5")).unlink()
    kills_left = 50
    while kills_left:
        try:
            command = [*ICIPT2, "run", path, "--json", "--quiet"]
            done = subprocess.run(command, capture_output=True, check=True, timeout=random.uniform(0.4, 2.2))
            largest, finished = max(largest, deviation(json.loads(done.stdout)["states"])), finished + 1
            checkpoint.unlink()
        except subprocess.TimeoutExpired:
            kills_left -= 1
            if checkpoint.exists():
                read_checkpoint(checkpoint)
    largest = max(largest, deviation(measure([*ICIPT2, "run", path, "--json"], path.parent).states))
    print(f"\n50 kills over {finished + 1} run(s), every checkpoint readable; largest deviation {largest:.1e} Eh.")


def sds() -> None:
    """SDSPT2 and SDSCI on stretched N2 from a (6e, 6o) active space."""
    active = {"active": {"electrons": 6, "orbitals": 6}}
    jobs = ((method, run("sds", "n2-dz-stretched", method=method, sds=active)) for method in ("sdspt2", "sdsci"))
    rows = (
        [method, f"{job.step['e_var']:.6f}", f"{job.step['e_total']:.6f}", f"{job.wall:.1f}", f"{job.peak_gb:.2f}"]
        for method, job in jobs
    )
    print_table(["method", "E_var", "E_total", "seconds", "peak GB"], rows)
