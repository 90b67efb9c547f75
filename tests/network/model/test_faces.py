"""Directions in face II are turned, and nothing else is."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.frame import GON
from jadjust.network.generate import dam_network, random_network, random_points
from jadjust.network.model.faces import in_first_face
from jadjust.network.model.misclosures import given_places, misclosures
from jadjust.network.starts.solver import computed_places

SEEDS = st.integers(0, 10**6)


def second(one, collimation=0.0):
    """Written out here, so that the tests do not lean on what they test."""
    if one.kind == "direction":
        return replace(one, value=(one.value + math.pi + collimation) % math.tau)
    return replace(one, value=math.tau - one.value) if one.kind == "z-angle" else one


def in_one_face(found, true):
    """Whether each station's directions are the true ones, but for their orientation."""
    sides = defaultdict(set)
    for one, other in zip(found, true, strict=True):
        if one.kind == "direction":
            sides[one.points[0]].add(round(math.cos(one.value - other.value), 6))
    return all(side in ({1}, {-1}) for side in sides.values())


def side_shot(direction, *zeniths):
    """N lies at (300, 0, 103), where the direction 300 gon in face I points."""
    network = ja.Network()
    network.add_point("A", 0, 0, 100, fix="xyz")
    network.add_point("B", 0, 400, 101, fix="xyz")
    network.add_point("N", adj="xyz")
    network.observe("direction", "A", "B", value=0.0, sigma=5e-6)
    network.observe("z-angle", "A", "B", value=math.atan2(400, 1), sigma=1e-5)
    network.observe("direction", "A", "N", value=direction * GON, sigma=5e-6)
    network.observe("s-distance", "A", "N", value=math.hypot(300, 3), sigma=0.002)
    for face in zeniths:
        value = face * math.atan2(300, 3) % math.tau
        network.observe("z-angle", "A", "N", value=value, sigma=1e-5)
    return network


def test_both_faces_give_the_result_of_their_means():
    means, raw = dam_network(), dam_network()
    raw.observations = []
    for one in means.observations:
        if one.kind == "direction":
            first = replace(one, value=one.value - 2e-6, sigma=one.sigma * math.sqrt(2))
            raw.observations += [first, second(first, 4e-6)]
        else:
            raw.observations.append(one)
    found, expected = ja.adjust(raw), ja.adjust(means)
    assert "55 directions in face II turned" in found.notes[0]
    for name, point in expected.points.items():
        assert found.points[name][1:3] == pytest.approx(point[1:3], abs=1e-7)
    assert raw.observations[1] != found.network.observations[1]  # the user's own stays as it was


@given(SEEDS, st.sampled_from(["in order", "alternating", "at random"]), st.booleans())
def test_the_faces_are_found_in_any_order(seed, order, starts):
    # Without coordinates, only an order that an instrument keeps to is sure to be found.
    network = random_network(30, seed, "plane", starts=starts or order == "at random")
    random, turns = np.random.default_rng(seed), defaultdict(int)
    sights = {(one.kind, one.points): one for one in network.observations}
    network.observations, true = [], []
    for one in sights.values():
        pair = [one, second(one)] if one.kind == "direction" else [one]
        turns[one.points[0]] += len(pair) - 1
        swap = {"alternating": turns[one.points[0]] % 2 == 0, "at random": random.random() < 0.5}
        network.observations += pair[::-1] if swap.get(order) else pair
        true += [one] * len(pair)
    assert in_one_face(in_first_face(network, computed_places).network.observations, true)


@given(SEEDS, st.booleans())
def test_single_sights_in_face_two_are_turned_only_if_they_need_it(seed, starts):
    network = random_network(40, seed, "space", starts=starts)
    true = network.observations
    chosen = {one.points for one in true if one.kind == "z-angle" and one.points[1] in "P2 P3"}
    reduced = [second(o) if o.kind == "z-angle" and o.points in chosen else o for o in true]
    valid = replace(network, observations=reduced)
    assert in_first_face(valid, computed_places) == (valid, {})
    raw = replace(network, observations=[second(o) if o.points in chosen else o for o in true])
    turned = in_first_face(raw, computed_places).network
    assert in_one_face(turned.observations, true)
    assert in_first_face(turned, computed_places).network is turned


def test_a_side_shot_in_face_two_is_turned_with_a_note():
    result = ja.adjust(side_shot(100, -1))
    assert result.points["N"][1:4] == pytest.approx((300, 0, 103), abs=1e-6)
    assert "face II" in result.notes[0] and "reduced already" in result.notes[0]
    with pytest.warns(UserWarning, match="face II"):
        side_shot(100, -1).problem()


def test_a_mean_direction_beside_both_zenith_angles_stays():
    network = side_shot(300, -1, 1)
    assert in_first_face(network, computed_places) == (network, {})


def test_a_lone_half_circle_stays_a_blunder():
    network = dam_network()
    network.observations[3] = second(network.observations[3])
    assert in_first_face(network, computed_places) == (network, {})


def test_a_turned_zenith_angle_takes_its_correlations_along():
    network = side_shot(100, -1)
    network.correlate(3, [[4e-6, 1e-8], [1e-8, 1e-10]])
    (block,) = in_first_face(network).network.correlated
    assert block.covariance == pytest.approx(np.array([[4e-6, -1e-8], [-1e-8, 1e-10]]), abs=1e-20)


@pytest.mark.parametrize("survey", ["levelling", "plane", "space", "vectors"])
@given(seed=SEEDS)
def test_misclosures_at_the_true_points_are_noise(survey, seed):
    network = random_network(60, seed, survey)
    true = dict(zip(network.points, random_points(len(network.points), seed).tolist(), strict=True))
    assert misclosures(network, true).fitting(sigmas=7).all()
    assert not misclosures(network, given_places(ja.Network())).fitting().any()
