import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja

STATIONS = np.array([[0.0, 0.0], [100.0, 0.0], [100.0, 100.0], [0.0, 100.0], [50.0, -20.0]])
POINT, START = np.array([40.0, 30.0]), np.array([43.0, 26.0])


def ranges(point, stations, xp=jnp):
    return xp.sqrt(((stations - point[None]) ** 2).sum(1))


EXACT = ranges(POINT, STATIONS, np)
BLUNDERED = EXACT + np.array([0.5, 0.003, -0.004, 0.002, 0.0])


def trilateration(observed=BLUNDERED, model=ranges):
    return ja.Problem(model, observed, 0.005, args=(STATIONS,))


def minimum(observed=BLUNDERED):
    point = POINT
    for _ in range(20):
        lengths = ranges(point, STATIONS, np)
        design = (point - STATIONS) / lengths[:, None]
        point = point - np.linalg.lstsq(design, lengths - observed)[0]
    return point


def as_published(step, count):
    """Steps 1 to 5 of Tao and Guo. Returns the points and ‖AᵀPφ‖ at each."""
    points, gradients = [START], []
    for _ in range(count):
        d = points[-1]
        phi = ranges(d, STATIONS, np) - BLUNDERED
        h = step(points, phi) * np.ones(2)
        a = np.transpose([ranges(d + e, STATIONS, np) - BLUNDERED - phi for e in np.diag(h)]) / h
        gradients.append(np.linalg.norm(a.T @ phi) / 0.005**2)
        points.append(d - np.linalg.solve(a.T @ a, a.T @ phi))
    return np.array(points), np.array(gradients)


def published(linearizer, observed=BLUNDERED):
    stop = ja.Stop("gradient", 1e-3, 50)
    options = {"stop": stop, "damping": False, "history": True}
    return ja.solve(trilateration(observed), START, linearizer=linearizer, **options)


@pytest.mark.parametrize("beta", [0.5, 0.1])
def test_the_published_step_follows_the_paper_and_settles_beside_the_minimum(beta):
    fit = published(ja.Secant("residual", beta))
    points, gradients = as_published(lambda _, phi: beta * np.linalg.norm(phi), 12)
    count = 1 + np.argmax(gradients <= 1e-3)
    assert (fit.converged, fit.iterations) == (True, count)
    assert_allclose(fit.history.params[:count], points[:count], rtol=0, atol=1e-10)
    assert_allclose(fit.params, points[count], rtol=0, atol=1e-10)
    assert_allclose(fit.history.secant_step, beta * 0.005 * np.sqrt(fit.history.cost))
    assert_allclose(fit.history.evaluations[:count], 3 * np.arange(1, count + 1))
    assert 3e-4 * beta < np.linalg.norm(fit.params - minimum()) < 3e-3 * beta


def test_the_published_step_is_exact_without_residuals():
    assert_allclose(published(ja.Secant("residual"), EXACT).params, POINT, rtol=0, atol=1e-11)


def test_the_published_step_on_weighted_residuals_diverges():
    with pytest.warns(ja.NotConvergedWarning, match="moved away"):
        fit = published(ja.Secant("residual", weighted=True))
    assert np.linalg.norm(fit.params - POINT) > 1e3


def test_the_step_from_the_previous_point_follows_the_paper():
    fit = published(ja.Secant("previous"))
    first = np.asarray(fit.history.params[1])

    def step(points, _):
        return points[-2] - points[-1] if len(points) > 1 else 1e-6

    points = as_published(step, 4)[0]
    assert_allclose(first, points[1], rtol=0, atol=1e-5)
    assert_allclose(fit.history.params[2:5], points[2:], rtol=0, atol=1e-6)
    assert_allclose(fit.history.secant_step[1:4], fit.history.step[:3])
    assert_allclose(fit.params, minimum(), rtol=0, atol=1e-7)


SAFE = {"forward": ja.Secant(), "central": ja.Secant(central=True)}
SAFE["broyden"] = ja.Secant(broyden=True)


@pytest.mark.parametrize("name", SAFE)
@given(seed=st.integers(0, 10**6))
def test_the_default_step_has_neither_bias_nor_divergence(name, seed):
    rng = np.random.default_rng(seed)
    observed = BLUNDERED + rng.normal(0, 0.005, 5)
    start = POINT + rng.normal(0, 15, 2)
    fit = ja.solve(trilateration(observed), start, linearizer=SAFE[name], history=True)
    assert_allclose(fit.params, minimum(observed), rtol=0, atol=1e-7)


def test_central_differences_cost_more_evaluations_and_broyden_updates_fewer():
    calls = {}
    for name, linearizer in SAFE.items():
        fit = ja.solve(trilateration(), [90.0, 80.0], linearizer=linearizer, history=True)
        calls[name] = np.diff(fit.history.evaluations[: fit.iterations], prepend=0)
    assert (set(calls["forward"]), set(calls["central"])) == ({3}, {5})
    assert set(calls["broyden"]) == {1, 3}
    assert calls["broyden"][-1] == 3


def test_broyden_in_a_batch_and_with_conditions():
    many = BLUNDERED + np.random.default_rng(0).normal(0, 0.005, (20, 5))
    conditions = ja.Conditions(
        lambda length, point, station: jnp.linalg.norm(point - station) - length,
        BLUNDERED,
        0.005,
        pointwise=True,
        constants=(STATIONS,),
    )
    for problem in (trilateration(), conditions):
        fits = ja.solve_batch(problem, START, observed=many, linearizer=SAFE["broyden"])
        assert_allclose(fits.params, [minimum(row) for row in many], rtol=0, atol=1e-7)


def sights(unknowns, targets):
    """Distances, then directions from an instrument with an unknown orientation."""
    dx, dy = (targets - unknowns[None, :2]).T
    return jnp.concatenate([jnp.hypot(dx, dy), (jnp.arctan2(dy, dx) - unknowns[2]) % (2 * np.pi)])


@given(seed=st.integers(0, 10**6), origin=st.sampled_from([0.0, 5e6]))
def test_short_sights_at_large_coordinates_with_a_direction_at_the_full_circle(seed, origin):
    rng = np.random.default_rng(seed)
    bearings = np.array([0.0, 1.9, 3.1, 4.4])
    targets = origin + 3 * np.stack([np.cos(bearings), np.sin(bearings)], axis=1)
    sigma = np.repeat([3e-4, 1e-4], 4)
    observed = np.concatenate([np.full(4, 3.0), bearings]) + sigma * rng.normal(size=8)
    observed[1] += 0.02
    observed[4] %= 2 * np.pi
    period = np.repeat([0, 2 * np.pi], 4)
    problem = ja.Problem(sights, observed, sigma, args=(targets,), period=period)
    # The first direction is predicted as exactly 0, so a difference crosses the full circle.
    start = [origin + 0.2, origin, 0.0]
    exact, fit = (ja.solve(problem, start, linearizer=k) for k in (ja.Autodiff(), ja.Secant()))
    assert_allclose(fit.params, exact.params, rtol=0, atol=1e-8)
    assert abs(fit.params[:2] - origin).max() < 0.01
    assert_allclose(fit.covariance(), exact.covariance(), rtol=0, atol=1e-6 * 1e-8)


def in_numpy(point, stations):
    def compute(point, stations):
        assert point.shape == (2,)
        return ranges(np.asarray(point), np.asarray(stations), np)

    return jax.pure_callback(compute, jax.ShapeDtypeStruct((5,), float), point, stations)


def test_a_numpy_model_needs_the_secant():
    problem = trilateration(model=in_numpy)
    with pytest.raises(ja.InputError, match=r"linearizer=ja.Secant\(\)"):
        ja.solve(problem, START)
    fit = ja.solve(problem, START, linearizer=ja.Secant())
    assert_allclose(fit.params, minimum(), rtol=0, atol=1e-7)
    assert_allclose(fit.redundancy.sum(), 3)
    many = np.stack([BLUNDERED, EXACT, EXACT])
    fits = ja.solve_batch(problem, START, observed=many, linearizer=ja.Secant())
    assert_allclose(fits.params, [minimum(), POINT, POINT], rtol=0, atol=1e-7)


def test_a_numpy_condition_in_a_batch():
    def condition(length, point, station):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(np.linalg.norm, shape, point - station) - length

    problem = ja.Conditions(condition, EXACT, 0.005, pointwise=True, constants=(STATIONS,))
    many = np.stack([BLUNDERED, EXACT, EXACT])
    fits = ja.solve_batch(problem, START, observed=many, linearizer=ja.Secant())
    assert_allclose(fits.params, [minimum(), POINT, POINT], rtol=0, atol=1e-7)


def in_a_table(point, stations):
    """Lengths to the nearest 0.01 mm, so that every derivative is 0."""
    return jnp.round(ranges(point, stations), 5)


def test_a_stepped_model_needs_a_longer_step():
    problem = trilateration(EXACT + [0.004, 0.003, -0.004, 0.002, 0.0], in_a_table)
    stop = ja.Stop("absolute", 1e-4)
    fit = ja.solve(problem, START, linearizer=ja.Secant(shortest=0.05), stop=stop)
    assert_allclose(fit.params, minimum(problem.observed), rtol=0, atol=3e-5)
    with pytest.warns(ja.NotConvergedWarning):
        ja.solve(problem, START, linearizer=ja.Secant(), stop=stop)


class ColumnByColumn(ja.Linearizer):
    uses_steps = False
    accuracy = 1e-15

    def linearize(self, function, x, hint):
        columns = [jax.jvp(function, (x,), (unit,))[1] for unit in jnp.eye(len(x))]
        return ja.Linearization(function(x), jnp.stack(columns, axis=1))


def test_a_linearizer_of_ones_own():
    fit = ja.solve(trilateration(), START, linearizer=ColumnByColumn())
    assert_allclose(fit.params, minimum(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("options", [{"step": "short"}, {"beta": 1.0}, {"shortest": -1.0}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ja.InputError, match=next(iter(options))):
        ja.Secant(**options)
