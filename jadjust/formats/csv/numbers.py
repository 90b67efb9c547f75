"""Numbers and angles as people type them. An ambiguous one is refused, never guessed."""

import math
import re
from collections.abc import Iterable

from jadjust.errors import InputError
from jadjust.formats.text.values import MAX_MAGNITUDE, PLAIN_NUMBER, from_sexagesimal, quote
from jadjust.frame import DEGREE, FOOT, GON, US_SURVEY_FOOT

LENGTH_UNITS = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": FOOT, "usft": US_SURVEY_FOOT}
# For dms and dd.mmss this is the unit of the value once it is unpacked.
ANGLE_UNITS = {
    "gon": GON,
    "deg": DEGREE,
    "dms": DEGREE,
    "dd.mmss": DEGREE,
    "rad": 1.0,
    "cc": 1e-4 * GON,
    "mgon": 1e-3 * GON,
    "arcsec": DEGREE / 3600,
    "mrad": 1e-3,
}
UNITS = LENGTH_UNITS | ANGLE_UNITS
_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("foot", "feet", "ift"), "ft"),
    **dict.fromkeys(("sft", "ftus", "us ft", "us-ft", "us survey feet"), "usft"),
    **dict.fromkeys(("g", "gons", "grad", "grads"), "gon"),
    **dict.fromkeys(("°", "º", "degree", "degrees"), "deg"),
    **dict.fromkeys(('"', "″", "”", "''", "sec", "arcseconds"), "arcsec"),
    **dict.fromkeys(("ddd.mmss", "d.mmss", "d.ms"), "dd.mmss"),
    **dict.fromkeys(("radian", "radians"), "rad"),
}
_PPM = re.compile(r"(?:(.+?)\s*\+\s*)?([0-9]+[.,]?[0-9]*)\s*ppm", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([ '’.,])[0-9]{3}(\1[0-9]{3})*")
_WITH_UNIT = re.compile(r"(.*[0-9.,])\s*([a-zA-Z°º″”\"]+|'')")
_DMS = re.compile(
    r"([+-]?)\s*([0-9]{1,9})(?:\s*[-:°ºd]\s*|\s+)([0-9]{1,2})(?:\s*[-:'′’m]\s*|\s+)"
    r"([0-9]{1,2}(?:[.,][0-9]*)?)\s*(?:[\"″”s]|'')?"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_MARKS = {"point": ".", "comma": ","}


def unit_name(text: str) -> str:
    word = text.strip().lower()
    word = _SPELLINGS.get(word, word)
    if word not in UNITS:
        raise InputError(f"unknown unit {quote(text)}; use one of {', '.join(UNITS)}")
    return word


def split_unit(text: str) -> tuple[str, str | None]:
    """A cell such as "2 mm" or 57°32'28" as its number and its own unit, if it has one."""
    if PLAIN_NUMBER.fullmatch(text):
        return text, None
    text = text.translate(_TYPOGRAPHY)
    if _DMS.fullmatch(text):
        return text, "dms"
    found = _WITH_UNIT.fullmatch(text)
    return (found[1], unit_name(found[2])) if found else (text, None)


def split_ppm(text: str) -> tuple[str, float | None]:
    """A sigma such as "2mm+2ppm" as its constant part, and the share of the length, if any."""
    if not (found := _PPM.fullmatch(text)):
        return text, None
    return found[1] or "0", 1e-6 * float(found[2].replace(",", "."))


class Numbers:
    """How one file writes its numbers, learnt from all of them together."""

    def __init__(
        self, cells: Iterable[tuple[int, str]], delimiter: str, decimal: str | None
    ) -> None:
        if decimal is not None and decimal not in _MARKS:
            raise InputError(f'the decimal mark is "point" or "comma", not "{decimal}"')
        self.mark = _MARKS.get(decimal or "")
        self._grouping = decimal is not None
        self._evidence = "as you asked"
        for line, text in () if decimal else cells:
            # Once the mark is known, only a number with several marks has more to tell.
            if self.mark is None or text.count(".") + text.count(",") > 1:
                self._learn(line, text)
        # Where the delimiter implies the mark, a number such as 1.234 is taken by it.
        self._customary = {",": ".", ";": ","}.get(delimiter, ".")

    def _learn(self, line: int, text: str) -> None:
        digits = split_ppm(text)[0].translate(_TYPOGRAPHY).rstrip('mcgonradeskftui°" ')
        marks = re.findall("[.,]", digits)
        if not marks or (len(marks) == 1 and _GROUPED.fullmatch(digits)):
            return
        self._grouping |= len(marks) > 1
        if self.mark is None and digits[-1].isdigit():
            repeated = len(marks) > 1 and marks[0] == marks[-1]
            self.mark = _other(marks[-1]) if repeated else marks[-1]
            self._evidence = f"like {quote(text)} on line {line}"

    def number(self, text: str) -> float:
        mark = self.mark or self._customary
        plain = text if mark == "." and PLAIN_NUMBER.fullmatch(text) else self._plain(text, mark)
        if abs(value := float(plain)) >= MAX_MAGNITUDE:
            raise InputError(f"{quote(text)} is beyond the limit of {MAX_MAGNITUDE:g}")
        return value

    def _plain(self, text: str, mark: str) -> str:
        whole, _, fraction = text.translate(_TYPOGRAPHY).partition(mark)
        if grouped := _GROUPED.fullmatch(whole):
            if grouped[1] == _other(mark) and not self._grouping:
                raise InputError(
                    f"{quote(text)} may have a decimal mark or a thousands separator; write all "
                    "numbers alike, or give --decimal point or --decimal comma"
                )
            whole = whole.replace(grouped[1], "")
        if (
            _other(mark) in whole
            and PLAIN_NUMBER.fullmatch(whole.replace(",", "."))
            and not fraction
        ):
            raise InputError(
                f"{quote(text)} has the wrong decimal mark; this file uses "
                f'"{mark}", {self._evidence}'
            )
        plain = f"{whole}.{fraction}" if mark in text else whole
        if not PLAIN_NUMBER.fullmatch(plain):
            raise InputError(f"{quote(text)} is not a number")
        return plain

    def quantity(self, text: str, unit: str) -> float:
        """Metres or radians."""
        if unit not in ("dms", "dd.mmss"):
            return self.number(text) * UNITS[unit]
        if found := _DMS.fullmatch(text):
            sign = -1.0 if found[1] == "-" else 1.0
            degrees, minutes, seconds = (float(p.replace(",", ".")) for p in found.groups()[1:])
        else:
            packed = self.number(text)
            if unit == "dms" and packed != int(packed):
                raise InputError(
                    f"{quote(text)} is not written like 57-32-28.4; for decimal degrees use the "
                    "unit deg, and for 57.32284 the unit dd.mmss"
                )
            sign = math.copysign(1.0, packed)
            whole, digits = f"{abs(packed):.12f}".split(".")
            degrees, minutes, seconds = float(whole), float(digits[:2]), int(digits[2:]) / 1e8
        return sign * from_sexagesimal(degrees, minutes, seconds, quote(text))


def _other(mark: str) -> str:
    return "," if mark == "." else "."
