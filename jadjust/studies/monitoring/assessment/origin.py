"""Displacements from a chosen or averaged baseline, carried across replaced prisms.

The record measures from each point's first epoch. Any other origin is a weighted sum of epochs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError
from jadjust.studies.monitoring.analysis.congruence import point_forms
from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.criteria import MonitoringCriteria, matches
from jadjust.studies.monitoring.record import Record

_ROUNDING = 1e-12  # of the usual variance: what is left where an epoch is taken from itself


class Shifts(NamedTuple):
    """Arrays over epochs and points. The covariance is a priori; NaN if nothing is compared."""

    origin: np.ndarray  # (P, 3): the baseline's coordinates
    since: np.ndarray  # (P,): the first epoch of each point's baseline
    offsets: dict[int, np.ndarray]  # what resets add to the origin of some points: (E, 3)
    covariance: np.ndarray
    forms: np.ndarray
    ranks: np.ndarray

    def of(self, record: Record, points: int | slice = slice(None)) -> np.ndarray:
        """The displacements of one point, or of all."""
        found = record.coordinates[:, points] - self.origin[None, points]
        if isinstance(points, int):
            return found - self.offsets[points] if points in self.offsets else found
        for point, offsets in self.offsets.items():
            found[:, point] -= offsets
        return found


def baseline_epochs(record: Record, sound: np.ndarray, criteria: MonitoringCriteria) -> np.ndarray:
    """Those that were chosen, or else the first; but only `sound` ones, if there are any."""
    order, count = np.arange(len(record)), 1
    if criteria.baseline:
        span, count = criteria.baseline_span(record)
        if not (span & sound).any() and (sound.any() or not span.any()):
            raise InputError(
                f"the baseline {criteria.baseline} has no epoch that is adjusted, fits well and "
                "has its reference points; choose another"
            )
    else:
        span = order >= record.founded.sum(1).argmax()
    usable = next(own for own in (span & sound, sound, span) if own.any())
    chosen = usable & (np.cumsum(usable) <= count)
    # The epoch that is judged would hide part of its own displacement.
    chosen[-1] &= chosen.sum() == 1
    return chosen


def segments(record: Record, criteria: MonitoringCriteria, *names: str) -> np.ndarray:
    """For each epoch, how often any of these points has been reset until then."""
    times = [when for pattern, when in criteria.resets if any(matches(n, [pattern]) for n in names)]
    return sum((criteria.from_on(record, when) for when in times), np.zeros(len(record), int))


def own_errors(figures: np.ndarray, founded: np.ndarray, corrected: bool) -> np.ndarray:
    """One series' variances or covariances, without what all its epochs have in common.

    With corrections, a first epoch's hold their wide sigmas. The next epoch's stand in for them.
    """
    if not corrected or not founded.any():
        return figures
    others = np.flatnonzero(np.isfinite(figures).reshape(len(figures), -1).any(1) & ~founded)
    figures, rows = figures.copy(), np.flatnonzero(founded)
    if len(others):
        figures[rows] = figures[others[np.minimum(np.searchsorted(others, rows), len(others) - 1)]]
    return figures


def origin_weights(
    known: np.ndarray, sound: np.ndarray, chosen: np.ndarray, parts: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each part of a series between resets: its epochs, and the weights of its origin.

    Across a reset, the series goes on from its last value before it.
    """
    if not (usable := known & sound).any():
        usable = known
    if not usable.any():
        return
    members = usable & chosen
    if not members.any():
        rows = np.flatnonzero(usable)
        members[rows[min(int(np.searchsorted(rows, chosen.argmax())), len(rows) - 1)]] = True
    home = int(parts[members.argmax()])
    members &= parts == home
    seen = np.unique(parts[usable])
    for part in np.unique(parts).tolist():
        weights = members / members.sum()
        for before, after in zip(seen[:-1].tolist(), seen[1:].tolist(), strict=True):
            if sign := (home <= before and after <= part) - (part <= before and after <= home):
                weights[np.flatnonzero(usable & (parts == after))[0]] += sign
                weights[np.flatnonzero(usable & (parts == before))[-1]] -= sign
        yield parts == part, weights


def shifts(
    record: Record,
    baseline: Baseline,
    criteria: MonitoringCriteria,
    sound: np.ndarray,
    chosen: np.ndarray,
    corrected: bool,
) -> Shifts:
    """From the `chosen` epochs, or for a point that they lack from its next `sound` one."""
    first, names = record.founded.argmax(0), baseline.names
    arrays = record.shift_covariance, record.point_forms, record.point_ranks
    found = Shifts(baseline.coordinates.copy(), first, {}, *arrays)
    reset = np.array([matches(name, (p for p, _ in criteria.resets)) for name in names], bool)
    later = first >= chosen.argmax()
    plain = sound[first] & later & ((chosen.sum() == 1) | ~chosen[first]) & ~reset
    plain &= record.founded.sum(0) == 1
    others = np.flatnonzero(~plain & record.founded.any(0) & sound.any())
    if len(others):
        found = Shifts(*found[:3], *(array.copy() for array in arrays))
    for point in others.tolist():
        parts = segments(record, criteria, names[point])
        _measure_anew(found, record, point, (sound, chosen, parts), corrected)
    return found


def _measure_anew(
    found: Shifts,
    record: Record,
    point: int,
    masks: tuple[np.ndarray, np.ndarray, np.ndarray],
    corrected: bool,
) -> None:
    places, founded = record.coordinates[:, point], record.founded[:, point]
    known, (sound, chosen, parts) = np.isfinite(places), masks
    own = np.nan_to_num(own_errors(record.covariance[:, point], founded, corrected))
    variances = np.einsum("eii->ei", own)
    # The first epoch's share differs with the datum. Only that difference is left of its errors.
    share = np.einsum("eii->ei", record.shift_covariance[:, point]) - variances
    share = np.where(np.isnan(share), variances, share)
    origins, covariance = np.full(places.shape, np.nan), np.zeros(own.shape)
    each = [origin_weights(known[:, axis], sound, chosen, parts) for axis in range(3)]
    axes = np.flatnonzero(known.any(0))
    for by_axis in zip(*(each[axis] for axis in axes), strict=True):
        rows, weights = by_axis[0][0], np.zeros(places.shape)
        weights[:, axes] = np.column_stack([own_weights for _, own_weights in by_axis])
        used = np.flatnonzero(weights.any(1))
        own_weights, sizes = weights[used], np.abs(weights[used])
        origin = (own_weights * np.nan_to_num(places[used])).sum(0)
        origins[np.ix_(rows, axes)] = origin[None, axes]
        usual = (sizes * share[used]).sum(0) / np.maximum(sizes.sum(0), 1.0)
        itself = 1 - weights[rows, :, None] - weights[rows, None]
        shared = np.einsum("ei,eij,ej->ij", own_weights, own[used], own_weights)
        datum = np.abs(share[rows] - usual[None]) * (weights[rows] == 0)
        covariance[rows] = itself * own[rows] + shared[None] + datum[..., None] * np.eye(3)[None]
        if (own_weights >= 0).all():
            found.origin[point], found.since[point] = origins[rows.argmax()], used[0]
    if parts.any():
        found.offsets[point] = origins - found.origin[None, point]
    usual = max(variances.sum(1).max(), np.finfo(float).eps)
    compared = known & ~(
        (np.einsum("eii->ei", covariance) <= _ROUNDING * usual) & (variances > _ROUNDING * usual)
    )
    scale = np.full(
        len(places),
        max(usual, np.nanmedian(np.einsum("pii->p", np.nan_to_num(record.covariance[-1])))),
    )
    test = point_forms(places - origins, covariance, compared, scale)
    found.forms[:, point], found.ranks[:, point] = test
    found.covariance[:, point] = np.where(
        compared[:, :, None] & compared[:, None], covariance, np.nan
    )
