import csv
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.cli.main import main
from jadjust.network.generate import grid_network
from jadjust.report.terminal import summary
from tests.paths import SAMPLES


@pytest.mark.filterwarnings("always:the tests of 3 observations")
def test_a_study_of_a_network_file(tmp_path, capsys):
    network, out, rows = (str(tmp_path / name) for name in ("grid.gkf", "out.json", "rows.csv"))
    ja.write(grid_network(3), network)
    command = ["study", network, "--estimators", "ls,snooping", "--seed", "1", "--trials", "2e3"]
    command += ["--outliers", "0,5%", "--magnitudes", "4:8:4,20..30", "--minimal-biases"]
    assert main([*command, "--json", out, "--csv", rows]) == 0
    study, printed = json.loads(Path(out).read_text()), capsys.readouterr()
    assert (study["format"], study["version"], study["seed"]) == ("jadjust-study", 1, 1)
    scenarios = [(row["outliers"], row["magnitude"]) for row in study["rows"][::2]]
    assert scenarios == [(0, 0), (1, 4), (1, 8), (1, 25)]
    assert {(row["trials"], row["failed"]) for row in study["rows"]} == {(2000, 0)}
    assert_allclose(study["rows"][0]["coverage"], 0.95, atol=0.01)
    assert_allclose(study["rows"][0]["chi_square"], 8, atol=0.3)
    assert "1 outlier of 20 to 30 sigma" in printed.out
    with open(rows, newline="") as file:
        table = list(csv.DictReader(file))
    assert [float(row["rmse_high"]) for row in table] == [
        row["rmse_interval"][1] for row in study["rows"]
    ]
    # The free corner hangs on three distances, which share one degree of freedom.
    labels = [study["observations"][r]["label"] for r in study["inseparable"][-1]["observations"]]
    assert sum("2-2" in label for label in labels) == 3
    assert "cannot be told apart" in printed.err


def test_one_trial_is_replayed(capsys):
    command = ["study", "example:grid", "--estimators", "ls", "--outliers", "1", "--replay", "9"]
    assert main([*command, "--positions", "3", "--magnitudes", "8", "--signs", "positive"]) == 0
    assert "planted +8 sigma in 3: distance from" in capsys.readouterr().out


def test_the_first_study_format_is_still_understood():
    assert "1 outlier of 8 sigma" in summary(json.loads((SAMPLES / "study-1.json").read_text()))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("example:weir", "choose example:dam or example:grid"),
        ("example:dam --estimators qfd", "unknown estimator 'qfd'"),
        ("example:dam --magnitudes 8:4", "rising range"),
        ("example:dam --magnitudes 4-8", "is not a number"),
        ("example:dam --outliers 100%", "below 100%"),
        ("example:dam --trials 0", "trials must be a whole number"),
        ("example:dam --sweep k", "such as k=4,5,6"),
        ("example:dam --sweep k=4 --sweep k=5", "twice"),
        ("example:dam --json same --checkpoint same", "two outputs"),
        ("example:dam --replay 1 --csv rows.csv", "writes only --json"),
    ],
)
def test_bad_input(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["study", *words.split()]) == 2
    assert message in capsys.readouterr().err
