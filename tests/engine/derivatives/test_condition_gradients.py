"""Derivatives through condition equations and roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadjust as ja
from tests.engine.differences import reverse_miss

TIGHT = ja.Stop(tolerance=1e-13)
TURNS = np.linspace(0, 4, 10)
POINTS = 3 * np.column_stack([np.cos(TURNS), np.sin(TURNS)])
POINTS += np.random.default_rng(0).normal(0, 0.3, POINTS.shape)
SIGMAS = np.random.default_rng(1).uniform(0.2, 0.4, POINTS.shape)


def on_circle(point, p, stretch):
    return jnp.hypot(stretch * (point[0] - p[0]), point[1] - p[1]) - p[2]


def through_origin(p):
    return p[0] ** 2 + (p[1] - 3) ** 2 - p[2] ** 2


def test_a_robust_constrained_circle_with_errors_in_both_coordinates_and_a_gap():
    given = {"points": POINTS.copy(), "sigma": SIGMAS, "stretch": np.ones(10)}
    given["points"][3, 0] = given["stretch"][3] = np.nan

    def adjusted(given):
        fit = ja.solve_conditions(
            on_circle,
            given["points"],
            given["sigma"],
            start=np.array([0.0, 0.0, 3.0]),
            pointwise=True,
            constants=(given["stretch"],),
            stop=TIGHT,
            constraints=through_origin,
            robust=ja.Robust(ja.Cauchy(3.0), tolerance=1e-11),
        )
        return fit.params, fit.residuals, fit.chi_square, fit.variances(), fit.redundancy

    steps = jax.tree.map(lambda value: np.full(value.shape, 2e-4), given)
    assert reverse_miss(adjusted, given, steps) < 1e-6


def right_angled(sides):
    return sides[0] ** 2 + sides[1] ** 2 - sides[2] ** 2


def test_conditions_without_parameters():
    def adjusted(given):
        fit = ja.solve_conditions(right_angled, *given, stop=TIGHT)
        return fit.residuals, fit.chi_square, fit.redundancy

    given = np.array([3.0, 4.0, 6.0]), np.array([0.1, 0.2, 0.3])
    assert reverse_miss(adjusted, given, (np.full(3, 1e-3), np.full(3, 1e-4))) < 1e-7


def cubed(x, a):
    return x**3 - a


def test_a_cube_root_and_its_second_derivative():
    def root(a):
        return ja.root(cubed, 1.0, args=(a,)).params

    assert jax.grad(root)(8.0) == pytest.approx(1 / 12, rel=1e-10)
    assert jax.grad(jax.grad(root))(8.0) == pytest.approx(-2 / 9 / 32, rel=1e-10)
