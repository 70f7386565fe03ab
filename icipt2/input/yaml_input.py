"""The YAML input, read as people type it. Every error names the file, the line and the key."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..files.text import open_text, plain
from .settings import Settings

MAX_CHARACTERS = 200_000
MAX_DEPTH = 16
MAX_VALUES = 20_000
# What PySCF and other programs call our keys.
FOREIGN_KEYS = {
    "spin": "`multiplicity`, which is 2S+1, under `states` or `molecule`",
    "nroots": "`roots` under `states`",
    "wfnsym": "`irrep` under `states`",
    "fcidump": "`integrals`",
}
NULLS = ("", "~", "null", "Null", "NULL")
HIDE_BRACES, SHOW_BRACES = str.maketrans("{}", "\ue000\ue001"), str.maketrans("\ue000\ue001", "{}")

Key = tuple[str | int, ...]


@dataclass
class Origin:
    """Where each key was written."""

    name: str
    places: dict[Key, str] = field(default_factory=dict)
    path: Path | None = None  # of the input, if it is a file

    def error(self, key: Key, problem: str) -> InputError:
        """Return an error that names the file, the line and the key."""
        # A list of one may have been written as a single value, without an index.
        candidates = (key[:length] for length in range(len(key), 0, -1))
        variants = (variant for part in candidates for variant in (part, tuple(p for p in part if p != 0)))
        place = next((self.places[variant] for variant in variants if variant in self.places), self.name)
        dotted = ".".join(map(str, key))
        return InputError(f"{place}: {dotted if dotted.isprintable() else repr(dotted)}{': ' * bool(key)}{problem}")


def read_input(source: Path | Mapping[str, Any], overrides: Sequence[tuple[str, str]] = ()) -> tuple[Settings, Origin]:
    """Return the settings of a single calculation. `overrides` are pairs of a flag and its `dotted.key=value`."""
    document, origin = read_document(source, overrides)
    return validated(document, origin), origin


def read_document(
    source: Path | Mapping[str, Any], overrides: Sequence[tuple[str, str]]
) -> tuple[dict[str, Any], Origin]:
    """Return the input's keys and values, not yet checked."""
    if isinstance(source, Mapping):
        origin, document = Origin("input"), deepcopy(dict(source))
    else:
        origin = Origin(str(source), path=source.absolute())
        with open_text(source) as stream:
            document = _parse(stream.read(MAX_CHARACTERS + 1), origin, lambda line: f"{source}, line {line}")
        if not isinstance(document, dict):
            raise InputError(f"{source}: this is no input. Write `key: value` lines, such as `integrals: FCIDUMP`.")
        if document.get("output") is None:
            document["output"] = Path(source.name).with_suffix(".h5")
    for flag, assignment in overrides:
        _override(document, flag, assignment, origin)
    return document, origin


def validated(document: dict[str, Any], origin: Origin) -> Settings:
    """Return the settings of a document, or refuse it by its first fault."""
    try:
        return Settings.model_validate(document, context={"folder": origin.path.parent if origin.path else Path()})
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise _explain(problems[0], origin) from None


def _compose(text: str, place: Callable[[int], str]) -> yaml.Node | None:
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{place(line)}: nested deeper than {MAX_DEPTH} levels. Flatten it.")
    root: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
    return root


def _parse(text: str, origin: Origin, place: Callable[[int], str], prefix: Key = ()) -> Any:
    """Scalars stay text, for the settings to interpret: YAML 1.1 would misread 1e-4, 010 and `no`."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{origin.name}: an input has at most {MAX_CHARACTERS:,} characters. Is this the FCIDUMP?")
    # Braces would end a value within [...] or {...}, so those of a scan's ${name} are hidden from YAML.
    text = re.sub(r"\$\{(\w+)\}", lambda name: name[0].translate(HIDE_BRACES), plain(text).replace("\x1a", ""))
    budget = [MAX_VALUES]

    def convert(node: yaml.Node, key: Key) -> Any:
        budget[0] -= 1
        if budget[0] < 0 or len(key) > MAX_DEPTH:
            raise origin.error(
                key[:1], f"aliases expand past {MAX_VALUES:,} values or {MAX_DEPTH} levels; write it out"
            )
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value in NULLS else node.value.strip().translate(SHOW_BRACES)
        if isinstance(node, yaml.SequenceNode):
            origin.places.update({(*key, at): place(item.start_mark.line + 1) for at, item in enumerate(node.value)})
            return [convert(item, (*key, at)) for at, item in enumerate(node.value)]
        mapping: dict[str, Any] = {}
        for name, value in node.value:
            label = name.value.translate(SHOW_BRACES) if isinstance(name, yaml.ScalarNode) else "?"
            earlier = origin.places.get((*key, label))
            origin.places[(*key, label)] = place(name.start_mark.line + 1)
            if label in mapping:
                raise origin.error((*key, label), f"this key is repeated, after {earlier}. Keep one.")
            mapping[label] = convert(value, (*key, label))
        return mapping

    try:
        try:
            root = _compose(text.expandtabs(4), place)
        except yaml.MarkedYAMLError:  # the tabs may have stood for two blanks
            root = _compose(text.expandtabs(2), place)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        since = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(
            f"{place(line)}: not valid YAML: {error.problem}{since}. Check the indentation, brackets and quotes, "
            "and that a blank follows each colon."
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{origin.name}: this is not a text file. Give the YAML input.") from None
    return None if root is None else convert(root, prefix)


def _override(document: dict[str, Any], flag: str, assignment: str, origin: Origin) -> None:
    dotted, equals, text = assignment.partition("=")
    key: Key = tuple(int(part) if re.fullmatch("[0-9]{1,9}", part) else part for part in dotted.strip().split("."))
    if not equals or not all(map(str, key)):
        raise InputError(f"{flag} {assignment!r}: write KEY=VALUE, such as pt2.error=0.")
    if key[0] == "states" and len(key) > 1:
        states = document.get("states") or {}
        document["states"] = states if isinstance(states, list) else [states]
        if isinstance(key[1], str) and len(document["states"]) == 1:
            key = (key[0], 0, *key[1:])
    origin.places[key] = flag
    holder: Any = document
    for part, following in zip(key, (*key[1:], None), strict=True):
        if isinstance(holder, list) and (isinstance(part, str) or part >= len(holder)):
            raise origin.error(key, f"this list has {len(holder)} items; name one by its number, from 0")
        if following is None:
            holder[part] = _parse(text, origin, lambda _: flag, key)
        else:
            if not isinstance(before := holder.get(part) if isinstance(holder, dict) else holder[part], dict | list):
                holder[part] = {"energy": before} if part == "accuracy" else {}
            holder = holder[part]


def _sections(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for argument in get_args(annotation) for section in _sections(argument)]


def _known_keys(section: type[BaseModel] = Settings, prefix: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    keys: list[tuple[str, ...]] = [] if prefix else [("scan",)]
    for name, info in section.model_fields.items():
        keys.append((*prefix, name))
        keys += [key for inner in _sections(info.annotation) for key in _known_keys(inner, (*prefix, name))]
    return keys


def _takes_word(key: tuple[str, ...], word: Any) -> bool:
    """Return whether a word is among the fixed choices of a known key."""
    parts: list[Any] = [Settings]
    for name in key:
        parts = [
            section.model_fields[name].annotation for section in _sections(parts[0]) if name in section.model_fields
        ]
    while parts and not any(isinstance(part, str) and part == str(word) for part in parts):
        parts = [inner for part in parts for inner in get_args(part)]
    return bool(parts)


def _unknown_key(key: Key) -> str:
    parent, name = tuple(part for part in key[:-1] if isinstance(part, str)), str(key[-1]).lower()
    siblings = [known[-1] for known in _known_keys() if known[:-1] == parent]
    elsewhere = [".".join(known) for known in _known_keys() if known[-1] == name and known[:-1] != parent]
    nearest = difflib.get_close_matches(name, siblings, 1, 0.5)
    if name in FOREIGN_KEYS:
        return f"unknown key. Write {FOREIGN_KEYS[name]}."
    if elsewhere and name not in siblings:
        return f"unknown key here. Did you mean `{elsewhere[0]}`? Check the indentation."
    return "unknown key. " + (
        f"Did you mean `{nearest[0]}`?" if nearest else f"The keys here are {', '.join(siblings)}."
    )


def _explain(problem: Mapping[str, Any], origin: Origin) -> InputError:
    key: Key = tuple(problem["loc"])
    if key == ("accuracy", "energy") and key not in origin.places:  # it was written as a plain number
        key = key[:1]
    if problem["type"] in ("extra_forbidden", "invalid_key"):
        return origin.error(key, _unknown_key(key))
    if problem["type"] == "missing":
        return origin.error(key, "this key is required; add it.")
    message = (
        problem["msg"]
        .removeprefix("Value error, ")
        .replace("Input should", "it must")
        .replace("Value should", "it must")
    )
    if problem["type"] in ("model_type", "dict_type"):
        message = "it must be a section of indented `key: value` lines"
        takers = [known for known in _known_keys() if key[-1] in known and _takes_word(known, problem["input"])]
        message += f". That value belongs to `{'.'.join(takers[0])}`" if takers else ""
    found = problem["input"]
    shown = "" if isinstance(found, dict) else f"{str(found)[:60]!r} cannot be used: "
    return origin.error(key, f"{shown}{message}.")
