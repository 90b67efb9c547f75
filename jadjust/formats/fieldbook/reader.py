"""Reads the tables of a field book."""

import re
from collections.abc import Sequence

from jadjust.formats.csv.table import CsvTable
from jadjust.formats.fieldbook.levels import add_differences, add_level_book, add_level_setups
from jadjust.formats.fieldbook.sights import SightRows, with_own_circles
from jadjust.formats.text.titles import feet_in, other_angle_unit
from jadjust.network.field.records import FieldBook

_LEVELLING = {
    "differences": add_differences,
    "level setups": add_level_setups,
    "level book": add_level_book,
}
_FEET = re.compile(r"(?:ft(?:us)?|feet|foot)$", re.IGNORECASE)


def book_of(tables: Sequence[CsvTable], angle_unit: str | None) -> FieldBook:
    """`angle_unit` serves where neither the cell nor the heading names one."""
    book = FieldBook(tables[0].source)
    sights = SightRows(book, angle_unit)
    for table in tables:
        book.notes += table.notes
        if table.layout.name in _LEVELLING:
            _LEVELLING[table.layout.name](book, table)
        else:
            sights.add(table)
        if len({row.cells["epoch"] for row in table.rows if "epoch" in row.cells}) > 1:
            book.notes.append(
                f"line {table.line}: the rows of all epochs are taken as one survey; jadjust "
                "epochs keeps them apart"
            )
    book.sights = with_own_circles(book.sights)
    book.notes += _unit_doubts(tables, book)
    return book


def is_in_feet(table: CsvTable) -> bool:
    """By a heading, or by a cell."""
    cells = (row.cells.get(column, "") for row in table.rows for column in table.layout.numeric)
    worded = (cell for cell in cells if cell[-1:].isalpha())
    return any(map(_FEET.search, [*table.units.values(), *worded]))


def _unit_doubts(tables: Sequence[CsvTable], book: FieldBook) -> list[str]:
    texts = [(f"line {line}", text) for table in tables for line, text in table.remarks]
    notes = other_angle_unit(texts, [book.angle_unit] * bool(book.sights))
    if tables[0].length_unit:
        return notes
    units = [(column, unit.lower()) for table in tables for column, unit in table.units.items()]
    book.in_feet = any(map(is_in_feet, tables))
    if not book.in_feet and (note := feet_in(texts)):
        notes.append(f"{note}; give --length-unit ft or usft")
    elif book.in_feet and any(column in ("hi", "ht") and not unit for column, unit in units):
        notes.append(
            "the distances are in feet, but heights without a unit are taken as metres; give "
            "--length-unit ft or usft"
        )
    return notes
