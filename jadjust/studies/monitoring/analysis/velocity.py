"""Velocities: the slope of each point's coordinates over time."""

from typing import NamedTuple

import numpy as np

from jadjust.network.model.data import axis_mask
from jadjust.network.model.times import YEAR
from jadjust.studies.monitoring.analysis.baseline import Baseline
from jadjust.studies.monitoring.analysis.congruence import LEAST_FACTOR, p_value, point_forms
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import distinct

# A point that holds the datum has next to no variance. These shares of the usual one stand in:
# for its weight in an epoch, and for judging the rank of its velocity's covariance.
_LEAST_FOR_WEIGHT, _LEAST_FOR_RANK = 0.01, 1e-4
_UNSEEN = 1e-6  # a motion that moves an epoch's datum points so little is not settled by them


class Velocities(NamedTuple):
    """Metres a year, with a row for each point, and NaN for one seen at fewer than two times.

    Attributes:
        values: The velocities along x, y and z, (points, 3).
        covariance: Their covariance, (points, 3, 3).
        statistic: The test of each velocity against none, which is then F-distributed.
        p_value: The chance of a larger statistic at a point that stands still.
        chi_square: vᵀPv of all observations. In a joint adjustment it also holds any motion that
            is not uniform.
        dof: Its degrees of freedom.
    """

    values: np.ndarray
    covariance: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray
    chi_square: float
    dof: int

    @classmethod
    def tested(
        cls,
        values: np.ndarray,
        covariance: np.ndarray,
        chi_square: float,
        dof: int,
        aposteriori: bool,
    ) -> "Velocities":
        """The velocities with their tests, from an a priori covariance."""
        estimated, known = aposteriori and dof > 0, np.isfinite(values)
        covariance = covariance * (max(chi_square / dof, LEAST_FACTOR) if estimated else 1.0)
        covariance = np.where(known[:, :, None] & known[:, None], covariance, np.nan)
        sizes = np.nansum(np.einsum("pii->pi", covariance), 1)
        least = _LEAST_FOR_RANK * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        form, rank = point_forms(values, covariance, known, np.maximum(sizes, least))
        statistic = form / np.where(rank > 0, rank, np.nan)
        chance = p_value(statistic, rank, np.array(dof if estimated else np.inf, float))
        return cls(values, covariance, statistic, chance, chi_square, dof)


def regression(
    record: Record, baseline: Baseline, settings: MonitoringSettings
) -> Velocities | None:
    """A weighted straight line through each coordinate. None without two different times."""
    used = np.isfinite(record.coordinates).any((1, 2)) & np.isfinite(record.times)
    if len(np.unique(record.times[used])) < 2:
        return None
    years = np.where(used, record.times - record.times[used].min(), 0.0)[:, None] / YEAR
    origin, rows = baseline.coordinates, baseline.tracked_rows
    fields, estimators, datums = _datums(record, baseline, settings)
    values, covariance = np.empty(origin.shape), np.empty((*origin.shape, 3))
    for point in range(len(origin)):
        shifts, blocks = record.coordinates[:, point] - origin[point], record.covariance[:, point]
        known = np.isfinite(shifts) & used[:, None]
        gains, enough = _slope_gains(years, np.einsum("eii->ei", blocks), known), known.sum(0) > 1
        values[point] = np.where(enough, (gains * np.nan_to_num(shifts)).sum(0), np.nan)
        # Each later shift holds its epoch's error, and the baseline's in that epoch's datum.
        gains *= np.isfinite(np.einsum("eii->ei", record.shift_covariance[:, point]))
        total = gains.sum(0)
        shares = np.stack([np.bincount(datums, own, len(estimators)) for own in gains.T])
        fitted = np.einsum("ad,adc->ac", fields[point], np.tensordot(shares, estimators, 1))
        mixed = total[:, None] * baseline.cross[3 * point :][:3] @ fitted.T
        covariance[point] = (
            np.einsum("ei,eij,ej->ij", gains, np.nan_to_num(blocks), gains)
            + np.outer(total, total) * baseline.blocks[point]
            - mixed
            - mixed.T
            + fitted @ baseline.cross[rows] @ fitted.T
        )
    chi_square, dof = float(record.chi_square[used].sum()), int(record.dof[used].sum())
    return Velocities.tested(values, covariance, chi_square, dof, settings.aposteriori)


def _slope_gains(years: np.ndarray, variances: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What each epoch's shift adds to the slope of each axis; 0 with fewer than two epochs."""
    floor = max(_LEAST_FOR_WEIGHT * variances[known].mean(), 1e-20) if known.any() else 1.0
    weights = np.where(known, 1 / np.fmax(variances, floor), 0.0)
    centred = years - (weights * years).sum(0) / np.where(known.any(0), weights.sum(0), 1.0)
    return weights * centred / np.where(known.sum(0) > 1, (weights * centred**2).sum(0), np.inf)


def _datums(
    record: Record, baseline: Baseline, settings: MonitoringSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The baseline's G, the H of each different datum, and the number of each epoch's datum."""
    tracked = baseline.tracked
    fields = baseline.space.fields(baseline.coordinates, baseline.motions)
    masks = record.in_datum[:, tracked, None] & np.isfinite(record.coordinates[:, tracked])
    masks &= axis_mask(settings.reference_axes(baseline.names[k]) or "xyz" for k in tracked)
    first, datums = distinct(mask.tobytes() for mask in masks)
    flat = fields[tracked].reshape(3 * len(tracked), len(baseline.motions))
    return fields, np.linalg.pinv(flat * masks[first].reshape(len(first), -1, 1), _UNSEEN), datums
