"""What does not change the survey must not change the result."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.frame import AXES
from jadjust.network.generate import (
    DAM_PILLARS,
    DAM_TARGETS,
    dam_network,
    grid_network,
    grid_points,
)
from tests.network import plain

seeds = st.integers(0, 10_000)


def scaled_residuals(network):
    columns = ja.adjust(network).columns
    return columns["residual"] / columns["sigma"]


def placed(network, place):
    points = {}
    for name, point in network.points.items():
        x, y = place(point.x, point.y)
        points[name] = replace(point, x=x, y=y)
    return replace(network, points=points)


@given(seeds, st.floats(-5e6, 5e6), st.floats(-5e6, 5e6), st.floats(0, math.tau))
def test_shifting_and_rotating(seed, dx, dy, turn):
    network, c, s = dam_network(seed), math.cos(turn), math.sin(turn)
    moved = placed(network, lambda x, y: (dx + c * x - s * y, dy + s * x + c * y))
    np.testing.assert_allclose(scaled_residuals(moved), scaled_residuals(network), atol=1e-4)


def with_azimuth_and_angle(network):
    true = {name: complex(*place) for name, place in (DAM_PILLARS | DAM_TARGETS).items()}
    first, second = (np.angle(true[name] - true["P4"]) for name in ("D1", "D7"))
    network.observe("azimuth", "P4", "D1", value=first + 1e-5, sigma=1e-5)
    network.observe("angle", "P4", "D1", "D7", value=second - first - 1e-5, sigma=1e-5)
    return network


@pytest.mark.parametrize("clockwise", [True, False])
@pytest.mark.parametrize("axes", AXES)
def test_mirroring_into_every_frame(axes, clockwise):
    network = with_azimuth_and_angle(dam_network())
    signs = np.array([1 if clockwise or o.kind == "distance" else -1 for o in network.observations])
    other = placed(network, lambda n, e: [{"n": n, "s": -n, "e": e, "w": -e}[a] for a in axes])
    other.frame = ja.Frame(axes, clockwise)
    other.observations = [
        replace(o, value=sign * o.value)
        for o, sign in zip(network.observations, signs, strict=True)
    ]
    expected = scaled_residuals(network)
    assert np.abs(expected).max() < 4
    np.testing.assert_allclose(signs * scaled_residuals(other), expected, atol=1e-5)
    assert other.frame.east_north(other.points["P1"].x, other.points["P1"].y) == (1815, 1040)


@given(seeds, st.lists(st.text(min_size=1), min_size=12, max_size=12, unique=True))
def test_renaming_and_reordering(seed, names):
    network, random = dam_network(seed), np.random.default_rng(seed)
    new = dict(zip(network.points, names, strict=True))
    order = random.permutation(len(network.observations))
    points = [replace(point, id=new[name]) for name, point in network.points.items()]
    observations = [replace(o, points=tuple(map(new.get, o.points))) for o in network.observations]
    other = replace(
        network,
        points={points[k].id: points[k] for k in random.permutation(12)},
        observations=[observations[k] for k in order],
    )
    np.testing.assert_allclose(scaled_residuals(other), scaled_residuals(network)[order], atol=1e-5)


@given(seeds)
def test_removing_start_coordinates(seed):
    network = dam_network(seed)
    bare = {n: p if p.fixed else replace(p, x=None, y=None) for n, p in network.points.items()}
    expected = plain.coordinates(ja.adjust(network))
    found = plain.coordinates(ja.adjust(replace(network, points=bare)))
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


@given(seeds, st.booleans())
def test_redundancy_numbers_sum_to_the_degrees_of_freedom(seed, free):
    result = ja.adjust(dam_network(seed).with_datum() if free else dam_network(seed))
    assert result.dof == (58 if free else 61)
    assert result.columns["redundancy"].sum() == pytest.approx(result.dof)


def test_exact_observations_give_the_true_coordinates():
    result = ja.adjust(dam_network(noise=False, moved={"D4": (0.02, -0.01)}))
    assert result.points["D4"][1:3] == pytest.approx((1040.02, 1999.99), abs=1e-8)
    assert result.suspects == []
    problem, start = grid_network(3, noise=False).problem()
    assert (problem.observed.shape, start.shape) == ((20,), (12,))
    true = np.delete(grid_points(3), [0, 2, 6], axis=0)
    np.testing.assert_allclose(ja.solve(problem, start).params, true.ravel(), atol=1e-8, rtol=0)
