"""The files that a run reads, which nothing that it writes may replace."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..files.operators import operator_files
from ..input.key_rules import Rule, rule_for
from ..input.scan_input import read_job
from ..input.settings import Settings, flatten


def named_files(settings: Settings) -> list[Path]:
    """Return every file that the settings name, with all of Dice's where they name one."""
    paths = [Path(value) for key, value in flatten(settings.as_document()) if rule_for(key) is Rule.LOCATES]
    if settings.operators:
        paths += [settings.operators, *(path for own in operator_files(settings.operators).values() for path in own)]
    return paths


def is_among(path: Path, files: Iterable[Path]) -> bool:
    """Return whether writing to the path would change one of these files or folders, by whatever link."""
    for other in files:
        with suppress(OSError):
            if path.resolve().is_relative_to(other.resolve()) or path.samefile(other):
                return True
    return False


def is_an_input(path: Path) -> bool:
    """Return whether the file is a valid input. Older checkpoints do not say which one was theirs."""
    try:
        return path.is_file() and bool(read_job(path))
    except InputError:
        return False
