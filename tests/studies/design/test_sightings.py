"""A sighting as one item of a design, against enumeration and plain NumPy covariances."""

import csv
import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.cli.main import main
from jadjust.report.terminal import summary
from jadjust.studies.design.items import field_items
from tests.studies.design.stations import SIGMAS, Survey

CRITERIA = ["A", "D", "worst"]


def per_sight(result):
    counts = result.repetitions.reshape(-1, len(SIGMAS))
    assert (counts == counts[:, :1]).all()
    return counts[:, 0]


def within(budget, costs):
    """Every plan with at least one of each that the budget pays for."""
    ranges = [range(1, 2 + (budget - sum(costs)) // cost) for cost in costs]
    plans = np.array(list(itertools.product(*ranges)))
    return plans[plans @ costs <= budget]


def test_a_plan_by_observations_takes_more_sightings_than_rounds_that_beat_it():
    survey = Survey(3, 6, seed=1)
    rounds = np.full(len(survey.sights), 5)
    apart = ja.design(survey.network(), budget=189, per_observation=True)
    assert apart.spent == apart.repetitions.sum() == 189
    assert apart.repetitions.reshape(-1, 3).max(1).sum() > rounds.sum()
    assert survey.figure(rounds) < apart.after.figures.A
    assert "189 of 189 measurements" in str(apart)

    together = ja.design(survey.network(), budget=rounds.sum())
    assert together.spent == per_sight(together).sum() == rounds.sum()
    assert 0.9 * survey.figure(rounds) > together.after.figures.A


@pytest.mark.parametrize("criterion", CRITERIA)
def test_sightings_match_enumeration(criterion):
    survey = Survey(2, 2)
    result = ja.design(survey.network(), budget=13, criterion=criterion)
    best = survey.figure(within(13, [1] * 6), criterion).min()
    assert getattr(result.after.figures, criterion) == pytest.approx(best, rel=1e-9)
    assert result.even == pytest.approx(survey.figure(np.full(6, 13 / 6), criterion))


@given(
    st.integers(0, 99), st.integers(6, 40), st.sampled_from(CRITERIA), st.booleans(), st.booleans()
)
def test_no_plan_is_worse_than_equal_rounds(seed, budget, criterion, whole_sets, optional):
    survey = Survey(2, 2, seed)
    limits = {"whole_sets": whole_sets, "min_repetitions": 0 if optional else 1}
    result = ja.design(survey.network(), budget=budget, criterion=criterion, **limits)
    counts, rounds = per_sight(result), survey.figure(np.full(6, budget // 6), criterion)
    assert result.spent == counts.sum() <= budget
    assert result.rounds[:3] == pytest.approx((budget // 6, budget - budget % 6, rounds))
    assert getattr(result.after.figures, criterion) <= rounds * (1 + 1e-9)
    if counts.all():
        reached = survey.figure(counts, criterion)
        assert getattr(result.after.figures, criterion) == pytest.approx(reached, rel=1e-9)
    if whole_sets:
        assert not np.ptp(counts.reshape(2, 3), axis=1).any()


def test_equal_rounds_win_where_exchanges_miss_them():
    # With sets of unequal cost, no trade of one set for another leads to the rounds.
    survey = Survey(3, 2, seed=4)
    survey.sights = [ends for ends in survey.sights if ends not in (("S1", "T0"), ("S2", "T1"))]
    result = ja.design(survey.network(), budget=7, whole_sets=True, min_repetitions=0)
    assert survey.figure(np.ones(7)) * (1 + 1e-9) >= result.after.figures.A


def test_a_floor_that_equal_rounds_just_keep_is_met():
    network = Survey(3, 6).network()
    before = ja.design(network).before.figures
    result = ja.design(network, budget=63, min_redundancy=np.float64(before.min_redundancy))
    assert result.status != "limits-not-met" and "least redundancy of" not in str(result)
    assert before.A / math.sqrt(3) * (1 + 1e-9) >= result.after.figures.A


def test_a_floor_that_the_whole_budget_would_break_is_not_credited_to_fractions():
    network = ja.Network()
    network.add_point("T", 0, 0, adj="xy")
    for name, x, y, sigma in [("A", 100, 0, 0.001), ("B", 0, 100, 0.001), ("C", -100, 0, 0.003)]:
        network.add_point(name, x, y, fix="xy")
        network.observe("distance", name, "T", sigma=sigma)
    result = ja.design(network, budget=12, min_redundancy=0.2, max_repetitions=4)
    assert result.repetitions.tolist() == [1, 4, 4]
    assert result.relaxed == pytest.approx(0.001 * math.sqrt(1 / (1 + 4 / 9) + 1 / 4))
    # Nothing checks B, so A is the weakest that counts.
    assert result.rounds.min_redundancy == pytest.approx(0.1)


def test_moved_points_beat_equal_rounds_at_the_given_places():
    survey = Survey(2, 2)
    result = ja.design(survey.network(), budget=12, move={"S1": 30})
    assert survey.figure(np.full(6, 2)) > result.after.figures.A
    moved = result.plan.points["S1"]
    survey.places["S1"] = np.array([moved.x, moved.y, moved.z])
    assert pytest.approx(survey.figure(per_sight(result)), rel=1e-9) == result.after.figures.A


@pytest.mark.parametrize("budget", range(7, 19))
def test_angles_cost_two_sightings_and_bring_their_distances(budget):
    places = {"A": (0, 0), "B": (300, 0), "C": (100, 400), "T": (120, 150)}
    network = ja.Network()
    for name, place in places.items():
        network.add_point(name, *place, **{"adj" if name == "T" else "fix": "xy"})
    network.observe("angle", "A", "B", "T", sigma=1e-5)
    network.observe("distance", "A", "T", sigma=4e-3)
    network.observe("angle", "B", "T", "A", sigma=5e-6)
    network.observe("distance", "C", "T", sigma=3e-3)
    network.observe("distance", "T", "B", sigma=3e-3)
    a, b, c = (np.subtract(places["T"], places[name]) for name in "ABC")
    across = [np.array([-line[1], line[0]]) / (line @ line) for line in (a, b)]
    along = [line / np.linalg.norm(line) for line in (a, c, b)]
    rows = np.array([across[0], along[0], across[1], *along[1:]])
    rows /= np.array([one.sigma for one in network.observations])[:, None]
    plans = within(budget, [2, 2, 1, 1])[:, [0, 0, 1, 2, 3]]
    covariances = np.linalg.inv(np.einsum("pn,ni,nj->pij", plans, rows, rows))
    result = ja.design(network, budget=budget)
    assert result.spent == result.repetitions @ [2, 0, 2, 1, 1] <= budget
    assert pytest.approx(np.einsum("pii->p", covariances).min() ** 0.5) == result.after.figures.A
    with pytest.raises(ja.InputError, match="an angle takes two sightings, unless per_observation"):
        ja.design(network, budget=5)


def items_of(*lines, per_observation=False):
    """Each line is a kind, the names of its points, and perhaps settings of `observe`."""
    network = ja.Network()
    for kind, names, *settings in lines:
        network.observe(kind, *names, sigma=1e-3, **dict(*settings))
    readings = [one.value for one in network.observations]
    return field_items(network, range(len(lines)), readings, per_observation)


DIRECTION, ZENITH, SLOPE = (("direction", "AB"), ("z-angle", "AB"), ("s-distance", "AB"))
OWN_DISTANCE = ja.Kind("taped", lambda p: p[0], ("xy", "xy"), like="distance")
ITEMS = {
    "any order": ([SLOPE, ("distance", "AB"), DIRECTION, ZENITH], [([0, 1, 2, 3], 1)]),
    "reverse sight": ([DIRECTION, ("distance", "BA")], [([0], 1), ([1], 1)]),
    "no direction": ([ZENITH, SLOPE], [([0, 1], 1)]),
    "listed by kind": ([DIRECTION, DIRECTION, SLOPE, SLOPE], [([0, 2], 1), ([1, 3], 1)]),
    "a distance more": ([DIRECTION, SLOPE, SLOPE], [([0, 1], 1), ([2], 1)]),
    "second set-up": (
        [(*DIRECTION, {"setup": 1}), ("direction", "AC"), SLOPE, (*DIRECTION, {"setup": 2})],
        [([0], 1), ([1], 1), ([2, 3], 1)],
    ),
    "named set-ups": (
        [(*DIRECTION, {"setup": 1}), (*DIRECTION, {"setup": 2}), (*SLOPE, {"setup": 1})],
        [([0, 2], 1), ([1], 1)],
    ),
    "heights": (
        [DIRECTION, (*ZENITH, {"to_dh": 1.5}), (*SLOPE, {"to_dh": 1.5})],
        [([0, 1, 2], 1)],
    ),
    "mark and prism": ([ZENITH, (*SLOPE, {"to_dh": 1.5})], [([0], 1), ([1], 1)]),
    "angle": ([("angle", "ABC"), SLOPE, ("distance", "AC")], [([0, 1, 2], 2)]),
    "angles share no leg": ([("angle", "ABC"), ("angle", "ACD")], [([0], 2), ([1], 2)]),
    "gyro": ([DIRECTION, SLOPE, ("azimuth", "AB")], [([0, 1], 1), ([2], 1)]),
    "faces by direction": (
        [(*DIRECTION, {"value": 1.0}), SLOPE, (*DIRECTION, {"value": 1.0 + math.pi})],
        [([0, 1, 2], 2)],
    ),
    "faces by zenith angle": (
        [(*ZENITH, {"value": value}) for value in (1.5, math.tau - 1.5, math.tau - 1.5, 1.5)],
        [([0, 1], 2), ([2, 3], 2)],
    ),
    "one face twice": ([(*DIRECTION, {"value": 1.0})] * 2, [([0], 1), ([1], 1)]),
    "levelling and a vector": (
        [DIRECTION, ("dh", "AB"), ("dx", "AB"), ("dy", "AB"), ("dz", "AB")],
        [([0], 1), ([1], 1), ([2, 3, 4], 3)],
    ),
    "own kind": ([DIRECTION, (OWN_DISTANCE, "AB")], [([0, 1], 1)]),
}


@pytest.mark.parametrize("name", ITEMS)
def test_what_one_sighting_yields(name):
    lines, expected = ITEMS[name]
    assert [(item.observations, item.cost) for item in items_of(*lines)] == expected
    assert sum(item.cost for item in items_of(*lines, per_observation=True)) == len(lines)


def test_both_faces_are_repeated_alike():
    survey = Survey(2, 2)
    network = ja.design(survey.network()).plan
    turned = {"direction": lambda value: value + math.pi, "z-angle": lambda value: -value}
    network.observations += [
        replace(one, value=turned.get(one.kind, float)(one.value) % math.tau)
        for one in network.observations
    ]
    result = ja.design(network, budget=27)
    first, second = per_sight(result).reshape(2, -1)
    assert first.tolist() == second.tolist() and result.spent == 26
    assert pytest.approx(survey.figure(2 * within(13, [1] * 6)).min()) == result.after.figures.A


def test_a_correlated_block_costs_its_sightings_and_known_coordinates_nothing():
    network = Survey(2, 2).network()
    network.correlate(3, np.diag([*SIGMAS.values()] * 2) ** 2 + 1e-12)
    network.observe("z", "T0", sigma=1e-3)
    network.observe("dh", "T0", "T1", sigma=1e-3)
    result = ja.design(network, budget=21)
    counts = result.repetitions
    assert len(set(counts[3:9])) == 1 and counts[18] == 1
    assert result.spent == counts[:18:3].sum() + counts[19] == 21
    assert result.rounds[:2] == (3, 21) and result.even is None
    ones = ja.design(network, budget=21, min_repetitions=3)
    assert result.rounds.criterion == pytest.approx(ones.after.figures.A)
    assert "21 of 21 sightings and other measurements" in str(result)


def test_a_budget_that_suits_only_the_observations_is_cut():
    network = Survey(2, 2).network()
    result = ja.design(network, budget=30, max_repetitions=2)
    assert result.spent == 12 and set(result.repetitions) == {2}
    assert result.even == pytest.approx(result.after.figures.A)
    assert "at most 12 of the budget of 30" in result.notes[-1]
    with pytest.raises(ja.InputError, match="cannot be spent: one round costs 6"):
        ja.design(network, budget=37, max_repetitions=2)


@pytest.mark.parametrize("suffix", [".gkf", ".csv"])
def test_every_output_lists_a_sighting_once(tmp_path, capsys, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    survey, source = Survey(2, 2), f"network{suffix}"
    ja.write(ja.design(survey.network()).plan, source)
    outputs = f"--json out.json --csv out.csv --html out.html --plan plan{suffix}"
    assert main(["design", source, "--budget=13", *outputs.split()]) == 0
    text, document = capsys.readouterr().out, json.loads((tmp_path / "out.json").read_text())
    counts = [item["repetitions"] for item in document["items"]]
    assert [(item["from"], *item["to"]) for item in document["items"]] == survey.sights
    assert np.repeat(counts, 3).tolist() == document["repetitions"] and sum(counts) == 13
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [(row["from"], row["to"]) for row in rows] == survey.sights
    assert [int(row["repetitions"]) for row in rows] == counts
    assert ja.to_pandas(document, "items")["repetitions"].tolist() == counts
    for report in (text, (tmp_path / "out.html").read_text("utf-8")):
        assert "13 of 13 sightings" in report
        assert f"take 12 and give {1e3 * survey.figure(np.full(6, 2)):.3f}" in report
        assert report.count("direction, z-angle, s-distance") == 6
    assert ja.design(ja.read(f"plan{suffix}")).spent == 6

    stored = {k: v for k, v in document.items() if k not in ("items", "rounds", "per_observation")}
    assert "13 of 13 measurements" in summary(stored)
    assert main(["design", source, "--budget=13", "--per-observation"]) == 2
    assert "one round costs 18" in capsys.readouterr().err
    assert main(["design", source, "--budget=13", "--min-redundancy=0.9", "--csv=no.csv"]) == 3
    assert "with a least redundancy of" in capsys.readouterr().out
    assert not (tmp_path / "no.csv").exists()
