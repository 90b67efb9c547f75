"""Sets a report as plain text for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from jadjust.report.catalog import Result, document_of
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Report, Table, report_of
from jadjust.report.wording import printable

# A description is cut to one line. Shortening looks at every word, so it gets only the start.
_WIDTH, _LOOKED_AT = 96, 2000


def summary(result: Result, full: bool = False) -> str:
    """The verdict first, then the tables. With `full`, no list is cut short."""
    return as_text(report_of(document_of(result, lazy=True), "full" if full else "summary"))


def as_text(report: Report) -> str:
    headline = textwrap.shorten(report.description[:_LOOKED_AT], _WIDTH, placeholder=" ...")
    verdict = list(report.alarm)
    for one in report.conclusions:
        lead = f"{one.topic}: {one.answer}. " if one.lead is None else one.lead
        verdict += [lead + one.detail, *one.more]
    sections = [
        report.scope or [line for line in (report.source, headline) if line],
        [*verdict, *report.notes],
        *map(_table, [*report.leading, *report.tables]),
    ]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def _table(table: Table) -> list[str]:
    if table.sentence:
        lines = list(map(table.sentence, table.records))
    else:
        columns = [column for column in table.columns if not column.page_only]
        cells = [(column.text, column.absent) for column in columns]
        rows = [[text(one) or absent for text, absent in cells] for one in table.records]
        lines = _aligned(columns, rows) if rows else []
    lines += table.remarks
    return [table.heading or f"{table.title}:", *(f"  {line}" for line in lines)] if lines else []


def _aligned(columns: Sequence[Column], rows: Iterable[Sequence[str]]) -> list[str]:
    """Units stand on a line of their own, which keeps the columns narrow."""
    used = [pair for pair in zip(columns, zip(*rows, strict=True), strict=True) if any(pair[1])]
    has_units, padded = any(column.unit for column, _ in used), []
    for column, own in used:
        cells = [column.heading, *([column.unit] if has_units else []), *own]
        width, pad = max(map(len, cells)), str.rjust if column.numeric else str.ljust
        padded.append([pad(cell, width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
