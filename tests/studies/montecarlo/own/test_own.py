"""A user's figures, noise, outlier models and estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jadjust as ja
from tests.studies.levelling import (
    DESIGN,
    SIGMA,
    Interrupted,
    assert_same,
    interrupt_after,
    ring,
    study,
)

START = np.zeros(4)


def uniform(key, shape):
    return jax.random.uniform(key, shape, minval=-(3**0.5), maxval=3**0.5)


def in_a_row(key, n, count, magnitude):
    return magnitude * ((jnp.arange(n) - jax.random.randint(key, (), 0, n)) % n < count)


def snoop(problem, start):
    return ja.solve(problem, start, robust=ja.estimator("snooping"))


def least_absolute(problem, start):
    white = np.hstack([DESIGN / SIGMA[:, None], np.eye(10), -np.eye(10)])
    costs, bounds = np.repeat([0, 1], [4, 20]), [(None, None)] * 4 + [(0, None)] * 20
    return optimize.linprog(costs, A_eq=white, b_eq=problem.observed / SIGMA, bounds=bounds).x[:4]


def shrunk(problem, start, share=0.9):
    return share * jnp.linalg.lstsq(DESIGN / SIGMA[:, None], problem.observed / SIGMA)[0]


FIGURES = {
    "cost": lambda trial: trial.chi_square,
    "alarm": lambda trial: ((trial.weight_factors < 0.5) & (trial.planted == 0)).any(),
    "far_off": lambda trial: 5e6 + trial.params[0] - trial.truth[0],
}
OWN = {
    "estimators": ["snooping", ja.OwnEstimator(shrunk)],
    "noise": uniform,
    "outlier_model": in_a_row,
    "figures": FIGURES,
    "outliers": 2,
    "magnitudes": [(4, 6)],
    "trials": 1500,
}


def test_own_figures_equal_the_built_in_ones_that_they_copy():
    result = study(figures=FIGURES, trials=1000)
    for row in result.rows:
        assert_same(row["cost_interval"], row["chi_square_interval"])
        assert_same(row["alarm_interval"], row["false_alarm_rate_interval"])
        # A large mean costs no digits of the interval.
        expected = row["parameter_bias_interval"][0]
        np.testing.assert_allclose(np.array(row["far_off_interval"]) - 5e6, expected, atol=2e-9)
    first, pair = result.rows[:2], result.differences[0]
    assert pair["cost"] == pytest.approx(first[1]["cost"] - first[0]["cost"])
    assert pair["alarm_interval"] == pytest.approx(-np.flip(pair["success_rate_interval"]))
    assert "far_off" in str(result)


def test_a_figure_reads_the_points_of_a_network():
    network = ja.read("example:dam")
    point, axis = (
        ja.study(network, estimators="ls", outliers=0, trials=1)
        .to_dict()["problem"]["parameters"][1]
        .split()
    )

    def shift(trial):
        return (trial.point(point) - trial.true_point(point))["xyz".index(axis)]

    (row,) = ja.study(network, estimators="ls", outliers=0, trials=50, figures=shift).rows
    assert row["shift"] == pytest.approx(row["parameter_bias"][1])


def test_a_figure_that_is_not_finite_is_counted_and_said():
    with pytest.warns(UserWarning, match="'root' is NaN or infinite in"):
        result = study(figures={"root": lambda trial: jnp.sqrt(trial.errors[0])}, outliers=0)
    assert result.rows[0]["root_trials"] == pytest.approx(1500, abs=100)
    assert result.rows[0]["root"] > 0


@pytest.mark.parametrize("draws", ["host", "device"])
def test_own_noise_and_outliers_are_drawn_as_written_in_any_chunks(draws):
    figures = {
        "fourth": lambda trial: ((trial.observed / trial.sigma - trial.planted) ** 4).mean(),
        "size": lambda trial: trial.planted.sum() / 2,
        "first": lambda trial: trial.planted[0] > 0,
    }
    result = study(**OWN | {"figures": figures, "draws": draws, "confidence": 0.999})
    for name, expected in {"fourth": 1.8, "size": 5, "first": 0.2}.items():
        low, high = result.rows[0][f"{name}_interval"]
        assert low < expected < high
    replayed = result.replay(7)[0]
    assert np.diff(replayed["planted"]).item() in (1, 9) and 4 < replayed["planted_sigmas"][0] < 6
    again = study(**OWN | {"figures": figures, "draws": draws, "confidence": 0.999, "chunk": 384})
    assert_same(again.rows, result.rows)


def test_a_whole_estimator_gets_the_figures_of_the_one_that_it_wraps():
    def as_pair(problem, start):
        fit = snoop(problem, start)
        return fit.params, fit.weight_factors

    estimators = ["snooping", ja.OwnEstimator(snoop), ja.OwnEstimator(as_pair)]
    built_in, *own = study(
        estimators=estimators, outliers=1, magnitudes=5, trials=256, ellipses="own"
    ).rows
    for row in own:
        for key in ("success_rate", "rmse_interval", "chi_square", "coverage", "good_excluded"):
            assert_same(row[key], built_in[key])
    assert own[0]["reweightings"] == built_in["reweightings"]


def test_an_estimator_in_scipy_is_called_for_each_trial():
    estimators = ["l1", ja.OwnEstimator(least_absolute, jit=False)]
    total = {"total": lambda trial: abs(trial.residuals / trial.sigma).sum()}
    ours, theirs = study(
        estimators=estimators, outliers=1, magnitudes=8, trials=40, figures=total
    ).rows
    assert theirs["total"] == pytest.approx(ours["total"], rel=1e-5)


def test_an_estimator_that_gives_nan_has_failed():
    def at_times(problem, start):
        return jnp.where(problem.observed[0] > 0, start, jnp.nan)

    with pytest.warns(ja.NotConvergedWarning):
        (row,) = study(estimators=ja.OwnEstimator(at_times), outliers=0, trials=500).rows
    assert stats.binomtest(row["failures"]["not-finite"], 500).pvalue > 0.001 and row["rmse"] == 0


def test_own_functions_resume_from_a_checkpoint_unless_they_changed(tmp_path):
    checkpoint = ja.Checkpoint(tmp_path / "study.npz")
    with pytest.raises(Interrupted):
        study(**OWN, checkpoint=checkpoint, progress=interrupt_after(600))
    assert_same(study(**OWN, checkpoint=checkpoint).to_dict(), study(**OWN).to_dict())

    def named(name, function):
        function.__name__ = name
        return function

    changed = {
        "noise": named("uniform", lambda key, shape: 1.01 * uniform(key, shape)),
        "outlier_model": named("in_a_row", lambda *given: jnp.roll(in_a_row(*given), 1)),
        "figures": FIGURES | {"alarm": lambda trial: (trial.weight_factors < 0.4).any()},
        "estimators": ["snooping", ja.OwnEstimator(named("shrunk", lambda *a: shrunk(*a, 0.91)))],
    }
    for name, value in changed.items():
        with pytest.raises(ja.InputError, match="belongs to another study: the .* changed"):
            study(**OWN | {name: value}, checkpoint=checkpoint)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"figures": lambda trial: trial.errors}, "must return one number .* shape \\(4,\\)"),
        ({"figures": lambda trial: trial.errors[4]}, "raised IndexError"),
        ({"figures": lambda trial: 1 if trial.errors[0] > 0 else 0}, "pure JAX function"),
        ({"figures": lambda trial: trial.point("A")}, "point 'A'"),
        ({"figures": {"x": 3}}, "figures are functions"),
        ({"noise": lambda key, shape: jnp.zeros(3)}, "given shape, \\(10,\\)"),
        ({"noise": lambda key: 0}, "noise\\(key, shape\\)"),
        ({"noise": lambda key, shape: jnp.log(uniform(key, shape))}, "NaN or infinity in trial"),
        ({"outlier_model": lambda *_: 5.0}, "a bias for each of the 10 observations"),
        ({"outlier_model": in_a_row, "positions": "each"}, "leave out positions"),
        ({"outlier_model": in_a_row, "outliers": 0}, "not called for 0 outliers"),
        ({"estimators": ja.OwnEstimator(least_absolute)}, "jit=False"),
        ({"estimators": ja.OwnEstimator(lambda p, start: start[:2])}, "shape of the start"),
    ],
)
def test_a_function_that_cannot_serve_is_explained(settings, message):
    with pytest.raises(ja.InputError, match=message):
        study(**settings)


def test_no_figure_can_take_the_name_of_a_built_in_one():
    plan = {"estimators": "ls,huber", "outliers": 1, "trials": 2}
    result = ja.study_many([(ring(), START)] * 2, **plan)
    records = [*result.rows, *result.differences, *result.network_rows]
    for name in {key for one in records + result.studies["network 1"].differences for key in one}:
        with pytest.raises(ja.InputError, match="is taken"):
            study(figures={name: FIGURES["cost"]})


def test_own_functions_and_the_rows_of_trials_travel_to_dask_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    expected = study(**OWN, per_trial=ja.TrialFile(tmp_path / "here.csv")).to_dict()
    local = {"processes": False, "dashboard_address": None, "n_workers": 1, "protocol": "inproc"}
    with distributed.Client(**local) as client:
        found = study(**OWN, per_trial=ja.TrialFile(tmp_path / "there.csv"), client=client)
    assert_same(found.to_dict(), expected)
    assert (tmp_path / "there.csv").read_bytes() == (tmp_path / "here.csv").read_bytes()


def test_nobody_wins_by_rounding_or_by_failing_in_the_hard_trials():
    def shy(problem, start):
        params = shrunk(problem, start, 1 - 1e-12)
        return jnp.where(abs(params).max() < 3e-3, params, jnp.nan)

    with pytest.warns(ja.NotConvergedWarning):
        result = study(estimators=["ls", ja.OwnEstimator(shy)], outliers=0, trials=500)
    assert "shy and ls cannot be told apart" in str(result)
