"""Reads the rows of an observation table, and the correlations between them."""

import math
import re
import sys
from collections.abc import Iterable

import numpy as np

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import ANGLE_UNITS, LENGTH_UNITS, split_ppm, split_unit, unit_name
from jadjust.formats.csv.table import CsvRow, CsvTable, squeezed
from jadjust.formats.text.values import MAX_CORRELATED, check_definite, from_quadrant, quote
from jadjust.network.field.instrument import Instrument
from jadjust.network.model.data import Correlated, Observation, omitted_heights
from jadjust.network.model.kinds import ANGULAR_KINDS, DISTANCE_KINDS, SHAPES

_KINDS = {squeezed(kind): kind for kind in SHAPES} | {
    "horizontaldistance": "distance",
    "slopedistance": "s-distance",
    "zenith": "z-angle",
    "zenithangle": "z-angle",
    "heightdifference": "dh",
}
# What `stdev` is in, as in gama-local, by the unit of the value.
_STDEV_UNITS = {"gon": "cc", **dict.fromkeys(("deg", "dms", "dd.mmss"), "arcsec")}
KEPT_UNITS = {"gon": "gon", "deg": "deg", "dms": "dms", "dd.mmss": "dms"}
_PER_KILOMETRE = re.compile(r"(.+?)\s*/\s*(?:√|sqrt)?\(?km\)?", re.IGNORECASE)
# Beside ppm, a bare constant of this size is millimetres, since no instrument is so bad in metres.
_MILLIMETRES_FROM = 0.1


def length(table: CsvTable, row: CsvRow, column: str) -> float | None:
    """Metres, or None for an empty cell."""
    if column not in row.cells:
        return None
    text, unit = split_unit(row.cells[column])
    unit = _checked(unit or _heading_unit(table, column, False) or _usual(table), False, column)
    return table.numbers.quantity(text, _which_foot(table, row, column, unit))


def _which_foot(table: CsvTable, row: CsvRow, column: str, unit: str) -> str:
    """Where the user has asked for the US survey foot, only "ift" is the international one."""
    if unit != "ft" or table.length_unit != "usft":
        return unit
    written = row.cells[column], row.cells.get("unit", ""), table.units.get(column, "")
    return unit if any("ift" in text.lower() for text in written) else "usft"


def _usual(table: CsvTable) -> str:
    return table.length_unit or "m"


def quantity(
    table: CsvTable, row: CsvRow, column: str, angular: bool, angle_unit: str | None
) -> tuple[float, str]:
    """Metres or radians, and the unit of the cell.

    `angle_unit` serves where neither the cell, the row nor the heading names one.
    """
    text, unit = _with_unit(table, row, column, "unit", angular)
    unit = unit or (angle_unit if angular else _usual(table))
    if unit is None:
        raise InputError(
            f"the angle {quote(text)} has no unit; give --angle-unit gon, deg, dms or dd.mmss "
            f"(angle_unit= in Python), or name it in the heading, as in {column} [gon]"
        )
    unit = _which_foot(table, row, column, unit)
    return math.nan if text == "?" else table.numbers.quantity(text, unit), unit


def azimuth(table: CsvTable, row: CsvRow, column: str, angle_unit: str | None) -> tuple[float, str]:
    """The same, for a cell that may hold a quadrant bearing."""
    units = []

    def angle_of(text: str) -> float:
        value, unit = quantity(
            table, CsvRow(0, row.cells | {column: text}), column, True, angle_unit
        )
        units.append(unit)
        return value

    bearing = from_quadrant(row.need(column), angle_of)
    return angle_of(row.cells[column]) if bearing is None else bearing, units[0]


def observation(
    table: CsvTable,
    row: CsvRow,
    angle_unit: str | None,
    planned: bool = False,
    level: Instrument | None = None,
) -> Observation:
    """`level` gives the sigma of a height difference that has only a length."""
    if "at" in row.cells:
        row = _from_its_station(row)
    cells = row.cells
    kind = _KINDS.get(squeezed(row.need("kind")))
    if kind is None:
        raise InputError(f"unknown kind {quote(cells['kind'])}; use one of {', '.join(SHAPES)}")
    ends = {1: ("from",), 2: ("from", "to"), 3: ("from", "bs", "to")}[len(SHAPES[kind])]
    for column in {"to", "bs"}.difference(ends).intersection(cells):
        raise InputError(f"a row of kind {kind} takes nothing under {column}")
    angular = kind in ANGULAR_KINDS
    if unmeasured := planned and "value" not in cells and len(ends) > 1:
        row = CsvRow(row.line, {**cells, "value": "?"})
    if kind == "azimuth":
        value, unit = azimuth(table, row, "value", angle_unit)
    else:
        value, unit = quantity(table, row, "value", angular, angle_unit)
    if math.isnan(value) and not unmeasured:
        raise InputError(f"{quote(cells['value'])} is not a number")
    if value < 0 and kind in DISTANCE_KINDS:
        raise InputError(f"the distance {quote(cells['value'])} is negative")
    if kind == "dh" and "length" in cells and cells.keys().isdisjoint(("sigma", "stdev")):
        sigma = (level or Instrument()).levelling_sigma(line_length(table, row), None)
    else:
        sigma = _sigma(table, row, unit, value if kind in DISTANCE_KINDS else None)
    return Observation(
        kind=kind,
        points=tuple([sys.intern(row.need(end)) for end in ends]),
        value=value,
        sigma=sigma,
        setup=_setup(cells.get("setup")) if kind == "direction" else None,
        from_dh=length(table, row, "from_dh") or 0.0,
        to_dh=length(table, row, "to_dh") or 0.0,
        extern=cells.get("extern"),
        unit=KEPT_UNITS.get(unit),
        group=cells.get("group"),
        line=row.line,
        omitted=omitted_heights("from_dh" not in cells, "to_dh" not in cells),
    )


def _from_its_station(row: CsvRow) -> CsvRow:
    """A row of At, From and To in the usual columns. Only an angle has all three."""
    cells = dict(row.cells)
    station = cells.pop("at")
    other = cells.pop("from", station)
    if other != station:
        cells["bs" if "to" in cells else "to"] = other
    return CsvRow(row.line, cells | {"from": station})


def line_length(table: CsvTable, row: CsvRow) -> float | None:
    """That of a levelled line, if the row has one."""
    if (found := length(table, row, "length")) is not None and found <= 0:
        raise InputError(f"the length {quote(row.cells['length'])} must be positive")
    return found


def _setup(text: str | None) -> int | str | None:
    """A number, if that loses nothing: "07" and "7" stay two setups."""
    plain = text and text.isascii() and text.isdigit() and len(text) < 10
    return int(text) if text and plain and str(int(text)) == text else text


def _checked(unit: str, angular: bool, column: str) -> str:
    if unit not in (ANGLE_UNITS if angular else LENGTH_UNITS):
        raise InputError(f"{column} is {'an angle' if angular else 'a length'}, so not in {unit}")
    return unit


def _heading_unit(table: CsvTable, column: str, angular: bool) -> str | None:
    """A heading such as "sigma [mm/cc]" may name one unit for lengths and one for angles."""
    if not (heading := table.units.get(column)):
        return None
    units = [unit_name(word) for word in heading.replace(",", "/").split("/")]
    fitting = [unit for unit in units if (unit in ANGLE_UNITS) == angular]
    if len(fitting) > 1 or (not fitting and column != "value"):
        what = "angles" if angular else "lengths"
        raise InputError(f"the heading {column} [{heading}] must name one unit for {what}")
    return fitting[0] if fitting else None


def _with_unit(
    table: CsvTable, row: CsvRow, column: str, unit_column: str, angular: bool
) -> tuple[str, str | None]:
    text, unit = split_unit(row.need(column))
    if unit_column in row.cells:
        stated = unit_name(row.cells[unit_column])
        if unit not in (None, stated) and not (unit == "dms" and stated in ("deg", "dd.mmss")):
            raise InputError(f"{quote(row.cells[column])} is in {unit}, but its row says {stated}")
        unit = unit or stated
    unit = unit or _heading_unit(table, column, angular)
    return text, unit and _checked(unit, angular, column)


def _sigma(table: CsvTable, row: CsvRow, value_unit: str, distance: float | None) -> float:
    given = [column for column in ("sigma", "stdev") if column in row.cells]
    if len(given) != 1:
        raise InputError(
            "give either sigma (in the unit of the value) or stdev (mm, cc or arcseconds)"
        )
    return stated_sigma(table, row, given[0], value_unit, distance)


def stated_sigma(
    table: CsvTable, row: CsvRow, column: str, value_unit: str, distance: float | None = None
) -> float:
    """A column named sigma is in the unit of the value, and any other in mm, cc or arcseconds."""
    written, angular, factor = row.cells[column].lstrip("± "), value_unit in ANGLE_UNITS, 1.0
    constant, share = split_ppm(written)
    if per_kilometre := _PER_KILOMETRE.fullmatch(written):
        if not (run := line_length(table, row)):
            raise InputError(f"the sigma {quote(written)} needs the line's length, under length")
        constant, factor = per_kilometre[1], math.sqrt(run / 1000)
    if share is not None and (distance is None or math.isnan(distance)):
        raise InputError(f"the sigma {quote(written)} needs the value of a distance")
    own = CsvRow(row.line, row.cells | {column: constant})
    text, unit = _with_unit(table, own, column, "sigma_unit", angular)
    in_value_unit = column == "sigma"
    if in_value_unit and constant != written and unit is None:
        in_value_unit = table.numbers.number(text) < _MILLIMETRES_FROM
    if unit is None and in_value_unit:
        unit = "arcsec" if value_unit in ("dms", "dd.mmss") else value_unit
    elif unit is None:
        unit = _STDEV_UNITS.get(value_unit) if angular else "mm"
    if unit is None:
        raise InputError(f"stdev has no customary unit beside {value_unit}; name the column sigma")
    base = factor * table.numbers.quantity(text, unit)
    if base < 0 or (sigma := base + (share * distance if share and distance else 0.0)) <= 0:
        raise InputError(f"{column} must be positive, not {quote(written)}")
    return sigma


def correlated(
    tables: Iterable[CsvTable], numbered: dict[str, int], observations: list[Observation]
) -> list[Correlated]:
    """Blocks that reach from the first to the last of the observations that correlations link."""
    pairs: dict[tuple[int, int], tuple[float, CsvTable, int]] = {}
    for table in tables:
        for row in table.rows:
            with table.at(row.line):
                pair, value = _correlation(table, row, numbered)
                if pairs.setdefault(pair, (value, table, row.line))[0] != value:
                    raise InputError(f"line {pairs[pair][2]} gives this pair another correlation")
    blocks = []
    for span in _overlapping(sorted(pairs)):
        first, (_, table, line) = span[0][0], pairs[span[0]]
        with table.at(line):
            size = max(b for _, b in span) - first + 1
            if size > MAX_CORRELATED:
                raise InputError(f"correlations span {size} rows; the limit is {MAX_CORRELATED}")
            matrix = np.eye(size)
            for a, b in span:
                matrix[a - first, b - first] = matrix[b - first, a - first] = pairs[a, b][0]
            check_definite(matrix, "the correlations of this group are not positive definite")
        sigmas = [one.sigma for one in observations[first : first + size]]
        blocks.append(Correlated(first, matrix * np.outer(sigmas, sigmas)))
    return blocks


def _correlation(
    table: CsvTable, row: CsvRow, numbered: dict[str, int]
) -> tuple[tuple[int, int], float]:
    for column in ("first", "second"):
        if row.need(column) not in numbered:
            raise InputError(f"no observation has the number {row.cells[column]}")
    a, b = sorted(numbered[row.cells[column]] for column in ("first", "second"))
    value = table.numbers.number(row.need("correlation"))
    if a == b or abs(value) >= 1:
        raise InputError("a correlation joins two observations, and is between -1 and 1")
    return (a, b), value


def _overlapping(pairs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """The sorted pairs in runs, each of which begins where no earlier pair reaches."""
    spans: list[list[tuple[int, int]]] = []
    reach = -1
    for a, b in pairs:
        if a > reach:
            spans.append([])
        spans[-1].append((a, b))
        reach = max(reach, b)
    return spans
