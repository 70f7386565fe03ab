"""Runs whole processes and measures them from outside."""

from __future__ import annotations

import gzip
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
ICIPT2 = [sys.executable, "-m", "icipt2"]
INPUT_ORBITALS = {"orbitals": {"kind": "input"}}


@dataclass(frozen=True)
class Measured:
    output: str
    log: str
    wall: float
    cpu: float
    peak_gb: float

    @property
    def states(self) -> list[dict[str, Any]]:
        return json.loads(self.output)["states"]

    @property
    def step(self) -> dict[str, Any]:
        return self.states[0]["steps"][-1]


def measure(command: Sequence[str | Path], folder: Path, *, check: bool = True, **environment: str) -> Measured:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "stdout").open("w") as output, (folder / "stderr").open("w") as log:
        began = time.monotonic()
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=log, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.monotonic() - began
    output_text, log_text = ((folder / name).read_text() for name in ("stdout", "stderr"))
    if status and check:
        raise SystemExit(f"{command[0]} failed in {folder}:\n{log_text[-2000:]}")
    return Measured(output_text, log_text, wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def fcidump(case: str) -> Path:
    """An uncompressed copy, which the peers need too, of a file in the folder INTEGRALS."""
    plain = RESULTS / "integrals" / f"{case}.fcidump"
    if not plain.exists():
        packed = Path(os.environ.get("INTEGRALS", ROOT.parent / "shared" / "integrals"), f"{case}.fcidump.gz")
        if not packed.exists():
            raise SystemExit(f"{packed} is missing. Set INTEGRALS to the folder of benchmark integrals.")
        plain.parent.mkdir(parents=True, exist_ok=True)
        with gzip.open(packed) as source, plain.open("wb") as target:
            shutil.copyfileobj(source, target)
    return plain


def write_input(name: str, case: str | None, **settings: Any) -> Path:
    path = RESULTS / name / "input.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    source = {"integrals": str(fcidump(case))} if case else {}
    path.write_text(yaml.safe_dump(source | {"states": {"irrep": 1}, "threads": 2} | settings))
    return path


def run(
    name: str,
    case: str | None,
    launcher: Sequence[str] = (),
    *,
    fresh: bool = True,
    checkout: str | None = None,
    **settings: Any,
) -> Measured:
    """`checkout` is the folder of another built version of icipt2, to run in place of this one."""
    path, environment = write_input(name, case, **settings), {"PYTHONPATH": checkout} if checkout else {}
    return measure([*launcher, *ICIPT2, "run", path, "--json", *["--fresh"] * fresh], path.parent, **environment)


def earlier_checkout() -> str | None:
    """The folder $EARLIER, in which another version is built."""
    return str(Path(folder).resolve()) if (folder := os.environ.get("EARLIER")) else None


def versions() -> list[tuple[str, str | None]]:
    """Names and checkouts: this one, and the earlier if there is one."""
    return [("now", None)] + [("earlier", earlier_checkout())] * bool(earlier_checkout())


def chosen_cases(names: Collection[str]) -> list[str]:
    """Return those of the names that $CASES has, or all."""
    return [name for name in names if name in os.environ.get("CASES", " ".join(names)).split()]


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, row by row as the rows are measured."""
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
