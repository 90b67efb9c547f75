"""Notes where a file suggests another unit than the one that was taken."""

from collections.abc import Sequence

from jadjust.errors import listing
from jadjust.formats.csv.numbers import LENGTH_UNITS, split_unit, unit_name
from jadjust.formats.csv.table import CsvTable
from jadjust.formats.text.titles import feet_in, other_angle_unit
from jadjust.network.network import Network

_REMEDY = "name the unit in each heading, as in value [ft] and x [ft], or [usft]"
_OTHER_LENGTHS = ("x", "y", "z", "east", "north", "from_dh", "to_dh")


def unit_doubts(tables: Sequence[CsvTable], network: Network) -> list[str]:
    """For the network that was read from these tables."""
    texts = [
        (f"{table.source}, " * (table.source != network.source) + f"line {line}", text)
        for table in tables
        for line, text in table.remarks
    ]
    texts.append(("the description", network.description))
    notes = other_angle_unit(texts, {one.unit for one in network.observations})
    if any(table.length_unit for table in tables):
        return notes
    stated = {unit for table in tables for unit in _length_units(table)}
    if not stated and (note := feet_in(texts)):
        notes.append(f"{note}; {_REMEDY}")
    elif stated & {"ft", "usft"} and (bare := [c for t in tables for c in _bare_columns(t)]):
        notes.append(
            f"observed lengths are in feet, but {listing(dict.fromkeys(bare))} without a unit are "
            f"taken as metres; {_REMEDY}"
        )
    return notes


def _length_units(table: CsvTable) -> set[str]:
    """Those that the heading or the rows state for the observed values."""
    if table.layout.name != "observations":
        return set()
    words = set(table.units.get("value", "").replace(",", "/").split("/"))
    for row in table.rows:
        words.add(row.cells.get("unit", ""))
        # Nearly every value ends in a digit, and so names no unit.
        if (value := row.cells.get("value", ""))[-1:].isalpha():
            words.add(split_unit(value)[1] or "")
    return {unit_name(word) for word in words if word} & LENGTH_UNITS.keys()


def _bare_columns(table: CsvTable) -> list[str]:
    return [
        column
        for column in _OTHER_LENGTHS
        if table.units.get(column) == ""
        and any(not split_unit(row.cells[column])[1] for row in table.rows if column in row.cells)
    ]
