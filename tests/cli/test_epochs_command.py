import csv
import json
import math
from pathlib import Path

import pytest

import jadjust as ja
from jadjust.cli.main import main
from jadjust.formats.csv.output import write_csv
from jadjust.frame import GON
from jadjust.network.model.kinds import ANGULAR_KINDS
from jadjust.network.model.times import iso, seconds
from tests.paths import SAMPLES
from tests.studies.monitoring.plain import campaign

STEPS = {"R2": (0.015, 0, 0), "P1": (0, 0.02, 0)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def campaign_rows(campaign):
    """The points, then all observations with their times, as `jadjust epochs` reads them."""
    network = campaign.network
    yield "setting", "value"
    yield "description", network.description
    yield "axes", network.frame.axes
    yield "id", "x", "y", "z", "fix", "adj"
    for point in network.points.values():
        yield point.id, point.x, point.y, point.z, point.fixed, point.adjusted
    yield "time", "kind", "from", "to", "value", "unit", "sigma"
    for time, values in zip(campaign.times, campaign.observed, strict=True):
        stamp = iso(seconds(time))
        for one, value in zip(network.observations, values.tolist(), strict=True):
            unit, size = ("gon", GON) if one.kind in ANGULAR_KINDS else ("m", 1.0)
            if not math.isnan(value):
                yield (
                    stamp,
                    one.kind,
                    *one.points,
                    round(value / size, 6),
                    unit,
                    round(one.sigma / size, 9),
                )


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_long_file_gives_every_output(capsys):
    write_csv("log.csv", campaign_rows(campaign(steps=STEPS, seed=1)))
    outputs = "--json out.json --csv series.csv --csv-points points.csv"
    assert main(f"epochs log.csv --alpha 0.001 --state s {outputs}".split()) == 0
    text = capsys.readouterr().out
    assert "8 of 8 epochs adjusted" in text and "MOVED at alpha = 0.001: R2, P1 " in text
    assert "were released: R2." in text
    document = json.loads(Path("out.json").read_text())
    assert document["moved"] == ["R2", "P1"]
    assert document.keys() >= json.loads((SAMPLES / "epochs-v1.json").read_text()).keys()
    last = {row["id"]: row for row in rows("series.csv")[-15:]}
    assert (last["R2"]["role"], last["R2"]["moved"], last["R1"]["role"]) == (
        "unstable",
        "1",
        "datum",
    )
    point = rows("points.csv")[8]
    assert float(point["dy"]) == pytest.approx(0.02, abs=0.003) and float(point["vy"]) > 1

    saved = Path("s").read_bytes()
    assert main(["epochs", "log.csv", "--state", "s", "--json", "again.json"]) == 0
    assert "already counted" in capsys.readouterr().err and Path("s").read_bytes() == saved
    assert json.loads(Path("again.json").read_text())["series"] == document["series"]
    assert main(["epochs", "--state", "s"]) == 0 and "(0 in this run)" in capsys.readouterr().out


def test_a_bad_file_among_many_is_reported(capsys):
    names = [f"slope-2024-03-0{k + 1}.gkf" for k in range(8)]
    for name, network in zip(names, campaign(steps=STEPS, seed=1).networks(), strict=True):
        ja.write(network, name)
    Path(names[2]).write_text("<gama-local><network>")
    assert main(["epochs", *reversed(names), "--alpha", "0.001"]) == 0
    out, err = capsys.readouterr()
    assert "7 of 8 epochs adjusted from 2024-03-01" in out and ": R2, P1 " in out
    assert f"NOT ADJUSTED\n  {names[2]}" in out and "1 of the epochs" in err


def test_version_1_of_the_result_is_what_the_state_gives():
    stored = json.loads((SAMPLES / "epochs-v1.json").read_text())
    document = ja.load_state(SAMPLES / "epochs-v1.state").to_dict()
    for key in ("displacements", "velocities", "points"):
        found = [{name: row[name] for name in stored[key][0]} for row in document[key]]
        assert found == [pytest.approx(row) for row in stored[key]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "name the files"),
        ("none.gkf", "none.gkf: cannot read"),
        ("log.csv --state log.csv", "input file"),
        ("log.csv --state torn", "torn: the file is damaged"),
        ("log.csv --times 2024-01-01,2024-02-01", "1 files, but 2 times"),
        ("log.csv --reference Q", "reference point Q"),
        ("log.csv --alarm 5mm/year", "like 5mm, 2.5mm/day"),
        ("log.csv --fail-on alarm", "there is no --alarm"),
        ("log.csv --reset M", "like P7="),
        ("log.csv --pairs M", "with a colon"),
        ("log.csv --timezone Mars", "no time zone"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, capsys):
    Path("log.csv").write_bytes((SAMPLES / "epochs-v1.csv").read_bytes())
    Path("torn").write_bytes(torn := (SAMPLES / "epochs-v1.state").read_bytes()[:900])
    assert main(["epochs", *arguments.split()]) == 2
    assert message in capsys.readouterr().err and Path("torn").read_bytes() == torn


def test_a_state_keeps_its_limits_and_a_finding_sets_the_exit_status(capsys):
    made = campaign(steps=STEPS, seed=1)
    made.observed.reshape(8, 3, 12, 3)[-1, :, -1] = math.nan
    write_csv("log.csv", campaign_rows(made))
    limits = "--warning 10 --alarm P*=3cm,9mm/day --pairs P1:P2 --along P1=0,1"
    assert main(f"epochs log.csv --alpha 0.001 --state s {limits} --fail-on alarm".split()) == 0
    for words, status in [
        ("--fail-on warning", 4),
        ("--fail-on alarm,accelerating,not-judged", 5),
        ("--fail-on alarm,not-judged --retire P7", 0),
        ("--fail-on moved", 4),
        ("--alarm P1=15mm", 0),
        ("--fail-on alarm --csv-gauges gauges.csv --html page.html", 4),
    ]:
        assert main(f"epochs --state s {words}".split()) == status, words
    gauges = {row["id"]: row for row in rows("gauges.csv")}
    assert (gauges["P1"]["level"], gauges["R2"]["level"]) == ("alarm", "warning")
    assert float(gauges["P1:along"]["value"]) == pytest.approx(0.02, abs=0.003)
    assert (
        "ALARM at P1." in capsys.readouterr().out
        and "ALARM at P1." in Path("page.html").read_text()
    )
