"""Write docs/keys.md and the shipped JSON Schema from the input's settings. `make reference` runs this."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icipt2.input.schema import SHIPPED, json_schema

PAGE = Path(__file__).with_name("keys.md")
HEAD = """\
<!-- Written by `make reference` from icipt2/input/settings.py. Change the text there. -->
# Input keys

Only `integrals` or `molecule` is required. [Commands and files](input.md) gives the conventions, and tells how to have
your editor complete these keys.
"""
# The page that explains each section.
PAGES = {
    "molecule": "molecules.md",
    "molecule.active": "molecules.md#choosing-the-active-space",
    "states": "spectra.md",
    "accuracy": "method.md#extrapolation",
    "selection": "method.md#selection",
    "orbitals": "method.md#orbitals",
    "pt2": "method.md#pt2",
    "dynamic": "nevpt2.md",
    "spin_orbit": "spectroscopy.md",
    "magnetism": "spectroscopy.md#susceptibility-and-magnetization",
    "sds": "sds.md",
    "sds.active": "sds.md",
}


def _forms(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a value's schema, and those of all the forms that it may take."""
    yield node
    for inner in node.get("anyOf", []) + node.get("allOf", []):
        yield from _forms(inner)


def _row(name: str, node: dict[str, Any], section: dict[str, Any]) -> str:
    default = node.get("default")
    shown = "" if default in (None, {}) else f"`{default if isinstance(default, str) else json.dumps(default)}`"
    words = [f"`{word}`" for form in _forms(node) for word in form.get("enum", [])]
    choices = f" One of {', '.join(words)}." if 1 < len(words) <= 5 and name != "order" else ""
    shown = "required" if name in section.get("required", []) else shown
    return f"| `{name}` | {shown} | {node['description']}{choices} |"


def _tables(section: dict[str, Any], path: str, definitions: dict[str, Any]) -> Iterator[str]:
    yield f"## `{path}`\n\n[Explained here]({PAGES[path]}).\n" if path else "## The top level\n"
    yield "| key | default | meaning |\n|---|---|---|"
    yield from (_row(name, node, section) for name, node in section["properties"].items())
    yield ""
    for name, node in section["properties"].items():
        if (inner := f"{path}.{name}".lstrip(".")) in PAGES:
            reference = next(form["$ref"] for form in _forms(node) if "$ref" in form)
            yield from _tables(definitions[reference.rpartition("/")[2]], inner, definitions)


def page(schema: dict[str, Any]) -> str:
    """Return the manual's page of keys, with a table for each section."""
    return "\n".join([HEAD, *_tables(schema, "", schema["$defs"])])


if __name__ == "__main__":
    SHIPPED.write_text(json.dumps(schema := json_schema(), indent=1) + "\n")
    PAGE.write_text(page(schema))
