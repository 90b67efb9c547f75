"""The kinds of column. Each takes its values from a key of the records, or from a function."""

import math
from collections.abc import Callable
from operator import methodcaller
from typing import NamedTuple

from jadjust.report.catalog import Document
from jadjust.report.wording import MM, Units

Getter = str | Callable[[Document], float | None]
# The size of each unit that the records do not have already.
_SIZES = {"mm": MM, "mm/year": MM, "mm/day": MM, "mm/day²": MM, "ms": 1e-3, "%": 0.01}


class Column(NamedTuple):
    """How one figure of each record is shown.

    Attributes:
        hint: What a page says when the heading is pointed at.
        order: What a page sorts by, where the text would not sort rightly.
        absent: What a terminal prints for an empty cell.
        page_only: A terminal is too narrow for it.
    """

    heading: str
    text: Callable[[Document], str]
    unit: str = ""
    numeric: bool = True
    hint: str = ""
    order: Callable[[Document], float] | None = None
    absent: str = ""
    page_only: bool = False


def page_only(*columns: Column) -> list[Column]:
    return [column._replace(page_only=True) for column in columns]


def or_else(absent: str, *columns: Column) -> list[Column]:
    return [column._replace(absent=absent) for column in columns]


def text(heading: str, key: str | Callable[[Document], object] | None = None) -> Column:
    """By default the heading is the key."""
    get = key if callable(key) else methodcaller("get", key or heading)
    return Column(heading, lambda record: str(get(record) or ""), numeric=False)


def number(
    heading: str, key: Getter, digits: str = ".0f", unit: str = "", hint: str = ""
) -> Column:
    get, size = key if callable(key) else methodcaller("get", key), _SIZES.get(unit, 1)
    return Column(heading, lambda record: figure(get(record), digits, size), unit, hint=hint)


def millimetres(*keys: str, unit: str = "mm") -> list[Column]:
    return [number(key, key, ".2f", unit) for key in keys]


def coordinates() -> list[Column]:
    return [number(axis, axis, ".5f", "m") for axis in "xyz"]


def tests() -> list[Column]:
    """An observation's w and tau, which have signs but sort by size."""

    def column(heading: str, key: str, name: str) -> Column:
        signed = number(heading, key, ".2f", hint=f"{name}'s test; sorts by size")
        return signed._replace(order=lambda record: round(abs(record[key]), 4))

    return [column("w", "standardized", "Baarda"), column("tau", "tau", "Pope")]


def small(heading: str, key: str, units: Units, hint: str = "") -> Column:
    """A sigma or a residual: in mm, cc or seconds, by the kind of the observation."""

    def cell(record: Document) -> str:
        name, size = units.small(record)
        shown = figure(record[key], ".2f", size)
        return shown and f"{shown} {name:2}"

    return Column(heading, cell, hint=hint)


def estimate(heading: str, key: str, digits: str, unit: str = "", per: str = "") -> Column:
    """A simulated figure, with the wider side of its interval. `per` names a key to divide by."""

    def size(record: Document) -> float:
        return record[per] if per else _SIZES.get(unit, 1)

    def cell(record: Document) -> str:
        if not (shown := figure(value := record.get(key), digits, size(record))):
            return ""
        low, high = record[f"{key}_interval"]
        spread = None if None in (low, high) else max(value - low, high - value)
        return f"{shown} ±{figure(spread, digits, size(record))}".removesuffix(" ±")

    return Column(heading, cell, unit, order=lambda record: record[key] / size(record))


def figure(value: float | None, digits: str, size: float = 1) -> str:
    """Empty where there is no such figure."""
    return "" if value is None or not math.isfinite(value) else f"{value / size:z{digits}}"
