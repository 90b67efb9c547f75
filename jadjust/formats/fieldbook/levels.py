"""The rows of a levelling book, and of a table of height differences."""

from typing import Literal

from jadjust.errors import InputError
from jadjust.formats.csv.observations import length, line_length, quantity, stated_sigma
from jadjust.formats.csv.table import CsvRow, CsvTable, squeezed
from jadjust.formats.text.values import quote
from jadjust.network.field.records import (
    FieldBook,
    HeightDifference,
    LevelLine,
    LevelSetup,
    StaffReading,
)

# In metres. If no line of a table is longer, its lengths are more likely kilometres.
_SHORTEST_LINE = 5.0
_NONE = ("-", "--", "–", "—")
_SUMS = ("sum", "sums", "total", "totals", "σ", "check")
_COLUMNS: dict[str, Literal["back", "fore", "intermediate"]] = {
    "fs": "fore",
    "bs": "back",
    "is": "intermediate",
}


def add_differences(book: FieldBook, table: CsvTable) -> None:
    found = []
    for row in table.rows:
        with table.at(row.line):
            dh, unit = quantity(table, row, "dh", False, None)
            if dh != dh:
                raise InputError('"?" is not a number')
            stated = [column for column in ("sigma", "stdev") if column in row.cells]
            sigma = stated_sigma(table, row, stated[0], unit) if stated else None
            size = line_length(table, row), _setups(row)
            ends = row.need("from"), row.need("to")
            found.append(HeightDifference(*ends, dh, *size, row.line, table.source, sigma))
    lengths = [one.length for one in found if one.length]
    if lengths and max(lengths) < _SHORTEST_LINE and not table.units["length"]:
        book.notes.append(
            f"line {table.line}: no line is {_SHORTEST_LINE:g} m long; if the lengths are "
            "kilometres, name the column length [km]"
        )
    book.differences += found


def _setups(row: CsvRow) -> int | None:
    if (text := row.cells.get("setups")) is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text)):
        raise InputError(f"the number of setups {quote(text)} is no positive whole number")
    return int(text)


def add_level_setups(book: FieldBook, table: CsvTable) -> None:
    """Each row is a setup. A line goes on for as long as each begins where the last one ended."""
    last = None
    for row in table.rows:
        with table.at(row.line):
            half = (line_length(table, row) or 0.0) / 2
            back = _reading(table, row, "bs", row.need("from"), half)
            fore = _reading(table, row, "fs", row.need("to"), half)
        if back.point != last:
            book.level_lines.append(LevelLine(row.line))
        book.level_lines[-1].setups.append(LevelSetup([back, fore]))
        last = fore.point


def add_level_book(book: FieldBook, table: CsvTable) -> None:
    """Each row is a point, with the foresight to it and then the backsight from the next setup."""
    lines, last = book.level_lines, None
    for written in table.rows:
        row = CsvRow(written.line, {k: c for k, c in written.cells.items() if c not in _NONE})
        columns = [column for column in _COLUMNS if column in row.cells]
        # A change point often has no name, but the sums under a book have none either.
        name = row.cells.get("point")
        is_sum = squeezed(name) in _SUMS if name else written is table.rows[-1]
        if not columns or is_sum:
            book.notes += [f"line {row.line}: no reading of a point, and not used"] * bool(
                row.cells
            )
            continue
        with table.at(row.line):
            name = name or (last if columns == ["bs"] and last else f"(line {row.line})")
            share = (length(table, row, "length") or 0.0) / len(columns)
            for column in columns:
                one = _reading(table, row, column, name, share)
                if one.kind == "back" and name != last:
                    lines.append(LevelLine(row.line, start_height=length(table, row, "level")))
                _add(lines, one)
                last = name if one.kind == "fore" else None if one.kind == "back" else last


def _add(lines: list[LevelLine], one: StaffReading) -> None:
    if one.kind == "back":
        lines[-1].setups.append(LevelSetup())
    elif not lines or (one.kind == "fore" and lines[-1].setups[-1].is_complete):
        raise InputError(
            "no backsight stands before this reading; a further sight from the same setup goes "
            "under IS"
        )
    lines[-1].setups[-1].readings.append(one)


def _reading(table: CsvTable, row: CsvRow, column: str, point: str, usual: float) -> StaffReading:
    """`usual` is the length of the sight, unless it has a column of its own."""
    row.need(column)
    distance = length(table, row, f"{column}_distance") or usual
    if distance < 0:
        raise InputError("the length of a sight is negative")
    value = length(table, row, column) or 0.0
    return StaffReading(point, _COLUMNS[column], value, distance or None, row.line)
