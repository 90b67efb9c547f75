"""The rows of a total station's field book."""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import median

from jadjust.errors import InputError
from jadjust.formats.csv.observations import KEPT_UNITS, azimuth, length, quantity, stated_sigma
from jadjust.formats.csv.table import CsvRow, CsvTable, squeezed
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


class SightRows:
    """Adds the sights of tables to a book. An empty station or height is that of the rows above."""

    def __init__(self, book: FieldBook, angle_unit: str | None) -> None:
        self._book, self._angle_unit, self._units = book, angle_unit, Counter[str]()
        self._above: dict[str, str] = {}  # the cells that hold until they change
        self._height: float | None = None
        self._target_heights: dict[str, float | None] = {}
        self._setups = 0
        self._sets: dict[tuple[int, str | None], int] = {}

    def add(self, table: CsvTable) -> None:
        first, meaning = len(self._book.sights), self._meanings(table)
        _share_units(table, meaning)
        for row in table.rows:
            cells = {k: c for k, c in row.cells.items() if c not in (*_DITTO, *_NONE)}
            with table.at(row.line):
                self._set_up(table, CsvRow(row.line, cells))
                for own in _each_face({meaning.get(k, k): c for k, c in cells.items()}):
                    self._add_sight(table, CsvRow(row.line, own))
        self._book.sights[first:] = self._from_zenith(table, self._book.sights[first:])
        if self._units:
            self._book.angle_unit = KEPT_UNITS.get(self._units.most_common(1)[0][0], "gon")

    def _meanings(self, table: CsvTable) -> dict[str, str]:
        """The columns whose meaning depends on the others."""
        columns, meaning, notes = table.units.keys(), {}, self._book.notes
        if "distance" in columns:
            if columns >= {"sd", "hd"}:
                raise InputError(f"{table.source}, line {table.line}: there are three distances")
            slope = "sd" not in columns and bool(columns & {"v", "hd"})
            meaning["distance"] = "sd" if slope else "hd"
            notes.append(
                f"line {table.line}: the distances are taken as "
                f"{'slope' if slope else 'horizontal'} ones; name the column SD or HD to say which"
            )
        if "sigma_distance" in columns:
            own = meaning.get("distance", "sd" if "sd" in columns else "hd")
            meaning["sigma_distance"] = f"sigma_{own}"
        # Readings of the backsight itself show that the others are not turned from it.
        pairs = ((row.cells.get("backsight"), row.cells.get("target", "")) for row in table.rows)
        turned = "backsight" in columns and not any(back == target for back, target in pairs)
        if turned and "hz" in columns and "angle" not in columns:
            meaning |= {"hz": "angle", "sigma_hz": "sigma_angle"}
            notes.append(f"line {table.line}: Hz is taken as the angle from the backsight")
        elif not turned and "angle" in columns and "hz" not in columns:
            meaning |= {"angle": "hz", "sigma_angle": "sigma_hz"}
        return meaning

    def _set_up(self, table: CsvTable, row: CsvRow) -> None:
        """A setup begins with another station, another label, or another instrument height."""
        cells, above, height = row.cells, self._above, length(table, row, "hi")
        if "station" not in cells | above:
            raise InputError("the cell under station is empty")
        moved = any(cells.get(k, above.get(k)) != above.get(k) for k in ("station", "setup"))
        if moved or (None not in (height, self._height) and height != self._height):
            self._above = {"station": above.get("station", "")} if moved else above
            self._setups, self._height, self._target_heights = self._setups + 1, None, {}
        self._height = self._height if height is None else height
        held = ("station", "setup", "set", "round", "backsight", "face")
        self._above |= {name: cells[name] for name in held if name in cells}

    def _add_sight(self, table: CsvTable, row: CsvRow) -> None:
        above, values, sigmas = self._above, {}, {}
        for column, name in (_ANGLES | _LENGTHS).items():
            if column in row.cells:
                values[name], unit = self._value(table, row, column)
                if f"sigma_{column}" in row.cells:
                    distance = values[name] if column in ("sd", "hd") else None
                    sigmas[name] = stated_sigma(table, row, f"sigma_{column}", unit, distance)
        if not values:
            if "target" in row.cells:
                self._book.notes.append(f"line {row.line}: the row has no reading")
            return
        if "angle" in values and "backsight" not in above:
            raise InputError("the angle has no backsight")
        target, zenith = row.need("target"), values.get("zenith")
        if (height := length(table, row, "ht")) is not None:
            self._target_heights[target] = height
        # The zenith angle tells the face better than a cell of an earlier row.
        written = row.cells.get("face", above.get("face") if zenith is None else None)
        distances = [values.get(name) or None for name in ("slope_distance", "horizontal_distance")]
        self._book.sights.append(
            Sight(
                *(above["station"], target, values.get("direction"), zenith, distances[0]),
                *(self._height, self._target_heights.get(target), row.line, table.source),
                face=face_of(zenith, _face(written)),
                setup=self._setups,
                set=self._sets.setdefault((self._setups, above.get("set")), len(self._sets) + 1),
                round=above.get("round"),
                horizontal_distance=distances[1],
                height_difference=values.get("height_difference"),
                azimuth=values.get("azimuth"),
                backsight=above["backsight"] if "angle" in values else None,
                angle=values.get("angle"),
                sigmas=sigmas,
            )
        )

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
