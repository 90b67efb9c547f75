"""The ways of writing staff readings that would give other heights if taken at their word."""

from statistics import median

from jadjust.errors import InputError
from jadjust.formats.csv.observations import length
from jadjust.formats.csv.table import CsvRow, CsvTable

_STAFF = ("bs", "fs", "is")
# In metres. A tape in a shaft is longer, but a book's usual reading is not, even in feet.
_LONGEST_STAFF = 30.0


def as_read(table: CsvTable, rows: list[CsvRow], notes: list[str]) -> list[CsvRow]:
    """With the readings as the staff showed them, and without the zeros of empty cells."""
    signed = [column for column in _STAFF if table.units.get(column) in ("+", "-", "−", "–")]
    table.units |= dict.fromkeys(signed, "")
    # No foresight stands before the first backsight, so a zero there is an empty cell.
    if rows and "point" in table.units and any(_is_zero(rows[0], c) for c in ("fs", "is")):
        kept = ({k: c for k, c in row.cells.items() if not _is_zero(row, k)} for row in rows)
        rows = [CsvRow(row.line, cells) for row, cells in zip(rows, kept, strict=True)]
    back, fore = (_readings(table, rows, column) for column in ("bs", "fs"))
    if back and median(map(abs, back + fore)) > _LONGEST_STAFF and not table.units["bs"]:
        raise InputError(
            f"{table.source}, line {table.line}: the readings are longer than a staff; name their "
            "unit in the headings, as in BS [mm]"
        )
    # A change point that is read upside down in one direction is so in the other too.
    plus = signed or any(row.cells.get("bs", "").startswith("+") for row in rows)
    if back and fore and max(fore) < 0 < min(back) and (plus or len(fore) > 1):
        notes.append(
            f"line {table.line}: all foresights are negative, which is taken as the sign that they "
            "count with, and not as a staff held upside down"
        )
        rows = [CsvRow(row.line, row.cells | _unsigned(row)) for row in rows]
    return rows


def _is_zero(row: CsvRow, column: str) -> bool:
    return column in _STAFF and not row.cells.get(column, "?").strip("0.,")


def _unsigned(row: CsvRow) -> dict[str, str]:
    return {k: row.cells[k].lstrip("-−– ") for k in ("fs", "is") if k in row.cells}


def _readings(table: CsvTable, rows: list[CsvRow], column: str) -> list[float]:
    found = []
    for row in rows:
        with table.at(row.line):
            if (value := length(table, row, column)) is not None:
                found.append(value)
    return found
