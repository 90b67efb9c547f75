import html
import math

import pytest

import jadjust as ja
from jadjust.report import catalog, page as rendering
from jadjust.report.content.adjustment import BY_TAU
from jadjust.report.terminal import summary
from tests.paths import SAMPLES
from tests.report.hostile import NAMES
from tests.report.markup import Markup

POLAR = SAMPLES / "polar-point.gkf"


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    """Drawing takes nearly all the time, so a page has only the plots that are asked for."""

    def made(document, *plots):
        monkeypatch.setattr(rendering, "PLOTS", dict.fromkeys(catalog.PLOTS, plots))
        ja.page(document, tmp_path / "page.html")
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return made


def test_an_adjustment_opens_with_its_verdict(outputs):
    text = outputs.text("adjust", ".html")
    page = Markup(text)
    answers = [page.findings[topic] for topic in ("Solution", "Global test at 95%", "Suspects")]
    assert answers == ["Converged", "Failed", "1 suspect"]
    (suspect,) = page.records("suspects")
    assert suspect["observation"] == f"distance from {NAMES['P4']} to {NAMES['D5']}"
    assert float(suspect["blunder"].removesuffix(" mm")) == pytest.approx(12, abs=3)
    assert text.index("1 suspect") < text.index("<figure") < text.index('id="points"')


@pytest.mark.parametrize(
    ("unit", "value", "sigma", "azimuth"),
    [
        ("gon", "59.03340 gon", "10.00 cc", {"azimuth [gon]": "142.2"}),
        ("deg", "53.130060°", '3.24 "', {"azimuth [deg]": "128.0"}),
        ("dms", "53°07'48.22\"", '3.24 "', {"azimuth [deg]": "128.0"}),
    ],
)
def test_tables_use_millimetres_and_the_inputs_angles(polar, page_of, unit, value, sigma, azimuth):
    page = Markup(page_of(polar | {"angle_unit": unit}))
    direction, distance = page.records("observations")[1:3]
    assert (direction["value"], direction["sigma"]) == (value, sigma)
    assert (distance["value"], distance["residual"]) == ("500.00300 m", "-1.11 mm")
    assert page.records("points")[2].items() >= {"sx [mm]": "1.20", **azimuth}.items()
    assert page.records("left-out")[0]["reason"] == "point lost is not declared"


def test_no_convergence_is_said_first_and_in_the_picture(polar, page_of):
    text = page_of(polar | {"status": "max-iterations", "advice": "give a better start"}, "network")
    assert "do not use these coordinates. Give a better start." in text
    assert Markup(text).findings["Solution"] == "Not converged"
    assert "The network (NOT CONVERGED)" in Markup(text).plots


def test_a_table_that_is_too_long_keeps_the_worst_and_says_so(polar, page_of, monkeypatch):
    monkeypatch.setattr(rendering, "MOST_ROWS", 2)
    text = page_of(polar)
    assert [row["w"] for row in Markup(text).records("observations")] == ["-0.52", "0.42"]
    assert "These are the worst 2" in text


def test_the_epochs_page_says_what_moved(outputs):
    page = Markup(outputs.text("epochs", ".html"))
    worst = page.records("points-that-moved")[0]
    assert worst["point"] == NAMES["D4"]
    assert float(worst["dx [mm]"]) == pytest.approx(-10, abs=2)
    assert page.findings["Epochs"] == "3 of 3 adjusted"


def test_a_study_names_a_winner_only_where_the_trials_show_one(outputs, page_of):
    page = Markup(outputs.text("study", ".html"))
    best = {row["scenario"]: row["lowest RMSE"] for row in page.records("best-in-each-scenario")}
    assert best["2 outliers of 20σ"] == page.findings["Lowest error with outliers"] == "huber"
    unclear = outputs.document("study")
    for pair in unclear["differences"]:
        pair["rmse_interval"] = [-math.inf, math.inf]
    assert Markup(page_of(unclear)).findings["Lowest error with outliers"] == "No clear winner"


def test_an_estimator_that_never_succeeds_leads_nowhere(outputs, page_of):
    study = outputs.document("study")
    for row in study["rows"]:
        row["success_rate"] = 0.0 if row["outliers"] else 1.0
    page = Markup(page_of(study))
    assert page.findings["Finds the outliers best"] == "None"
    assert {row["highest success"] for row in page.records("best-in-each-scenario")[1:]} == {""}


def test_a_lone_estimator_is_no_winner(outputs, page_of):
    study = outputs.document("study")
    del study["settings"]["estimators"]["huber"]
    study |= {"rows": [r for r in study["rows"] if r["estimator"] == "ls"], "differences": []}
    findings = Markup(page_of(study)).findings
    assert findings["Success"] == "0.0 to 100.0" and "ls" not in findings.values()


@pytest.mark.parametrize(
    ("shares", "answer"),
    [((1.0, 0.9), "2 methods are level"), ((1.0, 0.7), "first"), ((0.0, 0.0), "None")],
)
def test_a_few_lucky_starts_make_no_winner(outputs, page_of, shares, answer):
    """Of 20 starts, the sign test gives p = 0.5 for a lead of 2, and 0.03 for one of 6."""
    comparison = outputs.document("compare")
    rows = [
        comparison["rows"][0] | {"method": name, "at_minimum": [share, share]}
        for name, share in zip(("first", "second"), shares, strict=True)
    ]
    page = Markup(page_of(comparison | {"rows": rows, "starts": 10}))
    assert page.findings["Most reliable from afar"] == answer


def test_a_suspect_below_the_critical_value_is_explained(outputs, page_of):
    assert BY_TAU not in html.unescape(outputs.text("adjust", ".html"))
    adjustment = outputs.document("adjust")
    adjustment["suspects"][0]["standardized"] = -2.6
    assert BY_TAU in html.unescape(page_of(adjustment))


@pytest.mark.parametrize(("axes", "azimuth"), [("ne", "33.3"), ("en", "66.7"), ("nw", "166.7")])
def test_a_designs_summary_counts_azimuths_from_north(outputs, axes, azimuth):
    design = outputs.document("design") | {"axes": axes}
    design["before"]["points"][-1]["major_angle"] = math.radians(30)
    (line,) = (one for one in summary(design).splitlines() if one.startswith("  007"))
    assert line.split()[5] == azimuth


def test_a_result_prints_and_shows_itself_in_a_notebook():
    result = ja.adjust(ja.read(POLAR))
    assert "Global test at 95%: passed" in str(result)
    shown = Markup(result._repr_html_())
    assert shown.findings["Solution"] == "Converged"
    assert list(shown.plots) == ["The network"] and not shown.tags["script"]


def test_a_page_never_replaces_the_network_or_the_json_file(polar, tmp_path, outputs):
    source = tmp_path / "network.gkf"
    source.write_text("kept")
    stored = outputs.path("adjust", ".json")
    for result, path in ((polar | {"source": str(source)}, source), (stored, stored)):
        with pytest.raises(ja.InputError, match="an input file"):
            ja.page(result, path)
    assert source.read_text() == "kept"


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (3, "not this int"),
        ("absent.json", "cannot read it"),
        (POLAR, "not a file that --json wrote"),
        ({"format": "jadjust-study", "version": 2}, "upgrade"),
    ],
)
def test_what_is_no_result_is_refused(result, message, page_of):
    with pytest.raises(ja.InputError, match=message):
        page_of(result)
