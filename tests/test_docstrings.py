"""Each public name is documented in full, and every example in a docstring runs."""

import ast
import doctest
import inspect
import re
from importlib import import_module

import jax
import pytest

import jadjust as ja
from tests.source import TREES

PUBLIC = {name: getattr(ja, name) for name in ja.__all__}
PUBLIC |= {f"models.{name}": getattr(ja.models, name) for name in ja.models.__all__}
WITH_EXAMPLES = [name for name, tree in TREES.items() if ">>>" in ast.unparse(tree)]


def undescribed(value):
    """The arguments that have no entry such as `name:` or `other, name:` in the docstring."""
    entries = re.findall(r"^ +([*\w, ]+):", inspect.getdoc(value), re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries)))
    arguments = inspect.signature(value).parameters
    return [name for name in arguments if name not in {*described, "self"} and name[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_arguments_a_result_and_an_example(name):
    value = PUBLIC[name]
    assert ">>>" in value.__doc__
    if inspect.isfunction(value):
        assert "Returns:" in value.__doc__ or value.__annotations__["return"] in (None, "None")
        assert undescribed(value) == []
    elif name in ("Adjustment", "Monitoring", "SequentialState", "Status", "Study"):
        assert "Attributes:" in value.__doc__  # users do not construct these
    elif inspect.isclass(value) and not issubclass(value, Exception):
        assert undescribed(value) == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_the_methods_of_a_public_class_are_documented(name):
    members = inspect.getmembers(
        PUBLIC[name], lambda m: inspect.isfunction(m) or type(m) is property
    )
    members = {key: member for key, member in members if key[0] != "_"}
    assert [key for key, member in members.items() if not inspect.getdoc(member)] == []
    missing = {key: undescribed(m) for key, m in members.items() if inspect.isfunction(m)}
    assert {key: names for key, names in missing.items() if names} == {}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_of_a_module_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        # With no globals, each example must import what it needs, as a user would.
        failed, attempted = doctest.testmod(import_module(module), globs={})
    assert attempted and not failed
