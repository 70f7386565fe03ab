"""An HDF5 file that grows by new versions of its contents, which share the large arrays of the last.

No byte of a version is ever changed. A new one is a group beyond the file's end, with links to the arrays that stay.
Once that is on the disk, one write of the 48-byte superblock makes it the root. So a reader, a copy, a kill and a full
disk all find a whole version, and the file stays plain HDF5.

    superblock | arrays and groups of version 1 | new arrays, and groups of version 2
        |                   ^------------------------------------' ^
        '----------------------------------------------------------'
"""

from __future__ import annotations

import hashlib
import os
import struct
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .atomic import PatientFile, writing_failed
from .hdf5 import LIBRARY_VERSIONS, mark, put_array, writing

# In version 2 of HDF5's superblock: the address of the root group, and the checksum of all that precedes it.
ROOT_AT, CHECKSUM_AT, SUPERBLOCK_BYTES = 36, 44, 48
# A smaller array is written again, which is quicker than to compare it.
LEAST_SHARED_BYTES = 32_000
# A file is written anew if it is smaller than this, or if more than this share of it is superseded.
LEAST_APPENDED_BYTES, MOST_WASTE = 4 << 20, 0.5
WORD = 0xFFFFFFFF


def metadata_checksum(data: bytes) -> int:
    """Return Jenkins's lookup3 hash, with which HDF5 protects its metadata."""

    def turned(word: int, bits: int) -> int:
        return (word << bits | word >> 32 - bits) & WORD

    state = [(0xDEADBEEF + len(data)) & WORD] * 3
    blocks = list(struct.iter_unpack("<3I", data + bytes(-len(data) % 12)))
    for number, block in enumerate(blocks, 1):
        state = [(word + added) & WORD for word, added in zip(state, block, strict=True)]
        for step, bits in enumerate((4, 6, 8, 16, 19, 4) if number < len(blocks) else ()):
            first, second, third = (step + shift for shift in range(3))
            state[first % 3] = (state[first % 3] - state[third % 3]) & WORD ^ turned(state[third % 3], bits)
            state[third % 3] = (state[third % 3] + state[second % 3]) & WORD
    for step, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        changed, other = (step + 2) % 3, (step + 1) % 3
        state[changed] = ((state[changed] ^ state[other]) - turned(state[other], bits)) & WORD
    return state[2]


class _Extension(PatientFile):
    """Lets HDF5 write beyond the file's present end. What it writes before that is only remembered."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self.end = os.fstat(self.fileno()).st_size
        self.withheld: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), self.tell()
        if count := min(max(self.end - start, 0), len(view)):
            self.withheld.append((start, bytes(view[:count])))
            self.seek(start + count)
        return count + super().write(view[count:])

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        for place, data in self.withheld:
            if (first := max(place, start)) < (last := min(place + len(data), start + count)):
                view[first - start : last - start] = data[first - place : last - place]
        return count

    def truncate(self, size: int | None = None) -> int:
        return super().truncate(max(size or 0, self.end))

    def take_root(self, address: int) -> None:
        """Make the group at that address the root, once all that was written is on the disk."""
        os.fsync(self.fileno())
        self.seek(0)
        self.readinto(superblock := bytearray(SUPERBLOCK_BYTES))
        struct.pack_into("<Q", superblock, ROOT_AT, address)
        struct.pack_into("<I", superblock, CHECKSUM_AT, metadata_checksum(bytes(superblock[:CHECKSUM_AT])))
        os.pwrite(self.fileno(), superblock, 0)
        self.end = os.fstat(self.fileno()).st_size
        os.fsync(self.fileno())


@dataclass(frozen=True)
class _Stored:
    """An array in the file. While the `original` lives, it need not be compared by its digest."""

    original: weakref.ref[NDArray[Any]]
    digest: tuple[object, ...]
    size: int


def _digest(array: NDArray[Any]) -> tuple[object, ...]:
    return array.shape, array.dtype, hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _address(item: h5py.Group | h5py.Dataset) -> int:
    return int(h5py.h5o.get_info(item.id).addr)


class Version:
    """The contents that are being written below `root`. Arrays that are put must never change afterwards."""

    def __init__(self, root: h5py.Group, earlier: dict[str, _Stored]) -> None:
        self.root, self.earlier, self.stored = root, earlier, dict[str, _Stored]()
        self.linked: list[int] = []  # the addresses of the last version's arrays that this one has too

    def put(self, group: h5py.Group, **arrays: NDArray[Any] | None) -> None:
        """Store each array that is not None, or link to it if the last version has it in the same place."""
        for name, array in arrays.items():
            if array is None:
                continue
            if array.nbytes >= LEAST_SHARED_BYTES:
                place = f"{group.name}/{name}".removeprefix(self.root.name).lstrip("/")
                known = self.earlier.get(place)
                digest = known.digest if known and known.original() is array else _digest(array)
                self.stored[place] = _Stored(weakref.ref(array), digest, array.nbytes)
                if known and known.digest == digest:
                    group[name] = dataset = group.file[place]
                    self.linked.append(_address(dataset))
                    continue
            put_array(group, name, array)


class GrowingFile:
    """A file that is saved again and again. Its first version replaces whatever was there."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.kind = path, kind
        self._stored: dict[str, _Stored] = {}
        self._stamp: tuple[int, ...] | None = None  # of the file as it was left

    def _present_stamp(self) -> tuple[int, ...] | None:
        """None also for a file with a second name, which is somebody's copy and must not change."""
        with suppress(OSError):
            status = self.path.stat()
            return (status.st_size, status.st_ino, status.st_mtime_ns) if status.st_nlink == 1 else None
        return None

    def _is_worth_extending(self) -> bool:
        if not self._stamp or self._stamp != self._present_stamp():
            return False
        live = sum(each.size for each in self._stored.values())
        return live >= max(LEAST_APPENDED_BYTES, (1 - MOST_WASTE) * self._stamp[0])

    def save(self, fill: Callable[[Version], None]) -> None:
        """Write a version, which takes the place of the last when it is whole."""
        extends, self._stamp = self._is_worth_extending(), None
        try:
            version = self._extended(fill) if extends else None
        except OSError as error:
            raise writing_failed(self.path, error) from None
        if version is None:
            with writing(self.path, self.kind) as root:
                fill(version := Version(root, {}))
        self._stored, self._stamp = version.stored, self._present_stamp()

    def _extended(self, fill: Callable[[Version], None]) -> Version | None:
        """Return the new version; or None, with the file as it was, if HDF5 has put any of it among the old bytes."""
        with _Extension(self.path) as stream:
            try:
                # A further link may free space in the old root. HDF5 forgets that when it closes the file.
                with h5py.File(stream, "r+", libver=LIBRARY_VERSIONS) as file:
                    address = _address(file.create_group("next"))
                n_before = len(stream.withheld)
                with h5py.File(stream, "r+", libver=LIBRARY_VERSIONS) as file:
                    fill(version := Version(mark(file["next"], self.kind), self._stored))
                # The superblock and the counts of links are all that may have changed.
                changed = {place for place, _ in stream.withheld[n_before:]}
                if stream.failure or address < stream.end or not changed <= {0, *version.linked}:
                    return None
                stream.take_root(address)
                return version
            finally:
                stream.truncate()
                if stream.failure:
                    raise stream.failure
