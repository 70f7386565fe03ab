"""Versions of a file that share their arrays: what a reader, a copy, a kill and a full disk find."""

import errno
import io
import os
import struct

import h5py
import numpy as np
import pytest

import icipt2
from icipt2.files import appending
from icipt2.files.appending import GrowingFile, metadata_checksum
from icipt2.files.checkpoint import read_checkpoint
from icipt2.files.hdf5 import CHECKPOINT
from icipt2.workflow import recorder
from tests.support import H2O_DZ, assert_close, energies, run

STEPS = [np.random.default_rng(seed).random(30_000) for seed in range(4)]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(appending, "LEAST_APPENDED_BYTES", 0)
    return GrowingFile(tmp_path / "job.h5", CHECKPOINT)


def save(file, arrays):
    def fill(version):
        for number in range(min(len(arrays) + 5, 8)):  # with a ninth link, HDF5 gives up a group's first storage
            version.root.create_group(f"other {number}")
        version.root.attrs["count"] = len(arrays)
        for number, array in enumerate(arrays):
            version.put(version.root.create_group(f"steps/{number}"), values=array, first=array[:3])

    file.save(fill)


def loaded(source):
    with h5py.File(source, "r") as opened:
        assert "next" not in opened
        opened.visititems(lambda *_: None)
        return [opened[f"steps/{number}/values"][()] for number in range(opened.attrs["count"])]


def test_the_checksum_is_that_of_hdf5(file):
    save(file, STEPS[:1])
    head = file.path.read_bytes()[:48]
    assert struct.unpack("<I", head[44:]) == (metadata_checksum(head[:44]),)
    assert metadata_checksum(b"Four score and seven years ago") == 0x17770551


def test_each_array_is_written_once_and_no_earlier_byte_changes(file):
    save(file, STEPS[:1])
    for count in (2, 3, 4):
        before = file.path.read_bytes()
        with h5py.File(file.path, "r", locking=False) as reader:
            save(file, [step.copy() for step in STEPS[:count]])
            assert_close(reader[f"steps/{count - 2}/values"][()], STEPS[count - 2], 0)
        after = file.path.read_bytes()
        assert after[48 : len(before)] == before[48:]
        assert len(after) - len(before) < 1.1 * STEPS[0].nbytes
        assert_close(loaded(file.path), STEPS[:count], 0)
        # What a kill at any moment before the superblock's write leaves.
        for end in np.random.default_rng(count).integers(len(before), len(after) + 1, 5):
            assert_close(loaded(io.BytesIO(before + after[len(before) : end])), STEPS[: count - 1], 0)
    with h5py.File(file.path, "r+") as edited:
        del edited["steps/3"]
        edited.attrs["count"] = 3
    assert_close(loaded(file.path), STEPS[:3], 0)


def test_superseded_arrays_do_not_pile_up(file):
    for step in STEPS * 3:
        save(file, [STEPS[0], step + 1])
        assert_close(loaded(file.path), [STEPS[0], step + 1], 0)
        assert file.path.stat().st_size < 6 * step.nbytes


@pytest.mark.parametrize("room", [0, 1000, 100_000])
def test_a_full_disk_leaves_the_last_version(file, monkeypatch, room):
    save(file, STEPS[:2])
    before = file.path.read_bytes()

    class Full(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > len(before) + room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data)

    with monkeypatch.context() as patch:
        patch.setattr(appending, "_Extension", type("Both", (appending._Extension, Full), {}))
        with pytest.raises(icipt2.Icipt2Error, match="No space left"):
            save(file, STEPS[:3])
    assert file.path.read_bytes() == before
    save(file, STEPS)
    assert_close(loaded(file.path), STEPS, 0)


def test_a_version_that_would_need_old_bytes_is_written_anew(file):
    def fill(version):
        if version.earlier:
            del version.root.file["steps"]
        version.root.attrs["count"] = 1
        version.put(version.root.create_group("steps/0"), values=STEPS[2])

    save(file, STEPS[:2])
    file.save(fill)
    assert_close(loaded(file.path), STEPS[2:3], 0)


def test_a_file_that_others_have_linked_or_removed_is_written_anew(file):
    save(file, STEPS[:1])
    os.link(file.path, copy := file.path.with_name("copy.h5"))
    save(file, STEPS[:2])
    assert len(loaded(copy)) == 1
    file.path.unlink()
    save(file, STEPS[:3])
    assert_close(loaded(file.path), STEPS[:3], 0)


@pytest.mark.long
def test_a_run_s_extended_checkpoint_is_whole_and_continues(file, monkeypatch):
    monkeypatch.setattr(appending, "MOST_WASTE", 1.0)
    monkeypatch.setattr(recorder, "SAVING_SHARE", np.inf)
    extended, versions = GrowingFile._extended, []

    def checked(self, fill):
        versions.append(extended(self, fill))
        read_checkpoint(self.path)
        return versions[-1]

    monkeypatch.setattr(GrowingFile, "_extended", checked)
    settings = {"cmin": [3e-4, 2e-4, 1.5e-4], "pt2": False}
    first = run(H2O_DZ, **settings | {"cmin": settings["cmin"][:2]}, output=file.path)
    assert icipt2.load(file.path) == first
    assert all(versions)
    assert any(version.linked for version in versions)
    assert len(read_checkpoint(file.path).entries[0].steps) == 2
    assert_close(energies(run(H2O_DZ, **settings, output=file.path)), energies(run(H2O_DZ, **settings)), 1e-8)
