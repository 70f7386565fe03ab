"""What PySCF raises, warns of or prints reaches the user as one message of ours, or not at all."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

from ..errors import Icipt2Error
from .yaml_input import Origin


@contextmanager
def silenced() -> Iterator[None]:
    """Drop PySCF's advice and warnings. On standard output they would spoil the JSON document."""
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def reported_at(origin: Origin, *key: str) -> Iterator[None]:
    """Turn whatever PySCF raises into an error at a key of `molecule`."""
    try:
        with silenced():
            yield
    except (Icipt2Error, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise origin.error(
            ("molecule", *key), f"PySCF refuses it ({reason}). Check the section against that."
        ) from None
