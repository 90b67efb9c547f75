"""Imports point only downward."""

import ast
from pathlib import Path

import pytest

import jadjust

PACKAGE = Path(jadjust.__file__).parent
LEVELS = {
    "errors": 0,
    "arrays": 0,
    "frame": 0,
    "output": 0,
    "linalg": 1,
    "engine": 2,
    "models": 3,
    "network": 3,
    "studies": 4,
    "formats": 5,
    "report": 5,
    "cli": 6,
    "__main__": 7,
}
# A result shows itself by way of the report layer, which it imports only then.
DISPLAY_METHODS = {"__repr__", "__str__", "_repr_html_"}


def imported_layers(node):
    if isinstance(node, ast.FunctionDef) and node.name in DISPLAY_METHODS:
        return
    names = []
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "relative imports would escape this test"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    elif isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    for name in names:
        if name.startswith("jadjust.") and name != "jadjust.__version__":
            yield name.split(".")[1]
    for child in ast.iter_child_nodes(node):
        yield from imported_layers(child)


def upward_imports(layer, source):
    found = imported_layers(ast.parse(source))
    return {other for other in found if LEVELS.get(other, 99) > LEVELS[layer]}


def test_no_module_imports_a_higher_layer():
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    upward = {
        str(name): upward_imports(Path(name.parts[0]).stem, (PACKAGE / name).read_text("utf-8"))
        for name in (path.relative_to(PACKAGE) for path in files)
    }
    assert len(upward) > 50
    assert {name: layers for name, layers in upward.items() if layers} == {}


def test_the_check_sees_a_late_import():
    assert upward_imports("engine", "def f():\n from jadjust.cli import main") == {"cli"}


@pytest.mark.parametrize("name", jadjust.__all__)
def test_each_public_name_exists_and_is_documented(name):
    assert getattr(jadjust, name).__doc__
