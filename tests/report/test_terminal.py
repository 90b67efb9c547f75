import json
import subprocess
import sys
from dataclasses import replace

import pytest

import jadjust as ja
from jadjust.network.adjustment.document import ObservationRecords
from jadjust.network.model.kinds import ANGULAR_KINDS
from jadjust.report import wording
from jadjust.report.frames import STATUSES
from jadjust.report.terminal import summary
from jadjust.studies.monitoring.document import document
from tests.paths import SAMPLES
from tests.report.hostile import NAMES

STORED = ["adjustment-1", "study-1", "epochs-v1", "compare-1", "design-1"]


@pytest.fixture(scope="module")
def result():
    """The polar point, with its second direction given in degrees."""
    network = ja.read(SAMPLES / "polar-point.gkf")
    network.observations[1] = replace(network.observations[1], unit="dms")
    return ja.adjust(network)


def test_stored_results_print_without_jax_or_the_extras():
    code = (
        "import sys; from jadjust.report.terminal import summary\n"
        "assert all(summary(path, full) for path in sys.argv[1:] for full in (False, True))\n"
        "assert not {'jax', 'jinja2', 'matplotlib'} & set(sys.modules)"
    )
    paths = [SAMPLES / f"{name}.json" for name in STORED]
    subprocess.run([sys.executable, "-c", code, *paths], check=True)


@pytest.mark.parametrize("name", STORED)
def test_stored_results_give_pages(name, tmp_path):
    ja.page(SAMPLES / f"{name}.json", tmp_path / "page.html")
    assert "<figure>" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_median_of_an_even_number_of_point_errors_lies_between_the_middle_two():
    network = ja.Network(aposteriori=False)
    network.add_point("A", z=0.0, fix="z")
    for name, sigma in zip("BCDE", (0.001, 0.002, 0.004, 0.009), strict=True):
        network.add_point(name, z=1.0, adj="z")
        network.observe("dh", "A", name, value=1.0, sigma=sigma)
    assert "9.00 mm. At E. The median is 3.00 mm." in str(ja.adjust(network))


def test_the_verdict_comes_first_and_long_lists_are_cut(outputs):
    design = outputs.document("design")
    short, full = summary(design), summary(design, full=True)
    assert short.index("Pre-analysis") < short.index("Points:") < short.index("69 more; --full")
    assert "more; --full" not in full and full.count("direction from") == 55


@pytest.mark.parametrize("full", [False, True])
def test_no_name_steers_the_terminal(outputs, command, full):
    stored = outputs.text(command, ".json")
    plain, steering = (
        summary(json.loads(stored.replace(NAMES["D5"], name)), full)
        for name in ("D5 [2J x", r"D5\u001b[2J\nx")
    )
    assert plain == steering


@pytest.mark.parametrize("full", [False, True])
def test_a_result_prints_what_its_plain_data_does(result, full):
    assert summary(result, full) == summary(json.loads(json.dumps(result.to_dict())), full)
    assert "5 observations, 3 unknowns" in summary(result, full)


@pytest.mark.parametrize("full", [False, True])
def test_epochs_that_are_not_copied_print_the_same(full):
    epochs = ja.load_state(SAMPLES / "epochs-v1.state")
    assert summary(document(epochs, lazy=True), full) == summary(epochs.to_dict(), full)


def test_a_summary_makes_no_record_that_it_does_not_show(result, monkeypatch):
    monkeypatch.setattr(ObservationRecords, "__iter__", None)
    assert "Largest: 0.52" in str(result)


def test_an_angle_keeps_the_unit_that_it_was_given_in(result):
    text = summary(result, full=True)
    assert "100.00000 gon" in text and "53°07'48.22\"" in text


def test_a_search_that_stopped_at_its_limit_says_so(outputs):
    adjustment = outputs.document("adjust")
    assert "there may be more" not in summary(adjustment)
    assert "there may be more" in summary(adjustment | {"most_suspects": 1})


@pytest.mark.parametrize(
    ("kind", "points"),
    [("angle", "ABC"), ("distance", "AB"), ("z", "A"), ("area", "ABC"), ("scale", "")],
)
def test_reports_and_messages_call_an_observation_alike(result, kind, points):
    observation = replace(result.network.observations[0], kind=kind, points=tuple(points))
    records = ObservationRecords(result, "gon")
    records._given = [observation]
    assert wording.label(records.identity(0)) == observation.label


def test_reports_know_what_the_layers_that_they_may_not_import_do():
    assert wording.ANGULAR_KINDS == ANGULAR_KINDS
    assert dict(enumerate(STATUSES.split())) == {one.value: one.label for one in ja.Status}
