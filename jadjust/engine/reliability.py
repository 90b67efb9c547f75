"""The tests and figures of reliability theory (Baarda, Pope), on the host."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError

ALPHA = 0.001
POWER = 0.8
# Tests that agree this closely are one test, and rounding must not choose between them.
TIE = 1e-7
# With this correlation, noise decides which of two tests is larger.
INSEPARABLE = 0.99


class GlobalTest(NamedTuple):
    """The two-sided test of the variance factor, which passes between `lower` and `upper`.

    `passed` is None where the sigmas were fitted to the residuals, so that nothing is tested.
    """

    variance_factor: float
    lower: float
    upper: float
    confidence: float
    passed: bool | None


def global_test(chi_square: float, dof: int, confidence: float = 0.95) -> GlobalTest | None:
    """None where there is no redundancy to test."""
    from scipy.special import chdtri

    if dof <= 0:
        return None
    tail = (1 - confidence) / 2
    lower, upper = (float(chdtri(dof, beyond)) / dof for beyond in (1 - tail, tail))
    factor = chi_square / dof
    return GlobalTest(factor, lower, upper, confidence, lower <= factor <= upper)


def w_critical(alpha: float = ALPHA) -> float:
    """The value that a sound observation's |w| exceeds with probability `alpha`."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
    return -NormalDist().inv_cdf(alpha / 2)


def tau_critical(dof: int, alpha: float = ALPHA) -> float:
    """The same for Pope's tau, which is w over the estimated sigma. NaN below 2 degrees."""
    from scipy.special import stdtrit

    if dof < 2:
        return math.nan
    student = -float(stdtrit(dof - 1, alpha / 2))
    return student * math.sqrt(dof / (dof - 1 + student**2))


def tau_alpha(tau: float, dof: int) -> float:
    """The inverse of `tau_critical`."""
    from scipy.special import betaincc

    return float(betaincc(0.5, (dof - 1) / 2, min(tau**2 / dof, 1.0)))


def noncentrality(alpha: float = ALPHA, power: float = POWER) -> float:
    """Baarda's δ₀: the shift of w that the test finds with probability `power`."""
    if not alpha < power < 1:
        raise InputError(f"power must lie between alpha and 1, not {power}")
    return w_critical(alpha) + NormalDist().inv_cdf(power)


def minimal_detectable_bias(
    blunder_sigma: np.ndarray, alpha: float = ALPHA, power: float = POWER
) -> np.ndarray:
    """From a fit's `blunder_sigma`. NaN where no blunder can be detected at all."""
    bias = noncentrality(alpha, power) * np.asarray(blunder_sigma)
    return np.where(np.isfinite(bias), bias, np.nan)


def error_ellipses(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The semi-axes of (..., 2, 2) covariances, and the major one's angle in [0, π).

    The angle runs from the first coordinate axis towards the second.
    """
    xx, yy, xy = covariances[..., 0, 0], covariances[..., 1, 1], covariances[..., 0, 1]
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    major, minor = np.sqrt(np.maximum(mean + half, 0)), np.sqrt(np.maximum(mean - half, 0))
    return major, minor, (np.arctan2(2 * xy, xx - yy) / 2 + math.pi) % math.pi


def ellipse_scale(confidence: float, dof: int | None = None) -> float:
    """What turns a standard ellipse into a confidence one. `dof` is that of an estimated sigma."""
    if dof is None:
        return math.sqrt(-2 * math.log1p(-confidence))
    return math.sqrt(dof * math.expm1(-2 * math.log1p(-confidence) / dof))
