"""What shared file systems and containers do to a checkpoint."""

import errno
import fcntl
import io
import os
import socket

import pytest

import icipt2
from icipt2.files import hdf5, reading
from icipt2.files.atomic import locked
from icipt2.files.text import open_text
from tests.support import C2, run


@pytest.fixture
def path(tmp_path):
    run(C2, cmin=1e-2, output=tmp_path / "job.h5")
    return tmp_path / "job.h5"


def test_a_replaced_checkpoint_keeps_its_mode(path):
    path.chmod(0o600)
    run(C2, cmin=[1e-2, 1e-3], output=path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("owner", "runs"), [(os.getpid, True), (os.getppid, False)])
def test_without_flock_a_lock_in_our_own_name_is_stale(path, monkeypatch, owner, runs):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    path.with_name("job.h5.lock").write_text(f"{socket.gethostname()} {owner()}\n")
    if runs:
        assert run(C2, cmin=1e-2, output=path).finished
    else:
        with pytest.raises(icipt2.InputError, match="another job"), locked(path):
            pass


@pytest.mark.parametrize("code", [errno.ESTALE, errno.EIO])
@pytest.mark.parametrize("good_reads", [0, 3, 12])
def test_a_failing_read_is_not_taken_for_damage(path, monkeypatch, code, good_reads):
    reads = iter(range(good_reads))

    class Failing(io.FileIO):
        def readinto(self, buffer):
            if next(reads, None) is None:
                raise OSError(code, os.strerror(code))
            return super().readinto(buffer)

    monkeypatch.setattr(hdf5, "WatchedFile", type("Both", (reading.WatchedFile, Failing), {}))
    before = path.read_bytes()
    with pytest.raises(icipt2.Icipt2Error, match=os.strerror(code)) as caught:
        run(C2, cmin=1e-2, output=path)
    assert "fresh" not in str(caught.value)
    assert "damaged" not in str(caught.value)
    assert path.read_bytes() == before


def test_a_failing_read_of_text_is_the_system_s_too():
    with pytest.raises(icipt2.Icipt2Error, match="fault of the file system"), open_text(C2):
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
