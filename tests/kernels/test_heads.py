"""The kernels share one namespace, so no compiler checks what a file says it uses."""

import re

import pytest

from tests.support import ROOT

FOLDER = ROOT / "cython_ext"
FILES = [FOLDER / name for name in re.findall(r'include "(.*)"', (FOLDER / "kernels.pxi").read_text())]
DEFINITION = re.compile(
    r"^(?:c?def (?:class|struct|cppclass) (\w+)|c?def [^(\n=\[:]*?(\w+) ?[(\[=]|    ([A-Z_]+) = |([A-Z_]+) = )", re.M
)


def code_of(path):
    return re.sub(r'(?s)""".*?"""|#[^\n]*|"[^"\n]*"', "", path.read_text())


def defined_in(path):
    return {"".join(groups) for groups in DEFINITION.findall(code_of(path))}


def used_by(path):
    """The other files whose names it has, other than as attributes or names of its own variables."""
    code = code_of(path)
    names = set(re.findall(r"(?<![.\w])(?:[A-Z]\w+|\w+(?=\())", re.sub(r"def [^(\n]*\(", "(", code))) - defined_in(path)
    return [other for other in FILES if names & defined_in(other)]


def listed(path, label):
    return re.findall(r"\w+", re.search(rf"^# {label}: (.*(?:\n#   .*)*)", path.read_text(), re.M)[1])


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_file_says_what_it_uses_and_provides(path):
    assert listed(path, "Uses") == ([other.stem for other in used_by(path)] or ["nothing"])
    assert all(FILES.index(other) < FILES.index(path) for other in used_by(path))
    assert set(listed(path, "Provides")) <= defined_in(path)
