import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jadjust as ja
from jadjust.engine.robust.estimators import FUNCTIONS, spelled_out
from tests.engine.cases import SIGMA, block_covariance, full, net, reference

NET = net()


def linear(p, design):
    return design @ p


def regression(seed, sigma=1.0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(40), rng.normal(size=(40, 3))])
    observed = design @ [1.0, 2.0, -1.0, 0.5] + sigma * rng.normal(size=40)
    observed[:3] += sigma * np.array([9, -14, 6])
    return ja.Problem(linear, observed, args=(design,)), design


def least_absolute(design, observed):
    n, u = design.shape
    program = linprog(
        np.r_[np.zeros(u), np.ones(2 * n)],
        A_eq=np.c_[design, np.eye(n), -np.eye(n)],
        b_eq=observed,
        bounds=[(None, None)] * u + [(0, None)] * (2 * n),
    )
    return program.x[:u], program.fun


@pytest.mark.parametrize(("name", "norm"), [("huber", "HuberT"), ("tukey", "TukeyBiweight")])
def test_m_estimators_agree_with_statsmodels(name, norm):
    api = pytest.importorskip("statsmodels.api")
    for seed in range(3):
        problem, design = regression(seed, sigma=0.03)
        model = api.RLM(problem.observed, design, M=getattr(api.robust.norms, norm)())
        expected = model.fit(conv="coefs", tol=1e-13, maxiter=500)
        fit = ja.solve(problem, np.zeros(4), robust=ja.estimator(f"{name}:scale=mad"))
        assert_allclose(fit.params, expected.params, atol=1e-8, rtol=0)
        assert_allclose(fit.weight_factors, expected.weights, atol=1e-6)


def test_the_weight_functions_have_their_closed_forms():
    norms = pytest.importorskip("statsmodels.robust.norms")
    a = np.linspace(0.01, 10, 41)
    assert_allclose(ja.Hampel()(a), norms.Hampel().weights(a), atol=1e-15)
    assert_allclose(ja.Cauchy(2.0)(np.array([0.0, 2.0, 6.0])), [1, 0.5, 0.1])
    assert_allclose(ja.IGG3(1.5, 3.5)(np.array([0.0, 1.5, 2.5, 4.0])), [1, 1, 0.15, 0])
    assert ja.Snooping(3.0)(np.array([1.0, 5.0, 4.0, 5.0 + 1e-12])).tolist() == [1, 0, 1, 1]


@given(st.integers(0, 10**6), st.sampled_from([1e-4, 1.0, 100.0]))
def test_l1_agrees_with_a_linear_program(seed, sigma):
    problem, design = regression(seed, sigma)
    fit = ja.solve(problem, np.zeros(4), robust=ja.estimator("l1"))
    expected = least_absolute(design, problem.observed / sigma)[0]
    assert_allclose(fit.params / sigma, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("outlier", [8, 2e4])
def test_l1_of_a_network_is_the_minimum_of_its_linear_program(outlier):
    observed = NET.noisy(32, seed=1, outlier=outlier)
    fits = ja.solve_batch(NET.problem(), NET.start, observed=observed, robust=ja.estimator("l1"))
    for params, member in zip(np.asarray(fits.params), observed, strict=True):
        length, design = NET.linearized(params)
        misfit = (member - length) / SIGMA
        assert_allclose(abs(misfit).sum(), least_absolute(design, misfit)[1], atol=2e-4, rtol=0)
    a = abs(np.asarray(fits.residuals)) / SIGMA
    assert_allclose(fits.chi_square, (np.minimum(a, 3) ** 2).sum(1), rtol=1e-6)


def snooped(observed, covariance, limit):
    observed = observed.copy()
    while True:
        fit = reference(NET, observed, covariance)
        tests = np.nan_to_num(abs(fit.standardized))
        if tests.max() <= limit:
            return fit.params, ~np.isnan(observed)
        observed[np.flatnonzero(~np.isnan(observed))[np.argmax(tests > tests.max() - 1e-6)]] = (
            np.nan
        )


@pytest.mark.parametrize("correlated", [False, True])
def test_snooping_agrees_with_a_plain_loop(correlated):
    blocks = block_covariance(20)
    problem = NET.problem(covariance=blocks) if correlated else NET.problem()
    observed = NET.noisy(32, seed=2, outlier=12)
    observed[::2, 1] += 25 * SIGMA
    fits = ja.solve_batch(problem, NET.start, observed=observed, robust=ja.Robust(ja.Snooping(3.0)))
    assert np.max(fits.reweightings) >= 2
    for number, member in enumerate(observed):
        params, kept = snooped(member, full(blocks) if correlated else None, 3.0)
        assert np.array_equal(np.asarray(fits.weight_factors)[number], kept)
        assert_allclose(np.asarray(fits.params)[number], params, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["qdf", "tukey", "igg3"])
def test_a_screen_removes_a_huge_blunder_before_the_scheme_begins(name):
    observed = NET.noisy(1, seed=5)[0]
    observed[3] += 6 * SIGMA
    robust = ja.estimator(f"{name}:screen=10")
    fits = [
        ja.solve(NET.problem().replace(observed=observed + slip), NET.start, robust=robust)
        for slip in np.where(np.arange(20) == 12, np.array([[10.0], [np.nan]]), 0.0)
    ]
    assert fits[0].weight_factors[12] == 0
    assert fits[0].reweightings > 0
    assert_allclose(fits[0].weight_factors, fits[1].weight_factors, atol=1e-5)
    assert_allclose(fits[0].params, fits[1].params, atol=1e-8, rtol=0)


def test_settings_are_read_from_text():
    robust = ja.estimator(" QDF:gamma=0.95:k=6/4/3:scheme=ordinary")
    assert_allclose(robust.function.k0, 1.959964, atol=1e-6)
    assert (robust.function.k, robust.scheme) == ((6, 4, 3), "ordinary")
    assert_allclose(ja.estimator("snooping:alpha=0.001").function.k0, ja.Snooping().k0)
    assert ja.estimator("ls") is None
    for name in [*FUNCTIONS, "default", "qdf:k=6/3:screen=9"]:
        assert ja.estimator(spelled_out(ja.estimator(name))) == ja.estimator(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hubert", "unknown estimator 'hubert'; choose from"),
        ("tukey:k0=2", "no setting 'k0'; tukey has k,"),
        ("ls:k=2", "ls has none"),
        ("qdf:k", "write each setting once"),
        ("qdf:k=4:k=5", "write each setting once"),
        ("qdf:k=1", "above k0"),
        ("qdf:k=six", "must be a number"),
        ("qdf:gamma=95", "between 0 and 1"),
        ("qdf:gamma=0.9:k0=2", "only one of"),
        ("tukey:k=4/3", "one positive number"),
        ("hampel:k1=9", "k0 ≤ k1 < k"),
        ("huber:scale=guess", "'known' or 'mad'"),
        ("qdf:residuals=sigma", "in the cumulative scheme"),
        ("snooping:scheme=ordinary", "must be 'cumulative'"),
        ("qdf:floor=2", "below 1"),
    ],
)
def test_bad_settings_are_named(text, message):
    with pytest.raises(ja.InputError, match=message):
        ja.estimator(text)


def test_a_damping_function_must_return_a_factor_for_each_residual():
    with pytest.raises(ja.InputError, match="one factor for each"):
        ja.solve(regression(0)[0], np.zeros(4), robust=ja.Robust(jnp.max))
