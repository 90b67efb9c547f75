"""Sokkia SDR: units, columns, sets and stored coordinates."""

import math

import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from tests.formats.surveys import sdr_text, survey

TRUTH, ROWS = survey()
HEADER, BODY = sdr_text(ROWS).split("\n", 1)


def numbers(sights):
    return [one[2:7] for one in sights]


@pytest.mark.parametrize(
    "settings",
    [
        {"options": "213111", "circle": 400},
        {"options": "313111", "circle": 6400},
        {"options": "123111", "unit": 0.3048},
        {"widths": (4, 10)},
    ],
)
def test_the_header_gives_the_units_and_the_widths(saved, settings):
    sights = ja.read_sights(saved("a.sdr", sdr_text(ROWS, **settings)))
    assert_allclose(numbers(sights), numbers(ROWS), rtol=0, atol=1e-6)


@pytest.mark.parametrize("frame", ["\x02\n{}\x030042\n", "<STX>\n{}<ETX>00000", "\x02{}"])
def test_the_frame_of_a_transfer_is_passed_over(saved, frame):
    assert len(ja.read_sights(saved("a.sdr", frame.format(sdr_text(ROWS))))) == len(ROWS)


@pytest.mark.parametrize("from_horizon", [True, False])
def test_the_flag_for_elevation_angles_must_fit_the_angles(saved, from_horizon):
    rows = [row._replace(zenith=(math.pi / 2 - row.zenith) % math.tau) for row in ROWS]
    body = sdr_text(rows).split("\n", 1)[1] if from_horizon else BODY
    sights = ja.read_sights(saved("a.sdr", f"{HEADER}\n{'01NM':<50}2\n{body}"))
    assert_allclose(numbers(sights), numbers(ROWS), rtol=0, atol=1e-6)
    assert [one.face for one in sights] == [row.face for row in ROWS]


def test_an_orientation_opens_a_set_and_other_records_are_named(saved):
    lines = BODY.splitlines()
    lines[13:13] = ["07TP", "13F1 looks like a sight", "11KI", "25NM", "06NM0.9996"]
    network = ja.read(saved("a.sdr", "\n".join([HEADER, *lines])), plain_means=True)
    assert len({one.setup for one in network.observations if one.kind == "direction"}) == 5
    for named in ("16: these are notes", "17: record 11", "18: record 25", "19: the scale factor"):
        assert any(named in note for note in network.notes)


@pytest.mark.parametrize(("order", "columns"), [("1", (0, 1, 2)), ("2", (1, 0, 2))])
def test_stored_coordinates_are_start_values_unless_they_are_dummies(saved, order, columns):
    stored = {name: TRUTH[name][list(columns)] + 0.05 for name in "ABC"} | {"D": (5, 5, 5)}
    lines = [
        f"08KI{name:>16}" + "".join(f"{v:<16.3f}" for v in own) for name, own in stored.items()
    ]
    network = ja.read(saved("a.sdr", "\n".join([HEADER[:-2] + order + "1", *lines, BODY])))
    a, d = network.points["A"], network.points["D"]
    assert (a.x, a.y, a.z) == pytest.approx(TRUTH["A"] + 0.05)
    assert (d.x, d.z, a.fixed) == (None, None, "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BODY, "line 1: the header record 00"),
        (f"{HEADER[:-1]}2\n{BODY}", "line 1: .*clockwise"),
        (f"{HEADER}\n{BODY.replace('.', ',')}", "line 2: .*decimal point"),
        (f"{HEADER}\n" + "\n".join(" ".join(s.split()) for s in BODY.splitlines()), "line [24]: "),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(ja.InputError, match=f"a.sdr, {message}"):
        ja.read(saved("a.sdr", text))
