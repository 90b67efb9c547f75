import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jadjust as ja
from jadjust.network.generate import DAM_PILLARS, dam_network
from tests.network import plain


def correlated_dam():
    network = dam_network(seed=1)
    sigmas = np.array([o.sigma for o in network.observations[20:23]])
    network.correlate(20, np.outer(sigmas, sigmas) * (0.6 + 0.4 * np.eye(3)))
    return network


@pytest.fixture(scope="module", params=[dam_network, correlated_dam])
def adjusted(request):
    network = request.param()
    result = ja.adjust(network)
    return result, plain.linearized(network, result)


def test_the_tests_and_biases_of_each_observation(adjusted):
    result, theory = adjusted
    found, spread = result.columns, np.sqrt(np.diag(theory.test_cofactor))
    weighted = theory.weight @ found["residual"]
    np.testing.assert_allclose(theory.cofactor @ theory.design.T @ weighted, 0, atol=1e-8)
    np.testing.assert_allclose(found["redundancy"], theory.redundancy, atol=1e-6)
    np.testing.assert_allclose(found["standardized"], weighted / spread, atol=1e-5)
    sigma = math.sqrt(found["residual"] @ weighted / result.dof)
    np.testing.assert_allclose(found["tau"], weighted / spread / sigma, atol=1e-5)
    np.testing.assert_allclose(found["mdb"], 4.132148 / spread, rtol=1e-5)
    assert sum(c.redundancy for c in result.variance_components) == pytest.approx(result.dof)
    shares = [c.redundancy * c.variance_factor for c in result.variance_components]
    assert sum(shares) == pytest.approx(result.chi_square)


@pytest.mark.parametrize("index", [12, 21, 50])
def test_the_effect_of_a_bias_is_what_adding_it_does(adjusted, index):
    result, theory = adjusted
    row = result.observations[index]
    spoiled = ja.adjust(plain.with_errors(result.network, {index: row.mdb}))
    shifts = dict(
        zip(result.points, plain.coordinates(spoiled) - plain.coordinates(result), strict=True)
    )
    for name, shift in result.effect(index).items():
        np.testing.assert_allclose([shift["x"], shift["y"]], shifts[name], atol=2e-7)
    assert row.effect == pytest.approx(max(np.hypot(*shifts[p]) for p in row.points), abs=2e-7)
    moved = theory.design @ (np.asarray(spoiled.fit.params) - np.asarray(result.fit.params))
    assert row.distortion == pytest.approx(math.sqrt(moved @ theory.weight @ moved), rel=1e-3)


def test_ellipses_and_covariances(adjusted):
    result, theory = adjusted
    columns = theory.columns("P4") + theory.columns("D3")
    covariance = result.variance_factor * theory.cofactor[np.ix_(columns, columns)]
    np.testing.assert_allclose(result.covariance("P4", "D3"), covariance, rtol=1e-5)
    assert not result.covariance("P1", "D3")[:2].any()
    difference = np.hstack([-np.eye(2), np.eye(2)])
    (listed,) = [e for e in result.relative_ellipses if e.points == ("P4", "D3")]
    for ellipse, block in [
        (result.points["D3"], covariance[2:, 2:]),
        (listed, difference @ covariance @ difference.T),
        (result.relative_ellipse("P4", "D3"), difference @ covariance @ difference.T),
    ]:
        sizes, axes = np.linalg.eigh(block)
        assert (ellipse.minor, ellipse.major) == pytest.approx(sizes**0.5, rel=1e-5)
        assert ellipse.major_angle == pytest.approx(math.atan2(*axes[::-1, 1]) % math.pi, abs=1e-4)


def test_a_derived_distance_has_the_sigma_of_the_adjusted_observation():
    result = ja.adjust(replace(dam_network(), aposteriori=False))
    row = next(o for o in result.observations if (o.kind, o.points) == ("distance", ("P4", "D3")))
    value, sigma = result.derived(lambda a, b: jnp.linalg.norm(b - a), "P4", "D3")
    assert value == pytest.approx(row.value + row.residual, abs=1e-9)
    assert sigma == pytest.approx(row.sigma * math.sqrt(1 - row.redundancy), rel=1e-6)
    with pytest.raises(ja.InputError, match="no point or unknown named 'Q'"):
        result.derived(jnp.sum, "Q")


@pytest.mark.parametrize("size", [0.03, 40.0])
def test_suspects_are_the_blunders_and_nothing_else(size):
    network = dam_network()
    distances = [k for k, o in enumerate(network.observations) if o.kind == "distance"]
    errors = {distances[12]: size, distances[25]: -0.015}
    assert ja.adjust(network).suspects == []
    result = ja.adjust(plain.with_errors(network, errors))
    assert not result.global_test.passed
    assert [suspect.observation for suspect in result.suspects] == list(errors)
    for suspect in result.suspects:
        assert (
            abs(suspect.blunder - errors[suspect.observation]) < 3 * suspect.blunder_sigma < 0.006
        )


def test_a_robust_fit_names_the_same_suspect_as_a_plain_one():
    network = dam_network()
    index = [k for k, o in enumerate(network.observations) if o.kind == "distance"][12]
    spoiled = plain.with_errors(network, {index: 0.05})
    result = ja.adjust(spoiled, robust="snooping")
    (suspect,), (expected,) = result.suspects, ja.adjust(spoiled).suspects
    assert suspect.observation == index and result.observations[index].weight_factor < 0.01
    for name in ("standardized", "blunder", "blunder_sigma"):
        assert getattr(suspect, name) == pytest.approx(getattr(expected, name), rel=1e-3)


def test_published_minimal_detectable_biases():
    covariance = [
        [5.5, 3.7, 0.3, -3.2, -0.5, 0.1],
        [3.7, 3.9, 0, -0.8, -0.6, -0.7],
        [0.3, 0, 0.8, -1.4, 0.1, 0.8],
        [-3.2, -0.8, -1.4, 5.4, -0.3, -2.1],
        [-0.5, -0.6, 0.1, -0.3, 0.2, 0.3],
        [0.1, -0.7, 0.8, -2.1, 0.3, 1.4],
    ]
    network = ja.Network()
    network.add_point("0", z=0, fix="z")
    for name in "123":
        network.add_point(name, z=0, adj="z")
    for ends in ("01", "12", "20", "03", "30", "13"):
        network.observe("dh", *ends, value=30.0 * (ends == "20"), sigma=1)
    network.correlate(0, covariance)
    result = ja.adjust(network)
    expected = [2.980, 10.347, 10.347, 2.596, 1.322, 2.592]
    np.testing.assert_allclose(result.columns["mdb"], expected, atol=6e-4)
    assert [(s.observation, s.rivals) for s in result.suspects] == [(1, (2,))]


def test_scaled_groups_forget_the_stated_sigmas():
    network = dam_network()
    wrong = [
        replace(o, sigma=o.sigma * (5 if o.kind == "distance" else 0.5))
        for o in network.observations
    ]
    first = ja.adjust(network, scale_groups=True)
    second = ja.adjust(replace(network, observations=wrong), scale_groups=True)
    assert [c.variance_factor for c in second.variance_components] == pytest.approx([1, 1], 1e-4)
    np.testing.assert_allclose(second.columns["sigma"], first.columns["sigma"], rtol=1e-4)


def test_to_datum_is_the_s_transformation():
    network = replace(dam_network().with_datum(), aposteriori=False)
    result = ja.adjust(network)
    moved = result.to_datum(DAM_PILLARS)
    given = np.array([(point.x, point.y) for point in network.points.values()])
    x, y = (plain.coordinates(result) - given.mean(axis=0)).T
    motions = np.stack([np.c_[x**0, 0 * x, -y], np.c_[0 * x, x**0, x]], axis=1).reshape(-1, 3)
    held = motions * np.repeat([name in DAM_PILLARS for name in network.points], 2)[:, None]
    transform = np.eye(len(motions)) - motions @ np.linalg.solve(held.T @ motions, held.T)
    shifts = transform @ (plain.coordinates(result) - given).ravel()
    np.testing.assert_allclose((plain.coordinates(moved) - given).ravel(), shifts, atol=1e-8)
    covariance = transform @ result.covariance(*network.points) @ transform.T
    np.testing.assert_allclose(moved.covariance(*network.points), covariance, atol=1e-11)
    assert (moved.defect, moved.chi_square) == (3, pytest.approx(result.chi_square))
    with pytest.raises(ja.InputError, match="more than the datum"):
        ja.adjust(dam_network()).to_datum()


def test_a_datum_of_points_without_given_coordinates():
    network = dam_network().with_datum(["P1", "P2", "D1"])
    for name in ("D1", "D7"):
        network.points[name] = replace(network.points[name], x=None, y=None)
    result = ja.adjust(network)
    assert result.notes == ["the datum leaves out D1, for lack of given coordinates"]
    moved = result.to_datum(["D1", "D7"])
    assert [name for name, point in moved.points.items() if point.datum] == ["D1", "D7"]
    np.testing.assert_allclose(
        plain.coordinates(moved), plain.coordinates(result), atol=1e-7, rtol=0
    )


def test_the_effects_of_correlated_vectors_and_positions():
    network, random = ja.Network(), np.random.default_rng(0)
    for name in "ABC":
        network.add_point(name, 0, 0, 0, adj="xyz")
    design, weight = np.zeros((15, 9)), np.zeros((15, 15))
    for k, ends in enumerate(["A", "AB", "BC", "CA", "B"]):
        rows, root = slice(3 * k, 3 * k + 3), 1e-3 * random.normal(size=(3, 5))
        for axis in "xyz":
            kind = axis if len(ends) == 1 else f"d{axis}"
            network.observe(kind, *ends, value=random.normal(), sigma=1, to_dh=0.2 * (ends == "BC"))
        network.correlate(3 * k, root @ root.T)
        weight[rows, rows] = np.linalg.inv(root @ root.T)
        for name, sign in zip(ends[::-1], (1, -1), strict=False):
            design[rows, 3 * "ABC".index(name) :][:, :3] = sign * np.eye(3)
    result = ja.adjust(network)
    gain = np.linalg.solve(design.T @ weight @ design, design.T @ weight)
    observed = [o.value - o.to_dh * (o.kind == "dz") for o in network.observations]
    np.testing.assert_allclose(result.fit.params, gain @ observed, atol=1e-9)
    shifts = np.linalg.norm(gain.reshape(3, 3, 15), axis=1)
    for row in result.observations:
        largest = max(shifts["ABC".index(name), row.observation] for name in row.points)
        assert row.effect == pytest.approx(row.mdb * largest)


def test_the_effect_of_a_bias_keeps_to_the_datum():
    result = ja.adjust(dam_network().with_datum())
    spoiled = ja.adjust(plain.with_errors(result.network, {21: result.observations[21].mdb}))
    found = [(shift["x"], shift["y"]) for shift in result.effect(21).values()]
    expected = plain.coordinates(spoiled) - plain.coordinates(result)
    np.testing.assert_allclose(found, expected, atol=2e-7)


def test_the_minimum_norm_holds_from_poor_starts():
    network = dam_network()
    directions = [o for o in network.observations if o.kind == "direction"]
    offsets = iter(np.random.default_rng(0).normal(0, 5, (12, 2)))
    points = {
        name: replace(p, x=p.x + (offset := next(offsets))[0], y=p.y + offset[1])
        for name, p in network.with_datum([]).points.items()
    }
    result = ja.adjust(replace(network, points=points, observations=directions), free=True)
    found = plain.coordinates(result) @ [1, 1j]
    given = np.array([p.x + 1j * p.y for p in points.values()])
    similarity = np.linalg.lstsq(np.c_[found, found**0], given)[0]
    assert result.defect == 4
    np.testing.assert_allclose(np.c_[found, found**0] @ similarity, found, atol=1e-6, rtol=0)
