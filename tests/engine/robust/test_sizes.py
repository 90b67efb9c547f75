"""Vectors that are tested and weighted as a whole."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg, special, stats

import jadjust as ja
from jadjust.engine.robust import sizes
from tests.engine.robust import plain

DESIGN = plain.vector_network(np.random.default_rng(0))
VECTORS = np.arange(39).reshape(13, 3)
START = np.zeros(15)


def case(kind, members=24):
    random = np.random.default_rng(1)
    widths = {"own": [3] * 13, "none": [1] * 39, "mixed": [6, 1, 1, 1, 2, 1, 9, *[3] * 6]}[kind]
    covariance = linalg.block_diag(*(plain.random_covariance(random, b) for b in widths))
    observed = random.multivariate_normal(np.zeros(39), covariance, members)
    observed += (random.random((members, 13)) < 0.1).repeat(3, 1) * random.normal(
        0, 6, (members, 39)
    )
    return covariance, observed


@given(st.floats(0, 1e3), st.integers(1, 3))
def test_a_vector_gets_the_normal_deviate_that_is_as_improbable(square, dof):
    (found,) = sizes._as_improbable(sizes.Squares(np.array([square]), np.array([dof])))
    expected = -special.ndtri_exp(stats.chi2.logsf(square, dof) - np.log(2))
    assert float(found) == pytest.approx(expected, abs=1e-7)


def test_a_huge_blunder_has_a_finite_deviate():
    found = sizes._as_improbable(sizes.Squares(np.full(3, 1e18), np.arange(1, 4)))
    np.testing.assert_allclose(found, 1e9)


@pytest.mark.parametrize(
    "kind, name, path",
    [("own", "snooping", "lanes"), ("none", "snooping", "single"), ("mixed", "tau", "lanes")],
)
def test_rejection_of_whole_vectors_equals_a_plain_loop(kind, name, path):
    covariance, observed = case(kind)
    # One vector lacks a component, and three observations are no vector.
    observed[:, 4] = np.nan
    units = [[0, 1, 2], [3, 5], *VECTORS[2:-1], [36], [37], [38]]
    problem = plain.linear(DESIGN, np.zeros(39), covariance=covariance, vectors=VECTORS[:-1])
    robust = ja.estimator(f"{name}:alpha=0.01:vectors=whole")
    fits = ja.solve_batch(problem, START, observed=observed, robust=robust, path=path)
    assert (np.asarray(fits.reweightings) > 0).sum() > 8
    for own, params, factors in zip(observed, fits.params, fits.weight_factors, strict=True):
        expected, kept = plain.snooped(DESIGN, own, covariance, 0.01, units, name == "tau")
        assert np.flatnonzero(factors).tolist() == kept
        np.testing.assert_allclose(params, expected, atol=1e-8)


def test_reweighting_of_whole_vectors_equals_a_plain_loop():
    covariance, (observed, *_) = case("own")
    observed[3:6] += 9
    blocks, factors = [covariance[np.ix_(v, v)] for v in VECTORS], np.ones(13)
    for _ in range(300):
        lowered = linalg.block_diag(*(b / f for b, f in zip(blocks, factors, strict=True)))
        params = plain.adjusted(DESIGN, observed, lowered, range(39))[0]
        residuals = (DESIGN @ params - observed).reshape(13, 3)
        squares = [v @ np.linalg.solve(b, v) for b, v in zip(blocks, residuals, strict=True)]
        deviates = -special.ndtri_exp(stats.chi2.logsf(squares, 3) - np.log(2))
        factors = 1.345 / np.maximum(deviates, 1.345)
    problem = plain.linear(DESIGN, observed, covariance=covariance)
    fit = ja.solve(problem, START, robust=ja.estimator("huber:vectors=whole"))
    assert factors.min() < 0.3
    np.testing.assert_allclose(fit.weight_factors, factors.repeat(3), atol=1e-6)
    np.testing.assert_allclose(
        fit.covariance(), np.linalg.inv(DESIGN.T @ np.linalg.solve(lowered, DESIGN)), atol=1e-5
    )


@pytest.mark.parametrize("name", ["default", "igg3", "lts:h=0.8:k0=3", "mm"])
def test_whole_vectors_do_not_depend_on_the_axes(name):
    covariance, (observed, *_) = case("own")
    observed[3:6] += 20
    turn = np.kron(np.eye(13), stats.special_ortho_group.rvs(3, random_state=2))
    robust = ja.estimator(f"{name}:vectors=whole")
    first, turned = (
        ja.solve(
            plain.linear(t @ DESIGN, t @ observed, covariance=t @ covariance @ t.T),
            START,
            robust=robust,
        )
        for t in (np.eye(39), turn)
    )
    factors = np.reshape(first.weight_factors, (13, 3))
    assert factors[1].max() < 0.01 and (np.ptp(factors, axis=1) == 0).all()
    np.testing.assert_allclose(turned.params, first.params, atol=1e-5)


def test_a_problem_without_vectors_is_refused():
    robust = ja.estimator("snooping:vectors=whole")
    with pytest.raises(ja.InputError, match="needs vectors, but there are none"):
        ja.solve(plain.linear(DESIGN, np.zeros(39)), START, robust=robust)
    for vectors in ([[0, 1], [1, 2]], [[0, 39]], [[0, 1, 2, 3]], [0, 1], 3):
        with pytest.raises(ja.InputError, match="vector"):
            plain.linear(DESIGN, np.zeros(39), vectors=vectors)
    with pytest.raises(ja.InputError, match="vectors must be 'components'"):
        ja.estimator("l1:vectors=whole")
