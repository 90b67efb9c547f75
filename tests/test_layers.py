"""Imports point only downward and form no circle. Late imports and those for types count too."""

import ast
import re
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.paths import ROOT
from tests.source import FOLDERS, PACKAGE, TREES, module_name

BASE = {"errors", "arrays", "devices", "float64", "frame", "output"}
# What each layer may import beside itself.
ALLOWED = dict.fromkeys(BASE, {"errors"}) | {
    "arrays": {"errors", "devices"},
    "linalg": {"errors", "arrays", "devices"},
    "engine": {"errors", "arrays", "devices", "output", "linalg"},
    "models": {"errors", "arrays", "linalg", "engine"},
    "network": {"errors", "arrays", "devices", "frame", "linalg", "engine"},
    "studies": {"errors", "arrays", "devices", "frame", "linalg", "engine", "network"},
    "report": {"errors", "frame", "output"},
    "formats": BASE | {"linalg", "engine", "network", "studies"},
    "cli": BASE | {"engine", "network", "studies", "formats", "report"},
}
# Results inherit their text and their page from here.
DISPLAY = "jadjust.report.displayed"
MOST_FILES = 16


def imports(trees):
    """For each module, the package's modules that it imports."""

    def imported(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if not isinstance(node, ast.ImportFrom):
            return []
        assert node.level == 0, "relative imports would escape these tests"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
        return [name if name in trees else node.module for name in names]

    return {
        module: {name for node in ast.walk(tree) for name in imported(node) if name in trees}
        for module, tree in trees.items()
    }


def upward(graph):
    def layer(module):
        return module.split(".")[1]

    return [
        (module, other)
        for module, others in graph.items()
        if module != "jadjust"
        for other in others - {"jadjust"}
        if layer(other) not in ALLOWED[layer(module)] | {layer(module)}
        and not (other == DISPLAY and layer(module) in ("network", "studies"))
    ]


def between_siblings(graph):
    """The same imports, as ones between the files and folders that stand side by side."""
    siblings = defaultdict(set)
    for module, others in graph.items():
        for other in others:
            ours, theirs = module.split("."), other.split(".")
            differ = [a != b for a, b in zip(ours, theirs, strict=False)]
            if any(differ):
                end = differ.index(True) + 1
                siblings[".".join(ours[:end])].add(".".join(theirs[:end]))
    return siblings


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def example(**sources):
    names = {key: "jadjust." + key.replace("_", ".") for key in sources}
    return imports({names[key]: ast.parse(source) for key, source in sources.items()})


def test_no_module_imports_a_higher_layer():
    graph = imports(TREES)
    assert "jadjust.engine.fit" in graph["jadjust.engine.solve"]
    assert upward(graph) == []


def test_no_files_import_each_other_in_a_circle():
    assert circle(imports(TREES)) == []


def test_no_folders_import_each_other_in_a_circle():
    assert circle(between_siblings(imports(TREES))) == []


def test_the_checks_see_a_late_import():
    graph = example(
        engine_a="def f():\n from jadjust.cli import b", cli_b="import jadjust.engine.a"
    )
    assert upward(graph) == [("jadjust.engine.a", "jadjust.cli.b")]
    assert set(circle(graph)) == {"jadjust.engine.a", "jadjust.cli.b"}


def test_the_check_sees_a_circle_of_folders_whose_files_have_none():
    graph = example(
        engine_x_a="from jadjust.engine.y.a import f",
        engine_y_a="",
        engine_y_b="from jadjust.engine.x import a",
    )
    assert circle(graph) == []
    assert set(circle(between_siblings(graph))) == {"jadjust.engine.x", "jadjust.engine.y"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_a_folder_is_small_and_says_what_lives_there(folder):
    assert len(list(folder.glob("*.py"))) <= MOST_FILES
    assert ast.get_docstring(TREES[module_name(folder / "__init__.py")])


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_architecture_page_names_only_paths_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([a-z_]+/[a-z_/.]*)`", page)
    folders = ROOT, PACKAGE, PACKAGE / "engine", PACKAGE / "linalg"

    def exists(path):
        return any((folder / (path + end)).exists() for folder in folders for end in ("", ".py"))

    assert len(paths) > 30
    assert [path for path in paths if not exists(path)] == []
