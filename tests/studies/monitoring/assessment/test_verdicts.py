"""Nothing is called stable, or moved, without evidence."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from benchmarks import monitoring as simulation
from jadjust.report.content.parts import report_of
from jadjust.studies.monitoring.generate import in_the_field
from tests.studies.monitoring.plain import analysed, campaign, sights_of

SLOPE = [f"P{k}" for k in range(1, 8)]
SECOND = math.radians(1 / 3600)


def reasons(result):
    return dict(result.not_judged)


def test_a_quiet_slope_is_stable_and_a_first_epoch_is_not_judged():
    result = analysed(campaign(), alpha=0.001)
    assert result.verdict == "stable" and set(result.verdicts.values()) == {"stable"}
    assert [epoch.verdict for epoch in result.epochs[:2]] == ["not-judged", "stable"]


@pytest.mark.parametrize("options", [{}, {"hold_fixed": True}, {"ignore": "S*"}])
def test_a_block_that_slides_in_fog_is_not_called_stable(options):
    made = campaign(steps=dict.fromkeys(SLOPE, (0.027, 0, 0)))
    sights_of(made)[4:, :, :5] = np.nan
    result = analysed(made, **options, limits=ja.Limit(alarm=0.01))
    assert result.verdict == result.limit_level == "not-judged" and not result.moved[4:].any()
    assert all("too few reference points" in reasons(result)[name] for name in SLOPE)
    assert "good" not in {one.tone for one in report_of(result.to_dict(), "page").conclusions}


def test_fog_does_not_hand_the_datum_to_references_that_had_slid():
    made = campaign(steps=dict.fromkeys([*SLOPE, "R4", "R5"], (0.04, 0, 0)))
    assert set(analysed(made).epochs[-1].unstable) == {"R4", "R5"}
    sights_of(made)[-1, :, :3] = np.nan
    result = analysed(made, limits=ja.Limit(alarm=0.01))
    assert result.verdict == result.limit_level == "not-judged" and result.moved[-2].sum() >= 9
    assert all("had moved before" in reasons(result)[name] for name in SLOPE)


def test_two_references_against_two_decide_nothing():
    made = campaign(steps=dict.fromkeys([*SLOPE, "R4", "R5"], (0, 0.015, 0)))
    sights_of(made)[:, :, 0] = np.nan
    result = analysed(made, retired="R1")
    assert result.verdict == "not-judged" and "stable" not in result.verdicts.values()


def test_the_judged_epoch_is_no_part_of_its_baseline_and_a_late_point_spoils_no_earlier_one():
    made = campaign()
    sights_of(made)[:5, :, -1] = np.nan
    result, seven = (analysed(made, baseline=count, alpha=0.001) for count in (20, 7))
    assert_allclose(result.displacements[-1], seven.displacements[-1])
    assert [epoch.verdict for epoch in analysed(made, alpha=0.001).epochs[1:5]] == ["stable"] * 4
    with pytest.raises(ja.InputError, match="alpha"):
        analysed(made, alpha=1e-17)


def test_an_empty_or_misdated_epoch_does_not_leave_the_old_verdict_standing(tmp_path):
    def add(previous, *rows):
        lines = [f"{day},dh,B,M,{value},0.001\n" * 2 for day, value in rows]
        path.write_text("id,z,fix\nB,100.0,z\ntime,kind,from,to,value,sigma\n" + "".join(lines))
        ja.save_state(state, ja.epochs(ja.read_epochs([path]), previous=previous))
        return ja.epochs([], previous=ja.load_state(state))

    path, state = tmp_path / "night.csv", tmp_path / "night.state"
    with pytest.warns(ja.NotConvergedWarning, match="2024-05-03"):
        result = add(None, ("2024-05-01", 1.0), ("2024-05-02", 1.0002), ("2024-05-03", ""))
    assert "2024-05-03" in reasons(result)["M"]
    result = add(result, ("2024-05-04", 1.0001))
    assert result.verdict == "stable"
    result = add(add(result, ("2094-05-05", 1.0003)), ("2024-05-06", 1.05))
    assert "in the future" in reasons(result)["M"]


def test_a_lost_prism_keeps_the_run_from_being_stable_until_it_is_retired():
    made = campaign()
    sights_of(made)[5:, :, 6] = np.nan
    result = analysed(made, alpha=0.001)
    assert result.verdict == "not-judged" and list(reasons(result)) == ["P2"]
    assert "last seen in 2024-01-05" in reasons(result)["P2"]
    assert ja.epochs([], previous=result, retired="P2").verdict == "stable"


def test_a_last_epoch_that_fails_or_cannot_be_read_leaves_no_verdict():
    made = campaign()
    networks = made.networks()
    networks[-1].observations = []
    made.observed[-1] = np.nan
    with pytest.warns(ja.NotConvergedWarning):
        failed = analysed(made, alpha=0.001)
        unread, earlier = (
            ja.epochs(networks, times=t, alpha=1e-5) for t in (made.times, np.roll(made.times, -1))
        )
    assert failed.verdict == unread.verdict == "not-judged" and earlier.verdict == "stable"
    assert "not adjusted" in reasons(failed)["P1"] and "not be read" in reasons(unread)["P1"]


@pytest.mark.parametrize("alone", [False, True])
def test_a_blunder_in_the_first_epoch_widens_no_sigma(alone):
    made = campaign(steps={"P3": (0.008, 0, 0)}, missing=0)
    clean = analysed(made._replace(observed=made.observed[1:], times=made.times[1:]))
    sights_of(made)[0, 0, 8, 2] += 0.1
    first = analysed(made._replace(observed=made.observed[:1], times=made.times[:1]))
    result = analysed(made, previous=first if alone else None)
    assert result.epochs[0].poor_fit and result.latest["P3"].since == result.epochs[1].name
    assert_allclose(
        result.displacements[-1, 8:], clean.displacements[-1, 8:], atol=3e-4 * alone + 1e-7
    )
    assert_allclose(
        result.displacement_sigmas[-1, 8:],
        clean.displacement_sigmas[-1, 8:],
        rtol=0.15 * alone + 1e-5,
    )
    assert result.verdicts["P3"] == "moved"


def test_sigmas_that_are_too_small_in_every_epoch_are_no_poor_fit():
    made = in_the_field(campaign(), noise=2.0)
    assert analysed(made, alpha=0.001).verdict == "stable"
    made.network.aposteriori = False
    assert "fits poorly" in reasons(analysed(made))["P1"]


@pytest.mark.parametrize("epoch", [0, -1])
def test_a_sight_to_the_wrong_prism_is_no_movement(epoch):
    made = campaign(steps={"P7": (0.5, 0, 0)}, missing=0)
    sights_of(made)[epoch, :, 6] = sights_of(made)[epoch, :, 7]
    result = analysed(made, alpha=0.001)
    assert list(reasons(result)) == ["P2"] and "place of P3" in reasons(result)["P2"]
    assert result.to_dict()["moved"] == ["P7"]


def test_without_redundancy_the_noise_comes_from_the_series():
    rates, factors = [], []
    for seed in range(12):
        creep = dict.fromkeys(SLOPE[:2], (0.5, 0, 0))
        made = in_the_field(
            campaign(16, velocities=creep), stations=1, noise=2.0, missing=0, seed=seed
        )
        result = analysed(made, alpha=0.05)
        assert "nothing checks the sights" in result.notes[-1] and result.verdicts["P1"] == "moved"
        rates.append(result.moved[1:, -5:].mean())
        factors.append(result.to_dict()["series_factor"])
    assert np.mean(factors) == pytest.approx(4, rel=0.1)
    assert abs(np.mean(rates) - 0.05) < 3 * np.std(rates) / 12**0.5


@pytest.mark.parametrize("stations", [1, 3])
@pytest.mark.parametrize(
    ("name", "size"), [("scale", 30e-6), ("refraction", 3.0), ("tilt", (10 * SECOND, 0.0))]
)
def test_a_cause_is_named_and_a_larger_movement_still_found(stations, name, size):
    made = campaign(steps={"P1": (0.2, 0, 0)})
    # On their ring, the reference prisms could not tell refraction from a tilt.
    made.truth[:, [3, 5], :2] = made.truth[:, :1, :2] + [[[60, -30], [-40, 50]]]
    sizes = np.multiply.outer(np.outer(np.arange(8) == 7, np.arange(stations) == 0), size)
    made = in_the_field(made, stations=stations, missing=0, **{name: sizes})
    result = analysed(made, alpha=0.001)
    assert [one["name"] for one in result.to_dict()["causes"]] == [name]
    assert f"--corrections {name}" in result.notes[0] and name in reasons(result)["P2"]
    assert result.epochs[-1].moved == ["P1"] and result.epochs[-2].reason is None
    result = analysed(made, alpha=0.001, corrections="scale,refraction,tilt")
    assert result.epochs[-1].moved == ["P1"] and not result.not_judged
    series, key = result.to_dict()["station_series"][0], name.replace("tilt", "tilt_x")
    assert abs(series[key][-1] - np.ravel(size)[0]) < 3 * series[f"{key}_sigma"][-1]


def test_a_reference_prism_that_moves_is_not_blamed_on_the_station():
    for seed in range(5):
        made = in_the_field(campaign(steps={"R2": (0, 0, 0.03)}), stations=1, missing=0, seed=seed)
        assert analysed(made, alpha=0.001).epochs[-1].moved == ["R2"]


@pytest.mark.parametrize("stations", [1, 3])
def test_a_season_in_the_field(stations):
    runs = [simulation.counts(seed, stations, simulation.ALL, 1.0) for seed in range(3)]
    total = {key: sum(run[key] for run in runs) for key in runs[0]}
    assert total["called stable"] == total["fog judged"] == total["accelerating"] == 0
    assert total["found"] > 300 and total["false"] < 3 * simulation.ALPHA * total["still"]


@pytest.mark.parametrize("fog", [False, True])
def test_with_corrections_a_late_point_is_as_precise_as_an_early_one(fog):
    made = in_the_field(campaign(), stations=1, missing=0)
    early = analysed(made, corrections="scale,tilt", alpha=1e-4).latest["P7"]
    sights_of(made)[:2, :, 11] = np.nan
    sights_of(made)[: 1 * fog, :, :5] = np.nan
    result = analysed(made, corrections="scale,tilt", alpha=1e-4)
    late = result.latest["P7"]
    assert (late.since, result.verdict) == (result.epochs[2].name, "stable")
    assert_allclose([late.sx, late.sy, late.sz], [early.sx, early.sy, early.sz], rtol=0.05)
