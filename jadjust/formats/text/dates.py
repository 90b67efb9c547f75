"""Dates and times as people and loggers write them. An ambiguous one is refused, never guessed."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta, timezone

from jadjust.errors import InputError
from jadjust.formats.text.values import quote
from jadjust.network.model.times import seconds
from jadjust.network.model.zones import from_clock, zone_named

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[t_, ]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?\s*"
    r"(?:z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_DATE = re.compile(
    r"(\d{1,4}|[a-z]+)(?:st|nd|rd|th)?[-/., ]+"
    r"(\d{1,2}|[a-z]+)(?:st|nd|rd|th)?[-/., ]+(\d{1,4})\.?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)(\d\d)?z?)?")
_NUMBER = re.compile(r"\d{1,15}([.,]\d+)?")
_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:[Tt_ -]?(\d\d)[-:.]?(\d\d)(?:[-:.]?(\d\d))?)?(?!\d)"
)
_IN_DESCRIPTION = re.compile(r"^[ \t]*(?:date|time)[ \t]*[=:](.*)", re.MULTILINE | re.IGNORECASE)
# A looser form, which other words may follow.
_LEADING = re.compile(r"(\d{4})([-./])(\d\d?)\2(\d\d?)(?:[T. ](\d\d?)[.:](\d\d?)(?:[.:](\d\d?))?)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_WITH_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])")
_SPREADSHEET_DAYS_TO_1970 = 25569
_FIRST_DAY, _LAST_DAY = 20_000, 80_000  # of a spreadsheet: 1954 and 2119


class Dates:
    """How one file orders day and month, learnt from all its dates together."""

    def __init__(
        self, texts: Iterable[str], order: str | None = None, zone: str | None = None
    ) -> None:
        if order not in (None, *ORDERS):
            raise InputError(f"the order of a date is one of {', '.join(ORDERS)}, not {order!r}")
        self.order, self._asked = order, order is not None
        self._zone = zone_named(zone)
        texts = [_plain(text) for text in texts]
        self._counts_seconds = any(
            len(text) == 10 and text.isdigit() and not _WITH_HOUR.fullmatch(text) for text in texts
        )
        for text in () if order else texts:
            found = _DATE.fullmatch(_CLOCK.sub("", text))
            if found and len(found[3]) == 4 and found[1].isdigit() and found[2].isdigit():
                first, second = int(found[1]), int(found[2])
                if min(first, second) <= 12 < max(first, second) <= 31:
                    self.order = "dmy" if first > 12 else "mdy"
                    break

    def seconds(self, text: str) -> float:
        """Since 1970. In the hour that repeats when daylight saving ends, it is the first."""
        return self.readings(text)[0]

    def readings(self, text: str) -> tuple[float, float]:
        """The first and the last time that it may mean, which differ only in that hour."""
        try:
            clock = self._seconds(_plain(text))
            return (clock, clock) if states_zone(text) else from_clock(clock, self._zone)
        except InputError as error:
            raise InputError(f"the time {quote(text)} {error}") from None
        except (ValueError, OverflowError):
            order = f" in the order {self.order}" if self.order else ""
            raise InputError(
                f"the time {quote(text)} is no date{order}; write it like 2024-05-17 08:30"
            ) from None

    def _seconds(self, text: str) -> float:
        if _WITH_HOUR.fullmatch(text) and not self._counts_seconds:
            raise InputError(
                "may be a date with its hour, or Unix seconds; write it like 2024-05-17 08:00"
            )
        if (found := _COMPACT.fullmatch(text)) and text[:2] in ("19", "20") and len(text) != 10:
            return _of_numbers(found.groups())
        if _NUMBER.fullmatch(text):
            return _counted(float(text.replace(",", ".")))
        clock = _CLOCK.search(text)
        date = _DATE.fullmatch(text[: clock.start()] if clock else text)
        if date is None:
            raise ValueError(text)
        day = datetime(*self._calendar(*date.groups()))
        if clock is None:
            return seconds(day)
        hour, minute = int(clock[1]), int(clock[2])
        second = float((clock[3] or "0").replace(",", "."))
        if hour > (12 if clock[4] else 23 + (minute == 0)) or minute > 59 or second >= 61:
            raise ValueError(text)
        hour = hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour
        offset = timedelta(hours=int(clock[6] or 0), minutes=int(clock[7] or 0))
        zone = timezone(-offset if clock[5] == "-" else offset)
        return seconds(day.replace(tzinfo=zone)) + 3600 * hour + 60 * minute + second

    def _calendar(self, *parts: str) -> tuple[int, int, int]:
        first, second, third = parts
        order = self.order if self._asked or len(third) == 4 else None
        if first.isalpha():
            order = "mdy"
        elif len(first) == 4:
            order = "ymd"
        elif second.isalpha():
            order = "ymd" if order == "ymd" and len(third) < 4 else "dmy"
        elif len(third) == 4 and int(first) == int(second):
            order = "dmy"
        if order is None:
            doubt = "day and month" if len(third) == 4 else "day, month and year"
            raise InputError(
                f"leaves open which is {doubt}; give --date-order dmy or mdy "
                "(date_order= in Python), or write dates like 2024-05-17"
            )
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if month.isalpha():
            fits = [len(month) > 2 and name.startswith(month) for name in _MONTHS.split()]
            month = str(fits.index(True) + 1)
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        if len(year) not in (2, 4) or not 1800 <= century + int(year) < 2200:
            raise ValueError(year)
        return century + int(year), int(month), int(day)


def states_zone(text: str) -> bool:
    """Whether it is a time that no zone changes: it has an offset, or counts Unix seconds."""
    text = _plain(text)
    if _COMPACT.fullmatch(text) and text[:2] in ("19", "20") and len(text) != 10:
        return text.endswith("z")
    if _NUMBER.fullmatch(text):
        return not _FIRST_DAY <= float(text.replace(",", ".")) < _LAST_DAY
    clock = _CLOCK.search(text)
    return bool(clock and (clock[5] or re.search("z|utc|gmt", clock[0])))


def time_of_file(
    name: str, description: str, order: str | None = None, zone: str | None = None
) -> float:
    """From a line such as "date = 2024-05-17" in the description, else from the name, else NaN."""
    for text in map(str.strip, _IN_DESCRIPTION.findall(description)):
        # A bare number here may be a year, or a time of day such as 1930.
        if not _NUMBER.fullmatch(text) or _COMPACT.fullmatch(text):
            with suppress(InputError):
                return Dates([text], order, zone).seconds(text)
        if not math.isnan(time := _matched(_LEADING.match(text))):
            return from_clock(time, zone_named(zone))[0]
    return from_clock(_matched(_IN_NAME.search(name)), zone_named(zone))[0]


def _plain(text: str) -> str:
    return _WEEKDAY.sub("", text.strip().lower())


def _matched(found: re.Match[str] | None) -> float:
    try:
        return _of_numbers((found[1], *found.groups()[2:])) if found else math.nan
    except ValueError:
        return math.nan


def _of_numbers(parts: Iterable[str | None]) -> float:
    year, month, day, hour, minute, second = (int(part or 0) for part in parts)
    return seconds(datetime(year, month, day, hour, minute, second))


def _counted(number: float) -> float:
    """Decimal years, a spreadsheet's days, and Unix seconds or milliseconds lie far apart."""
    if 1900 <= number < 2200:
        return seconds(number)
    if _FIRST_DAY <= number < _LAST_DAY:
        return float(round((number - _SPREADSHEET_DAYS_TO_1970) * 86400))
    if 3e8 <= number < 5e9 or 3e11 <= number < 5e12:  # 1979 to 2128
        return number if number < 5e9 else number / 1000
    raise InputError("is a bare number; to number the epochs, name its column epoch")
