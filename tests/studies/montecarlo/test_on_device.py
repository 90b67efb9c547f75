"""A study under the accelerator's plan, and with the draws of the device."""

import jax
import numpy as np
import pytest
from scipy import stats

import jadjust as ja
from jadjust.studies.montecarlo.device_draws import DeviceSampler
from jadjust.studies.montecarlo.draws import Planting
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.settings import Scenario
from tests.engine.accelerator import accelerator, lowered_for_cuda, transfers
from tests.studies.levelling import COVARIANCE, assert_same, correlated, study

TRIALS = 1001  # no other axis of a study is as long
EVERYTHING = {"trials": TRIALS, "chunk": 601, "minimal_biases": True, "ellipses": "own"}


@pytest.mark.parametrize("draws", ["host", "device"])
def test_only_statuses_and_sums_reach_the_host_and_they_are_the_cpus(draws):
    expected = study(**EVERYTHING | {"chunk": 400}, draws=draws).to_dict()
    with accelerator(), lowered_for_cuda() as programs, transfers() as seen:
        found = study(**EVERYTHING, draws=draws).to_dict()
    assert {"judged", "pair_sums", "counted_tests", "frozen_factors"} <= set(programs)
    of_trials = [one for one in seen if {601, 1024} & set(one.shape)]
    assert {(one.ndim, one.dtype.kind) for one in of_trials} == {(1, "i")}
    assert found["settings"]["draws"] == draws
    for document in (found, expected):
        for row in document["rows"]:  # these depend on the path
            del row["iterations"], row["iterations_interval"]
    assert_same(found, expected)


def test_a_checkpoint_keeps_to_its_draws(tmp_path):
    checkpoint = ja.Checkpoint(tmp_path / "study.npz")
    study(trials=50, checkpoint=checkpoint)
    with pytest.raises(ja.InputError, match="draws was host, and is device"):
        study(trials=50, checkpoint=checkpoint, draws="device")


@pytest.fixture(scope="module")
def subject():
    with pytest.warns(UserWarning, match="cannot be told apart"):
        result = ja.study(correlated(), np.zeros(3), estimators="ls", outliers=0, trials=1)
    return result._experiment.subject


def sampler(subject, noise="normal", scenario=(0, 0.0, 0.0, None)):
    return DeviceSampler(
        subject, [Scenario(*scenario)], 2**70, Noise.parse(noise), Planting.anywhere(subject)
    )


@pytest.mark.parametrize(
    ("noise", "distribution"),
    [
        ("normal", stats.norm.cdf),
        ("correlated:rho=0.7", stats.norm.cdf),
        ("t:dof=5", stats.t(5, scale=0.6**0.5).cdf),
        ("laplace", stats.laplace(scale=0.5**0.5).cdf),
        ("contaminated:share=0.2", lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x / 5)),
    ],
)
def test_each_noise_has_its_distribution(subject, noise, distribution):
    values = np.asarray(sampler(subject, noise).unit_noise(range(20_000)))
    assert stats.kstest(values[:, 3], distribution).pvalue > 0.001
    rho = 0.7 if "rho" in noise else 0.0
    assert np.corrcoef(values[:, 2], values[:, 3])[0, 1] == pytest.approx(rho, abs=0.025)


def test_outliers_fall_evenly_and_a_trial_does_not_depend_on_its_chunk(subject):
    draws, trials = sampler(subject, scenario=(3, 4.0, 6.0, 2)), range(2**32 - 9000, 2**32 + 9000)
    clean = np.asarray(draws.without_outliers(trials))
    observed, rows, sizes = map(np.asarray, next(draws.with_outliers(trials, clean)))
    np.testing.assert_allclose(np.cov(clean.T), COVARIANCE, atol=0.2)
    assert (rows[:, 0] == 2).all() and (np.diff(np.sort(rows)) > 0).all()
    assert stats.chisquare(np.delete(np.bincount(rows[:, 2]), 2)).pvalue > 0.001
    assert stats.kstest(abs(sizes[:, 1]), stats.uniform(4, 2).cdf).pvalue > 0.001
    assert abs(np.sign(sizes).mean()) < 0.015
    planted = np.take_along_axis((observed - clean) / subject.sigma, rows, 1)
    np.testing.assert_allclose(planted, sizes)
    one = range(2**32 + 5, 2**32 + 6)
    alone = next(draws.with_outliers(one, draws.without_outliers(one)))[0]
    np.testing.assert_allclose(alone[0], observed[9005], rtol=1e-12)
    assert len(np.unique(clean[:, 0])) == len(trials)


@pytest.mark.parametrize("draws", ["host", "device"])
def test_own_functions_and_searches_give_the_cpus_figures(draws, tmp_path):
    plan = {
        "estimators": [
            "tau",
            "lts:k0=3",
            ja.OwnEstimator(lambda problem, start: start + problem.observed[:4]),
        ],
        "figures": {"largest": lambda trial: abs(trial.residuals * (trial.planted != 0)).max()},
        "noise": jax.random.laplace,
        "outliers": 1,
        "magnitudes": 8,
        "replace_noise": True,
        "trials": 40,
        "draws": draws,
    }
    expected = study(**plan).rows
    with accelerator():
        found = study(**plan, per_trial=ja.TrialFile(tmp_path / "trials.csv")).rows
    for key in ("success_rate", "rmse", "largest_interval"):
        assert_same([row[key] for row in found], [row[key] for row in expected])
