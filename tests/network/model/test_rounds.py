"""Faces and rounds are reduced as ISO 17123-3 says, for `adjust` and for `epochs` alike."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.network.generate import dam_network
from jadjust.network.model.misclosures import given_places, wrapped
from jadjust.network.model.rounds import with_reduced_rounds

SEEDS, KINDS, SIGMAS = (
    st.integers(0, 10**6),
    ("direction", "z-angle", "s-distance"),
    (1e-5, 1e-5, 1e-3),
)


def readings(seed, rounds=3, targets=6, noise=1.0):
    """The truth, and (rounds, faces, targets, kinds). The first target lies at the wrap."""
    random = np.random.default_rng(seed)
    true = random.uniform((0, 1.2, 50), (math.tau, 1.9, 400), (targets, 3))
    true[0, 0] = 0.0
    read = true + noise * random.normal(size=(rounds, 2, targets, 3)) * SIGMAS
    read[..., :2] += np.array([2e-4, -2e-4])[:, None, None]
    read[1:, ..., 0] += random.uniform(0, math.tau, (rounds - 1, 1, 1))
    read[:, 1, :, 0] += math.pi
    read[:, 1, :, 1] = math.tau - read[:, 1, :, 1]
    read[..., 0] %= math.tau
    return true, read


def logged(read, order="face by face"):
    network, targets = ja.Network(), range(read.shape[2])
    pointings = {
        "face by face": [(0, t) for t in targets] + [(1, t) for t in reversed(targets)],
        "target by target": [(face, t) for t in targets for face in (0, 1)],
        "alternating": [(face ^ t % 2, t) for t in targets for face in (0, 1)],
    }[order]
    for own in read:
        for face, target in pointings:
            for kind, value, sigma in zip(KINDS, own[face, target], SIGMAS, strict=True):
                if not np.isnan(value):
                    network.observe(kind, "S", f"T{target}", value=value, sigma=sigma)
    return network


def means(network):
    """(targets, kinds) of the values, with directions from the first target; the sigmas; notes."""
    reduced, notes = with_reduced_rounds(network, given_places)
    found = np.full((2, len({one.points for one in network.observations}), 3), np.nan)
    for one in reduced.observations:
        assert np.isnan(found[0, int(one.points[1][1:]), KINDS.index(one.kind)])
        found[:, int(one.points[1][1:]), KINDS.index(one.kind)] = one.value, one.sigma
    found[0, :, 0] = (found[0, :, 0] - found[0, 0, 0]) % math.tau
    return *found, notes


@given(
    SEEDS, st.integers(1, 4), st.sampled_from(["face by face", "target by target", "alternating"])
)
def test_complete_rounds_give_the_means_of_the_standard(seed, rounds, order):
    _, read = readings(seed, rounds)
    first, second = read[:, 0], read[:, 1]
    directions = first[..., 0] + wrapped(second[..., 0] - math.pi - first[..., 0]) / 2
    directions = np.unwrap(directions - directions[:, :1], axis=0).mean(0)
    zeniths = (first[..., 1] + math.tau - second[..., 1]).mean(0) / 2
    values, sigmas, _ = means(logged(read, order))
    assert_allclose(wrapped(values[:, 0] - directions), 0, atol=1e-12)
    assert_allclose(
        values[:, 1:], np.column_stack([zeniths, read[..., 2].mean((0, 1))]), atol=1e-12
    )
    assert_allclose(sigmas, np.tile(SIGMAS, (6, 1)) / math.sqrt(2 * rounds))


@given(SEEDS)
def test_lost_readings_bring_in_no_error_of_the_instrument_or_the_circle(seed):
    true, read = readings(seed, targets=8, noise=0.0)
    read[:, 1, 3] = np.nan  # a target is never seen in face II
    random = np.random.default_rng(seed)
    for _ in range(4):
        read[tuple(random.integers(read.shape))] = np.nan
    values = means(logged(read))[0]
    assert_allclose(wrapped(values[:, 0] - true[:, 0]), 0, atol=1e-9)
    assert_allclose(values[:, 1:], true[:, 1:], atol=1e-9)


def test_a_reading_that_disagrees_is_left_out_by_name():
    true, read = readings(1, noise=0.0)
    read[1, 0, 2, 0] += 0.3
    values, _, notes = means(logged(read))
    assert_allclose(values, true, atol=1e-9)
    assert notes["disagreeing"].startswith("direction from S to T2: left out")
    read[0, 1, 4, 1] += 4e-4
    values = means(logged(read[:1]))[0]
    assert np.isnan(values[4, 1]) and np.isfinite(values).sum() == 17


def test_nothing_is_averaged_across_setups_or_heights():
    network = logged(readings(2, rounds=2)[1])
    for changed, count in (({"setup": 2}, 36), ({"to_dh": 0.1}, 30)):
        later = [replace(one, **changed) for one in network.observations[36:]]
        both = replace(network, observations=network.observations[:36] + later)
        assert len(with_reduced_rounds(both, given_places).network.observations) == count


def test_adjust_takes_the_means_of_faces_that_only_directions_show():
    plain, raw = dam_network(), dam_network()
    raw.observations = []
    for one in plain.observations:
        faces = [(one.value + 1e-4, one.value + math.pi - 1e-4), (one.value,) * 2]
        raw.observations += [
            replace(one, value=value, sigma=one.sigma * math.sqrt(2))
            for value in faces[one.kind != "direction"]
        ]
    found, expected = ja.adjust(raw, reduce_rounds=True), ja.adjust(plain)
    assert (found.dof, found.notes) == (expected.dof, ["168 readings were reduced to 84 means"])
    assert found.chi_square == pytest.approx(expected.chi_square, rel=1e-6)
