import json

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jadjust as ja
from jadjust.network.model.times import YEAR
from jadjust.network.problem.motions import DatumMotions
from jadjust.studies.monitoring.analysis.congruence import pseudo_inverse
from jadjust.studies.monitoring.similarity import align
from tests.studies.monitoring import plain
from tests.studies.monitoring.plain import REFERENCE, analysed, campaign

STEPS = {"R2": (0.012, 0, 0), "P1": (0, 0.01, -0.01), "S3": (0, 0, 0.008)}


def test_every_figure_matches_the_textbook():
    made = campaign(steps=STEPS)
    result = analysed(made)
    (x0, q0, chi0), (x1, q1, chi1) = plain.free(made, 0), plain.free(made, 7)
    first, last = result.epochs[0], result.epochs[7]
    assert_allclose([first.chi_square, last.chi_square], [chi0, chi1], rtol=1e-7)
    assert last.dof == np.isfinite(made.observed[7]).sum() - 48 + 4 and last.defect == 4
    dof = first.dof + last.dof
    factor = (chi0 + chi1) / dof

    given, s = made.truth[0].ravel(), plain.s_matrix(made.truth[0], REFERENCE)
    assert_allclose(result.coordinates[0].ravel(), given + s @ (x0 - given), rtol=0, atol=1e-7)
    sigmas = np.sqrt(np.diag(s @ q0 @ s.T) * chi0 / first.dof)
    assert_allclose(result.sigmas[0].ravel(), sigmas, rtol=1e-4)

    stable = np.array([3, 5, 6, 7])
    tests = (last.network_test, last.reference_test, last.stable_test)
    for test, points in zip(tests, (np.arange(15), REFERENCE, stable), strict=True):
        s = plain.s_matrix(made.truth[0], points)[(3 * points[:, None] + np.arange(3)).ravel()]
        d, rank = s @ (x1 - x0), 3 * len(points) - 4
        statistic = d @ np.linalg.pinv(s @ (q0 + q1) @ s.T, 1e-9) @ d / rank / factor
        expected = (statistic, rank, stats.f.isf(0.01, rank, dof))
        assert_allclose(test[:3], expected, rtol=1e-3)
        assert test.p_value == pytest.approx(stats.f.sf(test.statistic, rank, dof))

    s = plain.s_matrix(made.truth[0], stable)
    d, q = (s @ (x1 - x0)).reshape(-1, 3), factor * plain.blocks(s @ (q0 + q1) @ s.T)
    assert_allclose(result.displacements[7], d, rtol=0, atol=1e-6)
    forms = np.einsum("pi,pij,pj->p", d, np.linalg.inv(q), d)
    assert_allclose(result.statistics[7], forms / 3, rtol=2e-3)
    one = result.latest["P1"]
    assert_allclose([one.minor, one.major], np.linalg.eigvalsh(q[8, :2, :2]) ** 0.5, rtol=1e-3)
    assert one == result.displacement("P1") and one.moved


@pytest.mark.parametrize("method", ["stepwise", "iwst"])
@pytest.mark.parametrize("reference", [None, "all"])
def test_the_moved_points_are_found(method, reference):
    exact, false = [], []
    for seed in range(10):
        made = campaign(steps=STEPS, seed=seed)
        result = analysed(made, method=method, reference=reference, alpha=0.001)
        for epoch in result.epochs[4:]:
            assert set(epoch.moved) >= set(STEPS) and not epoch.reference_test.passed
            exact.append(set(epoch.unstable) == (set(STEPS) if reference else {"R2"}))
        true = made.truth - made.truth[0]
        false.append(result.moved[~true.any(2)].mean())
        assert abs(result.displacements - true).max() < 0.006
    assert np.mean(exact) >= 0.95 and np.mean(false) < 0.005


@pytest.mark.parametrize("method", ["stepwise", "iwst"])
def test_a_reference_point_that_moved_by_metres_bends_nothing(method):
    small = analysed(campaign(steps={"R1": (0.02, -0.03, 0)}), method=method)
    large = analysed(campaign(steps={"R1": (2.0, -3.0, 0)}), method=method)
    assert large.epochs[-1].unstable == ["R1"]
    difference = large.displacements[-1] - small.displacements[-1]
    difference[3] -= (1.98, -2.97, 0)
    assert abs(difference).max() < 1e-4


def test_no_stable_reference_is_said_so():
    steps = {f"R{k + 1}": (0, 0, 0.05 * k) for k in range(5)}
    last = analysed(campaign(steps=steps)).epochs[-1]
    assert not last.stable_test.passed and len(last.datum) == 5


def test_false_alarms_come_at_the_nominal_rate():
    """Epochs of one run share its baseline, so many runs are needed. P7 and R5 come late."""
    runs, alpha, rates = 150, 0.1, []
    for seed in range(runs):
        made = campaign(seed=seed)
        made.observed.reshape(8, 3, 12, 3)[:3, :, [4, 11]] = np.nan
        result = analysed(made, alpha=alpha)
        later = result.epochs[4:]
        rates.append(
            [
                np.mean([not epoch.network_test.passed for epoch in later]),
                np.mean([not epoch.reference_test.passed for epoch in later]),
                result.moved[1:, 8:14].mean(),
                result.moved[4:, 14].mean(),
                np.mean(result.velocities.p_value[8:] < alpha),
            ]
        )
    error = np.std(rates, 0) / runs**0.5
    assert error.max() < 0.02
    assert np.all(abs(np.mean(rates, 0) - alpha) < 3 * error), np.mean(rates, 0)


def test_a_late_point_carries_the_errors_of_the_fit():
    made = campaign()
    made.observed.reshape(8, 3, 12, 3)[:2, :, 11] = np.nan
    result = analysed(made, alpha=1e-6)
    assert result.latest["P7"].since == result.epochs[2].name
    (x2, q2, _), (x7, q7, _) = plain.free(made, 2), plain.free(made, 7)
    # In one datum throughout, the first epoch's errors cancel.
    s = plain.s_matrix(made.truth[0], REFERENCE)
    assert_allclose(result.displacements[7, 14], (s @ (x7 - x2))[-3:], atol=1e-7)
    expected = plain.blocks(s @ (q2 + q7) @ s.T)[14]
    assert_allclose(result.record.shift_covariance[7, 14], expected, atol=1e-4 * expected.max())


def test_velocities_of_the_series_and_of_a_joint_adjustment():
    truth = {"P2": (0.8, 0, -0.5), "R4": (0, 1.5, 0)}
    made = campaign(velocities=truth)
    result = analysed(made, joint=True, alpha=0.001)
    moving = np.setdiff1d(np.arange(15), [3, 4, 5, 7])
    years = np.arange(8) * 86400 / YEAR

    def misfit(x):
        rates = np.zeros((15, 3))
        rates[moving] = x[45:78].reshape(-1, 3)
        places = [x[:45].reshape(-1, 3) + t * rates * 100 for t in years]
        zeros = x[78:].reshape(8, 3)
        return np.concatenate([plain.misfit(made, e, places[e], zeros[e]) for e in range(8)])

    zeros = [plain.first_zeros(made, e) for e in range(8)]
    start = np.r_[made.truth[0].ravel(), np.zeros(33), np.ravel(zeros)]
    x, covariance, chi_square = plain.gauss_newton(misfit, start, defect=4)
    joint = result.joint
    assert joint.chi_square == pytest.approx(chi_square, rel=1e-6)
    assert_allclose(joint.values[moving].ravel(), 100 * x[45:78], atol=1e-4)
    expected = 1e4 * plain.blocks(covariance[45:78, 45:78]) * chi_square / joint.dof
    assert_allclose(joint.covariance[moving], expected, atol=1e-3 * expected.max())
    for found in (joint, result.velocities):
        assert {result.points[k] for k in np.flatnonzero(found.p_value < 0.001)} == set(truth)
        for name, velocity in truth.items():
            assert_allclose(found.values[result.points.index(name)], velocity, atol=0.15)


def test_the_document_is_strict_json():
    made = campaign(steps=STEPS)
    made.observed[2] = np.nan
    with pytest.warns(ja.NotConvergedWarning, match="2024-01-03"):
        result = analysed(made, alpha=0.001)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (document["format"], document["version"]) == ("jadjust-epochs", 1)
    assert set(document["moved"]) == set(STEPS) and document["epochs"][2]["status"] == "empty"
    series = document["series"][8]
    assert series["id"] == "P1" and series["dy"][2] is None
    assert series["dy"][7] == pytest.approx(result.latest["P1"].dy, abs=1e-9)


@given(st.integers(0, 2**32), st.floats(-3.1, 3.1), st.floats(0.5, 2))
def test_any_similarity_is_undone_exactly(seed, angle, scale):
    points = np.random.default_rng(seed).uniform(0, 500, (6, 3)) + (5e6, 4e5, 0)
    turn = np.array(
        [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    moved = scale * (points - points[0]) @ turn + points[3]
    motions = np.vstack([np.eye(8)[:4], [0, 0, 0, 0, 0.5**0.5, 0.5**0.5, 0, 0]])
    mask = np.ones((1, 4, 3), bool)
    space = DatumMotions.around(points)
    back = align(space, moved[None], np.arange(4), points[:4], mask, motions)[0]
    assert_allclose(back[0], points, rtol=0, atol=1e-7)


@given(st.integers(0, 2**32), st.integers(0, 3))
def test_block_inverses_match_numpy_at_any_rank(seed, rank):
    random = np.random.default_rng(seed)
    roots, mask = random.normal(size=(20, 3, rank)), random.random((20, 3)) < 0.8
    masked = roots * mask[..., None]
    inverse, ranks = pseudo_inverse(roots @ roots.mT, mask, np.ones(20))
    assert ranks.tolist() == np.minimum(mask.sum(1), rank).tolist()
    assert_allclose(inverse, np.linalg.pinv(masked @ masked.mT, 1e-12), rtol=1e-6, atol=1e-9)
