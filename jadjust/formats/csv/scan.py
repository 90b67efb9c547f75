"""One quick pass over a long CSV file of epochs.

Most rows repeat an earlier one but for the time and the value. Only the first of each sort goes
through the full CSV reader, as part of a skeleton of the file.
"""

import csv
import io
import math
from array import array
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter

from jadjust.errors import InputError
from jadjust.formats.csv.layouts import LAYOUTS, OBSERVATIONS
from jadjust.formats.csv.table import TableLayout, find_delimiter, is_comment, layout_of

WHEN = {
    "epoch": "cycle campaign epoch_id",
    "date": "day",
    "time": "timestamp datetime utc time_utc",
}
_TIMED = TableLayout(
    "observations", {**OBSERVATIONS.columns, **WHEN}, OBSERVATIONS.required, OBSERVATIONS.numeric
)
EPOCH_LAYOUTS = (_TIMED, *(layout for layout in LAYOUTS if layout is not OBSERVATIONS))
_VARYING = (*WHEN, "value", "extern", "number", None)
NO_VALUE = 0  # as a sample: a failed sight, kept only to show that there was an epoch
_BLOCK = 2**20  # characters that are split into lines at a time
_TAIL = 2**14  # characters at the end that show what a whole row looks like
_FIXED_DECIMALS = 5  # so many values with equally many decimals show a fixed format


@dataclass
class Scan:
    """`samples`, `moments` and `numbers` have an entry for each row that holds a value.

    A sample is the line of the row's like in `skeleton`, and a moment an index into `stamps`.
    The lines in `unusual` stand for themselves alone, since their value is no plain number.
    """

    skeleton: str = ""
    samples: "array[int]" = field(default_factory=lambda: array("i"))
    moments: "array[int]" = field(default_factory=lambda: array("i"))
    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    stamps: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    unusual: set[int] = field(default_factory=set)
    cut_line: int | None = None  # a last line that was only half written, and is left out


def scan(text: str, source: str) -> Scan | None:
    """None if the observations have no column for the epoch, the date or the time."""
    scanner = _Scanner(text, source)
    try:
        return scanner.run()
    except csv.Error as error:
        raise scanner.fault(f"{error}; is a quote not closed?") from None


class _Scanner:
    def __init__(self, text: str, source: str) -> None:
        self.source, self.delimiter = source, find_delimiter(text, source, EPOCH_LAYOUTS)
        self.reader = csv.reader(_lines(text), delimiter=self.delimiter, skipinitialspace=True)
        self.found, self.skeleton, self.written = Scan(), io.StringIO(), 0
        # Only a last line without a line break can be one that a logger is still writing.
        self.open_line = 0 if text.endswith(("\n", "\r")) else text.count("\n") + 1
        self.tail = text[-_TAIL:].splitlines()[len(text) > _TAIL :] if self.open_line else []

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.source}, line {self.reader.line_num}: {message}")

    def run(self) -> Scan | None:
        timed = False
        for cells in self.reader:
            self._keep(cells)
            while layout_of(cells, EPOCH_LAYOUTS) is _TIMED:
                columns = _TIMED.columns_of(cells)
                if WHEN.keys().isdisjoint(columns):
                    if not timed:
                        return None
                    raise self.fault("this table has no time")
                timed, cells = True, self._table(columns)
        self.found.skeleton = self.skeleton.getvalue()
        return self.found if timed else None

    def _table(self, columns: list[str | None]) -> list[str]:
        """Read rows up to the next header, and return its cells, or none at the file's end."""
        found, width, value_at = self.found, len(columns), columns.index("value")
        when = {name: columns.index(name) for name in WHEN if name in columns}
        stamp_of, kind_at = itemgetter(*when.values()), columns.index("kind")
        sort_of = itemgetter(*(k for k, name in enumerate(columns) if name not in _VARYING))
        sorts: dict[Hashable, int] = {NO_VALUE: NO_VALUE}
        stamps: dict[Hashable, int] = {}
        for cells in self.reader:
            if self.open_line == self.reader.line_num and self._is_cut(cells, columns):
                found.cut_line = self.open_line
                break
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            if cells[0][:1] == "#" and is_comment([cell.strip() for cell in cells if cell]):
                continue
            text = cells[value_at]
            sort: Hashable
            try:
                number = float(text.replace(",", ".").replace("_", "?"))
                sort = (sort_of(cells), "," in text, "." in text, any(cells[width:]))
            except ValueError:
                if layout_of(cells, EPOCH_LAYOUTS):
                    self._keep(cells)
                    return cells
                if not text.strip():
                    # A sight that failed, an empty row, or the title of the next table.
                    is_timed = all(cells[k].strip() for k in (*when.values(), kind_at))
                    if not is_timed or stamp_of(cells) in stamps:
                        continue
                number, sort = math.nan, None if text.strip() else NO_VALUE
            if (sample := sorts.get(sort)) is None:
                sample = self._keep(cells)
                # A sigma in ppm depends on the row's own value.
                if sort is None or any(cell.lower().endswith("ppm") for cell in cells):
                    found.unusual.add(sample)
                else:
                    sorts[sort] = sample
            if (moment := stamps.get(stamp := stamp_of(cells))) is None:
                moment = stamps[stamp] = len(found.stamps)
                own = {name: cells[k].strip() for name, k in when.items()}
                found.stamps.append((self.reader.line_num, own))
            found.samples.append(sample)
            found.moments.append(moment)
            found.numbers.append(number)
        return []

    def _is_cut(self, cells: list[str], columns: list[str | None]) -> bool:
        """Whether the last row is shorter than the rows of its kind before it."""
        if not any(cells) or cells[0][:1] == "#" or layout_of(cells, EPOCH_LAYOUTS):
            return False
        kind, last = columns.index("kind"), len(cells) - 1
        rows = csv.reader(self.tail[:-1], delimiter=self.delimiter, skipinitialspace=True)
        whole = [row for row in rows if len(row) == len(columns) and row[kind]]
        like = [row for row in whole if last <= kind or row[kind] == cells[kind]]
        if last >= len(columns) or not like:
            return False
        if all(any(row[last + 1 :]) for row in like):
            return True
        own, others = cells[last].strip(), {row[last].strip() for row in like}
        if columns[last] == "value":
            decimals = {len(cell.replace(",", ".").partition(".")[2]) for cell in others}
            mine = len(own.replace(",", ".").partition(".")[2])
            return len(like) >= _FIXED_DECIMALS and len(decimals) == 1 and mine < min(decimals)
        if columns[last] in ("time", "date"):
            return len(own) < min(map(len, others))
        return len(others) == 1 and own not in others and others.pop().startswith(own)

    def _keep(self, cells: list[str]) -> int:
        """Write the row to the skeleton, at its own line, and return that line."""
        breaks = sum(cell.count("\n") for cell in cells)
        line = max(self.reader.line_num - breaks, self.written + 1)
        self.skeleton.write("\n" * (line - 1 - self.written))
        csv.writer(self.skeleton, delimiter=self.delimiter, lineterminator="\n").writerow(cells)
        self.written = line + breaks
        return line


def _lines(text: str) -> Iterator[str]:
    """Without a second copy of the whole text."""
    first = 0
    while first < len(text):
        end = text.find("\n", first + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[first:end].replace("\ufeff", "").replace("\u200b", ""))
        first = end
