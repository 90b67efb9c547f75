"""A file of points: a table with a header, or a PNEZD or PENZD list without one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jadjust.errors import InputError
from jadjust.formats.csv.layouts import LAYOUTS, POINTS
from jadjust.formats.csv.numbers import Numbers
from jadjust.formats.csv.output import unguarded
from jadjust.formats.csv.table import (
    CsvRow,
    CsvTable,
    TableLayout,
    find_delimiter,
    is_comment,
    is_sum,
    normalized,
    read_tables,
    records,
)

# A comma may be a decimal mark, and a space may stand in a description, so these come last.
_DELIMITERS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+−]?[0-9][0-9.,'’\xa0\u202f]*([eE][-+]?[0-9]+)?|[-+]?[.,][0-9]+")
_ORDERS = {"pnez": ("north", "east"), "penz": ("east", "north")}
# Among other tables these headings mean something else, but in a file of points they name them.
_NAMES = " no nr number point_number point_no pt_no station stn sta mark"
_ONLY_POINTS = replace(
    POINTS,
    columns={
        **POINTS.columns,
        "id": POINTS.columns["id"] + _NAMES,
        "z": POINTS.columns["z"] + " point_elevation",
    },
)
# What CAD programs write for a point without a height: -9999, -99999 and so on.
_NO_HEIGHT = re.compile(r"-9{4,}([.,][09]*)?")


def point_tables(text: str, source: str, axes: str | None, decimal: str | None) -> list[CsvTable]:
    """Where the file does not say which points are fixed, all are."""
    try:
        tables = read_tables(text, source, LAYOUTS, decimal)
    except InputError:
        if _has_header(text, source, [_ONLY_POINTS]) and not _has_header(text, source, LAYOUTS):
            found = read_tables(text, source, [_ONLY_POINTS], decimal)
            tables = [replace(table, layout=POINTS) for table in found]
        elif rows := listed_points(text, source):
            tables = [_table(*rows, source, axes, decimal)]
        else:
            raise
    return list(map(with_all_fixed, tables))


def _has_header(text: str, source: str, layouts: Sequence[TableLayout]) -> bool:
    try:
        return bool(find_delimiter(normalized(text), source, layouts))
    except InputError:
        return False


def with_all_fixed(table: CsvTable) -> CsvTable:
    if table.layout is POINTS and not table.units.keys() & {"fix", "adj"}:
        table.units["fix"] = ""
        _keep_only_control(table)
        for row in table.rows:
            row.cells["fix"] = "yes" if len(row.cells) > 1 else "no"
        table.notes.append(
            f"all {len(table.rows)} points are held fixed; list only the control, or add a "
            "column fix"
        )
    return table


def _keep_only_control(table: CsvTable) -> None:
    """A list that was exported has sums, and heights that stand for none."""
    sums = [row.line for row in table.rows if is_sum(row.cells.get("id", ""))]
    table.notes += [f"line {line}: the row is taken as a sum, and is ignored" for line in sums]
    table.rows = [row for row in table.rows if row.line not in sums]
    if lacking := [row for row in table.rows if _NO_HEIGHT.fullmatch(row.cells.get("z", ""))]:
        first = lacking[0]
        table.notes.append(f"line {first.line}: a height such as {first.cells['z']} is no height")
    for row in lacking:
        del row.cells["z"]
    heights = [row.cells["z"] for row in table.rows if "z" in row.cells]
    if len(heights) > 1 and not any(text.strip("0.,") for text in heights):
        table.notes.append("all heights are 0, and are fixed there; remove them if they are none")


def listed_points(text: str, source: str) -> tuple[str, list[tuple[int, list[str]]]] | None:
    """The delimiter and the rows, if most rows are a name and then numbers."""
    found = []
    for delimiter in _DELIMITERS:
        try:
            rows = [r for r in records(normalized(text), source, delimiter) if not is_comment(r[1])]
        except InputError:
            continue
        reach = 2 if delimiter == " " else 4  # with spaces, a title has cells too
        fitting = [any(map(_NUMBER.fullmatch, cells[1:reach])) for _, cells in rows]
        spaced = delimiter == "," and all(re.search(r"\s-?[0-9]+$", c[0]) for _, c in rows)
        if not spaced and 2 * sum(fitting) >= len(rows) and any(fitting):
            first = fitting.index(True)
            # A title may stand above the list, but not a header that was not understood.
            if all(len(cells) < 3 or delimiter == " " for _, cells in rows[:first]):
                found.append((sum(fitting), delimiter, rows[first:]))
    # A description may hold another delimiter, but seldom in every row.
    return max(found, key=lambda one: one[0])[1:] if found else None


def _table(
    delimiter: str,
    rows: list[tuple[int, list[str]]],
    source: str,
    axes: str | None,
    decimal: str | None,
) -> CsvTable:
    in_plan = any(len(cells) > 2 and _NUMBER.fullmatch(cells[2]) for _, cells in rows)
    columns = ["id", *(_plane_columns(source, axes) if in_plan else ()), "z"]
    table = CsvTable(POINTS, source, rows[0][0], [*columns], dict.fromkeys(columns, ""))
    for line, cells in rows:
        own = {name: unguarded(cell) for name, cell in zip(columns, cells, strict=False) if cell}
        # Without a height, the description may follow the plane coordinates at once.
        last = len(cells) <= len(columns) or delimiter == " "
        if in_plan and last and own.get("z", "0")[0].isalpha():
            del own["z"]
        if len(own) == 1 or is_sum(cells[0]):
            table.notes.append(f"line {line}: the row has no point's coordinates, and is ignored")
        elif len(own.keys() & columns[1:-1]) == 1:
            raise InputError(f"{source}, line {line}: the point lacks one of its plane coordinates")
        else:
            table.rows.append(CsvRow(line, own))
    numeric = ((row.line, c) for row in table.rows for name, c in row.cells.items() if name != "id")
    table.numbers = Numbers(numeric, delimiter, decimal)
    return table


def _plane_columns(source: str, axes: str | None) -> tuple[str, str]:
    """The numbers cannot tell north from east, so the file's name or the user must."""
    named = [columns for order, columns in _ORDERS.items() if order in Path(source).name.lower()]
    if len(named) == 1:
        return named[0]
    if axes is None:
        raise InputError(
            f"{source}: the list has no header, so north cannot be told from east; give --axes ne "
            "for PNEZD or --axes en for PENZD, or add a header such as P,N,E,Z,D"
        )
    return "x", "y"
