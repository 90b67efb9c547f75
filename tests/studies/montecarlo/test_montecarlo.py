import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jadjust as ja
from jadjust.studies.montecarlo import intervals
from jadjust.studies.montecarlo.noise import Noise
from tests.studies import levelling
from tests.studies.levelling import DESIGN, SIGMA, study

WEIGHT = np.diag(SIGMA**-2)
COFACTOR = np.linalg.inv(DESIGN.T @ WEIGHT @ DESIGN)
PLAIN = {"estimators": ["ls"], "outliers": 0, "confidence": 0.999}


def holds(record, name, expected):
    low, high = np.moveaxis(record[f"{name}_interval"], -1, 0)
    return np.all((low <= expected) & (expected <= high))


def assert_critical_values(result, expected):
    found = {record["alpha"]: record for record in result.critical_values}
    for alpha, value in zip((0.001, 0.01, 0.05, 0.1), expected, strict=True):
        low, high = found[alpha]["value_interval"]
        assert low - 0.01 <= value <= high + 0.01
        assert high - low < 0.2


def test_least_squares_on_a_levelling_ring_matches_theory():
    result = study(**PLAIN, trials=200_000, chunk=None)
    (row,) = result.rows
    assert_critical_values(result, [3.894, 3.281, 2.773, 2.519])
    assert holds(row, "chi_square", 6)
    assert holds(row, "coverage", 0.999)
    assert holds(row, "parameter_rmse", np.sqrt(np.diag(COFACTOR)))
    assert holds(row, "parameter_bias", 0)
    assert holds(row, "bias", 0)
    assert holds(row, "rmse", np.sqrt(np.trace(COFACTOR) / 4))
    assert_allclose(np.ptp(row["chi_square_interval"]), 2 * 3.2905 * np.sqrt(12 / 2e5), rtol=0.02)
    assert (row["efficiency"], row["success_rate"], row["failed"]) == (1, 1, 0)
    assert {round(one["redundancy"], 3) for one in result.observations} == {0.519, 0.681}
    assert result.inseparable == []


def test_correlated_observations_have_the_published_critical_values_and_biases():
    with pytest.warns(UserWarning, match="observation 1 and observation 2"):
        result = ja.study(
            levelling.correlated(), np.zeros(3), **PLAIN, trials=200_000, minimal_biases=True
        )
    assert_critical_values(result, [3.556, 2.873, 2.293, 1.999])
    assert holds(result.rows[0], "chi_square", 3)
    biases = [one["mdb"] for one in result.observations]
    assert_allclose(biases, [2.980, 10.347, 10.347, 2.596, 1.322, 2.592], atol=6e-4)
    assert [1, 2] in [group["observations"] for group in result.inseparable]
    assert [one["mib"] is None for one in result.observations] == [0, 1, 1, 0, 0, 0]

    # An outlier of just that size must be found, or named, in 80% of fresh trials.
    design, weight = levelling.CORRELATED_DESIGN, np.linalg.inv(levelling.COVARIANCE)
    pulls = weight - weight @ design @ np.linalg.solve(
        design.T @ weight @ design, design.T @ weight
    )
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(6), levelling.COVARIANCE, 50_000)
    for row in (0, 3, 4):
        one, unit = result.observations[row], np.eye(6)[row]
        found, named = (
            abs((noise + one[name] * unit) @ pulls) / np.sqrt(np.diag(pulls))
            for name in ("mdb_simulated", "mib")
        )
        assert_allclose((found.max(1) > 3.2905).mean(), 0.8, atol=0.008)
        assert_allclose(
            ((named.max(1) > 3.2905) & (named.argmax(1) == row)).mean(), 0.8, atol=0.008
        )


def snooped(observed):
    kept = np.ones(10, bool)
    while True:
        design = DESIGN * (kept / SIGMA)[:, None]
        heights = np.linalg.lstsq(design, observed * kept / SIGMA)[0]
        redundancy = 1 - np.diag(design @ np.linalg.pinv(design))
        tests = abs(design @ heights - observed * kept / SIGMA) / np.sqrt(redundancy.clip(1e-9))
        if tests.max() <= stats.norm.isf(0.0005):
            return heights, set(np.flatnonzero(~kept))
        kept[np.argmax(tests > tests.max() - 1e-9)] = False


def test_the_figures_are_those_of_a_plain_loop_over_replayed_trials():
    count = 60
    result = study(outliers=2, magnitudes=[(4, 9)], trials=count)
    replays = [result.replay(trial)[1] for trial in range(count)]
    kinds, squares, plain, clean = [], [], [], []
    for replay in replays:
        observed, planted = np.array(replay["observed"]), set(replay["planted"])
        heights, excluded = snooped(observed)
        assert len(planted) == 2
        assert all(4 <= abs(size) <= 9 for size in replay["planted_sigmas"])
        assert excluded == set(replay["excluded"])
        kinds.append((planted <= excluded, excluded <= planted))
        squares.append(np.mean(heights**2))
        plain.append(np.mean((COFACTOR @ DESIGN.T @ WEIGHT @ observed) ** 2))
        observed[replay["planted"]] -= SIGMA[replay["planted"]] * replay["planted_sigmas"]
        clean.append(np.mean((COFACTOR @ DESIGN.T @ WEIGHT @ observed) ** 2))
    row, (difference,) = result.rows[1], result.differences
    for name, kind in {
        "success": (1, 1),
        "missed": (0, 1),
        "wrong": (0, 0),
        "extra": (1, 0),
    }.items():
        assert row[f"{name}_rate"] == kinds.count(kind) / count
    wilson = stats.binomtest(kinds.count((1, 1)), count).proportion_ci(method="wilson")
    assert_allclose(row["success_rate_interval"], wilson)
    mean_square = stats.ttest_1samp(squares, 0).confidence_interval()
    assert_allclose(row["rmse_interval"], np.sqrt(mean_square))
    assert_allclose(row["efficiency"], np.mean(clean) / np.mean(squares))
    assert row["worst_trial"] == np.argmax(squares)
    first, second = np.sqrt(np.mean(squares)), np.sqrt(np.mean(plain))
    assert_allclose(difference["rmse"], first - second)
    spread = stats.sem(np.array(squares) / (2 * first) - np.array(plain) / (2 * second))
    assert_allclose(np.ptp(difference["rmse_interval"]), 2 * stats.t.isf(0.025, count - 1) * spread)


def test_a_trial_depends_only_on_the_seed_and_its_index():
    alone = study(estimators=["ls"], outliers=1, magnitudes=8, trials=500)
    among = study(estimators=["ls"], outliers=[3, 1], magnitudes=[2, 8], trials=1000)
    assert alone.replay(777)[0] == among.replay(777)[-1]
    assert among.replay(777)[1]["planted"][0] == alone.replay(777)[0]["planted"][0]
    assert alone.replay(777) != alone.replay(778)
    assert alone.rows != study(estimators=["ls"], outliers=1, magnitudes=8, trials=500, seed=8).rows


def test_an_outlier_in_each_observation_biases_least_squares_as_theory_says():
    options = PLAIN | {"outliers": 1, "confidence": 0.9999}
    result = study(**options, magnitudes=6, positions="each", signs="positive", trials=500)
    assert [row["observation"] for row in result.rows] == list(range(10))
    for row, shift in zip(result.rows, (COFACTOR @ DESIGN.T @ WEIGHT * 6 * SIGMA).T, strict=True):
        assert holds(row, "parameter_bias", shift)
        assert holds(row, "bias", np.sqrt(np.mean(shift**2)))


def test_sweeps_and_breakdown_curves():
    sweep = {"alpha": [0.001, 0.05]}
    result = study(sweep=sweep, outliers=[0, 0.1, 0.6], magnitudes=200, trials=500, progress=True)
    names = ["ls", "snooping:alpha=0.001", "snooping:alpha=0.05"]
    assert [row["estimator"] for row in result.rows] == 3 * names
    assert result.rows[1]["false_alarm_rate"] < 0.03 < 0.2 < result.rows[2]["false_alarm_rate"]
    assert [curve["breaks_at"] for curve in result.breakdown] == [1, 6, 6]
    assert result.breakdown[0]["outliers"] == [1, 6]


def test_own_ellipses_are_wider_after_exclusions():
    options = {"outliers": 2, "magnitudes": 30, "trials": 500}
    nominal, own = (study(**options, ellipses=kind).rows for kind in ("nominal", "own"))
    assert own[0]["coverage"] == nominal[0]["coverage"]
    assert own[1]["coverage"] > nominal[1]["coverage"] + 0.015


def test_failed_trials_are_counted():
    estimators = {"capped": ja.Robust(ja.Snooping(), max_reweightings=1)}
    with pytest.warns(ja.NotConvergedWarning, match="of 500 adjustments"):
        result = study(estimators=estimators, outliers=2, magnitudes=6, trials=500)
    (row,) = result.rows
    assert 50 < row["failed"] == row["failures"]["max-reweightings"] < row["trials"] == 500
    kinds = ("success", "missed", "wrong", "extra", "failed")
    assert_allclose(sum(row[f"{kind}_rate"] for kind in kinds), 1)
    statuses = [result.replay(trial)[0]["status"] for trial in range(row["first_failed"] + 1)]
    assert statuses == ["converged"] * row["first_failed"] + ["max-reweightings"]


def test_a_missing_observation_gets_no_outlier_and_is_no_exclusion():
    problem = levelling.ring().replace(observed=np.where(np.arange(10) == 4, np.nan, 0.0))
    options = PLAIN | {"outliers": [0, 1], "magnitudes": 1, "positions": "each"}
    result = ja.study(problem, np.zeros(4), **options, trials=500)
    assert [row["observation"] for row in result.rows] == [None, 0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert holds(result.rows[0], "chi_square", 5)
    assert (result.rows[0]["success_rate"], result.rows[0]["good_weight_loss"]) == (1, 0)


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("normal", stats.norm.cdf),
        ("correlated:rho=0.7", stats.norm.cdf),
        ("t:dof=4", stats.t(4, scale=0.5**0.5).cdf),
        ("laplace", stats.laplace(scale=0.5**0.5).cdf),
        ("contaminated:share=0.2", lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x / 5)),
    ],
)
def test_noise_has_its_distribution(text, cdf):
    noise = Noise.parse(text).draw(np.random.default_rng(1), (20_000, 3))
    assert stats.kstest(noise[:, 2], cdf).pvalue > 0.001
    assert_allclose(np.corrcoef(noise.T)[0, 2], 0.49 * ("rho" in text), atol=0.03)


@given(st.integers(0, 1000), st.floats(0.5, 0.99))
def test_a_histogram_gives_the_sample_quantile(seed, level):
    values, bins = np.random.default_rng(seed).lognormal(size=5000), intervals.Bins(0.1, 1e3, 4096)
    found = bins.quantile(bins.counts(values), level, 0.95)
    assert_allclose(found.value, np.quantile(values, level, method="inverted_cdf"), rtol=bins.step)
    assert found.low < found.value < found.high


def test_paired_intervals_cover_as_often_as_they_claim():
    rng, hits = np.random.default_rng(2), np.zeros(2)
    for _ in range(1000):
        common = rng.normal(size=400)
        squares = (common + np.array([[0.3], [0.6]]) * rng.normal(size=(2, 400))) ** 2
        figures = []
        for values in (squares, squares < 1.0):
            x, one = values.astype(float), np.ones((2, 400))
            figures.append(np.array([one @ one.T, x @ one.T, x**2 @ one.T, x @ x.T]))
        ratio = intervals.Paired.of(figures[0], 0, 1).ratio(0.9)
        rates = intervals.rate_difference(figures[1], 0, 1, 0.9)
        gap = 2 * (stats.norm.cdf(1.09**-0.5) - stats.norm.cdf(1.36**-0.5))
        hits += ratio.low < 1.09 / 1.36 < ratio.high, rates.low < gap < rates.high
    assert_allclose(hits / 1000, 0.9, atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"outliers": 11}, "do not fit into 10"),
        ({"outliers": 1.5}, "unless a share"),
        ({"magnitudes": [(5, 3)]}, "rising pair"),
        ({"magnitudes": [np.nan]}, "number of sigmas"),
        ({"magnitudes": []}, "magnitudes is empty"),
        ({"positions": [10]}, "no observation 10"),
        ({"positions": "all"}, "'random', 'each', 'least-redundant' or rows"),
        ({"noise": "pink"}, "unknown noise"),
        ({"noise": "t:dof=2"}, "dof must lie between 2"),
        ({"noise": "t:3"}, "write it like t:dof=3"),
        ({"sweep": {"k": [3]}}, "no estimator .* has a setting 'k'"),
        ({"estimators": [jnp.ones_like, jnp.ones_like]}, "given twice"),
        ({"estimators": [3]}, "a text, a Robust, a weight function or an OwnEstimator"),
        ({"free": True}, r"study\(problem, start\), and without `free`"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"checkpoint": "file"}, r"ja.Checkpoint\(path\)"),
        ({"client": 3}, "Dask"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ja.InputError, match=message):
        study(**options)


def two_loops(heights):
    return jnp.array([heights[:3].sum(), heights[2:].sum()])


def test_conditions_without_parameters_can_be_studied():
    with pytest.warns(UserWarning, match="tests of 4 observations"):
        result = ja.study(ja.Conditions(two_loops, np.zeros(5), 0.01), **PLAIN, trials=10)
    assert [group["observations"] for group in result.inseparable] == [[0, 1], [3, 4]]
    assert holds(result.rows[0], "chi_square", 2)
    assert result.rows[0]["rmse"] is None
