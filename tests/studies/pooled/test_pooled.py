import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jadjust as ja
from jadjust.cli.main import main
from jadjust.network.generate import dam_network, grid_network
from tests.engine.efforts import compilations
from tests.studies.levelling import assert_same

PLAN = {"estimators": "ls,snooping", "outliers": [0, 0.1], "magnitudes": 8, "trials": 400}
COUNTS = (6, 10, 20, 30)


def mean_of(count):
    return ja.Problem(lambda x: x.repeat(count), np.zeros(count), 0.01 * count), np.zeros(1)


@pytest.fixture(scope="module")
def pooled():
    return ja.study_many({f"{count} readings": mean_of(count) for count in COUNTS}, **PLAN)


def test_each_network_has_the_figures_of_its_own_study(pooled):
    alone = ja.study(*mean_of(20), **PLAN)
    assert_same(pooled.studies["20 readings"].to_dict(), alone.to_dict())
    assert [row["outliers"] for row in pooled.network_rows[3::4]] == [1, 1, 2, 3]


def test_pooled_figures_are_means_with_the_spread_between_networks(pooled):
    row, pair = pooled.rows[2], pooled.differences[1]
    assert (row["estimator"], row["outliers"], pair["outliers"]) == ("ls", 0.1, 0.1)
    # k outliers of 8 sigmas add 64·k/n to the mean's variance, in its own units.
    theory = np.sqrt(1 + 64 * np.array([1, 1, 2, 3]) / COUNTS)
    np.testing.assert_allclose(row["relative_rmse_each"], theory, rtol=0.07)
    low, high = row["relative_rmse_interval"]
    assert low < theory.mean() < high and row["relative_rmse"] == np.mean(row["relative_rmse_each"])
    student = stats.ttest_1samp(row["relative_rmse_each"], 0).confidence_interval()
    half = np.hypot(student.high - row["relative_rmse"], high - row["relative_rmse"])
    assert row["relative_rmse_between"][1] == pytest.approx(row["relative_rmse"] + half)
    assert (pair["wins"], pair["losses"]) == (4, 0)
    assert pair["relative_rmse"] == pytest.approx(
        pooled.rows[3]["relative_rmse"] - row["relative_rmse"]
    )


def test_the_verdict_on_their_kind_needs_enough_networks(pooled):
    assert "on networks of this kind: snooping" in str(pooled)
    alone = str(ja.study_many([mean_of(6)], **PLAN))
    assert "on these networks: snooping" in alone
    assert "on networks of this kind: No clear winner" in alone


def test_a_pooled_result_has_a_page_plots_and_tables(pooled, tmp_path):
    ja.page(pooled, tmp_path / "pooled.html")
    assert (tmp_path / "pooled.html").read_text().count("30 readings") >= 4
    assert len(ja.to_pandas(pooled, "network_rows")) == 16
    assert "efficiency_between_low" in ja.to_pandas(pooled)


@pytest.mark.filterwarnings("ignore:.*the tests of")
def test_short_studies_of_new_networks_compile_nothing():
    plan = PLAN | {"trials": 20, "outliers": 1}
    networks = [*map(grid_network, (3, 4, 5)), dam_network()]
    ja.study_many(networks[:2], **plan)
    with compilations() as names:
        found = ja.study_many(networks[2:], **plan).studies["network 2"]
    assert names == []
    alone = ja.study(networks[3], **plan)
    for key in ("success_rate", "rmse"):
        assert found.rows[1][key] == pytest.approx(alone.rows[1][key], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*grid. the tests of")
def test_the_command_writes_files_for_each_network(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = "study --each example:dam example:grid --estimators ls --outliers 1 --magnitudes 5"
    files = "--trials 5 --json all.json --csv all.csv --per-trial t.csv --checkpoint c.npz"
    assert main([*words.split(), *files.split(), "--replace-noise"]) == 0
    assert "mean of 2 networks" in capsys.readouterr().out
    assert pd.read_csv("all.csv").network.tolist() == ["all", "example:dam", "example:grid"]
    document = json.loads((tmp_path / "all.json").read_text())
    for number, one in enumerate(document["studies"], 1):
        squares = pd.read_csv(f"t-{number}.csv").square_error
        assert one["rows"][0]["rmse"] == pytest.approx(np.sqrt(squares.mean()))
        assert (tmp_path / f"c-{number}.npz").exists() and one["settings"]["replace_noise"]


@pytest.mark.parametrize(
    "networks, settings, message",
    [
        ([], {}, "no networks"),
        (mean_of(5)[0], {}, "takes a list"),
        ([mean_of(5), "dam.gkf"], {}, "network 2: study takes a Network"),
        ([mean_of(9), mean_of(2)], {"outliers": 3}, "network 2: 3 outliers do not fit"),
        ([mean_of(5)], {"positions": "each"}, "rows differ"),
        ([mean_of(5)], {"trails": 5}, "no setting 'trails'"),
    ],
)
def test_wrong_input_is_named(networks, settings, message):
    with pytest.raises(ja.InputError, match=message):
        ja.study_many(networks, **settings)


def test_a_numbered_file_never_replaces_an_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ja.write(dam_network(), "net-1.csv")
    assert main(["study", "--each", "net-1.csv", "example:grid", "--per-trial", "net.csv"]) == 2
    assert "net-1.csv: this is an input file" in capsys.readouterr().err
