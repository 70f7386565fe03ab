"""The input's keys as a JSON Schema, with which editors complete and check an input."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from .settings import Settings

SHIPPED = Path(__file__).with_name("input.schema.json")
# A number that YAML may take for text, such as 1d-4, or a value with a scan's $name in it.
NUMERIC_TEXT = {"type": "string", "pattern": r"^[+-]?[0-9.]+([eEdD][+-]?[0-9]+)?$|\$"}
# Pydantic leaves its own names on a limit that follows a validator.
LIMITS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
SCAN = {
    "description": "Several points: for each `$name` in the input's values, a list or `{from: 1, to: 2, points: 11}`.",
    "type": "object",
}


class _WithoutTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _as_written(node: Any) -> Any:
    """Return part of pydantic's schema, widened to what may stand in the YAML."""
    if isinstance(node, list):
        return list(map(_as_written, node))
    if not isinstance(node, dict):
        return node
    node = {LIMITS.get(name, name): value if name == "default" else _as_written(value) for name, value in node.items()}
    if node.get("type") in ("number", "integer"):
        notes = {name: node.pop(name) for name in ("description", "default") if name in node}
        return {"anyOf": [node, NUMERIC_TEXT], **notes}
    return node


def json_schema() -> dict[str, Any]:
    """Return the schema of an input file. It tells keys, types and limits, but not which keys exclude each other."""
    schema: dict[str, Any] = _as_written(Settings.model_json_schema(schema_generator=_WithoutTitles))
    schema["properties"]["scan"] = SCAN
    return {"$schema": GenerateJsonSchema.schema_dialect} | schema | {"title": "An input of icipt2"}
