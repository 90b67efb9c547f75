"""Leica GSI: words, setups, and the readings of a level."""

import math

import pytest

import jadjust as ja
from tests.formats.surveys import GON, gsi_text, level_text, survey, word

SETUP = "110001+000000S1 84..10+00100000 85..10+00200000 86..10+00010000 88..10+00001500\n"


def sight(target, direction="21.322+05000000", distance="31..00+00010000", more=""):
    return f"{word('110002', target)} {direction} 22.322+10000000 {distance} {more}\n"


@pytest.mark.parametrize(
    ("angle", "length", "radians", "metres"),
    [
        ("21.322+05000000", "31..00+00012345", math.pi / 4, 12.345),
        ("21.323+04500000", "31..06+00012345", math.pi / 4, 1.2345),
        ("21.324+04530155", "31..08+00012345", math.radians(45 + 30 / 60 + 15.5 / 3600), 0.12345),
        ("21.325+08000000", "31..01+00010000", math.pi / 4, 3.048),
        ("21.322+000-----", "31..07+00010000", None, 0.3048),
        ("21.322+00000000", "31..00+00000000", 0.0, None),
    ],
)
def test_each_word_has_its_own_unit(saved, angle, length, radians, metres):
    (one,) = ja.read_sights(saved("a.gsi", sight("P 7", angle, length)))
    assert (one.target, one.direction, one.slope_distance) == pytest.approx(
        ("P 7", radians, metres)
    )


def test_the_foot_may_be_the_us_survey_foot(saved):
    path = saved("a.gsi", sight(1, distance="31..01+03937000"))
    assert ja.read_sights(path, length_unit="usft")[0].slope_distance == pytest.approx(1200)


def test_both_widths_are_the_same_sights(saved):
    rows = survey()[1]
    short, long = (ja.read_sights(saved("a.gsi", gsi_text(rows, width))) for width in (8, 16))
    assert short == long


def test_sights_without_a_setup_need_the_user_to_name_it(saved):
    path = saved("a.gsi", sight(1))
    with pytest.raises(ja.InputError, match="a.gsi: no setup .*--station"):
        ja.read(path)
    assert ja.read(path, station="S").observations[0].points == ("S", "1")
    mixed = ja.read(saved("b.gsi", sight(1) + SETUP + sight(2)))
    assert set(mixed.points) == {"S1", "2"} and "line 1: left out" in mixed.notes[0]


def test_a_station_may_be_known_by_its_coordinates_alone(saved):
    stored = "110001+000000S2 81..10+00005000 82..10+00006000\n"
    text = stored + SETUP + sight(1) + sight(2, more="84..10+00005000 85..10+00006000")
    assert [one.station for one in ja.read_sights(saved("a.gsi", text))] == ["S1", "S2"]


def test_the_sights_of_a_resection_take_the_station_and_the_circle_of_the_next_setup(saved):
    known = "110001+000000K1 81..10+00110000 82..10+00200000\n"
    known += "110001+000000K2 81..10+00100000 82..10+00190000\n"
    resection = sight("K1", "21.322+00000000") + sight("K2", "21.322+10000000")
    text = known + resection + SETUP.replace(" 84", " 25.342+10000000 84") + sight(7)
    network = ja.read(saved("a.gsi", text))
    found = [
        (*o.points, o.value / GON, o.setup) for o in network.observations if o.kind == "direction"
    ]
    wanted = [("S1", "K1", 100, 1), ("S1", "K2", 200, 1), ("S1", "7", 50, 1)]
    assert found == [pytest.approx(one) for one in wanted]


def test_sights_without_coordinates_are_no_resection_of_a_point_that_was_sighted(saved):
    placed = "81..00+00107071 82..00+00207071"
    text = SETUP + sight("S2", more=placed) + sight(1) + sight(2) + SETUP.replace("S1", "S2")
    network = ja.read(saved("a.gsi", text + sight(3, more=placed)))
    stations = {one.points[1]: one.points[0] for one in network.observations}
    assert stations == {"S2": "S1", "1": "S1", "2": "S1", "3": "S2"}


def test_the_coordinates_of_a_target_with_an_instrument_height_are_no_setup(saved):
    point = "110001+000000P1 81..10+00005000 82..10+00006000 87..10+00001300 88..10+00001500\n"
    sights = ja.read_sights(saved("a.gsi", SETUP + sight(1) + point + sight(2)))
    assert [(one.station, one.setup) for one in sights] == [("S1", 1)] * 2


@pytest.mark.parametrize("typed", ["00005120", "00005.12"])
@pytest.mark.parametrize(("unit", "metres"), [("0", 5.12), ("1", 5.12 * 0.3048)])
def test_a_typed_instrument_height_is_in_the_unit_of_the_distances(saved, typed, unit, metres):
    code = f"410001+00000021 42....+000000S1 43....+{typed}\n"
    path = saved("a.gsi", code + sight(1, distance=f"31..0{unit}+00010000"))
    assert ja.read_sights(path)[0].instrument_height == pytest.approx(metres)


def test_a_detail_point_with_an_earlier_name_is_another_point(saved):
    again = sight(1, "21.322+15000000", "31..00+00020000")
    network = ja.read(saved("a.gsi", SETUP + "".join(map(sight, range(1, 5))) + again))
    assert "1 (line 6)" in network.points and len(network.observations) == 15


def test_what_is_not_used_is_named(saved):
    text = "Job 7\n" + SETUP + "410001+00000099\n" + sight(1, more="33..00+00000012")
    notes = " | ".join(ja.read(saved("a.gsi", text)).notes)
    for named in ("line 1: this is no GSI", "line 3: the code 99", "line 4: word 33"):
        assert named in notes


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (sight(1).strip()[:-3], "cut short"),
        (sight(1).replace("+05", "+5"), "no GSI word"),
        (sight(1, "21.322+0500O000"), "no number"),
        (sight(1, "21.320+05000000"), "an angle, but has the unit 0"),
        (sight(1, "21.324+04575000"), "60 minutes"),
        (sight(1, "21.323+39000000"), "full circle"),
        (sight(1).strip() + " " + sight(2), "line end"),
    ],
)
def test_faults_are_named(saved, line, message):
    with pytest.raises(ja.InputError, match=f"a.gsi, line 2: .*{message}"):
        ja.read(saved("a.gsi", SETUP + line))


def staff(point, index, reading):
    return f"{word('110001', point)} 32...8+02000000 {word(f'{index}.08', round(1e5 * reading))}\n"


def differences(network):
    return [(*one.points, round(one.value, 6)) for one in network.observations]


@pytest.mark.parametrize(
    ("method", "orders"),
    [(1, ["bf", "bf"]), (2, ["bfFB", "bfFB"]), (3, ["bf", "fb"]), (4, ["bfFB", "fbBF"])],
)
def test_every_method_of_levelling(saved, method, orders):
    text, indices = f"410001+?......{method}\n", {"b": 331, "f": 332, "B": 335, "F": 336}
    for (back, fore), order, rise in zip(("AB", "BC"), orders, (0.5, -0.2), strict=True):
        for letter in order:
            point, reading = (back, 1.0 + rise) if letter in "bB" else (fore, 1.0)
            text += staff(point, indices[letter], reading + 0.01 * letter.isupper())
    network = ja.read(saved("a.gsi", text))
    assert differences(network) == [("A", "B", 0.5), ("B", "C", -0.2)]
    assert network.observations[0].sigma == pytest.approx(1e-3 * math.sqrt(0.04))


def test_intermediate_and_repeated_readings(saved):
    readings = [("A", 331, 1.5), ("X", 333, 1.0), ("B", 332, 0.7), ("B", 332, 0.9), ("Y", 333, 2.0)]
    path = saved("a.gsi", "".join(staff(*one) for one in readings))
    assert differences(ja.read(path)) == [("A", "B", 0.6), ("A", "X", 0.5), ("A", "Y", -0.5)]
    assert "line 3: not used, because the staff was read again" in ja.read(path).notes
    assert differences(ja.read(path, leave_out="intermediate")) == [("A", "B", 0.6)]


def test_a_setup_that_was_cut_out_is_noticed(saved):
    lines = level_text([("A", 0), ("B", 0.4), ("C", 1.1), ("D", 0.9)]).splitlines(keepends=True)
    network = ja.read(saved("a.gsi", "".join(lines[:5] + lines[8:])))
    assert differences(network) == [("A", "B", 0.4), ("C", "D", -0.2)]
    assert "700.00 mm off the readings" in network.notes[0] and "two points" in network.notes[1]
    assert any("no observation ties A, B" in note for note in network.notes)
