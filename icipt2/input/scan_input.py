"""`scan`: one input for several points, which differ by the values that are put in for each `$name`."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.scans import Point, Value
from .settings import Settings
from .yaml_input import Key, Origin, read_document, validated

MAX_POINTS = 1000
NAME = "[A-Za-z_][A-Za-z0-9_]*"
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?"


@dataclass(frozen=True)
class Scan:
    """The points of a scan. Each has its settings, and the `texts` that stand for each `$name`.

    `template` is the input without `scan` and `output`.
    """

    template: dict[str, Any]
    texts: list[dict[str, str]]
    settings: list[Settings]
    output: Path | None

    def point(self, number: int, output: Path) -> Point:
        """Return a point without results. Its checkpoint is named by its values, so that others can be added."""
        values = {name: _value(text) for name, text in self.texts[number].items()}
        readable = re.sub(
            r"[^A-Za-z0-9.+-]+", "_", "_".join(f"{name}_{_canonical(value)}" for name, value in sorted(values.items()))
        )
        digest = hashlib.sha256(_identity(self.texts[number]).encode()).hexdigest()[:8]
        return Point(values, f"{output.stem}.points/{readable[:60]}-{digest}.h5")


def read_job(
    source: Path | Mapping[str, Any], overrides: Sequence[tuple[str, str]] = ()
) -> tuple[Settings | Scan, Origin]:
    """Return a single calculation's settings, or a scan with those of all its points."""
    document, origin = read_document(source, overrides)
    if (section := document.pop("scan", None)) is None:
        return validated(document, origin), origin
    texts, output = _points(section, origin), document.pop("output", None)
    if isinstance(output, str) and any(re.search(rf"\$\{{?{name}\b", output) for name in texts[0]):
        raise origin.error(("output",), "a scan has one output for all its points. Remove the `$name` from it.")
    template = json.loads(json.dumps(document, default=_plain, skipkeys=True))
    if not re.search(r"\$\{?(" + "|".join(texts[0]) + r")\b", json.dumps(template)):
        name = next(iter(texts[0]))
        raise origin.error(("scan",), f"no value of the input has ${name} in it, so all points are the same. Use it.")
    settings = [settings_at(template | {"output": output}, own, origin) for own in texts]
    return Scan(template, texts, settings, settings[0].output), origin


def _plain(value: Any) -> Any:
    """Return what JSON can hold of a path or an array in a mapping from Python."""
    return value.tolist() if hasattr(value, "tolist") else dict(value) if isinstance(value, Mapping) else str(value)


def settings_at(template: dict[str, Any], texts: dict[str, str], origin: Origin) -> Settings:
    """Return the settings of one point."""
    document = {key: own if key == "output" else _filled(own, texts, (key,), origin) for key, own in template.items()}
    try:
        return validated(document, origin)
    except InputError as error:
        raise InputError(f"{error} This is at the point with {Point(dict(texts), '').label}.") from None


def _filled(value: Any, texts: dict[str, str], key: Key, origin: Origin) -> Any:
    """Values go in after the YAML has been read and in one pass, so nothing in them is interpreted."""
    if isinstance(value, dict):
        return {name: _filled(own, texts, (*key, name), origin) for name, own in value.items()}
    if isinstance(value, list):
        return [_filled(own, texts, (*key, at), origin) for at, own in enumerate(value)]

    def text_for(found: re.Match[str]) -> str:
        if (name := found[1] or found[2]) and name not in texts:
            raise origin.error(
                key,
                f"`scan` has no name {name}, only {', '.join(texts)}. Write ${{name}} where letters follow a name, "
                "and $$ for a dollar sign.",
            )
        return texts[name] if name else "$"

    return re.sub(rf"\$(?:({NAME})|\{{({NAME})\}}|\$)", text_for, value) if isinstance(value, str) else value


def _points(section: Any, origin: Origin) -> list[dict[str, str]]:
    if not isinstance(section, Mapping) or not section or {"from", "to"} <= set(section):
        raise origin.error(
            ("scan",), "give each name its values: {r: [1.0, 1.1]} or {r: {from: 1, to: 2, points: 11}}."
        )
    columns = {str(name): _texts(values, ("scan", str(name)), origin) for name, values in section.items()}
    if len({len(texts) for texts in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {len(texts)}" for name, texts in columns.items())
        raise origin.error(("scan",), f"the names advance together, but {counts} values. Give each as many.")
    points = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    identities = list(map(_identity, points))
    for number, identity in enumerate(identities):
        if identities.index(identity) < number:
            raise origin.error(("scan",), f"points {identities.index(identity)} and {number} are the same. Remove one.")
    return points


def _texts(values: Any, key: Key, origin: Origin) -> list[str]:
    if not re.fullmatch(NAME, str(key[-1])):
        raise origin.error(key, "a name has letters, digits and _, and begins with no digit. Rename it.")
    if isinstance(values, Mapping):
        return _evenly_spaced(values, key, origin)
    values = values.tolist() if hasattr(values, "tolist") else values
    listed = list(values) if isinstance(values, list | tuple | range) else [values]
    if not 0 < len(listed) <= MAX_POINTS or any(
        each is None or isinstance(each, list | tuple | dict) for each in listed
    ):
        raise origin.error(key, f"list 1 to {MAX_POINTS} numbers or texts, or give `from`, `to` and `points`.")
    return list(map(str, listed))


def _evenly_spaced(values: Mapping[str, Any], key: Key, origin: Origin) -> list[str]:
    first, last, count = (_value(str(values.get(name))) for name in ("from", "to", "points"))
    if len(values) != 3 or isinstance(first, str) or isinstance(last, str) or not isinstance(count, int):
        raise origin.error(key, "give the numbers `from` and `to`, and the whole number `points`; or list the values.")
    if not 2 <= count <= MAX_POINTS:
        raise origin.error((*key, "points"), f"{count} cannot be used. Give 2 to {MAX_POINTS}.")
    return [f"{round(first + (last - first) * at / (count - 1), 14) + 0.0:.12g}" for at in range(count)]


def _value(text: str) -> Value:
    """Return a number where the text is one, and else the text."""
    if re.fullmatch(r"[+-]?(0|[1-9]\d{0,14})", text, re.ASCII):
        return int(text)
    is_number = re.fullmatch(NUMBER, text, re.ASCII) and not re.match(r"[+-]?0\d", text)
    return number if is_number and math.isfinite(number := float(text.lower().replace("d", "e"))) else text


def _canonical(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _identity(texts: dict[str, str]) -> str:
    """Return what is the same for two spellings of one point, such as 2 and 2.0."""
    return json.dumps({name: _canonical(_value(text)) for name, text in texts.items()}, sort_keys=True)
