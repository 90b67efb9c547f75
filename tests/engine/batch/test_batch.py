import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jadjust as ja
from jadjust import devices
from jadjust.engine.batch import paths
from jadjust.engine.batch.routes import PATHS
from jadjust.engine.problem.definition import minimum_norm
from jadjust.engine.quality.defect import null_space
from tests.engine.cases import SIGMA, block_covariance, distance, net
from tests.engine.efforts import as_a_long_job  # noqa: F401
from tests.engine.lowering import assert_lowers_for_cuda, compilations

NET = net()
MEMBERS = 32
RNG = np.random.default_rng(5)
SIGMAS = SIGMA * RNG.uniform(0.5, 2, (MEMBERS, 20))
STARTS = NET.start + RNG.normal(0, 0.05, (MEMBERS, 12))
FIXED = NET.fixed + RNG.normal(0, 0.002, (MEMBERS, 6))


def assert_equal_to_single(fit, single):
    assert (fit.status, fit.dof, fit.reweightings) == (0, single.dof, single.reweightings)
    assert_allclose(fit.params, single.params, rtol=0, atol=1e-9)
    assert_allclose(fit.residuals, single.residuals, rtol=0, atol=1e-9)
    assert_allclose(fit.chi_square, single.chi_square, rtol=1e-7)
    assert_allclose(fit.weight_factors, single.weight_factors, rtol=1e-6)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("linearizer", [ja.Autodiff(), ja.Secant()])
def test_each_member_equals_its_single_solve(path, linearizer):
    problem, observed = NET.problem(), NET.noisy(MEMBERS)
    fits = ja.solve_batch(problem, NET.start, observed=observed, path=path, linearizer=linearizer)
    assert fits.params.shape == (MEMBERS, 12)
    for fit, row in zip(fits, observed, strict=True):
        assert_equal_to_single(fit, ja.solve(problem.replace(observed=row), NET.start))


@pytest.mark.parametrize("path", ["once", "lanes", "single"])
def test_members_may_differ_in_everything(path):
    problem, observed = NET.problem(), NET.noisy(MEMBERS)
    observed[::3, 4] = np.nan
    fits = ja.solve_batch(
        problem, STARTS, observed=observed, sigma=SIGMAS, args=(FIXED,), path=path
    )
    for i in range(MEMBERS):
        member = problem.replace(observed=observed[i], sigma=SIGMAS[i], args=(FIXED[i],))
        single = ja.solve(member, STARTS[i])
        assert_equal_to_single(fits[i], single)
        assert_allclose(fits.standardized[i], single.standardized, atol=1e-6)
        assert_allclose(fits.variances()[i], single.variances(), rtol=1e-8)
    assert_allclose(fits.covariance()[-1], single.covariance(), atol=1e-15)
    assert_allclose(fits[-1].redundancy, single.redundancy, atol=1e-9)


@pytest.mark.parametrize("path", ["lanes", "single"])
@pytest.mark.parametrize("scheme", ["cumulative", "ordinary"])
def test_each_robust_member_equals_its_single_solve(path, scheme):
    members = 300 if path == "lanes" else MEMBERS
    problem, observed = NET.problem(), NET.noisy(members, outlier=8)
    robust = ja.Robust(ja.QDF(), scheme)
    fits = ja.solve_batch(problem, NET.start, observed=observed, robust=robust, path=path)
    assert np.ptp(fits.reweightings) > 10
    for fit, row in zip(fits, observed, strict=True):
        single = ja.solve(problem.replace(observed=row), NET.start, robust=robust)
        assert_equal_to_single(fit, single)


@pytest.mark.parametrize("path", ["shared", "once", "lanes"])
def test_a_free_network_with_correlations(path):
    free = net(fixed=0)
    datum = minimum_norm(null_space(free.problem(), free.start), np.arange(18) < 8, free.start)
    problem, observed = free.problem(covariance=block_covariance(20), datum=datum), free.noisy(8)
    fits = ja.solve_batch(problem, free.start, observed=observed, path=path)
    for fit, row in zip(fits, observed, strict=True):
        assert_equal_to_single(fit, ja.solve(problem.replace(observed=row), free.start))


def test_bad_members_get_their_own_status_and_change_no_other():
    problem, observed, starts = NET.problem(), NET.noisy(MEMBERS), STARTS.copy()
    options = {"sigma": SIGMAS, "args": (FIXED,)}
    clean = ja.solve_batch(problem, starts, observed=observed, **options)
    observed[0, (NET.pairs == 5).any(1)] = np.nan
    observed[1, 3] = np.inf
    observed[2] = np.nan
    starts[3] = 0.0
    starts[4, 0] = np.nan
    starts[5] += RNG.normal(0, 20, 12)
    with pytest.warns(ja.NotConvergedWarning, match="5 of 32 members"):
        fits = ja.solve_batch(problem, starts, observed=observed, **options)
    labels = [ja.Status(int(status)).label for status in fits.status[:6]]
    assert labels == ["singular", "not-finite", "singular", "not-finite", "not-finite", "converged"]
    assert_allclose(fits.params[5], clean.params[5], rtol=0, atol=1e-9)
    assert_array_equal(fits.params[6:], clean.params[6:])


def test_the_shared_factor_serves_complete_members_and_defers_the_rest(monkeypatch):
    rerouted = []
    frozen_factors = paths.frozen_factors

    def spy(job, algebra, shared, inputs, wanted, chunk):
        if shared is None and isinstance(wanted, np.ndarray):
            rerouted.append(wanted.sum())
        return frozen_factors(job, algebra, shared, inputs, wanted, chunk)

    monkeypatch.setattr(paths, "frozen_factors", spy)
    monkeypatch.setattr(paths, "own_factors", None)
    observed = NET.noisy(MEMBERS)
    observed[[2, 9], 4] = np.nan
    fits = ja.solve_batch(NET.problem(), NET.start, observed=observed)
    assert rerouted == [2]
    assert_array_equal(fits.dof, 8 - np.isnan(observed).sum(1))


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def test_a_member_that_is_singular_only_at_its_solution():
    t = np.linspace(0, 2, 6)
    problem = ja.Problem(decay, np.exp(-t), 0.01, args=(t,))
    observed = np.linspace(0, 1.1, MEMBERS)[:, None] * np.exp(-t)
    with pytest.warns(ja.NotConvergedWarning, match="1 of 32"):
        fits = ja.solve_batch(problem, np.ones(2), observed=observed)
    assert fits.status[0] == ja.Status.SINGULAR
    assert_allclose(fits.params[1:, 0], observed[1:, 0], atol=1e-12)


def test_placeholder_observations_do_not_lead_members_to_another_minimum():
    problem = ja.Problem(lambda p: jnp.sin(p[0]) * jnp.ones(2), [0.0, 0.0], 0.01)
    fits = ja.solve_batch(problem, [1.3], observed=np.full((MEMBERS, 2), 0.3))
    assert_allclose(fits.params, np.arcsin(0.3), atol=1e-10)


def test_new_numbers_compile_nothing():
    def run(seed, k):
        group = ja.Group(distance, NET.problem().structure.indices[0], rows=np.arange(20))
        problem = ja.Problem([group], NET.noisy(1, seed)[0], SIGMA * seed, args=(FIXED[seed],))
        observed = NET.noisy(MEMBERS - seed, seed)
        ja.solve_batch(problem, STARTS[seed], observed=observed)
        ja.solve_batch(problem, STARTS[seed], observed=observed, robust=ja.Robust(ja.QDF(k=k)))

    run(1, 6.0)
    with compilations() as compiled:
        run(2, 5.0)
    assert not compiled


def test_under_jit_with_one_trace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve(observed):
        return ja.solve_batch(NET.problem(), NET.start, observed=observed)

    solve(NET.noisy(300, seed=1))
    observed = NET.noisy(300, seed=2)
    observed[7, 4] = np.nan
    observed[8, (NET.pairs == 5).any(1)] = np.nan
    fits = solve(observed)
    assert np.flatnonzero(fits.status).tolist() == [8]
    for i in (0, 7, 299):
        single = ja.solve(NET.problem().replace(observed=observed[i]), NET.start)
        assert_equal_to_single(fits[i], single)


def test_many_sub_batches_keep_their_order():
    observed = NET.noisy(5000)
    fits = ja.solve_batch(NET.problem(), NET.start, observed=observed)
    for i in (0, 1023, 1024, 4999):
        single = ja.solve(NET.problem().replace(observed=observed[i]), NET.start)
        assert_equal_to_single(fits[i], single)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing has a batch axis"),
        ({"observed": np.ones((4, 7))}, r"needs \(members, 20\)"),
        ({"observed": np.ones((4, 20)), "sigma": np.ones((5, 20))}, "observed has 4, sigma has 5"),
        ({"sigma": 1 - np.eye(20)[3:]}, "observation 3 of member 0"),
        ({"args": (np.ones((4, 5)),)}, r"args\[0\] has shape"),
        ({"sigma": np.ones(4)}, r"needs the shape \(members, 1\)"),
        ({"observed": np.ones((0, 20))}, "no members"),
    ],
)
def test_bad_batches_name_their_cause(options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.solve_batch(NET.problem(), NET.start, **options)


@pytest.mark.parametrize("robust", [None, ja.Robust(ja.QDF()), ja.Robust(ja.Huber())])
def test_lowers_for_cuda_without_a_host_callback(robust, monkeypatch):
    def solve(observed):
        fits = ja.solve_batch(NET.problem(), NET.start, observed=observed, robust=robust)
        return fits.params, fits.status, fits.standardized

    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    assert_lowers_for_cuda(solve, NET.noisy(1000))
