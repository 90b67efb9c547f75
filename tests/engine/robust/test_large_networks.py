"""The shortcuts of robust batches, in a network with 600 observations, against plain loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jadjust as ja
from jadjust.engine.batch import paths
from tests.engine.cases import SIGMA, net
from tests.engine.efforts import as_a_long_job  # noqa: F401

NET = net(13)
COUNT = len(NET.pairs)
BLOCK = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, -0.4], [0.3, -0.4, 1.0]])
CORRELATIONS = {False: np.eye(COUNT), True: block_diag(*[BLOCK] * (COUNT // 3))}
LIMIT = ja.Snooping().k0


def batch(correlated, members):
    """Each member has an outlier of 8 sigmas, and every second one has gaps."""
    rng = np.random.default_rng(4)
    noise = rng.normal(size=(members, COUNT)) @ np.linalg.cholesky(CORRELATIONS[correlated]).T
    noise[np.arange(members), rng.integers(COUNT, size=members)] += 8
    noise[1::2, 50::97] = np.nan
    options = {"covariance": SIGMA**2 * np.tile(BLOCK, (COUNT // 3, 1, 1))} if correlated else {}
    return NET.problem(**options), NET.linearized(NET.truth)[0] + SIGMA * noise


def adjusted(observed, correlated, factors, x, steps):
    """The parameters, tests and diagonal weights, with each variance divided by its factor."""
    kept = factors > 0
    cofactors = CORRELATIONS[correlated][np.ix_(kept, kept)] + np.diag(1 / factors[kept] - 1)
    weight = np.linalg.inv(cofactors) if correlated else np.diag(factors[kept])
    for _ in range(steps):
        length, design = NET.linearized(x)
        v, a = (length - observed)[kept] / SIGMA, design[kept] / SIGMA
        pulled = weight @ a
        gain = np.linalg.solve(a.T @ pulled, pulled.T)
        x = x - gain @ v
    tests, own = np.zeros((2, COUNT))
    own[kept] = np.diag(weight)
    variance = own[kept] - np.einsum("ij,ji->i", pulled, gain)
    residuals = abs(weight @ (v - a @ (gain @ v)))
    tests[kept] = np.where(variance > 1e-8, residuals / np.sqrt(np.maximum(variance, 1e-8)), 0)
    return x, tests, own


def snooped(observed, correlated, limit):
    factors, x = 1.0 * ~np.isnan(observed), NET.truth
    while True:
        x, tests, _ = adjusted(observed, correlated, factors, x, 3)
        if tests.max() <= limit:
            return x, factors
        factors[np.argmax(tests >= (1 - 1e-7) * tests.max())] = 0


@pytest.mark.parametrize("correlated", [False, True])
def test_snooping_with_gaps_keeps_one_factor_and_equals_a_plain_loop(correlated, monkeypatch):
    monkeypatch.setattr(paths, "own_factors", None)
    problem, observed = batch(correlated, 18)
    fits = ja.solve_batch(problem, NET.start, observed=observed, robust=ja.estimator("snooping"))
    assert fits.reweightings.max() >= 3
    for fit, row in zip(fits[:8], observed, strict=False):
        x, factors = snooped(row, correlated, LIMIT)
        assert_array_equal(fit.weight_factors, factors)
        assert_allclose(fit.params, x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_default_estimator_equals_a_plain_loop_with_few_factors(correlated):
    problem, observed = batch(correlated, 2)
    robust = ja.estimator("default:margin=0.3")  # the plain loop is then quick
    fits = ja.solve_batch(problem, NET.start, observed=observed, robust=robust, path="lanes")
    x, factors = snooped(observed[1], correlated, 5.0)
    count = 0
    while (found := adjusted(observed[1], correlated, factors, x, 1))[1].max() > 2.3:
        (x, tests, own), count, kept = found, count + 1, factors > 0
        lowered = 1 - (np.clip(tests[kept] - 2, 0, 4) / 4) ** 2
        factors[kept] = 1 / (1 / factors[kept] + (1 / lowered - 1) / own[kept])
    assert fits.reweightings[1] == count > 3 * fits.iterations[1]
    assert_allclose(fits.weight_factors[1], factors, rtol=0, atol=1e-4)
    assert_allclose(fits.params[1], found[0], rtol=0, atol=1e-4 * SIGMA)
