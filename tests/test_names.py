"""What a reader of the source may rely on."""

import ast
from collections import Counter

from tests.support import ROOT


def public(node):
    return [each for each in node.body if isinstance(each, ast.FunctionDef | ast.ClassDef) and each.name[0] != "_"]


DEFINITIONS = [each for path in (ROOT / "icipt2").rglob("*.py") for each in public(ast.parse(path.read_text()))]
CLASSES = {each.name: each for each in DEFINITIONS if isinstance(each, ast.ClassDef)}


def inherited(owner):
    """The methods whose docstring a base class has."""
    names = [ast.unparse(base) for base in owner.bases]
    found = {"write", "truncate", "readinto"} if "io.FileIO" in names else set()
    for base in (CLASSES[name] for name in names if name in CLASSES):
        found |= {method.name for method in public(base)} | inherited(base)
    return found


def test_no_two_public_classes_share_a_name():
    counts = Counter(each.name for each in DEFINITIONS if isinstance(each, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_public_function_and_class_has_a_docstring():
    methods = [each for owner in CLASSES.values() for each in public(owner) if each.name not in inherited(owner)]
    assert [each.name for each in DEFINITIONS + methods if not ast.get_docstring(each)] == []
