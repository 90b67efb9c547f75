"""Input that does not say what was meant is read rightly, or its cause is named."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.network.generate import dam_network, random_network
from jadjust.network.model.kinds import ANGULAR_KINDS
from jadjust.network.model.slips.review import reviewed
from jadjust.network.problem.preparation import prepare
from jadjust.network.starts.solver import computed_places

SEEDS = st.integers(0, 10**6)
CONTROL = "id,x,y,z,fix\nA,0,0,100,xyz\nB,0,400,101,xyz\n\nkind,from,to,value,stdev,hi,ht\n"
BACKSIGHT = "direction,A,B,0,5\n"
# N lies at (300, 0, 103), if the instrument is 1.55 m high and the target 1.60 m.
FIRST_ROW = "direction,A,B,0,5,1.55,1.60\ndirection,A,N,300,5{0}\n"
FIRST_ROW += "s-distance,A,N,300.0155,2{0}\nz-angle,A,N,99.3528,10{0}\n"
LEVELS = "id,z,fix\nA,100,z\n\nkind,from,to,value,stdev\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, name="job.csv", **options):
    Path(name).write_text(text, encoding="utf-8")
    return ja.read(name, **options)


def sights(rows, unit="gon"):
    return read(CONTROL + rows, angle_unit=unit, axes="ne")


def review(network):
    """The coordinates that the network leads to, and what is said of it."""
    meant, notes = reviewed(network, computed_places)
    return computed_places(meant), " | ".join(notes.values())


def changed(network, kinds, function):
    observations = [
        replace(one, value=function(one.value)) if one.kind in kinds else one
        for one in network.observations
    ]
    return replace(network, observations=observations)


@given(SEEDS)
def test_a_sound_network_is_left_alone(seed):
    network = random_network(50, seed)
    assert reviewed(network, computed_places) == (network, {})


def test_the_public_networks_are_left_alone(shared):
    for path in sorted((shared / "networks").glob("*.gkf")):
        network = ja.read(path)
        assert reviewed(network, computed_places) == (network, {}), path


def test_the_instrument_height_holds_for_the_whole_setup():
    result = ja.adjust(sights(FIRST_ROW.format(",,1.60")))
    assert result.points["N"].z == pytest.approx(103, abs=1e-3)
    assert "earlier row" in result.notes[0] and "(line 8)" in result.notes[0]


@pytest.mark.parametrize(
    ("cells", "more", "height", "said"),
    [
        (",0,1.60", "", 101.45, ""),
        (",,1.60", "dh,A,N,1.45,2", 101.45, ""),  # the levelling shows that there was none
        ("", "", 103.05, "taken as 0"),  # as from mark to mark
        ("", "dh,A,N,3.05,2", 103.05, ""),  # the levelling tells even 5 cm apart
        ("", "dh,A,N,4.60,2", 104.60, "earlier row"),
    ],
)
def test_the_data_decide_what_an_empty_height_means(cells, more, height, said):
    places, notes = review(sights(FIRST_ROW.format(cells) + more))
    assert places["N"][2] == pytest.approx(height, abs=0.002)
    assert said in notes if said else not notes


def test_a_height_does_not_outlast_its_setup():
    rows = "direction,A,B,0,5,1.55,1.6,1\ndirection,A,N,300,5,,1.6,2\nz-angle,A,N,99,9,,1.6\n"
    network = read(CONTROL.replace("ht\n", "ht,setup\n") + rows, angle_unit="gon")
    assert reviewed(network, computed_places) == (network, {})


@pytest.mark.parametrize("name", ["copy.csv", "copy.gkf"])
@pytest.mark.parametrize(("cells", "height"), [(",,1.60", 103), (",0,1.60", 101.45)])
def test_a_written_copy_keeps_what_is_empty_and_what_is_zero(name, cells, height):
    ja.write(sights(FIRST_ROW.format(cells)), name)
    assert review(ja.read(name))[0]["N"][2] == pytest.approx(height, abs=0.002)


def test_heights_are_carried_in_a_network_built_in_python():
    network = ja.Network()
    network.add_point("A", 0, 0, 100, fix="xyz")
    network.add_point("N", 300, 0, fix="xy", adj="z")
    network.observe("direction", "A", "N", value=0.0, sigma=1e-5, from_dh=1.5, to_dh=0.5)
    network.observe("z-angle", "A", "N", value=math.pi / 2, sigma=1e-5)
    assert review(network)[0]["N"][2] == pytest.approx(101)


@pytest.mark.parametrize(
    ("value", "height", "said"),
    [(-0.6472, 96.95, "were read as elevation"), (0.6472, 400, "look like elevation")],
)
def test_an_elevation_angle_that_nothing_checks(value, height, said):
    rows = f"{BACKSIGHT}direction,A,N,300,5\ns-distance,A,N,300.0155,2\nz-angle,A,N,{value},10"
    places, notes = review(sights(rows))
    assert places["N"][2] == pytest.approx(height, abs=0.002) and said in notes


@pytest.mark.parametrize("second", ["", "z-angle,A,M,2,10"])
def test_one_station_of_many_may_give_elevations(second):
    notes = review(sights(f"z-angle,B,M,101,10\nz-angle,A,N,3,10\n{second}"))[1]
    assert ("look like elevation" in notes) == bool(second)


def test_plumb_sights_that_the_data_confirm_get_no_note():
    rows = "direction,A,N,300,5\ns-distance,A,N,50,2\nz-angle,A,N,1,10\ndh,A,N,49.994,2"
    assert review(sights(BACKSIGHT + rows))[1] == ""


@pytest.mark.parametrize(
    ("check", "turn", "said"),
    [
        (False, 385.2, "look like gon"),
        (True, 385.2 * 0.9, "were read as gon"),
        (True, 385.2, ""),
    ],
)
def test_degrees_past_the_circle(check, turn, said):
    across = math.sqrt(400**2 + 300**2 - 2 * 400 * 300 * math.cos(math.radians(turn)))
    closing = f"distance,B,N,{across:.4f},2" * check
    rows = f"{BACKSIGHT}direction,A,N,385.2,5\ndistance,A,N,300,2\n{closing}"
    places, notes = review(sights(rows, "deg"))
    bearing = math.radians(90 + turn)
    assert places["N"][:2] == pytest.approx([300 * math.cos(bearing), 300 * math.sin(bearing)])
    assert said in notes if said else not notes


@pytest.mark.parametrize(
    ("kinds", "function", "said"),
    [
        (ANGULAR_KINDS, lambda value: value / 0.9, "read as gon instead of degrees"),
        (ANGULAR_KINDS, lambda value: value * 0.9, "read as degrees instead of gon"),
        (["z-angle"], lambda value: math.pi / 2 - value, "read as elevation angles"),
    ],
)
@pytest.mark.parametrize("starts", [True, False])
def test_angles_are_read_as_they_fit(kinds, function, said, starts):
    network = random_network(30, 5, "space", free=False, starts=starts)
    prepared = prepare(changed(network, kinds, function))
    assert prepared.table.values == pytest.approx([one.value for one in network.observations])
    assert said in prepared.notes[0]


def test_lengths_in_feet_are_named_but_not_converted():
    network = changed(dam_network(), ["distance"], lambda value: value / 0.3048)
    prepared = prepare(network)
    assert prepared.network is network and "lengths in feet" in prepared.notes[0]


@given(SEEDS, st.sampled_from(["p{}", "P{}\u00ad", "\u200eP{}", "P{} ", "\u0420{}"]), st.data())
def test_a_name_typed_in_another_way_is_the_same_point(seed, spelling, data):
    network = random_network(30, seed)
    true = list(network.observations)
    row = data.draw(st.integers(0, len(true) - 1))
    *others, last = true[row].points
    network.observations[row] = replace(true[row], points=(*others, spelling.format(last[1:])))
    meant, notes = reviewed(network, computed_places)
    assert meant.observations == true and f"as {last};" in notes["names"]


def test_a_line_that_a_name_broke_in_two_is_joined():
    network = read(LEVELS + "dh,A,T2,1.000,1\ndh,t2,T3,1.000,1\ndh,T3,A,-2.003,1\n")
    result = ja.adjust(network)
    assert (list(result.points), result.dof) == (["A", "T2", "T3"], 1)
    assert result.points["T2"].z == pytest.approx(101.001) and "t2 as T2" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (LEVELS + "dh,A,N,1,1\ndh,A,n,2,1\n", ""),
        (LEVELS + "dh,A,N,1,1\ndh,N,n,0,1\n", ""),
        (LEVELS + "dh,A,N,1,1\ndh,A,n,1.02,1\n", "N and n; if they are one point"),
        (LEVELS.replace("z\n\n", "z\nN,,no\nn,,no\n\n") + "dh,A,N,1,1\ndh,A,n,1,1\n", "N and n"),
    ],
)
def test_alike_names_stay_two_points_unless_the_data_join_them(text, said):
    places, notes = review(read(text))
    assert {"N", "n"} <= places.keys()
    assert said in notes if said else not notes


def test_an_error_tells_what_may_be_its_cause():
    text = "id,z,adj\nN,,z\nn,,z\nA,,z\n\nkind,from,to,value,stdev\ndh,A,N,1,1\ndh,A,n,1,1\n"
    with pytest.raises(ja.NotSolvedError, match="(?s)lacks a datum.*N and n"):
        prepare(read(text))


def test_epochs_are_reviewed_too():
    rows = FIRST_ROW.format(",,1.60") + "direction,A,N,100.0002,5\ndirection,A,b,0,5\n"
    timed = "".join(f"{month},{row}\n" for month in ("May", "June") for row in rows.splitlines())
    text = CONTROL.replace("kind", "epoch,kind") + timed.replace("1.55", "1.45", 1)
    Path("epochs.csv").write_text(text)
    found = ja.read_epochs("epochs.csv", angle_unit="gon", axes="ne")
    for epoch, rise in zip(found.epochs, (0.15, 0.05), strict=True):
        assert epoch.rises[2:4] == pytest.approx(rise)
        assert np.degrees(epoch.values[1]) == pytest.approx(300.0001 * 0.9, abs=1e-7)
    names, faces, heights, _ = found.notes
    assert "B and b" in names and "face II" in faces
    assert heights.startswith("May: an instrument") and heights.endswith("(likewise in 1 more)")


@pytest.mark.parametrize(("prism", "to_both"), [(1.3, False), (0.1, True)])
def test_a_zenith_angle_to_the_mark_keeps_its_meaning(prism, to_both):
    network = ja.Network()
    network.add_point("A", 0, 0, 100, fix="xyz")
    network.add_point("N", 250, 0, fix="xy", adj="z")
    raised = {"from_dh": 1.5, "to_dh": prism}
    length = math.hypot(250, 0.5 + prism)
    network.observe("s-distance", "A", "N", value=length, sigma=0.002, **raised)
    if to_both:
        zenith = math.atan2(250, 0.5 + prism)
        network.observe("z-angle", "A", "N", value=zenith, sigma=1.5e-5, **raised)
    network.observe("z-angle", "A", "N", value=math.atan2(250, 0.5), sigma=1.5e-5, from_dh=1.5)
    assert ja.adjust(network).points["N"].z == pytest.approx(102, abs=1e-6)
