"""The parts of a page, as plain text. Only the template turns them into markup."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from jadjust.report.wording import MM, Record, label

MOST_ROWS = 5000
Tone = Literal["good", "warn", "bad", "plain"]


class Finding(NamedTuple):
    """One answer of the verdict."""

    topic: str
    answer: str
    detail: str = ""
    tone: Tone = "plain"


class Cell(NamedTuple):
    """It sorts by `order`, where its text would not sort rightly."""

    text: str
    order: float | None = None


class Column(NamedTuple):
    heading: str
    cell: Callable[[Record], Cell]
    numeric: bool = True
    hint: str = ""


@dataclass
class Table:
    """A column without entries is dropped. A table that is too long keeps the most `urgent`."""

    title: str
    records: Sequence[Record]
    columns: Sequence[Column]
    note: str = ""
    marked: Callable[[Record], Any] = lambda _: False
    urgent: Callable[[Record], float] | None = None

    def __post_init__(self) -> None:
        shown = self.records
        if len(shown) > MOST_ROWS:
            if (urgent := self.urgent) is not None:
                shown = sorted(shown, key=lambda one: (not self.marked(one), -urgent(one)))
            which = "worst" if self.urgent else "first"
            self.note += f" These are the {which} {MOST_ROWS:,}; the JSON file holds them all."
            shown = shown[:MOST_ROWS]
        cells = [[column.cell(one) for one in shown] for column in self.columns]
        used = [k for k, own in enumerate(cells) if any(cell.text for cell in own)]
        self.columns = [self.columns[k] for k in used]
        self.rows = [
            (bool(self.marked(one)), [cells[k][row] for k in used]) for row, one in enumerate(shown)
        ]


@dataclass
class Page:
    """`leading` tables belong to the verdict; the others follow the plots."""

    kind: str
    source: str
    description: str
    findings: list[Finding]
    leading: list[Table]
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    alarm: str = ""


Getter = str | Callable[[Record], Any]


def _get(record: Record, key: Getter) -> Any:
    return key(record) if callable(key) else record.get(key)


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def text(heading: str, key: Getter | None = None) -> Column:
    def cell(record: Record) -> Cell:
        value = _get(record, key or heading)
        return Cell(", ".join(value) if isinstance(value, list) else str(value or ""))

    return Column(heading, cell, numeric=False)


def number(heading: str, key: Getter, form: str = "d", unit: float = 1, hint: str = "") -> Column:
    def cell(record: Record) -> Cell:
        if not _known(value := _get(record, key)):
            return Cell("")
        return Cell(f"{value:d}" if form == "d" else f"{value / unit:z{form}}")

    return Column(heading, cell, hint=hint)


def size(heading: str, key: Getter, hint: str = "") -> Column:
    """A signed test, which sorts by its size."""

    def cell(record: Record) -> Cell:
        value = _get(record, key)
        return Cell(f"{value:z.2f}", round(abs(value), 4)) if _known(value) else Cell("")

    return Column(heading, cell, hint=f"{hint}; sorts by size")


def millimetres(*keys: str, unit: str = "mm") -> list[Column]:
    return [number(f"{key} [{unit}]", key, ".2f", MM) for key in keys]


def small(
    heading: str, key: str, unit_of: Callable[[str], tuple[str, float]], hint: str = ""
) -> Column:
    """In mm, cc or seconds, by the kind of the observation."""

    def cell(record: Record) -> Cell:
        name, unit = unit_of(record["kind"])
        value = record.get(key)
        return Cell(f"{value / unit:z.2f} {name}" if value is not None and _known(value) else "")

    return Column(heading, cell, hint=hint)


def estimate(heading: str, key: str, form: str, unit: float = 1, hint: str = "") -> Column:
    """A simulated figure, with the wider side of its interval."""

    def cell(record: Record) -> Cell:
        if not _known(record.get(key)):
            return Cell("")
        value, (low, high) = record[key], record[f"{key}_interval"]
        spread = max(value - low, high - value) if _known(low) and _known(high) else None
        tail = "" if spread is None else f" ± {spread / unit:{form}}"
        return Cell(f"{value / unit:z{form}}{tail}", value)

    return Column(heading, cell, hint=hint)


def left_out(records: Sequence[Record]) -> Table:
    columns = [text("what", label), text("reason"), number("line", "line")]
    return Table("Left out", records, columns)
