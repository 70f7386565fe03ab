"""Telling a file that is damaged from a file system that fails to deliver it."""

from __future__ import annotations

import errno
import io
from pathlib import Path
from typing import Any

from ..errors import Icipt2Error

SYSTEM_FAULTS = {errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN, errno.ESHUTDOWN}


class WatchedFile(io.FileIO):
    """A file that keeps its first read error, which HDF5 would pass on as damage."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int | None:
        try:
            return super().readinto(buffer)
        except OSError as error:
            self.failure = self.failure or error
            raise


def raise_if_system_fault(path: Path, error: BaseException | None) -> None:
    """Raise a message of its own if an error came from the file system, and not from the file's contents."""
    if isinstance(error, OSError) and error.errno in SYSTEM_FAULTS:
        raise Icipt2Error(
            f"{path} could not be read: {error.strerror}. That is a fault of the file system, and the file may well "
            "be whole. Keep it, and run again once the file system answers."
        ) from None
