"""Reads Leica GSI into a field book."""

import re

from jadjust.errors import InputError
from jadjust.formats.gsi.levels import READINGS, RUNNING_LENGTH, LevelReader
from jadjust.formats.gsi.resections import Place, SetupBlock, resection_sights
from jadjust.formats.gsi.words import ANGLE_UNITS, FEET, WORD_START, Word, words_of
from jadjust.formats.text.records import Remarks, for_each_line, head
from jadjust.network.field.records import FieldBook, Sight, StoredPoint, face_of
from jadjust.network.field.selection import lines_named

_STATION_CODES = ("2", "21")
_MEASURED = {21, 22, 31, 32}
_USED = {11, 25, *_MEASURED, *READINGS, *range(81, 89)}
# These change no observation: the instrument and the time, corrections that the distance has
# already, remarks and attributes, and the statistics and sums of a level.
_INFORMATIVE = {12, 13, *range(16, 20), 51, 52, 53, 58, 59, *range(71, 80), 390, 391, 392}
_INFORMATIVE |= {*range(41, 50), 531, 532, 538, 560, 561, 562, *range(571, 575), *range(590, 596)}
_THOUSANDTH_FOOT = "1"
_FIRST_LINES = 5  # a title may stand above the first block


def is_gsi(text: str) -> bool:
    return any(WORD_START.match(line.removeprefix("*")) for line in head(text)[:_FIRST_LINES])


def parse_gsi(text: str, source: str, foot: float) -> FieldBook:
    """`foot` is the length of the foot, of which the format does not say which one it is."""
    closes = re.search(r"\s574[0-9.]{3}[+-]", text) is not None
    units = set(re.findall(r"\s3[12]\.[0-9.]{2}([0-9])[+-]", text))
    reader = _GsiReader(source, foot, closes, all_feet=bool(units) and units <= FEET.keys())
    for_each_line(text, source, reader.read)
    book = reader.book
    book.notes += reader.remarks.notes()
    book.resections = resection_sights(book.sights, reader.blocks, reader.places, reader.with_place)
    if book.resections:
        book.notes.append(
            f"{lines_named(one.line for one in book.resections.values())}: taken as the sights of "
            "a resection, from the station of the setup that follows them"
        )
    return book


def _is_setup(words: dict[int, Word]) -> bool:
    """A recording mask may add the instrument height to a sight, or to a target's coordinates."""
    if words.keys() & {22, 31, 32}:
        return False
    return bool(words.keys() & {84, 85, 86}) or (88 in words and not words.keys() & {81, 82})


class _GsiReader:
    def __init__(self, source: str, foot: float, closes: bool, all_feet: bool) -> None:
        self.all_feet = all_feet
        self.book, self.remarks, self.foot = FieldBook(source), Remarks(), foot
        self.level = LevelReader(self.book.level_lines, self.remarks, foot, closes)
        self.blocks: list[SetupBlock] = []
        self.places: dict[str, Place] = {}
        self.with_place: set[int] = set()
        self.station: str | None = None
        self.station_place: Place | None = None
        self.heights: dict[int, float | None] = {87: None, 88: None}
        self.setups, self.begun = 0, False

    def read(self, line: int, text: str) -> None:
        if text[0] == "#":
            return None
        if text[0] == "!" or not (self.begun or WORD_START.search(text)):
            return self.remarks.add(line, "this is no GSI block, and is not used")
        words, self.begun = words_of(text), True
        first = next(iter(words), None)
        if first == 41:
            return self._code(line, words)
        if first != 11 and not words.keys() & {*_USED}:
            return self.remarks.add(line, f"a block that begins with word {first} is not used")
        for index in sorted(words.keys() - _USED - _INFORMATIVE):
            self.remarks.add(line, f"word {index} is not used")
        self.book.in_feet |= any(words[k].is_feet for k in words.keys() & {31, 32, *READINGS})
        for index in words.keys() & self.heights.keys():
            if (height := self._length(words, index)) is not None:
                self.heights[index] = height
        self._block(line, words)

    def _block(self, line: int, words: dict[int, Word]) -> None:
        if words.keys() & READINGS.keys():
            self.level.reading(line, words)
        elif RUNNING_LENGTH in words:
            self.level.close_setup(line, words)
        elif _is_setup(words):
            self._setup_block(line, words)
        elif words.keys() & {21, 22, 31}:
            self._sight(line, words)
        elif 83 in words and 81 not in words and self.level.is_open:
            self.level.height(words)
        elif words.keys() & {81, 82, 83} and 11 in words:
            self._store(line, words, 81)
        elif 87 not in words:
            self.remarks.add(line, "the block holds no sight, reading or point, and is not used")

    def _length(self, words: dict[int, Word], index: int) -> float | None:
        return words[index].length(self.foot) if index in words else None

    def _place(self, words: dict[int, Word], first: int) -> Place | None:
        east, north = self._length(words, first), self._length(words, first + 1)
        return None if east is None or north is None else (east, north)

    def _store(self, line: int, words: dict[int, Word], first: int) -> None:
        east, north, height = (self._length(words, first + k) for k in range(3))
        if (east, north, height) != (None, None, None):
            self.book.stored.append(StoredPoint(words[11].text, north, east, height, line))
        if place := self._place(words, first):
            self.places.setdefault(words[11].text, place)

    def _code(self, line: int, words: dict[int, Word]) -> None:
        code = words[41].text
        if code.startswith("?"):
            self.level.open_line(line, code[-1])
        elif code in _STATION_CODES and 42 in words:
            if 43 in words and words[43].unit == "." and self.all_feet:
                words[43] = words[43]._replace(unit=_THOUSANDTH_FOOT)
                self.remarks.add(line, "the instrument height has no unit, and is taken as feet")
            if 43 in words:
                self.heights[88] = self._length(words, 43)
            self._set_up(words[42].text, None)
        else:
            self.remarks.add(line, f"the code {code} is not used; a station has the code 2 or 21")

    def _setup_block(self, line: int, words: dict[int, Word]) -> None:
        if 11 in words:
            self._store(line, words, 84)
            turn = words[25].angle() if 25 in words else None
            self._set_up(words[11].text, self._place(words, 84), turn)
        elif place := self._place(words, 84):
            self._move_to(place)

    def _set_up(self, station: str | None, place: Place | None, turn: float | None = None) -> None:
        self.station, self.station_place, self.setups = station, place, self.setups + 1
        if station:
            self.blocks.append(
                SetupBlock(station, place, self.heights[88], len(self.book.sights), turn)
            )

    def _move_to(self, place: Place) -> None:
        """Some masks give only the station's coordinates. Their point is the station."""
        if self.station is not None and self.station_place is None:
            self.station_place = place
        elif place != self.station_place:
            names = [name for name, own in self.places.items() if own == place]
            self._set_up(names[0] if len(names) == 1 else None, place)

    def _sight(self, line: int, words: dict[int, Word]) -> None:
        if 11 not in words:
            raise InputError("the sight has no word 11, which names its target")
        if place := self._place(words, 84):
            self._move_to(place)
        direction, zenith = (words[k].angle() if k in words else None for k in (21, 22))
        slope, level = (self._length(words, index) or None for index in (31, 32))
        if min(slope or 0, level or 0, zenith or 0) < 0:
            raise InputError(
                "a distance or the zenith angle is negative; is it a slope in percent?"
            )
        if 21 in words:
            self.book.angle_unit = ANGLE_UNITS.get(words[21].unit, "gon")
        if place := self._place(words, 81):
            self.places.setdefault(words[11].text, place)
            self.with_place.add(len(self.book.sights))
        measured = direction, zenith, slope, self.heights[88], self.heights[87]
        where = line, self.book.file, face_of(zenith), self.setups, self.setups
        self.book.sights.append(
            Sight(self.station, words[11].text, *measured, *where, horizontal_distance=level)
        )
