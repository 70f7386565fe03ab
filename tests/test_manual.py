"""The manual: its examples and their output, its links, and the pages and the schema that are made from the keys."""

import json
import re
import runpy
import shutil
import subprocess
import sys

import jsonschema
import pytest
import yaml

from icipt2.input.schema import SHIPPED, json_schema
from tests.support import C2, ROOT, command

PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
# An example, and the output that is shown before the next one.
EXAMPLE = re.compile(r"```(yaml|python)\n(.*?)```(?:(?:(?!```(?:yaml|python)).)*?```text\n(.*?)```)?", re.DOTALL)
EXAMPLES = {
    f"{page.stem}-{number}": found for page in PAGES for number, found in enumerate(EXAMPLE.findall(page.read_text()))
}
INPUTS = {path.name: path.read_text() for path in (ROOT / "inputs").glob("*.yaml")}
INPUTS |= {name: text for name, (language, text, _) in EXAMPLES.items() if language == "yaml"}
TASKS = ["tutorial", "fcidump", "molecules", "casscf", "nevpt2", "spectra", "scans", "spectroscopy", "metal-clusters"]


def agree(shown, printed):
    """Another CPU may select a few other CSFs and so draw another sample, which moves the last digits."""
    if not all(re.fullmatch(r"-?\d[\d,]*\.?\d*(e[+-]\d+)?%?,?", word) for word in (shown, printed)):
        return shown == printed or set(shown + printed) == {"-"}
    first, second = (float(word.replace(",", "").rstrip("%")) for word in (shown, printed))
    decimals = len(shown.partition(".")[2])
    if "e" in shown:
        return abs(first - second) <= abs(first) / 2
    if not decimals:
        return abs(first - second) <= 0.03 * abs(first) + ("%" in shown)
    return abs(first - second) <= (3e-5 if decimals >= 6 else 1e-3 * abs(first) + 10 ** (1 - decimals))


def begins_with(printed, shown):
    return len(printed.split()) >= len(shown.split()) and all(map(agree, shown.split(), printed.split()))


def test_an_outdated_line_is_noticed():
    assert begins_with("1B1  -76.24186001  2,880 0.3", "1B1 -76.24186484 2,879")
    for outdated in ("3B1 -76.24186484 2,880", "1B1 -76.24196484 2,880", "1B1 -76.24186484 3,880"):
        assert not begins_with("1B1  -76.24186001  2,880 0.3", outdated)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.long
def test_an_example_prints_what_the_manual_shows(tmp_path, name):
    language, text, shown = EXAMPLES[name]
    shutil.copytree(ROOT / "inputs" / "integrals", tmp_path / "integrals")
    (tmp_path / "example").write_text(text)
    arguments = ["-m", "icipt2", "run", "example"] if language == "yaml" else ["example"]
    done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert "warning" not in done.stderr
    printed = iter(done.stdout.splitlines())
    for line in shown.splitlines():
        assert line.strip() in ("", "...") or any(begins_with(each, line) for each in printed), (line, done.stdout)


@pytest.mark.parametrize("page", TASKS)
def test_each_task_begins_with_an_input_and_its_output(page):
    language, _, shown = EXAMPLES[f"{page}-0"]
    assert language == "yaml"
    assert shown


@pytest.mark.parametrize(("name", "page"), [("water-spectrum.yaml", "spectra-0"), ("n2-curve.yaml", "scans-0")])
def test_a_task_shows_the_input_that_is_shipped(name, page):
    assert INPUTS[name].split("\n", 1)[1] == INPUTS[page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (file, anchor)


def test_the_page_of_keys_and_the_shipped_schema_are_those_of_the_settings():
    page = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]
    expected = (ROOT / "docs" / "keys.md").read_text()
    assert page(json_schema()) == page(json.loads(SHIPPED.read_text())) == expected, "run `make reference`"


def errors_in(text):
    return list(jsonschema.Draft202012Validator(json.loads(SHIPPED.read_text())).iter_errors(yaml.safe_load(text)))


@pytest.mark.parametrize("name", INPUTS)
def test_the_schema_accepts_every_input(name):
    assert not errors_in(INPUTS[name])


@pytest.mark.parametrize(
    "text",
    ["cmn: 0.1", "cmin: 2", "search: slow", "states: [{root: 2}]", "states: {roots: 0}", "pt2: {error: small}"],
)
def test_the_schema_marks_a_mistake(text):
    assert errors_in(text)


def test_a_new_input_names_the_schema(tmp_path):
    command("init", C2, "-o", tmp_path / "input.yaml")
    text = (tmp_path / "input.yaml").read_text()
    assert text.startswith(f"# yaml-language-server: $schema={SHIPPED.as_uri()}\n")
    assert not errors_in(text)
    assert command("schema").stdout == SHIPPED.read_text()
