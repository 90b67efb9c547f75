"""Least trimmed squares leaves a vᵀPv that is far too small, which nothing may rely on."""

import numpy as np
import pytest

import jadjust as ja
from jadjust.studies.monitoring.generate import slope_campaign


def test_an_adjustment_says_so():
    with_k0, plain = (
        ja.adjust(ja.read("example:grid"), robust=name) for name in ("lts:k0=3", "lts")
    )
    assert [note for note in plain.notes if "sigmas are several times too small" in note]
    assert not [note for note in with_k0.notes if "too small" in note]


def test_epochs_and_tuning_refuse_it():
    made = slope_campaign(epochs=3, prisms=12)
    with pytest.raises(ja.InputError, match="stable points would seem to move"):
        ja.epochs(made.network, observed=made.observed, times=made.times, robust="lts")
    for name in ("lts", "tau", "snooping"):
        with pytest.raises(ja.InputError, match="no setting that moves the result smoothly"):
            ja.tune(made.network, estimator=name)


def test_propagation_shows_its_true_scatter():
    random, robust = np.random.default_rng(0), ja.estimator("lts")
    mean = ja.Problem(lambda x: x.repeat(7), 0.7 * random.normal(size=7))
    found = ja.propagate(mean, lambda x: x[0], start=[0.0], robust=robust, trials=2000)
    # The estimate is the mean of the four neighbouring values that scatter least.
    runs = np.lib.stride_tricks.sliding_window_view(np.sort(random.normal(size=(10**5, 7))), 4, 1)
    estimates = np.take_along_axis(runs.mean(2), runs.var(2).argmin(1)[:, None], 1)
    assert found.sigma == pytest.approx(estimates.std(), rel=0.05) and found.verdict == "differ"
    with pytest.raises(ja.InputError, match="variance factor of lts is far too small"):
        ja.propagate(mean, lambda x: x[0], start=[0.0], robust=robust, aposteriori=True)
