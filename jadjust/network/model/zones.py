"""Time zones: what a clock shows, as seconds from 1970 in UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from jadjust.errors import InputError

_OFFSET = re.compile(r"(?:utc|gmt)?([-+])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_ORIGIN = datetime(1970, 1, 1)
# Clocks go back on a weekend night of these months, in either hemisphere.
_MONTHS, _SATURDAY, _SUNDAY, _LAST_HOUR = (3, 4, 10, 11), 5, 6, 3


def zone_named(name: str | None) -> tzinfo:
    """A name such as Europe/Prague, or an offset such as +01:00. None is UTC."""
    if not name or str(name).upper() in ("UTC", "Z"):
        return UTC
    if found := _OFFSET.fullmatch(str(name)):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"there is no time zone {name!r} here; give a name such as Europe/Prague, or an "
            "offset such as +01:00 (on Windows, names need: pip install tzdata)"
        ) from None


def from_clock(clock: float, zone: tzinfo) -> tuple[float, float]:
    """The first and the last time at which the zone's clocks show `clock`, read as if in UTC.

    They differ only in the hour that repeats when daylight saving ends.
    """
    if zone is UTC or clock != clock:
        return clock, clock
    moment = _ORIGIN + timedelta(seconds=clock)
    first, last = (
        clock - (zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds()
        for fold in (0, 1)
    )
    return first, max(first, last)


def may_repeat(clock: float) -> bool:
    """Whether clocks may show this time twice in some zone."""
    if clock != clock:
        return False
    moment = _ORIGIN + timedelta(seconds=clock)
    night = (moment.weekday(), moment.hour)
    return moment.month in _MONTHS and (_SATURDAY, 23) <= night <= (_SUNDAY, _LAST_HOUR)
