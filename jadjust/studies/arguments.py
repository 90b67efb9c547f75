"""Checks of arguments that several kinds of study share."""

from numbers import Integral, Real
from typing import Any

from jadjust.errors import InputError


def whole(name: str, value: Any, low: int) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and value >= low and (isinstance(value, Integral) or value % 1 == 0)):
        raise InputError(f"{name} must be a whole number from {low} up, not {value!r}")
    return int(value)
