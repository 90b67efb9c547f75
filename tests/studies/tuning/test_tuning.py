"""Tuning, on a location problem whose best settings are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jadjust as ja
from jadjust.engine.robust.estimators import estimator

COUNT = 60


def level(p):
    return jnp.full(COUNT, p[0])


def tuned(**options):
    return ja.tune(ja.Problem(level, np.zeros(COUNT)), np.zeros(1), trials=1024, **options)


def huber_variance(k, share=0.15, scale=6.0):
    """Huber's asymptotic variance E ψ² / (E ψ′)² in contaminated normal noise."""
    square = slope = 0.0
    for weight, sigma in ((1 - share, 1.0), (share, scale)):
        inside = 2 * stats.norm.cdf(k / sigma) - 1
        body = sigma**2 * (inside - 2 * k / sigma * stats.norm.pdf(k / sigma))
        square, slope = square + weight * (body + k**2 * (1 - inside)), slope + weight * inside
    return square / slope**2


def test_huber_is_tuned_to_its_theoretical_optimum():
    noise = "contaminated:share=0.15:scale=6"
    tuning = tuned(estimator="huber:k0=3", outliers=0, noise=noise, steps=20)
    best = optimize.minimize_scalar(huber_variance, bounds=(0.1, 3))
    assert huber_variance(tuning.settings["k0"]) < 1.01 * best.fun
    assert tuning.tuned.rmse == pytest.approx(best.fun**0.5, rel=0.04)
    assert tuning.gained and tuning.tuned.failed == 0 and tuning.fresh == 8192
    assert tuning.gain == pytest.approx(1 - (best.fun / huber_variance(3)) ** 0.5, abs=0.025)
    assert estimator(tuning.text) == tuning.robust


def test_no_gain_is_claimed_where_there_is_none():
    tuning = tuned(estimator=ja.Huber(8.0), outliers=0, steps=4)
    assert not tuning.gained and "no gain is shown" in str(tuning)
    assert tuning.least_squares.rmse == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "ls"}, "no setting"),
        ({"estimator": "cutoff"}, "no setting"),
        ({"estimator": "qdf:scheme=cumulative"}, "no gradient"),
        ({"estimator": "l1"}, "no gradient"),
        ({"magnitude": (5, 3)}, "rising pair"),
        ({"outliers": 61}, "do not fit"),
    ],
)
def test_what_cannot_be_tuned_is_refused(options, message):
    with pytest.raises(ja.InputError, match=message):
        tuned(**options)
