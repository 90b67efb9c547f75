"""Writes CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
import math
import re
from collections.abc import Iterable

import numpy as np

from jadjust.output import FilePath, write_text

Rows = Iterable[Iterable[object]]

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value that
# reads differently; and what the reader would take for a comment. Quotes prevent none of it.
_AT_RISK = re.compile(
    r"'*(\s*[-=+@#＝＋－＠].*|[\t\r].*|true|false"
    r"|(?!(0|[1-9][0-9]{0,10})$)[$(]?[.,]?[0-9][-0-9.,/:% ]*(e[-+]?[0-9]+|[ap]m|\))?"
    rf"|{_MONTH}[- ]?[0-9]+|[0-9]+[- ]?{_MONTH})",
    re.IGNORECASE | re.DOTALL,
)


def guarded(text: str) -> str:
    """`text`, after an apostrophe if a spreadsheet would otherwise change it."""
    return f"'{text}" if _AT_RISK.fullmatch(text) else text


def unguarded(cell: str) -> str:
    """The inverse of `guarded`. It also undoes the other common guard, ="007"."""
    if cell.startswith("'") and _AT_RISK.fullmatch(cell[1:]):
        return cell[1:]
    return cell[2:-1] if len(cell) > 3 and cell.startswith('="') and cell[-1] == '"' else cell


def csv_text(rows: Rows) -> str:
    """Commas and decimal points. None and NaN are empty cells, and floats keep every digit."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    return text if text.isascii() else f"\ufeff{text}"


def write_csv(path: FilePath, rows: Rows) -> None:
    """Write `rows`, the header among them, whole or not at all."""
    write_text(path, csv_text(rows))


def _cell(value: object) -> object:
    if isinstance(value, str):
        return guarded(value)
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value
