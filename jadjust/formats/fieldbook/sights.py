"""The rows of a total station's field book."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from statistics import median

from jadjust.errors import InputError
from jadjust.formats.csv.observations import KEPT_UNITS, azimuth, length, quantity
from jadjust.formats.csv.table import CsvRow, CsvTable, squeezed
from jadjust.formats.fieldbook.sigmas import book_sigma
from jadjust.formats.fieldbook.turning import in_first_face, with_angles
from jadjust.formats.text.values import quote
from jadjust.network.field.records import FieldBook, Sight, face_of

_FACES = {
    **dict.fromkeys(["1", "i", "f1", "fi", "face1", "facei", "l", "fl", "left", "d", "direct"], 1),
    **dict.fromkeys(["2", "ii", "f2", "fii", "face2", "faceii", "r", "fr", "right", "reverse"], 2),
}
_ANGLES = {"hz": "direction", "angle": "angle", "azimuth": "azimuth", "v": "zenith"}
_LENGTHS = {"sd": "slope_distance", "hd": "horizontal_distance", "dh": "height_difference"}
_SECOND_FACE = {"hz2": "hz", "v2": "v", "sd2": "sd"}
# What people write for "as above", and for "not measured".
_DITTO, _NONE = ('"', "″", "〃", "''"), ("-", "--", "–", "—", "?")
# If the median vertical angle is this near the circle's zero, that zero is the horizon.
_FROM_HORIZON = math.radians(20)
# Nine in ten sights are seldom within so many gon or degrees of the other unit's horizon.
_NEAR_HORIZON, _MOST = 4.0, 0.9
_TIME_OF_DAY = re.compile(r"[T\s][0-9]{1,2}:[0-9]{2}.*|(?<=^[0-9]{5})[.,][0-9]+$")


class SightRows:
    """Adds the sights of tables to a book. An empty station or height is that of the rows above."""

    def __init__(self, book: FieldBook, angle_unit: str | None) -> None:
        self._book, self._angle_unit, self._units = book, angle_unit, Counter[str]()
        self._above: dict[str, str] = {}  # the cells that hold until they change
        self._height: float | None = None
        self._target_heights: dict[str, float | None] = {}
        self._setups = 0
        self._sets: dict[tuple[int, str | None, str | None], int] = {}

    def add(self, table: CsvTable) -> None:
        with table.at(table.line):
            _check_whole_angles(table)
            first, meaning = len(self._book.sights), self._meanings(table)
        _share_units(table, meaning)
        written: dict[str, str] = {}
        for row in table.rows:
            cells = {k: written.get(k, "-") if c in _DITTO else c for k, c in row.cells.items()}
            written |= cells
            cells = {k: cell for k, cell in cells.items() if cell not in _NONE}
            with table.at(row.line):
                self._set_up(table, CsvRow(row.line, cells))
                for own in _each_face({meaning.get(k, k): c for k, c in cells.items()}):
                    self._add_sight(table, CsvRow(row.line, own))
        if self._units:
            self._book.angle_unit = KEPT_UNITS.get(self._units.most_common(1)[0][0], "gon")
        sights, notes = self._from_zenith(table, self._book.sights[first:]), self._book.notes
        self._book.sights[first:] = in_first_face(with_angles(sights, table, notes), notes)
        self._note_other_unit(table, sights)

    def _note_other_unit(self, table: CsvTable, sights: list[Sight]) -> None:
        """In one face, only the zenith angles can show that the unit is wrong."""
        angles = [abs(math.remainder(s.zenith, math.tau)) for s in sights if s.zenith is not None]
        in_gon = self._book.angle_unit == "gon"
        half, horizon, other = (200, 90, "degrees") if in_gon else (180, 100, "gon")
        near = sum(abs(angle * half / math.pi - horizon) < _NEAR_HORIZON for angle in angles)
        if len(angles) > 2 and near >= _MOST * len(angles):
            self._book.notes.append(
                f"line {table.line}: the zenith angles lie around {horizon}, as those of level "
                f"sights do in {other}; check the unit of the angles"
            )

    def _meanings(self, table: CsvTable) -> dict[str, str]:
        """The columns whose meaning depends on the others."""
        columns, meaning, notes = table.units.keys(), {}, self._book.notes
        if "distance" in columns:
            if columns >= {"sd", "hd"}:
                raise InputError("there are three distances")
            slope = "sd" not in columns and bool(columns & {"v", "hd"})
            meaning["distance"] = "sd" if slope else "hd"
            notes.append(
                f"line {table.line}: the distances are taken as "
                f"{'slope' if slope else 'horizontal'} ones; name the column SD or HD to say which"
            )
        if "sigma_distance" in columns:
            own = meaning.get("distance", "sd" if "sd" in columns else "hd")
            meaning["sigma_distance"] = f"sigma_{own}"
        # Only a whole set shows whether its readings are angles, so they begin as directions.
        if "angle" in columns and "hz" not in columns:
            meaning |= {"angle": "hz", "sigma_angle": "sigma_hz"}
        measured = columns & {*_ANGLES, *_LENGTHS, "distance"}
        if columns & {"sigma", "stdev"} and len(measured) > 1:
            raise InputError(
                "the sigma may be that of any column; name it after its own, as in sigma_hz or "
                "sigma_sd"
            )
        return meaning

    def _set_up(self, table: CsvTable, row: CsvRow) -> None:
        """A setup begins with another station, label, day or instrument height."""
        cells, above, height = dict(row.cells), self._above, length(table, row, "hi")
        if "date" in cells:
            cells["date"] = _TIME_OF_DAY.sub("", cells["date"])
        if "station" not in cells | above:
            raise InputError("the cell under station is empty")
        labels = ("station", "setup", "date", "epoch")
        moved = any(cells.get(k, above.get(k)) != above.get(k) for k in labels)
        if moved or (None not in (height, self._height) and height != self._height):
            kept = {k: cell for k, cell in above.items() if k in ("station", "date", "epoch")}
            self._above = kept if moved else above
            self._setups, self._height, self._target_heights = self._setups + 1, None, {}
        self._height = self._height if height is None else height
        held = (*labels, "set", "round", "backsight", "face")
        self._above |= {name: cells[name] for name in held if name in cells}

    def _add_sight(self, table: CsvTable, row: CsvRow) -> None:
        above, values, sigmas = self._above, {}, {}
        for column, name in (_ANGLES | _LENGTHS).items():
            if column in row.cells:
                values[name], unit = self._value(table, row, column)
                if own := [c for c in (f"sigma_{column}", "sigma", "stdev") if c in row.cells]:
                    distance = values[name] if column in ("sd", "hd") else None
                    sigmas[name] = book_sigma(table, row, own[0], unit, distance, self._book.notes)
        if not values:
            if "target" in row.cells:
                self._book.notes.append(f"line {row.line}: the row has no reading")
            return
        only_angles = "backsight" in table.columns and "hz" not in table.columns
        turned = "angle" in values or (only_angles and "direction" in values)
        if turned and "backsight" not in above:
            raise InputError("the angle has no backsight")
        _check_slope(values)
        target, zenith = self._target(row, values), values.get("zenith")
        if (height := length(table, row, "ht")) is not None:
            self._target_heights[target] = height
        # The zenith angle tells the face better than a cell of an earlier row.
        written = row.cells.get("face", above.get("face") if zenith is None else None)
        distances = [values.get(name) or None for name in ("slope_distance", "horizontal_distance")]
        # The circle may be set anew on each backsight, unless the angles have their own column.
        zero = None if {"hz", "angle"} <= set(table.columns) else above.get("backsight")
        own_set = self._setups, above.get("set"), zero
        self._book.sights.append(
            Sight(
                *(above["station"], target, values.get("direction"), zenith, distances[0]),
                *(self._height, self._target_heights.get(target), row.line, table.source),
                face=face_of(zenith, _face(written)),
                setup=self._setups,
                set=self._sets.setdefault(own_set, len(self._sets) + 1),
                round=above.get("round"),
                horizontal_distance=distances[1],
                height_difference=values.get("height_difference"),
                azimuth=values.get("azimuth"),
                backsight=above.get("backsight"),
                angle=values.get("angle"),
                sigmas=sigmas,
            )
        )

    def _target(self, row: CsvRow, values: dict[str, float]) -> str:
        """An empty one is that of the other face in the row above, or else the row's backsight."""
        cells, last = row.cells, self._book.sights[-1] if self._book.sights else None
        if "backsight" in cells and values.keys().isdisjoint(("direction", "angle")):
            if "station" in cells and "target" not in cells:
                return cells["backsight"]
            if "station" not in cells and cells.get("target", "") != cells["backsight"]:
                raise InputError(
                    f"the row has no angle, and may begin at {self._above['station']} or at "
                    f"{cells['backsight']}; write its station"
                )
        face = face_of(values.get("zenith"), _face(cells.get("face")))
        if "target" not in cells and last and (last.setup, last.face, face) == (self._setups, 1, 2):
            return last.target
        return row.need("target")

    def _value(self, table: CsvTable, row: CsvRow, column: str) -> tuple[float, str]:
        if column == "azimuth":
            value, unit = azimuth(table, row, column, self._angle_unit)
        else:
            value, unit = quantity(table, row, column, column in _ANGLES, self._angle_unit)
        text = quote(row.cells[column])
        if column in _ANGLES:
            self._units[unit] += 1
            if abs(value) > math.tau + 1e-9:
                raise InputError(f"{text} is more than a full circle in {unit}; check the unit")
        elif value < 0 and column != "dh":
            raise InputError(f"the distance {text} is negative")
        return value, unit

    def _from_zenith(self, table: CsvTable, sights: list[Sight]) -> list[Sight]:
        """With zenith angles in place of elevation angles, whose faces would be misjudged."""
        angles = [one.zenith for one in sights if one.zenith is not None]
        sizes = [abs(math.remainder(angle, math.pi)) for angle in angles]
        if not angles or (min(angles) >= 0 and median(sizes) > _FROM_HORIZON):
            return sights
        if median(sizes) > math.pi / 4:
            line = next(one.line for one in sights if (one.zenith or 0) < 0)
            raise InputError(f"{table.source}, line {line}: the zenith angle is negative")
        self._book.notes.append(
            f"line {table.line}: the vertical angles lie around 0, so they are taken as elevations"
        )
        turned = [
            one
            if one.zenith is None
            else one._replace(zenith=(math.pi / 2 - one.zenith) % math.tau)
            for one in sights
        ]
        return [one._replace(face=face_of(one.zenith) or one.face) for one in turned]


def with_own_circles(sights: list[Sight]) -> list[Sight]:
    """A round may have its circle turned. Only two shared targets let it join the earlier ones."""
    rounds: dict[tuple[int | None, str | None], set[str]] = {}
    for one in sights:
        rounds.setdefault((one.set, one.round), set()).add(one.target)
    seen: dict[int | None, set[str]] = {}
    sets, last = {}, max((one.set or 0 for one in sights), default=0)
    for (own, name), targets in rounds.items():
        if own in seen and len(targets & seen[own]) < 2:
            sets[own, name] = last = last + 1
        else:
            seen[own] = seen.get(own, set()) | targets
    return [one._replace(set=sets.get((one.set, one.round), one.set)) for one in sights]


def _check_whole_angles(table: CsvTable) -> None:
    """Minutes and seconds in columns of their own would be ignored."""
    for number, column in enumerate(table.columns):
        if column in _ANGLES and table.columns[number + 1 : number + 3] == [None, None]:
            cells = [row.cells[column] for row in table.rows if column in row.cells]
            if cells and all(map(str.isdigit, cells)):
                raise InputError(
                    f"the angles under {column} are whole numbers, and two unknown columns follow; "
                    "write each angle in one cell, as in 57-32-28.4, or remove those columns"
                )


def _check_slope(values: dict[str, float]) -> None:
    """SD is also short for a standard deviation. No blunder makes a distance half as long."""
    part = max(abs(values.get(name, 0.0)) for name in ("horizontal_distance", "height_difference"))
    if 0 < values.get("slope_distance", 0.0) < part / 2:
        raise InputError(
            "the slope distance is shorter than its horizontal or vertical part; if SD is a "
            "standard deviation, name the column sigma or stdev"
        )


def _face(text: str | None) -> int | None:
    if text is not None and squeezed(text) not in _FACES:
        raise InputError(f"the face {quote(text)} is not 1 or 2, I or II, or L or R")
    return None if text is None else _FACES[squeezed(text)]


def _share_units(table: CsvTable, meaning: dict[str, str]) -> None:
    """Let the unit of a heading also stand under what its column means."""
    for column, meant in (meaning | _SECOND_FACE).items():
        if table.units.get(column) and not table.units.get(meant):
            table.units[meant] = table.units[column]


def _each_face(cells: dict[str, str]) -> Iterator[dict[str, str]]:
    """A row may have both faces side by side."""
    if cells.keys().isdisjoint(_SECOND_FACE):
        yield cells
        return
    yield cells | {"face": "1"}
    common = {k: cell for k, cell in cells.items() if k not in _SECOND_FACE.values()}
    second = {first: cells[k] for k, first in _SECOND_FACE.items() if k in cells}
    yield common | second | {"face": "2"}
