"""What a monitoring job is judged by. Unlike its settings, these may change from run to run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from jadjust.errors import InputError
from jadjust.network.model.times import DAY, Time, iso, seconds
from jadjust.network.model.zones import from_clock, zone_named
from jadjust.studies.arguments import between, whole
from jadjust.studies.monitoring.record import Record

FIRST = "first:"  # begins a baseline that is the mean of so many epochs
_DATE_ALONE = len("2024-05-17")
_First = TypeVar("_First")
_Second = TypeVar("_Second")


@dataclass(frozen=True)
class Limit:
    """Warning and alarm limits for `ja.epochs`. Where several match a name, the later ones win.

    Args:
        points: A name or a pattern such as "D*". A pair is named like "L1:R1", and a point's
            displacement along its axis like "D5:along".
        warning: The displacement from the baseline, in metres, above which there is a warning.
        alarm: The same for an alarm.
        warning_rate: The recent speed, in metres a day, above which there is a warning.
        alarm_rate: The same for an alarm.

    Raises:
        InputError: If a limit is not a positive number.

    Example:
        >>> import jadjust as ja
        >>> ja.Limit("D*", warning=0.005, alarm=0.010, alarm_rate=0.002).alarm
        0.01
    """

    points: str = "*"
    warning: float | None = None
    alarm: float | None = None
    warning_rate: float | None = None
    alarm_rate: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.points, str):
            raise InputError(f"a limit begins with a name or a pattern, not with {self.points!r}")
        for name in LIMIT_KEYS:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, between(f"the limit {name}", value, 0, math.inf))


LIMIT_KEYS = [one.name for one in fields(Limit)][1:]


@dataclass(frozen=True)
class MonitoringCriteria:
    """`ja.epochs` describes the fields. An epoch is given by its name, or by a time as text."""

    limits: list[Limit] = field(default_factory=list)
    baseline: str = ""
    resets: list[tuple[str, str]] = field(default_factory=list)  # a pattern, and an epoch
    retired: list[str] = field(default_factory=list)
    along: dict[str, tuple[float, ...]] = field(default_factory=dict)
    pairs: list[tuple[str, str]] = field(default_factory=list)
    recent: float | None = None
    annual: bool = False
    timezone: str | None = None

    def updated(
        self,
        *,
        limits: Limit | Iterable[Limit] | None = None,
        baseline: Time | int | tuple[Time, Time] | None = None,
        resets: Mapping[str, Time] | Iterable[tuple[str, Time]] | None = None,
        retired: Iterable[str] | None = None,
        along: Mapping[str, Sequence[float]] | None = None,
        pairs: Iterable[tuple[str, str]] | None = None,
        recent: float | None = None,
        annual: bool | None = None,
        timezone: str | None = None,
    ) -> "MonitoringCriteria":
        """What is given is checked, and replaces what was there. Resets are added to the old."""
        added = [(name, _text(when)) for name, when in _pairs("resets", resets or ())]
        return MonitoringCriteria(
            self.limits if limits is None else _limits(limits),
            self.baseline if baseline is None else _span(baseline),
            list(dict.fromkeys([*self.resets, *((str(name), when) for name, when in added)])),
            self.retired if retired is None else [str(name) for name in retired],
            self.along
            if along is None
            else {str(n): _unit(n, v) for n, v in _pairs("along", along)},
            self.pairs if pairs is None else [(str(a), str(b)) for a, b in _pairs("pairs", pairs)],
            self.recent if recent is None else between("recent", recent, 0, math.inf),
            self.annual if annual is None else bool(annual),
            timezone or self.timezone,
        )

    def limit(self, name: str) -> Limit:
        """All that holds for this name."""
        found = Limit(name)
        for one in self.limits:
            if matches(name, [one.points]):
                given = {k: v for k in LIMIT_KEYS if (v := getattr(one, k)) is not None}
                found = replace(found, **given)
        return found

    def from_on(self, record: Record, when: str) -> np.ndarray:
        """Which epochs are this one, or later."""
        return self._order(record, when, end=False) >= 0

    def baseline_span(self, record: Record) -> tuple[np.ndarray, int]:
        """The epochs that a chosen baseline may come from, and how many of them it takes."""
        if self.baseline.startswith(FIRST):
            return np.ones(len(record), bool), int(self.baseline.removeprefix(FIRST))
        first, dots, last = self.baseline.partition("..")
        if self.baseline in record.names or not (dots or len(first) == _DATE_ALONE):
            return self.from_on(record, self.baseline), 1
        inside = self.from_on(record, first) & (self._order(record, last or first, end=True) <= 0)
        return inside, len(record)

    def _order(self, record: Record, when: str, end: bool) -> np.ndarray:
        """Negative before that epoch or time, and positive after it. A date lasts all day."""
        if len(rows := np.flatnonzero(record.names == when)):
            if np.isnan(record.times).any():
                return np.arange(len(record)) - rows[0]
            return record.times - record.times[rows[0]]
        try:
            clock = seconds(when) + (DAY - 1e-3) * (end and len(when) == _DATE_ALONE)
        except InputError:
            raise InputError(
                f"{when!r} is neither the name of an epoch nor a time such as 2024-05-17T08:00"
            ) from None
        if np.isnan(record.times).all():
            raise InputError(f"the epochs have no times, so give an epoch's name for {when!r}")
        stated = when[_DATE_ALONE:].strip("T 0123456789:.")
        return record.times - (clock if stated else from_clock(clock, zone_named(self.timezone))[0])


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _limits(given: Limit | Iterable[Limit]) -> list[Limit]:
    found = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, Limit) for one in found):
        raise InputError('limits takes a list such as [ja.Limit("D*", warning=0.005, alarm=0.01)]')
    return found


def _text(when: Time) -> str:
    return when if isinstance(when, str) else str(iso(seconds(when)))


def _span(baseline: Time | int | tuple[Time, Time]) -> str:
    if isinstance(baseline, tuple | list):
        ((first, last),) = _pairs("baseline", [baseline])
        return f"{_text(first)}..{_text(last)}"
    if isinstance(baseline, str) and baseline.startswith(FIRST):
        count = baseline.removeprefix(FIRST)
        return f"{FIRST}{whole('the N of first:N', int(count) if count.isdecimal() else count, 1)}"
    if isinstance(baseline, Integral):
        return f"{FIRST}{whole('a number of baseline epochs', baseline, 1)}"
    return "" if baseline == "first" else _text(baseline)


def _pairs(
    what: str, given: Mapping[_First, _Second] | Iterable[tuple[_First, _Second]]
) -> list[tuple[_First, _Second]]:
    try:
        items = list(given.items() if isinstance(given, Mapping) else given)
        if not any(isinstance(item, str) for item in items):
            return [(first, second) for first, second in items]
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} takes pairs of two values, not {given!r}")


def _unit(name: object, vector: object) -> tuple[float, ...]:
    parts = list(vector) if isinstance(vector, Iterable) else []
    if len(parts) in (2, 3) and all(isinstance(part, Real) for part in parts):
        length = math.hypot(*parts)
        if 0 < length < math.inf:
            return tuple(float(part) / length for part in [*parts, 0.0][:3])
    raise InputError(f"the axis of {name} needs dx, dy and perhaps dz, not all 0; not {vector!r}")
