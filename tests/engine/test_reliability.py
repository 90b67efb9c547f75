import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse, stats

from jadjust.engine import reliability
from jadjust.engine.quality.suspects import HostFit, snoop


def test_published_critical_values():
    assert reliability.w_critical(0.001) == pytest.approx(3.2905, abs=1e-4)
    assert reliability.noncentrality(0.001, 0.8) ** 2 == pytest.approx(17.075, abs=1e-3)
    assert reliability.ellipse_scale(0.95) == pytest.approx(2.4477, abs=1e-4)


@pytest.mark.parametrize("dof", [2, 7, 300])
def test_quantiles_agree_with_their_distributions(dof):
    tau = reliability.tau_critical(dof, 0.01)
    assert stats.beta(0.5, (dof - 1) / 2).sf(tau**2 / dof) == pytest.approx(0.01)
    assert stats.f(2, dof).cdf(reliability.ellipse_scale(0.9, dof) ** 2 / 2) == pytest.approx(0.9)
    test = reliability.global_test(dof, dof, 0.9)
    assert (test.lower * dof, test.upper * dof) == pytest.approx(stats.chi2(dof).interval(0.9))
    assert test.passed and not reliability.global_test(9 * dof, dof).passed


@given(st.floats(1.1, 9), st.floats(0.01, 3.13))
def test_an_ellipse_is_recovered_from_its_covariance(major, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    covariance = turn @ np.diag([major**2, 1]) @ turn.T
    assert reliability.error_ellipses(covariance) == pytest.approx((major, 1, angle))


def linear_fit(design, observed, covariance):
    weight = np.linalg.inv(covariance)
    cofactor = np.linalg.inv(design.T @ weight @ design)
    residuals = design @ cofactor @ design.T @ weight @ observed - observed
    spread = np.diag(weight - weight @ design @ cofactor @ design.T @ weight)
    matrices = sparse.csr_array(design), sparse.csr_array(weight)
    dof = design.shape[0] - design.shape[1]
    return HostFit(*matrices, residuals, spread**-0.5, dof)


@given(st.integers(0, 1000), st.sampled_from([15.0, 5000.0]))
def test_suspects_equal_a_fit_with_a_bias_for_each(seed, size):
    random = np.random.default_rng(seed)
    design = random.normal(size=(40, 4))
    covariance = 0.4 ** np.abs(np.subtract.outer(range(40), range(40)))
    observed = 0.5 * np.linalg.cholesky(covariance) @ random.normal(size=40)
    observed[[3, 17, 30]] += [2 * size, -size, 8]

    def refit(blunders):
        return linear_fit(design, observed - blunders, covariance)

    found = snoop(refit(0), refit, 0.001, with_tau=False, most=10)
    assert [finding.row for finding in found] == [3, 17, 30]
    wider, weight = np.hstack([design, np.eye(40)[:, [3, 17, 30]]]), np.linalg.inv(covariance)
    cofactor = np.linalg.inv(wider.T @ weight @ wider)
    assert [f.blunder for f in found] == pytest.approx((cofactor @ wider.T @ weight @ observed)[4:])
    assert [f.blunder_sigma for f in found] == pytest.approx(np.diag(cofactor)[4:] ** 0.5)


def test_tau_finds_a_blunder_when_the_sigmas_are_far_too_large():
    observed = 0.01 * np.r_[np.random.default_rng(0).normal(size=30), 12]
    fit = linear_fit(np.ones((31, 1)), observed, np.eye(31))
    assert snoop(fit, None, 0.001, with_tau=False, most=5) == []
    assert [finding.row for finding in snoop(fit, None, 0.001, with_tau=True, most=5)] == [30]
