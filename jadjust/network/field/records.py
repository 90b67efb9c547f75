"""What a field file holds, as it was recorded, in metres and radians."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Literal, NamedTuple

from jadjust.network.model.faces import is_second_face

# As a stated sigma: the value was recorded, but is not to be used.
UNUSED = math.inf


class Sight(NamedTuple):
    """One pointing of a total station. What was not recorded is None.

    Attributes:
        station, target: The names of the two points.
        direction: The reading of the horizontal circle, clockwise. Face II is not turned.
        zenith: The angle down from the vertical. It is above π in face II.
        slope_distance: From the instrument to the target.
        instrument_height, target_height: Above the two marks.
        line, file: Where it stands, with lines counted from 1.
        face: 1 or 2, by the zenith angle or as the file says.
        setup: Counts the file's setups from 1. It is 0 before the first.
        set: Directions with the same number share an orientation.
        round: The name of its round, where the file gives one.
        horizontal_distance, height_difference, azimuth: Where these were recorded.
        backsight, angle: A point, and the angle clockwise from it to the target.
        sigmas: Those that the file states, by the name of the attribute. Infinity means that the
            value is not to be used.
        instrument: The name of the instrument whose accuracy holds.
        refraction: The coefficient that the file asks for.
        scale: What the file asks horizontal distances to be multiplied by.
        side_shot: Whether it is only to locate its target, and to move no other point.
    """

    station: str | None
    target: str
    direction: float | None = None
    zenith: float | None = None
    slope_distance: float | None = None
    instrument_height: float | None = None
    target_height: float | None = None
    line: int = 0
    file: str = ""
    face: int | None = None
    setup: int = 0
    set: int | None = None
    round: str | None = None
    horizontal_distance: float | None = None
    height_difference: float | None = None
    azimuth: float | None = None
    backsight: str | None = None
    angle: float | None = None
    sigmas: Mapping[str, float] = {}
    instrument: str | None = None
    refraction: float | None = None
    scale: float = 1.0
    side_shot: bool = False


def face_of(zenith: float | None, stated: int | None = None) -> int | None:
    """A zenith angle below π may be a reduced one of face II, but one above π is never face I."""
    if zenith is None or math.isnan(zenith):
        return stated
    return 2 if is_second_face(zenith) else stated or 1


class StaffReading(NamedTuple):
    """One reading of a level. `distance` is the length of the sight, if that was recorded."""

    point: str
    kind: Literal["back", "fore", "intermediate"]
    reading: float
    distance: float | None
    line: int


@dataclass
class LevelSetup:
    """The readings from one place of the level. Back and fore may each be read twice."""

    readings: list[StaffReading] = field(default_factory=list)

    def of(self, kind: str) -> list[StaffReading]:
        return [one for one in self.readings if one.kind == kind]

    @property
    def is_complete(self) -> bool:
        return bool(self.of("back") and self.of("fore"))

    def rise_to(self, readings: list[StaffReading]) -> float:
        """The height of their point above that of the backsight."""
        return fmean(one.reading for one in self.of("back")) - fmean(r.reading for r in readings)

    def length_to(self, readings: list[StaffReading]) -> float | None:
        """From the backsight to their point, by way of the level."""
        sides = [[r.distance for r in own if r.distance] for own in (self.of("back"), readings)]
        return sum(map(fmean, sides)) if all(sides) else None


@dataclass
class LevelLine:
    """Setups that follow each other. It begins on this `line` of its file."""

    line: int
    setups: list[LevelSetup] = field(default_factory=list)
    start_height: float | None = None


class HeightDifference(NamedTuple):
    """Levelled from `start` to `end`. `sigma` is one that the file states."""

    start: str
    end: str
    dh: float
    length: float | None
    setups: int | None
    line: int
    file: str
    sigma: float | None = None
    instrument: str | None = None


class StoredPoint(NamedTuple):
    """Coordinates in a field file. `sigmas` has an entry for each; 0 fixes it, and None frees."""

    name: str
    north: float | None
    east: float | None
    height: float | None
    line: int
    sigmas: tuple[float | None, float | None, float | None] = (None, None, None)


@dataclass
class FieldBook:
    """All that one file holds.

    Attributes:
        angle_unit: "gon", "deg" or "dms", for reports.
        resections: By its index, a sight as it was meant, which stands before its own setup.
        azimuths: Those that were not measured with a sight.
        stored: Coordinates that an instrument held, which may be dummies.
        given: Coordinates that the user entered as control or as start values.
        every_reading: Whether each reading is an observation, and no means are taken.
        sets_may_be_rounds: Whether the instrument may open a set for each round of one setup.
        in_feet: Whether the file's lengths were feet.
    """

    file: str
    angle_unit: str = "gon"
    sights: list[Sight] = field(default_factory=list)
    resections: dict[int, Sight] = field(default_factory=dict)
    azimuths: list[Sight] = field(default_factory=list)
    level_lines: list[LevelLine] = field(default_factory=list)
    differences: list[HeightDifference] = field(default_factory=list)
    stored: list[StoredPoint] = field(default_factory=list)
    given: list[StoredPoint] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    every_reading: bool = False
    sets_may_be_rounds: bool = False
    in_feet: bool = False
