"""Baselines, resets, axes, pairs, limits and trends, against closed forms and plain NumPy."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jadjust as ja
from jadjust.studies.monitoring.assessment.acceleration import acceleration
from jadjust.studies.monitoring.assessment.lines import line
from tests.studies.monitoring import plain
from tests.studies.monitoring.plain import REFERENCE, analysed, campaign

SIGMA, BEGIN = 0.001, np.datetime64("2024-01-01")


def levelled(heights, days=1, **options):
    """M is levelled twice from B, so that its height has a sigma of SIGMA."""
    network = ja.Network(aposteriori=False)
    network.add_point("B", z=0.0, fix="z")
    network.add_point("M", z=0.0, adj="z")
    for _ in range(2):
        network.observe("dh", "B", "M", value=0.0, sigma=SIGMA * math.sqrt(2))
    times = BEGIN + np.timedelta64(days, "D") * np.arange(len(heights))
    return ja.epochs(network, observed=np.outer(heights, [1, 1]), times=times, **options)


HEIGHTS = np.array([0.0, 0.002, 0.004, 0.003, 0.010, 0.011, 0.012, 0.020])


@pytest.mark.parametrize(
    ("baseline", "rows"),
    [
        (3, [0, 1, 2]),
        ("first:2", [0, 1]),
        ("2024-01-03", [2]),
        ("2024-01-02T12:00", [2]),
        ("2024-01-02..2024-01-04", [1, 2, 3]),
        ((np.datetime64("2024-01-02"), "2024-01-03T00:00:00Z"), [1, 2]),
    ],
)
def test_a_baseline_is_the_mean_of_its_epochs(baseline, rows):
    result = levelled(HEIGHTS, baseline=baseline)
    assert_allclose(result.displacements[:, 1, 2], HEIGHTS - HEIGHTS[rows].mean(), atol=1e-12)
    signs = np.where(np.isin(np.arange(8), rows), -1, 1)
    expected = SIGMA * np.sqrt(1 + signs / len(rows))
    assert_allclose(np.nan_to_num(result.displacement_sigmas[:, 1, 2]), expected, atol=1e-10)
    again = ja.epochs([], previous=result, baseline="first")
    assert_allclose(again.displacements[:, 1, 2], HEIGHTS, atol=1e-12)


def test_a_chosen_baseline_equals_a_run_that_begins_there():
    made = campaign(missing=0, steps={"P1": (0.01, 0, 0)})
    later = analysed(made._replace(observed=made.observed[2:], times=made.times[2:]), alpha=1e-4)
    chosen = analysed(made, baseline=made.times[2], alpha=1e-4)
    assert_allclose(chosen.displacements[2:], later.displacements, atol=1e-7)
    assert_allclose(chosen.statistics[2:], later.statistics, rtol=1e-3)


def test_a_new_prism_goes_on_from_the_last_value_of_the_old():
    result = levelled(HEIGHTS + 0.5 * (np.arange(8) >= 5), resets={"M": "2024-01-06"})
    assert_allclose(result.displacements[4:, 1, 2], [0.010, 0.010, 0.011, 0.019], atol=1e-12)
    assert_allclose(result.displacement_sigmas[4:, 1, 2] / SIGMA, np.sqrt([2, 2, 4, 4]))
    parts = np.column_stack([np.arange(8) / 365.25, np.arange(8) < 5, np.arange(8) >= 5])
    assert result.velocities.values[1, 2] == pytest.approx(np.linalg.lstsq(parts, HEIGHTS)[0][0])


def test_a_new_reference_prism_holds_the_datum_again():
    made = campaign(steps={"R2": (0.03, 0, 0)})
    result = analysed(made, resets={"R2": made.times[4]}, alpha=0.001)
    assert result.verdict == "stable" and "R2" in result.epochs[-1].datum
    assert result.epochs[4].verdict == "not-judged"
    late = ja.epochs([], previous=analysed(made, alpha=0.001), resets={"R2": made.times[4]})
    assert late.verdict == "stable" and abs(late.latest["R2"].dx) < 0.005


def test_a_pair_and_an_axis_have_the_sigmas_of_the_whole_covariance():
    made = campaign(steps={"P1": (0.006, -0.008, 0)})
    result = analysed(made, pairs=[("P1", "P2")], along={"P1": (3, -4)}, alpha=1e-4)
    (x0, q0, chi0), (x1, q1, chi1) = plain.free(made, 0), plain.free(made, 7)
    factor = (chi0 + chi1) / (result.epochs[0].dof + result.epochs[7].dof)
    lines = [x[27:30] - x[24:27] for x in (x0, x1)]
    pair, axis = np.zeros((2, 45))
    pair[24:30] = np.r_[-lines[0], lines[0]] / np.linalg.norm(lines[0])
    axis[24:26] = 0.6, -0.8
    axis = axis @ plain.s_matrix(made.truth[0], REFERENCE)
    change = np.linalg.norm(lines[1]) - np.linalg.norm(lines[0])
    for name, row, value in (("P1:P2", pair, change), ("P1:along", axis, axis @ (x1 - x0))):
        assert result.gauges[name].value == pytest.approx(value, abs=1e-6)
        assert result.gauges[name].sigma == pytest.approx(
            (factor * row @ (q0 + q1) @ row) ** 0.5, rel=1e-3
        )
    late = ja.epochs([], previous=analysed(made, alpha=1e-4), pairs=[("P1", "P2")])
    assert late.gauges["P1:P2"].sigma > result.gauges["P1:P2"].sigma


@pytest.mark.parametrize(
    ("limits", "level"),
    [
        ([], None),
        ([ja.Limit(warning=0.03, alarm_rate=0.006)], "within"),
        ([ja.Limit(warning=0.015, alarm=0.03)], "warning"),
        ([ja.Limit(alarm=0.03), ja.Limit("M", alarm=0.019)], "alarm"),
        ([ja.Limit(warning=0.015, alarm_rate=0.004)], "alarm"),
    ],
)
def test_limits_on_the_displacement_and_its_rate(limits, level):
    result = levelled(-HEIGHTS, limits=limits)
    gauge = result.gauges["M"]
    assert (gauge.value, gauge.rate, gauge.rate_days) == pytest.approx((0.020, 0.0045, 2))
    assert gauge.level == result.limit_level == level


def test_a_limit_within_the_noise_is_neither_kept_nor_exceeded():
    gauge = levelled(HEIGHTS / 10, limits=ja.Limit(alarm=0.001)).gauges["M"]
    assert gauge.level == "not-judged" and "noise hides" in gauge.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": ja.Limit("D*", alarm=1)}, r"limit for D\* matches none"),
        ({"limits": ja.Limit(warning=2, alarm=1)}, "above its alarm"),
        ({"limits": [0.005]}, "ja.Limit"),
        ({"pairs": [("M", "X")]}, "names X"),
        ({"pairs": ["MB"]}, "pairs of two"),
        ({"along": {"M": (0, 0)}}, "not all 0"),
        ({"resets": {"M": "soon"}}, "neither the name of an epoch nor a time"),
        ({"baseline": "2030-01-01"}, "has no epoch"),
        ({"baseline": 0}, "from 1 up"),
        ({"recent": -1}, "recent must"),
        ({"corrections": "air"}, "no correction 'air'"),
    ],
)
def test_wrong_criteria_are_named(options, message):
    with pytest.raises(ja.InputError, match=message):
        levelled(HEIGHTS, **options)


def test_a_slope_that_fails_is_accelerating_and_fits_no_line():
    """With a speed of 1/(t₀ − t), the inverse velocity is a line that ends on day t₀."""
    result = levelled(-0.1 * np.log(1 - np.arange(16) / 19))
    document = result.to_dict()
    assert result.accelerating == ["M"] and not document["velocities"][1]["fits"]
    assert abs(
        np.datetime64(document["accelerations"][0]["forecast"][:-1]) - np.datetime64("2024-01-20")
    ) < np.timedelta64(3, "h")
    assert "DOES NOT FIT" in str(result) and ja.plot(result, "inverse").title == "Inverse velocity"


def test_a_yearly_wave_is_told_from_the_trend():
    years = (BEGIN - np.datetime64("1970-01-01")).astype(float) / 365.25 + np.arange(
        16
    ) * 30 / 365.25
    heights = 0.002 * (years - years[0]) + 0.008 * np.sin(math.tau * years)
    found = levelled(heights, days=30, annual=True).velocities
    assert_allclose([found.values[1, 2], *found.annual[1, 2]], [0.002, 0, 0.008], atol=1e-9)
    assert levelled(heights, days=30).velocities.fit_p_value[1] < 1e-6
    assert "no annual term" in levelled(HEIGHTS, annual=True).notes[0]


@pytest.mark.parametrize("alike", [0.0, 0.6, 0.9])
def test_the_sigma_of_a_slope_allows_for_correlated_residuals(alike):
    random, years, alarms, fits = np.random.default_rng(0), np.arange(300.0), [], []
    root = np.linalg.cholesky(alike ** np.abs(years[:, None] - years[None]))
    for _ in range(400):
        found = line(years, root @ random.normal(size=300), np.ones(300), math.inf, 0 * years)
        size = found.slope / math.sqrt(found.widening * found.gains @ found.gains)
        alarms.append(abs(size) > stats.t.isf(0.025, found.dof))
        fits.append(found.chance >= 0.01)
    assert np.mean(alarms) == pytest.approx(0.05, abs=0.033)  # three sigmas of 400 trials
    assert np.mean(fits) == pytest.approx(0 if alike else 0.99, abs=0.015)


def speeds_up(shifts, seed):
    noise = np.random.default_rng(seed).normal(size=(len(shifts), 3))
    covariance = np.tile(np.eye(3), (len(shifts), 1, 1))
    return acceleration(
        np.arange(len(shifts)) * 1.0, np.outer(shifts, [0.6, 0, 0.8]) + noise, covariance, 0.01
    )


def test_steps_creep_and_cycles_are_seldom_called_accelerating():
    days = np.arange(100.0)
    shapes = [3 * days, *(50.0 * (days >= k) for k in (50, 90, 98, 99))]
    shapes += [3 * np.maximum(days - 40, 0), *(20 * np.sin(days / 2 + k) for k in range(6))]
    assert np.mean([bool(speeds_up(shape, seed)) for shape in shapes for seed in range(25)]) < 0.01


@given(st.integers(0, 10**6), st.integers(8, 400))
def test_a_constant_acceleration_is_found_with_its_size(seed, count):
    size = 2000 / count**2
    found = speeds_up(size * np.arange(count) ** 2 / 2, seed)
    assert abs(found.value - size) < 5 * found.sigma < 2 * found.value
