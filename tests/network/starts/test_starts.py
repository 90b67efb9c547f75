import dataclasses
import json
import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.frame import AXES, Frame
from jadjust.network.starts import start_coordinates
from tests.network.scenes import Scene, cloud, corridor, lattice

PLAN = {
    "A": (5000, 1000),
    "B": (5420, 1040),
    "C": (5230, 1490),
    "D": (4880, 1370),
    "P": (5130, 1180),
    "Q": (5310, 1230),
    "R": (5090, 1330),
    "S": (5250, 1360),
    "T": (5190, 1090),
}
SPACE = {
    name: (*place, height)
    for (name, place), height in zip(PLAN.items(), (10, 45, 5, 130, 70, 20, 95, 50, 0), strict=True)
}
FRAMES = [Frame(axes, clockwise) for axes in AXES for clockwise in (True, False)]
SETUPS = {
    "s-distance": {"from_dh": 1.6, "to_dh": 0.3},
    "z-angle": {"from_dh": 1.5, "to_dh": 2.1, "face": -1},
}
POLAR = "direction distance"
TACHY = "direction s-distance z-angle"

# Known points, new points, and what is observed: "kinds: lines". Directions from one point
# within one entry form a set.
PLANE_FIGURES = {
    "polar": ("AB", "P", ["direction: AB AP", "distance: AP"]),
    "polar by angle": ("AB", "P", ["angle: APB", "distance: PA"]),
    "polar by azimuth": ("A", "P", ["azimuth distance: PA"]),
    "forward intersection": ("AB", "P", ["direction: AB AP BA BP"]),
    "side intersection": ("AB", "P", ["direction: AB AP PA PB"]),
    "azimuth intersection": ("AB", "P", ["azimuth: AP PB"]),
    "three distances": ("ABC", "P", ["distance: AP BP CP"]),
    "two distances and an angle": ("AB", "P", ["distance: AP BP", "angle: PAB"]),
    "resection": ("ABC", "P", ["direction: PA PB PC"]),
    "resection by angles": ("ABC", "P", ["angle: PAB PBC"]),
    "Hansen": ("AB", "PQ", ["direction: PA PB PQ QA QB QP"]),
    "Marek": ("ABCD", "PQ", ["direction: PA PD PQ QB QC QP"]),
    "oriented traverse": ("AD", "PQS", ["angle: ADP PAQ QPS", "distance: AP PQ QS"]),
    "traverse without orientation": ("AC", "PQS", ["angle: PAQ QPS SQC", "distance: AP PQ QS SC"]),
    "traverse turned by an azimuth": (
        "A",
        "PQS",
        ["angle: PAQ QPS", "distance: AP PQ QS", "azimuth: SQ"],
    ),
    "traverse turned by a far sight": (
        "AD",
        "PQS",
        ["angle: PAQ QPS SQD", "distance: AP PQ QS", "angle: QPD"],
    ),
    "free stations": ("AC", "PQRT", [f"{POLAR}: PA PR PT QR QT QC"]),
    "figure seen only from outside": (
        "ABCD",
        "PQRS",
        [f"{POLAR}: PQ PR PS", "azimuth: AP BQ CS DR"],
    ),
    "triangulation": ("AC", "PQT", ["direction: AT AP TA TP TQ PT PQ PC QT QC"]),
    "wheel of distances": (
        "ABC",
        "PQR",
        ["distance: AP BP PQ BQ QR PR RC"],
    ),
    "hinged figures": ("ABC", "PQRT", [f"{POLAR}: RA RP QP QB QT", "distance: CT"]),
}
SPACE_FIGURES = {
    "polar": ("AB", "P", ["direction: AB AP", "s-distance z-angle: AP"]),
    "opposite ends": ("AB", "P", ["direction: AB AP", "s-distance: AP", "z-angle: PA"]),
    "intersection": ("AB", "P", ["direction: AB AP BA BP", "z-angle: BP"]),
    "levelled": ("AB", "P", ["direction: AB AP", "s-distance: AP", "dh: PB"]),
    "steep sight": ("AB", "P", ["direction: AB AP", "z-angle: AP", "dh: PB"]),
    "height from slope distances": ("AB", "P", ["direction: AB AP BA BP", "s-distance: AP BP"]),
    "vectors": ("A", "PQ", ["vec: AP QP"]),
    "free stations": ("AC", "PQRT", [f"{TACHY}: PA PR PT QR QT QC"]),
    "trilateration": ("ABCD", "P", ["s-distance: AP BP CP PD"]),
    "trilateration and a zenith angle": ("ABC", "P", ["s-distance: AP BP CP", "z-angle: AP"]),
}


def figure(places, known, new, entries, frame=None, heights=True):
    scene = Scene({name: places[name] for name in known + new}, known, frame)
    for entry in entries:
        kinds, lines = (part.split() for part in entry.split(":"))
        for kind in kinds:
            options = SETUPS.get(kind, {}) if heights else {}
            for station in dict.fromkeys(line[0] for line in lines):
                scene.observe(kind, *[line for line in lines if line[0] == station], **options)
    return scene


def without_starts(network):
    for name, point in network.points.items():
        cleared = {axis: None for axis in point.adjusted if axis not in point.datum}
        network.points[name] = dataclasses.replace(point, **cleared)
    return network


def with_blunder(network, index):
    one = network.observations[index]
    value = one.value * 1.4 if "distance" in one.kind else one.value + 0.7
    observations = list(network.observations)
    observations[index] = dataclasses.replace(one, value=value)
    return dataclasses.replace(network, observations=observations)


@pytest.mark.parametrize("name", PLANE_FIGURES)
def test_plane_figure_in_every_frame(name):
    for frame in FRAMES:
        assert figure(PLAN, *PLANE_FIGURES[name], frame).worst() < 0.1, frame


@pytest.mark.parametrize("name", SPACE_FIGURES)
def test_figure_in_space_in_every_frame(name):
    for frame in FRAMES:
        assert figure(SPACE, *SPACE_FIGURES[name], frame).worst() < 0.15, frame


@given(st.sampled_from(sorted(PLANE_FIGURES)), st.randoms(), st.floats(0, 6.3), st.floats(0, 7e6))
def test_order_rotation_and_origin_do_not_matter(name, random, turn, shift):
    moved = {k: complex(*place) * np.exp(1j * turn) + shift for k, place in PLAN.items()}
    scene = figure({k: (z.real, z.imag) for k, z in moved.items()}, *PLANE_FIGURES[name])
    random.shuffle(scene.network.observations)
    scene.network.points = dict(sorted(scene.network.points.items(), key=lambda _: random.random()))
    assert scene.worst() < 0.1


@pytest.mark.parametrize(
    ("places", "known", "new", "entries"),
    [
        (PLAN, "AB", "P", ["distance: AP BP PA"]),
        (PLAN, "AB", "PQ", ["distance: AP BP AQ BQ PQ"]),
        (PLAN, "AB", "P", ["direction: AB AP"]),
        (PLAN, "A", "PQ", [f"{POLAR}: AP AQ"]),
        (PLAN, "AB", "PQR", [f"{POLAR}: RA RP QP QB"]),
        (
            {"A": (0, 0), "B": (90, 0), "C": (200, 0), "P": (70, 60)},
            "ABC",
            "P",
            ["distance: AP BP CP"],
        ),
        (SPACE, "ABC", "P", ["s-distance: AP BP CP"]),
    ],
    ids=["mirror", "mirrored pair", "one ray", "free to turn", "hinge", "in line", "in space"],
)
def test_what_is_ambiguous_or_free_is_absent(places, known, new, entries):
    starts = start_coordinates(figure(places, known, new, entries).network)
    assert [starts[name] for name in new] == [{}] * len(new)


def test_resection_on_the_danger_circle_is_absent():
    turns = {"A": 0.0, "B": 1.0, "C": 2.2, "P": 4.0}
    places = {name: (300 * math.cos(t), 300 * math.sin(t)) for name, t in turns.items()}
    assert start_coordinates(figure(places, "ABC", "P", ["direction: PA PB PC"]).network)["P"] == {}


def test_a_sight_to_an_undeclared_point_may_settle_a_mirror():
    scene = figure(PLAN, "ABC", "PQ", ["distance: AP BP PQ", "direction: CA CQ", "distance: CQ"])
    del scene.network.points["Q"], scene.truth["Q"]
    assert scene.worst() < 0.05


def test_a_point_plumb_above_another():
    places = {"A": (10, 20, 0), "P": (10, 20, 35)}
    assert figure(places, "A", "P", ["vec: AP"]).worst() < 0.02


def test_given_and_observed_coordinates_are_kept():
    network = ja.Network(frame=Frame("en"))
    network.add_point("A", adj="xyz")
    network.add_point("B", z=7.25, adj="xyz")
    for axis, value in zip("xyz", (10.0, 20.0, 3.0), strict=True):
        network.observe(axis, "A", value=value, sigma=0.01)
        network.observe("d" + axis, "A", "B", value=4.0, sigma=0.01)
    starts = start_coordinates(network)
    assert starts["A"] == {"x": 10.0, "y": 20.0, "z": 3.0}
    assert starts["B"] == {"x": pytest.approx(14), "y": pytest.approx(24), "z": 7.25}


def test_a_height_blunder_is_outvoted():
    scene = figure(SPACE, "A", "PQR", ["dh: AP AQ AR PQ QR PR"])
    for index in range(6):
        starts = start_coordinates(with_blunder(scene.network, index))
        assert [starts[k]["z"] for k in "PQR"] == pytest.approx([70, 20, 95], abs=0.02)


@pytest.mark.parametrize(
    "scene",
    [
        lattice(3, ["direction", "distance"]),
        lattice(3, ["direction"]),
        figure(PLAN, "ABCD", "P", ["distance: AP BP CP DP"]),
        figure(PLAN, "ABCD", "PQS", ["angle: ADP PAQ QPS SQC CSB", "distance: AP PQ QS SC"]),
    ],
    ids=["sights", "triangulation", "distances", "traverse"],
)
def test_no_single_blunder_moves_a_start(scene):
    for index, one in enumerate(scene.network.observations):
        errors = scene.errors(start_coordinates(with_blunder(scene.network, index)))
        assert max(errors.values()) < 0.2, one.label


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: lattice(45, ["distance"]), 0.1),
        (lambda: lattice(12, ["distance"], jitter=0), 0.1),
        (lambda: lattice(20, ["direction"]), 0.2),
        (lambda: corridor(100), 0.5),
        (lambda: cloud(120), 0.1),
    ],
    ids=["trilateration", "regular grid", "triangulation", "corridor", "in space"],
)
def test_errors_do_not_run_away(build, limit):
    assert build().worst() < limit


def test_rough_given_coordinates_do_not_spoil_the_computed_ones():
    scene = corridor(20)
    rough = list(scene.truth)[3:40:5]
    for name in rough:
        off = {axis: v + scene.random.uniform(-5, 5) for axis, v in scene.truth[name].items()}
        scene.network.points[name] = dataclasses.replace(scene.network.points[name], **off)
    starts = start_coordinates(scene.network)
    assert all(starts[name]["x"] == scene.network.points[name].x for name in rough)
    assert max(error for name, error in scene.errors(starts).items() if name not in rough) < 0.1


@pytest.mark.parametrize(
    ("known", "entries"),
    [
        ("", [f"{TACHY}: PA PR PT QR QT QC"]),
        ("A", [f"{TACHY}: PA PR PT QR QT QC"]),
        ("", ["s-distance: AP AR AT PR PT RT QA QP QR QT CA CR CT CQ"]),
    ],
)
def test_a_free_frame_has_the_true_shape(known, entries):
    scene = figure(SPACE, known, "APQRTC".replace(known, ""), entries, heights=False)
    assert "x" not in start_coordinates(scene.network)["Q"]
    starts = start_coordinates(scene.network, free=True)
    found, true = (
        np.array([[source[name][axis] for axis in "xyz"] for name in starts])
        for source in (starts, scene.truth)
    )
    spans = [np.linalg.norm(xyz[:, None] - xyz[None], axis=2) for xyz in (found, true)]
    np.testing.assert_allclose(*spans, atol=0.1)
    assert all(starts[name] == scene.truth[name] for name in known)


def test_each_unconnected_part_gets_a_free_height():
    starts = start_coordinates(figure(SPACE, "", "ABPQ", ["dh: AB PQ"]).network, free=True)
    steps = [starts[b]["z"] - starts[a]["z"] for a, b in ("AB", "PQ")]
    assert steps == pytest.approx([35, -50], abs=0.02)


def test_reference_networks_without_their_starts(shared):
    # These hang on two points by distances alone, or on four points in a plane.
    mirrored = {
        "textbook-2D-Benning82_Distance_fix",
        "textbook-2D-Ghilani14_5_Distance_fix",
        "textbook-3D-Wolf_3D_Distance_fix",
    }
    incomplete = set()
    for path in sorted((shared / "networks").glob("*.gkf")):
        network = without_starts(ja.read(path))
        starts = start_coordinates(network)
        expected = json.loads(path.with_suffix(".expected.json").read_text("utf-8"))["points"]
        # The railway's given coordinates are themselves 2 m from the adjusted ones.
        limit = 2.5 if "railway" in path.stem else 0.7
        for name, values in expected.items():
            for axis in values.keys() & set("xyz"):
                if axis in starts[name]:
                    assert abs(starts[name][axis] - values[axis]) < limit, (path.stem, name)
                else:
                    incomplete.add(path.stem)
    assert incomplete == mirrored
