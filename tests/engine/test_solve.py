import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.engine.problem.definition import minimum_norm
from jadjust.engine.quality.defect import null_space
from tests.engine.cases import SIGMA, block_covariance, full, net, reference

NET = net()


def whole_model(params, fixed, pairs):
    points = jnp.concatenate([params["free"], fixed])
    return jnp.linalg.norm(points[pairs[:, 1]] - points[pairs[:, 0]], axis=1)


def assert_matches(fit, expected, kept=slice(None)):
    assert fit.converged
    assert_allclose(jax.tree.leaves(fit.params)[0].ravel(), expected.params, rtol=0, atol=1e-9)
    assert_allclose(fit.residuals[kept], expected.residuals, rtol=0, atol=1e-9)
    assert_allclose(fit.chi_square, expected.chi_square, rtol=1e-8)
    assert_allclose(fit.covariance(), expected.covariance, rtol=0, atol=1e-6 * SIGMA**2)
    assert_allclose(fit.redundancy[kept], expected.redundancy, atol=1e-6)
    assert_allclose(fit.standardized[kept], expected.standardized, atol=1e-5)
    blunder_sigma = np.nan_to_num(expected.blunder_sigma, nan=np.inf)
    assert_allclose(fit.blunder_sigma[kept], blunder_sigma, rtol=1e-5)
    assert_allclose(np.sum(fit.redundancy), fit.dof, atol=1e-8)


@pytest.mark.parametrize("linearizer", [ja.Autodiff(), ja.Secant()])
def test_groups_match_the_textbook_formulas(linearizer):
    fit = ja.solve(NET.problem(), NET.start, linearizer=linearizer)
    assert_matches(fit, reference(NET))
    assert fit.dof == 8
    assert fit.iterations <= 4
    assert_allclose(fit.variances(), np.diag(fit.covariance()))
    assert_allclose(fit.variances(aposteriori=True), fit.variances() * fit.chi_square / 8)


@given(st.integers(0, 10**6))
def test_any_sigmas_and_gaps_match_the_textbook_formulas(seed):
    rng = np.random.default_rng(seed)
    sigma, observed = SIGMA * rng.uniform(0.3, 3, 20), NET.noisy(1, seed)[0]
    observed[rng.choice(np.flatnonzero((NET.pairs == 2).any(1)))] = np.nan
    fit = ja.solve(NET.problem().replace(observed=observed, sigma=sigma), NET.start)
    assert_matches(fit, reference(NET, observed, np.diag(sigma**2)), ~np.isnan(observed))
    assert np.array_equal(np.isnan(fit.residuals), np.isnan(observed))
    assert np.array_equal(fit.weight_factors == 0, np.isnan(observed))


@pytest.mark.parametrize("whole", [False, True])
def test_correlated_observations_with_a_gap(whole):
    blocks, observed = block_covariance(20), NET.observed.copy()
    observed[1] = np.nan
    if whole:
        args = (NET.fixed.reshape(-1, 2), NET.pairs)
        problem = ja.Problem(whole_model, observed, covariance=full(blocks), args=args)
        fit = ja.solve(problem, {"free": NET.start.reshape(-1, 2)})
        assert fit.params["free"].shape == (6, 2)
    else:
        fit = ja.solve(NET.problem(covariance=blocks).replace(observed=observed), NET.start)
    assert_matches(fit, reference(NET, observed, full(blocks)), ~np.isnan(observed))


def test_a_free_network_gets_the_minimum_norm_solution():
    free = net(fixed=0)
    null = null_space(free.problem(), free.start)
    problem = free.problem(datum=minimum_norm(null, np.ones(18, bool), free.start))
    fit, expected = ja.solve(problem, free.start), reference(free)
    assert (null.shape[1], fit.dof) == (3, 5)
    assert_allclose(fit.residuals, expected.residuals, atol=1e-9)
    assert_allclose(null.T @ (fit.params - free.start), 0, atol=1e-10)
    assert_allclose(fit.redundancy, expected.redundancy, atol=1e-7)
    assert_allclose(fit.covariance(), expected.covariance, atol=1e-3 * SIGMA**2)
    assert_allclose(fit.variances(), np.diag(fit.covariance()))
    columns = problem.structure.indices[0]
    blocks = np.asarray(fit.covariance())[columns[:, :, None], columns[:, None]]
    assert_allclose(fit.covariance_blocks()[0], blocks, atol=1e-15)


@pytest.mark.parametrize("linearizer", [ja.Autodiff(), ja.Secant()])
def test_a_singular_network_says_so(linearizer):
    free = net(fixed=0)
    with pytest.warns(ja.NotConvergedWarning, match="singular"):
        fit = ja.solve(free.problem(), free.start, linearizer=linearizer)
    assert fit.status == ja.Status.SINGULAR
    assert "NOT CONVERGED" in repr(fit)
    assert np.isnan(fit.variances()).all()


def test_a_constraint_gives_the_nearest_point_of_a_circle():
    problem = ja.Problem(lambda p: p, [3.0, 4.0], 0.1, constraints=lambda p: p @ p - 4.5**2)
    fit = ja.solve(problem, [1.0, 6.0])
    assert_allclose(fit.params, [2.7, 3.6], atol=1e-8)
    assert_allclose([fit.chi_square, fit.dof], [25, 1])
    tangent = np.array([0.8, -0.6])
    assert_allclose(fit.covariance(), 0.01 * np.outer(tangent, tangent), atol=1e-9)
    assert_allclose(fit.redundancy, [0.36, 0.64], atol=1e-7)


def logarithm(p):
    return jnp.log(p) * jnp.ones(2)


def test_damping_recovers_from_a_step_into_nan():
    problem = ja.Problem(logarithm, [-0.1, 0.1])
    fit = ja.solve(problem, 50.0, history=True)
    assert np.isnan(fit.history.cost[1])
    assert np.nanmax(fit.history.damping) > 0
    assert_allclose(fit.params, 1.0, rtol=1e-9)
    assert np.isfinite(fit.history.step).sum() == fit.iterations
    with pytest.warns(ja.NotConvergedWarning, match="NaN"):
        assert ja.solve(problem, -1.0, history=True).status == ja.Status.NOT_FINITE
    with pytest.warns(ja.NotConvergedWarning, match="moved away"):
        assert ja.solve(problem, 50.0, damping=False).status == ja.Status.DIVERGED


@pytest.mark.parametrize("rule", ["absolute", "cost", "gradient"])
def test_each_stopping_rule_ends_sooner_with_a_wider_tolerance(rule):
    problem = ja.Problem(logarithm, [-0.1, 0.1])
    wide, tight = (ja.solve(problem, 0.01, stop=ja.Stop(rule, t)) for t in (0.1, 1e-10))
    assert wide.iterations < tight.iterations
    assert_allclose(tight.params, 1.0, rtol=1e-10)


def test_the_cap_on_iterations_is_reported():
    with pytest.warns(ja.NotConvergedWarning, match="cap on iterations"):
        fit = ja.solve(ja.Problem(logarithm, [0.0, 0.1]), 0.01, stop=ja.Stop(max_iterations=2))
    assert (fit.status, fit.iterations) == (ja.Status.MAX_ITERATIONS, 2)


def test_qr_keeps_what_the_normal_equations_lose():
    design = np.vander(np.linspace(1, 2, 40), 10)
    observed = design @ np.ones(10) + np.random.default_rng(0).normal(0, 1e-9, 40)
    assert np.linalg.cond(design) ** 2 > 1e20
    fit = ja.solve(ja.Problem(lambda p, a: a @ p, observed, 1e-9, args=(design,)), np.zeros(10))
    q, r = np.linalg.qr(design)
    assert_allclose(fit.params, np.linalg.solve(r, q.T @ observed), atol=1e-3)
    assert_allclose(fit.variances(), 1e-18 * (np.linalg.inv(r) ** 2).sum(1), rtol=1e-4)
    assert_allclose(fit.redundancy, 1 - (q**2).sum(1), atol=1e-5)


def test_jit_and_vmap_with_one_trace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def many(problem, observed):
        return jax.vmap(lambda row: ja.solve(problem.replace(observed=row), NET.start))(observed)

    many(NET.problem(), NET.noisy(2, seed=1))
    observed = NET.noisy(2, seed=2)
    fits = many(NET.problem(), observed)
    assert_matches(fits[1], reference(NET, observed[1]))
    assert_allclose(fits.redundancy[1], fits[1].redundancy, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NET.problem(sigma=0.0), "sigma must be positive.*observation 0"),
        (lambda: NET.problem(sigma=np.ones(3)), r"sigma has shape \(3,\)"),
        (lambda: NET.problem(sigma=1, covariance=np.eye(20)), "not both"),
        (lambda: NET.problem(covariance=np.eye(4)), "covers 4 observations"),
        (lambda: NET.problem(covariance=np.ones((20, 20))), "not positive definite"),
        (lambda: NET.problem(covariance=np.triu(np.ones((20, 20)))), "not symmetric"),
        (lambda: NET.problem().replace(observed=np.ones(3)), "must have"),
        (lambda: ja.Problem(logarithm, [1.0, np.inf]), "observation 1 is infinite"),
        (lambda: ja.Problem(logarithm, ["a"]), "real numbers"),
        (lambda: ja.Problem(logarithm, [1.0], args=np.ones(2)), "args must be a tuple"),
        (lambda: ja.solve(ja.Problem(logarithm, np.ones(3)), 1.0), r"returns shape \(2,\)"),
        (lambda: ja.solve(ja.Problem(logarithm, np.ones(2)), np.nan), "start must be finite"),
        (lambda: ja.solve(ja.Problem(lambda p: np.sin(p), [1.0]), [0.0]), "pure_callback"),
        (lambda: ja.solve(NET.problem(), NET.start[:5]), "start holds 5"),
        (lambda: ja.solve(NET.problem(), np.ones(14)), "start holds 14"),
        (lambda: ja.solve(NET.problem(), NET.start, robust=ja.QDF()), "ja.Robust"),
        (lambda: ja.QDF(k0=3, k=2), "above k0"),
        (lambda: ja.Robust(ja.QDF(), scheme="fast"), "cumulative"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ja.InputError, match=message):
        build()
