"""The output of a scan: its input and its results. Each point's checkpoint is a file of its own."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ..model.scans import ScanResults
from .hdf5 import CHECKPOINT, SCAN, json_text, kind_of, put_json, reader_of, reading, writing


def is_scan(path: Path) -> bool:
    """Return whether an output is that of a scan, and not of a single run."""
    with reading(path, CHECKPOINT, SCAN) as file:
        return kind_of(file) == SCAN


def write_scan(path: Path, template: dict[str, Any], results: ScanResults) -> None:
    """Write a scan's output. `template` is its input with every `$name` still in it."""
    with writing(path, SCAN) as file:
        put_json(file, "input", template)
        put_json(file, "results", results.as_dict())


def read_scan(path: Path) -> tuple[dict[str, Any], ScanResults]:
    """Return the template, and the results as they were when a point last ended."""
    with reading(path, SCAN) as file:
        return json.loads(json_text(file, "input")), reader_of(ScanResults).validate_json(json_text(file, "results"))
