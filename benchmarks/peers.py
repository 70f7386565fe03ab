"""icipt2 beside Arrow and Dice, at equal work: the same file, an E_var as low, an error as small."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .harness import (
    INPUT_ORBITALS,
    RESULTS,
    Measured,
    chosen_cases,
    earlier_checkout,
    fcidump,
    measure,
    print_table,
    run,
)


@dataclass(frozen=True)
class PeerRun:
    e_var: float
    variational: float
    wall: float = 0.0
    error: float = 0.0
    peak_gb: float = 0.0


# The peer's threshold, a cmin that about matches it, and its recorded run on 2 cores of an AMD EPYC (Zen 3).
ARROW = {
    "n2-dz": (5e-5, 1.47e-5, PeerRun(-109.277312, 36, 60, 2e-6, 1.0)),
    "cr2-sv-24e-no": (2e-4, 8.7e-5, PeerRun(-2086.401218, 33, 85, 3e-5, 1.3)),
    "cr2-sv-48e-no": (2e-4, 8.8e-5, PeerRun(-2086.418929, 60, 338, 3e-5, 3.1)),
    "cr2-dz-no": (3e-4, 9.4e-5, PeerRun(-2099.777170, 282, 756, 7e-5, 12.8)),
}
DICE = {
    "n2-dz": (1e-4, 1.67e-5, PeerRun(-109.277206, 12)),
    "cr2-sv-24e-no": (3e-4, 8.5e-5, PeerRun(-2086.401535, 17)),
    "cr2-sv-48e-no": (3e-4, 6.7e-5, PeerRun(-2086.421619, 51)),
    "cr2-dz-no": (6e-4, 1.3e-4, PeerRun(-2099.760525, 66)),
}


def _fresh_folder(name: str) -> Path:
    shutil.rmtree(folder := RESULTS / name, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _electrons(case: str) -> int:
    with fcidump(case).open() as file:
        return int(re.findall(r"NELEC=\s*(\d+)", file.readline())[0])


def _run_arrow(binary: str, case: str, threshold: float) -> PeerRun:
    folder, pairs = _fresh_folder("arrow"), _electrons(case) // 2
    shutil.copy(fcidump(case), folder / "FCIDUMP")
    options = {"system": "chem", "chem": {"point_group": "d2h"}, "n_up": pairs, "n_dn": pairs, "time_sym": True}
    options |= {"eps_vars": [threshold], "eps_vars_schedule": [8 * threshold, 4 * threshold, 2 * threshold]}
    options |= {"target_error": 1e-4, "second_rejection": True, "eps_pt_ratio": 0.01}
    (folder / "config.json").write_text(json.dumps(options))
    job = measure([binary], folder, OMP_NUM_THREADS="2")
    e_var = re.findall(r"Final iteration.*energy=\s*(\S+)", job.output)[-1]
    variational = re.findall(r"END OF variation.*?\[[\d.]+/([\d.]+)/", job.output)[-1]
    error = re.findall(r"Total energy: \S+ \+- (\S+)", job.output)[-1]
    return PeerRun(float(e_var), float(variational), job.wall, float(error), job.peak_gb)


def _run_dice(binary: str, case: str, threshold: float) -> PeerRun:
    folder, electrons = _fresh_folder("dice"), _electrons(case)
    shutil.copy(fcidump(case), folder / "FCIDUMP")
    lines = [f"nocc {electrons}", " ".join(map(str, range(electrons))), "end", "orbitals FCIDUMP", "schedule"]
    lines += [f"{number} {threshold * 2 ** (3 - number)}" for number in range(4)]
    lines += ["end", "davidsontol 5e-5", "dE 1e-5", "maxiter 7", "Treversal 1", "nPTiter 0", "noio"]
    (folder / "input.dat").write_text("\n".join(lines) + "\n")
    # Dice ends without MPI_Finalize, which mpirun counts as a failure.
    job = measure(["mpirun", "-np", "2", binary, "input.dat"], folder, check=False, OMP_NUM_THREADS="1")
    rows = [
        row for row in map(str.split, job.output.splitlines()) if len(row) == 7 and "e-" in row[2] and row[1] == "0"
    ]
    return PeerRun(float(rows[-1][4]), float(rows[-1][6]), job.wall)


def _settings(peer: PeerRun) -> dict[str, Any]:
    return {"pt2": {"error": peer.error} if peer.error else False, **INPUT_ORBITALS}


def _matching(case: str, cmin: float, peer: PeerRun) -> tuple[float, Measured]:
    while True:
        job = run("peer", case, cmin=cmin, **_settings(peer))
        if job.step["e_var"] <= peer.e_var:
            return cmin, job
        cmin = float(f"{0.97 * cmin:.3g}")


def _binary(name: str) -> str | None:
    if path := os.environ.get(name):
        return str(Path(path).resolve())
    print(f"\n{name} names no binary: comparing with recorded times, from another run and perhaps another machine.")
    return None


def arrow() -> None:
    """The whole job against Arrow, whose binary is $ARROW. $CASES picks files."""
    binary = _binary("ARROW")

    def rows() -> Iterator[list[object]]:
        for case in chosen_cases(ARROW):
            threshold, cmin, recorded = ARROW[case]
            peer = _run_arrow(binary, case, threshold) if binary else recorded
            cmin, job = _matching(case, cmin, peer)
            step = job.step
            theirs = f"{peer.variational:.0f} + {peer.wall - peer.variational:.0f} = {peer.wall:.0f}"
            ours = "{variational:.1f} + {pt2:.1f}, ".format(**step["seconds"]) + f"{job.wall:.1f} in all"
            energies = f"{peer.e_var:.6f}, {step['e_var']:.6f}", f"{peer.error:.1e}, {step['e_pt2_error']:.1e}"
            memory = f"{peer.peak_gb:.2f}, {job.peak_gb:.2f}"
            yield [case, cmin, *energies, theirs, ours, f"{peer.wall / job.wall:.1f}", memory]

    print_table(["file", "cmin", "E_var", "PT2 error", "Arrow, s", "icipt2, s", "ratio", "peak GB"], rows())


def dice() -> None:
    """The variational stage against Dice, whose binary is $DICE. $CASES picks files."""
    binary = _binary("DICE")

    def rows() -> Iterator[list[object]]:
        for case in chosen_cases(DICE):
            threshold, cmin, recorded = DICE[case]
            peer = _run_dice(binary, case, threshold) if binary else recorded
            cmin, job = _matching(case, cmin, peer)
            theirs = peer.wall or peer.variational
            energies = f"{peer.e_var:.6f}, {job.step['e_var']:.6f}"
            yield [
                case,
                cmin,
                energies,
                f"{theirs:.1f}",
                f"{job.wall:.1f}",
                f"{theirs / job.wall:.1f}",
                f"{job.peak_gb:.2f}",
            ]

    print_table(["file", "cmin", "E_var", "Dice, s", "icipt2, s", "ratio", "icipt2 peak GB"], rows())


def earlier() -> None:
    """The jobs of `arrow` and `dice` beside another version, built in place in the folder $EARLIER."""
    if not (folder := earlier_checkout()):
        raise SystemExit("Set EARLIER to a built checkout of the version to compare with.")

    def rows() -> Iterator[list[object]]:
        for table in (DICE, ARROW):
            for case in chosen_cases(table):
                _, cmin, peer = table[case]
                before, now = (
                    run("peer", case, checkout=checkout, cmin=cmin, **_settings(peer)) for checkout in (folder, None)
                )
                energies = f"{before.step['e_var']:.6f}, {now.step['e_var']:.6f}"
                yield [case, cmin, bool(peer.error), energies, *(f"{job.wall:.1f}" for job in (before, now))]

    print_table(["file", "cmin", "PT2", "E_var", "earlier, s", "now, s"], rows())
