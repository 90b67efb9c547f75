"""Reads Sokkia SDR into a field book. Fields are cut by position, since they touch each other."""

import math
import re
from statistics import median

from jadjust.errors import InputError
from jadjust.formats.text.records import Remarks, for_each_line, head
from jadjust.formats.text.values import plain_number, quote
from jadjust.frame import DEGREE, GON, US_SURVEY_FOOT
from jadjust.network.field.records import FieldBook, Sight, StoredPoint, face_of

_HEADER = re.compile(r"00..SDR(33|2.)")
_RECORD = re.compile(r"[0-9]{2}[A-Za-z0-9 ]{2}")
_FRAME = re.compile(r"^(\x02|<STX>)|(\x03|<ETX>)[0-9 ]*$")
_ANGLES = {"1": ("deg", DEGREE), "2": ("gon", GON), "3": ("deg", math.tau / 6400)}
# The widths of a name and of a number.
_SDR33, _SDR2X = (16, 16), (4, 10)
_FIRST_LINES = 5
_NAME_AND_NUMBER = re.compile(r"\s.*[0-9]\.[0-9]{3}")
_COLUMNS = "fields have fixed columns, so use the file as the instrument wrote it"
_NOT_USED = {
    "04": "the collimation record 04 is not applied; the mean of both faces needs none",
    "11": "record 11, a keyed-in or computed azimuth, is no observation and is not used",
}
# Weather, and the header of a set of sights.
_INFORMATIVE = ("05", "12")


def is_sdr(text: str) -> bool:
    lines = [_FRAME.sub("", line) for line in head(text)[:_FIRST_LINES]]
    return any(_HEADER.match(line) or line.startswith(("09F1 ", "02TP ")) for line in lines)


def parse_sdr(text: str, source: str, foot: float) -> FieldBook:
    """`foot` is the length of the foot, unless the file says that it is the US survey foot."""
    reader = _SdrReader(source, foot)
    for_each_line(text, source, reader.read)
    reader.convert_elevations()
    reader.book.sets_may_be_rounds = not reader.has_reduced
    reader.book.notes += reader.remarks.notes()
    return reader.book


class _SdrReader:
    def __init__(self, source: str, foot: float) -> None:
        self.book, self.remarks, self.foot = FieldBook(source), Remarks(), foot
        self.options, self.widths = "", _SDR33
        self.station: str | None = None
        self.instrument_height: float | None = None
        self.target_height: float | None = None
        self.setups = self.sets = 0
        self.reduced = self.has_reduced = self.from_horizon = False
        self.elevations: list[int] = []

    def read(self, line: int, text: str) -> None:
        if not (text := _FRAME.sub("", text)):
            return
        if _HEADER.match(text):
            return self._header(text)
        kind = text[:2]
        if not self.options and not _RECORD.match(text):
            return self.remarks.add(line, "this stands above the header, and is not used")
        if not self.options:
            raise InputError("the header record 00, which gives the units, must come first")
        if not _RECORD.match(text.ljust(4)) or (kind != "13" and "\t" in text):
            raise InputError(f"{quote(text)} is no SDR record; {_COLUMNS}")
        readers = {"01": self._instrument, "02": self._setup, "03": self._target}
        readers |= {"06": self._scale, "07": self._orientation, "08": self._point}
        readers |= {"09": self._sight, "10": self._job, "13": self._note}
        if kind in readers:
            readers[kind](line, text)
        elif kind not in _INFORMATIVE:
            self.remarks.add(line, _NOT_USED.get(kind, f"record {kind} is not used"))

    def _header(self, text: str) -> None:
        self.options, self.widths = text[-6:], _SDR33 if text[7:9] == "33" else _SDR2X
        if not re.fullmatch(r"[123][123]..[12]1", self.options):
            raise InputError(
                f"the header ends in {quote(self.options)}, which are not the six digits of known "
                "units and of clockwise angles; export the job with such settings"
            )
        self.book.angle_unit = _ANGLES[self.options[0]][0]
        self.book.in_feet |= self.options[1] != "1"

    def _fields(self, text: str, names: int, numbers: int) -> tuple[list[str], list[float | None]]:
        name, number = self.widths
        first = 4 + names * name
        points = [text[4 + k * name :][:name].strip() for k in range(names)]
        cells = [text[first + k * number :][:number] for k in range(numbers)]
        if not all(points):
            raise InputError("a point has no name")
        if shifted := [point for point in points if _NAME_AND_NUMBER.search(point)]:
            raise InputError(f"{quote(shifted[0])} stands in the place of a name; {_COLUMNS}")
        try:
            return points, [plain_number(cell) if cell.strip() else None for cell in cells]
        except InputError as error:
            raise InputError(f"{error}; {_COLUMNS}") from None

    def _metres(self, value: float | None) -> float | None:
        size = {"1": 1.0, "2": self.foot, "3": US_SURVEY_FOOT}[self.options[1]]
        return None if value is None else size * value

    def _radians(self, value: float | None) -> float | None:
        if (
            value is not None
            and abs(value := value * _ANGLES[self.options[0]][1]) > math.tau + 1e-9
        ):
            raise InputError("an angle is more than a full circle in the unit of the header")
        return value

    def _instrument(self, line: int, text: str) -> None:
        self.from_horizon = text[50:51] == "2"
        constant = text[51 + 2 * self.widths[1] :][: self.widths[1]].strip()
        if re.fullmatch(r"-?[0-9]*\.?[0-9]+", constant) and float(constant):
            self.remarks.add(
                line,
                f"the prism constant of {float(constant):g} mm is not added; check that the "
                "distances have it already",
            )

    def _store(self, line: int, name: str, values: list[float | None]) -> None:
        north, east, height = map(self._metres, values)
        if self.options[4] == "2":
            north, east = east, north
        if values != [None] * 3:
            self.book.stored.append(StoredPoint(name, north, east, height, line))

    def _set_up(self, station: str, height: float | None) -> None:
        self.station, self.instrument_height, self.setups = station, height, self.setups + 1
        self._new_set()

    def _new_set(self) -> None:
        self.sets = (self.book.sights[-1].set or 0) + 1 if self.book.sights else 1

    def _setup(self, line: int, text: str) -> None:
        (name,), values = self._fields(text, 1, 4)
        self._store(line, name, values[:3])
        self._set_up(name, self._metres(values[3]))

    def _target(self, line: int, text: str) -> None:
        self.target_height = self._metres(self._fields(text, 0, 1)[1][0])

    def _scale(self, line: int, text: str) -> None:
        if (scale := self._fields(text, 0, 1)[1][0]) not in (None, 1):
            self.remarks.add(line, f"the scale factor {scale} is not applied to the distances")

    def _orientation(self, line: int, text: str) -> None:
        self._new_set()

    def _point(self, line: int, text: str) -> None:
        (name,), values = self._fields(text, 1, 3)
        self._store(line, name, values)

    def _job(self, line: int, text: str) -> None:
        if text[22:23] == "2":
            self.remarks.add(
                line,
                "the controller corrects distances for the air; they are taken as recorded, and "
                "--corrections scale estimates what is left",
            )

    def _note(self, line: int, text: str) -> None:
        if re.match(r"13DU.*US", text):
            self.foot = US_SURVEY_FOOT
        elif text[2:4] in ("F1", "F2"):
            self.remarks.add(line, "these are notes, not sights, and are not used")

    def _sight(self, line: int, text: str) -> None:
        (station, target), (slope, zenith, direction) = self._fields(text, 2, 3)
        if station != self.station:
            self.remarks.add(
                line, f"no record 02 sets up {station}, so it has no instrument height"
            )
            self._set_up(station, None)
        if (slope, zenith, direction) == (None, None, None):
            raise InputError(f"the sight has no reading; {_COLUMNS}")
        if (slope or 0) < 0:
            raise InputError("the distance is negative")
        heights = self.instrument_height, self.target_height
        if (reduced := text[2:4] == "MC") != self.reduced:
            self.reduced = reduced
            self._new_set()
        if reduced:
            heights, self.has_reduced = (0.0, 0.0), True
            self.remarks.add(line, "reduced sights (MC), which are taken to run from mark to mark")
        elif self.from_horizon and zenith is not None:
            self.elevations.append(len(self.book.sights))
        zenith = self._radians(zenith)
        measured = self._radians(direction), zenith, self._metres(slope or None), *heights
        face = face_of(zenith, {"F1": 1, "F2": 2}.get(text[2:4]))
        where = line, self.book.file, face, self.setups, self.sets
        self.book.sights.append(Sight(station, target, *measured, *where))

    def convert_elevations(self) -> None:
        """Some makers shift the columns of record 01, so the angles must bear its flag out."""
        sights = self.book.sights
        angles = [sights[k].zenith or 0.0 for k in self.elevations]
        if angles and median(abs(math.sin(angle)) for angle in angles) < math.sqrt(0.5):
            for k, angle in zip(self.elevations, angles, strict=True):
                zenith = (math.pi / 2 - angle) % math.tau
                sights[k] = sights[k]._replace(zenith=zenith, face=face_of(zenith))
        elif angles:
            self.remarks.add(
                sights[self.elevations[0]].line,
                "record 01 speaks of elevation angles, but these look like zenith angles, and are "
                "taken as such",
            )
