"""The errors of the intervals, and the verdict, are as reliable as they claim."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from jadjust.studies.propagation.coverage import agreement, intervals

NORMAL = stats.norm.ppf([0.025, 0.975])


@pytest.mark.parametrize("count", [2000, 20_000])
@pytest.mark.parametrize("law", [stats.norm(), stats.rayleigh()], ids=["normal", "rayleigh"])
def test_the_stated_errors_are_the_scatter_of_repeated_runs(law, count):
    runs = law.rvs((300, count), random_state=1)
    ends, errors, shortest, its_errors = np.swapaxes([intervals(run, 0.95) for run in runs], 0, 1)
    np.testing.assert_allclose(errors.mean(0), ends.std(0), rtol=0.15)
    np.testing.assert_allclose(its_errors.mean(0), shortest.std(0), rtol=1 / 3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(0.5, 0.95), st.floats(0.3, 5))
def test_no_interval_with_as_many_trials_is_shorter(seed, probability, skew):
    sample = np.random.default_rng(seed).gamma(skew, size=400)
    low, high = intervals(sample, probability).shortest
    inside = ((low <= sample) & (sample <= high)).sum()
    assert 0 <= inside / 400 - probability <= 1.5 / 400
    shorter = sample[None] - sample[:, None]
    assert ((shorter >= 0) & (shorter < high - low)).sum(1).max() < inside


def test_ends_just_at_the_tolerance_are_seldom_decided():
    runs = np.random.default_rng(2).normal(size=(500, 10_000))
    verdicts = [agreement(run, 10_000, 0.95, NORMAL + 0.1, 0.1) for run in runs]
    assert verdicts.count("undecided") >= 495


def test_lost_trials_take_away_an_agreement_but_not_a_clear_difference():
    sample = np.random.default_rng(3).normal(size=100_000)
    assert agreement(sample, 100_000, 0.95, NORMAL, 0.1) == "agree"
    assert agreement(sample, 102_000, 0.95, NORMAL, 0.1) == "undecided"
    assert agreement(sample, 102_000, 0.95, 2 * NORMAL, 0.1) == "differ"
