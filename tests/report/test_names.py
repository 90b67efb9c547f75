"""Users' names stay text in every page, plot and CSV file."""

import csv
import io

import pytest

import jadjust as ja
from jadjust.report.plots.base import short
from tests.report.hostile import NAMES
from tests.report.markup import Markup, svg_texts

TAGS = """html head meta link title style body main header h1 h2 span small p div ul li nav a
    section figure img figcaption table thead tbody tr th td footer script"""


def test_a_page_has_only_its_own_markup_and_needs_no_other_file(outputs, command):
    page = Markup(outputs.text(command, ".html"))
    assert set(page.tags) <= set(TAGS.split())
    assert (page.tags["script"], page.tags["style"]) == (1, 1)
    for name, value in page.attributes:
        assert not name.startswith("on")
        assert name not in ("src", "href") or value.startswith(("data:", "#"))
    assert page.plots
    for data in page.plots.values():
        assert b"<script" not in data and b"<img" not in data and svg_texts(data)
    if command != "compare":
        cells = "\n".join(c for rows in page.tables.values() for row in rows for c in row)
        assert [name for name in NAMES.values() if name not in cells] == []


@pytest.mark.parametrize("command", ["adjust", "epochs", "design"])
def test_a_map_shows_the_names_letter_for_letter(outputs, command):
    shown = set(svg_texts(outputs.path(command, ".svg").read_bytes()))
    assert {NAMES[name] for name in ("P1", "P3", "P4", "D1", "D4", "D5", "D7")} <= shown


def test_ticks_and_titles_are_no_formulas_even_when_saved_by_the_user(outputs):
    names = [NAMES[name] for name in ("D3", "D4", "D6")]
    for figure in (
        ja.plot(outputs.document("design"), "precision"),
        ja.plot(outputs.document("epochs"), "series", points=names),
    ):
        figure.savefig(saved := io.BytesIO(), format="svg")
        assert set(names) <= {
            text.removesuffix(" (moved)").removesuffix(" (stable)")
            for text in svg_texts(saved.getvalue())
        }


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_the_other_formats_have_the_letters_too(outputs, tmp_path, suffix, mark):
    ja.plot(outputs.document("adjust"), path=tmp_path / f"map.{suffix}")
    assert (tmp_path / f"map.{suffix}").read_bytes().startswith(mark)


def test_letters_that_the_font_lacks_are_reported_once(polar, tmp_path):
    polar["points"][0]["id"] = "基準\x07点"
    ja.plot(polar, path=tmp_path / "map.svg")
    assert "基準 点" in svg_texts((tmp_path / "map.svg").read_bytes())
    with pytest.warns(UserWarning, match="use .svg") as caught:
        ja.plot(polar, path=tmp_path / "map.png")
    assert len(caught) == 1


def test_a_long_name_keeps_both_ends():
    assert short("start-" + "x" * 500 + "-17", 16) == "start-xx…xxxx-17"


@pytest.mark.parametrize(
    "file",
    ["adjust.csv", "adjust-more.csv", "study.csv", "epochs.csv", "epochs-more.csv", "design.csv"],
)
def test_no_cell_is_a_formula(outputs, file):
    command = file.removesuffix(".csv").removesuffix("-more")
    text = outputs.text(command, file.removeprefix(command))
    cells = {cell for row in csv.reader(io.StringIO(text)) for cell in row}
    for cell in cells:
        if cell.startswith(("=", "+", "-", "@")):
            float(cell)
    assert NAMES["D3"] in text and NAMES["D5"] in text
    if command != "study":
        assert {"'=SUM(A1:A9)", "'007"} <= cells
