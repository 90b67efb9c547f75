"""The rows of a levelling book, and of a table of height differences."""

from collections import Counter
from typing import Literal

from jadjust.errors import InputError
from jadjust.formats.csv.observations import length, line_length, quantity
from jadjust.formats.csv.table import CsvRow, CsvTable, is_sum, squeezed
from jadjust.formats.fieldbook.sigmas import book_sigma
from jadjust.formats.fieldbook.staff import as_read
from jadjust.formats.text.values import quote
from jadjust.network.field.records import (
    FieldBook,
    HeightDifference,
    LevelLine,
    LevelSetup,
    StaffReading,
)
from jadjust.network.field.selection import lines_named

# In metres. If no line of a table is longer, its lengths are more likely kilometres.
_SHORTEST_LINE = 20.0
_NONE = ("-", "--", "–", "—")
# In metres. Written levels may have a misclosure spread over them, but not so much in one setup.
_SPREAD = 0.02
_UNUSED = "no reading of a point, and not used"
# The names that are no point's in the rows at the end of a book, and those of any change point.
_LAST, _PEGS = ("", "check"), ("cp", "tp", "wp")
_COLUMNS: dict[str, Literal["back", "fore", "intermediate"]] = {
    "fs": "fore",
    "bs": "back",
    "is": "intermediate",
}


def add_differences(book: FieldBook, table: CsvTable) -> None:
    found = []
    for row in _rows(book, table, "from"):
        with table.at(row.line):
            dh, unit = quantity(table, row, "dh", False, None)
            if dh != dh:
                raise InputError('"?" is not a number')
            stated = [column for column in ("sigma", "stdev") if column in row.cells]
            sigma = book_sigma(table, row, stated[0], unit, None, book.notes) if stated else None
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


def _rows(book: FieldBook, table: CsvTable, name: str) -> list[CsvRow]:
    """Without their dashes, and without the sums under them."""
    rows = [
        CsvRow(r.line, {k: c for k, c in r.cells.items() if c not in _NONE}) for r in table.rows
    ]
    sums = {row.line for row in rows if is_sum(row.cells.get(name, "")) and "to" not in row.cells}
    book.notes += [f"line {line}: {_UNUSED}" for line in sorted(sums)]
    return [row for row in rows if row.line not in sums]


def add_level_setups(book: FieldBook, table: CsvTable) -> None:
    """Each row is a setup. A line goes on for as long as each begins where the last one ended."""
    rows, last = as_read(table, _rows(book, table, "from"), book.notes), None
    ends = [row.cells.get(end) for row in rows for end in ("from", "to")]
    pegs = _unnumbered_pegs([row.cells.get("to") for row in rows], ends)
    for row in rows:
        with table.at(row.line):
            half = (line_length(table, row) or 0.0) / 2
            start, end = row.need("from"), row.need("to")
            start = last if last and start in pegs and last.startswith(f"{start} (") else start
            end = f"{end} (line {row.line})" if end in pegs else end
            back, fore = (
                _reading(table, row, "bs", start, half),
                _reading(table, row, "fs", end, half),
            )
        if back.point != last:
            book.level_lines.append(LevelLine(row.line))
        book.level_lines[-1].setups.append(LevelSetup([back, fore]))
        last = fore.point


def _unnumbered_pegs(sighted: list[str | None], names: list[str | None]) -> set[str]:
    """Such as CP, if every change point is called so. A mark would begin or end the book."""
    counts = Counter(name for name in sighted if name and squeezed(name) in _PEGS)
    return {name for name, count in counts.items() if count > 1} - {*names[:1], *names[-1:]}


def add_level_book(book: FieldBook, table: CsvTable) -> None:
    """Each row is a point, with the foresight to it and then the backsight from the next setup."""
    lines, last = book.level_lines, None
    rows = as_read(table, _point_rows(book, table), book.notes)
    names = [row.cells.get("point") for row in rows]
    pegs = _unnumbered_pegs([row.cells.get("point") for row in rows if "fs" in row.cells], names)
    levels: dict[int, float] = {}
    for row, given in zip(rows, names, strict=True):
        columns = [column for column in _COLUMNS if column in row.cells]
        with table.at(row.line):
            name = given
            if name is None or name in pegs:
                own = f"{given or ''} (line {row.line})".strip()
                name = last if columns == ["bs"] and last else own
            share = (length(table, row, "length") or 0.0) / max(len(columns), 1)
            for column in columns:
                one = _reading(table, row, column, name, share)
                if one.kind == "back" and name != last:
                    lines.append(LevelLine(row.line, start_height=length(table, row, "level")))
                _add(lines, one)
                last = name if one.kind == "fore" else None if one.kind == "back" else last
            if row.cells.get("level", "-")[-1].isdigit():
                levels[row.line] = length(table, row, "level") or 0.0
    book.notes += _disagreeing_levels(lines, levels)


def _point_rows(book: FieldBook, table: CsvTable) -> list[CsvRow]:
    """Those with readings. A change point often has no name, but nor have the sums at the end."""
    rows, waiting = list[CsvRow](), None
    for row in _rows(book, table, "point"):
        read = [column for column in _COLUMNS if column in row.cells]
        if waiting and read == ["bs"] and "point" not in row.cells:
            # The backsight to a benchmark may stand a row below its name.
            row, waiting = CsvRow(row.line, waiting.cells | row.cells), None
        book.notes += [f"line {waiting.line}: {_UNUSED}"] if waiting else []
        waiting = row if row.cells and not read else None
        rows += [row] * bool(read)
    named = (k for k, row in enumerate(rows) if squeezed(row.cells.get("point", "")) not in _LAST)
    end = max(named, default=-1) + 1
    book.notes += [f"line {row.line}: {_UNUSED}" for row in (*rows[end:], waiting) if row]
    return rows[:end]


def _disagreeing_levels(lines: list[LevelLine], levels: dict[int, float]) -> list[str]:
    """The levels that the surveyor worked out show where a reading was mistyped, or misread."""
    odd = []
    for run in lines:
        behind = levels.get(run.line)
        for setup in run.setups:
            ahead = None
            for one in setup.readings[1:]:
                worked = None if behind is None else behind + setup.rise_to([one])
                stated = levels.get(one.line, worked)
                if worked is not None and stated is not None and abs(stated - worked) > _SPREAD:
                    odd.append(one.line)
                ahead = stated if one.kind == "fore" else ahead
            behind = ahead
    note = "the level that is written does not follow from the readings, which are used"
    return [f"{lines_named(odd)}: {note}"] if odd else []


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
