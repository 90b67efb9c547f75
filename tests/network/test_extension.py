from dataclasses import replace

import numpy as np
import pytest

import jadjust as ja
from jadjust.network.generate import dam_network


def test_a_later_survey_with_a_new_point_gives_the_joint_answer(tmp_path):
    whole = dam_network()
    # The last station is occupied later, and only then is D7 sighted.
    whole.observations = [
        o for o in whole.observations if o.points[1] != "D7" or o.points[0] == "P5"
    ]
    whole.observe("distance", "P5", "D7", value=98.74, sigma=0.001)
    sights = [[o for o in whole.observations if (o.points[0] == "P5") == k] for k in (False, True)]
    known = {name: point for name, point in whole.points.items() if name != "D7"}
    first = ja.adjust(replace(whole, points=known, observations=sights[0]))
    later = ja.Network(observations=sights[1])
    with pytest.raises(ja.InputError, match="P1, P2, P3, D7 is not known; declare it"):
        ja.extend(first, later)
    with pytest.raises(ja.InputError, match="the same frame"):
        ja.extend(first, replace(later, frame=ja.Frame("en")))
    later.points = {name: point for name, point in known.items() if point.fixed}
    later.add_point("D7", adj="xy")
    ja.save_state(tmp_path / "state", ja.extend(first, later, method="givens", gate=4.0))
    state, joint = ja.load_state(tmp_path / "state"), ja.adjust(whole)
    for name, own in state.params["points"].items():
        np.testing.assert_allclose([own["x"], own["y"]], joint.points[name][1:3], rtol=0, atol=1e-6)
    assert state.dof == joint.dof and state.chi_square == pytest.approx(joint.chi_square, rel=1e-4)
    # Five orientations and D1 to D6 come before D7.
    sigma = np.sqrt(state.covariance(aposteriori=True)[17, 17])
    assert sigma == pytest.approx(joint.points["D7"].sx, rel=1e-4)
