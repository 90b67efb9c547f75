"""The words of a GSI block. They are cut by position, since their data may hold spaces."""

import math
import re
from typing import NamedTuple

from jadjust.errors import InputError
from jadjust.formats.text.values import from_sexagesimal, plain_number, quote
from jadjust.frame import DEGREE, GON

WORD_START = re.compile(r"[0-9]{2}[0-9.]{4}[+-]")
_SHORT, _LONG = 15, 23  # the characters of a word in GSI-8 and in GSI-16
_METRES = {"0": 1e-3, ".": 1e-3, "6": 1e-4, "8": 1e-5}
FEET = {"1": 1e-3, "7": 1e-4}
_RADIANS = {"2": 1e-5 * GON, "3": 1e-5 * DEGREE, "5": 1e-4 * math.tau / 6400}
_PACKED = "4"
ANGLE_UNITS = {"2": "gon", "3": "deg", _PACKED: "dms", "5": "deg"}


class Word(NamedTuple):
    """`number` is its word index, and `data` has no sign.

    `whole` is false for a last word that lacks characters.
    """

    number: int
    unit: str
    sign: str
    data: str
    whole: bool

    @property
    def text(self) -> str:
        """A name or a code, without the zeros that pad it."""
        return self.data.strip().lstrip("0") or "0"

    @property
    def is_feet(self) -> bool:
        return self.unit in FEET

    def length(self, foot: float) -> float | None:
        if (count := self._count()) is None:
            return None
        # A number that was typed into a code block may have its own decimal point.
        return count * ((foot if self.is_feet else 1.0) if "." in self.data else self.step(foot))

    def step(self, foot: float) -> float:
        """The length that the last digit stands for."""
        if self.unit not in _METRES | FEET:
            raise InputError(f"word {self.number} is a length, but has the unit {self.unit}")
        return FEET[self.unit] * foot if self.is_feet else _METRES[self.unit]

    def angle(self) -> float | None:
        if (count := self._count()) is None:
            return None
        if self.unit not in ANGLE_UNITS or "." in self.data:
            raise InputError(f"word {self.number} is an angle, but has the unit {self.unit}")
        if self.unit == _PACKED:
            degrees, rest = divmod(abs(count), 100_000)
            size = from_sexagesimal(degrees, rest // 1000, rest % 1000 / 10, f"word {self.number}")
        else:
            size = abs(count) * _RADIANS[self.unit]
        if size > math.tau * (1 + 1e-12):
            raise InputError(f"word {self.number} is more than a full circle")
        return math.copysign(size, count)

    def _count(self) -> float | None:
        """None for dashes, which stand for no value."""
        if "-" in self.data and not self.data.strip("0-. ") or not self.data.strip():
            return None
        if not self.whole:
            raise InputError(f"word {self.number} is cut short; is the file incomplete?")
        if not re.fullmatch(r" *[0-9]*\.?[0-9]+", self.data):
            raise InputError(f"word {self.number} holds {quote(self.data)}, which is no number")
        return plain_number(self.sign + self.data.strip())


def words_of(line: str) -> dict[int, Word]:
    """By their index. The line has no spaces at its ends."""
    width, rest = (_LONG, line[1:]) if line[0] == "*" else (_SHORT, line)
    words: dict[int, Word] = {}
    while rest:
        own, rest = rest[:width], rest[width:]
        if not WORD_START.match(own) or rest[:1].strip():
            raise InputError(
                f"{quote(own + rest)} is no GSI word, which has {width} characters and a space "
                "after it; if the file was edited or saved anew, use the instrument's own"
            )
        # In a point's or a code's word the block number follows the index at once.
        digits = 3 if own[2].isdigit() and own[:2] not in ("11", "41") else 2
        word = Word(int(own[:digits]), own[5], own[6], own[7:], len(own) == width)
        if words.setdefault(word.number, word) is not word and word.number in (11, 21, 22, 31, 41):
            raise InputError(f"word {word.number} comes twice; is a line end missing?")
        rest = rest.lstrip()
    return words
