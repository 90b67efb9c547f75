"""Velocities from a straight line through each coordinate, and the test of any velocity."""

import math
from typing import NamedTuple

import numpy as np

from jadjust.network.model.data import axis_mask
from jadjust.network.model.times import YEAR
from jadjust.studies.monitoring.analysis import noise
from jadjust.studies.monitoring.analysis.congruence import p_value, point_forms
from jadjust.studies.monitoring.assessment import lines, origin
from jadjust.studies.monitoring.assessment.verdicts import Judgement
from jadjust.studies.monitoring.similarity import distinct

# A point that holds the datum has next to no variance. This share of the usual one stands in, for
# judging the rank of its velocity's covariance.
_LEAST_FOR_RANK = 1e-4
_UNSEEN = 1e-6  # a motion that moves an epoch's datum points so little is not settled by them
# A yearly wave can be told from a trend only over this many years, and with this many epochs.
_ANNUAL_YEARS, _ANNUAL_EPOCHS = 1.0, 8


class Velocities(NamedTuple):
    """Metres a year, with a row for each point, and NaN for one seen at fewer than two times.

    Attributes:
        values: The velocities along x, y and z, (points, 3).
        covariance: Their covariance, (points, 3, 3). That of a line allows for residuals that are
            too large or correlated.
        statistic: The test of each velocity against none, which is then F-distributed.
        p_value: The chance of a larger statistic at a point that stands still.
        chi_square: vᵀPv of all observations. In a joint adjustment it also holds any motion that
            is not uniform.
        dof: Its degrees of freedom.
        fit_p_value: For each point's line, the chance of residuals as large or as smooth.
        annual: The amplitudes of the yearly cosine and sine, (points, 3, 2), if they were fitted.
            The cosine peaks at the turn of the year.
    """

    values: np.ndarray
    covariance: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray
    chi_square: float
    dof: int
    fit_p_value: np.ndarray | None = None
    annual: np.ndarray | None = None


def allows_annual(times: np.ndarray) -> bool:
    """Whether these times are long and dense enough, and in enough seasons, for a yearly wave."""
    if len(times) < _ANNUAL_EPOCHS or np.ptp(times) < _ANNUAL_YEARS * YEAR:
        return False
    return len(np.unique(times % YEAR // (YEAR / 4))) > 2


def regression(found: Judgement) -> Velocities | None:
    """A weighted straight line through each coordinate. None without two different times."""
    record, baseline, settings = found.record, found.baseline, found.settings
    used = found.sound & np.isfinite(record.times)
    if len(np.unique(record.times[used])) < 2:
        return None
    chi_square, dof = float(record.chi_square[used].sum()), int(record.dof[used].sum())
    level = noise.level(np.array(chi_square), np.array(dof), found.series_noise, settings)
    shape, datums = baseline.coordinates.shape, _Datums(found)
    values, covariance, annual = (
        np.full(shape, np.nan),
        np.zeros((*shape, 3)),
        np.full((*shape, 2), np.nan),
    )
    dofs, fits = np.full(len(values), float(level.dof)), np.full(len(values), np.nan)
    for point, name in enumerate(baseline.names):
        shifts, blocks = found.shifts.of(record, point), found.own_covariance(point)
        known = np.isfinite(shifts) & (used & found.usable(point))[:, None]
        variances, parts = (
            np.einsum("eii->ei", blocks),
            origin.segments(record, found.criteria, name),
        )
        gains, widening, chances = np.zeros(shifts.shape), np.ones(3), []
        for axis in np.flatnonzero(known.sum(0) > 1).tolist():
            rows = known[:, axis]
            weights = (
                lines.weights_for(variances[rows, axis], variances[known].mean()) / level.factor
            )
            wave = found.criteria.annual and allows_annual(record.times[rows])
            series = record.times[rows] / YEAR, shifts[rows, axis], weights
            if line := lines.line(*series, float(level.dof), parts[rows], wave):
                values[point, axis], gains[rows, axis] = line.slope, line.gains
                widening[axis], annual[point, axis] = math.sqrt(line.widening), line.annual
                dofs[point] = min(dofs[point], line.dof)
                chances.append(line.chance)
        fits[point] = min(len(chances) * min(chances), 1.0) if chances else np.nan
        if not settings.corrections and record.founded[:, point].sum() == 1:
            # Each later shift holds its epoch's error, and the baseline's in that epoch's datum.
            gains *= np.isfinite(np.einsum("eii->ei", record.shift_covariance[:, point]))
            covariance[point] = datums.baseline_share(point, gains)
        covariance[point] += np.einsum("ei,eij,ej->ij", gains, np.nan_to_num(blocks), gains)
        covariance[point] *= level.factor * np.outer(widening, widening)
    velocities = tested(values, covariance, dofs, chi_square, dof)
    return velocities._replace(fit_p_value=fits, annual=annual if found.criteria.annual else None)


class _Datums:
    """The baseline's G, the H of each different datum, and the number of each epoch's datum."""

    def __init__(self, found: Judgement) -> None:
        record, self.baseline = found.record, found.baseline
        tracked, motions = self.baseline.tracked, self.baseline.motions
        self.fields = self.baseline.space.fields(self.baseline.coordinates, motions)
        masks = record.in_datum[:, tracked, None] & np.isfinite(record.coordinates[:, tracked])
        masks &= axis_mask(found.settings.reference_axes(found.names[k]) or "xyz" for k in tracked)
        first, self.numbers = distinct(mask.tobytes() for mask in masks)
        flat = self.fields[tracked].reshape(3 * len(tracked), len(motions))
        self.estimators = np.linalg.pinv(flat * masks[first].reshape(len(first), -1, 1), _UNSEEN)

    def baseline_share(self, point: int, gains: np.ndarray) -> np.ndarray:
        """The covariance that the baseline's errors give a sum of shifts with these gains."""
        baseline, total = self.baseline, gains.sum(0)
        shares = np.stack([np.bincount(self.numbers, own, len(self.estimators)) for own in gains.T])
        fitted = np.einsum(
            "ad,adc->ac", self.fields[point], np.tensordot(shares, self.estimators, 1)
        )
        mixed = total[:, None] * baseline.cross[3 * point :][:3] @ fitted.T
        inner = fitted @ baseline.cross[baseline.tracked_rows] @ fitted.T
        return np.outer(total, total) * baseline.blocks[point] - mixed - mixed.T + inner


def tested(
    values: np.ndarray, covariance: np.ndarray, test_dof: np.ndarray, chi_square: float, dof: int
) -> Velocities:
    """The velocities with their tests. `test_dof` is that of the covariance's scale."""
    known = np.isfinite(values)
    covariance = np.where(known[:, :, None] & known[:, None], covariance, np.nan)
    sizes = np.nansum(np.einsum("pii->pi", covariance), 1)
    least = _LEAST_FOR_RANK * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    form, rank = point_forms(values, covariance, known, np.maximum(sizes, least))
    statistic = form / np.where(rank > 0, rank, np.nan)
    return Velocities(
        values, covariance, statistic, p_value(statistic, rank, test_dof), chi_square, dof
    )
