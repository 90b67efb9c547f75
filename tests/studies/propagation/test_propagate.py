"""`propagate` on networks, its losses, its output and its refusals."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jadjust as ja
from jadjust.studies.propagation import trials


def span(a, b):
    return jnp.linalg.norm(b - a)


def same(x):
    return x


def levelled(*values):
    network = ja.Network()
    network.aposteriori = False
    network.add_point("A", z=100.0, fix="z")
    network.add_point("B", adj="z")
    for value in values:
        network.observe("dh", "A", "B", value=value, sigma=0.002)
    return network


@pytest.fixture(scope="module")
def dam():
    return ja.adjust(ja.read("example:dam"))


@pytest.fixture(scope="module")
def one():
    return ja.solve(ja.Problem(same, [1.0]), [0.0])


def test_a_network_has_the_linear_figures_of_derived(dam):
    result, linear = ja.propagate(dam, span, "D1", "D7"), dam.derived(span, "D1", "D7")
    np.testing.assert_allclose([result.value, result.linear_sigma], linear, rtol=1e-9)
    assert result.sigma == pytest.approx(linear.sigma * stats.t(dam.dof).std(), rel=0.01)
    assert result.verdict == "agree" and "They agree" in str(result)


def test_fixed_points_and_points_named_twice_keep_their_covariance(dam):
    names = "D1", "P1", "D1"
    result = ja.propagate(dam, lambda *points: jnp.stack(points), *names, aposteriori=False)
    expected = dam.covariance(*names) / dam.variance_factor
    np.testing.assert_allclose(result.linear_covariance, expected, atol=1e-16)
    np.testing.assert_allclose(result.covariance, expected, atol=0.02 * expected.max())
    assert result.interval.shape == (3, 2, 2) and result.verdict == "agree"


def test_a_free_network_keeps_its_datum():
    network = ja.Network()
    for name, z in zip("ABC", (0.0, 1.0, 3.0), strict=True):
        network.add_point(name, z=z, adj="Z")
    for ends, value in (("AB", 1.001), ("BC", 2.0), ("CA", -3.003)):
        network.observe("dh", *ends, value=value, sigma=0.003)
    result = ja.propagate(
        network, lambda a, b, c: jnp.hstack([a, a + b + c]), *"ABC", aposteriori=False
    )
    np.testing.assert_allclose(result.sigma, [0.003 * (2 / 9) ** 0.5, 0], rtol=0.01, atol=1e-12)
    assert result.verdict == "agree"


def test_an_extra_unknown_is_given_as_a_number():
    network = ja.Network()
    for name, x in ("A", 0.0), ("B", 100.0):
        network.add_point(name, x, 0.0, fix="xy")
    network.add_unknown("prism", 0.0)
    for value in 100.031, 100.029:
        network.observe("distance", "A", "B", value=value, sigma=0.002, offset="prism")
    result = ja.propagate(network, lambda b, c: b[0] + c, "B", "prism", aposteriori=False)
    assert abs(result.value - 100) == pytest.approx(0.03)
    assert result.sigma == pytest.approx(0.002 / 2**0.5, rel=0.01)


def test_a_variance_factor_of_zero_is_warned_of():
    with pytest.warns(RuntimeWarning, match="fit almost exactly"):
        ja.propagate(levelled(1.0, 1.0), same, "B", trials=400, aposteriori=True)


def test_a_rejected_observation_is_no_part_of_the_trials():
    network = levelled(1.001, 0.999, 1.0, 1.2)
    adjusted = ja.adjust(network, robust="snooping")
    result = ja.propagate(adjusted, same, "B", trials=20_000)
    assert result.estimator.startswith("snooping")
    np.testing.assert_allclose([result.sigma, result.linear_sigma], 0.002 / 3**0.5, rtol=0.025)
    assert network.observations[3].label in result.notes[0]
    assert "suspects" in ja.propagate(network, same, "B", trials=400).notes[0]


@pytest.mark.parametrize("noise", [None, jax.random.laplace])
def test_the_seed_and_not_the_chunks_decides_the_trials(one, noise, monkeypatch):
    def samples(**more):
        return ja.propagate(one, same, trials=1001, noise=noise, **more).samples

    whole, done = samples(), []
    monkeypatch.setattr(trials, "VALUES_AT_ONCE", 256)
    np.testing.assert_allclose(samples(progress=done.append), whole, atol=1e-12)
    assert done == [251, 502, 753, 1001] and len(np.unique(whole)) == 1001
    assert not np.allclose(samples(seed=1), whole)


def test_few_trials_cannot_decide(one):
    result = ja.propagate(one, same, trials=1001)
    assert result.verdict == "undecided" and "cannot decide" in str(result)


def test_values_that_are_not_finite_are_counted_and_said_first(one):
    with pytest.warns(RuntimeWarning, match="not finite in"):
        result = ja.propagate(one, jnp.sqrt, trials=1001)
    assert result.not_finite == (ja.propagate(one, same, trials=1001).samples < 0).sum() > 100
    assert len(result.samples) == 1001 - result.not_finite and not result.failures
    assert str(result).splitlines()[2].startswith("WARNING: The function is not finite")


def test_trials_without_a_solution_are_counted():
    fit = ja.solve(ja.Problem(jnp.exp, [1.0]), [0.0])
    with pytest.warns(ja.NotConvergedWarning, match="of 1,001 trials did not converge"):
        result = ja.propagate(fit, same, trials=1001)
    assert sum(result.failures.values()) == pytest.approx(1001 * stats.norm.cdf(-1), abs=45)
    assert len(result.samples) == 1001 - sum(result.failures.values())
    assert result.verdict != "agree"


def test_a_sigma_that_does_not_exist_is_doubted(one):
    assert "rely on the intervals" in str(ja.propagate(one, lambda x: 1 / x, trials=1001))


def test_the_document_is_json_and_can_be_shown(one, tmp_path):
    result = ja.propagate(one, lambda x: jnp.hstack([x, jnp.sqrt(abs(x - 1)), 2.0]), trials=1001)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    first, kinked, constant = document["rows"]
    assert first["interval"] == result.interval[0].tolist()
    assert sum(first["histogram"]["shares"]) == pytest.approx(1, abs=0.005)
    assert kinked["linear_interval"] == [None, None] and constant["verdict"] == "agree"
    assert ja.to_pandas(result)["quantity"].tolist() == ["f[0]", "f[1]", "f[2]"]
    assert len(ja.plot(document).axes) == 2
    ja.page(result, tmp_path / "page.html")
    assert "They differ" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trials": 399}, "from 400 up"),
        ({"trials": 10**9}, "more than 0.5 GB"),
        ({"probability": 95}, "between 0 and 1"),
        ({"tolerance": 0}, "tolerance must"),
        ({"seed": -1}, "seed must"),
        ({"period": [1, 2]}, "period must"),
        ({"period": -1}, "period must"),
        ({"start": 0.0}, "start= with a Problem"),
        ({"robust": "hubert"}, "unknown estimator"),
        ({"aposteriori": True}, "without redundancy"),
        ({"noise": "laplace"}, "must be a function"),
        (
            {"noise": lambda key, shape: jax.random.normal(key)},
            "must return an array of the given shape",
        ),
        ({"noise": lambda key, shape: jnp.log(jax.random.normal(key, shape))}, "gives NaN"),
        ({"function": "span"}, "the function to propagate"),
        ({"function": np.sin}, "not a pure JAX function"),
        ({"function": lambda x: jnp.log(-x)}, "at the solution itself"),
        ({"function": lambda x: x[:0]}, "empty array"),
        ({"function": lambda x: 1j * x}, "complex"),
        ({"function": lambda x: x[3]}, "fails for inputs"),
        ({"adjusted": "dam.gkf"}, "jadjust.read"),
        ({"adjusted": ja.Problem(same, [1.0])}, "start= with a Problem"),
    ],
)
def test_a_wrong_argument_is_refused(one, settings, message):
    with pytest.raises(ja.InputError, match=message):
        ja.propagate(**{"adjusted": one, "function": same, "trials": 1001} | settings)


def test_what_cannot_be_repeated_is_refused(one, dam):
    twice = ja.Problem(lambda x: x * jnp.ones(2), [0.0, 0.0])
    fits = ja.solve_batch(twice, 0.0, observed=[[1.0, 2.0], [5.0, 9.0]])
    for arguments, message in [
        ((fits, same), "is a batch"),
        ((fits[1], same), "member of a batch"),
        ((replace(one, _factors=jnp.ones(1)), same), "give it again as robust="),
        ((ja.solve_conditions(jnp.sum, [1.0, -1.1]), same), "no parameters"),
        ((one, same, "A"), "only a network has names"),
        ((dam, same), "name at least one"),
        ((dam, same, "D99"), "no point or unknown named"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            ja.propagate(*arguments)


def test_no_interval_is_given_without_a_solution_or_enough_values(one):
    with pytest.raises(ja.NotSolvedError, match="no solution to propagate"):
        ja.propagate(ja.Problem(jnp.log, [1.0]), same, start=[-1.0])
    with pytest.raises(ja.NotSolvedError, match="leaves too few"):
        ja.propagate(one, lambda x: jnp.sqrt(0.01 - (x - 1) ** 2), trials=1001)
