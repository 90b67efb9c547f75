"""Each network is the dam with a fault added, so what is left must be the dam's own result."""

import math
from dataclasses import replace

import numpy as np
import pytest

import jadjust as ja
from jadjust.network.generate import dam_network
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.preparation import prepare
from jadjust.network.starts.approximation import mirrored
from tests.network import plain
from tests.network.scenes import Scene


def measure(network, places, *pairs):
    everywhere = {name: (p.x, p.y) for name, p in network.points.items()} | places
    for pair in pairs:
        a, b = pair.split()
        network.observe("distance", a, b, value=math.dist(everywhere[a], everywhere[b]), sigma=1e-3)


def extended(network, places, *pairs, starts=True, adj="xy"):
    measure(network, places, *pairs)
    for name, place in places.items():
        network.add_point(name, *(place if starts else ()), adj=adj)
    return network


def reasons(network, like=None, **options):
    result, expected = ja.adjust(network, **options), ja.adjust(like or dam_network(), **options)
    found = plain.coordinates(result, list(expected.points))
    np.testing.assert_allclose(found, plain.coordinates(expected), atol=1e-7, rtol=0)
    assert (result.dof, result.defect) == (expected.dof, expected.defect)
    left_out = [record.observation for record in result.excluded if record.type == "observation"]
    assert sorted(left_out) == list(range(84, len(network.observations)))
    return {record.label: record.reason for record in result.excluded}


TRIANGLE = {"A": (0.0, 0.0), "B": (90.0, 10.0), "C": (30.0, 80.0)}


def test_undeclared_points_missing_axes_and_idle_points():
    network = dam_network()
    network.points["D1"] = replace(network.points["D1"], adjusted="xyz")
    network.add_point("idle", adj="xy")
    network.add_unknown("unused")
    network.observe("distance", "P1", "ghost", value=5, sigma=1e-3)
    network.observe("s-distance", "D1", "D2", value=5, sigma=1e-3)
    network.observe("distance", "P1", "P1", value=5, sigma=1e-3)
    assert reasons(network) == {
        "distance from P1 to ghost": "point ghost is not declared",
        "s-distance from D1 to D2": "point D2 needs z; add z to adj or fix",
        "distance from P1 to P1": "it names one point twice",
        "point D1 (z)": "no usable observation determines it",
        "point idle (xy)": "no usable observation determines it",
        "unknown unused": "no usable observation involves it",
    }
    with pytest.warns(UserWarning, match="ghost is not declared"):
        problem, _ = network.problem()
    np.testing.assert_array_equal(problem.observed, [o.value for o in network.observations[:84]])


@pytest.mark.parametrize("starts", [True, False])
@pytest.mark.parametrize("free", [True, False])
def test_a_hinged_figure_is_undetermined(starts, free):
    def dam():
        return dam_network().with_datum([]) if free else dam_network()

    pairs = "A B", "B C", "C A", "A D1", "B D1", "C D1"
    found = reasons(extended(dam(), TRIANGLE, *pairs, starts=starts), dam(), free=free)
    assert all("do not determine" in found[f"point {name} (xy)"] for name in "ABC")


def test_a_datum_mark_does_not_hide_a_point_on_one_distance():
    network = extended(dam_network().with_datum(), {"A": (0.0, 0.0)}, "A D1", adj="XY")
    assert "do not determine" in reasons(network, dam_network().with_datum())["point A (xy)"]


def test_an_unconnected_part_is_listed_or_given_a_datum():
    network = extended(dam_network(), TRIANGLE, "A B", "B C", "C A")
    assert "part with A, B, C can shift and rotate" in reasons(network)["point A (xy)"]
    result = ja.adjust(network, free=True)
    assert (result.defect, result.excluded, result.points["A"].datum) == (3, [], "xy")
    assert result.points["D1"].datum == ""


def test_heights_without_a_datum_do_not_stop_the_plan():
    network = dam_network()
    for name in ("D1", "D2"):
        network.points[name] = replace(network.points[name], adjusted="xyz")
    network.observe("z-angle", "D1", "D2", value=1.5, sigma=1e-5)
    assert "can shift in height" in reasons(network)["point D2 (z)"]


@pytest.mark.parametrize(("fixed", "motion"), [("", "shift and rotate"), ("P1", "rotate")])
def test_a_missing_datum_is_named(fixed, motion):
    network = dam_network().with_datum([])
    if fixed:
        network.points[fixed] = dam_network().points[fixed]
    with pytest.raises(
        ja.NotSolvedError, match=f"(?s)lacks a datum.*P1, P2.* can {motion}\n.*--free"
    ):
        ja.adjust(network)


def test_two_mirror_solutions_are_not_guessed():
    network = extended(dam_network(), {"A": (0.0, 0.0)}, "A D1", "A D7", starts=False)
    assert "give approximate coordinates" in reasons(network)["point A (xy)"]


def test_coincident_points():
    network = dam_network()
    network.add_point("twin", *(network.points["P1"].x, network.points["P1"].y), fix="xy")
    network.observe("direction", "P1", "twin", value=1, sigma=1e-5, setup=0)
    assert reasons(network) == {"direction from P1 to twin": "points P1 and twin coincide"}


def test_placeholder_coordinates_are_computed_anew():
    network = dam_network()
    zeros = {n: p if p.fixed else replace(p, x=0.0, y=0.0) for n, p in network.points.items()}
    assert reasons(replace(network, points=zeros)) == {}
    assert "computed instead" in ja.adjust(replace(network, points=zeros)).notes[0]


def test_wrong_approximate_coordinates_do_not_decide_the_result():
    network = dam_network()
    wrong = {n: p if p.fixed else replace(p, x=p.y, y=p.x) for n, p in network.points.items()}
    assert reasons(replace(network, points=wrong)) == {}


def test_reweighting_does_not_hide_a_start_on_the_wrong_side():
    network = ja.Network()
    network.add_point("N", 150, -200, adj="xy")
    control = [(100 * k, 0) for k in range(-1, 5)] + [(350, 40), (-50, 30)]
    for name, place in zip("ABCDEFGH", control, strict=True):
        network.add_point(name, *place, fix="xy")
        network.observe("distance", name, "N", value=math.dist(place, (150, 200)), sigma=0.002)
    result = ja.adjust(network, robust=True)
    assert result.points["N"][1:3] == pytest.approx((150, 200), abs=1e-6)
    assert result.suspects == [] and "point N, 400.0 m off" in result.notes[0]


@pytest.mark.parametrize("kind", ["direction", "angle"])
@pytest.mark.parametrize("frame", [ja.Frame("ne"), ja.Frame("en"), ja.Frame("en", clockwise=False)])
def test_coordinates_that_mirror_the_angles_are_noticed(kind, frame):
    scene = Scene(TRIANGLE, known="ABC", frame=frame)
    for a, b, c in ("ABC", "BCA", "CAB"):
        scene.observe(kind, *([a + b + c] if kind == "angle" else [a + b, a + c]))
    network, usable = scene.network, np.ones(len(scene.network.observations), bool)
    swapped = {name: replace(p, x=p.y, y=p.x) for name, p in network.points.items()}
    assert not mirrored(NetworkTable(network), usable)
    assert mirrored(NetworkTable(replace(network, points=swapped)), usable)


def test_wrong_axes_get_a_note():
    (note,) = prepare(replace(dam_network(), frame=ja.Frame("en"))).notes
    assert "mirror image" in note and "axes are not en" in note


def test_nothing_to_adjust():
    network = ja.Network()
    with pytest.raises(ja.InputError, match="no observations"):
        ja.adjust(network)
    network.add_point("A", z=0, fix="z")
    network.add_point("B", z=1, fix="z")
    network.observe("dh", "A", "B", value=1, sigma=1e-3)
    with pytest.raises(ja.NotSolvedError, match="mark the unknown points"):
        ja.adjust(network)
    with pytest.raises(ja.InputError, match="jadjust.read"):
        ja.adjust("dam.gkf")
