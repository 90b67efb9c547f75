import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from tests.engine.cases import SIGMA, net
from tests.engine.lowering import assert_lowers_for_cuda

FORMS = ["q", "carlson", "ud", "givens"]
ROOTS = FORMS[1:]
LOOP = np.array([[1.0, 0, 0], [0, 0, 1], [-1, 1, 0], [0, -1, 1]])
PRINTED = np.array([5.000, 5.010, 2.080, -2.050])
START = np.array([5.00, 7.08, 5.01])
Q = np.array([[3, 2, 1], [2, 4, 2], [1, 2, 3]]) / 4
U = np.array(
    [[2**0.5 / 2, 6**0.5 / 6, 3**0.5 / 6], [0, 6**0.5 / 3, 3**0.5 / 3], [0, 0, 3**0.5 / 2]]
)
FACTORS = {
    "q": Q,
    "carlson": U,
    "ud": np.array([[1 / 2, 1 / 2, 1 / 3], [0, 2 / 3, 2 / 3], [0, 0, 3 / 4]]),
    "givens": np.linalg.inv(U),
}


def linear(x, design):
    return design @ x


def rows(design, observed, sigma=1.0, **options):
    sigma = None if options else sigma
    return ja.Problem(linear, observed, sigma, args=(design,), **options)


def by_numpy(design, observed, covariance):
    weight = np.linalg.inv(covariance)
    inverse = np.linalg.inv(design.T @ weight @ design)
    x = inverse @ design.T @ weight @ observed
    return x, inverse, (design @ x - observed) @ weight @ (design @ x - observed)


def assert_state(state, expected, tolerance=1e-8):
    found = (state.params, state.covariance(), state.chi_square)
    for value, right in zip(found, expected, strict=True):
        assert_allclose(value, right, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize(
    ("last", "heights"), [(-2.05, [4.995, 7.070, 5.015]), (-2.09, [5.005, 7.090, 5.005])]
)
def test_both_versions_of_the_published_example(method, last, heights):
    state = ja.sequential(rows(LOOP, [*PRINTED[:3], last]), START, method=method, gate=3.0)
    assert_allclose(state.params, heights, atol=1e-7, rtol=0)
    assert_allclose(state.chi_square, 1e-4, rtol=1e-5)
    assert_allclose(state.factor, FACTORS[method], atol=2e-6)
    assert_allclose(state.covariance(), Q, atol=2e-6)
    assert_allclose(state.covariance(aposteriori=True), 1e-4 * Q, atol=1e-9)
    assert state.dof == 1 and state.converged and state.packed.shape == (6,)


def test_the_published_matrices_after_three_observations():
    three = rows(LOOP, [*PRINTED[:3], np.nan])
    half = 2**0.5 / 2
    for method, factor in [
        ("q", [[1, 1, 0], [1, 2, 0], [0, 0, 1]]),
        ("carlson", [[half, half, 0], [0, 2 * half, 0], [0, 0, 1]]),
        ("ud", [[0.5, 0.5, 0], [0, 2, 0], [0, 0, 1]]),
    ]:
        assert_allclose(ja.sequential(three, START, method=method).factor, factor, atol=1e-5)


@pytest.mark.parametrize("method", ROOTS)
def test_square_roots_survive_a_prior_variance_of_1e16(method):
    state = ja.sequential(rows(LOOP, PRINTED), START, method=method, prior_variance=1e16)
    assert_state(state, ([4.995, 7.070, 5.015], Q, 1e-4), 1e-12)


@pytest.mark.parametrize("prior", [1e16, 1e17, 3e15])
def test_the_plain_form_says_when_it_has_broken_down(prior):
    with pytest.warns(ja.NotConvergedWarning, match="positive definiteness"):
        state = ja.sequential(rows(LOOP, PRINTED), START, method="q", prior_variance=prior)
    assert not state.positive_definite and not state.converged
    assert "NOT POSITIVE DEFINITE" in repr(state)


@pytest.mark.parametrize(
    ("method", "prior", "linearizer"),
    [("q", 100.0, None), *((m, 1e16, None) for m in ROOTS), ("ud", 1e6, ja.Secant())],
)
def test_a_nonlinear_network_gives_the_batch_answer(method, prior, linearizer):
    grid = net()
    x = grid.start
    for _ in range(8):
        predicted, design = grid.linearized(x)
        step, covariance, chi_square = by_numpy(
            design, grid.observed - predicted, SIGMA**2 * np.eye(len(design))
        )
        x = x + step
    state = ja.sequential(
        grid.problem(), grid.start, method=method, prior_variance=prior, linearizer=linearizer
    )
    assert_allclose(state.params, x, rtol=0, atol=1e-8)
    loose = 1e-5 if linearizer else 1e-6 if method == "q" else 1e-7
    assert_allclose(state.covariance(), covariance, rtol=0, atol=loose * covariance.max())
    assert_allclose(state.chi_square, chi_square, rtol=1e-4)
    assert state.dof == len(design) - len(x)


@given(st.integers(0, 2**32), st.sampled_from(ROOTS))
def test_order_and_splitting_change_nothing(seed, method):
    random = np.random.default_rng(seed)
    design, observed = random.normal(size=(8, 3)), random.normal(size=8)
    sigma = random.uniform(0.3, 3, 8)
    first, second = (
        rows(design[k], observed[k], sigma[k]) for k in random.permutation(8).reshape(2, 4)
    )
    state = ja.sequential(first, np.zeros(3), method=method, prior_variance=1e14).update(second)
    assert_state(state, by_numpy(design, observed, np.diag(sigma**2)))
    assert state.dof == 5


def test_the_gate_rejects_and_keeps_a_record():
    state = ja.sequential(rows(LOOP, PRINTED, 0.01), START, gate=3.0, prior_variance=1e12)
    later = np.array([4.996, 5.515, 2.076, np.nan])
    state = state.update(rows(LOOP, later, 0.01))
    assert state.rejected.tolist() == [False, True, False, False]
    (record,) = state.rejections
    assert record[:3] == (1, 1, 5.515) and record.standardized < -3
    assert record.innovation == pytest.approx(-0.5, abs=1e-3)
    design, kept = np.vstack([LOOP, LOOP[[0, 2]]]), np.r_[PRINTED, later[[0, 2]]]
    assert_state(state, by_numpy(design, kept, 1e-4 * np.eye(6)))
    with pytest.raises(ja.InputError, match="observation 1 is not in the state"):
        state.remove(rows(LOOP, later, 0.01), [1])


def correlated_case():
    random = np.random.default_rng(4)
    design = random.normal(size=(9, 3))
    blocks = [np.ones(3), *(a @ a.T / 8 for a in (random.normal(size=(b, 8)) for b in (4, 2)))]
    covariance = np.eye(9)
    covariance[3:7, 3:7], covariance[7:, 7:] = blocks[1:]
    observed = 0.5 * np.linalg.cholesky(covariance) @ random.normal(size=9)
    return design, observed, covariance


def without(row, design, observed, covariance):
    keep = np.arange(len(design)) != row
    return by_numpy(design[keep], observed[keep], covariance[np.ix_(keep, keep)])


def test_correlated_observations_leave_their_block_properly():
    design, observed, covariance = case = correlated_case()
    problem = rows(design, observed, covariance=covariance)
    options = {"prior_variance": 1e12, "gate": 4.0}
    state = ja.sequential(problem, np.zeros(3), **options)
    assert_state(state, by_numpy(*case))
    assert_state(state.remove(problem, [4]), without(4, *case))
    for wrong in (np.nan, 500.0):
        spoilt = problem.replace(observed=np.where(np.arange(9) == 4, wrong, observed))
        assert_state(ja.sequential(spoilt, np.zeros(3), **options), without(4, *case))


@pytest.mark.parametrize("method", FORMS)
def test_taking_an_observation_back(method):
    problem = rows(LOOP, PRINTED)
    state = ja.sequential(problem, START, method=method, prior_variance=1e8).remove(problem, [1])
    assert_state(state, without(1, LOOP, PRINTED, np.eye(4)), 1e-6)
    assert state.dof == 0
    with pytest.raises(ja.InputError, match="taken back"):
        state.remove(problem, [1])
    with pytest.raises(ja.NotSolvedError, match="not determined"):
        state.remove(problem, [0])


def test_an_equal_value_in_another_row_is_another_observation():
    first = rows(LOOP, PRINTED, 0.01)
    state = ja.sequential(first, START, gate=3.0, prior_variance=1e12)
    before = (state.params, state.covariance(), state.chi_square)
    # The third value was copied from the line above it.
    later = rows(LOOP, [4.996, 5.012, 5.012, np.nan], 0.01)
    state = state.update(later)
    assert state.rejected.tolist() == [False, False, True, False]
    assert_state(state.remove(later), before)
    assert_state(state.update(later).remove(later).remove(later), before)
    with pytest.raises(ja.InputError, match="observation 2 is not in the state"):
        state.remove(later, [2])


def test_a_down_weighted_observation_is_not_taken_back_at_full_weight():
    problem = rows(np.ones((6, 1)), [0.0, 1.0, -1.0, 0.5, 2.0, 9.0])
    state = ja.sequential(ja.solve(problem, [0.0], robust=ja.Robust(ja.Snooping())))
    with pytest.raises(ja.InputError, match="observation 5 is not in the state"):
        state.remove(problem, [5])
    assert state.remove(problem, [4]).params == pytest.approx([0.125])


@pytest.mark.parametrize("method", ["q", "givens"])
def test_a_finished_adjustment_takes_a_new_point(method):
    state = ja.sequential(ja.solve(rows(LOOP, PRINTED), START), method=method)
    later, values = np.array([[0, -1, 0, 1.0], [0, 0, -1, 1]]), np.array([1.0, 3.06])
    state = state.extend([8.0], prior_variance=1e8).update(rows(later, values))
    design = np.vstack([np.pad(LOOP, ((0, 0), (0, 1))), later])
    assert_state(state, by_numpy(design, np.r_[PRINTED, values], np.eye(6)), 1e-7)
    assert state.dof == 2


def test_new_entries_of_a_dict_fall_into_place():
    first = ja.Problem(lambda p: LOOP @ jnp.append(p["a"], p["c"]), PRINTED)
    state = ja.sequential(first, {"a": START[:2], "c": 5.0}, prior_variance=1e14)
    state = state.extend({"b": 1.0}, prior_variance=9.0)
    expected = np.insert(np.insert(Q, 2, 0, 0), 2, [0, 0, 9, 0], 1)
    assert_allclose(state.covariance(), expected, atol=1e-12)
    assert state.params["b"] == 1 and state.params["c"] == pytest.approx(5.015)


@pytest.mark.parametrize("method", FORMS)
def test_time_steps_match_the_textbook_filter(method):
    state = ja.sequential(rows(LOOP, PRINTED), START, method=method)
    x, covariance, t = state.params, np.asarray(state.covariance()), 2.5
    assert_state(state.predict(t, 0.3), (x, covariance + 0.3 * t * np.eye(3), state.chi_square))
    move = np.array([[1, 0, t], [0, 1, 0], [0, 0, 1]])
    noise = 0.3 * np.array([[t**3 / 3, 0, t**2 / 2], [0, 0, 0], [t**2 / 2, 0, t]])
    expected = (move @ x, move @ covariance @ move.T + noise, state.chi_square)
    assert_state(state.predict(t, 0.3, moving=[(0, 2)]), expected)
    with pytest.raises(ja.InputError, match="time step"):
        state.predict(t, 0.3).remove(rows(LOOP, PRINTED), [0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Motion:
    position: float
    velocity: float


@pytest.mark.parametrize("pair", [Motion, lambda p, v: (p, v), lambda p, v: {"p": p, "v": v}])
def test_noise_for_each_parameter_reaches_the_positions_in_any_container(pair):
    unseen = ja.Problem(lambda params: 0 * jax.tree.leaves(params)[0], [np.nan])
    state = ja.sequential(unseen, pair(0.0, 0.0), prior_variance=1.0)
    later = state.predict(1.0, pair(5.0, 3.0), moving=[(0, 1)])
    # The prior, the velocity's prior over one unit of time, the position's noise, and t³/3 · 3.
    assert_allclose(later.covariance()[0, 0], 1 + 1 + 5 + 1)


def test_a_batch_of_filters_runs_as_a_scan():
    problem = rows(LOOP, PRINTED)
    series = PRINTED + np.random.default_rng(1).normal(size=(3, 5, 4))

    def track(observed):
        def step(state, values):
            return state.predict(1.0, 0.1).update(problem.replace(observed=values)), None

        return jax.lax.scan(step, ja.sequential(problem, START), observed)[0]

    states = jax.jit(jax.vmap(track))(series)
    x, covariance, _ = by_numpy(LOOP, PRINTED, np.eye(4))
    for values in series[2]:
        covariance = np.linalg.inv(np.linalg.inv(covariance + 0.1 * np.eye(3)) + LOOP.T @ LOOP)
        x = x + covariance @ LOOP.T @ (values - LOOP @ x)
    assert_allclose(states.params[2], x, atol=1e-7)
    assert_allclose(states.covariance()[2], covariance, atol=1e-7)


@pytest.mark.parametrize("method", FORMS)
def test_it_lowers_for_cuda_without_a_callback(method):
    def run(observed):
        problem = rows(LOOP, observed)
        state = ja.sequential(problem, START, method=method, gate=3.0).predict(1.0, 1e-6)
        return state.params, state.covariance()

    assert_lowers_for_cuda(jax.vmap(run), np.ones((2, 4)))


def test_mistakes_are_named():
    problem = rows(LOOP, PRINTED)
    state = ja.sequential(problem, START)
    for call, message in [
        (lambda: ja.sequential(problem, START, method="qr"), "method must be"),
        (lambda: ja.sequential(problem), "its start"),
        (lambda: ja.sequential(problem, START, gate=0), "gate must be"),
        (lambda: ja.sequential(problem, START, prior_variance=-1), "positive"),
        (lambda: ja.sequential(problem, START, prior_variance=[1, 2]), "shaped like"),
        (lambda: ja.sequential(rows(LOOP, PRINTED, constraints=linear), START), "constraints"),
        (lambda: state.predict(-1, 0.1), "interval"),
        (lambda: state.predict(1, 0.1, moving=[(0, 3)]), "from 0 to 2"),
        (lambda: state.extend({"a": 1.0}), "new parameters"),
        (lambda: state.remove(problem, [9]), "rows must be"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            call()


def test_a_model_that_is_not_finite_is_reported():
    with pytest.warns(ja.NotConvergedWarning, match="did not converge"):
        state = ja.sequential(ja.Problem(jnp.sqrt, [2.0]), [-1.0])
    assert not state.converged
