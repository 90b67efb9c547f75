import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg, stats

import jadjust as ja
from jadjust.engine.reliability import tau_critical
from jadjust.engine.solve import calibrated
from tests.engine.robust import plain

DESIGN = np.random.default_rng(0).normal(size=(16, 3))


def spoiled(random, members, covariance):
    noise = random.multivariate_normal(np.zeros(16), covariance, members)
    blunders = (random.random(noise.shape) < 0.08) * random.uniform(2, 30, noise.shape)
    return (noise + blunders) * 10.0 ** random.integers(-3, 3, (members, 1))


@pytest.mark.parametrize("path", ["shared", "lanes", "single"])
@pytest.mark.parametrize("correlated", [False, True])
def test_tau_equals_a_plain_loop_whatever_the_scale(path, correlated):
    random = np.random.default_rng(1)
    blocks = [plain.random_covariance(random, 4) if correlated else np.eye(4) for _ in range(4)]
    covariance = linalg.block_diag(*blocks)
    observed, robust = spoiled(random, 64, covariance), ja.estimator("tau:alpha=0.02")
    problem = plain.linear(DESIGN, np.zeros(16), covariance=covariance)
    fits = ja.solve_batch(problem, np.zeros(3), observed=observed, robust=robust, path=path)
    assert (np.asarray(fits.weight_factors) == 0).sum() > 40
    for own, params, factors in zip(observed, fits.params, fits.weight_factors, strict=True):
        expected, kept = plain.snooped(DESIGN, own, covariance, 0.02, studentized=True)
        assert np.flatnonzero(factors).tolist() == kept
        np.testing.assert_allclose(params, expected, atol=1e-7 * own.std())


@given(st.integers(0, 10**7), st.sampled_from([0.05, 0.001, 1e-7]))
def test_critical_values_are_popes_at_any_redundancy(seed, alpha):
    dof = np.append([0, 1, 2, 255, 256, 257], 2 + seed // 10 ** np.arange(7))
    limits = ja.Tau(alpha)._limits(1.0 * dof, dof, np.zeros(1))[0]
    expected = np.nan_to_num([tau_critical(int(n), alpha) for n in dof], nan=np.inf)
    np.testing.assert_allclose(np.sqrt(limits), expected, rtol=1e-7)


def test_a_fixed_critical_value_replaces_popes():
    observed = spoiled(np.random.default_rng(2), 1, np.eye(16))[0]
    problem = plain.linear(DESIGN, observed)
    fit = ja.solve(problem, np.zeros(3))
    largest = float(abs(fit.standardized).max() / np.sqrt(fit.chi_square / fit.dof))
    for k0, loses in ((largest * 1.001, False), (largest * 0.999, True)):
        fit = ja.solve(problem, np.zeros(3), robust=ja.Robust(ja.Tau(k0=k0)))
        assert (fit.weight_factors.min() == 0) == loses


@pytest.mark.parametrize("path", ["shared", "lanes"])
def test_rounding_errors_of_exact_data_are_no_outliers(path):
    observed = np.random.default_rng(3).normal(size=(64, 3)) * 1e6 @ DESIGN.T
    observed[::2, 5] += 1
    problem, robust = plain.linear(DESIGN, np.zeros(16), 0.01), ja.estimator("tau:alpha=0.2")
    fits = ja.solve_batch(problem, np.zeros(3), observed=observed, robust=robust, path=path)
    rows, columns = np.nonzero(np.asarray(fits.weight_factors) == 0)
    assert rows.tolist() == list(range(0, 64, 2)) and set(columns) == {5}


def test_the_simulated_critical_value_gives_the_overall_level():
    random = np.random.default_rng(4)
    # Pairs that check only each other have one test, so Šidák's level would be too low by half.
    design = np.repeat(np.eye(8), 2, axis=0)
    covariance = linalg.block_diag(*(plain.random_covariance(random, 2) for _ in range(8)))
    problem = plain.linear(design, np.zeros(16), covariance=covariance)
    robust = ja.estimator("tau:overall=0.1")
    observed = 7 * random.multivariate_normal(np.zeros(16), covariance, 8000)
    fits = ja.solve_batch(problem, np.zeros(8), observed=observed, robust=robust)
    alarms = int((np.asarray(fits.weight_factors).min(1) == 0).sum())
    assert stats.binomtest(alarms, 8000, 0.1).pvalue > 0.005
    # Two of eight squares cannot both hold more than half, so the events exclude each other.
    assert calibrated(robust, problem, np.zeros(8), None).function.alpha == pytest.approx(
        0.1 / 8, rel=0.06
    )
    with pytest.raises(ja.InputError, match="cannot be simulated under jit"):
        jax.jit(lambda start: ja.solve(problem, start, robust=robust).params)(np.zeros(8))


@pytest.mark.parametrize(
    "text, message",
    [
        ("tau:alpha=0.01:overall=0.05", "only one of"),
        ("tau:overall=1e-5", "simulated only from"),
        ("tau:overall=2", "probability"),
        ("tau:scale=mad", "scale must be 'known'"),
        ("tau:scheme=ordinary", "scheme must be 'cumulative'"),
    ],
)
def test_wrong_settings_are_named(text, message):
    with pytest.raises(ja.InputError, match=message):
        ja.estimator(text)


def test_the_overall_level_is_that_of_the_members_and_not_of_the_problem():
    observed = np.random.default_rng(5).normal(size=(8000, 16))
    problem, robust = plain.linear(DESIGN, np.zeros(16)), ja.estimator("tau:overall=0.1")
    observed[:, 9:] = np.nan
    fits = ja.solve_batch(problem, np.zeros(3), observed=observed, robust=robust)
    assert stats.binomtest(int((fits.reweightings > 0).sum()), 8000, 0.1).pvalue > 0.005
    observed[0, 8] = np.nan
    with pytest.warns(UserWarning, match="members lack different observations"):
        ja.solve_batch(problem, np.zeros(3), observed=observed, robust=robust)
