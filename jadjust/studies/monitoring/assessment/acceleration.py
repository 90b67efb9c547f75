"""Whether a point speeds up, and the inverse velocities from which a failure may be foreseen.

Three successive stretches of the series must each be faster than the one before. A single step,
or the onset of steady creep, is no acceleration. Stretches of 1, 2, 4, ... epochs are tried, so
that both a sudden and a slow one show.
"""

import math
from typing import NamedTuple

import numpy as np

_CLEAR = 3.0  # sigmas, for the signs that back up the main test, and for a velocity to be inverted
_FADING = 0.5  # a gain below this share of the one before is the end of a change of pace
# The last speed must exceed this quantile of the earlier ones by this factor, or it is a cycle.
_EARLIER, _RECORD = 0.9, 1.2
_MOST_INVERSES, _FOR_FORECAST = 60, 5


class Speeds(NamedTuple):
    """Along the direction of motion, for successive stretches: days, and metres a day."""

    days: np.ndarray
    values: np.ndarray
    sigmas: np.ndarray


class Acceleration(NamedTuple):
    """In metres and days. `speeds` are the latest that are clear of the noise."""

    value: float
    sigma: float
    p_value: float
    speeds: Speeds
    failure: float  # the day on which a line through the last inverse velocities reaches 0, or NaN


def acceleration(
    days: np.ndarray, shifts: np.ndarray, covariance: np.ndarray, alpha: float
) -> Acceleration | None:
    """That of one point's series, if it is significant. The covariances are each epoch's own."""
    from scipy.special import ndtr

    lengths = [2**k for k in range(len(days).bit_length()) if 3 * 2**k < len(days)]
    for length in lengths:
        course = shifts[-length:].mean(0) - shifts[-min(4 * length, len(days)) :][:length].mean(0)
        if not (size := np.linalg.norm(course)):
            continue
        course = course / size
        series = days, shifts @ course, np.einsum("i,eij,j->e", course, covariance, course)
        speeds = _speeds(*series, length)
        gains, sigmas = _gains(speeds, length)
        chance = len(lengths) * float(ndtr(-gains[-1] / sigmas[-1]))
        if chance < alpha and _is_sustained(series, speeds, length):
            break  # the shortest stretches tell most about the present
    else:
        return None
    value, sigma = (last[-1] / (speeds.days[-1] - speeds.days[-2]) for last in (gains, sigmas))
    for shorter in lengths[: lengths.index(length) + 1]:
        speeds = _speeds(*series, shorter)
        if (clear := speeds.values > _CLEAR * speeds.sigmas)[-_FOR_FORECAST:].all():
            break
    speeds = Speeds._make(array[clear][-_MOST_INVERSES:] for array in speeds)
    return Acceleration(float(value), float(sigma), chance, speeds, _forecast(speeds))


def _speeds(days: np.ndarray, values: np.ndarray, variances: np.ndarray, length: int) -> Speeds:
    """The slopes of stretches of `length` steps, counted from the end. They share their ends."""
    begins = np.arange((len(days) - 1) % length, len(days) - 1, length)
    rows = begins[:, None] + np.arange(length + 1)[None]
    middles = days[rows].mean(1)
    centred = days[rows] - middles[:, None]
    gains = centred / np.maximum((centred**2).sum(1, keepdims=True), np.finfo(float).tiny)
    sigmas = np.sqrt((gains**2 * variances[rows]).sum(1))
    return Speeds(middles, (gains * values[rows]).sum(1), np.maximum(sigmas, np.finfo(float).eps))


def _gains(speeds: Speeds, length: int) -> tuple[np.ndarray, np.ndarray]:
    """From each speed to the next, with its sigma. The end that they share makes them unlike."""
    unlike = 3 * length / ((length + 1) * (length + 2))
    before, after = speeds.sigmas[:-1], speeds.sigmas[1:]
    return np.diff(speeds.values), np.sqrt(before**2 + after**2 + 2 * unlike * before * after)


def _is_sustained(
    series: tuple[np.ndarray, np.ndarray, np.ndarray], speeds: Speeds, length: int
) -> bool:
    gains, sigmas = _gains(speeds, length)
    if gains[-2] < _CLEAR * sigmas[-2] or speeds.values[-2] < _CLEAR * speeds.sigmas[-2]:
        return False
    if gains[-1] < _FADING * gains[-2]:
        return False
    if speeds.values[-1] < _RECORD * np.quantile(np.abs(speeds.values[:-2]), _EARLIER):
        return False
    # It must still go on: shorter stretches at the end gain their share of it.
    rate, finer = gains[-1] / (speeds.days[-1] - speeds.days[-2]), length // 2
    if not finer:
        return True
    halves = _speeds(*series, finer)
    gains, sigmas = _gains(halves, finer)
    return bool(
        gains[-1]
        > min(
            rate * (halves.days[-1] - halves.days[-2]) / 2 - _CLEAR * sigmas[-1],
            _CLEAR * sigmas[-1],
        )
    )


def _forecast(speeds: Speeds) -> float:
    """After Fukuzono: towards a failure, the inverse velocity often falls along a straight line."""
    days, values, _ = (array[-_FOR_FORECAST:] for array in speeds)
    if len(days) < 3:
        return math.nan
    slope, last = np.polyfit(days - days[-1], 1 / values, 1, w=values)
    return float(days[-1] - last / slope) if slope < 0 else math.nan
