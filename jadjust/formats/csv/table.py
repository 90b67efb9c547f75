"""Finds the tables in a CSV file, however it was saved. It knows nothing of networks.

A table starts at a header row that fits one of the caller's layouts, and runs to the next.
"""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from jadjust.errors import InputError
from jadjust.formats.csv.numbers import Numbers
from jadjust.formats.csv.output import unguarded
from jadjust.formats.text.values import quote

MAX_COLUMNS = 1000

_DELIMITERS = (",", ";", "\t", "|", " ")
# How far into a file a header is looked for, and how far for one that nearly fits.
_HEAD_CHARACTERS, _HINT_CHARACTERS = 100_000, 10_000
# From this likeness on, an unknown heading is a misspelling, as "stddev" is of "stdev".
_ALIKE = 0.85
_HEADING = re.compile(r"([^(\[]*)(?:[(\[](.*)[)\]])?", re.DOTALL)
_UNIT_AFTER = re.compile(r"(.+)[ _](m|mm|km|ft|usft|gon|deg|dms)", re.IGNORECASE)
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "desc")
_NUMBER = re.compile(r"\s*[-+.,]*[0-9][-0-9.,]*\s*")
_SEVERAL = re.compile(r"[,;][^,;]*[,;]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


@dataclass(frozen=True)
class TableLayout:
    """A kind of table. `columns` maps each column to its other names, with spaces between.

    A name in `weak` gives way to another heading of its column, and no heading counts as its
    misspelling. One in `foreign` shows that the table is of another kind.
    """

    name: str
    columns: Mapping[str, str]
    required: tuple[str, ...]
    numeric: tuple[str, ...] = ()
    weak: tuple[str, ...] = ()
    foreign: tuple[str, ...] = ()

    @cached_property
    def spellings(self) -> dict[str, str]:
        return {
            squeezed(name): column
            for column, others in self.columns.items()
            for name in (column, *others.split())
        }

    def column(self, heading: str) -> str | None:
        return self.spellings.get(_heading(heading)[0])

    def columns_of(self, headings: Sequence[str]) -> list[str | None]:
        """None for one that is ignored, as x_ft is beside x."""
        columns = list(map(self.column, headings))
        weak = [_heading(h)[0] in self.weak or _UNIT_AFTER.fullmatch(h.strip()) for h in headings]
        taken = {column for column, yields in zip(columns, weak, strict=True) if not yields}
        return [None if w and c in taken else c for c, w in zip(columns, weak, strict=True)]


@dataclass(frozen=True, slots=True)
class CsvRow:
    """`cells` holds the cells that are not empty, by column."""

    line: int
    cells: dict[str, str]

    def need(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f"the cell under {column} is empty")
        return self.cells[column]


@dataclass
class CsvTable:
    """A table whose header is on `line`. `columns` has None for a heading that is ignored.

    `units` has an entry for each known column: what its heading has in brackets, or "".
    A file's first table has all its titles and comments as `remarks`, each with its line.
    `length_unit` is the one that the user gave for lengths without one.
    """

    layout: TableLayout
    source: str
    line: int
    columns: list[str | None]
    units: dict[str, str] = field(default_factory=dict)
    rows: list[CsvRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    remarks: list[tuple[int, str]] = field(default_factory=list)
    numbers: Numbers = field(default_factory=lambda: Numbers((), ",", None))
    length_unit: str | None = None

    @contextmanager
    def at(self, line: int) -> Iterator[None]:
        """Puts the file and the line before the message of an InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.source}, line {line}: {error}") from None


@lru_cache(maxsize=1024)
def squeezed(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def is_sum(name: str) -> bool:
    """Whether a row of this name adds up those above it."""
    return squeezed(name) in ("sum", "sums", "total", "totals", "grandtotal", "σ", "summe")


def normalized(text: str) -> str:
    """Two programs may spell an accented name with different code points."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def read_tables(
    text: str, source: str, layouts: Sequence[TableLayout], decimal: str | None = None
) -> list[CsvTable]:
    """The tables in `text`. `source` is what messages call it; `decimal` is "point" or "comma"."""
    text = normalized(text)
    delimiter = find_delimiter(text, source, layouts)
    tables: list[CsvTable] = []
    above: list[str] = []
    held: list[tuple[int, list[str]]] = []  # a lone cell waits here, as it may be a title
    remarks: list[tuple[int, list[str]]] = []
    for line, cells in records(text, source, delimiter):
        if is_comment(cells):
            remarks.append((line, cells))
        elif layout := layout_of(cells, layouts):
            remarks += held
            held.clear()
            tables.append(CsvTable(layout, source, line, layout.columns_of(cells), notes=above))
            above = []
            with tables[-1].at(line):
                _read_header(tables[-1], cells)
        elif not tables:
            remarks.append((line, cells))
            if sum(map(bool, cells)) > 2:
                above.append(f"line {line}: this row stands above the header, and is ignored")
        else:
            held.append((line, cells))
            if sum(map(bool, cells)) > 1:
                _add_rows(tables[-1], held)
            elif len(held) > 1:
                _add_rows(tables[-1], [held.pop(0)])
    if not tables:
        raise _no_header(text, source, layouts)
    _add_rows(tables[-1], held)
    tables[0].remarks = [(line, " ".join(filter(None, cells))) for line, cells in sorted(remarks)]
    numeric = (
        (row.line, row.cells[column])
        for table in tables
        for row in table.rows
        for column in table.layout.numeric
        if column in row.cells
    )
    numbers = Numbers(numeric, delimiter, decimal)
    for table in tables:
        table.numbers = numbers
    return tables


def records(text: str, source: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows that are not empty, trimmed, with the line that each starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if len(record) > MAX_COLUMNS and any(record[MAX_COLUMNS:]):
                raise csv.Error(f"more than {MAX_COLUMNS} columns")
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            # A quote that is never closed swallows the rows below it, delimiters and all.
            if reader.line_num > line and any(_swallows(cell, delimiter) for cell in cells):
                raise csv.Error("a quoted cell runs over the rows below")
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}; is a quote not closed?") from None


def _swallows(cell: str, delimiter: str) -> bool:
    return delimiter != " " and any(part.count(delimiter) > 2 for part in cell.split("\n")[1:])


def is_comment(cells: list[str]) -> bool:
    return cells[0][:1] == "#" and (len(cells) == 1 or cells[0][1:2] in ("", " ", "#"))


def _head(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(text[:_HEAD_CHARACTERS].split("\n"), 1):
        yield line, next(csv.reader([content], delimiter=delimiter, skipinitialspace=True), [])


def find_delimiter(text: str, source: str, layouts: Sequence[TableLayout]) -> str:
    """The one under which a header appears."""
    for delimiter in _DELIMITERS:
        headers = (cells for _, cells in _head(text, delimiter) if layout_of(cells, layouts))
        # The words of headings such as "Point Number,North,Point Elevation" are no header.
        if any(delimiter != " " or not any(map(_SEVERAL.search, cells)) for cells in headers):
            return delimiter
    raise _no_header(text, source, layouts)


def header_layouts(text: str, source: str, layouts: Sequence[TableLayout]) -> list[TableLayout]:
    """Those of the headers near the start of the file."""
    rows = _head(text, find_delimiter(text, source, layouts))
    return [layout for _, cells in rows if (layout := layout_of(cells, layouts))]


def _heading(cell: str) -> tuple[str, str]:
    found = _UNIT_AFTER.fullmatch(cell.strip()) or _HEADING.fullmatch(cell.strip())
    return (squeezed(found[1]), (found[2] or "").strip()) if found else (squeezed(cell), "")


def layout_of(cells: list[str], layouts: Sequence[TableLayout]) -> TableLayout | None:
    """The layout that these cells head. A header has every required column, and no numbers."""
    if len(cells) < 2 or any(map(_NUMBER.fullmatch, cells)):
        return None
    names = [_heading(cell)[0] for cell in cells]
    for layout in layouts:
        found = {layout.spellings[name] for name in names if name in layout.spellings}
        fits = len(found) > 1 and found.issuperset(layout.required)
        if fits and not any(name in layout.foreign for name in names):
            return layout
    return None


def _read_header(table: CsvTable, cells: list[str]) -> None:
    spellings, columns = table.layout.spellings, table.columns
    for number, (cell, column) in enumerate(zip(cells, columns, strict=True), 1):
        name, unit = _heading(cell)
        if column in table.units:
            raise InputError(f"two columns both mean {column}; remove or rename {quote(cell)}")
        if column is not None:
            table.units[column] = unit
            continue
        # A misspelt heading would let a default take the place of the user's numbers.
        absent = [spelling for spelling, meant in spellings.items() if meant not in columns]
        needed = [spelling for spelling in absent if spelling not in table.layout.weak]
        if close := difflib.get_close_matches(name, needed, 1, _ALIKE):
            raise InputError(f"unknown column {quote(cell)}; did you mean {spellings[close[0]]}?")
        # D is the description in a list of points, but may be a distance in any other table.
        if name not in _REMARKS and (name, table.layout.name) != ("d", "points"):
            label = quote(cell) if cell else f"number {number}, which has no heading,"
            table.notes.append(f"line {table.line}: the column {label} is ignored")


def _add_rows(table: CsvTable, rows: list[tuple[int, list[str]]]) -> None:
    for line, cells in rows:
        if len(cells) > len(table.columns):
            raise InputError(
                f"{table.source}, line {line}: {len(cells)} cells, but the header on line "
                f"{table.line} has {len(table.columns)}; with decimal commas, separate cells by "
                "semicolons, and quote text that holds the separator"
            )
        named = zip(table.columns, cells, strict=False)
        found = {name: unguarded(c) if c[0] in "'=" else c for name, c in named if name and c}
        table.rows.append(CsvRow(line, found))
    rows.clear()


def _no_header(text: str, source: str, layouts: Sequence[TableLayout]) -> InputError:
    best, hint = (1, 0), ""
    for delimiter in _DELIMITERS:
        for line, cells in _head(text[:_HINT_CHARACTERS], delimiter):
            for layout in layouts:
                found = set(map(layout.column, cells)) - {None}
                lacking = [column for column in layout.required if column not in found]
                if lacking and (fit := (len(found), -len(lacking))) > best:
                    names = " and ".join(lacking)
                    best, hint = fit, f", line {line}: the header lacks the column {names}"
    hint = hint or (
        ": this is not gama-local XML, GSI, SDR or STAR*NET, nor CSV with a header row that names "
        "the columns, such as kind,from,to,value or Station,Target,Hz,V,SD or Point,BS,FS; "
        "a list of points without a header goes after --points"
    )
    return InputError(f"{source}{hint}")
