import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadjust as ja


def lengths(last):
    return ja.Problem(lambda x: x * jnp.ones((2, 2)), [[6.0, 3], [-3, last]], sigma=5.0)


def by_hand(observed, margin):
    """Gargula's scheme with the quadratic function, for one unknown."""
    weights, rows = np.ones(4), []
    while True:
        residuals = weights @ observed / weights.sum() - observed
        tests = residuals / (5 * np.sqrt(1 / weights - 1 / weights.sum()))
        rows.append((weights, tests))
        if abs(tests).max() <= 2 + margin:
            return map(np.array, zip(*rows, strict=True))
        weights = weights * np.maximum(1 - np.clip((abs(tests) - 2) / 4, 0, 1) ** 2, 1e-4)


@pytest.mark.parametrize("margin, is_long", [(0.1, False), (0.04, True)])
def test_every_reweighting_is_recorded(margin, is_long):
    robust = ja.Robust(ja.QDF(), margin=margin)
    fit = ja.solve(lengths(34), 0.0, robust=robust, history=True)
    weights, tests = by_hand(np.array([6.0, 3, -3, 34]), margin)
    assert fit.history.weight_factors.shape == (len(weights), 2, 2)
    assert len(weights) == fit.reweightings + 1 and (len(weights) > 256) == is_long
    np.testing.assert_allclose(fit.history.weight_factors.reshape(-1, 4), weights, rtol=1e-8)
    np.testing.assert_allclose(fit.history.standardized.reshape(-1, 4), tests, rtol=1e-8)
    np.testing.assert_allclose(fit.history.standardized[-1], fit.standardized, rtol=1e-8)


def test_members_have_rows_of_their_own_and_least_squares_has_none():
    observed = np.array([[[6.0, 3], [-3, last]] for last in (0, 54, np.nan)])
    robust = ja.estimator("snooping")
    history = ja.solve_batch(
        lengths(0), 0.0, observed=observed, robust=robust, history=True
    ).history
    last = np.asarray(history.weight_factors[:, :, 1, 1])
    np.testing.assert_array_equal(last, [[1, np.nan], [1, 0], [0, np.nan]])
    assert ja.solve(lengths(0), 0.0, history=True).history.weight_factors is None


def test_a_history_still_unpacks_into_six_and_keeps_its_tables_as_a_pytree():
    def solved(observed):
        return ja.solve_conditions(
            lambda rises: jnp.diff(rises),
            observed,
            5.0,
            robust=ja.estimator("snooping"),
            history=True,
        )

    fit = jax.jit(solved)(jnp.array([6.0, 3, -3, 54]))
    params, cost, step, secant_step, evaluations, damping = history = pickle.loads(
        pickle.dumps(fit.history)
    )
    assert history.weight_factors.shape == (256, 4)
    np.testing.assert_array_equal(history.weight_factors[:3, 3], [1, 0, np.nan])
