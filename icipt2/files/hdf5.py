"""What checkpoints and the outputs of scans share: the header, checked JSON, and clear messages on damage."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from ..errors import InputError
from ..version import VERSION
from .atomic import replacing
from .reading import WatchedFile, raise_if_system_fault
from .record import FORMAT_VERSION

CHECKPOINT, SCAN = "icipt2 checkpoint", "icipt2 scan"
LIBRARY_VERSIONS = ("v108", "v108")  # the first with checksummed metadata
# Smaller arrays live in their object headers, which have checksums of their own.
COMPACT_BYTES = 32_000
MISTAKEN: dict[str | None, str] = {
    CHECKPOINT: "is the checkpoint of a single run, and not of a scan",
    SCAN: "is the output of a scan, whose checkpoints, which `export` takes, are in the folder *.points beside it",
}


@contextmanager
def writing(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a file of that kind, which replaces any earlier one when it is whole."""
    # Written through a Python file, so HDF5 takes no locks.
    with replacing(path, is_shared=kind == SCAN) as stream, h5py.File(stream, "w", libver=LIBRARY_VERSIONS) as file:
        yield mark(file, kind)


def mark(root: h5py.Group, kind: str) -> h5py.Group:
    """Give a root group the attributes that tell our files apart, and return it."""
    root.attrs.update(format=np.bytes_(kind), format_version=FORMAT_VERSION, program_version=np.bytes_(VERSION))
    return root


def put_array(group: h5py.Group, name: str, array: NDArray[Any]) -> None:
    """Store an array with checksums."""
    if array.nbytes > COMPACT_BYTES:
        rows = max(1, min(len(array), (1 << 20) // array[:1].nbytes))
        chunks = (rows, *(min(size, 1 << 17) for size in array.shape[1:]))
        group.create_dataset(name, data=array, chunks=chunks, fletcher32=True)
    else:
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_layout(h5py.h5d.COMPACT)
        group.create_dataset(name, data=array, dcpl=layout)


@cache
def reader_of(kind: Any) -> TypeAdapter[Any]:
    """Return what turns JSON into objects of that type. Making it takes longer than reading a small file."""
    return TypeAdapter(kind)


def kind_of(file: h5py.File) -> str | None:
    """Return which of our files it is, if any."""
    return next((kind for kind in (CHECKPOINT, SCAN) if np.array_equal(file.attrs.get("format"), kind.encode())), None)


def put_json(group: h5py.Group, name: str, document: Any) -> None:
    """Store a document as text with a checksum."""
    text = json.dumps(document).encode()
    group.create_dataset(name, data=np.bytes_(text)).attrs["crc32"] = zlib.crc32(text)


@contextmanager
def reading(path: Path, *kinds: str) -> Iterator[h5py.File]:
    """Open a file of one of these kinds. Any fault in it, also one met later, becomes a message."""
    cure = "It was left as it is; to run, use another `output`, or replace it with --fresh."
    try:
        stream = WatchedFile(path)
    except OSError as error:
        raise_if_system_fault(path, error)
        raise InputError(f"{path} cannot be opened: {error.strerror}. Give the .h5 file of a run.") from None
    try:
        with stream, h5py.File(stream, "r") as file:
            if (kind := kind_of(file)) not in kinds:
                raise InputError(f"{path} {MISTAKEN.get(kind, 'is an HDF5 file, but no icipt2 checkpoint')}. {cure}")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has checkpoint format {version}, from a newer icipt2; this one reads up to "
                    f"{FORMAT_VERSION}. It was left as it is; upgrade icipt2."
                )
            yield file
        raise_if_system_fault(path, stream.failure)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, SystemError) as error:
        raise_if_system_fault(path, stream.failure or error)
        reason = str(error).splitlines()[0][:120] if str(error) else type(error).__name__
        raise InputError(f"{path} is damaged, or no icipt2 checkpoint ({reason}). {cure}") from None


def json_text(group: h5py.Group, name: str) -> bytes:
    """Return the text of a JSON dataset, once its checksum has been tested."""
    text = bytes(group[name][()])
    if zlib.crc32(text) != group[name].attrs["crc32"]:
        raise ValueError(f"wrong checksum of {name}")
    return text
