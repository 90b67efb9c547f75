"""Influence, against adjusting the changed network again."""

from dataclasses import replace

import numpy as np
import pytest

import jadjust as ja
from jadjust.network.generate import grid_network


def place(network, name):
    return np.array(ja.adjust(network).points[name][1:3])


@pytest.mark.parametrize("free", [False, True])
def test_influence_matches_a_second_adjustment(free):
    network = grid_network(3, noise=not free)
    if free:
        # Given coordinates that fit leave no difference between a held datum and a new one.
        fitted = ja.adjust(network).points
        points = {n: replace(p, x=fitted[n].x, y=fitted[n].y) for n, p in network.points.items()}
        network = replace(network, points=points).with_datum(["0-0", "0-2", "2-0"])
    network.observations.insert(0, replace(network.observations[0], points=("0-0", "nowhere")))
    found = ja.adjust(network).influence("2-2", "1-1")
    assert found.coordinates == [(name, axis) for name in ("2-2", "1-1") for axis in "xy"]
    assert not found.by_observation[:, 0].any()

    def observed(by):
        changed = list(network.observations)
        changed[9] = replace(changed[9], value=changed[9].value + by)
        return place(replace(network, observations=changed), "1-1")

    def controlled(by):
        moved = replace(network.points["0-2"], y=network.points["0-2"].y + by)
        return place(replace(network, points=network.points | {"0-2": moved}), "1-1")

    column = found.control.index(("0-2", "y"))
    for slope, moved in (
        (found.by_observation[2:, 9], observed),
        (found.by_control[2:, column], controlled),
    ):
        np.testing.assert_allclose(slope, (moved(0.01) - moved(-0.01)) / 0.02, rtol=1e-5)
    # Shifting all control along x shifts every point as far.
    np.testing.assert_allclose(found.by_control[:, ::2].sum(1), [1, 0, 1, 0], atol=1e-9)
    shifts = [shift for _, shift in found.strongest("1-1", 21)]
    assert shifts == sorted(shifts, reverse=True)
    variance = ja.adjust(replace(network, aposteriori=False)).covariance("1-1").trace()
    assert np.sum(np.square(shifts)) == pytest.approx(variance, rel=1e-4)
    with pytest.raises(ja.InputError, match="not an adjusted point"):
        ja.adjust(network).influence("nowhere")
