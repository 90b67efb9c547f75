import numpy as np
import pytest

import jadjust as ja
from tests.report.hostile import NAMES


def test_every_result_has_a_main_table(outputs, command):
    column = {"adjust": "sx", "study": "rmse_high", "epochs": "dx", "compare": "evaluations"}
    frame = ja.to_pandas(outputs.path(command, ".json"))
    assert frame[column.get(command, "detectable")].abs().max() > 0


def test_points_are_indexed_by_name_and_gaps_are_nan(polar):
    points = ja.to_pandas(polar)
    assert points.loc["N", "x"] == pytest.approx(300, abs=0.01)
    assert np.isnan(points["z"]).all() and np.isnan(points.loc["A", "major"])
    assert ja.to_pandas(polar, "observations")["redundancy"].sum() == pytest.approx(polar["dof"])
    with pytest.raises(ja.InputError, match="choose from .*observations"):
        ja.to_pandas(polar, "axes")


def test_a_series_has_a_row_for_each_point_and_epoch(outputs):
    series = ja.to_pandas(outputs.document("epochs"), "series")
    own = series[series["id"] == NAMES["D4"]]
    assert own["time"].dt.year.tolist() == [2021, 2022, 2023]
    assert own["dx"].tolist()[1:] == pytest.approx([-0.005, -0.01], abs=0.002)
    assert ja.to_pandas(outputs.document("epochs"), "epochs")["network_test_rank"].max() == 21


def test_a_fit_lists_its_observations_and_a_batch_its_members():
    problem = ja.Problem(lambda p: p["mean"] * np.ones(2), [1.0, 3.0], sigma=1.0)
    rows = ja.to_pandas(ja.solve(problem, {"mean": 0.0}))
    assert rows[["residuals", "redundancy"]].to_numpy().ravel() == pytest.approx([1, 0.5, -1, 0.5])
    members = ja.to_pandas(ja.solve_batch(problem, {"mean": 0.0}, observed=[[1, 3.0], [4, 6]]))
    assert members["status"].tolist() == ["converged"] * 2
    assert members["mean"].tolist() == pytest.approx([2, 5])
