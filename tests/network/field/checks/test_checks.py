"""The checks of the readings, and turning points, against errors that were planted."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.network.field.checks.loops import short_loops
from tests.formats.surveys import book_text, control_text, level_text, survey

SEEDS = st.integers(0, 10**6)


@pytest.fixture
def read(tmp_path):
    def network(text, control=None, **options):
        (tmp_path / "job").write_text(text)
        (tmp_path / "control.csv").write_text(control or "")
        return ja.read(tmp_path / "job", points=control and tmp_path / "control.csv", **options)

    return network


def failures(network):
    checks = network.field_checks.items()
    return {key for key, records in checks if not all(one["passed"] for one in records)}


@given(SEEDS, st.floats(-2e-4, 2e-4), st.floats(-2e-4, 2e-4))
def test_collimation_and_index_error_are_found_and_fail_nothing(read, seed, collimation, index):
    truth, rows = survey(seed, collimation=collimation, index=index)
    network = read(book_text(rows), control_text(truth))
    for setup in network.field_checks["setups"]:
        found = setup["collimation"], setup["index_error"], setup["s_direction"]
        assert found == pytest.approx((collimation, index, 0), abs=3e-8)
    assert failures(network) == set()
    assert all(one["linear"] < 1e-5 for one in network.field_checks["traverses"])


def test_repeatability_is_the_scatter_of_a_mean_of_both_faces(read):
    setups = read(book_text(survey(rounds=60, noise=1.0)[1])).field_checks["setups"]
    for key in ("s_direction", "s_zenith"):
        assert np.mean([one[key] for one in setups]) == pytest.approx(1e-5 / 2**0.5, rel=0.1)


def test_one_wrong_reading_is_named_by_its_line_and_left_out(read):
    rows = survey()[1]
    rows[7] = rows[7]._replace(direction=rows[7].direction + 1e-3)
    network, clean = read(book_text(rows)), read(book_text(survey()[1]))
    (pair,) = network.field_checks["face_differences"]
    assert 9 in pair["lines"] and pair["direction"] == pytest.approx(1e-3, abs=1e-6)
    assert any(note.startswith("line 9: the direction") for note in network.notes)
    found = [[one.value for one in own.observations] for own in (network, clean)]
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_a_wrong_target_height_shows_forward_against_back(read):
    rows = [r._replace(ht=r.ht + 0.1 * (r[:2] == ("B", "C"))) for r in survey()[1]]
    network = read(book_text(rows))
    (line,) = (one for one in network.field_checks["forward_and_back"] if not one["passed"])
    assert (line["from"], line["to"], line["difference"]) == (
        "B",
        "C",
        pytest.approx(-0.1, abs=1e-5),
    )
    assert abs(network.field_checks["traverses"][0]["height"]) == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize(("seconds", "metres"), [(40, 0.0), (0, 0.05)])
def test_a_traverse_between_fixed_points_misses_by_what_was_planted(read, seconds, metres):
    control = "id,north,east,fix\nR,-100,0,xy\nA,0,0,xy\nB,100,200,xy\nS,200,200,xy\n"
    rows = ["At,From,To,Angle,HD", "A,R,1,270-00-00,100", f"1,A,2,90-00-00,{100 + metres}"]
    rows += ["2,1,B,270-00-00,100", f"B,2,S,90-00-{seconds},"]
    (one,) = read("\n".join(rows), control).field_checks["traverses"]
    assert {one["points"][0], one["points"][-1]} == {"A", "B"} and not one["passed"]
    assert abs(one["angular"]) == pytest.approx(math.radians(seconds / 3600), abs=1e-12)
    assert seconds or one["linear"] == pytest.approx(metres)


@given(SEEDS, st.integers(0, 3))
def test_the_loops_are_independent_and_complete(seed, held):
    random = np.random.default_rng(seed)
    pairs = {tuple(sorted(random.choice(9, 2, replace=False).tolist())) for _ in range(12)}
    lines = sorted(pairs | set(pairwise(range(9))))
    lengths = {(str(a), str(b)): random.uniform(1, 9) for a, b in lines}
    ways = list(short_loops(lengths, list(map(str, range(held)))))
    rows = [[(line in pairwise(w)) - (line[::-1] in pairwise(w)) for line in lengths] for w in ways]
    assert len(ways) == np.linalg.matrix_rank(rows) == len(lines) - 9 + max(held, 1)
    assert all(w[0] == w[-1] or max(int(w[0]), int(w[-1])) < held for w in ways)


MARKS = {"A": 0.0, "B": 1.0, "C": -0.7, "D": 0.4}


def line(start, end, *pegs, error=0.0):
    return [(start, MARKS[start]), *pegs, (end, MARKS[end] + error)]


def test_levelling_loops_close_between_fixed_heights_too(read):
    text = level_text(line("A", "B"), line("B", "C", error=0.002), line("C", "A"), line("C", "D"))
    loops = read(text, "id,z,fix\nA,0,z\nD,0.4001,z\n").field_checks["levelling_loops"]
    found = {len(one["points"]): (abs(one["misclosure"]), one["length"]) for one in loops}
    assert found == {4: pytest.approx((0.002, 120)), 3: pytest.approx((0.0001, 80))}
    assert [one["passed"] for one in sorted(loops, key=lambda one: one["length"])] == [True, False]


def test_a_misnamed_line_is_named_with_the_point_that_fits(read):
    lines = [line(a, b) for a, b in ("AB", "BC", "CA", "CD", "DA", "BA")]
    lines.append([("A", MARKS["D"]), ("B", MARKS["B"])])
    notes = read(level_text(*lines)).notes
    assert "line 33: the levelling from A to B misses by 400.0 mm" in notes[-1]
    assert notes[-1].endswith("it would close if it began at D")


def test_turning_points_that_are_counted_anew_make_no_false_loops(read):
    there = line("A", "B", ("1", 0.2), ("2", 0.5), ("3", 0.9), ("500", 0.95))
    back = line("B", "A", ("1", 0.7), ("2", 0.1))
    network = read(level_text(there, back))
    assert [one.points for one in network.observations] == [("A", "500"), ("500", "B"), ("B", "A")]
    assert network.observations[0].sigma == pytest.approx(1e-3 * math.sqrt(0.16))
    assert failures(network) == set()
    assert "1" in read(level_text(there, back), turning_points="none").points


def test_numbered_benchmarks_that_fit_are_joined_and_a_blunder_does_not_part_them(read):
    there = line("A", "B", ("1", 0.2), ("2", 0.5))
    network = read(level_text(there, line("B", "A", ("2", 0.5), ("1", 0.2))))
    assert set(network.points) == {"A", "B", "1", "2"}
    wrong = read(level_text(line("A", "B", ("BM7", 0.2)), line("B", "A", ("BM7", 0.3))))
    assert "BM7" in wrong.points and failures(wrong) == {"forward_and_back"}


def test_a_loop_of_turning_points_alone_is_still_tested(read):
    loop = line("A", "A", ("1", 0.2), ("2", 0.5), error=0.01)
    network = read(level_text(loop), turning_points="*")
    assert len(network.observations) == 2 and failures(network) == {"forward_and_back"}


def test_a_numbered_benchmark_among_turning_points_keeps_its_height(read):
    there = line("A", "B", ("1", 0.3), ("2", 0.9), ("5001", 1.2), ("3", 0.5))
    back = line("B", "A", ("1", 0.7), ("2", 0.2), ("5001", 1.2), ("3", 0.9))
    assert set(read(level_text(there, back)).points) == {"A", "B", "5001"}


def test_a_blunder_before_several_benchmarks_does_not_make_them_turning_points(read):
    marks = [(f"BM{k}", 0.2 * k) for k in range(1, 5)]
    lower = [(name, height - 0.1) for name, height in marks]
    network = read(level_text(line("A", "B", *marks), line("A", "B", *lower, error=-0.1)))
    assert set(network.points) == {"A", "B", *dict(marks)}
    failed = [one for one in network.field_checks["forward_and_back"] if not one["passed"]]
    assert [(one["to"], one["difference"]) for one in failed] == [("BM1", pytest.approx(0.1))]


@pytest.mark.parametrize("names", ["1234", ["TP"] * 4])
def test_turning_points_on_a_level_floor_or_of_one_name_are_told_apart(read, names):
    size = 1 if names == "1234" else 50
    lines = [
        [("A", 0.0), *zip(names, 1e-3 * size * np.array(heights), strict=True), ("B", 0.002)]
        for heights in ([4, 12, -3, 7], [-6, 1, 9, 1])
    ]
    network = read(level_text(*lines))
    assert set(network.points) == {"A", "B"} and failures(network) == set()
