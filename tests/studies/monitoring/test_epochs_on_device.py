"""Epochs under the accelerator's plan."""

import numpy as np
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.studies.monitoring.generate import slope_campaign
from tests.engine.accelerator import accelerator, lowered_for_cuda, transfers

EPOCHS = 37  # no other axis is as long


def test_results_reach_the_host_once_and_are_the_cpus():
    made = slope_campaign(EPOCHS, prisms=12)
    given = {"observed": made.observed, "times": made.times}
    expected = ja.epochs(made.network, **given)
    with accelerator(), lowered_for_cuda() as programs, transfers() as seen:
        found = ja.epochs(made.network, **given)
    assert {"frozen_factors", "_compute"} <= set(programs)
    # The parameters, their two kinds of covariance, and vᵀPv; never a residual.
    figures = [one.shape for one in seen if one.shape[:1] == (EPOCHS,) and one.dtype == float]
    assert sorted(map(len, figures)) == [1, 2, 3, 4]
    assert_allclose(found.coordinates, expected.coordinates, rtol=0, atol=1e-9)
    assert_allclose(found.sigmas, expected.sigmas, rtol=1e-7)
    assert found.verdicts == expected.verdicts and np.array_equal(found.moved, expected.moved)
