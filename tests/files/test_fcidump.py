import bz2
import contextlib
import gzip
import json
import lzma
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icipt2 import InputError
from icipt2.errors import OutOfMemory
from icipt2.files.fcidump import read_fcidump
from tests.support import C2, SHARED, assert_close, energies, needs_shared, run

HEADER = " &FCI NORB=3,NELEC=2,MS2=0,\n  ORBSYM=1,1,2,\n  ISYM=1,\n &END\n"
LINES = """\
0.7 1 1 1 1
0.01 2 1 1 1
0.15 2 1 2 1
0.6 2 2 1 1
0.65 2 2 2 2
0.12 3 1 3 1
0.02 3 2 3 1
0.5 3 3 1 1
0.45 3 3 2 2
0.55 3 3 3 3
-1.2 1 1 0 0
-0.05 2 1 0 0
-0.5 2 2 0 0
-0.3 3 3 0 0
0.8 0 0 0 0
"""
TEXT = HEADER + LINES


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "FCIDUMP").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_fcidump(tmp_path / "FCIDUMP", **options)

    return read


def test_values_against_pyscf(tmp_path):
    from pyscf.tools import fcidump

    (tmp_path / "c2").write_bytes(gzip.decompress(C2.read_bytes()))
    expected, found = fcidump.read(str(tmp_path / "c2"), verbose=False), read_fcidump(C2).integrals
    assert found.core_energy == expected["ECORE"]
    assert_close(found.one_electron, expected["H1"], 0)
    assert_close(found.two_electron, expected["H2"], 0)


SAME = {
    "slash": "&fci norb = 3 nelec = 2 ms2 = 0 orbsym = 2*1 2 isym = 1 /\n" + LINES,
    "dollars": "$FCI NORB=3,NELEC=2,ORBSYM=1,\n1,\n2 ISYM=1 $END\n" + LINES,
    "bare dollar": "$FCI NORB=3,NELEC=2,ORBSYM=1,1,2,ISYM=1\n$\n" + LINES,
    "comments": "! title / with &END\n&FCI ! NORB=9\nNORB =3,\n!UHF=T\nNELEC=2 ORBSYM=1,1,2 ISYM=1\n/\n\n" + LINES,
    "unknown keys": TEXT.replace("ISYM", "UHF=.FALSE. IUHF=0 SYMLZ=0,0,0 NAME='a/b!' TOL=1.0E-9 ISYM"),
    "subscripts": TEXT.replace("ORBSYM=1,1,2", "ORBSYM(1)=1,1 ORBSYM(3)=2"),
    "no NORB": TEXT.replace("NORB=3,", ""),
    "from zero": TEXT.replace("1,1,2,", "0,0,1,"),
    "linear ids": TEXT.replace("1,1,2,", "0,10,11,"),
    "exponents": TEXT.replace("0.7 ", "0.07D+01 ").replace("0.6 ", "6.0-001 ").replace("0.8 ", "+8.0q-1 "),
    "tabs and commas": HEADER + LINES.replace(" 1 ", "\t1,"),
    "any order": HEADER + "".join(sorted(LINES.splitlines(keepends=True))),
    "other triangle": HEADER + re.sub(r"(\d) (\d) ([1-9]) (\d)\n", r"\4 \3 \2 \1\n", LINES).replace("2 1 0", "1 2 0"),
    "repeats and orbital energies": HEADER + "-0.6 1 0 0 0\n0.02 3 1 3 2\n" + LINES * 2,
    "no last newline": TEXT.rstrip(),
    "windows": b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": TEXT.replace("\n", "\r"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "code page": ("! Müller\n" + TEXT).encode("cp1252"),
    "pasted": TEXT.replace("-", "\u2212").replace(" ", "\u00a0"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_file(read, form):
    expected, found = read(TEXT), read(SAME[form])
    assert found.integrals.digest() == expected.integrals.digest()
    assert (list(found.integrals.irreps), found.electrons, found.irrep) == ([0, 0, 1], 2, 0)


REFUSED = {
    "unrestricted.*IUHF": TEXT.replace("ISYM", "IUHF=1,ISYM"),
    "line 3.*unrestricted": TEXT.replace("ISYM", "uhf=.true. ISYM"),
    "non-Hermitian": TEXT.replace("ISYM", "ST=1 ISYM"),
    "Lz": TEXT.replace("ISYM", "SYMLZ=0,1,-1 ISYM"),
    "line 5.*complex": TEXT.replace("0.7 ", "(0.7, 0.0) "),
    "line 5.*decimal commas": TEXT.replace("0.7 ", "0,7 "),
    "line 20.*conflicts": TEXT + "0.05 1 2 0 0\n",
    "line 20.*four-fold": TEXT + "0.03 2 3 3 1\n",
    "line 20.*earlier line": TEXT + "0.0 0 0 0 0\n",
    "four-fold symmetry of complex": HEADER + "0.02 2 3 1 3\n" + LINES,
    "line 8.*NaN": TEXT.replace("0.6 ", "NaN "),
    "line 8.*no number": TEXT.replace("0.6 ", "****** "),
    "line 14.*exceeds NORB": TEXT.replace("3 3 3 3", "4 3 3 3"),
    "line 14.*whole number": TEXT.replace("3 3 3 3", "3 -3 3 3"),
    "line 14.*none of": TEXT.replace("3 3 3 3", "3 3 3 0"),
    "line 2.*contradicts.*symmetry: false": TEXT.replace("1,1,2,", "1,2,2,"),
    "2 labels for 3": TEXT.replace("1,1,2,", "1,2,"),
    "neither": TEXT.replace("1,1,2,", "1,1,9,"),
    "ISYM=12": TEXT.replace("ISYM=1", "ISYM=12"),
    "given again": TEXT.replace("ISYM", "NORB=4 ISYM"),
    "no whole number": TEXT.replace("NELEC=2", "NELEC=two"),
    "limit of 1 to 512": TEXT.replace("NORB=3", "NORB=999999999"),
    "over 10,000": TEXT.replace("1,1,2,", "999999999999*1"),
    "no NORB": "&FCI NELEC=2 /\n" + LINES,
    "never ends": TEXT.replace("&END", ""),
    "no &FCI": "",
    "compressed file was cut short": gzip.compress(TEXT.encode())[:-12],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=f"FCIDUMP.*{message}"):
        read(REFUSED[message])


def test_a_cut_anywhere_is_noticed(read):
    before_core = TEXT.index("0.8 0")
    for length in range(len(TEXT) - 1):
        if length in (before_core - 1, before_core):
            assert "no core energy" in read(TEXT[:length]).warnings[0]
        else:
            with pytest.raises(InputError):
                read(TEXT[:length])


def test_wrong_labels_can_be_ignored_and_large_files_are_refused_unread(read):
    assert not read(TEXT.replace("1,1,2,", "1,2,2,"), symmetry=False).integrals.irreps.any()
    with pytest.raises(OutOfMemory, match="400 orbitals"):
        read("&FCI NORB=400 /\n", memory=1 << 30)


def test_a_hubbard_dimer_with_a_bare_header(tmp_path):
    (tmp_path / "dimer").write_text("&FCI NORB=2 NELEC=0 /\n4 1 1 1 1\n4 2 2 2 2\n-1 1 2 0 0\n")
    with pytest.raises(InputError, match="Set `electrons`"):
        run(tmp_path / "dimer")
    assert_close(energies(run(tmp_path / "dimer", electrons=2, cmin=1e-6)), 2 - np.sqrt(8), 1e-12)


def test_irreps_keep_the_files_numbering(tmp_path):
    (tmp_path / "molpro").write_text(TEXT)
    (tmp_path / "pyscf").write_text(SAME["from zero"])
    molpro, pyscf = (
        run(tmp_path / name, states=[{}, {"irrep": label}]) for name, label in [("molpro", 2), ("pyscf", 1)]
    )
    assert [state.irrep for state in molpro.states + pyscf.states] == [1, 2, 0, 1]
    assert_close(energies(molpro), energies(pyscf), 1e-12)


@pytest.mark.long
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(TEXT)),
            st.integers(0, 4),
            st.binary(max_size=4) | st.sampled_from([b"9" * 30, b"*", b"=", b"\n"]),
        ),
        max_size=4,
    )
)
@settings(max_examples=400)
def test_damaged_files_are_read_or_refused(tmp_path_factory, edits):
    content = TEXT.encode()
    for at, removed, inserted in edits:
        content = content[:at] + inserted + content[at + removed :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    with contextlib.suppress(InputError, OutOfMemory):
        integrals = read_fcidump(path, memory=1 << 24).integrals
        assert np.isfinite(integrals.two_electron).all()
        assert_close(integrals.one_electron, integrals.one_electron.T, 0)


MANIFEST = SHARED / "fcidumps" / "manifest.json"


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize(
    "entry", json.loads(MANIFEST.read_text()) if MANIFEST.exists() else [], ids=lambda entry: entry["file"]
)
def test_files_of_other_programs(entry):
    path = MANIFEST.with_name(entry["file"])
    if entry["verdict"] == "refuse":
        with pytest.raises(InputError, match=r"unrestricted|complex|four-fold|ORBSYM"):
            run(path)
    elif entry["fci_energy"] is None:
        from tests.reference.determinants import hamiltonian

        determinant = hamiltonian(["22222uu" + "0" * 17], read_fcidump(path).integrals)
        assert_close(determinant, entry["reference_energy"]["value"], 1e-8)
    else:
        results = run(path, cmin=1e-9, pt2=False, electrons=4 if entry["verdict"] == "read-with-override" else None)
        assert_close(energies(results), entry["fci_energy"], 1e-8)
        assert any("irrep 4 looks lower" in warning for warning in results.warnings) == ("other_energy" in entry)
