"""Builds a Network from CSV tables."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from jadjust.errors import InputError
from jadjust.formats.csv.layouts import FORMAT, VERSION
from jadjust.formats.csv.numbers import ANGLE_UNITS, Numbers, unit_name
from jadjust.formats.csv.observations import correlated, length, observation
from jadjust.formats.csv.table import CsvRow, CsvTable, squeezed
from jadjust.formats.csv.unit_doubts import unit_doubts
from jadjust.formats.text.values import quote
from jadjust.frame import GON, Frame
from jadjust.network.field.instrument import Instrument
from jadjust.network.model.data import Point, adjust_what_is_observed, make_point
from jadjust.network.model.kinds import ANGULAR_KINDS
from jadjust.network.network import Network

_SETTINGS = [
    "format",
    "version",
    "description",
    "axes",
    "angles",
    "angle_unit",
    "sigma_apriori",
    "confidence",
    "sigmas",
]
_YES, _NO = ("yes", "true", "1", "fix", "fixed"), ("", "no", "false", "0", "-")
_COMPASS = {"n": ("north", 1), "s": ("north", -1), "e": ("east", 1), "w": ("east", -1)}
# A sigma of this many metres or gon was more likely meant as millimetres or cc.
DOUBTFUL_SIGMA = 0.5
_ASSUMED_AXES = "x is taken as north and y as east; --axes en, or ne, says which it is"


class CsvOptions(NamedTuple):
    """What a file may not say itself. `points` are the tables of a second file.

    `level` is the accuracy that the user gave for levelling.
    """

    points: Sequence[CsvTable]
    angle_unit: str | None
    axes: str | None
    decimal: str | None
    date_order: str | None = None
    gap: float | None = None
    timezone: str | None = None
    length_unit: str | None = None
    level: Instrument | None = None


class CsvReader:
    """Makes a network of tables, which may come from several files.

    It takes the settings at once, so that `angle_unit` is known before any observation is read.
    """

    def __init__(self, tables: Sequence[CsvTable], source: str, options: CsvOptions) -> None:
        self.tables, self.network = tables, Network(source=source)
        self.angle_unit = _angle_unit(options.angle_unit) if options.angle_unit else None
        self.axes = options.axes and Frame(options.axes.lower()).axes
        self.seen: set[str] = set()
        self.level = options.level
        for table in tables:
            table.length_unit = options.length_unit
        for table in self.named("settings"):
            for row in table.rows:
                with table.at(row.line):
                    self._set(row)

    @property
    def assumes_axes(self) -> bool:
        """Whether the points that were read have an x and a y of which nothing says more."""
        return not self.axes and any(p.x is not None for p in self.network.points.values())

    def named(self, layout: str) -> list[CsvTable]:
        return [table for table in self.tables if table.layout.name == layout]

    def read(self, planned: bool = False, alone: bool = True) -> Network:
        """Unless it stands `alone`, the network may get its observations from elsewhere."""
        network, points = self.network, self.named("points")
        self._read_points(points)
        numbered = self._read_observations(self.named("observations"), planned)
        if alone and not network.observations:
            raise InputError(
                f"{network.source}: there are no observations; name the file that has the columns "
                "kind, from, to and value, and give a file of points with --points"
            )
        network.correlated = correlated(self.named("correlations"), numbered, network.observations)
        if not any("adj" in table.units for table in points):
            adjust_what_is_observed(network, network.observations)
        for table in self.tables:
            origin = "" if table.source == network.source else f"{table.source}, "
            network.notes += [origin + note for note in table.notes]
        self._note_doubts()
        network.notes += unit_doubts(self.tables, network)
        return network

    def _set(self, row: CsvRow) -> None:
        network, text = self.network, row.cells.get("value", "")
        key = {squeezed(name): name for name in _SETTINGS}.get(squeezed(row.need("setting")))
        if key is None:
            raise InputError(
                f"unknown setting {quote(row.cells['setting'])}; use one of {', '.join(_SETTINGS)}"
            )
        if key in self.seen and key != "description":
            raise InputError(f"{key} is set twice")
        self.seen.add(key)
        if key == "description":
            network.description = f"{network.description}\n{text}".lstrip("\n")
        elif key == "format":
            _choice(key, text, (FORMAT,))
        elif key == "version" and _positive(key, text) > VERSION:
            raise InputError(f"the file is of version {text}; it needs a newer jadjust")
        elif key == "axes":
            self.axes = _agreed(key, self.axes, Frame(text.lower()).axes)
        elif key == "angle_unit":
            self.angle_unit = _agreed(key, self.angle_unit, _angle_unit(text))
        elif key == "angles":
            network.frame = Frame(clockwise=_choice(key, text, ("clockwise", "counterclockwise")))
        elif key == "sigmas":
            network.aposteriori = _choice(key, text, ("aposteriori", "apriori"))
        elif key == "sigma_apriori":
            network.sigma_apriori = _positive(key, text)
        elif key == "confidence":
            network.confidence = _positive(key, text)
            if network.confidence >= 1:
                raise InputError("confidence must lie between 0 and 1, such as 0.95")

    def _read_points(self, tables: list[CsvTable]) -> None:
        headings = {column for table in tables for column in table.units}
        by_compass = bool(headings & {"east", "north"})
        self.axes = self.axes or ("en" if by_compass else None)
        self.network.frame = replace(self.network.frame, axes=self.axes or "ne")
        for table in tables:
            columns = table.units.keys()
            with table.at(table.line):
                if by_compass and columns & {"x", "y"}:
                    raise InputError("give either x and y, or east and north, for all points")
                if not columns & {"fix", "adj"}:
                    raise InputError("add a column fix that lists each point's fixed axes, as xy")
            for row in table.rows:
                with table.at(row.line):
                    point = self._point(table, row)
                    if (earlier := self.network.points.setdefault(point.id, point)) != point:
                        raise InputError(
                            f"point {point.id} is given differently on line {earlier.line}; "
                            "keep one row"
                        )

    def _point(self, table: CsvTable, row: CsvRow) -> Point:
        x, y, z = (length(table, row, axis) for axis in "xyz")
        if table.units.keys() & {"east", "north"}:
            x, y = (
                None if (value := length(table, row, column)) is None else sign * value
                for column, sign in map(_COMPASS.__getitem__, self.network.frame.axes)
            )
        given = "".join(a for a, value in zip("xyz", (x, y, z), strict=True) if value is not None)
        fix, adj = row.cells.get("fix", ""), row.cells.get("adj", "")
        if fix.lower() in ("x", "y") and "adj" not in table.units:
            raise InputError(
                f'fix "{fix}" may be a tick or one axis; write xy, or add a column adj'
            )
        fix = (given or "xy") if fix.lower() in _YES else "" if fix.lower() in _NO else fix
        point = make_point(row.need("id"), x, y, z, fix, adj, row.line)
        if missing := [axis for axis in point.fixed if axis not in given]:
            raise InputError(f"point {point.id}: {missing[0]} is fixed, but has no value")
        return point

    def _read_observations(self, tables: list[CsvTable], planned: bool) -> dict[str, int]:
        """Returns the index of each observation that has a number."""
        if others := [table.source for table in tables if table.source != self.network.source]:
            raise InputError(
                f"{others[0]}: this file has observations; give it first, and the points second"
            )
        numbered: dict[str, int] = {}
        observations = self.network.observations
        for table in tables:
            with table.at(table.line):
                for word in filter(None, table.units.get("value", "").replace(",", "/").split("/")):
                    if (unit := unit_name(word)) in ANGLE_UNITS:
                        _agreed("the angle unit", self.angle_unit, unit)
            for row in table.rows:
                with table.at(row.line):
                    index, number = len(observations), row.cells.get("number")
                    if number and numbered.setdefault(number, index) != index:
                        raise InputError(f"two observations have the number {number}")
                    one = observation(table, row, self.angle_unit, planned, self.level)
                    observations.append(one)
        return numbered

    def _note_doubts(self) -> None:
        """Say where a default was taken that may not be what the user meant."""
        network, notes = self.network, self.network.notes
        if self.assumes_axes:
            note_assumed_axes(network)
        for one in network.observations:
            if one.sigma >= DOUBTFUL_SIGMA * (GON if one.kind in ANGULAR_KINDS else 1):
                notes.append(
                    f"line {one.line}: the sigma is very large; sigma is in the unit of the value, "
                    "and a column named stdev in mm, cc or arcseconds"
                )
                break
        rows = (row.cells for table in self.named("observations") for row in table.rows)
        if not self.level and any(cells.keys().isdisjoint(("sigma", "stdev")) for cells in rows):
            notes.append(
                f"the sigmas rest on a default accuracy: {Instrument().of_levelling()}; "
                "--instrument sets your own"
            )
        shared = (o for o in network.observations if o.kind == "direction" and o.setup is None)
        visited = set()
        for station, directions in groupby(shared, lambda one: one.points[0]):
            if station in visited:
                notes.append(
                    f"line {next(directions).line}: directions from {station} come again, and "
                    "share one orientation; if the instrument was set up anew, add a column setup"
                )
                break
            visited.add(station)


def note_assumed_axes(network: Network) -> None:
    """It matters only to angles, which the other choice would mirror."""
    turning = any(one.kind in ("direction", "angle", "azimuth") for one in network.observations)
    if turning and not any(note.endswith(_ASSUMED_AXES) for note in network.notes):
        network.notes.append(_ASSUMED_AXES)


def _angle_unit(text: str) -> str:
    if (unit := unit_name(text)) not in ANGLE_UNITS:
        raise InputError(f"{quote(text)} is no unit of angle; use gon, deg, dms, dd.mmss or rad")
    return unit


def _agreed(name: str, asked: str | None, written: str) -> str:
    if asked not in (None, written):
        raise InputError(f"the file gives {name} as {written}, which contradicts {asked}")
    return written


def _choice(name: str, text: str, choices: tuple[str, ...]) -> bool:
    """Whether it is the first."""
    if squeezed(text) not in map(squeezed, choices):
        raise InputError(f"{name} must be {' or '.join(choices)}, not {quote(text)}")
    return squeezed(text) == squeezed(choices[0])


def _positive(name: str, text: str) -> float:
    value = Numbers((), ",", "comma" if "," in text else "point").number(text)
    if value <= 0:
        raise InputError(f"{name} must be positive, not {quote(text)}")
    return value
