"""How noisy the epochs are: which fit poorly, and the variance factor of each one's tests."""

from typing import NamedTuple

import numpy as np

from jadjust.studies.monitoring.analysis.congruence import LEAST_FACTOR, Level, point_forms
from jadjust.studies.monitoring.record import CONVERGED, Record
from jadjust.studies.monitoring.settings import MonitoringSettings

POOR_FIT = 1e-4  # residuals that are less likely than this hold a blunder, or the model is wrong
# Sigmas may be too small by a factor of three in all epochs. More than that is no noise.
_MOST_FACTOR = 9.0
NOISE_EPOCHS = 200  # the latest so many give the series' noise to better than a few percent
_FEWEST, _LONG = 3, 8  # epochs: to see noise at all, and to tell a step from noise at every point
_TRIMMED = 1e-4  # a change that is less likely than this is a movement or a blunder
# What is left of the degrees of freedom, since neighbouring differences share their epochs.
_EFFICIENCY = 0.5
_BEYOND_REFERENCE = 2.0  # if points vary more than this times the reference points, they move


class SeriesNoise(NamedTuple):
    """A variance factor, and its degrees of freedom."""

    factor: float
    dof: float


def poor_fits(record: Record, aposteriori: bool) -> np.ndarray:
    """Epochs whose residuals are too large for the sigmas, and a posteriori for the series too."""
    from scipy.special import chdtrc, fdtrc

    poor = np.zeros(len(record), bool)
    rows = np.flatnonzero((record.status == CONVERGED) & (record.dof > 0))
    chi_square, dof = record.chi_square[rows], record.dof[rows]
    high = chi_square > dof + 3 * np.sqrt(2 * dof)  # the others need no exact test
    poor[rows[high]] = chdtrc(dof[high], chi_square[high]) < POOR_FIT
    if aposteriori and poor.any():
        usual = np.sort(chi_square / dof)[(len(rows) - 1) // 2]
        others, chi_square, dof = dof.sum() / 2, chi_square[high], dof[high]
        odd = fdtrc(dof, others, chi_square / dof / max(usual, 1.0)) < POOR_FIT
        poor[rows[high]] &= odd | (chdtrc(dof, chi_square / _MOST_FACTOR) < POOR_FIT)
    return poor


def pooled(record: Record, baseline: np.ndarray, poor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vᵀPv and the degrees of freedom of the baseline's epochs with each tested one.

    An epoch with a poor fit counts in none of them, so that its blunder widens no sigma.
    """
    counts = (record.status == CONVERGED) & ~poor
    chi_square, dof = np.where(counts, record.chi_square, 0.0), record.dof * counts
    chi_square, dof = (np.where(baseline, 0, a) + a[baseline].sum() for a in (chi_square, dof))
    return chi_square, dof


def level(
    chi_square: np.ndarray,
    dof: np.ndarray,
    unchecked: SeriesNoise | None,
    settings: MonitoringSettings,
) -> Level:
    """That of tests with these pooled residuals. `unchecked` serves where there are none."""
    estimated, other = (dof > 0) & settings.aposteriori, unchecked or SeriesNoise(1.0, np.inf)
    factor = np.where(estimated, np.maximum(chi_square / np.maximum(dof, 1), LEAST_FACTOR), 1.0)
    test_dof = np.where(dof > 0, np.where(estimated, dof, np.inf), other.dof)
    return Level(np.where(dof > 0, factor, other.factor), test_dof, settings.alpha)


def series_noise(
    record: Record, reference: np.ndarray, settings: MonitoringSettings
) -> SeriesNoise | None:
    """From how the coordinates change between epochs; None if there are too few of them.

    A long series gives it by each epoch's departure from the line between its neighbours, which
    steady motion does not touch. In a short one, only the `reference` points can be trusted.
    """
    usable = (record.status == CONVERGED) & ~record.weak
    if settings.corrections:
        usable &= ~record.founded.any(1)  # their covariances hold the corrections' wide sigmas
    rows = np.flatnonzero(usable)[-NOISE_EPOCHS:]
    if len(rows) < _FEWEST:
        return None
    if len(rows) < _LONG:
        steps = np.tile([-1.0, 1.0], (len(rows) - 1, 1))
        forms, ranks = (a[:, reference] for a in _contrasts(record, rows, steps))
        if (found := _trimmed(forms, ranks)) is None or found.factor > _MOST_FACTOR:
            return None
        return SeriesNoise(max(found.factor, 1.0), found.dof)
    times = record.times[rows]
    gaps = np.diff(times if (np.diff(times) > 0).all() else np.arange(len(rows)))
    share = gaps[1:] / (gaps[:-1] + gaps[1:])
    forms, ranks = _contrasts(record, rows, np.column_stack([share, 0 * share - 1, 1 - share]))
    if (found := _trimmed(forms, ranks)) is None:
        return None
    fixed = _trimmed(forms[:, reference], ranks[:, reference])
    most = _BEYOND_REFERENCE * fixed.factor if fixed else _MOST_FACTOR
    least = LEAST_FACTOR if settings.aposteriori else 1.0
    return SeriesNoise(max(min(found.factor, most), least), found.dof)


def _contrasts(
    record: Record, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """dᵀQ⁺d and its rank, for each point and each row of weights on consecutive epochs."""
    places, blocks = record.coordinates[rows], np.nan_to_num(record.covariance[rows])
    places = places - np.fmax.reduce(places, axis=0)[None]
    shifts, covariance = (
        np.zeros_like(places[: len(weights)]),
        np.zeros_like(blocks[: len(weights)]),
    )
    for k, own in enumerate(weights.T):
        shifts += own[:, None, None] * places[k : k + len(weights)]
        covariance += own[:, None, None, None] ** 2 * blocks[k : k + len(weights)]
    sizes = np.einsum("epii->ep", covariance)
    scale = np.maximum(sizes, sizes.mean()) + np.finfo(float).eps
    return point_forms(shifts, covariance, np.isfinite(shifts), scale)


def _trimmed(forms: np.ndarray, ranks: np.ndarray) -> SeriesNoise | None:
    """The mean of those forms that a median does not show to be outliers."""
    from scipy.special import chdtri

    tested = ranks > 0
    if not tested.any():
        return None
    each = np.where(tested, forms / chdtri(np.maximum(ranks, 1), 0.5), np.nan)[tested.any(1)]
    factor = np.sort(np.nanmedian(each, axis=1))[(len(each) - 1) // 2]
    forms, ranks = forms[tested], ranks[tested]
    for _ in range(2):  # the first median is rough
        kept = forms <= factor * chdtri(ranks, _TRIMMED)
        factor = forms[kept].sum() / ranks[kept].sum()
    return SeriesNoise(float(factor), float(np.ceil(_EFFICIENCY * ranks[kept].sum())))
