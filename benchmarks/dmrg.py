"""Running block2's scripts, on integrals and wave functions that a run exports."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from .harness import ICIPT2, RESULTS, Measured, measure


def export(name: str, option: str, checkpoint: str = "input.h5") -> Path:
    (path := RESULTS / name / f"final.{option}").unlink(missing_ok=True)
    measure([*ICIPT2, "export", path.with_name(checkpoint), f"--{option}", path], path.parent / "export")
    return path


def run_dmrg(name: str, *arguments: str | Path, script: str = "dmrg_script.py") -> Measured:
    python = os.environ.get("BLOCK2_PYTHON", sys.executable)
    return measure([python, Path(__file__).with_name(script), *arguments], RESULTS / name)
