"""Files that are replaced whole or not at all, and a lock that dies with its job."""

from __future__ import annotations

import errno
import fcntl
import io
import os
import socket
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import Icipt2Error, InputError

_held: set[Path] = set()  # this process's locks


class PatientFile(io.FileIO):
    """A file that keeps its first write error for later, since HDF5 cannot close a file cleanly after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            done = 0
            while self.failure is None and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, before any work is spent on its contents."""
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(errno.EACCES, "it is read-only or no regular file")
        scratch = _beside(path.resolve(), f".{os.getpid()}.tmp")
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Name a file in a writable folder.") from None


def _inherit_access(descriptor: int, target: Path) -> None:
    """Before anything is written, so that a private file's data are never open to others."""
    with suppress(OSError):  # there is no earlier file, or the file system has no owners
        old = target.stat()
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        os.fchown(descriptor, -1, old.st_gid)


def writing_failed(path: Path, error: OSError) -> Icipt2Error:
    """Return the message for a write that has left the last version whole."""
    return Icipt2Error(
        f"{path} could not be written: {error.strerror or error}. Any earlier version is whole; "
        "free some space or fix the folder, and run again."
    )


@contextmanager
def replacing(path: Path, *, is_shared: bool = False) -> Iterator[io.FileIO]:
    """Yield a file that takes the place of `path` only once it is complete and on disk.

    If it `is_shared`, jobs on other hosts may write it at the same time, where the file system has no locks.
    """
    target = path.resolve()
    scratch = _beside(target, f".{socket.gethostname()}.{os.getpid()}.tmp" if is_shared else ".tmp")
    try:
        with PatientFile(scratch, "w+") as stream:
            _inherit_access(stream.fileno(), target)
            try:
                yield stream
            finally:
                if stream.failure:
                    raise stream.failure
            os.fsync(stream.fileno())
        os.replace(scratch, target)
        with suppress(OSError):  # some file systems cannot sync a folder
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        raise writing_failed(path, error) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def replacing_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Yield a UTF-8 text file that takes the place of `path` only once it is complete."""
    with replacing(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="\n")
        yield text
        text.detach()


def _is_running(owner: str, lock: Path) -> bool:
    """Without file locks, only a job on this host can be checked; one elsewhere is presumed dead.

    In a container every run has the same process number, so ours may be that of an earlier run.
    """
    host, _, process = owner.partition(" ")
    if host != socket.gethostname() or not process.isdecimal():
        return False
    if int(process) == os.getpid():
        return lock in _held
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return error.errno == errno.EPERM
    return True


@contextmanager
def locked(path: Path, patience: float = 0.0) -> Iterator[None]:
    """Hold a file's lock, waiting so many seconds for it. The system drops it however the process ends."""
    check_writable(path)
    deadline = time.monotonic() + patience
    name = _beside(path.resolve(), ".lock")
    while True:
        with open(name, "a+", errors="replace") as lock:
            lock.seek(0)
            owner = lock.read(200).strip()
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                busy = False
            except OSError as error:
                busy = error.errno in (errno.EAGAIN, errno.EACCES) or _is_running(owner, name)
            if busy and time.monotonic() < deadline:
                time.sleep(0.05)
                continue
            if busy:
                raise InputError(
                    f"{path} is in use by another job (host and process: {owner or 'unknown'}). "
                    "Wait for it, or set another `output`."
                )
            if not name.exists() or not os.path.samestat(name.stat(), os.fstat(lock.fileno())):
                continue  # the last holder removed it while we were opening it
            _held.add(name)
            try:
                with suppress(OSError):  # a full disk is reported by the first checkpoint
                    lock.truncate(0)
                    os.write(lock.fileno(), f"{socket.gethostname()} {os.getpid()}\n".encode())
                yield
            finally:
                _held.discard(name)
                name.unlink(missing_ok=True)
            return
