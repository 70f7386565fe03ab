"""What `check` and the log say that a job will take, against what it does."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from .hamiltonians import integrals_of
from .harness import ICIPT2, measure, print_table, run, write_input

LADDERS = {
    "n2-dz": [1e-4, 5e-5, 2e-5, 1e-5],
    "cr2-sv-48e": [4e-4, 2e-4, 1e-4, 5e-5],
    "fe2s2": [5e-4, 2e-4, 1e-4, 4e-5],
    "pentacene": [2e-4, 1e-4, 5e-5, 3e-5],
    "hf-dimer-adz": [2e-4, 1e-4, 5e-5, 3e-5],
}
UNITS = {"s": 1, "min": 60, "h": 3600, "MB": 1e-3, "GB": 1}
# Times are printed in whole seconds, so shorter ones are not judged.
SHORTEST = 3.0


def _span(ratios: list[float]) -> str:
    return f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else ""


def _job_ratios(log: str) -> list[float]:
    """Return each time left for the job that the log has, over the true one."""
    end = float(re.findall(r"^\[ *([\d.]+) s\]", log, re.MULTILINE)[-1])
    said = re.findall(r"^\[ *([\d.]+) s\].*the job has about ([\d.]+) (\w+)", log, re.MULTILINE)
    return [float(left) * UNITS[unit] / (end - float(now)) for now, left, unit in said if end - float(now) > SHORTEST]


def forecasts() -> None:
    """The CSFs, memory and time that `check` foretells, and the log's time left, each over the true value."""

    def rows() -> Iterator[list[object]]:
        for name, ladder in LADDERS.items():
            settings = {"integrals": str(integrals_of(name)), "cmin": ladder}
            path = write_input("forecasts", None, **settings)
            check, job = measure([*ICIPT2, "check", path], path.parent), run("forecasts", None, **settings)
            steps = re.findall(r"([\d,]+) CSFs, .*\(([\d.]+) (\w+) to store H\), ([\d.]+) (\w+)", check.output)
            seconds = np.sum([float(step[3]) * UNITS[step[4]] for step in steps])
            ratios = [
                int(steps[-1][0].replace(",", "")) / job.step["n_csf"],
                float(steps[-1][1]) * UNITS[steps[-1][2]] / job.peak_gb,
                seconds / job.wall,
            ]
            times = f"{check.wall:.0f}, {job.wall:.0f}"
            yield [name, times, *(f"{ratio:.2f}" for ratio in ratios), _span(_job_ratios(job.log))]

    print_table(["file", "seconds of check and run", "CSFs", "memory", "time", "time left in the log"], rows())
