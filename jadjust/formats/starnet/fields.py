"""The names, values, sigmas and heights in a STAR*NET record."""

import math
import re
from collections.abc import Sequence

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import Numbers
from jadjust.formats.starnet.modes import Modes
from jadjust.formats.text.values import from_quadrant, from_sexagesimal, plain_number, quote
from jadjust.frame import GON
from jadjust.network.field.instrument import ARCSECOND
from jadjust.network.field.records import UNUSED

SEXAGESIMAL = re.compile(r"([+-]?)([0-9]{1,3})-([0-9]{1,2})(?:-([0-9]{1,2}(?:\.[0-9]*)?))?")
SYMBOLS = ("&", "!", "*")
_ANGULAR = ("direction", "angle", "azimuth", "zenith")


class RecordFields:
    """The words after a record's code, which are taken one after another."""

    def __init__(self, words: Sequence[str], modes: Modes, planned: bool) -> None:
        self.modes, self._planned = modes, planned
        self.heights: tuple[float | None, float | None] = None, None
        self.packed = False  # whether an angle was written as DDD.MMSS
        self.words = list(words[:1])
        for word in words[1:]:
            self.words += word if set(word) <= set(SYMBOLS) else [word]
        if len(self.words) > 1 and self.words[-1].count("/") == 1:
            instrument, target = self.words.pop().split("/")
            self.heights = self.length(instrument), self.length(target)

    def take(self, what: str) -> str:
        if not self.words:
            raise InputError(f"the record lacks its {what}")
        return self.words.pop(0)

    def names(self, count: int) -> list[str]:
        """For an angle, the station comes first whatever the order of the file."""
        word, separator = self.take("point"), self.modes.separator
        names = word.split(separator) if count > 1 else [word]
        if len(names) != count or not all(names):
            raise InputError(f'{quote(word)} is not {count} names joined by "{separator}"')
        return [names[1], names[0], names[2]] if count == 3 and self.modes.station_second else names

    def length(self, word: str) -> float:
        return plain_number(word) * self.modes.unit * self.modes.multiplier

    def angle(self, word: str) -> float:
        if self.modes.gon:
            angle = plain_number(word) * GON
        elif found := SEXAGESIMAL.fullmatch(word):
            parts = float(found[2]), float(found[3]), float(found[4] or 0)
            angle = from_sexagesimal(*parts, quote(word)) * (-1 if found[1] == "-" else 1)
        else:
            self.packed |= not plain_number(word).is_integer()
            angle = Numbers((), ",", "point").quantity(word, "dd.mmss")
        if abs(angle) > math.tau + 1e-9:
            raise InputError(f"{quote(word)} is more than a full circle")
        return angle

    def azimuth(self, word: str) -> float:
        bearing = from_quadrant(word, self.angle)
        return self.angle(word) if bearing is None else bearing

    def values(self, names: Sequence[str]) -> dict[str, float | None]:
        """By the attribute of a sight. In a plan all are NaN, and "?" is one that is missing."""
        if self._planned and all(word in SYMBOLS for word in self.words):
            return dict.fromkeys(names, math.nan)
        words = {name: self.take(name.replace("_", " ")) for name in names}
        return {name: None if w == "?" else self._value(name, w) for name, w in words.items()}

    def _value(self, name: str, word: str) -> float:
        if name == "azimuth":
            return self.azimuth(word)
        if name in _ANGULAR:
            return self.angle(word) % math.tau
        if (length := self.length(word)) < 0 and name.endswith("distance"):
            raise InputError(f"the distance {quote(word)} is negative")
        return length

    def sigmas(self, names: Sequence[str]) -> dict[str, float]:
        """Of those values that do not take the default. Nothing may follow them."""
        if len(self.words) > len(names):
            layout = "3D" if self.modes.spatial else "2D"
            raise InputError(
                f"{quote(self.words[len(names)])} is one field too many for a {layout} record; "
                "put ' before a description, and .2D or .3D before records of the other layout"
            )
        pairs = zip(names, self.words, strict=False)
        return {name: self._sigma(name, word) for name, word in pairs if word != "&"}

    def _sigma(self, name: str, word: str) -> float:
        angular = name in _ANGULAR
        if word == "*":
            return UNUSED
        if word == "!":
            return self.modes.fixed_angle if angular else self.modes.fixed_length
        unit = 1e-3 * GON if self.modes.gon else ARCSECOND
        if (sigma := plain_number(word) * unit if angular else self.length(word)) <= 0:
            raise InputError(f"the sigma {quote(word)} must be positive; ! fixes a value")
        return sigma
