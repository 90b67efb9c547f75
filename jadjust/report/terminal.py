"""Sets plain text for a terminal: tables, sections, and lists that are cut short."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import TypeVar

from jadjust.report.wording import Units

Item = TypeVar("Item")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> list[str]:
    """Aligned lines. The first `left` columns are text, and a column with no entry is dropped."""
    cells = [list(header), *([printable(cell) for cell in row] for row in rows)]
    columns = [k for k in range(len(header)) if any(row[k] for row in cells[1:])]
    widths = {k: max(len(row[k]) for row in cells) for k in columns}
    return [
        "".join(
            f"  {row[k]:<{widths[k]}}" if k < left else f"  {row[k]:>{widths[k]}}" for k in columns
        ).rstrip()
        for row in cells
    ]


def printable(text: str) -> str:
    """Control characters in a user's names must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def joined(sections: Iterable[Sequence[str]]) -> str:
    """With a blank line between those that have any lines."""
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def cut(items: Sequence[Item], most: int, full: bool) -> tuple[Sequence[Item], list[str]]:
    """The items to show, and a line about the rest."""
    if full or len(items) <= most:
        return items, []
    return items[:most], [f"  ... and {len(items) - most:,} more; --full shows all."]


def headline(description: str) -> list[str]:
    line = textwrap.shorten(description[:2000], 96, placeholder=" ...")
    return [line] if line else []


def fixed(value: float | None, decimals: int, unit: float = 1.0) -> str:
    return "" if value is None else f"{value / unit:z.{decimals}f}"


def small(value: float | None, kind: str, units: Units) -> str:
    """A sigma or a residual, in the unit that surveyors give it in."""
    name, unit = units.small(kind)
    return "" if value is None else f"{fixed(value, 2, unit)} {name:2}"
