"""Times as seconds from 1970 in UTC, and NaN where unknown."""

import math
from datetime import UTC, date, datetime, timedelta

import numpy as np

from jadjust.errors import InputError

DAY = 86400.0
YEAR = 365.25 * DAY
_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
Time = date | np.datetime64 | str | float  # text is ISO 8601, and a number a decimal year


def seconds(time: Time) -> float:
    """A time without a zone is taken as UTC."""
    try:
        if isinstance(time, np.datetime64) and not np.isnat(time):
            return float((time - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        moment = datetime.fromisoformat(time) if isinstance(time, str) else time
        if isinstance(moment, datetime):
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _ORIGIN).total_seconds()
        if isinstance(moment, date):
            return seconds(datetime(moment.year, moment.month, moment.day))
        if not isinstance(moment, np.datetime64) and 1800 <= moment < 2200:
            begin, end = (seconds(date(int(moment) + k, 1, 1)) for k in (0, 1))
            return round(begin + float(moment % 1) * (end - begin), 3)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{time!r} is no time; give a date, text such as 2024-05-17, or a decimal year"
    )


def iso(time: float) -> str | None:
    """ISO 8601 text, or None for an unknown time."""
    if math.isnan(time):
        return None
    return (_ORIGIN + timedelta(seconds=time)).isoformat().replace("+00:00", "Z")
