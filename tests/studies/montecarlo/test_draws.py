"""Where outliers are planted, and how."""

import numpy as np
import pytest
from scipy import linalg, stats

import jadjust as ja
from tests.engine.robust import plain
from tests.paths import ROOT
from tests.studies.levelling import DESIGN, SIGMA, ring

START = np.zeros(4)


@pytest.mark.parametrize("replace_noise, published", [(False, 0.803), (True, 0.830)])
def test_the_ring_has_its_success_rates(replace_noise, published):
    plan = {"estimators": "snooping:alpha=0.01", "outliers": 1, "magnitudes": [(3, 9)]}
    (row,) = ja.study(ring(), START, **plan, trials=40_000, replace_noise=replace_noise).rows
    # The published figures are good to 0.3%, and so many trials to 0.4%.
    assert row["success_rate"] == pytest.approx(published, abs=0.005)


@pytest.mark.parametrize("draws", ["host", "device"])
def test_an_outlier_that_replaces_the_noise_is_the_whole_error(draws):
    plan = {"estimators": "ls", "outliers": 2, "magnitudes": 5, "trials": 8, "draws": draws}
    added, replacing = (
        ja.study(ring(), START, **plan, replace_noise=replaces).replay(3)[0]
        for replaces in (False, True)
    )
    rows, observed = replacing["planted"], np.array(replacing["observed"])
    np.testing.assert_allclose(observed[rows] / SIGMA[rows], replacing["planted_sigmas"])
    assert np.flatnonzero(observed != added["observed"]).tolist() == sorted(rows)


def test_the_least_redundant_observations_are_those_that_are_checked_least():
    # The last observation is a spur, which nothing checks.
    design = np.block([[DESIGN, np.zeros((10, 1))], [np.zeros(4), 1]])
    sigma = np.append(np.linspace(3, 1, 10), 1)
    problem, plan = plain.linear(design, np.zeros(11), sigma), {"estimators": "ls", "trials": 4}
    result = ja.study(problem, np.zeros(5), **plan, outliers=3, positions="least-redundant")
    white = design / sigma[:, None]
    redundancy = 1 - np.diag(white @ np.linalg.pinv(white))
    assert result.replay(2)[0]["planted"] == np.argsort(redundancy)[1:4].tolist()
    assert "where the redundancy is least" in str(result)
    with pytest.raises(ja.InputError, match="do not fit into 10 observations that others check"):
        ja.study(problem, np.zeros(5), **plan, outliers=11, positions="least-redundant")


@pytest.mark.parametrize("draws", ["host", "device"])
def test_outliers_on_vectors_are_found_as_by_a_plain_loop(draws):
    random = np.random.default_rng(0)
    design = plain.vector_network(random, 4, 12)
    covariance = linalg.block_diag(*(plain.random_covariance(random, 3) for _ in range(12)))
    problem = plain.linear(design, np.zeros(36), covariance=covariance)
    plan = {"outliers": 2, "magnitudes": [(1, 3)], "trials": 24, "outliers_on": "vectors"}
    result = ja.study(
        problem, np.zeros(9), estimators="snooping:vectors=whole", **plan, draws=draws
    )
    successes, sizes = 0, []
    for (one,) in map(result.replay, range(24)):
        rows = np.reshape(one["planted"], (2, 3))
        assert (rows == rows[:, :1] // 3 * 3 + np.arange(3)[None]).all() and rows[0, 0] != rows[
            1, 0
        ]
        units = np.arange(36).reshape(12, 3)
        kept = plain.snooped(design, np.array(one["observed"]), covariance, 0.001, units)[1]
        successes += sorted([*kept, *one["planted"]]) == list(range(36))
        sizes += one["planted_sigmas"]
    assert 0 < successes == round(24 * result.rows[0]["success_rate"]) < 24
    assert len(set(sizes)) == 144 and stats.kstest(np.abs(sizes), "uniform", (1, 2)).pvalue > 0.001


@pytest.mark.filterwarnings("ignore:the tests of")
def test_a_network_knows_its_vectors():
    network = ja.read(ROOT / "tests/samples/vectors.gkf")
    plan = {"estimators": "ls", "outliers": 1, "magnitudes": 5, "trials": 2, "positions": "each"}
    plan["free"] = True
    result = ja.study(network, **plan, outliers_on="vectors")
    for one in result.replay(0):
        assert [result.observations[row]["kind"] for row in one["planted"]] == ["dx", "dy", "dz"]
    assert 3 * len(result.rows) == sum(o.kind in ("dx", "dy", "dz") for o in network.observations)
    with pytest.raises(ja.InputError, match="no vector begins at row 1"):
        ja.study(network, **plan | {"positions": 1}, outliers_on="vectors")
    with pytest.raises(ja.InputError, match="needs vectors, but there are none"):
        ja.study(ja.read("example:dam"), **plan, outliers_on="vectors")


def test_snooping_finds_its_minimal_identifiable_bias_with_the_stated_power():
    plan = {"estimators": "ls", "outliers": 0, "trials": 20_000, "alpha": 0.01}
    (first, *_) = ja.study(ring(), START, **plan, minimal_biases=True).observations
    assert first["mib_snooping_interval"][0] > first["mib_interval"][1]
    bias = {"outliers": 1, "magnitudes": first["mib_snooping"] / first["sigma"], "positions": 0}
    plan |= bias | {"estimators": "snooping:alpha=0.01", "signs": "positive"}
    # The draws are the same, so the closed form and the estimator must agree in every trial.
    assert ja.study(ring(), START, **plan).rows[0]["success_rate"] == pytest.approx(0.8, abs=5e-4)


def test_critical_values_of_tau_are_those_of_a_plain_simulation():
    result = ja.study(ring(), START, estimators="ls", outliers=0, trials=20_000)
    (found,) = (one for one in result.critical_values if one["alpha"] == 0.05)
    white = DESIGN / SIGMA[:, None]
    projector = np.eye(10) - white @ np.linalg.pinv(white)
    residuals = np.random.default_rng(1).normal(size=(400_000, 10)) @ projector
    taus = abs(residuals / np.sqrt(np.diag(projector))).max(1) / np.sqrt((residuals**2).sum(1) / 6)
    low, high = found["tau_interval"]
    assert low < np.quantile(taus, 0.95) < high < low + 0.02
    student = found["tau"] * np.sqrt(5 / (6 - found["tau"] ** 2))
    assert found["tau_alpha_each"] == pytest.approx(2 * stats.t.sf(student, 5))


def test_lts_and_mm_hold_at_leverage_points_where_huber_and_l1_fail():
    times = np.append(np.linspace(0, 1, 22), np.linspace(9, 10, 8))
    problem = plain.linear(np.column_stack([np.ones(30), times]), np.zeros(30))

    def at_leverage_points(key, n, count, magnitude):
        return magnitude * (np.arange(n) >= n - count)

    plan = {"outliers": [2, 8], "magnitudes": 300, "trials": 64, "breakdown_sigmas": 100}
    result = ja.study(
        problem, np.zeros(2), estimators="huber,l1,lts,mm", outlier_model=at_leverage_points, **plan
    )
    rates = {curve["estimator"]: curve["breakdown_rate"][1] for curve in result.breakdown}
    assert rates == {"huber": 1, "l1": 1, "lts": 0, "mm": 0}
