import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg

import jadjust as ja
from jadjust.engine.equations.formulation import formulate, system_of
from jadjust.engine.equations.model import Inputs
from jadjust.engine.problem.definition import minimum_norm
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust import high_breakdown
from jadjust.engine.robust.subsets import choice
from tests.engine.robust import plain

LTS, MM = ja.estimator("lts"), ja.estimator("mm")
# Five heights, and the differences between all of them.
LEVELLING = np.array([np.eye(5)[b] - np.eye(5)[a] for a, b in itertools.combinations(range(5), 2)])


def regression(seed, count, size, outliers):
    """The outliers lie together, far out along the last axis."""
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(count), random.normal(size=(count, size - 1))])
    observed = design.sum(1) + random.normal(size=count) * 0.3
    design[:outliers, -1] += 10
    return design, observed


@given(st.integers(0, 10**6), st.integers(0, 4))
def test_lts_equals_an_exhaustive_search(seed, outliers):
    design, observed = regression(seed, 11, 3, outliers)
    sigma = np.random.default_rng(seed).uniform(0.5, 2, 11)
    fit = ja.solve(plain.linear(design, observed, sigma), np.zeros(3), robust=LTS)
    least, rows, params = plain.exhaustive_lts(design, observed, np.diag(sigma**2), 7)
    assert np.flatnonzero(fit.weight_factors).tolist() == rows
    np.testing.assert_allclose(fit.params, params, atol=1e-9)
    assert float(fit.chi_square) == pytest.approx(least)


def test_random_subsets_find_the_best_of_many_more():
    """Of a line through 20 points, 11 can be chosen in 167,960 ways."""
    masks = np.zeros((167_960, 20))
    np.put_along_axis(masks, np.array(list(itertools.combinations(range(20), 11))), 1, axis=1)
    cases = [regression(seed, 20, 2, seed % 8) for seed in range(24)]
    designs, observed = map(np.array, zip(*cases, strict=True))
    problem = plain.linear(designs[0], observed[0])
    fits = ja.solve_batch(problem, np.zeros(2), observed=observed, args=(designs,), robust=LTS)
    for (design, y), found in zip(cases, fits.chi_square, strict=True):
        x = design[:, 1]
        xx, xy, yy = (
            masks @ (a * b) - (masks @ a) * (masks @ b) / 11 for a, b in ((x, x), (x, y), (y, y))
        )
        assert float(found) == pytest.approx((yy - xy**2 / xx).min())


def test_lts_of_a_free_network_with_gaps_and_correlations():
    random = np.random.default_rng(1)
    covariance = linalg.block_diag(plain.random_covariance(random, 3), np.eye(7))
    observed = random.normal(size=(6, 10)) + 20 * (random.random((6, 10)) < 0.15)
    observed[3:, 7] = np.nan
    datum = minimum_norm(np.ones((5, 1)), np.ones(5, bool), np.zeros(5))
    problem = plain.linear(LEVELLING, np.zeros(10), covariance=covariance, datum=datum)
    fits = ja.solve_batch(problem, np.zeros(5), observed=observed, robust=LTS)
    for own, found, params in zip(observed, fits.chi_square, fits.params, strict=True):
        there = ~np.isnan(own)
        rest = LEVELLING[there], own[there], covariance[np.ix_(there, there)]
        assert float(found) == pytest.approx(plain.exhaustive_lts(*rest, 7)[0])
        assert abs(params.sum()) < 1e-9


def test_every_random_subset_determines_the_network():
    design = plain.vector_network(np.random.default_rng(0))
    problem, start = plain.linear(design, np.zeros(39)), np.zeros((15, 1))
    model, analysis = formulate(problem, ParameterLayout.of(start[:, 0]))
    inputs = Inputs(start, np.zeros((39, 1)), np.ones((39, 1)), (design[..., None],))
    system = system_of(model, inputs, analysis.single, ja.Autodiff())
    drawn = np.asarray(jax.jit(lambda: choice.determining(system, jnp.asarray(start), 128))())
    assert (np.linalg.matrix_rank(design[drawn]) == 15).all()
    assert len({frozenset(rows) for rows in drawn}) == 128 and len(np.unique(drawn)) == 39


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_the_least_are_those_that_sorting_finds(seed, count):
    random = np.random.default_rng(seed)
    squares = random.integers(0, 9, (32, 5)) * 10.0 ** random.integers(-200, 200, 5)[None]
    found = jax.jit(high_breakdown.least)(squares, np.ones((32, 1), bool), count, np.arange(32))
    assert (found == (squares.argsort(0, stable=True).argsort(0) < count)).all()


@pytest.mark.parametrize("seed, scale", [(0, None), (1, None), (2, None), (3, 0.3)])
def test_mm_equals_direct_minimization(seed, scale):
    design, observed = regression(seed, 24, 2, 3 * seed)
    robust = MM if scale is None else ja.estimator("mm:scale=known")
    fit = ja.solve(plain.linear(design, observed, scale or 7.0), np.zeros(2), robust=robust)
    np.testing.assert_allclose(fit.params, plain.mm(design, observed, scale), atol=1e-6)


def test_mm_equals_that_of_statsmodels():
    models = pytest.importorskip("statsmodels.robust.resistant_linear_model")
    design, observed = regression(5, 60, 3, 15)
    fit = ja.solve(plain.linear(design, observed), np.zeros(3), robust=MM)
    # Its losses average 1/2 over the 60 observations, and ours over the 57 degrees of freedom.
    first = models.RLMDetS(observed, design)
    first.mscale.scale_bias *= 57 / 60
    solve_scale = first.mscale
    first.mscale = lambda _, residuals: solve_scale(residuals)
    start = first.fit(30)
    second = models.RLMDetSMM(observed, design)
    theirs = second.fit(start=(start.params, start.scale), scale_binding=True)
    np.testing.assert_allclose(fit.params, theirs.params, atol=1e-5)


@pytest.mark.parametrize("name", ["lts", "mm"])
def test_a_circle_is_found_among_outliers_from_a_rough_start(name):
    random = np.random.default_rng(0)
    angles, radii = random.uniform(0, 6.3, 50), 5 + random.normal(0, 0.01, 50)
    points = np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None] + [1, 2]
    points[:18] = random.normal([9, 9], 1, (18, 2))

    def gaps(p):
        return jnp.hypot(points[:, 0] - p[0], points[:, 1] - p[1]) - p[2]

    problem, start = ja.Problem(gaps, np.zeros(50), 0.01), [*points.mean(0), 3.0]
    linearizer = ja.Secant() if name == "lts" else None
    fit = ja.solve(problem, start, robust=ja.estimator(name), linearizer=linearizer)
    np.testing.assert_allclose(fit.params, [1, 2, 5], atol=0.02)


@pytest.mark.parametrize("robust", [LTS, MM])
def test_most_data_on_one_line_give_that_line_also_under_jit(robust):
    design, _ = regression(0, 30, 2, 0)
    observed = design @ [1e6, 2.0] + np.where(np.arange(30) < 12, 50 * design[:, 1] ** 2 + 5, 0)
    problem = plain.linear(design, observed, 0.01)
    fit = jax.jit(lambda one: ja.solve(one, np.zeros(2), robust=robust))(problem)
    assert fit.converged and not fit.weight_factors[:12].any()
    np.testing.assert_allclose(fit.params, [1e6, 2], atol=1e-7, rtol=0)


def test_trimmed_observations_that_fit_are_taken_back():
    design, observed = regression(2, 30, 2, 6)
    problem = plain.linear(design, observed, 0.3)
    fit = ja.solve(problem, np.zeros(2), robust=ja.estimator("lts:k0=4"))
    assert np.flatnonzero(fit.weight_factors).tolist() == list(range(6, 30))
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(design[6:], observed[6:])[0])
    share = ja.solve(problem, np.zeros(2), robust=ja.estimator("lts:h=0.7"))
    assert share.weight_factors.sum() == 21


def test_what_no_subset_determines_is_singular():
    design, observed = regression(0, 11, 3, 0)
    design[:, 2] = design[:, 1]
    with pytest.warns(ja.NotConvergedWarning, match="singular"):
        ja.solve(plain.linear(design, observed, np.ones(11)), np.zeros(3), robust=LTS)


def test_what_cannot_be_searched_is_refused():
    problem = plain.linear(*regression(0, 11, 3, 0))
    for h in (3, 12, 0.2):
        with pytest.raises(ja.InputError, match="more observations than the 3 .* at most all 11"):
            ja.solve(problem, np.zeros(3), robust=ja.Robust(ja.LTS(h)))
    for text in ("lts:h=7.5", "mm:subsets=1.5", "mm:screen=5", "mm:scale=mad", "huber:scheme=mm"):
        with pytest.raises(ja.InputError, match="must|needs"):
            ja.estimator(text)
    with pytest.raises(ja.InputError, match="cannot adjust conditions"):
        ja.solve_conditions(lambda rises: rises.sum(), [1.0, 2.0, -3.3], robust=LTS)
    with pytest.raises(ja.InputError, match="hopeless with 500 unknowns"):
        ja.solve(plain.linear(np.eye(500), np.zeros(500)), np.zeros(500), robust=MM)
