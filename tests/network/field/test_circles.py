"""Rounds on a turned circle, and steep sights, against the true coordinates."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.cli.main import main
from tests.formats.surveys import Row, book_text, control_text, gsi_text, sdr_text, survey

TRUTH = survey()[0]
TRUTH["Q"] = TRUTH["A"] + (10, 8, 25)


def rows_of(targets, faces, zero=0.0, number=1, collimation=0.0):
    """Sights from A on a circle whose zero has this azimuth."""
    rows = []
    for target, face in zip(targets, faces, strict=True):
        north, east, up = TRUTH[target] - TRUTH["A"]
        zenith, sign = math.atan2(math.hypot(north, east), up), 3 - 2 * int(face)
        direction = math.atan2(east, north) - zero + sign * collimation / math.sin(zenith)
        angles = np.array([direction + math.pi * (sign < 0), sign * zenith]) % math.tau
        rows.append(Row("A", target, *angles, math.hypot(north, east, up), 1.5, 1.5, number))
    return rows


@pytest.fixture
def true_network(tmp_path):
    """Reads the text, and asserts that every target comes out true and no check fails."""

    def network(text, **options):
        (tmp_path / "job").write_text(text)
        (tmp_path / "control.csv").write_text(control_text(TRUTH))
        found = ja.read(tmp_path / "job", points=tmp_path / "control.csv", **options)
        result = ja.adjust(found)
        for name in found.points:
            assert_allclose(result.points[name][1:4], TRUTH[name], rtol=0, atol=1e-4)
        assert all(one["passed"] for own in found.field_checks.values() for one in own)
        assert not any("left out" in note for note in found.notes)
        return found

    return network


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("turn", [0.002, 0.5, math.pi])
@pytest.mark.parametrize(
    ("first", "second", "faces"), [("BCCB", "BDDB", "1122"), ("BC", "BD", "11")]
)
def test_a_turn_that_one_target_shows_begins_a_set(true_network, first, second, faces, turn, plain):
    text = gsi_text(rows_of(first, faces) + rows_of(second, faces, turn))
    notes = true_network(text, plain_means=plain).notes
    assert any(f"line {len(first) + 2}: the circle reads otherwise" in note for note in notes)


def test_rounds_that_close_on_their_first_target_may_each_have_another_circle(true_network):
    rows = [row for zero in (0, 1, 2) for row in rows_of("BCDBBDCB", "11112222", zero)]
    assert len(true_network(gsi_text(rows)).observations) == 9


@pytest.mark.parametrize("turn", [0.002, 0.5])
def test_a_named_round_may_begin_with_a_new_target(true_network, turn):
    rows = rows_of("BC", "11") + rows_of("DBC", "111", turn, 2)
    ends = ["Round", *(row.round for row in rows)]
    lines = zip(book_text(rows).splitlines(), ends, strict=True)
    true_network("".join(f"{line},{end}\n" for line, end in lines))


def test_one_wrong_direction_is_no_turn(tmp_path):
    rows = rows_of("BCD", "111") + rows_of("B", "1", 0.3) + rows_of("CDBCD", "11111")
    (tmp_path / "job").write_text(gsi_text(rows))
    network = ja.read(tmp_path / "job")
    assert len(network.observations) == 9 and "line 5: the direction" in network.notes[0]


def test_an_orientation_record_for_each_round_does_not_shrink_the_sigmas(true_network):
    rounds = [rows_of("BCDDCB", "111222", zero) for zero in (0.0, 0.001, 1.0)]
    header, setup, *lines = sdr_text([row for own in rounds for row in own]).splitlines()
    oriented = [f"07TP\n{line}" if k % 12 == 0 else line for k, line in enumerate(lines)]
    text = "\n".join([header, setup, *oriented])
    sigmas = [one.sigma for one in true_network(sdr_text(rounds[0])).observations]
    assert_allclose([one.sigma for one in true_network(text).observations], sigmas)
    assert len(true_network(text, plain_means=True).observations) == 3 * len(sigmas)


@pytest.mark.parametrize(("targets", "faces"), [("BCDQQDCB", "11112222"), ("BCQCB", "11122")])
def test_collimation_turns_a_steep_sight_more(true_network, targets, faces):
    network = true_network(gsi_text(rows_of(targets, faces, collimation=2e-4)))
    assert network.field_checks["setups"][0]["collimation"] == pytest.approx(2e-4, abs=2e-7)


def test_a_distance_is_checked_with_the_zenith_angle_of_its_own_heights(true_network):
    first, second = rows_of("BB", "12")
    north, east, up = TRUTH["B"] - TRUTH["A"]
    to_mark = first._replace(zenith=math.atan2(math.hypot(north, east), up - 1.5), ht=0.0)
    rows = [first._replace(distance=0.0), to_mark._replace(distance=0.0), second]
    back = first._replace(station="B", target="A", zenith=math.pi - first.zenith)
    true_network(gsi_text([*rows, *rows_of("C", "1"), back]))


def test_rounds_that_disagree_in_both_faces_fail_their_check(tmp_path, capsys):
    wrong = rows_of("B", "1") + rows_of("CC", "12", 0.003) + rows_of("B", "2")
    (tmp_path / "job").write_text(gsi_text(rows_of("BCCB", "1122") + wrong))
    main(["adjust", str(tmp_path / "job"), "--free"])
    out, err = capsys.readouterr()
    assert "1 of 1 setup in rounds" in out and "the rounds disagree" in err and "A (line 2)" in err
