"""A field book that holds several epochs, by a column for the epoch or the date."""

from dataclasses import replace

import numpy as np

from jadjust.formats.csv.grouping import EpochRows, grouped
from jadjust.formats.csv.reader import CsvOptions
from jadjust.formats.csv.scan import WHEN, Scan
from jadjust.formats.csv.table import CsvTable, read_tables
from jadjust.formats.fieldbook.layouts import all_layouts, is_book
from jadjust.network.model.rounds import numbered
from jadjust.network.model.series import Epochs

_TIME_OF_DAY = len("10:32:05.000 pm")  # a longer time has its date in it


def epoch_tables(
    text: str, source: str, options: CsvOptions, epochs: Epochs
) -> list[tuple[EpochRows, list[CsvTable]]]:
    """Each epoch with the tables of its rows; none if the book is one epoch without a time."""
    tables = read_tables(text, source, all_layouts(), options.decimal)
    rows = [
        (k, row) for k, table in enumerate(tables) if is_book(table.layout) for row in table.rows
    ]
    if not any(_dates(row.cells) for _, row in rows):
        return []
    found, held = Scan(), dict[str, str]()
    for _, row in rows:
        # As with a station, an empty cell means the same as above.
        held = held | {name: row.cells[name] for name in WHEN if name in row.cells}
        if not found.stamps or found.stamps[-1][1] != held:
            found.stamps.append((row.line, held))
        found.moments.append(len(found.stamps) - 1)
    ends = ("station", "target", "from", "to", "point")
    sights = numbered([tuple(map(row.cells.get, ends)) for _, row in rows])
    grouping = grouped(found, sights, source, options)
    epochs.notes += grouping.notes
    parts = []
    for group in grouping.groups:
        own = [replace(table, rows=[]) if is_book(table.layout) else table for table in tables]
        for k, row in (rows[index] for index in np.sort(group.rows).tolist()):
            own[k].rows.append(row)
        parts.append((group, own))
    return parts


def _dates(cells: dict[str, str]) -> bool:
    time = cells.get("time", "")
    return "epoch" in cells or "date" in cells or len(time) > _TIME_OF_DAY or "-" in time
