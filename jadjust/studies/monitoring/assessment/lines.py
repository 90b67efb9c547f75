"""A straight line through a series: its slope, whether it fits, and how much to widen its sigma."""

import math
from typing import NamedTuple

import numpy as np

from jadjust.studies.monitoring.analysis.congruence import p_value

# A point that holds the datum has next to no variance. This share of the usual one stands in.
_LEAST_FOR_WEIGHT = 0.01
# Residuals are averaged in so many runs, whose scatter shows errors that last for many epochs.
_RUNS = 8
_DOUBTFUL = 0.05  # residuals less likely than this under white noise widen the sigma
_LEAST_FOR_CORRELATION = 6  # residuals


class Line(NamedTuple):
    """`gains` say what each value adds to the slope, so that any covariance can be propagated."""

    slope: float
    gains: np.ndarray
    chance: float  # of such residuals, if the series is a line with white noise of its sigmas
    widening: float  # of the slope's variance
    dof: float  # of that variance
    annual: tuple[float, float]  # the amplitudes of the cosine and the sine, or NaN


def weights_for(variances: np.ndarray, usual: float) -> np.ndarray:
    return 1 / np.fmax(variances, max(_LEAST_FOR_WEIGHT * usual, 1e-20))


def line(
    years: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    dof: float,
    parts: np.ndarray,
    annual: bool = False,
) -> Line | None:
    """None if the times give no slope. `dof` is that of the weights, and `years` count from 1970.

    Each of the `parts` between resets has its own intercept. `annual` adds a yearly wave.
    """
    parts = np.unique(parts, return_inverse=True)[1]
    columns = [years - years[:1].sum()]
    if annual:
        columns += [np.cos(math.tau * years), np.sin(math.tau * years)]
    totals = np.bincount(parts, weights)
    *columns, centred = (
        a - (np.bincount(parts, weights * a) / totals)[parts] for a in (*columns, values)
    )
    design, left = np.column_stack(columns), len(values) - len(totals) - len(columns)
    if left < 0 or not (np.diff(years) != 0)[np.diff(parts) == 0].any():
        return None
    roots = np.sqrt(weights)
    gains = np.linalg.pinv(design * roots[:, None]) * roots[None]
    estimates = gains @ centred
    residuals = (centred - design @ estimates) * roots
    wave = (float(estimates[1]), float(estimates[2])) if annual else (math.nan, math.nan)
    return Line(float(estimates[0]), gains[0], *_judged(residuals, left, dof), wave)


def _judged(residuals: np.ndarray, left: int, dof: float) -> tuple[float, float, float]:
    """`chance`, `widening` and `dof` of a line, from its whitened residuals."""
    from scipy.special import ndtr

    count, squares = len(residuals), float(residuals @ residuals)
    if not left or not squares:
        return 1.0, 1.0, dof
    scatter, memory, runs = squares / left, 1.0, 0
    chances = [float(p_value(np.array(scatter), np.array(left), np.array(dof)))]
    if count >= _LEAST_FOR_CORRELATION:
        # Fitting the line itself makes neighbouring residuals a little unlike.
        alike = float(residuals[1:] @ residuals[:-1]) / squares + (count - left) / count
        # Residuals far below their sigmas are no misfit, however smooth they are.
        chances.append(float(ndtr(-alike * math.sqrt(count) * min(scatter, 1.0))))
        alike = min(max(alike * (1 + 4 / count), 0.0), 1 - 2 / count)
        memory = (1 + alike) / (1 - alike)
    if count >= 2 * _RUNS:
        runs = _RUNS - 2
        means = sum(part.sum() ** 2 / len(part) for part in np.array_split(residuals, _RUNS)) / runs
        chances.append(float(p_value(np.array(means), np.array(runs), np.array(dof))))
        memory = max(memory, means / scatter)
    chance = min(len(chances) * min(chances), 1.0)
    if chance >= _DOUBTFUL:
        return chance, 1.0, dof
    return chance, max(scatter * memory, 1.0), min(dof, max(left / memory, runs, 1.0))
