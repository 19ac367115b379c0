"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "nmr_array"
COMMON = {"backends", "_status", "_checks", "_guards", "_differences"}
MAY_IMPORT = {
    "backends": set(),
    "linalg": COMMON,
    "problems": COMMON | {"_protocol"},
    "methods": COMMON | {"_protocol", "linalg"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    names = [name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)]
    used = {name[1] for name in names if name[0] == "nmr_array"}
    assert layer in used and used - {layer} <= MAY_IMPORT[layer]


def test_only_the_back_ends_import_cupy():
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if any(name[0].startswith("cupy") for name in imports(path))
    }
    assert users == {"backends"}
