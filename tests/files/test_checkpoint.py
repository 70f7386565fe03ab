import errno
import fcntl
import json
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest

import icipt2
from icipt2 import InputError
from icipt2.files.atomic import locked
from icipt2.files.checkpoint import read_checkpoint, write_checkpoint
from icipt2.files.record import FORMAT_VERSION
from icipt2.workflow.summary import summarize
from tests.reference import determinants as twin
from tests.support import C2, C2_ROOTS, H2O, ROOT, assert_close, command, energies, run, write_input

VERSIONS = range(1, FORMAT_VERSION + 1)


def test_plain_h5py_reads_the_documented_layout(tmp_path):
    from icipt2.files.fcidump import read_fcidump

    results = run(C2, cmin=[5e-2, 3e-2, 2e-2], output=tmp_path / "job.h5")
    with h5py.File(tmp_path / "job.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        assert json.loads(file["input"][()])["selection"]["criterion"] == "ici"
        assert file["states/0/extrapolation"][0, 0] == results.states[0].extrapolation.energy
        step, csfs = file["states/0/steps/2"], []
        for (occupied, doubly), start, end in zip(
            step["configurations"][()].tolist(), step["offsets"], step["offsets"][1:], strict=False
        ):
            for path in step["paths"][start:end].tolist():
                downs = iter(f"{path:032b}"[::-1])
                csfs.append(
                    "".join(
                        "2" if doubly >> p & 1 else "ud"[int(next(downs))] if occupied >> p & 1 else "0"
                        for p in range(10)
                    )
                )
        vector = step["coefficients"][0]
        assert_close(vector @ twin.hamiltonian(csfs, read_fcidump(C2).integrals) @ vector, step["e_var"][0], 1e-10)
        assert step["e_total"][0] == results.states[0].steps[2].e_total
    assert icipt2.load(tmp_path / "job.h5") == results


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: found.update(
                {name: (dict(item.attrs), np.array(item) if hasattr(item, "shape") else None)}
            )
        )
    return found


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("stage", ["orbitals", "ladder"])
def test_released_formats_open_whole_and_continue(tmp_path, version, stage):
    """These files were stopped in the orbital search and in a selection round of the second state."""
    old = ROOT / "tests" / "data" / f"format-{version}-{stage}.h5"
    record, stored = read_checkpoint(old), icipt2.load(old)
    assert len(stored.states) == (2 if stage == "orbitals" else 3)
    assert record.entries[1].trials if stage == "orbitals" else record.entries[1].round.count
    # Fitting again rounds differently on another CPU, so the bitwise comparison uses the stored fits.
    fits = [
        [[state.extrapolation.energy, state.extrapolation.error] for state in results.states if state.extrapolation]
        for results in (summarize(record), stored)
    ]
    assert_close(*fits, 1e-12)
    write_checkpoint(tmp_path / "job.h5", record, stored)
    before, after = contents(old), contents(tmp_path / "job.h5")
    np.testing.assert_equal(
        {name: after[name] for name in before if name != "results"},
        {name: before[name] for name in before if name != "results"},
    )
    shutil.copy(old, tmp_path / "job.h5")
    settings = record.settings | {
        "integrals": C2,
        "output": tmp_path / "job.h5",
        "cmin": [*record.settings["cmin"], 1e-9],
    }
    results = icipt2.run(settings)
    assert results.states[0].steps[:3] == stored.states[0].steps
    assert_close(energies(results)[:, -1], [*C2_ROOTS[1, 1][:2], C2_ROOTS[3, 2][0]], 1e-8)


def test_a_stopped_spectrum_and_a_scan_of_format_5_continue(tmp_path):
    shutil.copy(ROOT / "tests" / "data" / "format-5-spectrum.h5", output := tmp_path / "job.h5")
    record = read_checkpoint(output)
    assert [(entry.irrep, entry.n_roots, len(entry.steps)) for entry in record.entries] == [(0, 1, 1), (1, 1, 0)]
    results = icipt2.run(record.settings | {"integrals": C2, "output": output, "cmin": [0.03, 0.02, 1e-9]})
    assert [state.term for state in results.states] == ["1Sigma_g+", "1Pi_u", "1Pi_u"]
    assert_close(results.states[0].steps[-1].e_total, C2_ROOTS[1, 1][0], 1e-8)
    shutil.copy(ROOT / "tests" / "data" / "format-5-scan.h5", output)
    stored = icipt2.load(output)
    assert [point.is_finished for point in stored.points] == [True, False]
    found = icipt2.run(
        {"scan": {"n": [12, 10]}, "integrals": C2, "electrons": "$n", "cmin": 0.03, "output": output}, point=1
    )
    assert found.finished
    assert found.points[0].results == stored.points[0].results


def test_a_stopped_nevpt2_of_format_6_continues(tmp_path):
    shutil.copy(ROOT / "tests" / "data" / "format-6-nevpt2.h5", output := tmp_path / "job.h5")
    record = read_checkpoint(output)
    assert record.casscf.start.shape == (18, 6)
    assert record.entries[0].steps[0].unfinished_dynamic
    continued, unbroken = (icipt2.run(record.settings | {"output": output}, fresh=fresh) for fresh in (False, True))
    assert_close(continued.states[0].dynamic.total, unbroken.states[0].dynamic.total, 1e-7)


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1


SPOILERS = {
    "newer icipt2": newer,
    "damaged": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "no icipt2 checkpoint": lambda path: h5py.File(path, "w").close(),
    "damaged, or no": lambda path: path.write_text("my notes"),
}


@pytest.mark.parametrize("message", SPOILERS)
def test_unusable_files_are_left_untouched(tmp_path, message):
    output = tmp_path / "job.h5"
    run(C2, cmin=0.1, output=output)
    SPOILERS[message](output)
    before = output.read_bytes()
    for attempt in (lambda: run(C2, cmin=0.1, output=output), lambda: icipt2.load(output)):
        with pytest.raises(InputError, match=message):
            attempt()
    assert output.read_bytes() == before


def test_a_flipped_bit_is_caught_or_harmless(tmp_path):
    output = tmp_path / "job.h5"
    run(H2O, cmin=2e-5, output=output, pt2=False)
    whole, expected, caught = output.read_bytes(), read_checkpoint(output), 0
    for at in np.random.default_rng(0).integers(len(whole), size=60):
        output.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            found = read_checkpoint(output)
        except InputError:
            caught += 1
        else:
            assert summarize(found) == summarize(expected)
            assert_close(*(record.entries[0].steps[0].wave.coefficients for record in (found, expected)), 0)
    assert caught > 40


@pytest.mark.long
def test_a_failed_write_keeps_the_last_checkpoint(tmp_path):
    command("run", write_input(tmp_path, H2O, cmin=1e-2, orbitals={"kind": "input"}))
    size = (tmp_path / "job.h5").stat().st_size

    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size + 5000, size + 5000))

    failed = command("run", tmp_path / "job.yaml", "--set", "cmin=[1e-2, 5e-5]", status=1, preexec_fn=limit_file_size)
    assert "could not be written" in failed.stderr
    assert len(icipt2.load(tmp_path / "job.h5").states[0].steps) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.h5", "job.yaml"]


def test_an_unusable_output_is_found_before_the_integrals_are_read(tmp_path):
    for output in (tmp_path / "missing" / "job.h5", tmp_path):
        with pytest.raises(InputError, match="cannot be written"):
            run(tmp_path / "no such file", output=output)
    with pytest.raises(InputError, match="one of this run's inputs"):
        icipt2.run({"integrals": tmp_path / "FCIDUMP", "output": tmp_path / "FCIDUMP"}, fresh=True)


@pytest.mark.long
def test_a_second_job_is_refused_while_show_works(tmp_path):
    path = write_input(tmp_path)
    command("run", path)
    with locked(tmp_path / "job.h5"):
        assert "in use by another job" in command("run", path, "--fresh", status=2).stderr
        with h5py.File(tmp_path / "job.h5", "r"):
            assert "Extrapolated" in command("show", tmp_path / "job.h5").stdout


def test_without_file_locks_the_owner_is_checked(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with locked(tmp_path / "job.h5"):
        host = (tmp_path / "job.h5.lock").read_text().split()[0]
        with pytest.raises(InputError, match="in use"), locked(tmp_path / "job.h5"):
            pass
    (tmp_path / "job.h5.lock").write_text(f"{host} 99999999\n")
    assert run(C2, cmin=0.1, output=tmp_path / "job.h5").finished


def is_part_of(old, new):
    """A later format may add fields to a document."""
    return all(is_part_of(old[key], new[key]) for key in old) if isinstance(old, dict) else old == new


def test_format_3_keeps_casscf_and_what_follows_the_ladders(tmp_path):
    """The same run of OH: stopped in CASSCF, and finished."""
    stopped, finished = (ROOT / "tests" / "data" / f"format-3-{stage}.h5" for stage in ("casscf", "finished"))
    for old in (stopped, finished):
        write_checkpoint(tmp_path / "job.h5", read_checkpoint(old), icipt2.load(old))
        before, after = contents(old), contents(tmp_path / "job.h5")
        assert before.keys() == after.keys()
        for name in before.keys() - {"results"}:
            if "crc32" in before[name][0]:
                assert is_part_of(*(json.loads(each[name][1].item()) for each in (before, after))), name
            else:
                np.testing.assert_equal(after[name], before[name])
    shutil.copy(stopped, tmp_path / "job.h5")
    found = icipt2.run(read_checkpoint(stopped).settings | {"output": tmp_path / "job.h5"})
    for results in (found, summarize(read_checkpoint(finished))):
        for field in (lambda own: [state.dynamic.total for state in own.states], lambda own: own.spin_orbit.g):
            assert_close(field(results), field(icipt2.load(finished)), 1e-5)
