"""Reads a STAR*NET data file into a field book. It reduces nothing, and so takes any job."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from jadjust.errors import InputError
from jadjust.formats.starnet.fields import SEXAGESIMAL, SYMBOLS, RecordFields
from jadjust.formats.starnet.modes import Modes, with_option
from jadjust.formats.text.records import Remarks, for_each_line, head
from jadjust.formats.text.values import PLAIN_NUMBER, plain_number, quote
from jadjust.network.field.instrument import USUAL_SETUP
from jadjust.network.field.records import (
    UNUSED,
    FieldBook,
    HeightDifference,
    Sight,
    StoredPoint,
    face_of,
)

# The number of names in each record of a sight, and what follows them.
_SIGHTS = {
    "A": (3, "angle"),
    "M": (3, "angle distance vertical"),
    "SS": (3, "angle distance vertical"),
    "D": (2, "distance"),
    "V": (2, "vertical"),
    "DV": (2, "distance vertical"),
    "B": (2, "azimuth"),
    "BM": (2, "azimuth distance vertical"),
    "DN": (1, "direction"),
    "DM": (1, "direction distance vertical"),
    "T": (1, "angle distance vertical"),
}
_ON_THE_ELLIPSOID = ("G0", "G1", "G2", "G3", "G4", "P", "PH", "CH", "EH")
_CODES = {*_SIGHTS, *_ON_THE_ELLIPSOID, "C", "E", "L", "DB", "DE", "TB", "TE"}
# Two faces differ by seconds. A reading that misses the half circle by a degree is a blunder.
_OTHER_FACE = math.radians(1)
_REMARK = re.compile(r"#.*|(?<![^\s&!*0-9])['‘’].*", re.DOTALL)


def is_starnet(text: str) -> bool:
    """Whether most of the first records have one of its codes."""
    firsts = [re.split(r"[,;\s]", line)[0].upper() for line in without_remarks(text).split("\n")]
    known = [word in _CODES or bool(re.match(r"\.([23]D|[A-Z])", word)) for word in firsts]
    return 2 * sum(known) > len(known)


def without_remarks(text: str) -> str:
    """The first records of a file, without comments and descriptions."""
    return "\n".join(filter(None, (_REMARK.sub("", line).strip() for line in head(text))))


def parse_starnet(
    text: str, source: str, modes: Modes, planned: bool = False, only_sights: bool = False
) -> FieldBook:
    """`modes` are the project's. With `only_sights`, records on the ellipsoid are passed over."""
    if modes.spatial is None and any(map(_shows_3d, map(_words, text.split("\n")))):
        modes = replace(modes, spatial=True)
    reader = _StarnetReader(source, modes, planned, only_sights)
    for_each_line(text, source, reader.read)
    if reader.leg:
        raise InputError(f"{source}, line {reader.leg.line}: the traverse lacks its end, TE")
    reader.book.notes += reader.remarks.notes()
    return reader.book


def _words(line: str) -> list[str]:
    return _REMARK.sub("", line).split()


def _shows_3d(words: Sequence[str]) -> bool:
    """By a zenith angle, or by the heights of instrument and target."""
    code = words[0].upper() if words else ""
    if code not in _SIGHTS or len(words) < 3:
        return False
    zenith = "vertical" in _SIGHTS[code][1] and any(map(SEXAGESIMAL.fullmatch, words[4:5]))
    return code in ("V", "DV") or "/" in words[-1] or zenith


class _StarnetReader:
    """`leg` is a traverse's sight that waits for its target, and `behind` what it turns from."""

    def __init__(self, source: str, modes: Modes, planned: bool, only_sights: bool) -> None:
        self.book, self.remarks = FieldBook(source, "dms", every_reading=True), Remarks()
        self.usual = self.modes = modes
        self.planned, self.only_sights = planned, only_sights
        self.set_station: str | None = None
        self.sets = self.setups = 0
        self.directions: dict[tuple[int | None, str], float] = {}  # in face I, by set and target
        self.leg: Sight | None = None
        self.behind: str | float | None = None

    def read(self, line: int, text: str) -> None:
        if not (words := _words(text)):
            return
        code = words[0].upper()
        if code.startswith("."):
            if (modes := with_option(self.modes, self.usual, words)) is None:
                self.remarks.add(line, f"the option {code} changes nothing here")
            self.modes = modes or self.modes
        elif self.modes.reading and not (self.only_sights and code in _ON_THE_ELLIPSOID):
            _check_code(words[0])
            fields = RecordFields(words[1:], self.modes, self.planned)
            self._record(code, line, fields)
            self.book.angle_unit = "gon" if self.modes.gon else "dms"
            self.book.in_feet |= self.modes.unit * self.modes.multiplier != 1
            if fields.packed:
                self.remarks.add(line, "an angle such as 12.3456 is taken as 12-34-56")

    def _record(self, code: str, line: int, fields: RecordFields) -> None:
        if code in ("C", "E"):
            self._point(line, fields, code == "E")
        elif code == "L":
            self._level(line, fields)
        elif code in ("DB", "DE"):
            self.set_station = fields.take("station") if code == "DB" else None
            self.sets += code == "DB"
            fields.sigmas([])
        elif code == "TB":
            self._end_leg(None)
            self.behind = _name_or_azimuth(fields)
            fields.sigmas([])
        elif code == "TE":
            self._end_traverse(line, fields)
        else:
            self._sight(code, line, fields)

    def _point(self, line: int, fields: RecordFields, only_height: bool) -> None:
        name = fields.take("point")
        count = 1 if only_height else _coordinates_in(fields.words, self.modes)
        values = [fields.length(fields.take("coordinates")) for _ in range(count)]
        axes = ["east", "north"] if self.modes.east_first else ["north", "east"]
        axes = ["height"] if only_height else [*axes, "height"][:count]
        fixed = {axis for axis, word in zip(axes, fields.words, strict=False) if word == "!"}
        stated = {a: s for a, s in fields.sigmas(axes).items() if s != UNUSED}
        stated |= dict.fromkeys(fixed, 0.0)
        if len(fields.words) == 1 and stated and not only_height:
            self.remarks.add(line, f"a single sigma or ! is for {axes[0]} alone; the rest is free")
        own = dict(zip(axes, values, strict=True))
        north, east, height = map(own.get, ("north", "east", "height"))
        sigmas = stated.get("north"), stated.get("east"), stated.get("height")
        self.book.given.append(StoredPoint(name, north, east, height, line, sigmas))

    def _level(self, line: int, fields: RecordFields) -> None:
        start, end = fields.names(2)
        unmeasured = self.planned and len(fields.words) == 1
        dh = math.nan if unmeasured else fields.length(fields.take("height difference"))
        word = "0" if fields.words[:1] in ([s] for s in SYMBOLS) else fields.take("length")
        sigma = fields.sigmas(["dh"]).get("dh")
        if plain_number(word) < 0 or (not plain_number(word) and sigma is None):
            raise InputError("the length, or the number of turns, must be positive")
        if sigma is None and self.modes.by_turns != self.usual.by_turns:
            self.remarks.add(line, f"where it has no sigma of its own, a turn is {USUAL_SETUP:g} m")
        turns = round(plain_number(word)) if self.modes.by_turns else None
        length = None if self.modes.by_turns else fields.length(word)
        where = line, self.book.file, sigma, self.modes.instrument
        self.book.differences.append(HeightDifference(start, end, dh, length, turns, *where))

    def _sight(self, code: str, line: int, fields: RecordFields) -> None:
        count, layout = _SIGHTS[code]
        names = fields.names(count)
        one = self._measured(line, fields, self._attributes(layout))
        if code == "T":
            self._end_leg(names[0])
            self.leg = self._turned(one._replace(station=names[0]))
        elif count == 1:
            if self.set_station is None:
                raise InputError(f"{code} stands outside a set; begin one with DB and its station")
            one = one._replace(station=self.set_station, target=names[0], set=self.sets)
            self._add(self._with_face(one))
        else:
            backsight = names[1] if count == 3 else None
            one = one._replace(station=names[0], target=names[-1], backsight=backsight)
            self._add(one._replace(side_shot=code == "SS"))

    def _with_face(self, one: Sight) -> Sight:
        """Without a zenith angle, a reading opposite to its target's first is in the other face."""
        if one.direction is None:
            return one
        own = one.direction - math.pi * (one.face == 2)
        first = self.directions.setdefault((one.set, one.target), own)
        opposite = abs(math.remainder(own - first - math.pi, math.tau)) < _OTHER_FACE
        return one._replace(face=2) if one.face is None and opposite else one

    def _attributes(self, layout: str) -> list[str]:
        """Those of a sight that the fields stand for."""
        slope = self.modes.spatial and not self.modes.delta
        meant = {"distance": "slope_distance" if slope else "horizontal_distance"}
        meant["vertical"] = "zenith" if slope else "height_difference"
        names = [name for name in layout.split() if self.modes.spatial or name != "vertical"]
        if not names:
            raise InputError("a vertical observation needs the layout .3D")
        return [meant.get(name, name) for name in names]

    def _measured(self, line: int, fields: RecordFields, names: list[str]) -> Sight:
        own = fields.values(names)
        if self.modes.spatial is None and len(names) > 1 and fields.words[:1] not in _NO_NUMBER:
            raise InputError(
                f"{quote(fields.words[0])} may be a sigma or a vertical observation; give the "
                "project file too, or begin this one with .2D or .3D"
            )
        if self.modes.spatial is None and own.get("horizontal_distance"):
            self.remarks.add(line, "distances are taken as horizontal; .2D or .3D says which")
        return Sight(
            None,
            "",
            *(own.get("direction"), own.get("zenith"), own.get("slope_distance"), *fields.heights),
            *(line, self.book.file, face_of(own.get("zenith"))),
            horizontal_distance=own.get("horizontal_distance"),
            height_difference=own.get("height_difference"),
            azimuth=own.get("azimuth"),
            angle=own.get("angle"),
            sigmas=fields.sigmas(names),
            instrument=self.modes.instrument,
            refraction=self.modes.refraction,
            scale=self.modes.scale,
        )

    def _add(self, one: Sight) -> None:
        if one.azimuth is not None and one.slope_distance is one.horizontal_distance is None:
            return self.book.azimuths.append(one)
        last = self.book.sights[-1] if self.book.sights else None
        heights = {last.instrument_height, one.instrument_height} - {None} if last else set()
        self.setups += last is None or last.station != one.station or len(heights) > 1
        self.book.sights.append(one._replace(setup=self.setups))

    def _turned(self, one: Sight) -> Sight:
        """An angle from a fixed bearing is an azimuth."""
        if self.behind is None:
            raise InputError("the record stands outside a traverse; begin one with TB")
        if isinstance(self.behind, str):
            return one._replace(backsight=self.behind)
        return _as_azimuth(one, self.behind, 1)

    def _end_leg(self, target: str | None) -> None:
        if self.leg and target is None:
            raise InputError("the traverse before this one lacks its end, TE")
        if self.leg and target:
            self._add(self.leg._replace(target=target))
            self.behind, self.leg = self.leg.station, None

    def _end_traverse(self, line: int, fields: RecordFields) -> None:
        if self.leg is None:
            raise InputError("TE ends no traverse")
        self._end_leg(station := fields.take("station"))
        if fields.words:
            word, closing = fields.take("angle"), _name_or_azimuth(fields)
            fields.words.insert(0, word)
            one = self._measured(line, fields, ["angle"])._replace(station=station)
            if isinstance(closing, str):
                self._add(self._turned(one)._replace(target=closing))
            else:
                self._add(_as_azimuth(one, closing, -1)._replace(target=str(self.behind)))
        self.behind = None


_NO_NUMBER = ([], *([symbol] for symbol in SYMBOLS))


def _check_code(word: str) -> None:
    if word.upper() in _ON_THE_ELLIPSOID:
        raise InputError(
            f"the record {word} needs the ellipsoid, and jadjust works in a local frame; take "
            "such records out, or put them between .DATA OFF and .DATA ON"
        )
    if word.upper() not in _CODES:
        separated = re.search("[,;]", word)
        remedy = "separate the fields by spaces or tabs" if separated else "put # before a comment"
        raise InputError(f"the record {quote(word)} is not supported; {remedy}")


def _coordinates_in(words: Sequence[str], modes: Modes) -> int:
    """Only four fields with a number in third place need the layout to say what they are."""
    if len(words) < 3 or not PLAIN_NUMBER.fullmatch(words[2]):
        return 2
    return 2 if len(words) == 4 and not modes.spatial else 3


def _name_or_azimuth(fields: RecordFields) -> str | float:
    word = fields.take("point or bearing")
    inner = word[1:-1] if re.fullmatch("[NS].*[EW]", word, re.IGNORECASE) else word
    # Points have names such as 100.1 too, and such as 1-2 where another sign joins them.
    decimal = "." in inner and PLAIN_NUMBER.fullmatch(inner)
    is_name = inner == word and word.count("-") == 1 and fields.modes.separator != "-"
    is_angle = (SEXAGESIMAL.fullmatch(inner) and not is_name) or (
        decimal and (inner != word or fields.modes.gon)
    )
    return fields.azimuth(word) if is_angle else word


def _as_azimuth(one: Sight, bearing: float, sense: int) -> Sight:
    azimuth = None if one.angle is None else (bearing + sense * one.angle) % math.tau
    sigmas = {"azimuth" if name == "angle" else name: own for name, own in one.sigmas.items()}
    return one._replace(angle=None, azimuth=azimuth, sigmas=sigmas)
