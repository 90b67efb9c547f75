"""The Python in the README and the manual, and the scripts in examples/, run as they stand."""

import re
import runpy
import sys
import types

import jax
import pytest

from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# These scripts take long at the size that they are meant for.
ARGUMENTS = {
    "choose_default.py": "--trials 8 --networks example:grid --candidates huber",
    "qdf_against_hampel.py": "--trials 8",
    "tune_estimator.py": "--trials 32 --steps 3",
}


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder, and JAX's own rule for broadcasting."""
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield


def named(paths):
    return [pytest.param(path, id=path.name) for path in paths]


@pytest.mark.parametrize("page", named(p for p in PAGES if BLOCK.search(p.read_text("utf-8"))))
def test_the_blocks_of_a_page_run_in_order(page, as_a_user, monkeypatch):
    text, module = page.read_text("utf-8"), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.finditer(text):
        # With the blank lines, a traceback names the line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), vars(module))


@pytest.mark.parametrize("script", named(sorted((ROOT / "examples").glob("*.py"))))
def test_a_script_runs_and_reports(script, as_a_user, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), *ARGUMENTS.get(script.name, "").split()])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", named(PAGES))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^-\w ]", "", line.lower()).replace(" ", "-") for line in headings]
            assert anchor in slugs, f"{file}#{anchor}"
