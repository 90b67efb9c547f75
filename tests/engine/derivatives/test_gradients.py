"""Derivatives of solutions and their statistics, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import fsolve
from scipy.stats import norm

import jadjust as ja
from jadjust.engine.problem import plan
from jadjust.engine.problem.definition import minimum_norm
from tests.engine.cases import SIGMA, block_covariance, net
from tests.engine.differences import difference, direction, miss, reverse_miss

TIGHT = ja.Stop(tolerance=1e-13)
TIMES = np.linspace(0.2, 3, 9)
# The scatter is as large as the signal, so the curvature is a good part of the Hessian.
ROUGH = 2 * np.exp(-0.7 * TIMES) + np.array([0.9, -1, 0.7, -0.8, 0.9, -0.5, 1.0, 0.3, 0.9])
START = np.array([2.0, 0.5])
CURVE = {"observed": ROUGH, "sigma": np.linspace(0.5, 1, 9), "times": TIMES}
CURVE_STEPS = dict.fromkeys(CURVE, np.full(9, 1e-3))


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def curve(given, **options):
    problem = ja.Problem(decay, given["observed"], given["sigma"], args=(given["times"],))
    return ja.solve(problem, START, stop=TIGHT, **options)


def results(fit):
    return fit.params, fit.residuals, fit.chi_square, fit.variances(), fit.redundancy


def params_of(observed):
    return curve({**CURVE, "observed": observed}).params


def test_large_residuals_need_and_get_the_full_hessian():
    def everything(given):
        fit = curve(given)
        return *results(fit), fit.standardized, fit.covariance(aposteriori=True)

    assert reverse_miss(everything, CURVE, CURVE_STEPS) < 1e-7
    towards = direction(CURVE_STEPS)
    forward = jax.jvp(lambda given: curve(given).params, (CURVE,), (towards,))[1]
    assert miss(forward, difference(everything, CURVE, towards)[0]) < 1e-7

    a, b = np.asarray(curve(CURVE).params)
    design = np.column_stack([np.exp(-b * TIMES), -a * TIMES * np.exp(-b * TIMES)])
    gauss_newton = np.linalg.pinv(design / CURVE["sigma"][:, None]) / CURVE["sigma"]
    assert miss(gauss_newton, np.asarray(jax.jacfwd(params_of)(ROUGH))) > 0.05


@given(st.integers(0, 10**6))
def test_scaling_every_sigma_moves_nothing_and_scales_the_rest(seed):
    given = {**CURVE, "observed": ROUGH + np.random.default_rng(seed).normal(0, 0.05, 9)}
    towards = {"observed": 0 * ROUGH, "sigma": CURVE["sigma"], "times": 0 * TIMES}
    values, slopes = jax.jvp(lambda given: results(curve(given)), (given,), (towards,))
    for value, slope, power in zip(values, slopes, (0, 0, -2, 2, 0), strict=True):
        np.testing.assert_allclose(slope, power * np.asarray(value), atol=1e-9)


def test_second_derivatives_are_exact():
    def gradient(observed):
        return jax.grad(lambda y: params_of(y)[1])(observed)

    towards = direction(CURVE_STEPS["observed"])
    expected = difference(gradient, ROUGH, towards)
    assert miss(jax.jvp(gradient, (ROUGH,), (towards,))[1], expected) < 1e-7


def test_a_missing_observation_leaks_no_nan():
    given = {name: np.where(np.arange(9) == 4, np.nan, value) for name, value in CURVE.items()}
    assert reverse_miss(lambda given: results(curve(given)), given, CURVE_STEPS) < 1e-7


def test_secant_gives_the_same_derivatives():
    def secant(observed):
        fit = curve({**CURVE, "observed": observed}, linearizer=ja.Secant(central=True))
        return fit.params[1] + fit.variances()[0]

    def exact(observed):
        fit = curve({**CURVE, "observed": observed})
        return fit.params[1] + fit.variances()[0]

    expected = difference(exact, ROUGH, towards := direction(CURVE_STEPS["observed"]))
    assert jax.grad(secant)(ROUGH) @ towards == pytest.approx(expected, rel=1e-4)


def hidden_slope(p, t):
    return p[0] + 0.5 * (p[1] + jax.lax.stop_gradient(p[1])) * t


def test_a_model_that_hides_a_slope_from_jax_gets_nan():
    def slope(observed):
        problem = ja.Problem(hidden_slope, observed, args=(TIMES,))
        return ja.solve(problem, START, linearizer=ja.Secant()).params[1]

    assert np.isnan(jax.grad(slope)(ROUGH)).all()


def on_host(p, t):
    return jax.pure_callback(np.multiply, jax.ShapeDtypeStruct(t.shape, float), p[0], t)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (on_host, {"linearizer": ja.Secant()}, "through a callback"),
        (decay, {"linearizer": ja.Secant(step="residual")}, "beside the minimum"),
        (decay, {"robust": ja.Robust(ja.QDF(), scheme="cumulative")}, "scheme='ordinary'"),
        (decay, {"robust": ja.Robust(ja.Snooping())}, "every step"),
        (decay, {"robust": ja.Robust(ja.L1())}, "L1 estimate"),
    ],
)
def test_what_has_no_derivative_is_refused(model, options, message):
    def first(observed):
        return ja.solve(ja.Problem(model, observed, args=(TIMES,)), START, **options).params[0]

    with pytest.raises(ja.InputError, match=message):
        jax.eval_shape(jax.grad(first), ROUGH)


def scaled_distance(p, scale):
    return scale * jnp.sqrt((p[2] - p[0]) ** 2 + (p[3] - p[1]) ** 2)


def test_a_network_with_correlations_constants_control_and_a_gap():
    grid = net()
    indices = (2 * grid.pairs[:, :, None] + np.arange(2)).reshape(-1, 4)
    indices[-1] = [0, 1, 0, 1]  # a sight without length, whose slope is NaN
    observed = grid.observed + np.random.default_rng(0).normal(0, 8, 20)
    observed[-1] = np.nan
    given = {
        "observed": observed,
        "covariance": [block / SIGMA**2 for block in block_covariance(20)],
        "fixed": grid.fixed,
        "scale": np.ones(20),
    }

    def adjusted(given):
        blocks = [(block + block.T) / 2 for block in given["covariance"]]
        group = ja.Group(scaled_distance, indices, (given["scale"],))
        problem = ja.Problem([group], given["observed"], covariance=blocks, args=(given["fixed"],))
        fit = ja.solve(problem, grid.start, stop=TIGHT)
        return *results(fit), fit.standardized, fit.covariance_blocks()[0]

    steps = jax.tree.map(lambda value: np.full(value.shape, 1e-3), given)
    assert reverse_miss(adjusted, given, {**steps, "scale": np.full(20, 1e-4)}) < 1e-7


def test_a_free_network_on_the_sparse_factor(monkeypatch):
    grid = net(fixed=0)
    x, y = grid.start.reshape(-1, 2).T
    null = np.stack([[1 + 0 * x, 0 * x], [0 * x, 1 + 0 * x], [-y, x]]).T.reshape(-1, 3)
    datum = minimum_norm(null, np.arange(18) < 12, grid.start)
    monkeypatch.setattr(plan, "_DENSE_UP_TO", 0)
    problem = ja.Problem([ja.Group(scaled_distance, *_unit_scales(grid))], grid.observed)
    given = {
        "observed": grid.observed + np.random.default_rng(0).normal(0, 8, 20),
        "sigma": np.linspace(1, 2, 20),
        "origin": grid.start,
    }

    def adjusted(given):
        moved = datum._replace(origin=given["origin"])
        own = problem.replace(observed=given["observed"], sigma=given["sigma"], datum=moved)
        return results(ja.solve(own, grid.start, stop=TIGHT))

    steps = jax.tree.map(lambda value: np.full(value.shape, 3e-3), given)
    assert reverse_miss(adjusted, given, steps) < 1e-7


def _unit_scales(grid):
    return (2 * grid.pairs[:, :, None] + np.arange(2)).reshape(-1, 4), (np.ones(20),)


def bent(p, t, _):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def on_sphere(p, _, radius):
    return p @ p - radius**2


def test_curved_constraints():
    def adjusted(given):
        args = (TIMES, given["radius"])
        problem = ja.Problem(bent, given["observed"], args=args, constraints=on_sphere)
        fit = ja.solve(problem, solution, stop=TIGHT)
        return fit.params, fit.variances()

    def by_lagrange(given):
        def parts(z):
            (a, b, c), multiplier = z[:3], z[3]
            fall = np.exp(-b * TIMES)
            design, v = (
                np.stack([fall, -a * TIMES * fall, 1 + 0 * fall]),
                a * fall + c - given["observed"],
            )
            return design, np.append(
                design @ v + multiplier * z[:3], z[:3] @ z[:3] - given["radius"] ** 2
            )

        z = fsolve(lambda z: parts(z)[1], [1.0, 0.6, 0.6, 0.0], xtol=1e-12)
        design = parts(z)[0]
        bordered = np.block([[design @ design.T, z[:3, None]], [z[:3], 0.0]])
        return z[:3], np.diag(np.linalg.inv(bordered))[:3]

    given = {"observed": ROUGH, "radius": np.array(1.3)}
    solution, steps = by_lagrange(given)[0], {"observed": np.full(9, 1e-3), "radius": 1e-3}
    assert reverse_miss(adjusted, given, steps, by_lagrange) < 1e-6


def test_robust_weights_move_with_the_data_and_the_settings():
    grid = net()
    observed = grid.observed + 9 * SIGMA * (np.arange(20) == 5)
    given = {"observed": observed, "sigma": np.full(20, SIGMA), "k0": 0.8, "k": 12.0}

    def adjusted(given):
        function = ja.QDF(given["k0"], given["k"])
        robust = ja.Robust(function, scheme="ordinary", tolerance=1e-11)
        problem = grid.problem().replace(observed=given["observed"], sigma=given["sigma"])
        fit = ja.solve(problem, grid.truth, robust=robust, stop=TIGHT)
        return *results(fit), fit.weight_factors

    factors = np.asarray(adjusted(given)[-1])
    assert ((factors > 0.05) & (factors < 0.99)).sum() >= 3
    steps = {"observed": np.full(20, 1e-5), "sigma": np.full(20, 1e-5), "k0": 4e-3, "k": 0.04}
    assert reverse_miss(adjusted, given, steps) < 1e-6


def test_a_screen_and_an_estimated_scale():
    kept = np.arange(9) != 4
    given = {**CURVE, "k": 2.5, "observed": ROUGH + 8 * ~kept}

    def adjusted(given):
        options = {"residuals": "standardized", "scale": "mad", "screen": 4.0, "tolerance": 1e-13}
        fit = curve(given, robust=ja.Robust(ja.Cauchy(given["k"]), **options))
        return fit.params, fit.weight_factors

    def by_numpy(given):
        observed, sigma, times = (given[name][kept] for name in CURVE)

        def whitened(p):
            fall = np.exp(-p[1] * times)
            return np.stack([fall, -p[0] * times * fall]) / sigma, (p[0] * fall - observed) / sigma

        def factors(p):
            a = abs(whitened(p)[1]) / deviation
            return 1 / (1 + (a * norm.ppf(0.75) / np.median(a) / given["k"]) ** 2)

        first = fsolve(lambda p: np.matmul(*whitened(p)), START, xtol=1e-12)
        deviation = np.sqrt(1 - (np.linalg.qr(whitened(first)[0].T)[0] ** 2).sum(1))
        p = fsolve(lambda p: whitened(p)[0] @ (factors(p) * whitened(p)[1]), first, xtol=1e-12)
        return p, np.insert(factors(p), 4, 0.0)

    assert miss(adjusted(given), by_numpy(given)) < 1e-6
    steps = jax.tree.map(lambda value: np.full(np.shape(value), 1e-4), given)
    assert reverse_miss(adjusted, given, steps, by_numpy) < 1e-6


@pytest.mark.parametrize("how", ["batch", "vmap"])
def test_a_failed_member_gets_nan_and_spoils_no_other(how, monkeypatch):
    members = 5
    monkeypatch.setattr(
        "jadjust.engine.derivatives.tangents._CHUNK", 300
    )  # two chunks, one of them padded
    observed = ROUGH + np.random.default_rng(1).normal(0, 0.05, (members, 9))
    times = np.tile(TIMES, (members, 1))
    times[1] = np.nan
    problem, others = ja.Problem(decay, ROUGH, args=(TIMES,)), np.arange(members) != 1

    def one(observed, sigma, times):
        fit = curve({"observed": observed, "sigma": sigma, "times": times})
        return fit.params[1] + fit.variances()[0]

    def batch(observed, sigma):
        if how == "vmap":
            return jax.vmap(one, (0, None, 0))(observed, sigma, times)
        fits = ja.solve_batch(
            problem, START, observed=observed, sigma=sigma, args=(times,), stop=TIGHT
        )
        return fits.params[:, 1] + fits.variances()[:, 0]

    pulled = jax.jit(lambda weights: jax.vjp(batch, observed, CURVE["sigma"])[1](weights))
    own, shared = pulled(others * 1.0)
    towards = direction((np.full((members, 9), 1e-3), np.full(9, 1e-3)))
    expected = difference(
        lambda at: sum(one(y, at[1], TIMES) for y in at[0][others]),
        (observed, CURVE["sigma"]),
        towards,
    )
    assert np.vdot(own, towards[0]) + shared @ towards[1] == pytest.approx(expected, rel=1e-7)
    own, shared = pulled(np.ones(members))
    assert np.isnan(own[1]).all() and np.isnan(shared).all()
    assert np.isfinite(own[others]).all()


def test_an_unfinished_iteration_has_no_derivative():
    def params(observed):
        problem = ja.Problem(decay, observed, args=(TIMES,))
        return ja.solve(problem, START, stop=ja.Stop(max_iterations=2)).params

    with pytest.warns(ja.NotConvergedWarning):
        values, slopes = jax.jvp(params, (ROUGH,), (np.ones(9),))
    assert np.isfinite(values).all() and np.isnan(slopes).all()


def polynomial(p, t):
    return jnp.polyval(p, t)


def test_the_covariance_is_differentiated_where_it_needs_qr():
    times = 300 + TIMES

    def leverage(sigma):
        return ja.solve(ja.Problem(polynomial, ROUGH, sigma, args=(times,)), np.zeros(3)).redundancy

    def centred(sigma):
        basis = np.linalg.qr(np.vander(TIMES, 3) / sigma[:, None])[0]
        return 1 - (basis**2).sum(1)

    towards = direction(CURVE_STEPS["sigma"])
    found = jax.jvp(leverage, (CURVE["sigma"],), (towards,))[1]
    assert miss(found, difference(centred, CURVE["sigma"], towards)) < 1e-7


def test_an_undifferentiated_call_compiles_nothing_more(monkeypatch):
    def program():
        return jax.jit(lambda y: params_of(y)).lower(ROUGH).compile().as_text().count(" = ")

    with_hook = program()

    monkeypatch.setattr(
        "jadjust.engine.solve.differentiable", lambda run, job, _, inputs: run(job, inputs)
    )
    assert with_hook == program()
