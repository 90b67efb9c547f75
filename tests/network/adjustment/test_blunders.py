"""A bare `--robust` on real files with huge blunders."""

from dataclasses import replace

import numpy as np

import jadjust as ja


def test_a_height_difference_that_is_1500_m_off_loses_its_weight(shared):
    result = ja.adjust(ja.read(shared / "awkward" / "height-blunder.gkf"), robust=True).to_dict()
    levelled = [o for o in result["observations"] if o["kind"] == "dh"]
    (blunder,) = [o for o in levelled if o["weight_factor"] < 0.5]
    assert (blunder["from"], blunder["to"], blunder["weight_factor"]) == ("1", "2", 0)
    assert abs(abs(blunder["residual"]) - 1500) < 1
    assert result["status"] == "converged"


def test_two_points_with_one_name_leave_the_others_sound(shared):
    network = ja.read(shared / "awkward" / "two-points-one-name.gkf")
    result = ja.adjust(network, robust=True).to_dict()
    assert {o["to"] for o in result["observations"] if o["weight_factor"] < 0.5} == {"M5"}
    others = [o for o in network.observations if "M5" not in o.points]
    sound = ja.adjust(replace(network, observations=others)).to_dict()
    found = {point["id"]: point for point in result["points"]}
    shifts = [
        abs(found[point["id"]][axis] - point[axis]) / point[f"s{axis}"]
        for point in sound["points"]
        for axis in "xy"
        if point[f"s{axis}"]
    ]
    assert len(shifts) > 10
    assert np.max(shifts) < 2
