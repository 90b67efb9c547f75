"""Reads the numbers, shares, ranges and lists in the options of `jadjust study`."""

import argparse
import math
from decimal import Decimal

from jadjust.cli import options

_LONGEST_LIST = 10_000  # a longer range is surely mistyped


def number(text: str) -> float:
    value = _decimal(text)
    return int(value) if value == int(value) else float(value)


def _decimal(text: str) -> Decimal:
    try:
        value = Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ArithmeticError:
        value = Decimal("nan")
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value


def _numbers(text: str) -> list[float]:
    """One number, or FROM:TO:STEP with both ends; the step is 1 unless given."""
    if ":" not in text:
        return [number(text)]
    first, last, step, *rest = *map(_decimal, text.split(":")), Decimal(1)
    if len(rest) > 1 or not (step > 0 and 0 <= last - first <= _LONGEST_LIST * step):
        raise argparse.ArgumentTypeError(f"{text!r}: write a rising range, such as 2:10:2")
    return [number(str(first + k * step)) for k in range(int((last - first) / step) + 1)]


def outliers(text: str) -> list[float]:
    found = []
    for part in options.names(text):
        found += (values := _numbers(part))
        if "%" in part and max(values) >= 1:
            raise argparse.ArgumentTypeError(f"{part!r}: a share must be below 100%")
    return found


def magnitudes(text: str) -> list[float | tuple[float, ...]]:
    found: list[float | tuple[float, ...]] = []
    for part in options.names(text):
        found += [tuple(map(number, part.split("..")))] if ".." in part else _numbers(part)
    return found


def positions(text: str) -> str | list[float]:
    if text in ("random", "each", "least-redundant"):
        return text
    return [row for part in options.names(text) for row in _numbers(part)]


def sweep(text: str) -> tuple[str, list[str | float]]:
    name, _, listed = text.partition("=")
    if not listed:
        raise argparse.ArgumentTypeError("write a setting and its values, such as k=4,5,6")
    values: list[str | float] = []
    for part in options.names(listed):
        values += [part] if part[0].isalpha() or "/" in part else _numbers(part)
    return name.strip().lower(), values
