"""The scripts for the five source texts print figures that bear out what they say."""

import ast
import runpy

import numpy as np
import pytest

from tests.paths import ROOT

SCRIPTS = sorted((ROOT / "examples").glob("text_*.py"))


@pytest.fixture
def printed(capsys):
    def run(name):
        """The text, and for each heading the cells of its rows by their labels."""
        runpy.run_path(str(ROOT / "examples" / f"text_{name}.py"), run_name="__main__")
        text, tables, heading = capsys.readouterr().out, {}, None
        for line in text.splitlines():
            label, *cells = (cell.strip() for cell in line.split(" |"))
            if not line.startswith(" "):
                heading = line
            elif label and cells:
                tables.setdefault(heading, {})[label] = cells
        return text, list(tables.values())

    return run


def assert_alike(ours, theirs, within=0.0):
    ours, theirs = (np.array(cell.split(), float) for cell in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=within + 1e-12)


def test_there_are_five_scripts_and_they_use_only_public_names():
    assert len(SCRIPTS) == 5
    for script in SCRIPTS:
        nodes = list(ast.walk(ast.parse(script.read_text("utf-8"))))
        assert not [n for n in nodes if isinstance(n, ast.ImportFrom) and "jadjust" in n.module]
        assert not [n for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]


def test_rounded_factors_give_every_estimate_of_gargula(printed):
    text, tables = printed("gargula_damping")
    assert len(tables) == 9
    for rows in tables:
        published, ours = rows["published"], rows["jadjust"]
        assert rows.get("rounded factors", ours)[0] == published[0]
        for own, theirs, within in zip(ours, published, (0.05, 0.001, 0.04), strict=True):
            assert_alike(own, theirs or own, within)
    # From a recomputation without rounding.
    assert [tables[k]["jadjust"][0] for k in (1, 2, 5, 8)] == ["2.53", "3.08", "3.72", "3.28"]
    assert all(part in text for part in ("gives 0.95", "of 18.75", " 9 reweightings", "takes 131"))


def test_nguyens_figures_belong_to_the_mended_observation(printed):
    as_printed, *mended = printed("nguyen_sequential")[1]
    assert_alike(as_printed["heights"][1], "4.995 7.070 5.015")
    assert [len(rows) for rows in mended] == [4, 4, 5, 5, 4]
    for rows in mended:
        for label, (published, ours) in rows.items():
            assert_alike(ours, published, 1e-4 if label == "U" else 0)


def test_the_residual_rule_follows_tao_and_guo_to_a_point_beside_the_minimum(printed):
    good, spoiled = printed("tao_guo_secant")[1]
    for rows in good, spoiled:
        assert rows['ja.Secant("residual")'] == rows["the paper's steps"]
        assert rows["ja.Secant()"][1] == "0.0000"
        # Its steps shrink into the rounding, which varies with the compiler. Sigma is 5 mm.
        assert float(rows['ja.Secant("previous")'][1]) < 0.005
        assert rows['ja.Secant("residual", weighted=True)'] == ["diverged"]
    assert float(spoiled["the paper's steps"][1]) == pytest.approx(0.3, abs=0.05)


def test_the_iterates_are_those_of_the_lecture(printed):
    text, tables = printed("lecture_newton")
    assert [len(rows) for rows in tables] == [4, 3, 3]
    assert all(by_hand == ours for rows in tables for by_hand, ours in rows.values())
    assert all(part in text for part in ('"diverged"', '"cycling"', "root 0.000000"))


def test_both_models_of_the_lecture_give_the_least_sum_of_squares(printed):
    *right, wrong = [row for rows in printed("lecture_models")[1] for row in rows.values()]
    assert right == [right[0]] * 5
    assert float(wrong[1]) > float(right[0][1])
