"""`propagate` against distributions that are known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize, stats

import jadjust as ja

ENDS = [0.025, 0.975]


def direct(observed, sigma=1.0, **more):
    """The parameters are the observations, as in a measurement model of JCGM 101."""
    return ja.solve(ja.Problem(lambda x: x, observed, sigma, **more), np.array(observed, float))


def assert_follows(result, law):
    """Each figure lies within four of its own standard errors."""
    count, kurtosis = len(result.samples), law.stats("k")
    assert abs(result.mean - law.mean()) < 4 * law.std() / math.sqrt(count)
    assert abs(result.sigma / law.std() - 1) < 2 * math.sqrt((kurtosis + 2) / count)
    assert (np.abs(result.interval - law.ppf(ENDS)) < 4 * result.interval_error).all()
    error = math.sqrt(0.025 * 0.975 / count) / law.pdf(law.ppf(ENDS))
    np.testing.assert_allclose(result.interval_error, error, rtol=0.3)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_linear_quantity_of_correlated_observations_has_the_linear_covariance(seed):
    random = np.random.default_rng(seed)
    design, root, pick = (random.normal(size=shape) for shape in ((6, 3), (6, 6), (2, 3)))
    covariance, observed = root @ root.T + np.eye(6), random.normal(size=6)
    problem = ja.Problem(lambda x, a: a @ x, observed, covariance=covariance, args=(design,))
    result = ja.propagate(problem, lambda x: pick @ x, start=np.zeros(3), trials=20_000, seed=seed)
    weighted = np.linalg.solve(covariance, design).T
    cofactors = np.linalg.inv(weighted @ design)
    expected = pick @ cofactors @ pick.T
    sigma = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(result.value, pick @ cofactors @ weighted @ observed, atol=1e-8)
    np.testing.assert_allclose(result.linear_covariance, expected, rtol=1e-8)
    assert (np.abs(result.covariance - expected) < 0.04 * np.outer(sigma, sigma)).all()
    assert (np.abs(result.interval - result.linear_interval) < 5 * result.interval_error).all()
    assert result.verdict != "differ"


@pytest.mark.parametrize(("length", "verdict"), [(1.0, "differ"), (50.0, "agree")])
def test_the_length_of_a_vector_follows_rice(length, verdict):
    result, law = ja.propagate(direct([length, 0.0]), jnp.linalg.norm), stats.rice(length)
    assert_follows(result, law if length < 10 else stats.norm(law.median(), 1.0))
    np.testing.assert_allclose(result.linear_interval, stats.norm(length).ppf(ENDS))
    assert result.verdict == verdict


def test_a_length_of_zero_follows_rayleigh_and_has_no_linear_sigma():
    result, law = ja.propagate(direct([0.0, 0.0]), jnp.linalg.norm), stats.rayleigh()
    assert_follows(result, law)
    best = optimize.minimize_scalar(lambda a: law.ppf(a + 0.95) - law.ppf(a), bounds=(0, 0.05)).x
    assert (
        np.abs(result.shortest - law.ppf([best, best + 0.95])) < 4 * result.shortest_error
    ).all()
    assert np.isnan(result.linear_sigma) and result.verdict == "differ"
    assert "no derivative of f" in str(result)


def test_a_sum_of_squares_at_zero_is_exponential_though_its_linear_sigma_is_zero():
    """The comparison loss of JCGM 101."""
    result = ja.propagate(direct([0.0, 0.0], 0.005), lambda x: x @ x)
    law = stats.expon(scale=2 * 0.005**2)
    assert_follows(result, law)
    np.testing.assert_allclose(result.shortest, [0, law.ppf(0.95)], atol=2e-6)
    assert (result.linear_sigma, result.verdict) == (0, "differ")


def test_the_mass_calibration_has_its_exact_sigma_with_rectangular_densities():
    """The model of JCGM 101 in mg. Its densities are independent, so its variance is exact."""

    def noise(key, shape):
        first, second = jax.random.split(key)
        even = math.sqrt(3) * jax.random.uniform(second, shape, minval=-1.0)
        return jnp.where(jnp.arange(5) < 2, jax.random.normal(first, shape), even)

    def excess(x):
        return (x[0] + x[1]) * (1 + (x[2] - 1.2) * (1 / x[3] - 1 / x[4])) - 1e5

    def moments_of_inverse(low, high):
        return math.log(high / low) / (high - low), 1 / (low * high)

    sigma = [0.05, 0.02, *np.array([0.1, 1000, 50]) / math.sqrt(3)]
    result = ja.propagate(direct([1e5, 1.234, 1.2, 8000, 8000], sigma), excess, noise=noise)
    (a, aa), (b, bb) = moments_of_inverse(7000, 9000), moments_of_inverse(7950, 8050)
    buoyancy = 100_001.234**2 * sigma[2] ** 2 * (aa - 2 * a * b + bb)
    assert result.sigma == pytest.approx(math.sqrt(0.05**2 + 0.02**2 + buoyancy), rel=0.01)
    assert result.linear_sigma == pytest.approx(math.hypot(0.05, 0.02))
    assert result.verdict == "differ"


def test_an_estimated_variance_factor_gives_students_interval():
    readings = np.array([10.2, 9.7, 10.4, 10.1, 9.9, 10.6, 9.5, 10.0, 10.3, 9.8, 10.1])
    fit = ja.solve(ja.Problem(lambda x: x * jnp.ones(11), readings), 10.0)
    result = ja.propagate(fit, lambda x: x, aposteriori=True)
    law = stats.t(10, readings.mean(), stats.sem(readings))
    assert_follows(result, law)
    np.testing.assert_allclose(result.linear_interval, law.ppf(ENDS))
    assert result.verdict == "agree" and "Student's t" in str(result)


def test_each_trial_is_adjusted_anew_and_not_linearly():
    fit = ja.solve(ja.Problem(lambda x: jnp.log(x) * jnp.ones(4), np.zeros(4), 0.6), 1.0)
    assert_follows(ja.propagate(fit, lambda x: x, trials=40_000), stats.lognorm(0.3))


def test_robust_trials_by_least_absolute_values_follow_the_median():
    problem = ja.Problem(lambda x: x * jnp.ones(3), [-0.5, 0.0, 0.5])
    result = ja.propagate(problem, lambda x: x, start=0.0, robust="l1", trials=10_000)
    expected = stats.norm.ppf(stats.beta(2, 2).ppf(ENDS))
    assert (np.abs(result.interval - expected) < 4 * result.interval_error).all()
    assert result.sigma == pytest.approx(math.sqrt(1 - math.sqrt(3) / math.pi), rel=0.03)


def test_an_angle_at_the_cut_is_unwrapped_and_without_a_period_is_warned_of():
    def polar(p):
        return jnp.array([jnp.arctan2(p[1], p[0]), jnp.hypot(*p)])

    fit = direct([-100.0, 0.001], 0.01)
    result = ja.propagate(fit, polar, period=[math.tau, 0])
    np.testing.assert_allclose(result.sigma, [1e-4, 0.01], rtol=0.01)
    assert result.verdict == "agree" and result.interval[0, 1] > math.pi
    with pytest.warns(RuntimeWarning, match=r"f\[0\] jumps by 6.28.*period="):
        assert ja.propagate(fit, polar).verdicts.tolist() == ["differ", "agree"]


def test_conditions_with_a_constraint_hold_the_length_of_a_normal():
    points = np.column_stack([np.arange(6.0), 2 + 0.5 * np.arange(6.0)])
    fit = ja.solve(*ja.models.plane(points, sigma=0.001))
    result = ja.propagate(
        fit, lambda p: jnp.array([p["distance"], p["normal"] @ p["normal"]]), trials=40_000
    )
    assert result.sigma[0] == pytest.approx(math.sqrt(fit.variances()["distance"]), rel=0.015)
    assert result.verdicts.tolist() == ["agree", "agree"]
