import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jadjust as ja
from tests.studies.levelling import DESIGN, SIGMA, Interrupted, assert_same, interrupt_after, study

PLAN = {"trials": 1200, "figures": {"largest": lambda trial: abs(trial.errors).max()}}


def read(path):
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


@pytest.fixture(params=["csv", "parquet"])
def path(request, tmp_path):
    if request.param == "parquet":
        pytest.importorskip("pyarrow")
    return tmp_path / f"trials.{request.param}"


def test_the_rows_of_the_study_follow_from_the_file(path):
    capped = ja.Robust(ja.Snooping(), max_reweightings=1)
    with pytest.warns(ja.NotConvergedWarning):
        result = study(**PLAN, estimators=["ls", "huber", capped], per_trial=ja.TrialFile(path))
    table = read(path)
    assert [p.name for p in path.parent.iterdir()] == [path.name]
    assert list(zip(table.trial, table.row, strict=True)) == list(
        itertools.product(range(1200), range(15))
    )
    for row, (_, own) in zip(result.rows, table.groupby("row"), strict=True):
        assert (row["estimator"], row["outliers"], row["magnitude"]) == tuple(own.iloc[0, 2:5])
        solved = own[own.status == "converged"]
        errors, residuals, weights, planted = (
            solved.filter(regex=f"^{kind} ").to_numpy()
            for kind in ("error", "residual", "weight", "planted")
        )
        is_bad, excluded, squares = ~np.isnan(planted), weights < 0.5, (errors**2).mean(1)
        largest = abs(errors).max(1)
        expected = {
            "failed": 1200 - len(solved),
            "success_rate": (is_bad == excluded).all(1).sum() / 1200,
            "false_alarm_rate": (excluded & ~is_bad).any(1).sum() / 1200,
            "rmse": np.sqrt(squares.mean()),
            "parameter_bias": errors.mean(0).tolist(),
            "efficiency": solved.baseline_square_error.mean() / squares.mean(),
            "good_weight_loss": 1 - weights[~is_bad].mean(),
            "chi_square": (weights * (residuals / SIGMA) ** 2).sum(1).mean(),
            "coverage": solved.coverage.mean(),
            "largest_interval": list(stats.ttest_1samp(largest, 0).confidence_interval()),
            "worst_trial": solved.trial.iloc[squares.argmax()],
        }
        assert_same({key: row[key] for key in expected}, expected)
        assert own.success.mean() == row["success_rate"]
    replayed, own = result.replay(700)[-2], table[(table.trial == 700) & (table.row == 13)]
    errors, residuals = (
        own.filter(regex=f"^{kind} ").to_numpy()[0] for kind in ("error", "residual")
    )
    np.testing.assert_allclose(DESIGN @ errors - residuals, replayed["observed"], atol=1e-12)


def test_an_interrupted_study_goes_on_with_its_file(path):
    whole = path.with_stem("whole")
    study(**PLAN, per_trial=ja.TrialFile(whole), chunk=250)
    files = {"checkpoint": ja.Checkpoint(path.parent / "sums.npz"), "per_trial": ja.TrialFile(path)}
    with pytest.raises(Interrupted):
        study(**PLAN, **files, progress=interrupt_after(1100))
    assert not path.exists()
    for _ in ("resumed", "finished already"):
        study(**PLAN, **files)
        pd.testing.assert_frame_equal(read(path), read(whole), rtol=1e-9, atol=1e-13)
    study(**PLAN, seed=8, per_trial=ja.TrialFile(path))
    with pytest.raises(ja.InputError, match="rows are not in this file"):
        study(**PLAN, **files)


def test_a_checkpoint_without_rows_is_not_given_half_a_file(path):
    checkpoint = ja.Checkpoint(path.parent / "sums.npz")
    with pytest.raises(Interrupted):
        study(**PLAN, checkpoint=checkpoint, progress=interrupt_after(1100))
    with pytest.raises(ja.InputError, match="rows are not in this file"):
        study(**PLAN, checkpoint=checkpoint, per_trial=ja.TrialFile(path))


def test_names_stay_text_and_wrong_paths_are_refused(tmp_path):
    path = tmp_path / "trials.csv"
    study(
        estimators={"=1+1": "ls", "Štěpán": "huber"},
        trials=1,
        outliers=0,
        per_trial=ja.TrialFile(path),
    )
    assert pd.read_csv(path).estimator.tolist() == ["'=1+1", "Štěpán"]
    with pytest.raises(ja.InputError, match="end the name with .csv or .parquet"):
        ja.TrialFile(tmp_path / "trials.xlsx")
    with pytest.raises(ja.InputError, match="per_trial=ja.TrialFile"):
        study(per_trial=str(path))
