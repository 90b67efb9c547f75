"""What limits apply to: a point's displacement, its part along an axis, or a pair's distance."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from jadjust.errors import InputError, listing
from jadjust.network.model.times import DAY, YEAR
from jadjust.studies.monitoring.analysis.congruence import p_value
from jadjust.studies.monitoring.assessment import lines, origin
from jadjust.studies.monitoring.assessment.verdicts import Doubt, Judgement
from jadjust.studies.monitoring.criteria import LIMIT_KEYS, Limit, MonitoringCriteria, matches

LimitLevel = Literal["within", "warning", "alarm", "not-judged"]

_RECENT_DAYS, _RECENT_EPOCHS = 1.0, 3  # by default, a rate is that of whichever is more
_RESOLVED = 2.0  # sigmas; a smaller limit cannot be told from noise


class Gauge(NamedTuple):
    """A watched quantity in the last epoch, in metres and metres a day; None where unknown.

    Attributes:
        id: The point's name, or one like "D5:along" or "L1:R1".
        kind: "point" for the length of a displacement, "along" or "pair".
        value, sigma: The change since the baseline.
        rate, rate_sigma: How fast it has changed of late.
        rate_days: The time over which that is taken.
        warning, alarm, warning_rate, alarm_rate: Its limits.
        level: "within", "warning", "alarm" or "not-judged"; None if it has no limits.
        reason: Why it is at that level, unless it is within its limits.
    """

    id: str
    kind: str
    value: float | None
    sigma: float | None
    rate: float | None
    rate_sigma: float | None
    rate_days: float | None
    warning: float | None
    alarm: float | None
    warning_rate: float | None
    alarm_rate: float | None
    level: LimitLevel | None
    reason: str | None


class GaugeSeries(NamedTuple):
    """One watched quantity, with a row for each epoch and a column for each of its components."""

    id: str
    kind: str
    points: tuple[int, ...]
    values: np.ndarray
    covariance: np.ndarray  # a priori, of the values
    own: np.ndarray  # each epoch's own share of that


def check_names(criteria: MonitoringCriteria, names: list[str]) -> None:
    """A misspelt name must not leave a point without its limits."""
    ends = [name for pair in criteria.pairs for name in pair]
    if unknown := sorted(set(ends).difference(names)):
        raise InputError(f"a pair names {listing(unknown)}, which is no point that is compared")
    if same := [a for a, b in criteria.pairs if a == b]:
        raise InputError(f"a pair needs two points, but one names {same[0]} twice")
    along = [f"{name}:along" for name in names if matches(name, criteria.along)]
    gauges = [*names, *along, *map(":".join, criteria.pairs)]
    for what, patterns, known in (
        ("limit", [one.points for one in criteria.limits], gauges),
        ("axis", criteria.along, names),
        ("reset", [pattern for pattern, _ in criteria.resets], names),
        ("retirement", criteria.retired, names),
    ):
        if idle := [p for p in patterns if not any(matches(name, [p]) for name in known)]:
            raise InputError(f"the {what} for {idle[0]} matches none of {listing(known)}")
    for name in gauges if criteria.limits else ():
        own = criteria.limit(name)
        for low, high in (own.warning, own.alarm), (own.warning_rate, own.alarm_rate):
            if low and high and low > high:
                raise InputError(f"the warning limit of {name} lies above its alarm limit")


def point_series(found: Judgement, point: int) -> GaugeSeries:
    values, covariance = found.shifts.of(found.record, point), found.shifts.covariance[:, point]
    return GaugeSeries(
        found.names[point], "point", (point,), values, covariance, found.own_covariance(point)
    )


def derived_series(found: Judgement) -> Iterator[GaugeSeries]:
    """Along each point's axis, of which the last that matches holds; then each pair's."""
    for point, name in enumerate(found.names):
        if axes := [axis for key, axis in found.criteria.along.items() if matches(name, [key])]:
            used = np.flatnonzero(axes[-1])
            whole, axis = point_series(found, point), np.array(axes[-1])[used]
            blocks = (
                a[:, used[:, None], used] @ axis @ axis for a in (whole.covariance, whole.own)
            )
            values = (whole.values[:, used] @ axis)[:, None]
            yield GaugeSeries(
                f"{name}:along", "along", (point,), values, *(a[:, None, None] for a in blocks)
            )
    for first, second in found.criteria.pairs:
        yield _pair_series(found, first, second)


def _pair_series(found: Judgement, *ends: str) -> GaugeSeries:
    record, settings = found.record, found.settings
    a, b = points = tuple(map(found.names.index, ends))
    places = record.coordinates[:, points]
    for end, name in enumerate(ends):
        for axis, value in settings.fixed.get(name, {}).items():
            places[:, end, "xyz".index(axis)] = value
    line = places[:, 1] - places[:, 0]
    if not (axes := np.isfinite(line).any(0)).any():
        line[:], axes[:] = np.nan, True
    lengths = np.linalg.norm(line[:, axes], axis=1)
    along = np.nan_to_num(line) / np.where(lengths > 0, lengths, np.nan)[:, None]
    # Without the covariance of the ends, the sum of their sigmas is the most that it can be.
    blocks = (np.nan_to_num(found.own_covariance(point)) for point in points)
    first, second = (np.einsum("ei,eij,ej->e", along, q, along).clip(0) for q in blocks)
    own = (np.sqrt(first) + np.sqrt(second)) ** 2
    if list(ends) in settings.pairs:
        exact = record.pair_variances[:, settings.pairs.index(list(ends))]
        founded = record.founded[:, a] | record.founded[:, b]
        own = np.fmin(own, origin.own_errors(exact, founded, bool(settings.corrections)))
    values, variances = np.full((2, len(record)), np.nan)
    sound = found.sound & (found.doubts[:, points] != Doubt.OTHER_PRISM).all(1)
    parts = origin.segments(record, found.criteria, *ends)
    for rows, weights in origin.origin_weights(np.isfinite(lengths), sound, found.chosen, parts):
        used = weights != 0
        values[rows] = lengths[rows] - weights[used] @ lengths[used]
        variances[rows] = (1 - 2 * weights[rows]) * own[rows] + weights[used] ** 2 @ own[used]
    blocks = (
        array[:, None, None] for array in (np.where(np.isnan(values), np.nan, variances), own)
    )
    return GaugeSeries(":".join(ends), "pair", points, values[:, None], *blocks)


class _Reading(NamedTuple):
    """A size with its sigma, and whether it differs from 0 at the level alpha."""

    value: float
    sigma: float
    significant: bool


def gauge(found: Judgement, series: GaugeSeries, unread: str | None) -> Gauge:
    """`unread` is why nothing can be judged, if the last epoch is not in the record."""
    last, limit = len(found.record) - 1, found.criteria.limit(series.id)
    covariance = series.covariance[last] * found.level.factor[last]
    shift = _reading(series.values[last], covariance, found.level.dof[last], found.settings.alpha)
    doubts = found.doubts[last, series.points]
    doubted = [p for p, d in zip(series.points, doubts, strict=True) if Doubt.NONE < d < Doubt.HELD]
    why = unread or (found.reason(last, doubted[0]) if doubted else None)
    if why and not unread and series.kind == "pair":
        why = f"{found.names[doubted[0]]}: {why}"
    rate, days = (None, None) if why else _recent(found, series)
    level: LimitLevel | None = None
    watched = (doubts < Doubt.HELD).any() and (doubts != Doubt.RETIRED).all()
    if watched and any(getattr(limit, key) for key in LIMIT_KEYS):
        level, why = ("not-judged", why) if why else _level(limit, shift, rate)
    figures = (*(shift or (None, None))[:2], *(rate or (None, None))[:2], days)
    limits = (getattr(limit, key) if level else None for key in LIMIT_KEYS)
    return Gauge._make((series.id, series.kind, *figures, *limits, level, why if level else None))


def _reading(
    values: np.ndarray, covariance: np.ndarray, dof: float, alpha: float
) -> _Reading | None:
    """Of a vector, its length; of a single component, its signed value."""
    if not len(used := np.flatnonzero(np.isfinite(values) & np.isfinite(covariance.diagonal()))):
        return None
    vector, block = values[used], covariance[np.ix_(used, used)]
    length = float(np.linalg.norm(vector))
    variance = vector @ block @ vector / length**2 if length else block.diagonal().max()
    statistic = vector @ np.linalg.pinv(block, hermitian=True) @ vector / len(used)
    significant = bool(p_value(np.array(statistic), np.array(len(used)), np.array(dof)) < alpha)
    value = float(vector[0]) if len(values) == 1 else length
    return _Reading(value, math.sqrt(max(variance, 0.0)), significant)


def _recent(found: Judgement, series: GaugeSeries) -> tuple[_Reading | None, float | None]:
    """The slope of a line through the last epochs, in metres a day, and the days that they span."""
    times, level = found.record.times, found.level
    usable = np.isfinite(series.values).any(1) & np.isfinite(times)
    for point in series.points:
        usable &= found.usable(point) | (found.doubts[:, point] == Doubt.HELD) & found.sound
    # An epoch that is judged in spite of its weather has moved too far to be left out.
    usable |= found.moved[:, series.points].all(1) & np.isfinite(times)
    if not usable[-1]:
        return None, None
    rows, asked = np.flatnonzero(usable), found.criteria.recent
    inside = int((times[rows] >= times[-1] - DAY * (asked or _RECENT_DAYS)).sum())
    rows = rows[-max(inside, 2 if asked else _RECENT_EPOCHS) :]
    parts = origin.segments(found.record, found.criteria, *(found.names[p] for p in series.points))
    own = series.own[rows] * level.factor[rows, None, None]
    variances, width = np.einsum("eii->ei", own), series.values.shape[1]
    slopes, gains, dof = np.full(width, np.nan), np.zeros((len(rows), width)), level.dof[-1]
    widening = np.ones(width)
    for k in range(width):
        if (known := np.isfinite(series.values[rows, k])).sum() < 2:
            continue
        weights = lines.weights_for(variances[known, k], float(np.nanmean(variances)))
        some = rows[known]
        if line := lines.line(
            times[some] / YEAR, series.values[some, k], weights, dof, parts[some]
        ):
            slopes[k] = line.slope * DAY / YEAR
            gains[known, k], widening[k] = line.gains * DAY / YEAR, math.sqrt(line.widening)
    covariance = np.einsum("ei,eij,ej->ij", gains, np.nan_to_num(own), gains)
    plain, wide = (
        _reading(slopes, covariance * scale, dof, found.settings.alpha)
        for scale in (1.0, np.outer(widening, widening))
    )
    if not (plain and wide):
        return None, None
    # A point that speeds up fits no line, and that must not silence its alarm.
    return plain._replace(sigma=wide.sigma), float(times[rows[-1]] - times[rows[0]]) / DAY


def _level(
    limit: Limit, shift: _Reading | None, rate: _Reading | None
) -> tuple[LimitLevel, str | None]:
    """A limit is exceeded if the reading is above it, and is more than noise or clear of it."""
    unclear = None
    checks: list[tuple[LimitLevel, float | None, _Reading | None, str]] = [
        ("alarm", limit.alarm, shift, "mm"),
        ("alarm", limit.alarm_rate, rate, "mm a day"),
        ("warning", limit.warning, shift, "mm"),
        ("warning", limit.warning_rate, rate, "mm a day"),
    ]
    for level, most, reading, unit in checks:
        if most is None:
            continue
        named = f"the {level} limit of {1000 * most:g} {unit}"
        if reading is None:
            unclear = unclear or f"there is no figure to compare with {named}"
            continue
        resolved = most >= _RESOLVED * reading.sigma
        if abs(reading.value) > most and (reading.significant or (resolved and reading is shift)):
            return level, f"{1000 * abs(reading.value):.1f} {unit} is above {named}"
        if not resolved or abs(reading.value) > most:
            unclear = (
                unclear or f"with a sigma of {1000 * reading.sigma:.2g} {unit}, noise hides {named}"
            )
    return ("not-judged", unclear) if unclear else ("within", None)
