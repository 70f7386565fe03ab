import pytest
import yaml

from icipt2 import InputError
from icipt2.input.yaml_input import read_input

TEXT = """\
integrals: my files/n2.fcidump
states:
  - multiplicity: 3
    roots: 2
cmin: [2.0e-4, 1.0e-4]
pt2:
  error: 0.00001
memory: 16GiB
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *changes):
        (tmp_path / "job.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_input(tmp_path / "job.yaml", [("--set", change) for change in changes])[0]

    return read


def test_values_and_paths(read, tmp_path, monkeypatch):
    settings = read(TEXT)
    assert (settings.integrals, settings.output) == (tmp_path / "my files" / "n2.fcidump", tmp_path / "job.h5")
    assert (settings.cmin, settings.pt2.error, settings.memory) == ([2e-4, 1e-4], 1e-5, 16 << 30)
    monkeypatch.setenv("HOME", "/home/chemist")
    assert str(read("integrals: ~/n2").integrals) == "/home/chemist/n2"
    assert read("integrals: a\nmemory: 1.5 GB\npt2: no\nthreads: 010").model_dump(
        include={"memory", "pt2", "threads"}
    ) == {
        "memory": 1_500_000_000,
        "pt2": None,
        "threads": 10,
    }


SAME = {
    "exponents": TEXT.replace("2.0e-4", "2e-4").replace("1.0e-4", "1D-4").replace("0.00001", "1.d-5"),
    "scheduler size": TEXT.replace("16GiB", "16G"),
    "spaced size": TEXT.replace("16GiB", "16 gib"),
    "named spin": TEXT.replace(": 3", ": Triplet"),
    "list of one": TEXT.replace("- mult", "  mult"),
    "tabs": TEXT.replace("  - mult", "\t- mult").replace("    roots: ", "\t  roots:\t").replace("  error", "\terror"),
    "a tab for two blanks": TEXT.replace("  ", "\t"),
    "windows": b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n").replace("/", "\\").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "code page": ("# 1.1 Å\n" + TEXT).encode("cp1252"),
    "empty section": TEXT + "orbitals:\nselection:\n  criterion: iCI\n",
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_input(read, form):
    assert read(SAME[form]) == read(TEXT)


def test_the_resolved_document_is_an_input_again(read):
    assert read(yaml.safe_dump(read(TEXT).as_document())) == read(TEXT)


REFUSED = {
    "line 4: states.0.root: unknown key. Did you mean `roots`": TEXT.replace("roots", "root"),
    "line 1: intergals.*`integrals`": TEXT.replace("integrals", "intergals"),
    "line 7: error: .*`pt2.error`": TEXT.replace("  error", "error"),
    "line 9: cmin: this key is repeated, after .*line 5": TEXT + "cmin: 1e-3\n",
    "line 5: cmin: .*smaller than the one before": TEXT.replace("2.0e-4", "5e-5"),
    "line 5: cmin.1: 'nan'": TEXT.replace("1.0e-4", "nan"),
    "line 7: pt2.error: '-1'": TEXT.replace("0.00001", "-1"),
    "line 8: memory: '16'.*unit": TEXT.replace("16GiB", "16"),
    "line 3: states.0.multiplicity: .*singlet": TEXT.replace(": 3", ": tripplet"),
    "line 4: states.0.roots: .*200": TEXT.replace("roots: 2", "roots: 1000000000"),
    "line 9: orbitals: .*section.*`orbitals.kind`": TEXT + "orbitals: natural\n",
    "line 9: orbitals: .*section.*`molecule.orbitals`": TEXT + "orbitals: casscf\n",
    "line 9: spin: unknown key. Write `multiplicity`": TEXT + "spin: 2\n",
    "line 9: orbitals.frozen: .*twice": TEXT + "orbitals: {frozen: [1, 1]}\n",
    "line 6: not valid YAML": TEXT.replace("1.0e-4]", "1.0e-4"),
    "`accuracy` replaces `cmin`": TEXT + "accuracy: 1e-4\n",
    "`accuracy` needs `method: icipt2` with PT2": "integrals: a\naccuracy: 1e-4\npt2: false",
    "`sds.active` replaces": "integrals: a\nmethod: ici\nsds: {active: {electrons: 2, orbitals: 2}}\n"
    "orbitals: {schedule: dynamic}",
    "give either `integrals`": "cmin: 1e-3",
    "this is no input": "",
    "nested deeper": "a: " + "[" * 50_000,
    "aliases expand": "a: &a [*a, *a]",
    "at most 200,000 characters": "#" * 300_000,
    "not a text file": b"\x89HDF\0\0\1",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=f"job.yaml.*{message}"):
        read(REFUSED[message])


def test_overrides(read):
    settings = read(
        TEXT, "pt2.error=0", "cmin=[1e-3,1d-4]", "states.0.roots=3", "orbitals.kind=input", "states.irrep=2"
    )
    assert (settings.pt2.error, settings.cmin, settings.orbitals.kind) == (0, [1e-3, 1e-4], "input")
    assert (settings.states[0].roots, settings.states[0].irrep) == (3, 2)
    for change, message in [
        ("pt2.eror=0", "--set: pt2.eror.*`error`"),
        ("pt2", "KEY=VALUE"),
        ("states.4.roots=1", "1 items"),
    ]:
        with pytest.raises(InputError, match=message):
            read(TEXT, change)
